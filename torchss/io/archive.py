"""A zip archive that holds one table."""

import zipfile
from pathlib import Path, PurePosixPath

from torchss.errors import InputError

ZIP_MAGIC = b"PK\x03\x04"
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
_DOCUMENTS = (".pdf", ".md", ".doc", ".docx", ".html", ".rtf")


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
