"""Supplied columns: what an equation can ask the fit for as the x of its ψ(y, x, θ).

Besides covariates, that may be an event that follows the treatment, or each row's place in a ranking.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Selection:
    """Columns of the model matrix. The indicator of a level that has no column is 1 minus that of the other."""

    index: tuple[int, ...]
    is_reversed: tuple[bool, ...]
    names: tuple[str, ...]

    def __call__(self, x: Tensor) -> Tensor:
        chosen = x[:, list(self.index)]
        if not any(self.is_reversed):
            return chosen
        return torch.where(x.new_tensor(self.is_reversed, dtype=torch.bool), 1 - chosen, chosen)


@dataclass(frozen=True)
class LaterEvent:
    """A surrogate with two values, as 0 or 1. ψ must be linear in it, since φ gets its probability given x."""

    name: str
    column: int  # of `Rows.s`
    value: float  # that counts as 1
    labels: tuple[str, str]  # the user's words for 0 and 1

    def happened(self, surrogates: np.ndarray) -> np.ndarray:
        return surrogates[:, self.column] == self.value


class PredictedRank:
    """Columns that depend on each row's place in a ranking. `inference.score.ranking` computes them."""


@dataclass(frozen=True)
class RankGroups(PredictedRank):
    """Indicators of equally large groups, from the lowest out-of-fold predicted effect to the highest."""

    n_groups: int
    arms: tuple[int, ...]  # the treated arms whose predicted effects are averaged
    levels: tuple[Hashable, ...]  # their treatment values
    is_by_one_of_several: bool

    def ranks_by(self, level: Hashable) -> bool:
        """Whether this arm's values should rise across the groups."""
        return level in self.levels or not self.is_by_one_of_several


@dataclass(frozen=True)
class TopShares(PredictedRank):
    """Who is in the top shares of a ranking, and the arm's mean outcome at each share's cut-off.

    The ranking is by a covariate, or else there is one for each treated arm, by its out-of-fold predicted effect.
    The first half of the columns holds the memberships and the second half the means, each ranking by ranking.
    """

    shares: tuple[float, ...]
    column: Selection | None


@dataclass(frozen=True)
class Cutoff:
    """The value that marks off a top share of the study's rows."""

    value: float
    # Of the rows at exactly this value, how many belong to the top. It is 1 unless the cut-off splits a tie.
    tied_share: float
