"""What each estimand means for a censored time, and how its curves are shown."""

import html
import json
import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import CensoredData, ecdf

import torchss
from torchss.cli import main
from torchss.learners import Linear

HORIZON = 1.5
RATES = (1.0, 0.5)  # of the event, in the control arm and the treated one


@cache
def trial(competing=False):
    """Exponential times. A competing event has the rate 0.5 in both arms."""
    rng = np.random.default_rng(0)
    n = 1200
    t = rng.integers(0, 2, n)
    other = rng.exponential(2, n) if competing else np.full(n, np.inf)
    times = np.array([rng.uniform(0, 4, n), rng.exponential(1 / np.take(RATES, t)), other])
    return pd.DataFrame({"years": times.min(0), "ended": times.argmin(0), "t": t, "x": rng.integers(0, 2, n)})


@cache
def fitted(competing=False):
    options = {"status": "ended", "event": 1, "censored": 0, "horizon": HORIZON, "n_folds": 2}
    return torchss.fit(
        trial(competing), "years", "t", propensity_model=0.5, outcome_model=Linear(), **options
    )


def restricted_mean(rate):
    return (1 - np.exp(-rate * HORIZON)) / rate


def risk(rate):
    return 1 - np.exp(-rate * HORIZON)


def lowest_quarter(rate):
    quartile = -np.log(0.75) / rate
    return 1 / rate - 3 * quartile


@pytest.mark.parametrize(
    ("estimand", "parameter"),
    [
        (torchss.Survival([1.0, 0.5]), lambda rate: np.exp(-rate * np.array([1.0, 0.5]))),
        (torchss.RMST(), restricted_mean),
        (torchss.RMST(among="treated"), restricted_mean),
        (torchss.CDF(HORIZON, among="control"), risk),
        (torchss.QTE(0.25), lambda rate: -np.log(0.75) / rate),
        (torchss.CVaR(0.25, tail="lower"), lowest_quarter),
        (torchss.Subgroups("x"), restricted_mean),
        (torchss.EffectGroups(2), restricted_mean),
        (torchss.TargetingGain(0.5, by="x"), lambda rate: 0),
        (torchss.LinearRegression(["x"]), lambda rate: np.array([restricted_mean(rate), 0])),
        (torchss.RiskRatio(), lambda rate: np.log(risk(rate))),
        (torchss.OddsRatio(), lambda rate: np.log(risk(rate) / (1 - risk(rate)))),
        (
            torchss.Contrast(torchss.RMST(), lambda a, b: (a / b).log()),
            lambda rate: np.log(restricted_mean(rate)),
        ),
        (torchss.ZEstimand(lambda y, x, theta: y.clamp(max=HORIZON) - theta, [0]), restricted_mean),
    ],
)
def test_identified_estimands_find_their_closed_forms(estimand, parameter):
    result = fitted().estimate(estimand)
    truth = parameter(RATES[1]) - parameter(RATES[0])
    assert (np.abs(result.estimate - truth) < 3.5 * result.std_error).all()
    assert (result.std_error < 0.15).all()


@pytest.mark.parametrize(
    ("estimand", "reason"),
    [
        (torchss.ATE(), "not identified.*RMST"),
        (torchss.ATT(), "among='treated'"),
        (torchss.ATO(), "not identified"),
        (torchss.CVaR(0.25), "not identified"),
        (torchss.Contrast(torchss.Mean(), torch.div), "not identified"),
        (torchss.QTE([0.25, 0.7]), r"only about 5\d\.\d% have the event"),
        (torchss.CVaR(0.7, tail="lower"), "only about"),
        (torchss.QuantileRegression(["x"], 0.7), "not identified"),
        (torchss.Survival(2), "past the horizon"),
        (torchss.CDF(2), "past the horizon"),
        (torchss.ZEstimand(lambda y, x, theta: y.clamp(max=2) - theta, [0]), "not identified"),
        (torchss.ZEstimand(lambda y, x, theta: (y < theta).double() - 0.7, [1]), "not identified"),
    ],
)
def test_the_others_are_refused_with_the_reason(estimand, reason):
    with pytest.raises(torchss.InputError, match=reason):
        fitted().estimate(estimand)


def test_a_quantile_near_the_horizon_has_no_upper_limit():
    level = fitted().estimate(torchss.CDF(HORIZON)).arms[1].estimate[0] - 0.02
    result = fitted().estimate(torchss.QTE(level))
    lower, upper = result.conf_int()[0]
    assert 0 < lower < result.estimate[0] < upper == np.inf


