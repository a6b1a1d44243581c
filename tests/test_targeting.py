"""The ATU and the gain from targeting, against a few lines of NumPy."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same, codes, linear_fit, warns
from scipy.special import expit
from scipy.stats import norm

import torchss
from torchss.cli import main
from torchss.inference import blocks

COVARIATES = ["x1", "x2", "grade"]


def study(n_labeled=600, n_rows=1500):
    """The treatment adds 1 + x2. The grade is x2 in whole numbers, so it has ties. s is a surrogate."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.standard_normal((n_rows, 2)), columns=["x1", "x2"])
    data["grade"] = data.x2.round()
    data["t"] = random.binomial(1, expit(0.5 * data.x1 + 0.3 * data.x2))
    y = data.x1 + data.t * (1 + data.x2) + random.standard_normal(n_rows)
    data["s"] = y + random.standard_normal(n_rows)
    return data.assign(y=y.where(data.index < n_labeled), fold=data.index % 3)


def fit_of(data, **options):
    return linear_fit(data, "y", "t", COVARIATES, folds="fold", **options)


@pytest.fixture(scope="module")
def labeled():
    data = study(600, 600)
    return data, fit_of(data)


@pytest.fixture(scope="module")
def semi():
    data = study()
    return data, fit_of(data)


@pytest.fixture(scope="module")
def three_arms():
    """Arm a adds x1, and arm b takes it away, so their mean effect ranks nothing."""
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.standard_normal((1200, 2)), columns=["x1", "x2"])
    data["t"] = random.choice(["control", "a", "b"], 1200)
    data["y"] = data.x1 * data.t.map({"control": 0, "a": 1, "b": -1}) + random.standard_normal(1200)
    return linear_fit(data, n_folds=2)


def nuisances(fit):
    return fit.predictions()[["propensity[1]", "outcome[0]", "outcome[1]"]].to_numpy().T


def test_atu_matches_numpy(labeled):
    data, fit = labeled
    p, _, treated = nuisances(fit)
    score = (1 - data.t) * (treated - data.y) + data.t * (1 - p) / p * (data.y - treated)
    n_controls = (1 - data.t).sum()
    theta = score.sum() / n_controls
    result = fit.estimate(torchss.ATU())
    np.testing.assert_allclose(result.estimate, theta)
    np.testing.assert_allclose(result.std_error, np.linalg.norm(score - theta * (1 - data.t)) / n_controls)


@pytest.mark.parametrize("design", ["plain", "surrogates", "blank treatments"])
def test_atu_is_minus_the_att_with_the_arms_exchanged(design):
    data = study()
    data["p"] = expit(0.5 * data.x1 + 0.3 * data.x2)
    if design == "blank treatments":
        data["t"] = data.t.where(data.y.notna() | (data.index % 2 == 0))
    options = {"propensity_model": "p", "surrogates": ["s"] if design == "surrogates" else None}
    atu = fit_of(data, **options).estimate(torchss.ATU())
    att = fit_of(data.assign(t=1 - data.t, p=1 - data.p), **options).estimate(torchss.ATT())
    np.testing.assert_allclose([atu.estimate, atu.std_error], [-att.estimate, att.std_error], rtol=1e-6)
    np.testing.assert_allclose(atu.sensitivity().bounds, -att.sensitivity().bounds[:, ::-1], rtol=1e-6)


def test_every_arm_is_compared_among_the_controls(three_arms, tmp_path):
    result = three_arms.estimate(torchss.ATU())
    assert result.names == ("ATU [a vs control]", "ATU [b vs control]")
    assert result.sensitivity().bounds.shape == (2, 2)
    three_arms.report(tmp_path / "report.html", result)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("among those who received control is") == 2


def test_the_atu_is_the_way_out_where_some_rows_are_always_treated():
    data = study(600, 600)
    data["p"] = np.where(data.x1 > 0.5, 0.999, 0.5)
    data["t"] = data.t.where(data.x1 <= 0.5, 1)
    with warns("poor_overlap", only=False) as messages:
        fit = fit_of(data, propensity_model="p")
    assert "ATU" in messages["poor_overlap"] and "ATT" not in messages["poor_overlap"]
    assert "poor_overlap" not in codes(fit.estimate(torchss.ATU()))


def top(score, share):
    """How much of each row is in the top share. Tied rows divide what is left among them."""
    score = pd.Series(score)
    above = score.rank(method="min", ascending=False) - 1
    tied = score.groupby(score).transform("size")
    return ((share * len(score) - above) / tied).clip(0, 1).to_numpy()


