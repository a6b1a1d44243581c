"""Bounds under unmeasured confounding, against DoubleML and the formulas in NumPy."""

import copy
import json
import pickle
from functools import cache
from pathlib import Path

import doubleml
import numpy as np
import pandas as pd
import pytest
from conftest import linear_fit, simulated, warns
from scipy.stats import norm
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

import torchss
from torchss.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


@pytest.fixture(scope="module")
def fit():
    return linear_fit(simulated())


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time, and these tests read only its text."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **options: None)


@cache
def both(estimand):
    """Our result and DoubleML's, from the same models and folds."""
    data = simulated(500, 0, outcome="c").assign(fold=lambda d: d.index % 5)
    outcome = LinearRegression()
    propensity = LogisticRegression()
    table = doubleml.DoubleMLData(data, "y", "t", ["x1", "x2", "x3"])
    score = {"ATE": "ATE", "ATT": "ATTE"}[estimand]
    peer = doubleml.DoubleMLIRM(table, outcome, propensity, score=score, draw_sample_splitting=False)
    peer.set_sample_splitting(
        [(np.flatnonzero(data.fold != k), np.flatnonzero(data.fold == k)) for k in range(5)]
    )
    fit = torchss.fit(data, "y", "t", propensity_model=propensity, outcome_model=outcome, folds="fold")
    return fit.estimate(getattr(torchss, estimand)()), peer.fit()


def scale_of(result):
    """σν, since the strength of this scenario is one half."""
    return np.ptp(result.sensitivity(0.25, 0.5).bounds, axis=1)


def labeled_scale(fit, data, arm=1, repeat=0):
    """σν from the labeled rows alone."""
    predicted = fit.predictions(repeat)
    rows = data.iloc[predicted.index]
    weight = rows.get("w", 1) / predicted["labeling"]
    mean = predicted.filter(like="outcome").to_numpy()[np.arange(len(rows)), rows.t.astype(int)]
    one, zero = predicted.filter(like="propensity").to_numpy().clip(0.01).T[[arm, 0]]
    terms = 2 / one + 2 / zero - ((rows.t == arm) / one - (rows.t == 0) / zero) ** 2
    return np.sqrt(np.average((rows.y - mean) ** 2, weights=weight) * np.average(terms, weights=weight))


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
@pytest.mark.parametrize("scenario", [(0.03, 0.03, 1.0, 0.95, 0.0), (0.1, 0.04, -0.6, 0.9, 3.0)])
def test_matches_doubleml(estimand, scenario):
    result, peer = both(estimand)
    ours = result.sensitivity(*scenario)
    theirs = peer.sensitivity_analysis(*scenario).sensitivity_params
    np.testing.assert_allclose(ours.bounds.T, [theirs["theta"]["lower"], theirs["theta"]["upper"]], rtol=1e-7)
    assert type(ours.robustness_value) is float
    assert ours.robustness_value == pytest.approx(theirs["rv"][0], abs=2e-5)  # its search stops at 1e-5
    # DoubleML's scaled score is minus the influence value, which gives each bound the other's standard error.
    errors = np.abs(ours.conf_bounds - ours.bounds)[0] / norm.ppf(scenario[3])
    np.testing.assert_allclose(sorted(errors), sorted(se[0] for se in theirs["se"].values()), rtol=1e-7)
    peer = copy.deepcopy(peer)
    peer.framework.scaled_psi[:] = peer.psi
    theirs = peer.sensitivity_analysis(*scenario).sensitivity_params
    np.testing.assert_allclose(ours.conf_bounds.T, [theirs["ci"]["lower"], theirs["ci"]["upper"]], rtol=1e-7)
    assert ours.robustness_value_ci == pytest.approx(theirs["rva"][0], abs=2e-5)


def test_each_limit_uses_the_jackknife_error_of_its_bound():
    """A skewed outcome ties the estimate to σ, so that the two bounds' errors differ."""
    random = np.random.default_rng(0)
    t = (random.random(1000) < 0.2).astype(int)
    data = pd.DataFrame({"t": t, "y": random.exponential(size=1000) * (0.3 + t), "x": random.random(1000)})
    fit = linear_fit(data, propensity_model=0.2)
    predicted = fit.predictions()
    alpha = t / 0.2 - (1 - t) / 0.8
    residual = data.y - predicted["outcome[1]"].where(t == 1, predicted["outcome[0]"])
    terms = [
        predicted["outcome[1]"] - predicted["outcome[0]"] + alpha * residual,
        residual**2,
        12.5 - alpha**2,
    ]
    leave_one_out = (np.sum(terms, axis=1, keepdims=True) - np.array(terms)) / 999
    theta, sigma2, nu2 = leave_one_out
    jackknife = [np.std(theta + side * np.sqrt(sigma2 * nu2) / 6) * np.sqrt(999) for side in (-1, 1)]
    found = fit.estimate(torchss.ATE()).sensitivity(0.25, 0.1)
    assert jackknife[1] > 1.2 * jackknife[0]
    np.testing.assert_allclose(
        np.abs(found.conf_bounds - found.bounds)[0] / norm.ppf(0.95), jackknife, rtol=0.02
    )


