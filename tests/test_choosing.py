"""Choosing whom to label: the probabilities, the draw, the forecast and the review sheet."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import linear_fit

import torchss
from torchss.api.fitted import contents_of
from torchss.cli import main
from torchss.io.spreadsheet import write_spreadsheet
from torchss.selection.choice import draw_probabilities, no_worse_than_random, systematic_sample

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
LINEAR = "--outcome y --treatment t --propensity-model linear --outcome-model linear --n-folds 2"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(size=1500, n=250, seed=0):
    """With the outcome of every row. Its noise is five times as large where x2 is positive."""
    random = np.random.default_rng(seed)
    x1, x2, noise, error = random.normal(size=(4, size))
    t = (random.random(size) < 0.25).astype(int)
    y = x1 + t + noise * np.where(x2 > 0, 5, 1)
    data = pd.DataFrame({"x1": x1, "x2": x2, "t": t, "y": np.where(random.permutation(size) < n, y, np.nan)})
    return data, y, y + error


def fit_of(data, *args, **options):
    return linear_fit(data, *args, n_folds=2, **options)


def assert_sound(plan, labeled, n, so_far=None):
    assert list(plan.columns) == ["chosen", "labeling"] and plan.index.equals(pd.RangeIndex(len(labeled)))
    assert plan["chosen"].dtype == bool and plan["chosen"].sum() == n and not plan["chosen"][labeled].any()
    assert ((plan["labeling"] > 0) & (plan["labeling"] <= 1)).all()
    if so_far is not None:
        probability = (plan["labeling"] - so_far) / (1 - so_far)
        assert probability[~labeled].sum() == pytest.approx(n) and (probability[~labeled] > 0).all()


def test_each_row_is_drawn_with_its_probability():
    probability, random = np.array([1, 0.9, 0.5, 0.3, 0.2, 0.07, 0.03]), np.random.default_rng(0)
    counts = np.array(
        [np.bincount(systematic_sample(probability, 3, random), minlength=7) for _ in range(4000)]
    )
    assert counts.max() == 1 and (counts.sum(axis=1) == 3).all()
    assert (
        np.abs(counts.mean(axis=0) - probability) <= 4 * np.sqrt(probability * (1 - probability) / 4000)
    ).all()


def test_overall_probabilities_are_proportional_to_importance():
    probability = draw_probabilities(np.array([2.0, 3, 4, 100]), np.full(4, 0.1), np.ones(4, dtype=bool), 2)
    np.testing.assert_allclose(0.1 + 0.9 * probability, [2 * 1.2 / 9, 3 * 1.2 / 9, 4 * 1.2 / 9, 1])


def test_labels_go_to_the_rare_arm_and_the_noisy_rows_and_the_forecast_holds():
    data, y, _ = study(6000, 600)
    fit, labeled = fit_of(data), data["y"].notna()
    plan, result = fit.choose_labels(1000), fit.estimate(torchss.ATE())
    assert_sound(plan, labeled, 1000, 0.1)
    mean = plan["labeling"].groupby([data["t"], data["x2"] > 0]).mean()
    assert mean[1, True] > 1.5 * max(mean[0, True], mean[1, False]) and mean[0, True] > mean[0, False]
    assert plan.attrs["width"] == pytest.approx(np.ptp(result.conf_int(), axis=1))
    assert plan.attrs["random_width"] == pytest.approx(result.expected_width(1600, 4400), rel=0.05)
    second = data.assign(y=np.where(labeled | plan["chosen"], y, np.nan), rho=plan["labeling"])
    refit = fit_of(second, labeling="rho")
    width = np.ptp(refit.estimate(torchss.ATE()).conf_int())
    assert width == pytest.approx(plan.attrs["expected_width"][0], rel=0.25)  # a pilot of 150 treated rows
    assert width < 0.9 * plan.attrs["random_width"][0]
    third = refit.choose_labels(200)
    assert_sound(third, second["y"].notna(), 200)
    assert (third["labeling"] >= plan["labeling"]).all()


def test_the_forecast_counts_heavy_rows_that_the_pilot_missed():
    random = np.random.default_rng(0)
    size = 4000
    is_rare = np.arange(size) % 5 == 0
    propensity = np.where(is_rare, 0.02, 0.5)
    t = (random.random(size) < propensity).astype(int)
    # Residuals of one size, so that the width does not rest on the luck of a few heavy rows.
    y = random.choice([-1, 1], size) + 0.01 * random.normal(size=size)
    labeled = (np.arange(size) < 400) & ~(is_rare & (t == 1))
    data = pd.DataFrame({"x": is_rare * 1.0, "t": t, "y": np.where(labeled, y, np.nan)})
    plan = fit_of(data).choose_labels(400)
    obtained = np.ptp(fit_of(data.assign(y=y)).estimate(torchss.ATE()).conf_int())
    assert plan.attrs["all_labeled_width"][0] == pytest.approx(obtained, rel=0.15)
    everything = fit_of(data).choose_labels(int((~labeled).sum())).attrs
    assert everything["expected_width"] == everything["random_width"] == everything["all_labeled_width"]


def test_the_seed_fixes_the_plan_and_a_saved_fit_repeats_it():
    data = study()[0]
    fit = fit_of(data, labeling="estimate")
    fit.save("fit.torchss")
    plan = fit.choose_labels(100, seed=1)
    assert_sound(plan, data["y"].notna(), 100)
    pd.testing.assert_frame_equal(plan, torchss.load("fit.torchss").choose_labels(100, seed=1))
    assert not plan["chosen"].equals(fit.choose_labels(100, seed=2)["chosen"])
    contents = contents_of(fit)
    crossfit = contents.fits[0]
    again = crossfit.models["labeling"].predict(
        contents.study, contents.study.labeled, crossfit.fold, contents.runtime
    )
    np.testing.assert_allclose(again, crossfit.labeling)
    with pytest.raises(torchss.InputError, match="version 1"):
        torchss.load(Path(__file__).parent / "saved" / "v1_no_treatment.torchss").choose_labels(5)


@pytest.mark.parametrize(
    ("options", "estimand"),
    [
        ({"surrogates": ["s"]}, torchss.QTE([0.3, 0.6])),
        ({"treatment": "arm", "n_repeats": 2}, torchss.ATT()),
        ({"weights": "w", "cluster": "site"}, torchss.Subgroups("x2", [0])),
        ({"treatment": None}, torchss.LinearRegression(["x1"])),
    ],
)
def test_every_design_and_estimand_gets_a_plan(options, estimand):
    data, _, surrogate = study()
    data = data.assign(s=surrogate, arm=data.index % 3, w=1 + data.index % 4, site=data.index // 5)
    fit = fit_of(data, covariates=["x1", "x2"], **options)
    plan = fit.choose_labels(200, estimand)
    assert_sound(plan, data["y"].notna(), 200, 250 / 1500)
    assert tuple(plan.attrs["names"]) == fit.estimate(estimand).names
    assert np.less(plan.attrs["expected_width"], plan.attrs["width"]).all()


def test_blank_treatments_keep_the_treatment_out_of_every_probability():
    data = study()[0]
    data.loc[data["y"].isna() & (data.index % 2 == 0), "t"] = np.nan
    mean = fit_of(data).choose_labels(300)["labeling"].groupby(data["t"]).mean()
    assert mean[1] == pytest.approx(mean[0], rel=0.1)  # with the treatment it is over twice as large


def test_an_overfitted_propensity_does_not_set_labeled_rows_apart():
    data = study(n=500)[0]
    probability = fit_of(data, propensity_model=torchss.learners.Forest(n_trees=10)).choose_labels(400)[
        "labeling"
    ]
    groups = probability.groupby(data["y"].notna())
    assert abs(groups.mean().diff()[True]) < 3 * np.linalg.norm(groups.sem())


def test_streamed_rows_get_the_plan_of_rows_in_memory(monkeypatch):
    data = study()[0]
    labeled, rest = data.dropna(), data[data["y"].isna()].drop(columns="y")
    expected = fit_of(labeled, unlabeled=rest, propensity_model=0.25).choose_labels(100)
    rest.to_parquet("rest.parquet", index=False)
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 300)
    plan = fit_of(labeled, unlabeled="rest.parquet", propensity_model=0.25).choose_labels(100)
    pd.testing.assert_frame_equal(plan.set_axis(expected.index), expected)  # the file has no index


def test_copies_keep_their_place_and_are_never_chosen():
    data = study()[0]
    plan = fit_of(data.dropna(), unlabeled=data.drop(columns="y")).choose_labels(1250)
    assert plan["chosen"].tolist() == [False] * 250 + data["y"].isna().tolist()


def test_refusals():
    data = study()[0]
    fit, partial = fit_of(data), data.assign(rho=np.where(data["y"].notna(), 1 / 6, np.nan))
    for call, message in [
        (lambda: fit.choose_labels(1251), "exceeds the 1,250"),
        (lambda: fit.choose_labels(0), "at least 1"),
        (lambda: fit.choose_labels(5, torchss.ATE), "parentheses"),
        (lambda: fit_of(data.dropna()).choose_labels(5), "no unlabeled rows"),
        (lambda: fit_of(partial, labeling="rho").choose_labels(5), "missing on unlabeled"),
    ]:
        with pytest.raises(torchss.InputError, match=message):
            call()


@pytest.fixture
def keyed():
    data, y, _ = study()
    data.insert(0, "id", [f"{number:06}" for number in data.index])
    data.to_csv("study.csv", index=False)
    return data, y


@pytest.mark.parametrize("output", ["review.csv", "review.xlsx"])
def test_the_sheet_holds_all_that_the_next_fit_needs(keyed, output, capsys):
    data, y = keyed
    assert main(f"choose study.csv {LINEAR} --n 100 --key id --output {output}".split()) == 0
    assert "--labeling labeling" in " ".join(capsys.readouterr().out.split())
    read = pd.read_csv if output.endswith("csv") else pd.read_excel
    sheet, plan = read(output, dtype={"id": str}), fit_of(data.drop(columns="id")).choose_labels(100)
    rows = np.r_[np.flatnonzero(plan["chosen"]), np.flatnonzero(data["y"].notna())]
    assert list(sheet.columns) == ["id", "review", "y", "labeling", "torchss_design"]
    shuffled = sheet["id"][:100].astype(int).to_numpy()
    assert sorted(shuffled) == rows[:100].tolist() != shuffled.tolist()
    rows[:100] = shuffled
    assert sheet["id"].tolist() == data["id"][rows].tolist()
    assert sheet["review"].tolist() == ["yes"] * 100 + ["no"] * 250
    np.testing.assert_allclose(sheet["y"], data["y"][rows], rtol=1e-12)
    np.testing.assert_allclose(sheet["labeling"], plan["labeling"][rows], rtol=1e-12)
    merged = data.drop(columns="y").merge(sheet.assign(y=y[rows]).drop(columns="review"), how="left")
    merged.to_csv("next.csv", index=False)
    assert main(f"estimate next.csv {LINEAR} --covariates x1 x2 --labeling labeling --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["n_labeled"] == 350


def test_a_loaded_fit_takes_keys_only_from_its_data(keyed, capsys):
    data = keyed[0]
    assert main(f"choose study.csv {LINEAR} --n 50 --key id --output a.csv --save fit.torchss".split()) == 0
    load = "--load fit.torchss --n 50 --output"
    assert main(f"choose study.csv --key id {load} b.csv".split()) == 0
    assert Path("a.csv").read_bytes() == Path("b.csv").read_bytes()
    capsys.readouterr()
    assert main(f"choose {load} c.csv --all-rows --json --level 0.9".split()) == 0
    (widths,) = json.loads(capsys.readouterr().out)["results"]
    at_95 = torchss.load("fit.torchss").choose_labels(50).attrs
    for name in ("random_width", "all_labeled_width"):
        assert widths[name] == pytest.approx(at_95[name][0] * 1.645 / 1.96, rel=0.01)
    numbered = pd.read_csv("c.csv")["row"]
    assert len(numbered) == 1500 and (numbered[:300] == pd.read_csv("a.csv")["id"] + 1).all()
    data[::-1].to_csv("reversed.csv", index=False)
    data.assign(id=data.index // 2).to_csv("repeated.csv", index=False)
    for flags, message in [
        (f"reversed.csv --key id {load} d.csv", "wrong rows"),
        (f"repeated.csv --key id {load} d.csv", "several rows"),
        (f"study.csv --key id {load} study.csv", "overwrite"),
        (f"--key id {load} d.csv", "data file"),
        (f"{load} d.txt", ".xlsx or .csv"),
    ]:
        assert main(["choose", *flags.split()]) == 2
        assert message in capsys.readouterr().err
    assert not Path("d.csv").exists()


def test_text_stays_text_and_numbers_keep_their_digits():
    texts, number = ["=1+1", "@SUM(A1)", "-a", "-12", "007", "#N/A", "é"], 0.1 + 0.2
    frame = pd.DataFrame({"=key": texts, "value": -number, "long": 2**60})
    assert write_spreadsheet("a.xlsx", frame) == 0 and write_spreadsheet("a.csv", frame) == 4
    keys, values, longs = openpyxl.load_workbook("a.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in keys] == [(text, "s") for text in ["=key", *texts]]
    assert (values[1].value, longs[1].value) == (-number, str(2**60))
    written = pd.read_csv("a.csv", dtype=str, keep_default_na=False)
    assert written["'=key"].tolist() == ["'=1+1", "'@SUM(A1)", "'-a", *texts[3:]]
    assert float(written["value"][0]) == -number


@pytest.mark.parametrize(("allowance", "expected"), [(0, [0.02, 0.18]), (1, [0.08, 0.12]), (1e3, [0.1, 0.1])])
def test_a_draw_that_is_forecast_to_lose_is_mixed_with_a_random_one(allowance, expected):
    def width(probability):
        """Neyman's variance, an allowance at the largest weight, and a component with no forecast."""
        variance = np.array([1, 81]) @ (1 / probability) + allowance * 2 / probability.min() ** 2
        return np.array([variance**0.5, np.nan])

    found = no_worse_than_random(np.array([0.02, 0.18]), np.full(2, 0.1), width)
    np.testing.assert_allclose(found, expected)
