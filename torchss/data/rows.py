"""Encoded rows: the arrays that the models and the score read.

`Rows` is what a table becomes once the schema has encoded it. Every array has one entry for each row, so
rows can be indexed and joined as a whole. Labeled and unlabeled rows have the same form.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np


@dataclass(frozen=True)
class Rows:
    """Some rows of a study. An array has the shape (rows,) unless its comment gives another."""

    x: np.ndarray  # (rows, p) tabular covariates: float64, in the user's own units
    s: np.ndarray  # (rows, q) surrogates, encoded like the covariates
    outcome: np.ndarray  # (rows, columns); NaN where it was not observed. A censored time has its status too
    is_labeled: np.ndarray  # bool; read this, and never infer it from the outcome
    arm: np.ndarray  # index into the list of arms; -1 where the treatment is unknown
    weight: np.ndarray
    cluster: np.ndarray  # -1 without clusters
    known_propensity: np.ndarray  # (rows, columns given by the user)
    known_labeling: np.ndarray  # the probability of being labeled; NaN unless given
    given_fold: np.ndarray  # -1 unless given
    position: np.ndarray  # from 0 in the data, and on through the unlabeled table
    serial: np.ndarray  # the position that it would have without the rows of weight zero
    # Cells as they are, by their learner's name for them.
    raw: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def y(self) -> np.ndarray:
        """(rows,) the outcome's first column."""
        return self.outcome[:, 0]

    def __len__(self) -> int:
        return len(self.is_labeled)

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        arrays = {name: getattr(self, name)[index] for name in _ARRAYS}
        raw = {name: cells[index] for name, cells in self.raw.items()}
        return Rows(**arrays, raw=raw)


_ARRAYS = [entry.name for entry in fields(Rows) if entry.name != "raw"]


def join(pieces: Sequence[Rows]) -> Rows:
    """The pieces' rows, one piece after another."""
    arrays = {name: np.concatenate([getattr(rows, name) for rows in pieces]) for name in _ARRAYS}
    raw = {name: _joined_cells([rows.raw[name] for rows in pieces]) for name in pieces[0].raw}
    return Rows(**arrays, raw=raw)


def _joined_cells(pieces: list[np.ndarray]) -> np.ndarray:
    """Pieces that lie end to end in one array, as the labeled rows and the sample do, are joined without a copy."""
    first = pieces[0]
    end = first.ctypes.data
    for piece in pieces:
        is_next = piece.base is first.base and piece.flags.c_contiguous and piece.ctypes.data == end
        if not is_next or first.base is None or first.dtype == object or not len(first):
            return np.concatenate(pieces)
        end += piece.nbytes
    shape = (sum(map(len, pieces)), *first.shape[1:])
    return np.lib.stride_tricks.as_strided(first.reshape(-1), (math.prod(shape),), (first.itemsize,)).reshape(
        shape
    )