@pytest.mark.parametrize(("estimand", "names"), [("ATE", ["x1"]), ("ATT", ["x2", "x3"])])
def test_benchmark_matches_doubleml(estimand, names):
    result, peer = both(estimand)
    ours = result.sensitivity(benchmark=names)
    np.testing.assert_allclose(ours.benchmark, peer.sensitivity_benchmark(names), atol=1e-6)
    assert f"Benchmark {', '.join(names)}" in ours.summary()
    marked = ours.plot().axes[0].lines[-1].get_xydata()[0]
    np.testing.assert_allclose(marked, ours.benchmark[["cf_d", "cf_y"]].iloc[0])


def test_semi_supervised_limits_with_weights_and_a_known_propensity(data):
    data = data.assign(w=1.0 + data.index % 3, p=1 / (1 + np.exp(-data.x1 / 2)))
    fit = linear_fit(data, propensity_model="p", weights="w")
    result = fit.estimate(torchss.ATE())
    predicted = fit.predictions()
    rows = data.dropna()
    squares = (rows.y - predicted["outcome[1]"].where(rows.t == 1, predicted["outcome[0]"])) ** 2
    terms = 2 / data.p / (1 - data.p) - (data.t / data.p - (1 - data.t) / (1 - data.p)) ** 2
    sigma2 = np.average(squares, weights=rows.w)
    nu2 = np.average(terms, weights=data.w)
    errors = (nu2 * rows.w * (squares - sigma2) / rows.w.sum()).reindex(data.index, fill_value=0)
    errors = (errors + sigma2 * data.w * (terms - nu2) / data.w.sum()) / (2 * np.sqrt(sigma2 * nu2))
    spread = np.linalg.norm(result.influence()["ATE"] / len(data) - errors / 2)
    expected = result.estimate[0] - np.sqrt(sigma2 * nu2) / 2 - norm.ppf(0.95) * spread
    assert result.sensitivity(0.25, 0.5).conf_bounds[0, 0] == pytest.approx(expected)
    assert scale_of(result.labeled_only) == pytest.approx(labeled_scale(fit, data))
    with pytest.raises(torchss.InputError, match="given, not learned"):
        result.sensitivity(benchmark="x1")


@pytest.mark.parametrize("case", ["no treatment", "overfitted", "no propensity"])
def test_unlabeled_rows_that_cannot_serve_are_left_out(data, case):
    options = {}
    if case == "no treatment":
        data["t"] = data.t.where(data.y.notna())
    elif case == "overfitted":
        options["propensity_model"] = ExtraTreesClassifier(20, min_samples_leaf=3, max_features=None)
    else:
        data["p"] = np.where(data.y.notna(), 0.5, np.nan)
        options["propensity_model"] = "p"
    fit = linear_fit(data, n_folds=2, **options)
    assert scale_of(fit.estimate(torchss.ATE())) == pytest.approx(labeled_scale(fit, data))


def test_three_arms_and_repeats():
    data = simulated(600, 0).assign(t=lambda d: d.t * (1 + d.index % 2))
    fit = linear_fit(data, n_folds=2, n_repeats=2)
    result = fit.estimate(torchss.ATE())
    expected = [np.mean([labeled_scale(fit, data, arm, repeat) for repeat in (0, 1)]) for arm in (1, 2)]
    np.testing.assert_allclose(scale_of(result), expected)
    np.testing.assert_allclose(
        result.sensitivity(0, 0).conf_bounds[:, 1], result.estimate + norm.ppf(0.95) * result.std_error
    )
    found = fit.estimate(torchss.ATT()).sensitivity(benchmark="x1")
    assert found.robustness_value.shape == (2,) and len(found.plot().axes) == len(found.to_frame()) == 2


def test_copies_within_a_cluster_add_nothing(data):
    data = data.assign(c=data.index, fold=data.index % 5)
    options = {"cluster": "c", "folds": "fold", "propensity_model": 0.5}
    once = linear_fit(data, **options).estimate(torchss.ATE())
    twice = linear_fit(data.loc[data.index.repeat(2)], **options).estimate(torchss.ATE())
    np.testing.assert_allclose(
        once.sensitivity(0.3, 0.3).conf_bounds, twice.sensitivity(0.3, 0.3).conf_bounds
    )


