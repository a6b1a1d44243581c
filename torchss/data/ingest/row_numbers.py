"""Row numbers in place of a key, in a review sheet that was drawn from a table without one.

A number names the right row only while the table stays as it was. So the sheet's design file holds a digest of the
table, and the numbers are used only if the table still has that digest.
"""

import hashlib
from collections.abc import Sequence

import pandas as pd

from torchss.data.ingest.keys import read_column
from torchss.data.ingest.parser import read_columns
from torchss.errors import InputError
from torchss.io.review_sheet import DIGEST, ROW, TAG, free_name, read_tags
from torchss.io.table import Table


def table_digest(table: Table) -> str:
    """A hash of the table's cells, which changes with their order."""
    digest = hashlib.sha256()
    for _, column in read_columns(table, table.columns).items():
        if not pd.api.types.is_numeric_dtype(column):
            column = column.map(str, na_action="ignore").astype(object)  # a cell may hold a list
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def number_column(sheet: Table, labels: Sequence[str]) -> str | None:
    """The column of row numbers, if the table looks like a review sheet that was written without a key."""
    return sheet.find(free_name(ROW, labels)) if sheet.find(TAG) else None


def refuse_changed_table(table: Table, sheet: Table, column: str) -> None:
    """Raise unless the sheet's row numbers are known to count the rows of this very table."""
    wave, _ = read_tags(read_column(sheet, TAG, "design"), sheet.name)
    design = None if wave is None else wave.find_design([sheet.name, table.name])
    if design is None:
        problem = "its .design file, which shows whether the data have changed since, is not beside it"
    elif DIGEST not in design or design[DIGEST].iloc[0] != table_digest(table):
        problem = f"{table.name} is not known to be the table that it was drawn from, unchanged"
    else:
        return
    raise InputError(
        f"{sheet.name} names its rows by number, and {problem}. Give the files as they were. Or, if you are sure "
        f"that no row was moved, added or removed, give the data a column {column!r} that counts from 1, and name "
        "it as the key (--key)."
    )
