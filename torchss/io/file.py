"""A path together with the facts that a file cannot state about itself."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from os import PathLike
from typing import Any, TypeAlias

from torchss.errors import InputError, require_choice, require_integer

Code: TypeAlias = str | float


@dataclass(frozen=True)
class File:
    """A data file with reading options, accepted wherever a path is.

    Every option but ``missing`` is detected when left out. Give one when an error message asks for it.

    Args:
        path: A delimited text, Parquet, Feather, Excel, Stata, SPSS or SAS file, a zip archive of one, or a
            folder of Parquet files.
        encoding: Text encoding, such as ``"cp1250"``.
        delimiter: The character between cells.
        decimal: ``"."`` or ``","``. Settles whether ``1,234`` is near one or near a thousand.
        day_first: Whether ``01/02/2024`` is the first of February.
        header_row: The line that holds the column names, counted from 1.
        sheet: The worksheet of an Excel workbook.
        missing: Values that stand for a missing cell, such as ``[-99, "unknown"]``, or a mapping from column
            to such values. They are matched as numbers, or as trimmed text in any letter case.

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
    missing: Sequence[Code] | Mapping[str, Sequence[Code]] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, (None, ".", ","))
        if isinstance(self.missing, Mapping):
            object.__setattr__(self, "missing", {name: _codes(codes) for name, codes in self.missing.items()})
        elif self.missing is not None:
            object.__setattr__(self, "missing", _codes(self.missing))
        if self.header_row is not None:
            require_integer("header_row", self.header_row, 1)
        if self.delimiter == "\\t":
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise InputError(f"delimiter must be a single character, not {self.delimiter!r}.")


def _codes(given: Any) -> list[Code]:
    codes = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(code, str | Real) for code in codes):
        raise InputError(f'missing must list numbers or text, as in [-99, "unknown"], not {given!r}.')
    return [c if isinstance(c, str) else int(c) if isinstance(c, Integral) else float(c) for c in codes]


def option_hint(name: str, value: object) -> str:
    """How to give a reading option, from Python and from the command line."""
    flag_value = str(value).lower() if isinstance(value, bool) else repr(value)
    return f"torchss.File(path, {name}={value!r}), or --{name.replace('_', '-')} {flag_value}"
