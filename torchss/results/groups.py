"""Tests of heterogeneity across groups, and the groups' sizes."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import helmert
from scipy.stats import chi2, f, norm

from torchss.inference.blocks import Block
from torchss.inference.score.ranking import GroupRanking, trend
from torchss.inference.solve.one_step import ScoreSystem
from torchss.results.intervals import Intervals

_SINGULAR = 1e-10  # of the largest eigenvalue: a smaller one is rounding error


@dataclass(frozen=True)
class GroupTest:
    """Wald's test on contrasts of the groups. Its p-value is NaN where the data cannot support it."""

    arm: Hashable  # the treated arm, whose effects are compared
    contrasts: int
    df: float  # of the denominator; infinite for χ²
    p_value: float
    is_trend: bool = False  # whether it is the one-sided test that the groups' values rise


@dataclass(frozen=True)
class Groups:
    """How many rows each group has, and a test for each treated arm."""

    names: tuple[str, ...]
    labeled: dict[Hashable, np.ndarray]  # by arm, (groups,) rows
    unlabeled: np.ndarray | None  # None unless there are some, and all are held in memory
    tests: tuple[GroupTest, ...]

    @staticmethod
    def of(system: ScoreSystem, tests: tuple[GroupTest, ...]) -> "Groups":
        """Count the rows of the groups whose indicators are the x of this system's ψ."""
        split = system.split
        score = system.scores[0]
        study = split.study
        sample = study.unlabeled.sample

        def members(blocks: Iterable[Block]) -> np.ndarray:
            return torch.cat([score.argument.observed(block).bool() for block in blocks]).cpu().numpy()

        in_group = members(split.labeled)
        labeled = {level: in_group[study.labeled.arm == arm].sum(0) for arm, level in enumerate(study.arms)}
        unlabeled = None
        if 0 < len(sample) == study.unlabeled.n_rows:
            unlabeled = members(split.nuisances.blocks(sample) if split.shards else split.pilot).sum(0)
        return Groups(tuple(score.equation.names), labeled, unlabeled, tests)


def trend_test(
    arm: Hashable,
    gradient: np.ndarray,
    ranking: GroupRanking,
    intervals_of: Callable[[np.ndarray], Intervals],
) -> GroupTest:
    """Whether the (groups, D) linear maps in `gradient` rise from first to last. It is one-sided."""
    intervals = intervals_of(trend(len(gradient))[None] @ gradient)
    z = np.sign(intervals.derived.theta[0]) * intervals.z_scores(np.zeros(1))[0]
    z *= np.sqrt((1 + ranking.noise) / 2)  # with no heterogeneity the ranking is all noise, whatever it seems
    return GroupTest(arm, 1, intervals.corrections.df[0], float(norm.sf(z)), is_trend=True)


def difference_test(
    arm: Hashable, gradient: np.ndarray, cov: np.ndarray, intervals_of: Callable[[np.ndarray], Intervals]
) -> GroupTest:
    """Whether the (groups, D) linear maps in `gradient` of parameters with this covariance are all equal.

    The contrasts are made uncorrelated, and each gets the correction of an interval. Their squares add up to Q.
    With η the harmonic mean of their degrees of freedom, Q (η − q + 1) / (η q) is F(q, η − q + 1), as for
    Hotelling's T².
    """
    contrasts = helmert(len(gradient)) @ gradient
    q = len(contrasts)
    values, vectors = np.linalg.eigh(contrasts @ cov @ contrasts.T)
    if values[0] <= _SINGULAR * values[-1]:
        return GroupTest(arm, q, np.nan, np.nan)
    intervals = intervals_of(vectors.T @ contrasts)
    derived = intervals.derived
    corrections = intervals.corrections
    inverse = float(np.mean(1 / corrections.df))
    eta = 1 / inverse if inverse else np.inf
    statistic = np.square(derived.theta / derived.error / corrections.inflation).sum()
    df = eta - q + 1
    if q == 1:  # agrees with the interval of the difference, whichever kind that is
        p_value = 2 * norm.sf(intervals.z_scores(np.zeros(1))[0])
    elif np.isinf(eta):
        p_value = chi2.sf(statistic, q)
    else:
        p_value = f.sf(statistic * df / (eta * q), q, df) if df >= 1 else np.nan
    return GroupTest(arm, q, df, float(p_value))
