"""The pandas index of the user's rows, under which values for each row are handed back.

Everything else in the library knows a row by its position. Only the public methods attach the index, so it reaches
no message or report.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class RowIndex:
    """The two tables' indexes. They are kept apart, since that of a streamed file is a long range."""

    data: pd.Index
    unlabeled: pd.Index

    def at(self, positions: np.ndarray) -> pd.Index:
        """The index at these positions, which count through the data and then the unlabeled table."""
        in_data = positions < len(self.data)
        first = self.data.take(positions[in_data])
        if in_data.all():
            return first
        second = self.unlabeled.take(positions[~in_data] - len(self.data))
        order = np.r_[np.flatnonzero(in_data), np.flatnonzero(~in_data)]
        return first.append(second).take(order.argsort())


def row_index(data: pd.Index | None, unlabeled: pd.Index | None, n_rows: int) -> RowIndex | None:
    """The index of so many rows in all, or None if they are only numbered. A table without one is given as None."""
    if _counts_from(data, 0) and _counts_from(unlabeled, 0):
        return None
    if data is None:
        assert unlabeled is not None
        data = pd.RangeIndex(n_rows - len(unlabeled))
    if unlabeled is None:
        # Numbered on from the largest of the data's numbers, so that no row takes another's.
        start = int(data.max()) + 1 if data.dtype.kind in "iu" else len(data)
        unlabeled = pd.RangeIndex(start, start + n_rows - len(data))
    if _counts_from(data, 0) and _counts_from(unlabeled, len(data)):
        return None
    return RowIndex(data, unlabeled)


def restarts(unlabeled: pd.Index | None) -> bool:
    """Whether the unlabeled table has an index that counts from 0, and not on from the data's rows."""
    return unlabeled is not None and len(unlabeled) > 0 and _counts_from(unlabeled, 0)


def under_index(by_position: pd.DataFrame, index: RowIndex | None) -> pd.DataFrame:
    """A table of some rows under the user's index, if there is one. Their positions then become its last column."""
    if index is None:
        return by_position
    positions = by_position.index.to_numpy(dtype=np.int64)
    table = by_position.set_axis(index.at(positions))
    table.insert(table.shape[1], "position", positions, allow_duplicates=True)
    return table


def _counts_from(index: pd.Index | None, start: int) -> bool:
    if index is None:
        return True
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(start, start + len(index)))
