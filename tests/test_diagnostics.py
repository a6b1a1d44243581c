"""Each warning fires where it must, and not on clean data."""

import numpy as np
import pandas as pd
import pytest
from conftest import codes, linear_fit, simulated, warns
from scipy.special import expit
from scipy.stats import chi2_contingency, hypergeom
from sklearn.metrics import r2_score

import torchss
from torchss.diagnostics.permutation import permutation_test

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def steep(data):
    return data.assign(t=(np.random.default_rng(0).random(len(data)) < expit(4 * data.x1)) * 1)


def one_rare_label(data):
    kept = (data.x1 > -0.5) | (data.index == data.x1[:300].idxmin())
    return data.assign(y=data.y.where(kept), outer=(data.x1 <= -0.5) * 1)


# For each case: the warning's code, what its message must name, and the fit.
CASES = {
    "steep propensity": ("poor_overlap", "of 300", lambda d: linear_fit(steep(d))),
    "wrong propensity": ("imbalance", "'x1'", lambda d: linear_fit(steep(d), propensity_model=0.5)),
    "curved propensity": (
        "imbalance",
        "square of 'x1'",
        lambda d: linear_fit(d.assign(t=(d.x1.abs() > 0.7) ^ (d.index % 5 == 0))),
    ),
    "few labels": ("small_sample", "", lambda d: linear_fit(d.assign(y=d.y.where(d.index < 35)))),
    "few clusters": ("few_clusters", "10", lambda d: linear_fit(d.assign(ward=d.index % 10), cluster="ward")),
    "constant arm": ("few_events", "arm 0", lambda d: linear_fit(d.assign(y=d.y * d.t))),
    "overfitted outcome": (
        "poor_outcome_model",
        "",
        lambda d: linear_fit(simulated(200, 0, p=70, q=1), propensity_model=0.5),
    ),
    "labeled by covariate": (
        "labeling_not_random",
        "'x2'",
        lambda d: linear_fit(d.assign(x2=d.x2 + 0.5 * d.y.notna())),
    ),
    "labeled by treatment": (
        "labeling_not_random",
        "'t=1'",
        lambda d: linear_fit(d.assign(y=d.y.where((d.t == 1) | (d.index % 3 == 0)))),
    ),
    "rare label": ("labeling_clipped", "", lambda d: linear_fit(one_rare_label(d), labeling="estimate")),
    "dose": ("treatment_leak", "'dose'", lambda d: linear_fit(d.assign(dose=d.t * np.exp(d.x1)))),
    "later value": (
        "outcome_leak",
        "'later'",
        lambda d: linear_fit(d.assign(later=np.exp(d.y / 2).fillna(1))),
    ),
    "outlier": ("dominant_row", "row 8", lambda d: linear_fit(d.assign(y=d.y + 200 * (d.index == 7)))),
}


@pytest.mark.parametrize("case", CASES)
def test_the_warning_fires_and_reaches_the_summary(data, case):
    code, named, make_fit = CASES[case]
    with warns(code, only=False) as messages:
        fit = make_fit(data)
    assert named in messages[code]
    result = fit.estimate(torchss.ATE())
    assert np.isfinite(result.conf_int()).all()
    summary = result.summary()
    assert all(" ".join(text.split()[:6]) in summary for text in fit.warnings)


def test_clean_data_seldom_warn():
    raised = [codes(linear_fit(simulated(300, 1000, seed, p=10), seed=seed)) for seed in range(12)]
    assert sum(map(bool, raised)) <= 1, raised


def test_the_permutation_test_uses_pearsons_statistic():
    random = np.random.default_rng(0)
    x = np.column_stack([random.random(400) < 0.9, random.integers(3, size=400), np.ones(400)]).astype(float)
    found = permutation_test(x, 100, list("abc"), random)
    tables = [pd.crosstab(np.arange(400) < 100, column) for column in x.T[:2]]
    expected = [chi2_contingency(table, correction=False).statistic for table in tables]
    np.testing.assert_allclose(found.statistics, [*expected, 0])
    assert found.df.tolist() == [1, 2, 0]


@pytest.mark.parametrize("ones", [50, 56, 60])
def test_the_permutation_p_value_is_twice_fishers_exact_one(ones):
    """Copies of one binary column are perfectly dependent, so they say no more than the column alone."""
    column = np.r_[np.arange(100) < ones, np.arange(100) < 100 - ones].astype(float)
    x = np.tile(column[:, None], 3)
    exact = min(2 * hypergeom.sf(ones - 1, 200, 100, 100), 1)
    found = [permutation_test(x, 100, list("abc"), np.random.default_rng(seed)).p_value for seed in range(9)]
    # Stopping at ten exceedances leaves each p-value an error of a third, and their median one of an eighth.
    assert np.median(found) == pytest.approx(min(2 * exact, 1), rel=0.4)


def test_labeling_whole_clusters_is_no_alarm():
    data = simulated(1000, 2000).assign(ward=lambda d: d.index // 20)
    data["x1"] += np.random.default_rng(0).standard_normal(150)[data.ward] * 3
    assert linear_fit(data, cluster="ward").diagnostics().labeling_p_value > 0.05


def test_tables_match_pandas(data):
    fit = linear_fit(data)
    found = fit.diagnostics()
    rows = data.join(fit.predictions(), how="inner")
    treated = rows[rows.t == 1]
    control = rows[rows.t == 0]
    weight = 1 / treated["propensity[1]"]
    control_weight = 1 / control["propensity[0]"]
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
    data = draw.data
    beyond = data.x1 < -0.7
    data = data.assign(
        t=data.t * ~beyond, y=data.y - data.t * beyond, probability=np.where(beyond, 1e-9, draw.propensity)
    )
    with warns("poor_overlap", only=False):
        fit = linear_fit(data, propensity_model="probability")
    result = fit.estimate(torchss.ATE())
    found = fit.predictions()
    weight = data.t / data.probability
    residual = data.y - found["outcome[1]"]
    usual = (found["outcome[1]"] + weight * residual).var(ddof=0) / 600
    allowance = beyond.mean() ** 2 * np.average(residual**2, weights=weight)
    assert result.arms[1].cov[0, 0] == pytest.approx(usual + allowance)
    assert result.conf_int()[0, 1] > 1 + beyond.mean()
