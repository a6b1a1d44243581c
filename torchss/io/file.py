"""A path together with the facts that a file cannot state about itself."""

from dataclasses import dataclass
from os import PathLike

from torchss.errors import InputError, require_choice, require_integer


@dataclass(frozen=True)
class File:
    """A data file with reading options, accepted wherever a path is.

    Every option is detected when left out. Give one when an error message asks for it.

    Args:
        path: A delimited text, Parquet, Excel, Stata or SAS file, or a folder of Parquet files.
        encoding: Text encoding, such as ``"cp1250"``.
        delimiter: The character between cells.
        decimal: ``"."`` or ``","``. Settles whether ``1,234`` is near one or near a thousand.
        day_first: Whether ``01/02/2024`` is the first of February.
        header_row: The line that holds the column names, counted from 1.
        sheet: The worksheet of an Excel workbook.

    Example:
        >>> File("export.csv", decimal=",").decimal
        ','
    """

    path: str | PathLike[str]
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    header_row: int | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, (None, ".", ","))
        if self.header_row is not None:
            require_integer("header_row", self.header_row, 1)
        if self.delimiter == "\\t":
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise InputError(f"delimiter must be a single character, not {self.delimiter!r}.")


def option_hint(name: str, value: object) -> str:
    """How to give a reading option, from Python and from the command line."""
    flag_value = str(value).lower() if isinstance(value, bool) else repr(value)
    return f"torchss.File(path, {name}={value!r}), or --{name.replace('_', '-')} {flag_value}"
