"""Intervals where there is too little information for a normal one, and results that must not mislead."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import codes, linear_fit, simulated, warns
from scipy import stats
from scipy.special import expit

import torchss
from torchss import EstimationError, InputError
from torchss.learners import Forest, Learner

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
ATE = torchss.ATE()
MEAN = torchss.Mean()


def message(result, code):
    """The text of the result's warning with this code."""
    return dict(zip(codes(result), result.warnings, strict=True))[code]


class Constant(Learner):
    def __init__(self, value=0.0):
        self.value = value

    def fit(self, rows):
        return lambda inputs: np.full((len(inputs), rows.target.shape[1]), self.value)


def clustered(sizes, seed=0, spread=0.7):
    random = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    y = spread * random.standard_normal(len(sizes))[cluster] + random.standard_normal(len(cluster))
    return pd.DataFrame({"y": y, "cluster": cluster, "x": random.standard_normal(len(cluster))})


def test_equal_clusters_give_the_t_test_of_their_means():
    data = clustered([20] * 12)
    result = linear_fit(data, treatment=None, cluster="cluster").estimate(MEAN)
    test = stats.ttest_1samp(data.groupby("cluster").y.mean(), 0)
    np.testing.assert_allclose(result.conf_int(0.9)[0], test.confidence_interval(0.9), rtol=1e-8)
    assert result.to_frame().p_value.iloc[0] == pytest.approx(test.pvalue)
    assert "down to 11.0" in result.summary()


def test_few_treated_clusters_give_welchs_interval_and_a_warning():
    data = clustered([20] * 40).assign(t=lambda rows: (rows.cluster < 4) * 1)
    means = data.groupby(["t", "cluster"]).y.mean()
    data["y"] -= data.groupby("t").y.transform("mean")  # so that a constant is each arm's right model
    fit = linear_fit(data, cluster="cluster", propensity_model=0.1, outcome_model=Constant())
    with warns("few_effective_clusters", only=False) as messages:
        result = fit.estimate(ATE)
    assert "4.0" in messages["few_effective_clusters"]
    welch = stats.ttest_ind(means[1], means[0], equal_var=False).confidence_interval()
    assert np.ptp(result.conf_int()) == pytest.approx(np.ptp(welch), rel=0.1)


def test_very_unequal_clusters_and_a_subgroup_in_few_clusters_warn():
    unequal = linear_fit(clustered([400] * 2 + [20] * 38), treatment=None, cluster="cluster").estimate(MEAN)
    assert "7.3" in message(unequal, "few_effective_clusters")  # 1 / Σ share²
    data = clustered([20] * 40).assign(rural=lambda rows: (rows.cluster < 3) * 1)
    groups = linear_fit(data, treatment=None, cluster="cluster").estimate(torchss.Subgroups("rural"))
    assert "rural=1" in message(groups, "few_effective_clusters")
    assert "rural=0" not in message(groups, "few_effective_clusters")
    rural = stats.ttest_1samp(data[data.rural == 1].groupby("cluster").y.mean(), 0)
    np.testing.assert_allclose(groups.conf_int()[1], rural.confidence_interval(), rtol=0.02)


def test_a_subgroup_with_few_events_is_noted_and_stays_in_range():
    data = simulated(400, 800).assign(old=lambda rows: (rows.index % 5 == 0) * 1)
    data["y"] = ((data.y > 0) & (data.old == 0) | (data.index == 5)).where(data.y.notna()) * 1.0
    result = linear_fit(data).estimate(torchss.Subgroups("old"))
    assert "In the group 'old=1'" in " ".join(result.summary().split())
    assert all(arm.conf_int().min() >= 0 and arm.conf_int()[1, 1] > 0.05 for arm in result.arms.values())


def test_a_skewed_mean_gets_the_long_side_of_the_bootstrap_t():
    y = stats.lognorm(1).ppf((np.arange(100) + 0.5) / 100)
    result = linear_fit(pd.DataFrame({"y": y}), treatment=None).estimate(MEAN)
    draws = np.random.default_rng(0).choice(y, (20_000, 100))
    pivots = (draws.mean(1) - y.mean()) / stats.sem(draws, axis=1, ddof=0)
    lower, upper = (result.conf_int()[0] - y.mean()) / result.std_error[0]
    assert lower == pytest.approx(-1.96, abs=1e-3)
    assert upper == pytest.approx(-np.quantile(pivots, 0.025), abs=0.15)
    assert upper > 2.3
    flipped = linear_fit(pd.DataFrame({"y": -y}), treatment=None).estimate(MEAN)
    np.testing.assert_allclose(flipped.conf_int(), -result.conf_int()[:, ::-1])


def test_a_thin_tail_and_extreme_skew_warn():
    fit = linear_fit(simulated(120, 400).drop(columns="t"), treatment=None)
    assert "thin_tail" in codes(fit.estimate(torchss.CVaR(0.9)))
    assert not fit.estimate(torchss.CVaR(0.9, "lower")).warnings
    y = stats.lognorm(2).ppf((np.arange(100) + 0.5) / 100)
    fit = linear_fit(pd.DataFrame({"y": y}), treatment=None)
    assert "too_skewed" in codes(fit.estimate(MEAN))
    assert not fit.estimate(torchss.Quantile(0.5)).warnings  # the fit's own warning is about means


