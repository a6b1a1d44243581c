"""The bounds under unmeasured confounding and their limits, against NumPy, in designs that DoubleML lacks."""

import numpy as np
import pytest
from by_hand import (
    N_FOLDS,
    arm_mean,
    fit_study,
    label_weight,
    outcome_regression,
    solve,
    study,
    variance,
    with_design,
)
from conftest import linear_fit
from scipy.stats import norm

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
SCENARIO = {"cf_y": 0.2, "cf_d": 0.1, "rho": -0.8}
STRENGTH = 0.8 * np.sqrt(0.2 * 0.1 / 0.9)


def bounds_by_hand(data, counts=1.0):
    """The two bounds θ ∓ strength · σν, and their variances. `counts` is each row's weight in ν²."""
    residuals = data.y - np.where(data.t == 1, outcome_regression(data, 1), outcome_regression(data, 0))
    sigma2 = solve(data, label_weight(data) * residuals.fillna(0) ** 2, label_weight(data))
    riesz = (data.t / data.p - (1 - data.t) / (1 - data.p)).fillna(0)
    nu2 = solve(data, counts * (2 / data.p + 2 / (1 - data.p) - riesz**2), counts)
    scale = np.sqrt(sigma2.value * nu2.value)
    scale_errors = (nu2.value * sigma2.errors + sigma2.value * nu2.errors) / (2 * scale)
    effect = arm_mean(data, 1) - arm_mean(data, 0)
    shifts = np.array([-STRENGTH, STRENGTH])
    variances = [variance(data, effect.errors + shift * scale_errors) for shift in shifts]
    return effect.value + shifts * scale, np.array(variances)


def assert_bounds(result, bounds, variances, multiplier=norm.ppf(0.95)):  # noqa: B008
    found = result.sensitivity(**SCENARIO)
    np.testing.assert_allclose(found.bounds[0], bounds, rtol=1e-8)
    np.testing.assert_allclose(found.conf_bounds[0], bounds + multiplier * np.sqrt(variances) * [-1, 1])


def test_weights_and_unequal_probabilities_of_a_label():
    data = with_design(study(), "w", "rho")
    assert_bounds(fit_study(data).estimate(torchss.ATE()), *bounds_by_hand(data))


def test_without_unlabeled_treatments_the_labeled_rows_stand_for_everyone():
    data = with_design(study(), "w", "rho")
    data["t"] = data.t.where(data.y.notna())
    assert_bounds(fit_study(data).estimate(torchss.ATE()), *bounds_by_hand(data, label_weight(data)))


def test_rows_with_a_treatment_stand_for_the_few_blanks():
    data = study()
    data["t"] = data.t.where(data.index < 597)
    counts = np.where(data.y.notna(), 1, 360 / 357) * data.t.notna()
    assert_bounds(fit_study(data).estimate(torchss.ATE()), *bounds_by_hand(data, counts))


def test_clusters_share_the_effects_t_quantile():
    data = with_design(study(), "ward")
    result = fit_study(data).estimate(torchss.ATE())
    multiplier = np.abs(result.conf_int(0.9)[0] - result.estimate).min() / result.std_error[0]
    assert_bounds(result, *bounds_by_hand(data), multiplier)


def test_repeats_add_the_spread_between_their_bounds():
    data = study(120, 120)
    fit = fit_study(data, folds=None, n_folds=N_FOLDS, n_repeats=3)
    splits = [data.assign(fold=fit.predictions(repeat).fold) for repeat in range(3)]
    bounds, variances = np.stack([bounds_by_hand(split) for split in splits], axis=1)
    pooled = variances.mean(axis=0) + bounds.var(axis=0)
    assert_bounds(fit.estimate(torchss.ATE()), bounds.mean(axis=0), pooled)


def test_a_sample_of_the_unlabeled_rows_stands_for_them_all():
    """Their terms in ν² are all 4, so it does not matter which of them are drawn."""
    data = study(n_rows=110_000)
    data["p"] = data.p.where(data.y.notna(), 0.5)
    bounds, _ = bounds_by_hand(data)
    found = fit_study(data).estimate(torchss.ATE()).sensitivity(**SCENARIO)
    np.testing.assert_allclose(found.bounds[0], bounds, rtol=1e-8)


@pytest.mark.parametrize(("probability", "warns"), [(0.33, False), (0.3, True)])
def test_a_nu_squared_under_four_fifths_of_the_least_possible_warns(probability, warns):
    """With equal arms ν² is at least 4. These wrong propensities estimate it at 3.3 and 2.9."""
    data = study().assign(p=probability, t=lambda rows: rows.index % 2)
    assert bool(fit_study(data).estimate(torchss.ATE()).sensitivity().warnings) == warns


@pytest.mark.parametrize("rho", [0.1, 1.0])
def test_a_benchmark_is_worth_its_bound_or_the_change_that_it_made_if_that_is_more(rho):
    data = study()
    result = linear_fit(data, "y", "t", ["x1", "x2"]).estimate(torchss.ATE())
    like_x1 = result.sensitivity(benchmark="x1").benchmark.iloc[0]
    bound = np.ptp(result.sensitivity(like_x1.cf_y, like_x1.cf_d, rho).bounds) / 2
    change = abs(like_x1.delta_theta)
    assert (bound > change) == (rho == 1)
    for share in (0.99, 1.01):
        null = result.estimate[0] - share * max(bound, change)
        words = " ".join(result.sensitivity(rho=rho, null=null, benchmark="x1").summary().split())
        assert ("could not" in words) == (share > 1)
