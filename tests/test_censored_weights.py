"""No row gets an extrapolated weight of censoring, and a row that dominates an estimate is named."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes, linear_fit, warns

import torchss
from torchss.nuisance.hazards import RiskSets

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def test_a_risk_is_limited_at_each_time_to_the_highest_at_risk():
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 1))
    time = np.ceil(10 * random.exponential(np.exp(-x[:, 0]))).clip(max=15)
    risk_sets = RiskSets(time, time < 15, np.ones(200), x)
    hazard = risk_sets.ridge(np.zeros(1))
    new = np.linspace(-3, 4, 8)[:, None]
    highest = [hazard.risk(x[time >= at]).max() for at in hazard.times]
    limited = np.minimum(hazard.risk(new)[:, None], highest)
    expected = np.average(limited, weights=np.diff(hazard.cumulative), axis=1)
    np.testing.assert_allclose(risk_sets.supported_risk(hazard, new), expected)
    assert expected[0] == pytest.approx(hazard.risk(new)[0])
    assert expected[-1] < hazard.risk(new)[-1] / 4


def followed(log_rate, n_rows=600):
    """Events at a rate of 0.15, and censoring at 0.1 times the exponential of this function of x."""
    random = np.random.default_rng(0)
    x = random.normal(size=n_rows)
    event = random.exponential(1 / 0.15, n_rows)
    censoring = random.exponential(10 * np.exp(-log_rate(x)))
    return pd.DataFrame({"x": x, "time": np.minimum(event, censoring), "status": 1 * (event < censoring)})


def censored_fit(table, treatment=None, **options):
    return linear_fit(table, "time", treatment, status="status", event=1, horizon=5, **options)


def test_a_survivor_far_out_in_a_covariate_does_not_carry_the_risk():
    table = followed(lambda x: x.clip(max=1))  # the hazard levels off, and a Cox model does not
    table.loc[0] = [4, 6, 0]
    fit = censored_fit(table)
    result = fit.estimate(torchss.CDF(4))
    without = censored_fit(table[1:]).estimate(torchss.CDF(4))
    assert result.std_error[0] < 1.25 * without.std_error[0]
    assert result.estimate[0] == pytest.approx(1 - np.exp(-0.15 * 4), abs=2.5 * without.std_error[0])
    assert "censoring_limited" in [finding.code for finding in fit._contents.findings]


def test_the_limit_does_not_hide_rows_that_are_never_followed_to_the_horizon():
    assert "follow_up_unlikely" in codes(censored_fit(followed(lambda x: 2 * x)))


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("estimand", [torchss.CDF(4), torchss.Survival([3, 4])], ids=repr)
def test_a_row_that_dominates_a_risk_is_named(estimand, clustered):
    table = followed(np.zeros_like).assign(chance=0.9, ward=np.arange(600) % 100)
    table.loc[7, ["time", "status", "chance"]] = [1, 1, 0.02]
    table.loc[550:, ["time", "status"]] = np.nan
    fit = censored_fit(table, labeling="chance", covariates=["x"], cluster="ward" if clustered else None)
    with warns("dominant_influence", only=False) as messages:
        fit.estimate(estimand)
    assert "row 8 " in messages["dominant_influence"]


def test_the_only_event_of_a_study_is_not_called_dominant():
    table = followed(np.zeros_like).assign(status=0)
    table.loc[7, ["time", "status"]] = [1, 1]
    assert "dominant_influence" not in codes(censored_fit(table).estimate(torchss.CDF(4)))


@pytest.mark.parametrize("n_censored_early", [0, 150])
def test_an_arm_with_no_events_may_have_lost_time(n_censored_early):
    time = np.r_[np.full(n_censored_early, 0.01), np.full(100, 6.0), np.linspace(0.1, 8, 100)]
    treated = np.arange(len(time)) < n_censored_early + 100
    table = pd.DataFrame({"time": time, "status": 1 * ~treated, "t": 1 * treated})
    arm = censored_fit(table, "t").estimate(torchss.RMST()).arms[1]
    # With no event in 100 rows, Jeffreys' limit of the risk is 2.5%, and an event costs at most the horizon.
    np.testing.assert_allclose(5 - arm.conf_int()[0], [5 * 0.025, 0], rtol=0.15, atol=1e-9)
