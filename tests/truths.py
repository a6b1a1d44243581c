"""True effects in the design of conftest.simulated, from closed forms and quadrature. Nothing here uses torchss.

Y(1) = x1 + x2 + x3 + noise, all four standard normal, and Y(0) = Y(1) − 1. So an arm's outcome is N(mean, 2²), and
given x1 it is N(mean + x1, 3). The binary outcome is 1{Y > 0}. The estimands' arguments are those of test_contract.py.

Each function below takes an arm's mean, and draws of its outcome and of x1. It returns the arm's parameter, and for
each component the influence of those draws on it, up to a constant.
"""

from functools import cache, partial

import numpy as np
from scipy.optimize import fsolve
from scipy.special import expit, logit
from scipy.stats import norm

SD, SD_GIVEN_X1 = 2.0, np.sqrt(3)


def _mean(mean, y, x1):
    return [mean], [y]


def _two_means(mean, y, x1):
    """Any two halves have the same effect. Only the difference of the arms is right."""
    return [mean, mean], [np.sqrt(2) * y] * 2


def _no_gain(mean, y, x1):
    """With a constant effect no ranking gains anything. For the top half, A − b is ±½."""
    return [0], [y / 2]


def _quantiles(taus, mean, y, x1):
    points = norm.ppf(taus, mean, SD)
    return points, [(y > point) / norm.pdf(point, mean, SD) for point in points]


def _cdf(points, mean, y, x1):
    return norm.cdf(points, mean, SD), [1.0 * (y <= point) for point in points]


def _survival(times, mean, y, x1):
    return norm.sf(times, mean, SD), [1.0 * (y > time) for time in times]


def _upper_half(mean, y, x1):
    return [mean + SD * norm.pdf(0) / 0.5], [np.maximum(y - mean, 0) / 0.5]


def _by_sign_of_x1(mean, y, x1):
    below, above = mean - np.sqrt(2 / np.pi), mean + np.sqrt(2 / np.pi)
    return [below, above], [(x1 < 0) * (y - below) / 0.5, (x1 >= 0) * (y - above) / 0.5]


def _least_squares(mean, y, x1):
    residual = y - mean - x1
    return [mean, 1], [residual, x1 * residual]


def _median_regression(mean, y, x1):
    sign = ((y > mean + x1) - 0.5) / norm.pdf(0, 0, SD_GIVEN_X1)
    return [mean, 1], [sign, x1 * sign]


def _exponential_of_mean(mean, y, x1):
    return [np.exp(mean)], [np.exp(mean) * y]


def _mean_and_variance(mean, y, x1):
    return [mean, SD**2], [y, (y - mean) ** 2]


def _logistic_regression(mean, y, x1):
    """The true curve is a probit, so this is its best logistic approximation."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    design = np.stack([np.ones_like(nodes), nodes])
    weights = weights / weights.sum()
    probability = norm.cdf((mean + nodes) / SD_GIVEN_X1)
    theta = fsolve(lambda theta: design @ (weights * (probability - expit(theta @ design))), [0.1, 0.5])
    fitted = expit(theta @ design)
    inverse = np.linalg.inv(design * weights * fitted * (1 - fitted) @ design.T)
    residual = (y > 0) - expit(theta[0] + theta[1] * x1)
    return theta, [(first + second * x1) * residual for first, second in inverse]


def _log_risk(mean, y, x1):
    risk = norm.cdf(mean / SD)
    return [np.log(risk)], [(y > 0) / risk]


def _log_odds(mean, y, x1):
    risk = norm.cdf(mean / SD)
    return [logit(risk)], [(y > 0) / (risk * (1 - risk))]


_PARAMETERS = {
    "ATE": _mean,
    "ATT": _mean,  # everyone has the same effect
    "ATU": _mean,
    "ATO": _mean,
    "TrimmedATE": _mean,
    "EffectGroups": _two_means,
    "TargetingGain": _no_gain,
    "Mean": _mean,
    "QTE": partial(_quantiles, [0.4, 0.6]),
    "Quantile": partial(_quantiles, [0.5]),
    "CDF": partial(_cdf, [-1, 0]),
    "Survival": partial(_survival, [-1, 0]),
    "CVaR": _upper_half,
    "Subgroups": _by_sign_of_x1,
    "LinearRegression": _least_squares,
    "QuantileRegression": _median_regression,
    "Contrast": _exponential_of_mean,
    "ZEstimand": _mean_and_variance,
    "LogisticRegression": _logistic_regression,
    "RiskRatio": _log_risk,
    "OddsRatio": _log_odds,
}


def _arms(name):
    """Control, then treated, on a grid of equally likely (x1, x2 + x3, noise)."""
    x1, others, noise = np.meshgrid(
        *(norm.ppf((np.arange(n) + 0.5) / n) for n in (60, 20, 60)), indexing="ij"
    )
    return [_PARAMETERS[name](mean, mean + x1 + np.sqrt(2) * others + noise, x1) for mean in (-1.0, 0.0)]


@cache
def truth(name):
    """The treated arm's parameter minus the control's."""
    (control, _), (treated, _) = _arms(name)
    return np.subtract(treated, control)


@cache
def trial_std_error(name, n):
    """The standard error in a trial of n labeled rows, half of them treated, with the best outcome model."""
    control, treated = (np.array(influence) for _, influence in _arms(name))  # (d, x1, x2 + x3, noise)
    within = (control.var(axis=3) + treated.var(axis=3)).mean(axis=(1, 2)) / 0.5
    if name == "ZEstimand":  # linear learners must pass too, and explain none of (y − mean)²
        within[1] = (control[1].var() + treated[1].var()) / 0.5
    return np.sqrt((within + (treated - control).mean(axis=3).var(axis=(1, 2))) / n)
