"""Containers: which files of a zip archive or a folder hold the table.

An archive must hold one table. A folder holds the parts of a Parquet table, perhaps in partitions such as
site=north/. Reading a file twice, or reading a superseded one, would add wrong rows in silence, so links and
transaction logs are looked for.
"""

import zipfile
from collections import deque
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from torchss.errors import InputError

ZIP_MAGIC = b"PK\x03\x04"
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}  # Excel and OpenDocument files are zip archives too
_DOCUMENTS = (".pdf", ".md", ".doc", ".docx", ".html", ".rtf")

# These formats keep superseded files beside the live ones, and only their logs tell them apart.
_LOGS = {
    "_delta_log": "Delta Lake",
    "metadata/*.metadata.json": "Iceberg",
    ".hoodie": "Hudi",
    "_spark_metadata": "Spark streaming",
    "snapshot/snapshot-*": "Paimon",
}
_EXPORT = "Export its current rows to a new folder of plain Parquet files, and give that."


def table_member(path: Path) -> str | None:
    """The name of the table inside, or None if the archive is itself a workbook."""
    with zipfile.ZipFile(path) as archive:
        names = [entry.filename for entry in archive.infolist() if not entry.is_dir()]
    if _WORKBOOK_MEMBERS & set(names):
        return None
    tables = [name for name in names if not _is_beside_the_data(PurePosixPath(name.lower()))]
    if len(tables) != 1:
        raise InputError(
            f"The archive {path} must hold one table, and it holds {(tables or names)[:10]}. Unpack it, and give "
            "the file or folder that holds the data."
        )
    return tables[0]


def _is_beside_the_data(member: PurePosixPath) -> bool:
    hidden = member.name.startswith(".") or "__macosx" in member.parts
    return hidden or member.suffix in _DOCUMENTS or member.stem in ("readme", "license", "licence")


def data_files(root: Path, notes: list[str]) -> list[Path]:
    """The files that make up a folder's table, in order. What is skipped is added to `notes`."""
    if (root / "_delta_log").is_dir():
        files = _live_delta_files(root)
        notes.append(f"{root} is a Delta Lake table: read the {len(files):,} files of its latest version.")
        return files
    real = root.resolve()
    for folder in (real, *real.parents):
        if "=" not in folder.name and folder.name != "data":  # the table that a partition belongs to
            _refuse_log(folder)
            break
    return _walk(root, notes)


def _walk(root: Path, notes: list[str]) -> list[Path]:
    """Every data file below a folder, once each, however many symbolic links lead to it."""
    ancestors = root.resolve().parents
    files = []
    seen = set()
    waiting = deque([root])
    while waiting:
        path = waiting.popleft()
        if not path.exists():
            raise InputError(f"{path} is a link that leads nowhere. Restore what it points to, or remove it.")
        target = path.resolve()
        if target in seen or target in ancestors:
            notes.append(f"{path} is skipped: it leads to files that are read already.")
            continue
        seen.add(target)
        if not path.is_dir():
            files.append(path)
            continue
        _refuse_log(path)
        for child in sorted(path.iterdir()):
            is_partition = "=" in child.name and child.is_dir()
            if child.name.startswith((".", "_")) and not is_partition:  # such as _SUCCESS
                continue
            if (
                child.is_symlink()
            ):  # links wait, so that a file is reached by its real name if it has one here
                waiting.append(child)
            else:
                waiting.appendleft(child)
    return sorted(files)


def partition_of(file: Path, root: Path) -> dict[str, str | None]:
    """The columns that a file's folders state, in Hive's convention of name=value."""
    pairs = [step.split("=", 1) for step in file.relative_to(root).parts[:-1] if "=" in step]
    return {name: None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for name, value in pairs}


def _refuse_log(folder: Path) -> None:
    """Refuse a folder that a transaction log governs."""
    for pattern, kind in _LOGS.items():
        if any(folder.glob(pattern)):
            fix = f"Give the folder {folder} itself." if pattern == "_delta_log" else _EXPORT
            raise InputError(
                f"{folder} is a table in {kind} format, whose files may hold deleted or superseded rows. {fix}"
            )


def _live_delta_files(root: Path) -> list[Path]:
    """The files of a Delta Lake table's latest version, if reading them as plain Parquet gives its rows."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(f"{root} is a Delta Lake table. To read it: pip install 'torchss[delta]'.") from None
    try:
        table = DeltaTable(root.resolve())
        features = set(table.protocol().reader_features or ())
        metadata = table.metadata()
        places = table.file_uris()
    except Exception as error:  # deltalake's errors have no one base
        raise InputError(f"Cannot read the Delta Lake log of {root} ({error}). {_EXPORT}") from None
    maps_columns = metadata.configuration.get("delta.columnMapping.mode", "none") != "none"
    if "deletionVectors" in features or maps_columns:
        raise InputError(f"The Delta Lake table {root} uses deletion vectors or column mapping. {_EXPORT}")
    files = []
    for place in places:
        file = Path(place) if Path(place).exists() else Path(unquote(place))
        inside = file.is_relative_to(root.resolve())
        if not inside or set(metadata.partition_columns) != set(partition_of(file, root.resolve())):
            raise InputError(f"The Delta Lake table {root} keeps {place} outside its partitions. {_EXPORT}")
        files.append(root / file.relative_to(root.resolve()))
    return sorted(files)
