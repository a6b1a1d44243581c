"""What the checks and the tables both look at."""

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
    """One split, seen from the labeled rows."""

    study: Study
    fit: CrossFit
    means: np.ndarray  # (n, arms), out of fold
    final_means: np.ndarray  # the same given the surrogates too, if there are any
    labeled_at_random: bool
    seed: int
    # Learned scores, which stand for the raw-only columns. Those of the first rows of the unlabeled sample are
    # given only if they too are out of fold: otherwise they would differ from the labeled rows' by construction.
    scores: dict[str, np.ndarray] = field(default_factory=dict)
    unlabeled_scores: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return feature_names(self.study.covariates)

    def by_arm(self, values: np.ndarray) -> dict[Hashable, float]:
        return dict(zip(self.study.arms, values.tolist(), strict=True))

    @property
    def members(self) -> np.ndarray:
        """(n, arms) bool."""
        return self.study.labeled.arm[:, None] == np.arange(len(self.study.arms))

    @cached_property
    def base_weight(self) -> np.ndarray:
        """Each labeled row's share of the population."""
        weight = self.study.labeled.weight / self.fit.labeling
        return weight / weight.sum()

    @cached_property
    def arm_weights(self) -> np.ndarray:
        """(n, arms) inverse-probability weights, summing to 1 in each arm."""
        weight = self.members * (self.base_weight / self.fit.propensity_of(self.study.labeled.arm))[:, None]
        return weight / weight.sum(axis=0)

    @property
    def effective_sizes(self) -> np.ndarray:
        """Kish's effective number of labeled rows in each arm."""
        return 1 / np.square(self.arm_weights).sum(axis=0)

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.study.labeled.y - self.means[self.members]

    @cached_property
    def final_residuals(self) -> np.ndarray:
        return self.study.labeled.y - self.final_means[self.members]

    @cached_property
    def r_squared(self) -> np.ndarray:
        """By arm, out of fold; NaN where the outcome is constant."""
        y = self.study.labeled.y
        variances = np.array([y[rows].var() if np.ptp(y[rows]) else np.nan for rows in self.members.T])
        return 1 - np.square(self.residuals) @ self.members / self.members.sum(axis=0) / variances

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
        return compare_labeled_with_unlabeled(self.study, self.seed, self.scores, self.unlabeled_scores)


def standardized(x: np.ndarray) -> np.ndarray:
    return (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
