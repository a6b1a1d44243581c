"""Overlap weighting and trimming: average effects among those who could have received any arm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torchss.errors import Finding, InputError
from torchss.estimands.base import Equation, Tilt
from torchss.estimands.description import Flag, Population, Profile
from torchss.estimands.mean import Mean

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns

# On the log odds. A sharper edge is steeper in π, so that the error of π costs more variance and more bias.
_EDGE_WIDTH = 0.3
_LARGEST_THRESHOLD = 0.4  # nearer to a half, the two edges leave no row its full weight
_EDGE_WEIGHT = 0.05  # the summary says where the weight has fallen to this

_OVERLAPPING = Population(
    "overlap_population",
    "Population: those who could have received either arm of {treatment}. Each of the {rows:,} rows counts more "
    "the less certain its arm was{weights:weighted}.",
    in_question=", among those who could have received either",
)
_TRIMMED = Population(
    "trimmed_population",
    "Population: those whose probability of every arm of {treatment} is above {threshold:g}{weights:weighted}. The "
    "edge is smooth: a row counts 5% at {low:.2g}, half at {threshold:g} and 95% at {high:.2g}.",
    in_question=", among those with a fair probability of either",
)


class ATO(Mean):
    """The average effect in the overlap population (Li, Morgan and Zaslavsky, 2018).

    Rows count in proportion to h = 1 / Σₐ (1 / πₐ), which is π (1 − π) with two arms, so those who could have
    received either arm count most. The score is g = (h / π_T)² φ + (R / ρ) 1{T = t} (h / π_t) (ψ − φ), whose first
    term allows for π being estimated. It assumes no unmeasured confounding, but not overlap. The population is
    defined by π, so the propensity model must be right.

    Example:
        >>> fit.estimate(torchss.ATO()).names
        ('ATO',)
    """

    profile = Profile("ato", "the average effect in the overlap population")
    needs_treatment = True

    @property
    def tilt(self) -> Tilt:
        return _Harmonic()

    def population(self, columns: Columns) -> Finding:
        return _OVERLAPPING.note()

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["ATO"]


class TrimmedATE(Mean):
    """The average effect among those whose probability of every arm is above a threshold (Crump et al., 2009).

    A sharp edge has no score, so it is smooth (Yang and Ding, 2018): rows count in proportion to
    h = Πₐ expit((logit πₐ − logit threshold) / 0.3). The assumptions are those of :class:`ATO`.

    Args:
        threshold: The propensity at which a row counts half.

    Example:
        >>> fit.estimate(torchss.TrimmedATE(0.1)).names
        ('trimmed ATE',)
    """

    profile = Profile(
        "trimmed-ate",
        "the average effect in a smoothly trimmed population",
        flags=(Flag("threshold", float, "P", "the smallest propensity to keep", default=0.1),),
    )
    needs_treatment = True

    def __init__(self, threshold: float = 0.1) -> None:
        if not isinstance(threshold, int | float) or not 0 < threshold <= _LARGEST_THRESHOLD:
            raise InputError(
                f"threshold is the smallest propensity to keep: above 0 and at most {_LARGEST_THRESHOLD}, such as "
                f"0.1, not {threshold!r}."
            )
        self.threshold = float(threshold)

    @property
    def tilt(self) -> Tilt:
        return _SmoothEdge(_logit(self.threshold))

    def equation(self, columns: Columns) -> Equation:
        if self.threshold * columns.n_arms >= 1:
            raise InputError(
                f"No row can have a probability above {self.threshold:g} for each of {columns.n_arms} arms. "
                "Lower the threshold."
            )
        return super().equation(columns)

    def population(self, columns: Columns) -> Finding:
        reach = _EDGE_WIDTH * _logit(1 - _EDGE_WEIGHT)
        edge = _logit(self.threshold)
        low = _expit(edge - reach)
        high = _expit(edge + reach)
        return _TRIMMED.note(threshold=self.threshold, low=low, high=high)

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["trimmed ATE"]


@dataclass(frozen=True)
class _Harmonic(Tilt):
    """Overlap weights, h = 1 / Σₐ (1 / πₐ), with ∂h/∂πₐ = (h / πₐ)²."""

    def __call__(self, propensity: Tensor) -> Tensor:
        return 1 / propensity.reciprocal().sum(dim=1)

    def gradient(self, propensity: Tensor) -> Tensor:
        return (self(propensity)[:, None] / propensity).square()


@dataclass(frozen=True)
class _SmoothEdge(Tilt):
    """Smooth trimming weights, h = Πₐ expit((logit πₐ − edge) / width)."""

    edge: float  # log odds

    def __call__(self, propensity: Tensor) -> Tensor:
        return self._inside(propensity).sigmoid().prod(dim=1)

    def gradient(self, propensity: Tensor) -> Tensor:
        outside = (-self._inside(propensity)).sigmoid()
        of_log = outside / (_EDGE_WIDTH * propensity * (1 - propensity))
        return self(propensity)[:, None] * of_log

    def _inside(self, propensity: Tensor) -> Tensor:
        return (propensity.logit() - self.edge) / _EDGE_WIDTH


def _logit(probability: float) -> float:
    return math.log(probability / (1 - probability))


def _expit(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds))
