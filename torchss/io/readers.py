"""Open whatever the user passed as a table."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from torchss.errors import InputError, TorchssError
from torchss.io.delimited import open_delimited
from torchss.io.file import File, option_hint
from torchss.io.numbers import decimal_evidence
from torchss.io.parquet import open_parquet
from torchss.io.table import Table, find_header, frame_table, header_names

Source: TypeAlias = pd.DataFrame | str | PathLike[str] | File

_SMALLEST_DATA_SHEET = 10  # rows; anything shorter is a cover or a legend


def open_table(source: Source, name: str) -> Table:
    if isinstance(source, pd.DataFrame):
        return frame_table(source, name)
    if not isinstance(source, str | PathLike | File):
        raise InputError(
            f"{name.capitalize()} must be a pandas DataFrame or a path, not {type(source).__name__}. "
            "Convert it, for example with pandas.DataFrame(values, columns=names)."
        )
    file = source if isinstance(source, File) else File(source)
    file = replace(file, path=Path(file.path).expanduser())
    if not Path(file.path).exists():
        raise InputError(f"There is no file or folder {file.path}. Check the path; URLs are not read.")
    try:
        table = _open_file(file)
    except TorchssError:
        raise
    except ImportError as error:
        raise InputError(f"Reading {file.path} needs another package: {error}") from None
    except Exception as error:  # each of pandas' readers has its own errors for a damaged file
        raise InputError(
            f"Cannot read {file.path} ({type(error).__name__}: {error}). Check it, or export it again."
        ) from error
    return replace(table, decimal=file.decimal, day_first=file.day_first)


def describe_source(source: Source) -> str:
    if isinstance(source, pd.DataFrame):
        return f"a DataFrame of {len(source):,} rows"
    file = source if isinstance(source, File) else File(source)
    options = [
        f"{name}={value!r}" for name, value in vars(file).items() if name != "path" and value is not None
    ]
    return ", ".join([str(file.path), *options])


def _open_file(file: File) -> Table:
    path = Path(file.path)
    suffix = path.suffix.lower()
    if path.is_dir() or suffix in (".parquet", ".pq"):
        return open_parquet(path)
    with path.open("rb") as raw:
        magic = raw.read(4)
    if magic == b"PAR1":
        return open_parquet(path)
    if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _open_workbook(file)
    if suffix == ".dta":
        return _open_stata(path)
    if suffix in (".sas7bdat", ".xpt"):
        return frame_table(pd.read_sas(path, encoding=file.encoding or "latin-1"), str(path))
    return open_delimited(file)


def _open_stata(path: Path) -> Table:
    frame = pd.read_stata(path)
    for name, column in frame.select_dtypes("category").items():
        # Labels on only some values (99 = "refused") mark stray text among numbers, not categories.
        if column.cat.categories.inferred_type != "string":
            frame[name] = column.astype(object)
    return frame_table(frame, str(path))


def _open_workbook(file: File) -> Table:
    name = str(file.path)
    sheets = pd.read_excel(file.path, sheet_name=None, header=None, dtype=object, keep_default_na=False)
    if file.sheet is not None:
        candidates = [title for title in sheets if title == file.sheet]
    else:
        candidates = [title for title, cells in sheets.items() if len(cells) >= _SMALLEST_DATA_SHEET]
        candidates = candidates or list(sheets)
    if len(candidates) != 1:
        raise InputError(
            f"{name} has the sheets {list(sheets)}. Name the one that holds the data: "
            f"{option_hint('sheet', (candidates or list(sheets))[0])}."
        )
    cells = sheets[candidates[0]].iloc[(file.header_row or 1) - 1 :]
    text = cells.astype(str).fillna("")
    filled = text.apply(lambda column: column.str.strip() != "").any(axis=1)
    cells, head = cells[filled], text[filled].head(300).to_numpy().tolist()
    if len(head) < 2:
        raise InputError(f"{name} has no rows below a header. Give a table with column names and data.")
    header = 0 if file.header_row else find_header(head)
    body = cells.iloc[header + 1 :].set_axis(header_names(head[header], cells.shape[1]), axis=1)
    table = frame_table(body, name)
    table.likely_decimal = decimal_evidence(c for c in body.head(300).to_numpy().flat if isinstance(c, str))
    if header or len(sheets) > 1 or not filled.all():
        table.notes.append(
            f"{name}: read sheet {candidates[0]!r}, with column names from row {cells.index[header] + 1} "
            f"and {int((~filled).sum())} blank rows skipped."
        )
    return table
