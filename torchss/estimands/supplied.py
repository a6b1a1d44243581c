"""Columns that ψ can ask of a fit, in place of covariates."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LaterEvent:
    """A surrogate with two values, as 0 or 1. ψ must be linear in it, since φ gets its chance given x."""

    name: str
    column: int  # of `Rows.s`
    value: float  # that counts as 1
    labels: tuple[str, str]  # the user's words for 0 and 1

    def happened(self, surrogates: np.ndarray) -> np.ndarray:
        return surrogates[:, self.column] == self.value


@dataclass(frozen=True)
class PredictedRank:
    """Indicators of equally large groups, from the lowest out-of-fold predicted effect to the highest."""

    n_groups: int