def test_names_say_which_response_was_used():
    groups, ratio = fitted().estimate([torchss.Subgroups("x"), torchss.RiskRatio()])
    assert groups.names == ("x=0 (restricted to 1.5)", "x=1 (restricted to 1.5)")
    assert ratio.arms[0].names == ("mean (event by 1.5)",)


def test_competing_events_have_an_incidence_and_no_survival():
    control = fitted(True).estimate(torchss.CDF(HORIZON)).arms[0]
    assert abs(control.estimate - risk(1.5) / 1.5) < 3.5 * control.std_error
    for estimand in (torchss.Survival(1), torchss.RMST()):
        with pytest.raises(torchss.InputError, match="CDF"):
            fitted(True).estimate(estimand)


def test_rmst_needs_a_status():
    fit = torchss.fit(trial()[["x", "t"]], "x", "t", propensity_model=0.5, outcome_model=Linear())
    with pytest.raises(torchss.InputError, match="status="):
        fit.estimate(torchss.RMST())


def test_the_plot_has_whole_curves_and_the_numbers_at_risk():
    result = fitted().estimate(torchss.Survival(1.0))
    curves, table = result.plot().axes
    for line, rate in zip(curves.lines, RATES, strict=True):
        times, survival = line.get_data()
        assert (times[0], times[-1]) == (0, HORIZON) and len(times) > 20
        assert (np.diff(survival) <= 0).all()
        np.testing.assert_allclose(survival, np.exp(-rate * times), atol=0.07)
    for text in table.texts:
        time, arm = text.get_position()
        assert int(text.get_text()) == ((trial().t == arm) & (trial().years >= time)).sum()
    assert len(table.texts) == 14
    assert pickle.loads(pickle.dumps(result)).plot().axes[0].lines[0].get_xdata().tolist() == [0, 1]


def report_text(fit, path, **options):
    fit.report(path, **options)
    return html.unescape(re.sub(r"\s*<[^>]*>\s*", " ", path.read_text(encoding="utf-8")))


def test_the_report_has_the_events_and_the_kaplan_meier_estimate(tmp_path):
    survival = fitted().estimate(torchss.Survival([0.5, 1.5]))
    text = report_text(fitted(), tmp_path / "report.html", estimands=[torchss.RMST(), survival])
    assert f"{survival.arms[1].estimate[1]:.1%} against {survival.arms[0].estimate[1]:.1%}" in text
    control = trial().query("t == 0")
    n_events = ((control.ended == 1) & (control.years <= HORIZON)).sum()
    assert re.search(rf"Events \(ended = 1\) by 1.5 +{n_events} ", text)
    crude = ecdf(CensoredData.right_censored(control.years, control.ended == 0)).sf.evaluate(1.0)
    assert re.search(rf"t = 0, at years = 1 [^)]*\) +{crude:.1%}", text)
    follow_up = ecdf(CensoredData.right_censored(control.years, control.ended == 1)).sf
    assert re.search(rf"Meier\) +{follow_up.quantiles[follow_up.probabilities <= 0.5][0]:.3g} ", text)
    for words in ("RMST(1.5)", "Robins and Rotnitzky", "status='ended'", "horizon=1.5"):
        assert words in text


def test_a_shared_report_withholds_small_counts(tmp_path):
    data = trial(True).copy()
    data.loc[data.index[data.ended == 2][3:], "ended"] = 0
    options = {"status": "ended", "event": 1, "censored": 0, "horizon": 1.0, "n_folds": 2}
    fit = torchss.fit(data, "years", "t", propensity_model=0.5, outcome_model=Linear(), **options)
    text = report_text(fit, tmp_path / "report.html", row_level=False)
    assert re.search("Competing events by 1 +withheld +withheld", text)
    assert "Aalen-Johansen" in text and "Median follow-up" not in text


@pytest.mark.parametrize(("competing", "name"), [(False, "RMST(1.5)"), (True, "incidence(1.5)")])
def test_the_command_defaults_to_what_the_fit_identifies(competing, name, tmp_path, capsys):
    fitted(competing).save(tmp_path / "fit.tss")
    main(["estimate", "--load", str(tmp_path / "fit.tss"), "--json"])
    assert json.loads(capsys.readouterr().out)["results"][0]["name"] == name
