"""A small study, and the estimator of docs/method.md written out for it in NumPy.

The outcome model is a straight line and the outcome is curved. Every term of a score therefore moves the
estimate, and none can be dropped unnoticed.

A table says what its design is by its columns: `w` holds survey weights, `rho` probabilities of being labeled, `ward`
clusters and `s` a surrogate.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import torchss
from torchss.learners import Learner

COVARIATES = ["x1", "x2"]
N_FOLDS = 3
THIRDS = {1: 1 / 3, 2: 1 / 3}
_ROLES = {"weights": "w", "labeling": "rho", "cluster": "ward"}


def study(n_labeled=240, n_rows=600, seed=0, heterogeneity=1.0):
    """The first rows are labeled, and `p` is the true propensity."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.uniform(-2, 2, (n_rows, 2)), columns=COVARIATES)
    data["p"] = expit(0.6 * data.x1 - 0.2)
    data["t"] = random.binomial(1, data.p)
    effect = 1 + heterogeneity * data.x2
    outcome = data.x1 + data.x1**2 / 2 + data.t * effect + random.standard_normal(n_rows)
    data["y"] = outcome.where(data.index < n_labeled)
    data["fold"] = data.index % N_FOLDS
    return data


def with_design(data, *columns):
    """The study with some of the columns `w`, `rho`, `ward` and `s`."""
    random = np.random.default_rng(1)
    available = {
        "w": random.uniform(1, 3, len(data)),
        "rho": data.y.notna().mean() * random.uniform(0.7, 1.3, len(data)),
        "ward": N_FOLDS * random.integers(0, 10, len(data)) + data.fold,  # a ward lies in one fold
        "s": data.y.fillna(data.x1 + data.t) + random.standard_normal(len(data)),
    }
    return data.assign(**{name: available[name] for name in columns})


def with_three_arms(data):
    """A trial, in which half of the treated rows got another treatment. Fit it with `THIRDS` as the propensity."""
    second = (data.t == 1) & (data.index % 2 == 0)
    return data.assign(t=data.t + second, y=data.y + 0.2 * second * data.x1, p=1 / 3)


def least_squares(x, y):
    coefficients = np.linalg.lstsq(np.c_[np.ones(len(x)), x], y, rcond=None)[0]
    return lambda new: coefficients[0] + new @ coefficients[1:]


class LeastSquares(Learner):
    def fit(self, rows):
        model = least_squares(rows.inputs.x, rows.target)
        return lambda inputs: model(inputs.x)


class Fixed(Learner):
    """Predicts a given function of the covariates, whatever it is trained on."""

    def __init__(self, function):
        self.function = function

    def fit(self, rows):
        return lambda inputs: self.function(inputs.x)


class Zero(Learner):
    def fit(self, rows):
        return lambda inputs: np.zeros((len(inputs), rows.target.shape[1]))


def fit_study(data, covariates=COVARIATES, **options):
    design = {role: name for role, name in _ROLES.items() if name in data}
    if "s" in data:
        design["surrogates"] = ["s"]
    models = {"propensity_model": "p", "outcome_model": LeastSquares(), "folds": "fold"}
    return torchss.fit(data, "y", "t", covariates, **design | models | options)


def sample_fit(y, weights=None, **covariates):
    """No treatment and no model, so that the estimates are those of a plain sample."""
    data = pd.DataFrame({"y": y, "w": 1.0 if weights is None else weights, **covariates})
    return torchss.fit(data, "y", weights="w", outcome_model=Zero(), n_folds=2)


def scores_of(law, n):
    """A sample with the shape of the law, and no luck in it."""
    return law.ppf((np.arange(n) + 0.5) / n)


def weight_of(data):
    return data.w if "w" in data else pd.Series(1.0, data.index)


def label_weight(data):
    """R / ρ."""
    labeled = data.y.notna()
    if "rho" in data:
        return labeled / data.rho
    return labeled / np.average(labeled, weights=weight_of(data))


def propensity(data, arm, clip=0.01):
    """Every treated arm has the probability `p`."""
    probability = data.p if arm > 0 else 1 - data.t.max() * data.p
    return probability.clip(lower=clip)


def predictions_by_fold(data, arm, columns=COVARIATES):
    """(folds, rows) predictions of an arm's outcome, by the model that left each fold out."""
    predictions = []
    for fold in range(N_FOLDS):
        training = data[data.y.notna() & (data.t == arm) & (data.fold != fold)]
        model = least_squares(training[columns].to_numpy(), training.y.to_numpy())
        predictions.append(model(data[columns].to_numpy()))
    return np.array(predictions)


def outcome_regression(data, arm, columns=COVARIATES):
    """Labeled rows and their clusters use the model that left them out. Other rows use the models' average."""
    by_fold = predictions_by_fold(data, arm, columns)
    held_out = by_fold[data.fold, np.arange(len(data))]
    is_held_out = data.y.notna()
    if "ward" in data:
        is_held_out = data.ward.isin(data.ward[is_held_out])
    return np.where(is_held_out, held_out, by_fold.mean(axis=0))


@dataclass(frozen=True)
class Estimate:
    value: float
    errors: pd.Series  # what each row adds to the estimate's error

    def __sub__(self, other):
        return Estimate(self.value - other.value, self.errors - other.errors)


def solve(data, score, membership=1.0):
    """The θ at which the weighted sum of score − membership · θ is zero."""
    weight = weight_of(data)
    mass = (weight * membership).sum()
    theta = (weight * score).sum() / mass
    return Estimate(theta, weight * (score - membership * theta) / mass)


def residual_term(data, arm, prediction, clip=0.01):
    """(R / ρ) (1{T = t} / π) (y − m)."""
    residual = (data.y - prediction).fillna(0)
    return label_weight(data) * (data.t == arm) / propensity(data, arm, clip) * residual


def arm_mean(data, arm, clip=0.01):
    """The augmented inverse-probability-weighted estimate of E Y(arm)."""
    mean = outcome_regression(data, arm)
    return solve(data, mean + residual_term(data, arm, mean, clip))


def arm_mean_among_treated(data, arm, membership, clip=0.01):
    """E[Y(arm) | T = 1], where `membership` is T or its prediction."""
    mean = outcome_regression(data, arm)
    residuals = propensity(data, 1, clip) * residual_term(data, arm, mean, clip)
    return solve(data, membership * mean + residuals, membership)


def variance(data, errors):
    """Of the sum of the rows' errors, with the usual G / (G − 1) for G clusters that hold labels."""
    if "ward" not in data:
        return errors @ errors
    n_clusters = data.ward[data.y.notna()].nunique()
    totals = errors.groupby(data.ward).sum()
    return totals @ totals * n_clusters / (n_clusters - 1)


def assert_matches(result, data, expected, added_variance=0.0):
    np.testing.assert_allclose(result.estimate, [expected.value], rtol=1e-8)
    np.testing.assert_allclose(result.cov, [[variance(data, expected.errors) + added_variance]], rtol=1e-8)


def assert_p_values_agree(result):
    """At the level 1 − p, one of the limits is zero."""
    for component, p_value in enumerate(result.to_frame().p_value):
        limits = result.conf_int(1 - p_value)[component]
        np.testing.assert_allclose(np.abs(limits).min(), 0, atol=1e-6)
