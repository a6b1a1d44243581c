"""Each warning fires where it must, and seldom on clean data."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import linear_fit, simulated
from scipy.special import expit
from scipy.stats import chi2_contingency
from sklearn.metrics import r2_score

import torchss
from torchss import TorchssWarning
from torchss.diagnostics.permutation import permutation_test

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def steep(data):
    return data.assign(t=(np.random.default_rng(0).random(len(data)) < expit(4 * data.x1)) * 1)


def one_rare_label(data):
    kept = (data.x1 > -0.5) | (data.index == data.x1[:300].idxmin())
    return data.assign(y=data.y.where(kept), outer=(data.x1 <= -0.5) * 1)


CASES = {
    r"Poor overlap: \d+ of 300 .* effective sample size": lambda d: linear_fit(steep(d)),
    "does not balance the arms: .*'x1'": lambda d: linear_fit(steep(d), propensity_model=0.5),
    "does not balance the arms: the square of 'x1'": lambda d: linear_fit(
        d.assign(t=(d.x1.abs() > 0.7) ^ (d.index % 5 == 0))
    ),
    "effective sample size is small": lambda d: linear_fit(d.assign(y=d.y.where(d.index < 35))),
    "Only 10 clusters": lambda d: linear_fit(d.assign(ward=d.index % 10), cluster="ward"),
    "hardly varies in arm 0": lambda d: linear_fit(d.assign(y=d.y * d.t)),
    "worse than a constant": lambda d: linear_fit(simulated(200, 0, p=70, q=1), propensity_model=0.5),
    "most in 'x2'.*labeling='estimate'": lambda d: linear_fit(d.assign(x2=d.x2 + 0.5 * d.y.notna())),
    "most in 't=1'": lambda d: linear_fit(d.assign(y=d.y.where((d.t == 1) | (d.index % 3 == 0)))),
    "chance of being labeled was near zero": lambda d: linear_fit(one_rare_label(d), labeling="estimate"),
    "'dose' all but determines the treatment": lambda d: linear_fit(d.assign(dose=d.t * np.exp(d.x1))),
    "'later' all but determines the outcome": lambda d: linear_fit(d.assign(later=np.exp(d.y / 2).fillna(1))),
    "data row 8 carries": lambda d: linear_fit(d.assign(y=d.y + 200 * (d.index == 7))),
}


@pytest.mark.parametrize("message", CASES)
def test_the_warning_fires_and_reaches_the_summary(data, message):
    with pytest.warns(TorchssWarning, match=message):
        fit = CASES[message](data)
    result = fit.estimate(torchss.ATE())
    assert np.isfinite(result.conf_int()).all()
    assert all(" ".join(text.split()[:6]) in result.summary() for text in fit.warnings)


def test_clean_data_seldom_warn():
    with warnings.catch_warnings(action="ignore"):
        raised = [
            bool(linear_fit(simulated(300, 1000, seed, p=10), seed=seed).warnings) for seed in range(100)
        ]
    assert np.mean(raised) < 0.1


def test_the_permutation_test_uses_pearsons_statistic_and_holds_its_level():
    random = np.random.default_rng(0)
    x = np.column_stack([random.random(400) < 0.9, random.integers(3, size=400), np.ones(400)]).astype(float)
    found = permutation_test(x, 100, list("abc"), random)
    tables = [pd.crosstab(np.arange(400) < 100, column) for column in x.T[:2]]
    expected = [chi2_contingency(table, correction=False).statistic for table in tables]
    np.testing.assert_allclose(found.statistics, [*expected, 0])
    assert found.degrees_of_freedom.tolist() == [1, 2, 0]

    def p_value(shift):
        x = random.standard_normal((300, 1)) + 0.5 * random.standard_normal((300, 8))  # dependent columns
        x[:100] += shift
        return permutation_test(x, 100, list("abcdefgh"), random).p_value

    assert 0.02 < np.mean([p_value(0) <= 0.1 for _ in range(300)]) < 0.13
    assert np.mean([p_value(0.6) <= 0.1 for _ in range(20)]) > 0.8


def test_labeling_whole_clusters_is_no_alarm():
    data = simulated(1000, 2000).assign(ward=lambda d: d.index // 20)
    data["x1"] += np.random.default_rng(0).standard_normal(150)[data.ward] * 3
    assert linear_fit(data, cluster="ward").diagnostics().labeling_p_value > 0.05


def test_tables_match_pandas(data):
    fit = linear_fit(data)
    found, rows = fit.diagnostics(), data.join(fit.predictions(), how="inner")
    treated, control = rows[rows.t == 1], rows[rows.t == 0]
    weight, control_weight = 1 / treated["propensity[1]"], 1 / control["propensity[0]"]
    gap = np.average(treated.x1, weights=weight) - np.average(control.x1, weights=control_weight)
    assert found.overlap.effective_size[1] == pytest.approx(weight.sum() ** 2 / (weight**2).sum())
    assert found.balance.after["x1"] == pytest.approx(abs(gap) / rows.x1.std(ddof=0))
    assert found.balance.before["x1"] == pytest.approx(
        abs(treated.x1.mean() - control.x1.mean()) / rows.x1.std(ddof=0)
    )
    assert found.outcome_fit.r_squared[1] == pytest.approx(r2_score(treated.y, treated["outcome[1]"]))
    assert found.calibration.observed @ found.calibration.rows == pytest.approx(len(treated))
    terms = weight / weight.sum() * (treated.y - treated["outcome[1]"])
    assert found.influence.query("arm == 1").index[0] == terms.abs().idxmax()
    assert found.labeling.unlabeled["x1"] == pytest.approx(data.x1[300:].mean())
    assert found.training_curves.empty


def test_networks_have_training_curves(network_fit):
    found = network_fit.diagnostics()
    assert list(found.training_curves) == ["propensity", "outcome[0]", "outcome[1]"]
    assert (found.training_curves.min() < found.training_curves.iloc[0]).all()
    assert len(found.plots()) == 6
    assert "permutation test" in found.summary()


def test_intervals_allow_for_rows_that_an_arm_never_reaches():
    """Nobody with x1 < −0.7 is treated, and the effect there is one unit more than any model could know."""
    draw = torchss.datasets.simulate(600, 0, p=3)
    data, beyond = draw.data, draw.data.x1 < -0.7
    data = data.assign(
        t=data.t * ~beyond, y=data.y - data.t * beyond, chance=np.where(beyond, 1e-9, draw.propensity)
    )
    with pytest.warns(torchss.TorchssWarning, match="intervals are widened"):
        fit = linear_fit(data, propensity_model="chance")
    result, found = fit.estimate(torchss.ATE()), fit.predictions()
    weight, residual = data.t / data.chance, data.y - found["outcome[1]"]
    usual = (found["outcome[1]"] + weight * residual).var(ddof=0) / 600
    allowance = beyond.mean() ** 2 * np.average(residual**2, weights=weight)
    assert result.arms[1].cov[0, 0] == pytest.approx(usual + allowance)
    assert result.conf_int()[0, 1] > 1 + beyond.mean()
