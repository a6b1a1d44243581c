"""The files that a command names: whether they can be read or written, and a look at their columns."""

from pathlib import Path

from torchss.cli.options import BaseOptions, Use
from torchss.cli.values import as_number
from torchss.errors import InputError
from torchss.io.file import File
from torchss.io.readers import open_table
from torchss.io.spreadsheet import check_spreadsheet
from torchss.io.table import Table
from torchss.runtime.files import check_writable

_OPENED_BY_THE_HEAD = {".csv", ".tsv", ".txt", ".parquet", ".pq"}
_MOST_BYTES_READ_TWICE = 500_000  # of other formats, which open whole: about a second for a workbook


def data_file(path: str, options: BaseOptions) -> File:
    reading = options.given(Use.READER)
    if "missing" in reading:
        reading["missing"] = [as_number(word) for word in reading["missing"]]
    return File(path, **reading)


def check_inputs(paths: list[str]) -> None:
    for path in paths:
        if not Path(path).expanduser().exists():
            raise InputError(f"There is no file or folder {path}. Check the path; URLs are not read.")


def check_outputs(sheet: str | None, others: list[str | None], inputs: list[str]) -> None:
    if sheet is not None:
        check_spreadsheet(sheet)
    taken = [Path(path).expanduser().resolve() for path in inputs]
    for path in filter(None, (*others, sheet)):
        target = check_writable(path)
        # Comparing the files themselves also covers a disk that ignores letter case.
        if target in taken or any(
            target.exists() and other.exists() and target.samefile(other) for other in taken
        ):
            raise InputError(
                f"Writing {path} would overwrite another file of this command. Choose another name."
            )
        taken.append(target)


def peek(path: str | None, options: BaseOptions) -> Table | None:
    """The table, unless opening it now would mean reading a large file twice. The fit then does the checks."""
    if path is None:
        return None
    place = Path(path).expanduser()
    by_the_head = place.is_dir() or not _OPENED_BY_THE_HEAD.isdisjoint(map(str.lower, place.suffixes))
    if by_the_head or (place.is_file() and place.stat().st_size <= _MOST_BYTES_READ_TWICE):
        return open_table(data_file(path, options), path)
    return None
