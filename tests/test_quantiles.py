"""Quantiles at ties, quantile curves and simultaneous bands, against NumPy and SciPy."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import linear_fit, simulated, warns
from scipy.stats import multivariate_normal, norm

import torchss

N = 2_000
# The critical value is simulated, and a correction for a sample of this size moves it by less than this.
LEVEL_SLACK = 0.004


def sample_fit(y):
    """With every row labeled and no treatment, the estimator of F is the empirical distribution function."""
    data = pd.DataFrame({"y": y, "x": np.random.default_rng(1).standard_normal(len(y))})
    return linear_fit(data, treatment=None, n_folds=2)


def inverted_band(y, taus, z):
    """(taus, 2): the first outcomes at which the upper and the lower edge of F's band reach τ."""
    values = np.unique(y)
    cdf = (y[:, None] <= values).mean(axis=0)
    margin = z * np.sqrt(cdf * (1 - cdf) / len(y))
    return np.array(
        [[values[np.argmax(edge >= tau)] for edge in (cdf + margin, cdf - margin)] for tau in taus]
    )


def around_step(y, value, distances):
    """Levels at these numbers of standard errors from F(value)."""
    share = np.mean(y <= value)
    return (share + np.array(distances) * np.sqrt(share * (1 - share) / len(y))).tolist()


def at_ties(fit, estimand):
    with warns():
        result = fit.estimate(estimand)
    assert "point mass" in " ".join(result.summary().split())
    return result


def test_a_count_gets_the_inverted_band():
    y = np.random.default_rng(0).poisson(3, N).astype(float)
    taus = around_step(y, 2, [-3, -2.25, -1.6, -0.5, 0.5, 1.6, 2.25, 3])  # between the three critical values
    result = at_ties(sample_fit(y), torchss.Quantile(taus))
    np.testing.assert_array_equal(result.estimate, np.quantile(y, taus, method="inverted_cdf"))
    for level in (0.8, 0.95, 0.99):
        expected = inverted_band(y, taus, norm.isf((1 - level) / 2))
        np.testing.assert_array_equal(result.conf_int(level), expected)


def test_beside_a_point_mass_the_interval_is_lopsided():
    y = np.random.default_rng(0).normal(0.3, 1, N).clip(min=0)
    taus = around_step(y, 0, [-4, -1, 1])
    limits = at_ties(sample_fit(y), torchss.Quantile(taus)).conf_int()
    np.testing.assert_array_equal(limits[0], 0)
    np.testing.assert_array_equal(limits[:, 0], 0)
    # The band is inverted on a grid, which may round a limit outward by a few rows.
    assert (inverted_band(y, taus, 1.9)[:, 1] <= limits[:, 1]).all()
    assert (limits[:, 1] <= inverted_band(y, taus, 2.15)[:, 1]).all()


def test_an_effect_at_ties_takes_its_limits_from_the_uncertain_arm():
    random = np.random.default_rng(0)
    t = np.arange(2 * N) % 2
    y = np.where(t == 1, random.choice([1.0, 4.0, 9.0], 2 * N, p=[0.2, 0.3, 0.5]), random.random(2 * N) < 0.8)
    data = pd.DataFrame({"y": y, "t": t, "x": random.standard_normal(2 * N)})
    taus = around_step(y[t == 1], 4, [-4, -0.7, 0.7, 4])
    result = at_ties(linear_fit(data, propensity_model=0.5, n_folds=2), torchss.QTE(taus))
    control = inverted_band(y[t == 0], taus, 1.96)
    treated = inverted_band(y[t == 1], taus, 1.96)
    np.testing.assert_array_equal(result.arms[0].conf_int(), control)
    np.testing.assert_array_equal(result.arms[1].conf_int(), treated)
    np.testing.assert_allclose(result.conf_int(), treated - control[:, ::-1])


@pytest.mark.parametrize("steps", [1, None])
def test_a_dense_curve_never_crosses_and_inverts_the_augmented_distribution(steps):
    # The outcome ignores the covariates, so the learned outcome model is close to the reference's true one.
    draw = torchss.datasets.simulate(1_000, 1_000, p=2, outcome="d")
    taus = np.linspace(0.3, 0.7, 81)
    data = draw.data.assign(probability=draw.propensity)
    fit = linear_fit(data, propensity_model="probability", n_folds=2)
    result = fit.estimate(torchss.QTE(taus.tolist()), steps=steps)
    grid = np.linspace(-3, 2, 501)
    y = data.y.to_numpy()[:1_000, None]
    t = data.t.to_numpy()[:1_000]
    for arm, probability in enumerate([1 - draw.propensity, draw.propensity]):
        below = norm.cdf(grid - (draw.mean + arm - 1)[:, None])  # the true P(Y(arm) ≤ grid | x)
        weight = (t == arm) / probability[:1_000]
        cdf = below.mean(axis=0) + weight @ ((y <= grid) - below[:1_000]) / 1_000
        rearranged = grid[np.searchsorted(np.sort(cdf), taus)]
        curve = result.arms[arm]
        assert (np.diff(curve.estimate) >= 0).all()
        np.testing.assert_array_less(np.abs(curve.estimate - rearranged), curve.std_error)
    np.testing.assert_allclose(result.estimate, result.arms[1].estimate - result.arms[0].estimate)


@cache
def large_trial():
    data = simulated(8_000, 0, outcome="d")
    return linear_fit(data.assign(t=data.index % 2), propensity_model=0.5, n_folds=2)


def critical_values(result, level):
    return np.ptp(result.conf_int(level, simultaneous=True), axis=1) / (2 * result.std_error)


@pytest.mark.parametrize(
    "estimand", [torchss.QTE([0.3, 0.4, 0.5, 0.6, 0.7]), torchss.CDF([-0.6, -0.55, -0.5, -0.45])], ids=repr
)
def test_a_band_over_correlated_errors_has_the_stated_probability(estimand):
    result = large_trial().estimate(estimand)
    correlation = result.cov / np.outer(result.std_error, result.std_error)
    errors = multivariate_normal(cov=correlation, seed=0)
    errors.abseps = 1e-4  # older SciPy takes no such argument here
    for level in (0.9, 0.95):
        z = critical_values(result, level)
        assert errors.cdf(z, lower_limit=-z) == pytest.approx(level, abs=LEVEL_SLACK)


def test_a_band_over_separate_groups_is_that_of_sidak():
    result = large_trial().estimate(torchss.Subgroups("x1", [-0.7, 0, 0.7]))
    for level in (0.5, 0.95):  # at 0.5, Bonferroni's value would give 0.59
        z = critical_values(result, level)
        assert np.prod(1 - 2 * norm.sf(z)) == pytest.approx(level, abs=LEVEL_SLACK)


def test_a_band_over_one_estimate_is_its_interval():
    result = large_trial().estimate(torchss.QTE(0.5))
    np.testing.assert_allclose(result.conf_int(simultaneous=True), result.conf_int())
