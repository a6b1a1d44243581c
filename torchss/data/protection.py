"""The protection of reviewers' work: no output replaces a sheet with labels that it would not keep."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path

import pandas as pd

from torchss.data.ingest.keys import key_cells, loose, read_column, written_keys
from torchss.errors import InputError
from torchss.io.cells.notation import TRUTH
from torchss.io.file import File
from torchss.io.readers import open_table
from torchss.io.review_sheet import LABELING, REVIEW, TAG
from torchss.io.table import Table, fold_name

_SHEET_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods"}
_HEAD_ROWS = 20  # in which a header is looked for
_HEAD_BYTES = 10_000  # the same, of a text file
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # a zip file; an old or a password-protected workbook
_DIGITS = 9  # significant ones, which a spreadsheet program keeps when it saves CSV


def refuse_to_lose_labels(
    path: str | PathLike[str], key: str | None, labels: Sequence[str], kept: pd.DataFrame | None = None
) -> None:
    """Raise if the file holds labels that are not in `kept`, the sheet to be written, whose key comes first."""
    if Path(path).suffix == ".design" and Path(path).expanduser().exists():
        raise InputError(f"Writing {path} would overwrite the design of a review. Choose another name.")
    for table in _tables(Path(path).expanduser()):
        held = set()
        for name in _label_columns(table, key, labels):
            keys = read_column(table, (key and table.find(key)) or table.columns[0], "key")
            held |= _entries(keys, read_column(table, name, "outcome"))
        if kept is not None:
            for name in labels:
                held -= _entries(kept.iloc[:, 0], kept[name])
        if held:
            n_rows = len({row_key for row_key, _ in held})  # a label may have two columns
            raise InputError(
                f"Writing {path} would overwrite {n_rows:,} labels that it holds, so it was left as it is. "
                f"Choose another name. To use those labels, give the file as labels (--labels {path})."
            )


def _tables(path: Path) -> Iterator[Table]:
    """Each table in the file. One that cannot be read is passed over, unless it may be a review sheet."""
    if not path.is_file() or path.suffix.lower() not in _SHEET_SUFFIXES:
        return
    titles: list[str | None] = [None]
    if zipfile.is_zipfile(path):
        with suppress(ValueError, KeyError, OSError, ImportError), pd.ExcelFile(path) as book:
            titles = list(book.sheet_names)
    for title in titles:
        try:
            table = open_table(File(path, sheet=title), str(path))
        except InputError as error:
            if (title is None and _is_workbook(path)) or _has_sheet_header(path, title):
                raise InputError(
                    f"Writing {path} would overwrite a spreadsheet that cannot be checked for labels. Choose "
                    f"another name. ({error})"
                ) from None
        else:
            yield table


def _is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).startswith(_WORKBOOK_STARTS)


def _has_sheet_header(path: Path, title: str | None) -> bool:
    """Whether one of the first lines names a sheet's columns, and has another below it."""
    if title is None:
        with path.open("rb") as file:
            text = file.read(_HEAD_BYTES).replace(b"\0", b"").decode("latin-1")  # UTF-16 pads with zeros
    else:
        text = pd.read_excel(path, sheet_name=title, header=None, nrows=_HEAD_ROWS).to_csv()
    lines = text.casefold().strip().splitlines()[:-1]
    return any(TAG in line or (REVIEW in line and LABELING in line) for line in lines)


def _label_columns(table: Table, key: str | None, labels: Sequence[str]) -> list[str]:
    """The columns in which reviewers write: the run's own labels, and a sheet's whatever their names."""
    names = table.columns

    def places(ours: str) -> list[int]:
        return [index for index, name in enumerate(names) if re.fullmatch(f"{ours}( 2)*", fold_name(name))]

    marks = places(REVIEW)
    ends = places(LABELING)
    is_sheet = bool(table.find(TAG) or (marks and ends))
    own_key = key and table.find(key)
    found = []
    if is_sheet or own_key:
        found = [name for name in map(table.find, labels) if name]
    if marks and ends:  # a sheet may have more label columns than this run knows of
        found = list(dict.fromkeys([*found, *names[marks[0] + 1 : ends[-1]]]))
    if found or not is_sheet:
        return found
    ours = {own_key or names[0], table.find(TAG), *(names[index] for index in marks + ends)}
    return [name for name in names if name not in ours]


def _entries(keys: pd.Series, values: pd.Series) -> set[tuple[str, str]]:
    """The filled cells with their keys, in a form that survives a spreadsheet program."""
    entries = set()
    for key, value in zip(written_keys(key_cells(keys, "the sheet")), values, strict=True):
        text = "" if pd.isna(value) else str(value).strip().casefold()
        with suppress(ValueError):
            text = f"{float(TRUTH.get(text, text.replace(',', '.'))):.{_DIGITS}g}"
        if text:
            entries.add((loose(key), text))
    return entries
