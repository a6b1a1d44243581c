"""The treatment as the expensive label: reading it, reviewing it, checking it and reporting it."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import codes, linear_fit

import torchss
from torchss import InputError
from torchss.api.fitted import contents_of
from torchss.cli import main
from torchss.diagnostics.baseline import Cohort

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
OPTIONS = {"expensive": "treatment", "surrogates": ["guess"], "key": "id"}
STUDY = "--outcome y --treatment t --expensive treatment --surrogates guess --key id"
LINEAR = "--outcome-model linear --propensity-model linear"


def cohort(n=2000):
    """Every column on every row. The effect is 1, and the guess is right 90% of the time."""
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    t = (random.random(n) < 1 / (1 + np.exp(-0.7 * x))).astype(int)
    guess = np.where(random.random(n) < 0.9, t, 1 - t)
    return pd.DataFrame(
        {"id": np.arange(n), "x": x, "t": t, "guess": guess, "y": t + x + random.normal(size=n)}
    )


def hidden(data, *columns, n=300):
    return data.assign(**{name: data[name].where(data.index < n) for name in columns})


def study_of(fit):
    return contents_of(fit).study


def ate(fit):
    result = fit.estimate(torchss.ATE())
    return result.estimate[0], result.std_error[0]


def test_every_way_to_give_the_rows_has_one_estimate(tmp_path, monkeypatch):
    data = cohort()
    fit = linear_fit(hidden(data, "t"), **OPTIONS)
    estimate, error = ate(fit)
    assert (fit.n_labeled, fit.n_unlabeled) == (300, 1700) and not fit.warnings
    assert abs(estimate - 1) < 3 * error
    assert error < 0.85 * ate(linear_fit(data[:300], covariates=["x"]))[1]

    joined = linear_fit(data.drop(columns="t"), labels=data[["id", "t"]][:300], **OPTIONS)
    assert ate(joined) == pytest.approx((estimate, error))
    data[300:].drop(columns="t").to_parquet(tmp_path / "rest.parquet")
    apart = linear_fit(data[:300], unlabeled=tmp_path / "rest.parquet", **OPTIONS)
    assert ate(apart) == pytest.approx((estimate, error))

    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 1000)
    streamed = linear_fit(data[:300], unlabeled=tmp_path / "rest.parquet", **OPTIONS)
    assert study_of(streamed).unlabeled.shards
    assert ate(streamed)[0] == pytest.approx(estimate, abs=error / 2)
    streamed.save(tmp_path / "fit.torchss")
    loaded = torchss.load(tmp_path / "fit.torchss")
    assert study_of(loaded).label_is_treatment and study_of(loaded).unlabeled_have_outcomes
    assert ate(loaded) == pytest.approx(ate(streamed))


def test_an_event_is_coded_alike_in_the_unlabeled_file(tmp_path):
    data = cohort(800)
    died = data.y > 0.5
    data["y"] = np.where(died, "Dead", "Alive")
    rest = data[300:].drop(columns="t")
    rest.assign(y=rest.y.str.upper()).to_csv(tmp_path / "rest.csv", index=False)
    sample = study_of(
        linear_fit(data[:300], unlabeled=tmp_path / "rest.csv", event="Dead", **OPTIONS)
    ).unlabeled.sample
    assert np.array_equal(sample.y, died[sample.position])
    with pytest.raises(InputError, match="neither of the outcome's values"):
        linear_fit(data[:300], unlabeled=rest.assign(y="Moved"), event="Dead", **OPTIONS)


def test_a_labels_table_keeps_the_codes_of_its_value_labels(tmp_path):
    data = cohort(800)
    sheet = data[["id"]].assign(t=data.t + 1)[:300]
    sheet.to_stata(tmp_path / "sheet.dta", write_index=False, value_labels={"t": {1: "No", 2: "Yes"}})
    fit = linear_fit(data.drop(columns="t"), labels=tmp_path / "sheet.dta", control=1, **OPTIONS)
    assert study_of(fit).arms == ["No", "Yes"]
    assert np.array_equal(study_of(fit).labeled.arm, data.t[:300])


def test_copies_of_reviewed_rows_are_left_out():
    data = cohort(800)
    fit = linear_fit(data[:300], unlabeled=data.drop(columns="t"), **OPTIONS)
    assert fit.n_unlabeled == 500 and codes(fit) == ["copies_removed"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d, {"expensive": "outcome"}, "expensive='treatment'"),
        (lambda d: d, {"expensive": "t"}, "the word 'outcome' or 'treatment'"),
        (lambda d: d, {"treatment": None}, "needs the treatment column"),
        (lambda d: hidden(d, "y", n=500), {}, "200 have the outcome 'y' and 300 lack it"),
        (lambda d: d.assign(y=d.y.mask(d.index == 3)), {}, "a labeled row with no outcome"),
        (lambda d: d.assign(t=np.nan), {}, "the treatment 't' is missing everywhere"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(InputError, match=message):
        linear_fit(change(hidden(cohort(800), "t")), **OPTIONS | options)


def test_both_columns_may_be_expensive():
    data = cohort()
    both = hidden(data, "t", "y")
    estimate, error = ate(linear_fit(both, **OPTIONS))
    assert abs(estimate - 1) < 3 * error
    plain = OPTIONS | {"expensive": "outcome"}
    assert ate(linear_fit(both, **plain)) == pytest.approx((estimate, error))
    sheet = data[["id", "t", "y"]][:300]
    assert ate(linear_fit(data.drop(columns=["t", "y"]), labels=sheet, **plain))[0] == pytest.approx(estimate)
    a_few = linear_fit(hidden(hidden(data, "y"), "t", n=500), **plain)
    assert ate(a_few) == pytest.approx((estimate, error))
    assert "treatments_set_aside" in [finding.code for finding in study_of(a_few).findings]


def test_the_checks_know_the_label():
    data = cohort()
    some = hidden(data, "t")
    assert "guess_among_covariates" in codes(linear_fit(some, expensive="treatment", key="id"))
    assert "surrogate_is_outcome" in codes(
        linear_fit(some.assign(guess=some.t.fillna(some.guess)), **OPTIONS)
    )
    (found,) = [f for f in contents_of(linear_fit(some, **OPTIONS)).findings if f.code == "guess_agreement"]
    assert found.values["share"] == pytest.approx((data.t == data.guess)[:300].mean())

    chance = np.where(data.y > 1, 0.4, 0.1)
    by_outcome = data.assign(t=data.t.where(np.random.default_rng(1).random(len(data)) < chance))
    fit = linear_fit(by_outcome, **OPTIONS)
    assert "labeling_not_random" in codes(fit) and fit.diagnostics().labeling.index[0] == "y"
    known = linear_fit(by_outcome.assign(chance=chance), labeling="chance", **OPTIONS)
    for weighted in (known, linear_fit(by_outcome, labeling="estimate", **OPTIONS)):
        estimate, error = ate(weighted)
        assert abs(estimate - 1) < 3 * error
    line = Cohort(contents_of(known).evidence(0)).outcome()
    treated = by_outcome.t == 1
    assert line.mean[1] == pytest.approx(np.average(data.y[treated], weights=1 / chance[treated]))
    assert line.mean[-1] == pytest.approx(data.y.mean())


def test_the_report_names_the_label(tmp_path):
    fit = linear_fit(hidden(cohort(800), "t"), **OPTIONS)
    assert "The label is the treatment, t." in fit.estimate(torchss.ATE()).summary()
    fit.report(tmp_path / "report.html", [torchss.ATE()], row_level=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The treatment, t, was observed in 300 of 800 records" in page
    assert "The rows with a treatment are a random sample" in page
    assert "expensive=" in page and "is withheld, since" not in page


def fill_in(path, truth, columns, n):
    """Answer the first rows of a workbook, as a reviewer would. Returns its header and its dropdowns."""
    book = openpyxl.load_workbook(path)
    sheet = book["Review"]
    header = [cell.value for cell in sheet[1]]
    for row in sheet.iter_rows(min_row=2, max_row=n + 1):
        for name in columns:
            row[header.index(name)].value = truth.loc[int(row[0].value), name]
    book.save(path)
    return header, [rule.formula1 for rule in sheet.data_validations.dataValidation]


@pytest.mark.parametrize("columns", [["t"], ["t", "y"]])
def test_two_waves_of_review(columns, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth = cohort(1000)
    truth["t"] = np.where(truth.t, "Statin", "Placebo")
    truth.drop(columns=columns).to_csv("cohort.csv", index=False)
    choose = f"choose cohort.csv {STUDY} {LINEAR}"
    first = f"{choose} --n 200 --stratify guess --choices Placebo Statin --output one.xlsx".split()
    assert main(first) == 0
    header, _ = fill_in("one.xlsx", truth, columns, 160)  # it stops early
    assert header == ["id", "review", *columns, "labeling", "torchss_design"]
    assert main(first) == 2 and "would overwrite" in capsys.readouterr().err

    assert main(f"{choose} --labels one.xlsx --n 60 --output two.xlsx".split()) == 0
    assert fill_in("two.xlsx", truth, columns, 60) == (header, ['"Placebo,Statin,Unsure"'])
    capsys.readouterr()
    assert main(f"estimate cohort.csv {STUDY} {LINEAR} --labels two.xlsx --json".split()) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["n_labeled"], answer["expensive"], answer["control"]) == (220, "treatment", "Placebo")
    (result,) = answer["results"]
    assert abs(result["estimate"] - 1) < 3 * result["std_error"]
