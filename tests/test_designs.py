"""Several arms, clusters, survey weights, unequal labeling, and planning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from conftest import assert_same, linear_fit, simulated, warns
from scipy.special import expit

import torchss
from torchss import InputError

ATE = torchss.ATE()


def test_three_arms_are_each_compared_with_the_control():
    data = simulated(900, 2000)
    dose = np.where(data.t == 0, "placebo", np.where(data.index % 2, "low", "high"))
    data = data.assign(t=dose, y=data.y + 2 * (dose == "high"))
    for options in ({}, {"propensity_model": torchss.learners.Networks(0.5)}):
        result = linear_fit(data, **options).estimate(ATE)
        assert result.names == ("ATE [high vs placebo]", "ATE [low vs placebo]")
        assert (np.abs(result.estimate - [3, 1]) < 3 * result.std_error).all()
        assert result.cov[0, 1] > 0  # they share the control


def test_clustered_errors_match_statsmodels():
    data = simulated(600, 0).assign(ward=lambda d: d.index // 12).drop(columns="t")
    data["y"] += np.random.default_rng(0).standard_normal(50)[data.ward]
    fit = linear_fit(data, treatment=None, cluster="ward")
    peer = sm.OLS(data.y, np.ones(600)).fit(cov_type="cluster", cov_kwds={"groups": data.ward})
    assert fit.estimate(torchss.Mean()).std_error == pytest.approx(peer.bse.to_numpy())
    assert (fit.predictions().fold.groupby(data.ward).nunique() == 1).all()


def test_weights_match_statsmodels_and_have_no_unit():
    data = simulated(600, 0, outcome="b").assign(w=lambda d: np.exp(d.x2 / 2)).drop(columns="t")
    line = torchss.LinearRegression(["x1"])
    result = linear_fit(data, treatment=None, weights="w").estimate(line)
    peer = sm.WLS(data.y, sm.add_constant(data.x1), data.w).fit(cov_type="HC0")
    np.testing.assert_allclose([result.estimate, result.std_error], [peer.params, peer.bse], rtol=1e-8)
    assert_same(linear_fit(data.assign(w=1e4 * data.w), treatment=None, weights="w").estimate(line), result)


@pytest.mark.parametrize("labeling", ["probability", "estimate"])
def test_biased_labeling_is_corrected(labeling):
    data = simulated(40_000, 0, outcome="c", effect=0).drop(columns="t")
    data["probability"] = expit(-3 + 1.2 * (data.x1.abs() > 1.2))
    data = data.assign(
        outer=data.x1.abs() > 1.2, y=data.y.where(np.random.default_rng(1).random(40_000) < data.probability)
    )
    with warns("labeling_not_random", only=False):
        naive = linear_fit(data, "y", None, ["x1", "x2", "x3"]).estimate(torchss.Mean())
    covariates = ["x1", "x2", "x3"]
    options = {"labeling": labeling}
    if labeling == "estimate":
        covariates.append("outer")
        options["propensity_model"] = torchss.learners.Linear()
    result = linear_fit(data, "y", None, covariates, **options).estimate(torchss.Mean())
    assert abs(result.estimate[0] - 1) < 3 * result.std_error[0] < abs(naive.estimate[0] - 1)


def test_known_labeling_matches_numpy():
    data = simulated(2000, 0).assign(
        probability=lambda d: np.where(d.x1 > 0, 0.4, 0.1), fold=lambda d: d.index % 2
    )
    labeled = np.random.default_rng(0).random(2000) < data.probability
    data = data.assign(y=data.y.where(labeled)).drop(columns="t")
    result = linear_fit(data, treatment=None, labeling="probability", folds="fold").estimate(torchss.Mean())
    x = sm.add_constant(data[["x1", "x2", "x3"]])
    trained = [labeled & (data.fold != fold) for fold in (0, 1)]
    fits = pd.concat(
        [sm.WLS(data.y[rows], x[rows], 1 / data.probability[rows]).fit().predict(x) for rows in trained],
        axis=1,
    )
    phi = fits[0].where(data.fold == 0, fits[1]).where(labeled, fits.mean(axis=1))
    g = phi + ((data.y - phi) / data.probability).fillna(0)
    np.testing.assert_allclose(
        [result.estimate[0], result.std_error[0]], [g.mean(), g.sem(ddof=0)], rtol=1e-8
    )


def test_the_planner_predicts_a_larger_study():
    pilot = linear_fit(simulated(1000, 500)).estimate(torchss.Mean(), arm=1)
    assert pilot.expected_width() == pytest.approx(np.ptp(pilot.conf_int(), axis=1))
    for n, n_unlabeled in [(1000, 20_000), (4000, 500)]:
        actual = linear_fit(simulated(n, n_unlabeled, seed=1)).estimate(torchss.Mean(), arm=1)
        assert pilot.expected_width(n, n_unlabeled) == pytest.approx(
            np.ptp(actual.conf_int(), axis=1), rel=0.15
        )
    (needed,) = pilot.labels_needed(0.1, n_unlabeled=3000)
    assert pilot.expected_width(needed, 3000) <= 0.1 < pilot.expected_width(needed - 1, 3000)
    with pytest.raises(InputError, match="positive"):
        pilot.labels_needed(0)