def test_the_planner_knows_what_more_labels_do_to_clusters():
    """With 200 clusters of 20 and both variances 1, the mean's variance is 1 / labeled clusters + 1 / n."""
    data = clustered([20] * 200, spread=1).drop(columns="x")
    data["y"] = data.y - data.groupby("cluster").y.transform("mean") * (
        1 - np.sqrt(1.05) / data.groupby("cluster").y.mean().std()
    )

    def pilot_of(labeled):
        return linear_fit(data.assign(y=data.y.where(labeled)), treatment=None, cluster="cluster").estimate(
            MEAN
        )

    spread = pilot_of(data.index % 4 == 0)
    whole = pilot_of(data.cluster < 50)
    for pilot in (spread, whole):
        assert pilot.expected_width(4000, 0) == pytest.approx(
            2 * 1.97 * np.sqrt(1 / 200 + 1 / 4000), rel=0.15
        )
        assert pilot.expected_width() == pytest.approx(np.ptp(pilot.conf_int()))
    assert spread.expected_width(10**6, 0, n_clusters=800) == pytest.approx(2 * 1.96 / np.sqrt(800), rel=0.15)
    with pytest.raises(InputError, match="No number of labels.*n_clusters"):
        spread.labels_needed(0.2)
    (needed,) = spread.labels_needed(0.2, n_clusters=800)
    assert spread.expected_width(needed, n_clusters=800) == pytest.approx(0.2, rel=1e-3)


def test_an_unlabeled_row_takes_its_clusters_fold():
    """The covariate names the cluster, so a model that saw the cluster would predict its effect."""
    data = clustered([50] * 40, spread=1).assign(x=lambda rows: np.sin(7.0 * rows.cluster))
    data["y"] = data.y.where(data.index % 5 == 0)
    result = linear_fit(data, treatment=None, cluster="cluster", outcome_model=Forest(10)).estimate(MEAN)
    assert result.estimate == pytest.approx(data.y.mean())  # φ is the same on all rows of a cluster
    assert result.std_error == pytest.approx(data.groupby("cluster").y.mean().sem())


def test_overlap_is_judged_for_the_estimand():
    random = np.random.default_rng(0)
    data = simulated(1500, 1500)
    data["t"] = (random.random(3000) < expit(-2.5 + 1.3 * data.x1)) * 1
    fit = linear_fit(data)
    assert "ATT" in message(fit.estimate(ATE), "poor_overlap")
    assert "poor_overlap" not in codes(fit.estimate(torchss.ATT())) + codes(fit.estimate(ATE, arm=0))
    assert "ATT" not in message(linear_fit(data, control=1).estimate(torchss.ATT()), "poor_overlap")


def test_a_risk_ratio_refuses_an_event_coded_1_and_2(data):
    with pytest.raises(InputError, match="this outcome is 1 or 2"):
        linear_fit(data.assign(y=1.5 + np.sign(data.y) / 2)).estimate(torchss.RiskRatio())


@pytest.mark.parametrize(
    ("function", "null"), [(torch.div, 1), (lambda a, b: 100 * a / b, 100), (torch.add, 0)]
)
def test_a_contrast_is_tested_against_no_effect(data, function, null):
    result = linear_fit(data.assign(y=data.y + 10 - data.t)).estimate(torchss.Contrast(MEAN, function))
    expected = 2 * stats.norm.sf(abs(result.estimate - null) / result.std_error)
    np.testing.assert_allclose(result.to_frame().p_value, expected)
    assert ("under no effect" in result.summary()) == bool(null)


def test_a_contrast_of_quantiles_is_sorted_like_the_qte(data):
    fit = linear_fit(data)
    taus = np.linspace(0.3, 0.7, 41).tolist()
    qte, contrast = fit.estimate([torchss.QTE(taus), torchss.Contrast(torchss.Quantile(taus), torch.sub)])
    np.testing.assert_allclose(contrast.estimate, qte.estimate)
    assert (np.diff(contrast.arms[1].estimate) >= 0).all()


def test_an_overflowing_variance_is_an_error(data):
    with pytest.raises(EstimationError):
        linear_fit(data).estimate(torchss.ZEstimand(lambda y, x, theta: 1e160 * y - theta, [0]))


def test_the_summary_and_report_state_the_population_and_conditions(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda *args, **options: None
    )  # only text is read
    data = simulated(300, 3000).assign(w=1.0, ward=lambda rows: rows.index % 100)
    fit = linear_fit(data, "y", "t", ["x1", "x2", "x3"], weights="w", cluster="ward")
    assert "all 3,300 rows, labeled or not, weighted by w" in fit.estimate(ATE).summary()
    assert "those who received the treated arm of t" in fit.estimate(torchss.ATT()).summary()
    fit.report(tmp_path / "report.html")
    assert "need both it and the outcome model" in (tmp_path / "report.html").read_text(encoding="utf-8")
