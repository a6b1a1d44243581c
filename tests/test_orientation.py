"""Which value counts as 1, which arm ranks the rows, and whether predictions are more than noise."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same, codes, linear_fit, warns

import torchss
from torchss.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
QUICK = {"propensity_model": 0.5, "n_folds": 2}


@pytest.fixture
def offers():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=400), "t": np.arange(400) % 2})
    data["took"] = data.t * (random.random(400) < 0.7)
    return data.assign(y=2 * data.took + data.x + random.normal(size=400))


def late(data, **options):
    return linear_fit(data, surrogates=["took"], **QUICK).estimate(torchss.LATE("took", **options))


def flat(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize(
    ("zero", "one", "is_guess"),
    [
        ("Not enrolled", "Enrolled", False),
        ("non-user", "current user", False),
        ("Placebo", "Drug", False),
        ("Stayed home", "Came", True),
    ],
)
def test_an_uptake_in_words_is_its_zeros_and_ones(offers, zero, one, is_guess):
    result = late(offers.assign(took=np.where(offers.took, one, zero)))
    assert_same(result, late(offers), rtol=1e-6)
    assert ("value_guessed" in codes(result)) == is_guess
    assert f"took = {one} rather than {zero}" in flat(result)


def test_a_declared_order_is_saved_and_can_be_overruled(offers, tmp_path):
    words = offers.assign(took=pd.Categorical.from_codes(offers.took, ["Stayed home", "Came"], ordered=True))
    linear_fit(words, surrogates=["took"], **QUICK).save(tmp_path / "fit")
    loaded = torchss.load(tmp_path / "fit")
    inferred, overruled = loaded.estimate([torchss.LATE("took"), torchss.LATE("took", taken="stayed home")])
    assert "value_guessed" not in codes(inferred) + codes(overruled)
    assert inferred.estimate == pytest.approx(late(offers).estimate)
    assert overruled.estimate == pytest.approx(-inferred.estimate)
    with pytest.raises(torchss.InputError, match="Choose from"):
        loaded.estimate(torchss.LATE("took", taken="Left"))


def test_every_output_says_which_values_count(offers, tmp_path, capsys):
    data = offers.assign(y=np.where(offers.y > 1, "Cured", "Not cured"))
    data.to_stata(tmp_path / "d.dta", write_index=False, value_labels={"took": {0: "Stayed home", 1: "Came"}})
    flags = "--outcome y --treatment t --surrogates took --estimand late --uptake took --outcome-model linear"
    files = ["--output", str(tmp_path / "out.csv"), "--report", str(tmp_path / "out.html")]
    assert (
        main(
            ["estimate", str(tmp_path / "d.dta"), *flags.split(), "--propensity-model=0.5", "--json", *files]
        )
        == 0
    )
    out, err = capsys.readouterr()
    printed = json.loads(out)
    (row,) = printed["results"]
    assert (printed["event"], row["taken"]) == ("Cured", "Came") and row["estimate"] > 0
    assert pd.read_csv(tmp_path / "out.csv").loc[0, ["event", "taken"]].tolist() == ["Cured", "Came"]
    for text in (err, (tmp_path / "out.html").read_text(encoding="utf-8")):
        assert "Came counts as 1" in text and "the event is Cured" in text


def test_a_covariate_in_words_is_its_zeros_and_ones(offers):
    data = offers.drop(columns="took").assign(g=(np.arange(400) % 3 == 0) * 1)
    numbers = linear_fit(data, **QUICK)
    words = linear_fit(data.assign(g=np.where(data.g, "insured", "uninsured")), **QUICK)

    def estimands(name, term):
        product = torchss.ZEstimand(lambda y, x, theta: x * y[:, None] - theta, [0], columns=[name])
        return [product, torchss.TargetingGain(0.3, by=name), torchss.LinearRegression([term])]

    results = words.estimate(estimands("g", "g=insured"))
    for result, expected in zip(results, numbers.estimate(estimands("g", "g")), strict=True):
        assert_same(result, expected, rtol=1e-5)
    assert "insured counts as 1 and uninsured as 0" in flat(results[0])
    assert results[2].names == ("intercept", "g=insured")
    unclear = linear_fit(data.assign(g=np.where(data.g, "east", "west")), **QUICK)
    assert "value_guessed" in codes(unclear.estimate(torchss.TargetingGain(0.3, by="g")))


def test_groups_follow_the_arm_that_ranks_them():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"x": random.normal(size=900), "t": np.tile(["control", "a", "b"], 300)})
    data["y"] = data.x * data.t.map({"control": 0, "a": 1, "b": -1}) + random.normal(size=900)
    fit = linear_fit(data, n_folds=2)
    by_mean, by_a, by_b = fit.estimate([torchss.EffectGroups(2, arm) for arm in (None, "a", "b")])
    half = np.sqrt(2 / np.pi)  # the mean of a standard normal variable's upper half
    truth = np.array([-half, half, half, -half])
    assert (np.abs(by_a.estimate - truth) < 3 * by_a.std_error).all()
    assert (np.abs(by_b.estimate + truth) < 3 * by_b.std_error).all()
    assert "mean predicted effect" in flat(by_mean)
    assert "effect of b rises" in flat(by_b) and "effect of a is the same" in flat(by_b)
    assert np.isfinite(fit.estimate(torchss.EffectGroups(2, "a"), arm="b").std_error).all()
    with pytest.raises(torchss.InputError, match="is the control"):
        fit.estimate(torchss.EffectGroups(2, "control"))


def test_predict_warns_only_without_signal():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(400, 13))).add_prefix("x").rename(columns={"x12": "y"})
    data["t"] = np.arange(400) % 2
    noise = linear_fit(data, **QUICK)
    with warns("effects_are_noise"):
        noise.predict(data.head(1))
    signal = linear_fit(data.assign(y=data.y + data.x0 * data.t), **QUICK)
    with warns():
        signal.predict(data.head(1))


def test_what_the_interval_handles_is_a_note(offers):
    fit = linear_fit(offers.drop(columns="took").assign(y=offers.y.clip(lower=0)), **QUICK)
    tied, thin = fit.estimate([torchss.QTE(0.1), torchss.CDF(7)])
    assert "point_mass" not in codes(tied) and "report the interval" in flat(tied)
    assert "thin_side" not in codes(thin) and "on one side of 7" in flat(thin)


def test_more_than_two_levels_cannot_rank(offers):
    fit = linear_fit(offers.drop(columns="took").assign(g=np.resize(["a", "b", "c"], 400)), **QUICK)
    with pytest.raises(torchss.InputError, match="no order"):
        fit.estimate(torchss.TargetingGain(0.3, by="g"))
