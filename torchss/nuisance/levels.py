"""Calibration in the large: whether probabilities are right on average, and the shift that makes them so."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from torchss.data.rows import Rows
from torchss.data.study import Study

LEVEL = 0.001  # of each test here, so that a model that is right is all but never touched
LOWEST_PROBABILITY = 1e-6  # replaces zero, which no shift of the log odds could move
_SCALING_STEPS = 200  # far more than iterative scaling needs for a few arms
_SCALING_TOLERANCE = 1e-8  # relative, and far below any sampling error
_TINY_VARIANCE = 1e-300  # keeps a constant from dividing by zero


@dataclass(frozen=True)
class Level:
    """An observed total, what the probabilities lead one to expect, and a test that the two agree."""

    observed: float
    expected: float
    p_value: float


def sum_p_value(terms: np.ndarray, cluster: np.ndarray, least_variance: float) -> float:
    """A two-sided t test that the terms have mean zero, with whole clusters as the units if there are any."""
    totals = terms
    if cluster[0] >= 0:
        totals = np.bincount(np.unique(cluster, return_inverse=True)[1], terms)
    df = max(len(totals) - 1, 1)
    variance = max(totals.var() * len(totals) ** 2 / df, least_variance, _TINY_VARIANCE)
    return float(2 * student.sf(abs(totals.sum()) / np.sqrt(variance), df))


def arm_levels(rows: Rows, weight: np.ndarray, propensity: np.ndarray) -> list[Level]:
    """Each arm's share of the rows against its mean propensity.

    The statistic is Σ w (1{T = t} − π_t), whose variance is taken to be at least the binomial Σ w² π_t (1 − π_t).
    The p-values have Bonferroni's adjustment for the number of arms.
    """
    weight = weight / weight.sum()
    n_tests = propensity.shape[1] - 1
    levels = []
    for arm, probability in enumerate(propensity.clip(0, 1).T):
        in_arm = rows.arm == arm
        binomial_variance = weight**2 @ (probability * (1 - probability))
        p_value = sum_p_value(weight * (in_arm - probability), rows.cluster, binomial_variance)
        levels.append(Level(float(weight @ in_arm), float(weight @ probability), p_value * n_tests))
    return levels


def arm_factors(arm: np.ndarray, weight: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """(arms,) multipliers of the odds that give each arm its observed share.

    Their logarithms are the intercepts of a multinomial logit with log π as an offset. They are found by iterative
    scaling.
    """
    probability = propensity.clip(LOWEST_PROBABILITY, 1)
    factors = np.ones(propensity.shape[1])
    observed = np.bincount(arm, weight, minlength=len(factors))
    for _ in range(_SCALING_STEPS):
        expected = factors * ((weight / (probability @ factors)) @ probability)
        step = observed / expected
        factors *= step
        if np.abs(step - 1).max() < _SCALING_TOLERANCE:
            break
    return factors / factors.sum()


def labeling_level(study: Study, labeling: np.ndarray) -> Level:
    """The weight of all rows against its Horvitz-Thompson estimate, Σ weight / ρ over the labeled rows."""
    labeled = study.labeled
    sample = study.unlabeled.sample
    observed = labeled.weight.sum() + study.unlabeled.total_weight
    expected = (labeled.weight / labeling).sum()
    # A sum that falls short has missed the rows with the largest 1 / ρ, and so has its variance.
    shortfall = max(observed / expected, 1)
    variance = np.square(labeled.weight / labeling) @ (1 - labeling) * shortfall
    if study.n_clusters:
        implied_unlabeled = labeled.weight * (1 / labeling - 1)
        actual_unlabeled = sample.weight * study.unlabeled.total_weight / (sample.weight.sum() or 1)
        terms = np.r_[implied_unlabeled, -actual_unlabeled]
        p_value = sum_p_value(terms, np.r_[labeled.cluster, sample.cluster], variance)
    else:
        statistic = abs(expected - observed) / np.sqrt(max(variance, _TINY_VARIANCE))
        p_value = 2 * student.sf(statistic, len(labeled) - 1)
    return Level(float(observed), float(expected), float(p_value))
