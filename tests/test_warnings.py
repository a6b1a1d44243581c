"""Warnings are worth reading: they judge what the estimate uses, and each is said once."""

import warnings

import numpy as np
import pytest
from conftest import codes, linear_fit, simulated
from sklearn.metrics import r2_score

import torchss
from torchss.display.sentences import warning_sentences
from torchss.errors import warning

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def with_surrogate(outcome, surrogate, n_labeled):
    data = simulated(1500, 0).assign(y=outcome).assign(s=surrogate)
    return data.assign(y=data.y.where(data.index < n_labeled))


def event(data):
    return (data.y > data.y.median()) * 1.0


def test_r_squared_is_that_of_the_model_with_surrogates_under_the_designs_weights():
    data = with_surrogate(event, lambda d: d.y.where(d.index % 10 > 0, 1 - d.y), 1500)
    data["chance"] = np.where(data.s == 1, 0.4, 0.1)
    data["y"] = data.y.where(np.random.default_rng(0).random(1500) < data.chance)
    fit = linear_fit(data, surrogates="s", labeling="chance")
    rows = data.join(fit.predictions(), how="inner").query("t == 1")
    expected = r2_score(rows.y, rows.with_surrogates, sample_weight=1 / rows.chance)
    assert fit.diagnostics().outcome_fit.r_squared[1] == pytest.approx(expected)


def test_a_single_event_gets_notes_and_no_advice_to_transform(data):
    data["y"] = ((data.index == 7) * 1.0 + 0 * data.y).to_numpy()
    fit = linear_fit(data)
    assert not {"few_events", "dominant_row"} & set(codes(fit))
    assert "Events are few" in fit.summary()


@pytest.mark.parametrize(("n_rows", "warns"), [(5, False), (16, True)])
def test_overlap_warns_only_if_it_matters(n_rows, warns):
    data = simulated(400, 0).assign(t=lambda d: d.index % 2)
    data["known"] = np.where((data.t == 0) & (data.index < 2 * n_rows), 0.001, 0.5)
    assert ("poor_overlap" in codes(linear_fit(data, propensity_model="known"))) == warns


def test_a_faultless_judge_is_told_from_one_filled_in_from_the_labels():
    def warns(data):
        return "surrogate_is_outcome" in codes(linear_fit(data, surrogates="s"))

    lucky = with_surrogate(event, lambda d: d.y, 50)
    assert not warns(lucky)
    assert warns(with_surrogate(event, lambda d: d.y, 400))
    assert warns(lucky.assign(s=lucky.y.fillna(0.2 + 0.6 * lucky.s)))
    assert warns(lucky.assign(s=lucky.y.fillna(lucky.s * (lucky.index % 5 == 0))))


@pytest.mark.parametrize(
    ("noise", "slip_every", "warns"), [(0, 50, True), (0.03, 1000, True), (0.3, 1000, False), (0, 7, False)]
)
def test_rare_slips(noise, slip_every, warns):
    errors = noise * np.random.default_rng(0).standard_normal(1500)
    errors += 3 * (np.arange(1, 1501) % slip_every == 0)
    data = with_surrogate(lambda d: d.y, lambda d: 10 * (d.y + errors), 400)
    assert ("rare_slips" in codes(linear_fit(data, surrogates="s"))) == warns


def test_repeats_merge_across_arms_quantiles_and_estimands(data):
    fit = linear_fit(data.assign(y=data.y.round()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result, _ = fit.estimate([torchss.QTE([0.002, 0.004]), torchss.QTE(0.998)])
    raised = [entry.message.code for entry in caught]
    assert raised.count("thin_tail") == codes(result).count("thin_tail") == 1
    assert any("0.002, 0.004 and 0.998 in arms 0 and 1" in str(entry.message) for entry in caught)


def test_findings_about_different_columns_stay_apart():
    findings = [warning("outcome_leak", column=column) for column in ("a", "b", "a")]
    assert [message.code for message in warning_sentences(findings)] == ["outcome_leak"] * 2


def test_estimate_does_not_raise_the_fits_warning_again(data):
    fit = linear_fit(data.assign(y=data.y.where(data.index < 35)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fit.estimate(torchss.ATT())
    assert "small_sample" in codes(fit) and "small_sample" in codes(result)
    assert "small_sample" not in [entry.message.code for entry in caught]


def test_the_experiment_on_sound_studies_runs(tmp_path, monkeypatch, capsys):
    from experiments import stress

    monkeypatch.setattr(stress, "SOUND", {"trial": stress.SOUND["trial of 120"]})
    stress.sound(1, 0, n_jobs=1, out=str(tmp_path / "log.jsonl"))
    assert "rare_slips 2" in capsys.readouterr().out
