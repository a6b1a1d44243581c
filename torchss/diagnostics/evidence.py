"""The evidence for the diagnostics: one split's weights and residuals on the labeled rows.

The checks, the tables and the plots all read these arrays, so each is computed once. Throughout, n is the number of
labeled rows.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from torchss.data.covariates import feature_names
from torchss.data.study import Study
from torchss.diagnostics.permutation import PermutationTest, compare_labeled_with_unlabeled
from torchss.nuisance.crossfit import CrossFit


@dataclass(frozen=True)
class Evidence:
    """One split's out-of-fold predictions for the labeled rows, and what follows from them."""

    study: Study
    fit: CrossFit
    means: np.ndarray  # (n, arms) predicted outcomes
    final_means: np.ndarray  # the same given the surrogates too, if there are any
    labeled_at_random: bool
    seed: int
    # Learned scores, which stand for the raw-only columns. Those of the first rows of the unlabeled sample are
    # given only if they too are out of fold: otherwise they would differ from the labeled rows' by construction.
    scores: dict[str, np.ndarray] = field(default_factory=dict)
    unlabeled_scores: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        """The names of the covariates' numeric features."""
        return feature_names(self.study.covariates)

    def by_arm(self, values: np.ndarray) -> dict[Hashable, float]:
        """One value for each arm, keyed by the treatment value."""
        return dict(zip(self.study.arms, values.tolist(), strict=True))

    @property
    def compared_arms(self) -> list[int]:
        """The arms whose propensities show the overlap. With two arms, the treated one says it all."""
        n_arms = len(self.study.arms)
        first = 0 if n_arms > 2 else 1
        return list(range(first, n_arms))

    @property
    def members(self) -> np.ndarray:
        """(n, arms) whether each row received each arm."""
        return self.study.labeled.arm[:, None] == np.arange(len(self.study.arms))

    @cached_property
    def base_weight(self) -> np.ndarray:
        """Each labeled row's share of the population: its survey weight over its probability of being labeled."""
        weight = self.study.labeled.weight / self.fit.labeling
        return weight / weight.sum()

    @cached_property
    def arm_weights(self) -> np.ndarray:
        """(n, arms) IPW weights, base_weight · 1{T = a} / πₐ, scaled to sum to 1 in each arm (Hájek's form)."""
        row_weight = self.base_weight / self.fit.propensity_of(self.study.labeled.arm)
        weight = np.where(self.members, row_weight[:, None], 0)
        return weight / weight.sum(axis=0)

    @property
    def effective_sizes(self) -> np.ndarray:
        """Kish's effective number of labeled rows in each arm, (Σ w)² / Σ w²."""
        return 1 / np.square(self.arm_weights).sum(axis=0)

    @cached_property
    def outcome(self) -> np.ndarray:
        """What the outcome model predicts. For a censored time, it is an unbiased stand-in for min(time, horizon)."""
        return self.fit.response(self.study.labeled)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The outcome minus its prediction under the arm that the row received."""
        return self.outcome - self.means[self.members]

    @cached_property
    def final_residuals(self) -> np.ndarray:
        """The residuals of the predictions that use the surrogates too."""
        return self.outcome - self.final_means[self.members]

    @cached_property
    def is_two_valued(self) -> bool:
        """Whether the outcome takes two values. An interval can then allow for errors that were not seen."""
        return self.study.censoring is None and len(np.unique(self.outcome)) == 2

    @cached_property
    def design_weights(self) -> np.ndarray:
        """(n, arms) the base weights, scaled to sum to 1 in each arm."""
        weight = np.where(self.members, self.base_weight[:, None], 0)
        return weight / weight.sum(axis=0)

    @cached_property
    def r_squared(self) -> np.ndarray:
        """By arm, 1 − mean squared final residual / variance, with the design's weights. NaN for a constant outcome."""
        y = self.outcome
        weights = self.design_weights
        variances = (weights * np.square(y[:, None] - y @ weights)).sum(axis=0)
        varies = [np.ptp(y[rows]) > 0 for rows in self.members.T]
        return 1 - np.square(self.final_residuals) @ weights / np.where(varies, variances, np.nan)

    @cached_property
    def influence_shares(self) -> np.ndarray:
        """Each row's share of the variance that the labeled rows add to the arms' means."""
        squares = np.square(self.arm_weights.sum(axis=1) * self.final_residuals)
        return squares / (squares.sum() or 1)

    @cached_property
    def z(self) -> np.ndarray:
        """The named covariates, standardized."""
        return standardized(self.study.labeled.x[:, : len(self.names)])

    @cached_property
    def to_balance(self) -> tuple[list[str], np.ndarray]:
        """Names and standardized values of the covariates and the learned scores."""
        scores = [standardized(score) for score in self.scores.values()]
        return [*self.names, *self.scores], np.column_stack([self.z, *scores])

    @cached_property
    def comparison(self) -> PermutationTest | None:
        """The permutation test of labeled against unlabeled rows, or None if there is nothing to compare."""
        return compare_labeled_with_unlabeled(self.study, self.seed, self.scores, self.unlabeled_scores)


def standardized(x: np.ndarray) -> np.ndarray:
    """Each column with mean 0 and standard deviation 1. A constant column becomes zero."""
    scale = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
    return (x - x.mean(axis=0)) / scale


def largest_gaps(weights: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each column, the largest difference between two arms' means under (n, arms) weights."""
    return np.ptp(weights.T @ columns, axis=0)
