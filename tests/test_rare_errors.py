"""Intervals for rare events and rare errors, against Jeffreys' intervals from SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from by_hand import Fixed, LeastSquares, assert_p_values_agree
from scipy.stats import beta

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
MEAN = torchss.Mean()


def jeffreys(events, rows):
    """The distances from the observed rate to the limits of Jeffreys' interval."""
    lower, upper = beta.interval(0.95, events + 0.5, rows - events + 0.5)
    return max(events / rows - lower, 0), max(upper - events / rows, 0)


def distances(result):
    return np.abs(result.conf_int()[0] - result.estimate[0])


def outcomes(events, rows):
    return (np.arange(rows) < events).astype(float)


def trial(control, treated, rows=200, **options):
    """Each arm's number of events is given, and the model predicts the arm's observed risk."""
    y = np.r_[outcomes(control, rows), outcomes(treated, rows)]
    t = np.repeat([0, 1], rows)
    data = pd.DataFrame({"y": y, "t": t, "fold": np.tile(np.arange(rows), 2) % 40})
    return torchss.fit(
        data, "y", "t", propensity_model=0.5, outcome_model=LeastSquares(), folds="fold", **options
    )


def stratified_review(missed, confirmed, labels=(150, 150), sizes=(18_600, 1_400)):
    """Labels among the code's negatives and positives. The model predicts each stratum's observed rate."""
    rates = np.array([missed, confirmed]) / labels
    strata = []
    for code, events in enumerate([missed, confirmed]):
        y = np.r_[outcomes(events, labels[code]), np.full(sizes[code] - labels[code], np.nan)]
        strata.append(pd.DataFrame({"code": code, "y": y, "rho": labels[code] / sizes[code]}))
    model = Fixed(lambda x: rates[x[:, -1:].astype(int)])
    return torchss.fit(pd.concat(strata), "y", labeling="rho", outcome_model=model, n_folds=2)


@pytest.mark.parametrize("events", [0, 1, 3, 10, 100, 197, 200])
def test_a_simple_sample_gets_nearly_jeffreys_interval(events):
    arm = trial(events, 50).estimate(torchss.ATE()).arms[0]
    np.testing.assert_allclose(distances(arm), jeffreys(events, 200), rtol=0.05, atol=1e-9)


@pytest.mark.parametrize(("missed", "confirmed"), [(0, 88), (1, 88), (4, 150), (30, 100)])
def test_a_stratified_review_combines_each_stratums_jeffreys_interval(missed, confirmed):
    result = stratified_review(missed, confirmed).estimate(MEAN)
    shares = np.array([0.93, 0.07])
    rates = np.array([missed, confirmed]) / 150
    by_stratum = shares[:, None] * [jeffreys(missed, 150), jeffreys(confirmed, 150)]
    of_shares = 1.96**2 * shares.prod() * np.diff(rates) ** 2 / 20_000
    np.testing.assert_allclose(
        distances(result), np.sqrt(np.square(by_stratum).sum(axis=0) + of_shares), rtol=0.08
    )


def test_a_judge_that_never_erred_may_still_err_either_way():
    result = stratified_review(0, 30, labels=(20, 30), sizes=(4_000, 6_000)).estimate(MEAN)
    assert result.std_error[0] < 0.005
    np.testing.assert_allclose(distances(result), [0.6 * jeffreys(30, 30)[0], 0.4 * jeffreys(0, 20)[1]], 0.05)
    assert "errors that were not seen" in " ".join(result.summary().split())


def test_the_interval_is_continuous_and_holds_its_estimate_where_that_crosses_zero():
    """The model predicts along x, on which the control arm is not balanced. That moves its estimate."""
    t = np.repeat([0, 1], 100)
    x = np.r_[np.arange(100) < 45, np.arange(100) < 55] - 0.5
    data = pd.DataFrame({"y": np.r_[outcomes(1, 100), outcomes(30, 100)], "t": t, "x": x})
    arms = []
    for slope in np.linspace(-0.201, -0.199, 5):
        model = Fixed(lambda x, slope=slope: slope * x)
        fit = torchss.fit(data, "y", "t", propensity_model=0.5, outcome_model=model, n_folds=2)
        arms.append(fit.estimate(MEAN, arm=0).to_frame())
    arms = pd.concat(arms)
    assert arms.estimate.min() < 0 < arms.estimate.max()
    np.testing.assert_array_equal(arms.ci_lower, arms.estimate.clip(upper=0))
    assert np.abs(arms.ci_upper.diff()).max() < 1e-4
    assert (arms.ci_upper > jeffreys(1, 100)[1]).all()


@pytest.mark.parametrize(("control", "treated"), [(2, 9), (20, 45)])
def test_a_ratio_follows_each_arms_limits(control, treated):
    fit = trial(control, treated)
    log_ratio, ratio = fit.estimate([torchss.RiskRatio(), torchss.Contrast(MEAN, torch.div)])
    (low_0, high_0), (low_1, high_1) = (arm.conf_int()[0] / arm.estimate for arm in log_ratio.arms.values())
    expected = np.hypot(np.log([low_1, high_1]), np.log([high_0, low_0]))
    np.testing.assert_allclose(distances(log_ratio), expected, rtol=0.01)
    expected = np.hypot([1 - low_1, high_1 - 1], [1 - 1 / high_0, 1 / low_0 - 1])
    np.testing.assert_allclose(distances(ratio) / ratio.estimate, expected, rtol=0.01)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ratio)).conf_int(), ratio.conf_int())


def test_p_values_agree_with_the_intervals():
    for result in trial(2, 11).estimate([torchss.ATE(), torchss.OddsRatio()]):
        assert_p_values_agree(result)


def test_a_users_psi_and_a_distribution_function_get_the_allowance_too():
    fit = trial(0, 50)
    own = torchss.ZEstimand(lambda y, x, theta: y - theta, init=0.5)
    assert distances(fit.estimate(own, arm=0))[1] == pytest.approx(jeffreys(0, 200)[1], rel=0.05)
    data = pd.DataFrame({"y": np.arange(200.0)})
    beyond = torchss.fit(data, "y", outcome_model=LeastSquares()).estimate(torchss.CDF(500))
    np.testing.assert_allclose(distances(beyond), jeffreys(200, 200), rtol=0.05, atol=1e-9)


def test_errors_in_one_cluster_count_as_one():
    data = pd.DataFrame({"y": outcomes(10, 1000), "ward": np.arange(1000) // 10})
    model = Fixed(lambda x: np.full((len(x), 1), 0.01))
    result = torchss.fit(data, "y", cluster="ward", outcome_model=model).estimate(MEAN)
    assert distances(result)[1] == pytest.approx(jeffreys(1, 100)[1], rel=0.2)


def test_one_confirmed_case_says_little_about_all_that_the_code_flags():
    """The code flags 7% of the cohort, and only one of the 100 labeled rows."""
    code = np.r_[outcomes(1, 100), outcomes(349, 4900)]
    data = pd.DataFrame({"code": code, "y": np.where(np.arange(5000) < 100, code, np.nan)})
    result = torchss.fit(data, "y", outcome_model=Fixed(lambda x: x), n_folds=2).estimate(MEAN)
    assert result.estimate[0] == pytest.approx(0.07)
    assert distances(result)[0] == pytest.approx(0.07 * jeffreys(1, 1)[0], rel=0.1)
