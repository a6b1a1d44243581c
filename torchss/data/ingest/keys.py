"""Keys: the column that names each row, and joins a labels table to the data.

A review sheet goes out with the keys as the data wrote them (`read_keys`), and often comes back through a
spreadsheet that has retyped them. `match_keys` finds each one's row all the same, and refuses to guess between two.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from torchss.errors import InputError
from torchss.io.cells.values import Cells, label
from torchss.io.table import Table

_WHOLE = re.compile(r"\+?0*(\d+?)(?:[.,]0*)?")  # a whole number, with any padding
_MOST_SHOWN = 5  # examples in a message
_BATCH_ROWS = 65_536  # of one column at a time


def key_cells(values: pd.Series, part: str) -> Cells:
    """A key column, apart from its table's reading options: a key of 999 is no code for a missing value."""
    return Cells(values, Table(part, [], []), part)


def written_keys(cells: Cells) -> list[str]:
    """The keys as trimmed text, which is empty for a blank."""
    single = str(cells.values.dtype).lower().startswith(("float32", "float["))
    limit = 2 ** (24 if single else 53)  # past it, a float skips whole numbers
    keys = []
    for row, value in enumerate(cells.values.tolist()):
        if isinstance(value, float) and abs(value) >= limit:
            raise cells.refuse(
                row,
                "a key too long for a floating-point number, so its last digits may be lost. Store the keys as "
                "text, as with pd.read_csv(path, dtype=str).",
            )
        if pd.isna(value) is True:  # it is an array for a cell that holds several values
            text = ""
        elif isinstance(value, str):
            text = value
        else:
            text = label(value)
        keys.append(" ".join(unicodedata.normalize("NFKC", text).split()))
    return keys


def loose(key: str) -> str:
    """A key in the form that survives a spreadsheet: 17, 17.0 and 017 are equal, as are ab1 and AB1."""
    whole = _WHOLE.fullmatch(key)
    return whole[1] if whole else key.casefold()


def match_keys(wanted: Cells, present: Cells) -> np.ndarray:
    """For each wanted key its row among the present ones, or -1. Text that matches exactly comes first."""
    keys = written_keys(present)
    rows_of = defaultdict(list)
    for row, key in enumerate(keys):
        if key:
            rows_of[loose(key)].append(row)
    found = np.full(len(wanted.values), -1)
    for index, (key, value) in enumerate(zip(written_keys(wanted), wanted.values, strict=True)):
        rows = rows_of.get(loose(key), [])
        if len(rows) > 1 and isinstance(value, str):
            rows = [row for row in rows if keys[row] == key] or rows
        if len(rows) > 1:
            raise wanted.refuse(
                index,
                f"an ambiguous key: it matches {len(rows):,} rows of {present.part} "
                f"({examples([keys[row] for row in rows])}, in data rows {examples([row + 1 for row in rows])}). "
                "Name a key that is different on every row.",
            )
        if rows:
            found[index] = rows[0]
    return found


def examples(values: Sequence[object], most: int = _MOST_SHOWN) -> str:
    """The first few values, for a message."""
    shown = [repr(value) for value in values[:most]]
    if len(values) > most:
        shown.append("...")
    return ", ".join(shown)


def read_column(table: Table, name: str, role: str) -> pd.Series:
    """One whole column of a table, as its file holds it."""
    found = table.require(name, role)
    batches = [frame[found] for part in table.parts for frame in part.batches([found], _BATCH_ROWS)]
    return pd.concat(batches, ignore_index=True) if batches else pd.Series([], name=found, dtype=object)


def read_keys(tables: Sequence[Table], name: str) -> pd.Series:
    """The keys of the tables' rows, in order. Text is untouched, and whole numbers stay numbers."""
    columns = [read_column(table, name, "key").astype(object) for table in tables]
    for table, column in zip(tables, columns, strict=True):
        blank = column.isna() | (column.astype(str).str.strip() == "")
        if blank.any():
            raise InputError(
                f"The key {column.name!r} is blank in data row {blank.argmax() + 1:,} of {table.name}. Fill it "
                "in, or drop --key to use row numbers."
            )
    keys = [key for column in columns for key in column]
    return pd.Series([_as_written(key) for key in keys], name=columns[0].name, dtype=object)


def refuse_repeats(keys: pd.Series, listed: np.ndarray) -> None:
    """A listed row's key must be its alone, or its label would be merged into other rows too."""
    text = keys.astype(str)
    repeated = text.duplicated(keep=False).to_numpy() & listed
    if repeated.any():
        raise InputError(
            f"The key {keys.name!r} has {text[repeated].iloc[0]!r} on several rows. Name a column that is "
            "different on every row, or drop --key to use row numbers."
        )


def _as_written(key: object) -> object:
    if isinstance(key, float) and key.is_integer():
        return int(key)
    return key if isinstance(key, str | Integral) else label(key)
