"""Parsed rows, before the schema encodes them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.io.arrays import objects


@dataclass(frozen=True)
class ParsedBatch:
    """A field of whole cells has their hashes in the matrix, so that checksums and the search for copies see them."""

    matrix: np.ndarray  # (rows, fields), NaN where a cell is missing or the table lacks the column
    cells: dict[int, np.ndarray]  # by field, (rows, ...)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: slice | np.ndarray) -> "ParsedBatch":
        return ParsedBatch(self.matrix[rows], {index: cells[rows] for index, cells in self.cells.items()})


def join_batches(batches: Sequence[ParsedBatch]) -> ParsedBatch:
    cells = {index: _join_cells([batch.cells[index] for batch in batches]) for index in batches[0].cells}
    return ParsedBatch(np.concatenate([batch.matrix for batch in batches]), cells)


def as_objects(cells: np.ndarray) -> np.ndarray:
    """Each is a copy, since a view would keep all the others in memory."""
    return cells if cells.dtype == object else objects([np.array(cell) for cell in cells])


def _join_cells(pieces: list[np.ndarray]) -> np.ndarray:
    ragged = any(piece.dtype == object for piece in pieces)
    return np.concatenate([as_objects(piece) for piece in pieces] if ragged else pieces)