def test_surrogates_do_not_shrink_the_bounds(data):
    noisy = data.y.fillna(data.y.mean()) + np.random.default_rng(0).normal(0, 0.5, len(data))
    fit = linear_fit(data.assign(s=noisy), surrogates=["s"])
    assert scale_of(fit.estimate(torchss.ATE()).labeled_only) == pytest.approx(labeled_scale(fit, data))


@pytest.mark.parametrize("labeling", ["random", "estimate"])
def test_a_benchmark_of_streamed_rows(data, tmp_path, monkeypatch, labeling):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 400)
    data["flat"] = 0.0
    data[300:].drop(columns="y").to_parquet(tmp_path / "more.parquet")
    options = {"unlabeled": tmp_path / "more.parquet", "labeling": labeling, "n_folds": 2}
    result = linear_fit(data[:300], **options).estimate(torchss.ATE())
    nothing = result.sensitivity(benchmark="flat").benchmark
    np.testing.assert_allclose(nothing[["cf_y", "cf_d", "delta_theta"]], 0, atol=1e-8)
    if labeling == "random":
        short = linear_fit(data[:300], exclude=["x1"], **options).estimate(torchss.ATE())
        change = result.sensitivity(benchmark="x1").benchmark["delta_theta"]
        np.testing.assert_allclose(change, short.estimate - result.estimate, atol=1e-6)


def test_extreme_propensities_are_flagged(data):
    result = linear_fit(data.dropna(), propensity_model=ExtraTreesClassifier(3)).estimate(torchss.ATE())
    with warns("unsteady_bounds"):
        assert np.isfinite(result.sensitivity().conf_bounds).all()


def test_robustness_values_bring_the_bounds_to_the_null(fit):
    result = fit.estimate(torchss.ATT())
    found = pickle.loads(pickle.dumps(result)).sensitivity(null=0.2)
    assert result.sensitivity(*[found.robustness_value] * 2).bounds[0, 0] == pytest.approx(0.2)
    assert result.sensitivity(*[found.robustness_value_ci] * 2).conf_bounds[0, 0] == pytest.approx(0.2)
    assert result.sensitivity(null=result.estimate[0] + 1e-3).robustness_value_ci == 0
    assert result.sensitivity(rho=0).robustness_value == 1


def test_refusals(fit):
    ate, qte = fit.estimate([torchss.ATE(), torchss.QTE()])
    for result in (qte, ate.arms[1], fit.estimate(torchss.ATE(), arm=1)):
        with pytest.raises(torchss.InputError, match=r"such as ATE\(\)"):
            result.sensitivity()
    for name, value in [
        ("cf_y", 3),
        ("cf_d", "a"),
        ("rho", 2),
        ("level", 95),
        ("null", np.nan),
        ("benchmark", []),
    ]:
        with pytest.raises(torchss.InputError, match=name):
            ate.sensitivity(**{name: value})
    with pytest.raises(torchss.InputError, match="Did you mean 'x1'"):
        ate.sensitivity(benchmark="x11")
    old = torchss.load(Path(__file__).parent / "saved/v1_networks.torchss").estimate(torchss.ATE())
    with pytest.raises(torchss.InputError, match="does not hold its learners"):
        old.sensitivity(benchmark="x1")


def test_the_report_of_a_trial_has_no_robustness_value(data, tmp_path, no_figures):
    linear_fit(data, propensity_model=0.5).report(tmp_path / "r.html")
    assert "robustness value" not in (tmp_path / "r.html").read_text()


def test_the_command_and_the_report(fit, data, tmp_path, capsys, no_figures):
    data.to_csv(tmp_path / "d.csv", index=False)
    words = f"estimate {tmp_path}/d.csv --outcome y --treatment t --outcome-model linear --propensity-model".split()
    expected = fit.estimate(torchss.ATE()).sensitivity(0.1, benchmark="x1")
    more = f"linear --estimand qte ate --cf-y 0.1 --benchmark x1 --json --report {tmp_path}/r.html"
    assert main(words + more.split()) == 0
    (row,) = json.loads(capsys.readouterr().out)["sensitivity"]
    for name, value in expected.to_frame().iloc[0].items():
        assert row[name] == pytest.approx(value)
    page = (tmp_path / "r.html").read_text()
    assert page.count("robustness value") == 1 and f"less than {expected.robustness_value:.1%}" in page
    assert main([*words, "0.5", "--sensitivity"]) == 0
    assert "Robustness value" in capsys.readouterr().out
    assert main([*words, "linear", "--sensitivity", "--estimand", "qte"]) == 2
