"""Opening a source: tell its format, and hand it to that format's reader.

A source is whatever a user passes as data: a path, a `File` or a table in memory. Delimited text and Parquet
are streamed from the disk. The other formats are read whole.
"""

import zipfile
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchss.errors import InputError, TorchssError
from torchss.io.file import File, declare_missing
from torchss.io.formats.containers import ZIP_MAGIC, table_member
from torchss.io.formats.delimited import open_delimited
from torchss.io.formats.memory import arrow_table, open_memory
from torchss.io.formats.parquet import open_parquet
from torchss.io.formats.statistical import open_sas, open_spss, open_stata
from torchss.io.formats.workbook import open_workbook
from torchss.io.table import Table


class ArrowStream(Protocol):
    """Any table that exports Arrow's stream interface, as those of pyarrow, polars and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


class LazyFrame(Protocol):
    """A lazy frame of polars."""

    def collect_schema(self) -> Any: ...


class Dataset(Protocol):
    """A dataset of Hugging Face."""

    def with_format(self, type: Any) -> Any: ...


Source: TypeAlias = (
    pd.DataFrame
    | str
    | PathLike[str]
    | File
    | Mapping[Any, Any]
    | np.ndarray
    | ArrowStream
    | LazyFrame
    | Dataset
)

# A format is told by the first bytes of a file (its magic number), and failing that by its suffix.
_BY_MAGIC = {
    b"PAR1": "parquet",
    ZIP_MAGIC: "workbook",
    b"\xd0\xcf\x11\xe0": "workbook",
    b"ARROW1": "feather",
    b"\xff\xff\xff\xff": "arrow stream",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"<stata_dta>": "stata",
}
_BY_SUFFIX = {".parquet": "parquet", ".pq": "parquet", ".dta": "stata", ".sas7bdat": "sas", ".xpt": "xport"}
_MAGIC_BYTES = max(map(len, _BY_MAGIC))


def open_table(source: Source, name: str) -> Table:
    """The source as a table. Messages call it `name` if it is in memory, and by its path otherwise."""
    if not isinstance(source, str | PathLike | File):
        return open_memory(source, name)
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
    if file.missing:
        declare_missing(table, file.missing)
    return replace(table, decimal=file.decimal, day_first=file.day_first)


def describe_source(source: Source) -> str:
    """A phrase for reports that says where the data came from, with any reading options."""
    if isinstance(source, pd.DataFrame):
        return f"a DataFrame of {len(source):,} rows"
    if not isinstance(source, str | PathLike | File):
        return f"a table in memory ({type(source).__name__})"
    file = source if isinstance(source, File) else File(source)
    options = [
        f"{name}={value!r}" for name, value in vars(file).items() if name != "path" and value is not None
    ]
    return ", ".join([str(file.path), *options])


def _open_file(file: File) -> Table:
    """Open a folder, a file, or the one table inside a zip archive."""
    path = Path(file.path)
    if path.is_dir():
        return open_parquet(path)
    with path.open("rb") as raw:
        magic = raw.read(_MAGIC_BYTES)
    member = table_member(path) if magic.startswith(ZIP_MAGIC) else None
    if member is None:
        kind = _format(magic, path)
        if kind == "parquet":
            return open_parquet(path)
        if kind == "text":
            return open_delimited(file)
        return _open_whole(kind, path.read_bytes(), file)
    with zipfile.ZipFile(path) as archive, archive.open(member) as inner:
        kind = _format(inner.read(_MAGIC_BYTES), Path(member))
        table = open_delimited(file) if kind == "text" else _open_whole(kind, archive.read(member), file)
    table.notes.insert(0, f"{path}: read {member!r} from the archive.")
    return table


def _format(magic: bytes, path: Path) -> str:
    for start, kind in _BY_MAGIC.items():
        if magic.startswith(start):
            return kind
    return _BY_SUFFIX.get(path.suffix.lower(), "text")


def _open_whole(kind: str, content: bytes, file: File) -> Table:
    """Open a format that is not streamed, from the bytes of the file."""
    name = str(file.path)
    if kind == "workbook":
        return open_workbook(content, file)
    if kind == "stata":
        return open_stata(content, name)
    if kind == "spss":
        return open_spss(content, name, file.encoding)
    if kind in ("sas", "xport"):
        return open_sas(content, name, transport=kind == "xport", encoding=file.encoding)
    buffer = pa.BufferReader(content)
    if kind == "parquet":
        return arrow_table(pq.ParquetFile(buffer, coerce_int96_timestamp_unit="us").read(), name)
    reader = pa.ipc.open_file(buffer) if kind == "feather" else pa.ipc.open_stream(buffer)
    return arrow_table(reader.read_all(), name)
