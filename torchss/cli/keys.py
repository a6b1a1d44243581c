"""The column that names each row, read as it was written."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from torchss.errors import InputError
from torchss.io.cells import label
from torchss.io.table import Table

_BATCH_ROWS = 65_536


def read_column(table: Table, name: str, role: str) -> pd.Series:
    found = table.require(name, role)
    batches = [frame[found] for part in table.parts for frame in part.batches([found], _BATCH_ROWS)]
    return pd.concat(batches, ignore_index=True) if batches else pd.Series([], name=found, dtype=object)


def read_keys(tables: Sequence[Table], name: str) -> pd.Series:
    """Of the tables' rows, in order. Text is untouched, and whole numbers stay numbers."""
    columns = [read_column(table, name, "key").astype(object) for table in tables]
    for table, column in zip(tables, columns, strict=True):
        if (blank := column.isna() | (column.astype(str).str.strip() == "")).any():
            raise InputError(
                f"The key {column.name!r} is blank in data row {blank.argmax() + 1:,} of {table.name}. Fill it "
                "in, or drop --key to use row numbers."
            )
    keys = [key for column in columns for key in column]
    return pd.Series([_as_written(key) for key in keys], name=columns[0].name, dtype=object)


def refuse_repeats(keys: pd.Series, listed: np.ndarray) -> None:
    """A listed row's key must be its alone, or its label would be merged into other rows too."""
    text = keys.astype(str)
    if (repeated := text.duplicated(keep=False).to_numpy() & listed).any():
        raise InputError(
            f"The key {keys.name!r} has {text[repeated].iloc[0]!r} on several rows. Name a column that is "
            "different on every row, or drop --key to use row numbers."
        )


def _as_written(key: object) -> object:
    if isinstance(key, float) and key.is_integer():
        return int(key)
    return key if isinstance(key, str | Integral) else label(key)