def gain_by_numpy(data, fit, in_top, budget):
    """The AIPW gain and its standard error, where in_top(share) gives the memberships."""
    p, control, treated = nuisances(fit)
    half_width = min(0.1, budget / 2)
    window = in_top(budget + half_width) - in_top(budget - half_width)
    arms = []
    for weight, mean in (((1 - data.t) / (1 - p), control), (data.t / p, treated)):
        at_cutoff = np.average(mean, weights=window) + np.average(data.y - mean, weights=window * weight)
        arms.append((in_top(budget) - budget) * (mean - at_cutoff + weight * (data.y - mean)))
    score = arms[1] - arms[0]
    return score.mean(), score.sem(ddof=0)


@pytest.mark.parametrize("by", ["x2", "grade"])
def test_the_gain_of_a_covariate_matches_numpy(labeled, by):
    data, fit = labeled
    result = fit.estimate(torchss.TargetingGain([0.5, 0.15], by=by))
    expected = [gain_by_numpy(data, fit, lambda share: top(data[by], share), b) for b in (0.5, 0.15)]
    np.testing.assert_allclose(np.column_stack([result.estimate, result.std_error]), expected, rtol=1e-7)


def test_a_learned_gain_matches_numpy_and_is_widened_by_its_noise(labeled):
    data, fit = labeled
    _, control, treated = nuisances(fit)
    effect = pd.Series(treated - control)

    def in_top(share):
        return effect.groupby(data.fold).transform(top, share).to_numpy()

    # Each fold's model is linear, so its own rows reveal its predictions for all.
    design = np.column_stack([np.ones(len(data)), data[COVARIATES]])
    rules = [np.linalg.lstsq(design[data.fold == k], effect[data.fold == k])[0] for k in range(3)]
    by_fold = np.array(rules) @ design.T
    by_fold -= by_fold.mean(axis=1, keepdims=True)
    noise = 2 * by_fold.var(axis=0).mean() / by_fold.mean(axis=0).var()
    assert 0.001 < noise < 1

    gain, error = gain_by_numpy(data, fit, in_top, 0.3)
    result = fit.estimate(torchss.TargetingGain(0.3))
    np.testing.assert_allclose(
        [result.estimate[0], result.std_error[0]], [gain, error * np.sqrt(1 + noise)], 1e-6
    )


def test_the_variance_includes_the_error_of_the_cutoff():
    """With no noise, the gain of the top half by x is E (A − ½) x = E |x| / 2, whatever constant the effect has."""
    x = norm.ppf((np.arange(400) + 0.5) / 400)
    data = pd.DataFrame({"x": x, "t": np.arange(400) % 2})
    with warns(only=False):  # of an outcome that is constant in one arm, and a function of x in the other
        fit = linear_fit(data.assign(y=data.t * (50 + x)), propensity_model=0.5)
        result = fit.estimate(torchss.TargetingGain(0.5, by="x"))
    np.testing.assert_allclose(result.estimate, np.abs(x).mean() / 2, rtol=1e-3)
    np.testing.assert_allclose(result.std_error, np.abs(x).std() / 2 / np.sqrt(400), rtol=1e-2)


@pytest.mark.parametrize("by", [None, "grade"])
def test_a_constant_added_to_either_arm_changes_nothing(semi, by):
    data, fit = semi
    estimand = torchss.TargetingGain([0.3, 0.5], by)
    shifted = fit_of(data.assign(y=data.y + 100 + 20 * data.t)).estimate(estimand)
    assert_same(shifted, fit.estimate(estimand), rtol=1e-5)
    assert_same(shifted.labeled_only, fit.estimate(estimand).labeled_only, rtol=1e-5)


def test_the_cutoffs_pick_the_budget_from_predicted_effects():
    data = study()
    fit = linear_fit(data, "y", "t", COVARIATES, n_folds=2, n_repeats=2, surrogates=["s"])
    result = fit.estimate(torchss.TargetingGain([0.2, 0.5]))
    np.testing.assert_array_less(abs(result.estimate - norm.pdf(norm.ppf([0.2, 0.5]))), 3 * result.std_error)
    summary = " ".join(result.summary().split())
    effect = fit.predict(data)["effect[1]"]
    assert [(effect >= float(cut)).sum() for cut in re.findall(r"at least (\S+) for", summary)] == [300, 750]
    assert "Higher values of y are taken to be better" in summary
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


