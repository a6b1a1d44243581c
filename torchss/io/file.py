"""`File`: a path with its reading options.

The options are what a file cannot always state about itself, such as its decimal mark. Most are used by the
readers in `formats`. The missing-value codes apply to every format, so they are handled here.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from numbers import Integral, Real
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from torchss.errors import InputError, require_choice, require_integer
from torchss.io.cells.notation import read_number, split_unit
from torchss.io.table import Table

Code: TypeAlias = str | float


@dataclass(frozen=True)
class File:
    """A data file with reading options, accepted wherever a path is.

    Every option but ``missing`` is detected when left out. Give one when an error message asks for it.

    Args:
        path: A delimited text, Parquet, Feather, Excel, Stata, SPSS or SAS file, a zip archive of one, or a
            folder of Parquet files.
        encoding: Text encoding, such as ``"cp1250"``.
        delimiter: The character between cells. A space also stands for runs of spaces.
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
        if self.day_first not in (None, True, False):  # the text "no" would count as true
            raise InputError(f"day_first must be True or False, not {self.day_first!r}.")
        if isinstance(self.missing, Mapping):
            object.__setattr__(self, "missing", {name: _codes(codes) for name, codes in self.missing.items()})
        elif self.missing is not None:
            object.__setattr__(self, "missing", _codes(self.missing))
        if self.header_row is not None:
            require_integer("header_row", self.header_row, 1)
        if self.delimiter == "\\t":
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (not isinstance(self.delimiter, str) or len(self.delimiter) != 1):
            raise InputError(f"delimiter must be a single character, not {self.delimiter!r}.")


def _codes(given: Any) -> list[Code]:
    """The missing-value codes as a list. A single code needs no list around it."""
    codes = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(code, str | Real) for code in codes):
        raise InputError(f'missing must list numbers or text, as in [-99, "unknown"], not {given!r}.')
    return [_plain_code(code) for code in codes]


def _plain_code(code: Any) -> Code:
    """Python's own types in place of NumPy's, so that the code can be shown and saved."""
    if isinstance(code, str):
        return code
    return int(code) if isinstance(code, Integral) else float(code)


def option_hint(name: str, value: object) -> str:
    """How to give a reading option, from Python and from the command line."""
    flag_value = str(value).lower() if isinstance(value, bool) else repr(value)
    return f"torchss.File(path, {name}={value!r}), or --{name.replace('_', '-')} {flag_value}"


def declare_missing(table: Table, missing: Sequence[Code] | Mapping[str, Sequence[Code]]) -> None:
    """Record each column's missing-value codes in the table. `Cells` empties them as it reads."""
    if isinstance(missing, Mapping):
        by_column = {table.require(name, "missing="): list(codes) for name, codes in missing.items()}
        shown = "; ".join(f"{codes} in {name!r}" for name, codes in by_column.items())
    else:
        by_column = {name: list(missing) for name in table.columns + table.index_columns}
        shown = f"{list(missing)} in every column"
    for name, codes in by_column.items():
        if labels := table.value_labels.get(name):  # a label stands for its code
            texts = set(map(_folded, codes))
            codes += [code for code, text in labels.items() if _folded(text) in texts]
            declared = is_declared(pd.Series(list(labels)), codes, ".")
            table.value_labels[name] = {code: labels[code] for code in compress(labels, ~declared)}
    table.missing = by_column
    table.notes.append(f"{table.name}: read as missing: {shown}.")


def is_declared(values: pd.Series, codes: Sequence[Code], decimal: str) -> np.ndarray:
    """Which cells equal a code, as numbers or as trimmed text in any letter case."""
    texts = set(map(_folded, codes))
    numbers = {read_number(text, ".") for text in texts} - {None}
    if values.dtype.kind in "iuf":
        # A code such as 99.9 equals a float32 cell only once it is rounded in the same way.
        is_single = values.dtype.kind == "f" and "32" in str(values.dtype)
        precision = np.float32 if is_single else np.float64
        cells = values.to_numpy(dtype=precision, na_value=np.nan)
        return np.isin(cells, np.array(list(numbers), precision))
    try:
        positions, distinct = pd.factorize(values)
    except TypeError:  # cells that are arrays
        return np.zeros(len(values), dtype=bool)
    found = [
        _folded(value) in texts or read_number(split_unit(str(value).strip())[0], decimal) in numbers
        for value in distinct
    ]
    return np.array([*found, False])[positions]  # −1 marks a cell that is missing already


def _folded(value: object) -> str:
    """The text by which a cell and a code are compared. A timestamp at midnight equals its date."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return " ".join(text.split()).casefold().removesuffix(" 00:00:00")
