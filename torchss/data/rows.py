"""Encoded rows, as named blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np


@dataclass(frozen=True)
class Rows:
    x: np.ndarray  # (rows, p) tabular covariates: float64, in the user's own units
    s: np.ndarray  # (rows, q) surrogates, encoded like the covariates
    y: np.ndarray  # NaN on unlabeled rows
    arm: np.ndarray  # index into the list of arms; -1 where the treatment is unknown
    weight: np.ndarray
    cluster: np.ndarray  # -1 without clusters
    known_propensity: np.ndarray  # (rows, columns given by the user)
    known_labeling: np.ndarray  # NaN unless given
    given_fold: np.ndarray  # -1 unless given
    position: np.ndarray  # from 0 in the data, and on through the unlabeled table
    serial: np.ndarray  # the position that it would have without the rows of weight zero
    # Cells as they are, by their learner's name for them.
    raw: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        raw = {name: cells[index] for name, cells in self.raw.items()}
        return Rows(**{name: getattr(self, name)[index] for name in _ARRAYS}, raw=raw)


_ARRAYS = [entry.name for entry in fields(Rows) if entry.name != "raw"]


def join(pieces: Sequence[Rows]) -> Rows:
    arrays = {name: np.concatenate([getattr(rows, name) for rows in pieces]) for name in _ARRAYS}
    raw = {name: np.concatenate([rows.raw[name] for rows in pieces]) for name in pieces[0].raw}
    return Rows(**arrays, raw=raw)