def test_cutoffs_from_a_sample_of_the_unlabeled_rows_serve_for_all(semi, monkeypatch):
    data, fit = semi
    estimand = torchss.TargetingGain(0.3, by="grade")
    whole = fit.estimate(estimand)
    monkeypatch.setattr(blocks, "PILOT_ROWS", 300)
    sampled = fit_of(data).estimate(estimand)
    assert 0 < abs(sampled.estimate - whole.estimate) < 0.3 * whole.std_error


def test_the_gain_with_clusters_weights_blank_treatments_and_a_saved_fit(tmp_path):
    data = study().assign(site=lambda rows: rows.index // 10, w=lambda rows: 1 + (rows.x2 > 0))
    data["t"] = data.t.where(data.y.notna() | (data.index % 2 == 0))
    fit = linear_fit(data, "y", "t", COVARIATES, cluster="site", weights="w", n_folds=2)
    # The positive half of x2 is two thirds of the weighted population.
    estimand = torchss.TargetingGain(2 / 3, by="x2")
    result = fit.estimate(estimand)
    assert abs(result.estimate - 4 / 9 * np.sqrt(2 / np.pi)) < 3 * result.std_error < 0.3
    assert result.expected_width(2400, n_unlabeled=0) < result.expected_width()
    fit.save(tmp_path / "fit")
    assert_same(torchss.load(tmp_path / "fit").estimate(estimand), result)


def test_labels_are_chosen_where_they_narrow_the_gain(semi):
    """A row's error counts by |A − b|, which at a budget of 0.2 is four times as large in the top."""
    data, fit = semi
    plan = fit.choose_labels(200, torchss.TargetingGain(0.2, by="x2"))
    chosen = plan.chosen[data.y.isna()]
    assert chosen[data.x2 > 0.85].mean() > 1.5 * chosen[data.x2 < 0.85].mean()


def test_each_arm_is_ranked_by_its_own_effect(three_arms):
    learned, given = three_arms.estimate([torchss.TargetingGain(0.5), torchss.TargetingGain(0.5, by="x1")])
    np.testing.assert_array_less(abs(learned.estimate - norm.pdf(0)), 3 * learned.std_error)
    np.testing.assert_array_less(abs(given.estimate - [norm.pdf(0), -norm.pdf(0)]), 3 * given.std_error)
    for axes, gain in zip(learned.plot().axes, learned.estimate, strict=True):
        np.testing.assert_allclose(axes.lines[0].get_xydata(), [[0, 0], [0.5, gain], [1, 0]])


def test_the_curve_has_a_simultaneous_band(semi):
    result = semi[1].estimate(torchss.TargetingGain([0.6, 0.3]))
    (axes,) = result.plot().axes
    highest = axes.collections[0].get_paths()[0].vertices[:, 1].max()
    assert highest == pytest.approx(result.conf_int(simultaneous=True).max())
    assert highest > result.conf_int().max()


def test_the_command_gives_the_cutoff_and_its_ties(tmp_path, capsys):
    data = study()
    data[[*COVARIATES, "t", "y"]].to_csv(tmp_path / "data.csv", index=False)
    flags = "--outcome y --treatment t --outcome-model linear --propensity-model linear --json --sensitivity"
    question = "--estimand targeting-gain atu --budgets 0.2 --by grade"
    assert main(["estimate", str(tmp_path / "data.csv"), *flags.split(), *question.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    gain = printed["results"][0]
    treated = (data.grade > gain["cutoff"]) + gain["share_at_cutoff"] * (data.grade == gain["cutoff"])
    assert treated.mean() == pytest.approx(gain["budget"]) == 0.2
    assert [row["name"] for row in printed["sensitivity"]] == ["ATU"]


def test_a_tiny_budget_warns(semi):
    with warns("thin_budget", only=False):
        semi[1].estimate(torchss.TargetingGain(0.01))


@pytest.fixture(scope="module")
def categorical_fit():
    data = study(200, 200)
    return linear_fit(data[["x1", "t", "y"]].assign(site=np.where(data.x2 > 0, "north", "south")))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([10],), "0.1 for 10%"),
        (([],), "non-empty"),
        ((0.5, np.arange(3)), "name of a covariate"),
        ((0.5, "x11"), "Did you mean 'x1'"),
    ],
)
def test_refusals(categorical_fit, arguments, message):
    with pytest.raises(torchss.InputError, match=message):
        categorical_fit.estimate(torchss.TargetingGain(*arguments))
