"""Encoded rows, as named blocks."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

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

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: slice | np.ndarray) -> "Rows":
        return Rows(*(getattr(self, entry.name)[index] for entry in fields(self)))


def join(pieces: Sequence[Rows]) -> Rows:
    return Rows(*(np.concatenate([getattr(rows, entry.name) for rows in pieces]) for entry in fields(Rows)))
