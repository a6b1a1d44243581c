"""Whether chances are right on average, and the shift of their log odds that makes them so."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import t as student

from torchss.data.rows import Rows
from torchss.data.study import Study

LEVEL = 0.001  # of each test here, so that a model that is right is all but never touched
LOWEST_PROBABILITY = 1e-6  # stands in for zero, which no shift could move
_SCALING_STEPS, _SCALING_TOLERANCE = 200, 1e-8


@dataclass(frozen=True)
class Level:
    observed: float
    expected: float
    p_value: float


def sum_p_value(terms: np.ndarray, cluster: np.ndarray, least_variance: float) -> float:
    """A two-sided t test that the terms have mean zero, with whole clusters as the units if there are any."""
    totals = terms if cluster[0] < 0 else np.bincount(np.unique(cluster, return_inverse=True)[1], terms)
    df = max(len(totals) - 1, 1)
    variance = max(totals.var() * len(totals) ** 2 / df, least_variance, 1e-300)
    return float(2 * student.sf(abs(totals.sum()) / np.sqrt(variance), df))


def arm_levels(rows: Rows, weight: np.ndarray, propensity: np.ndarray) -> list[Level]:
    """Each arm's share of the rows against its mean propensity, with p adjusted for the number of arms."""
    weight, levels, n_arms = weight / weight.sum(), [], propensity.shape[1]
    for arm, probability in enumerate(propensity.clip(0, 1).T):
        member = rows.arm == arm
        p_value = sum_p_value(
            weight * (member - probability), rows.cluster, weight**2 @ (probability * (1 - probability))
        )
        levels.append(Level(float(weight @ member), float(weight @ probability), p_value * (n_arms - 1)))
    return levels


def arm_factors(arm: np.ndarray, weight: np.ndarray, propensity: np.ndarray) -> np.ndarray:
    """(arms,) multipliers of the odds that give each arm its share: the intercepts of a multinomial logit."""
    probability, factors = propensity.clip(LOWEST_PROBABILITY, 1), np.ones(propensity.shape[1])
    wanted = np.bincount(arm, weight, minlength=len(factors))
    for _ in range(_SCALING_STEPS):
        step = wanted / (factors * ((weight / (probability @ factors)) @ probability))
        factors *= step
        if np.abs(step - 1).max() < _SCALING_TOLERANCE:
            break
    return factors / factors.sum()


def labeling_level(study: Study, labeling: np.ndarray) -> Level:
    """The weight of all rows against Σ weight / ρ over the labeled ones, which estimates it."""
    labeled, sample, unlabeled = study.labeled, study.unlabeled.sample, study.unlabeled.total_weight
    observed, expected = labeled.weight.sum() + unlabeled, (labeled.weight / labeling).sum()
    terms = np.r_[
        labeled.weight * (1 / labeling - 1), -sample.weight * unlabeled / (sample.weight.sum() or 1)
    ]
    # A sum that falls short has missed the rows with the largest 1 / ρ, and so has its variance.
    variance = np.square(labeled.weight / labeling) @ (1 - labeling) * max(observed / expected, 1)
    if study.n_clusters:
        p_value = sum_p_value(terms, np.r_[labeled.cluster, sample.cluster], variance)
    else:
        p_value = 2 * student.sf(abs(expected - observed) / np.sqrt(max(variance, 1e-300)), len(labeled) - 1)
    return Level(float(observed), float(expected), float(p_value))
