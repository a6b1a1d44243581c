"""The sizes of subgroups, and a test that they share one value."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import helmert
from scipy.stats import chi2, f, norm

from torchss.data.study import Study
from torchss.estimands.base import Equation
from torchss.results.intervals import Intervals

_SINGULAR = 1e-10  # of the largest eigenvalue: a smaller one is rounding error


@dataclass(frozen=True)
class GroupTest:
    """Wald's test on q = groups − 1 contrasts. Its p-value is NaN where the data cannot support it."""

    arm: Hashable  # the treated arm, whose effects are compared
    contrasts: int
    freedom: float  # of the denominator; infinite for χ²
    p_value: float


@dataclass(frozen=True)
class Groups:
    names: tuple[str, ...]
    labeled: dict[Hashable, np.ndarray]  # by arm, (groups,) rows
    unlabeled: np.ndarray | None  # None unless there are some, and all are held in memory
    tests: tuple[GroupTest, ...]

    @staticmethod
    def of(study: Study, equation: Equation, tests: tuple[GroupTest, ...]) -> "Groups":
        def sizes(x: np.ndarray) -> np.ndarray:
            return equation.features(torch.tensor(x)).sum(0).long().numpy()

        rows, sample = study.labeled, study.unlabeled.sample
        labeled = {level: sizes(rows.x[rows.arm == arm]) for arm, level in enumerate(study.arms)}
        unlabeled = sizes(sample.x) if 0 < len(sample) == study.unlabeled.n_rows else None
        return Groups(tuple(equation.names), labeled, unlabeled, tests)


def difference_test(
    arm: Hashable, gradient: np.ndarray, cov: np.ndarray, intervals_of: Callable[[np.ndarray], Intervals]
) -> GroupTest:
    """Whether the (groups, D) linear maps in `gradient` of parameters with this covariance are all equal.

    The contrasts are made uncorrelated, and each gets the correction of an interval. Their squares add up to Q.
    With η the harmonic mean of their degrees of freedom, Q (η − q + 1) / (η q) is F(q, η − q + 1), as for
    Hotelling's T².
    """
    contrasts = helmert(len(gradient)) @ gradient
    q, (values, vectors) = len(contrasts), np.linalg.eigh(contrasts @ cov @ contrasts.T)
    if values[0] <= _SINGULAR * values[-1]:
        return GroupTest(arm, q, np.nan, np.nan)
    intervals = intervals_of(vectors.T @ contrasts)
    derived, corrections = intervals.derived, intervals.corrections
    inverse = float(np.mean(1 / corrections.freedom))
    eta = 1 / inverse if inverse else np.inf
    statistic, freedom = np.square(derived.theta / derived.error / corrections.inflation).sum(), eta - q + 1
    if q == 1:  # agrees with the interval of the difference, whichever kind that is
        p_value = 2 * norm.sf(intervals.z_scores(np.zeros(1))[0])
    elif np.isinf(eta):
        p_value = chi2.sf(statistic, q)
    else:
        p_value = f.sf(statistic * freedom / (eta * q), q, freedom) if freedom >= 1 else np.nan
    return GroupTest(arm, q, freedom, float(p_value))
