"""The ATO, the trimmed ATE, the LATE and the effect groups, against NumPy, DoubleML and known truths."""

import json

import doubleml
import numpy as np
import pandas as pd
import pytest
from conftest import assert_same, codes, linear_fit, warns
from scipy.special import expit, logit
from scipy.stats import norm
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

import torchss
from torchss.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def study(n_labeled=600, n_rows=600, steep=1.0, compliers=0.6, always=0.15, seed=0):
    """The offer t adds 1 + x2 to y, and the uptake d adds 2 to z."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.standard_normal((n_rows, 2)), columns=["x1", "x2"])
    rank, noise = random.random(n_rows), random.standard_normal(n_rows)
    data["p"] = expit(steep * (data.x1 + data.x2) - 0.5)
    data["t"] = random.binomial(1, data.p)
    data["d"] = (rank < always + compliers * data.t).astype(int)
    data["y"] = (data.x1 + data.t * (1 + data.x2) + noise).where(data.index < n_labeled)
    data["z"] = (data.x1 + 2 * data.d - 2 * rank + noise).where(data.index < n_labeled)
    return data.assign(fold=data.index % 5)


def offer_fit(data, **options):
    return linear_fit(data, "z", "t", ["x1", "x2"], surrogates=["d"], **options)


def trimming(p):
    return expit((logit(p) - logit(0.1)) / 0.3) * expit((logit(1 - p) - logit(0.1)) / 0.3)


TILTS = [(torchss.ATO(), lambda p: p * (1 - p)), (torchss.TrimmedATE(0.1), trimming)]


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(("estimand", "tilt"), TILTS)
def test_tilted_scores_match_numpy(estimand, tilt, known):
    data = study(steep=2)
    fit = linear_fit(data, "y", "t", ["x1", "x2"], **{"propensity_model": "p"} if known else {})
    p, control, treated = fit.predictions()[["propensity[1]", "outcome[0]", "outcome[1]"]].to_numpy().T
    t, y = data.t.to_numpy(), data.y.to_numpy()
    slope = (
        0 if known else (tilt(expit(logit(p) + 1e-5)) - tilt(expit(logit(p) - 1e-5))) / (2e-5 * p * (1 - p))
    )
    mass = tilt(p) + slope * (t - p)
    score = mass * (treated - control) + tilt(p) * (t * (y - treated) / p - (1 - t) * (y - control) / (1 - p))
    theta, result = score.sum() / mass.sum(), fit.estimate(estimand)
    np.testing.assert_allclose(result.estimate, theta, rtol=1e-6)
    np.testing.assert_allclose(result.std_error, np.linalg.norm(score - theta * mass) / mass.sum(), rtol=1e-5)


@pytest.mark.parametrize("blank", [False, True])
def test_tilted_effects_survive_poor_overlap(blank):
    data = study(2000, 12_000, steep=2.5)
    fit = linear_fit(data.assign(t=data.t.where(data.y.notna())) if blank else data, "y", "t", ["x1", "x2"])
    everyone = fit.estimate(torchss.ATE())
    assert "poor_overlap" in codes(everyone)
    for estimand, tilt in TILTS:
        truth = np.average(1 + data.x2, weights=tilt(data.p))
        result = fit.estimate(estimand)
        assert abs(result.estimate - truth) < 3 * result.std_error < 3 * everyone.std_error
        assert "poor_overlap" not in codes(result)
        assert "Population: those who" in result.summary()


def test_the_overlap_population_of_three_arms():
    random = np.random.default_rng(1)
    x = random.standard_normal(6000)
    propensity = np.exp(np.outer(x, [0, 1, 2]))
    propensity /= propensity.sum(axis=1, keepdims=True)
    t = (random.random(6000)[:, None] > propensity.cumsum(axis=1)).sum(axis=1)
    y = np.where(np.arange(6000) < 1500, t * np.exp(x / 2) + random.standard_normal(6000), np.nan)
    fit = linear_fit(pd.DataFrame({"x": x, "t": t, "y": y}))
    result, truth = (
        fit.estimate(torchss.ATO()),
        np.average(np.exp(x / 2), weights=1 / (1 / propensity).sum(axis=1)),
    )
    np.testing.assert_array_less(np.abs(result.estimate - [truth, 2 * truth]), 3 * result.std_error)
    with pytest.raises(torchss.InputError, match="each of 3 arms"):
        fit.estimate(torchss.TrimmedATE(0.35))


def test_a_propensity_that_overfits_leaves_its_rows_out_of_the_ato():
    fit = linear_fit(study(400, 2000), "y", "t", ["x1", "x2"], propensity_model=KNeighborsClassifier(5))
    result = fit.estimate(torchss.ATO())
    assert "unlabeled_rows_unused" in codes(result)
    assert_same(result, result.labeled_only)


@pytest.mark.parametrize("always", [0.15, 0.0])
def test_late_matches_doubleml(always):
    data = study(always=always, steep=0.5)
    peer = doubleml.DoubleMLIIVM(
        doubleml.DoubleMLData(data, "z", "d", ["x1", "x2"], z_cols="t"),
        LinearRegression(),
        LogisticRegression(),
        LogisticRegression(),
        subgroups={"always_takers": bool(always), "never_takers": True},
        draw_sample_splitting=False,
    )
    peer.set_sample_splitting(
        [(np.flatnonzero(data.fold != k), np.flatnonzero(data.fold == k)) for k in range(5)]
    )
    peer.fit()
    fit = offer_fit(
        data, propensity_model=LogisticRegression(), outcome_model=LinearRegression(), folds="fold"
    )
    result = fit.estimate(torchss.LATE("d"))
    np.testing.assert_allclose([result.estimate, result.std_error], [peer.coef, peer.se], rtol=1e-7)


def test_late_reads_the_uptake_of_unlabeled_rows_and_survives_saving(tmp_path):
    data = study(500, 6000)
    fit = offer_fit(data.assign(d=data.d.map({0: "absent", 1: "present"})))
    result = fit.estimate(torchss.LATE("d"))
    assert abs(result.estimate - 2) < 3 * result.std_error
    assert abs(result.arms[1].estimate[1] - 0.75) < 3 * result.arms[1].std_error[1]
    assert result.arms[1].std_error[1] < 0.4 * result.labeled_only.arms[1].std_error[1]
    assert "d = present rather than absent" in " ".join(result.summary().split())
    fit.save(tmp_path / "fit")
    assert_same(torchss.load(tmp_path / "fit").estimate(torchss.LATE("d")), result)


def test_a_modest_instrument_gets_the_limits_of_anderson_and_rubin():
    data = study(compliers=0.2, steep=0)
    fit = offer_fit(data, folds="fold")
    limits = fit.estimate(torchss.LATE("d")).conf_int()[0]
    assert np.isfinite(limits).all()
    for limit, sign in zip(limits, (1, -1), strict=True):
        gap = torchss.Contrast(torchss.LATE("d"), lambda a, b, r=limit: (a - b)[0] - r * (a - b)[1])
        test = fit.estimate(gap)
        np.testing.assert_allclose(test.estimate / test.std_error, sign * norm.isf(0.025))


def test_the_report_names_the_methods_that_were_used(tmp_path):
    fit = offer_fit(study(300, 900, compliers=0.2))
    fit.report(tmp_path / "report.html", [torchss.LATE("d"), torchss.EffectGroups(2)])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "intervals inverted Anderson and Rubin" in page and "by the trend across the groups" in page
    assert "by group of predicted effect" in page
    assert "Wald test" not in page and "outcome_learner" not in page


def test_a_useless_instrument_warns_and_its_unbounded_interval_is_shown(tmp_path, capsys):
    data = study(300, 900, compliers=0.0, always=0.4)
    fit = offer_fit(data)
    with warns("weak_instrument", only=False):
        result = fit.estimate(torchss.LATE("d"))
    assert result.conf_int(0.999).tolist() == [[-np.inf, np.inf]]
    assert "inf" in result.summary(0.999) and result.plot(0.999).axes
    fit.report(tmp_path / "report.html", result, level=0.999)
    assert "could be anything" in (tmp_path / "report.html").read_text(encoding="utf-8")
    data[["x1", "t", "d", "z"]].to_csv(tmp_path / "data.csv", index=False)
    flags = "--outcome z --treatment t --surrogates d --estimand late --uptake d --level 0.999 --json"
    models = ["--propensity-model", "linear", "--outcome-model", "linear"]
    assert main(["estimate", str(tmp_path / "data.csv"), *flags.split(), *models]) == 0
    assert json.loads(capsys.readouterr().out)["results"][0]["ci_lower"] is None


@pytest.mark.parametrize(
    ("change", "name", "message"),
    [
        (lambda d: d, "x1", "not among the fit's surrogates"),
        (lambda d: d.where(d.index > 3), "d", "missing in 4 rows"),
        (lambda d: d + d.index % 2, "d", "two values"),
    ],
)
def test_bad_uptake_is_refused(change, name, message):
    data = study(200, 400)
    with pytest.raises(torchss.InputError, match=message):
        offer_fit(data.assign(d=change(data.d))).estimate(torchss.LATE(name))


def test_effect_groups_find_the_quartiles_of_a_linear_effect():
    fit = linear_fit(study(1500, 6000, steep=0.3), "y", "t", ["x1", "x2"])
    result = fit.estimate(torchss.EffectGroups())
    truth = 1 - 4 * np.diff(norm.pdf(norm.ppf(np.linspace(0, 1, 5))))
    np.testing.assert_array_less(np.abs(result.estimate - truth), 3 * result.std_error)
    assert "rises across the groups: p < 0.0001" in result.summary()


def test_effect_groups_split_ties_at_random():
    data = study(800, 2400, steep=0)
    result = linear_fit(data[["t", "y"]], propensity_model=0.38).estimate(torchss.EffectGroups(2))
    np.testing.assert_array_less(np.abs(result.estimate - 1), 3 * result.std_error)
    np.testing.assert_allclose(*result.std_error, rtol=0.25)
