"""A censored time is read with its status, refused when it cannot be right, and carried through a review."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchss
from torchss.cli import main
from torchss.data.ingest.assembly import load_study
from torchss.data.roles import Roles

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
N = 600
N_LABELED = 200
RANDOM = np.random.default_rng(0)
LIFE = RANDOM.exponential(900, N).round() + 1
END = RANDOM.uniform(200, 2000, N).round()
DIED = (LIFE <= END).astype(int)
WHOLE = pd.DataFrame(
    {"x": RANDOM.normal(size=N), "t": np.arange(N) % 2, "days": np.minimum(LIFE, END), "status": DIED}
)
IS_LABELED = np.arange(N) < N_LABELED
THREE = np.where(np.arange(N) % 7 == 0, 2, DIED)


def hidden(data=WHOLE, columns=("days", "status")):
    return data.assign(**{name: data[name].where(IS_LABELED) for name in columns})


def study(data, status="status", horizon=700, unlabeled=None, key=None, **options):
    return load_study(
        data, unlabeled, Roles("days", "t", status=status, key=key), None, 0, horizon=horizon, **options
    )


def fit(data, **options):
    return torchss.fit(
        data,
        "days",
        "t",
        status="status",
        horizon=700,
        propensity_model=0.5,
        outcome_model="linear",
        **options,
    )


def warned(found):
    return [finding.code for finding in found.findings if finding.warns]


@pytest.mark.parametrize(
    ("name", "censored", "event", "options", "is_guess"),
    [
        ("status", 0, 1, {}, False),
        ("status", False, True, {}, False),
        ("died", "No", "Yes", {}, False),
        ("status", "Alive", "Dead", {}, False),
        ("status", "censored", "stroke", {}, False),
        ("status", "0:LIVING", "1:DECEASED", {}, False),
        ("status", 1, 2, {}, True),
        ("status", 2, 1, {"event": 1}, False),
        ("cens", 0, 1, {}, True),
        ("censored", 1, 0, {}, True),
        ("CNSR", 1, 0, {}, True),
        ("is_alive", "yes", "no", {}, True),
        ("censored", 0, 1, {"censored": 0}, False),
    ],
)
def test_each_coding_gives_the_same_label(name, censored, event, options, is_guess):
    data = hidden(WHOLE.assign(status=WHOLE.status.map({0: censored, 1: event})))
    found = study(data.rename(columns={"status": name}), name, **options)
    np.testing.assert_array_equal(found.labeled.outcome, WHOLE[["days", "status"]][:N_LABELED])
    assert np.isnan(found.unlabeled.sample.outcome).all()
    assert [covariate.name for covariate in found.covariates] == ["x"]
    assert warned(found) == ["status_guessed"] * is_guess


def test_value_labels_are_read_by_their_words(tmp_path):
    labels = {"status": {1: "Dead", 2: "Alive"}}
    WHOLE.assign(status=2 - DIED).to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    found = study(tmp_path / "a.dta")
    np.testing.assert_array_equal(found.labeled.outcome[:, 1], DIED)
    assert (found.censoring.event, warned(found)) == ("Dead", [])


def test_a_third_status_competes_unless_it_is_censored():
    data = WHOLE.assign(status=np.array(["alive", "relapse", "moved"])[THREE])
    np.testing.assert_array_equal(study(data, event="relapse").labeled.outcome[:, 1], THREE)
    found = study(data, censored=["alive", "moved"])
    np.testing.assert_array_equal(found.labeled.outcome[:, 1], THREE == 1)
    assert not found.censoring.has_competing_events
    assert warned(study(WHOLE.assign(status=THREE))) == ["status_guessed"]
    with pytest.raises(torchss.InputError, match="several kinds of event"):
        study(data)


def test_durations_are_read_as_days():
    found = study(hidden(WHOLE.assign(days=pd.to_timedelta(WHOLE.days, unit="D"))))
    np.testing.assert_array_equal(found.labeled.y, WHOLE.days[:N_LABELED])


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (WHOLE.assign(days=WHOLE.days - 50), {}, "negative time"),
        (hidden(columns=["status"]), {}, "no status"),
        (hidden().assign(days=lambda data: data.days.mask(data.index == 3)), {}, "no time.*data row 4"),
        (WHOLE.assign(days=WHOLE.days.where(DIED == 1)), {}, "last contact"),
        (WHOLE, {"horizon": None}, r"about horizon=\d+"),
        (WHOLE, {"horizon": 5000}, "past the last follow-up"),
        (WHOLE, {"horizon": -1}, "positive number"),
        (WHOLE, {"horizon": 0.5}, "no events"),
        (WHOLE.assign(status=0), {}, "no events"),
        (WHOLE, {"status": None}, "needs status"),
        (WHOLE, {"status": None, "horizon": None, "censored": 0}, "needs status"),
        (WHOLE, {"status": "t"}, "both the status"),
        (WHOLE, {"event": 1, "censored": 1}, "both name"),
        (WHOLE, {"censored": "lost"}, "not a value"),
        (WHOLE.assign(days=pd.to_datetime(WHOLE.days, unit="D")), {}, "holds dates"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(torchss.InputError, match=message):
        study(data, **options)


def test_few_rows_at_the_horizon():
    assert warned(study(WHOLE, horizon=WHOLE.groupby("t").days.max().min())) == ["few_at_horizon"]


def test_a_registry_may_give_every_status():
    found = study(hidden(columns=["days"]))
    assert (len(found.labeled), warned(found)) == (N_LABELED, [])
    assert np.isnan(found.unlabeled.sample.outcome).all()
    mostly_deaths = WHOLE.assign(days=WHOLE.days.where(IS_LABELED | (DIED == 1)))
    assert warned(study(mostly_deaths)) == ["labeling_follows_status"]


def test_a_labels_table_and_a_streamed_cohort(tmp_path):
    data = WHOLE.assign(id=np.arange(N))
    labels = data.loc[IS_LABELED, ["id", "days", "status"]][::-1]
    expected = WHOLE[["days", "status"]][:N_LABELED]
    np.testing.assert_array_equal(
        study(data[["id", "x", "t"]], key="id", labels=labels).labeled.outcome, expected
    )
    WHOLE.to_csv(tmp_path / "cohort.csv", index=False)
    found = study(WHOLE[:N_LABELED], unlabeled=tmp_path / "cohort.csv")
    assert (found.unlabeled.n_rows, warned(found)) == (N - N_LABELED, ["copies_removed"])
    assert np.isnan(found.unlabeled.sample.outcome).all()


@pytest.mark.parametrize(
    ("outcome", "flag", "warns"),
    [
        ("days", "censored", True),
        ("time", "status", True),
        ("futime", "fustat", True),
        ("OS_MONTHS", "OS_STATUS", True),
        ("days_to_stroke", "stroke_event", True),
        ("survival_time", "sex", True),
        ("y", "cens", True),
        ("cost", "died", False),
        ("length_of_stay", "died", False),
        ("hospital_days", "died", False),
        ("days", "marital_status", False),
        ("visits", "status", False),
        ("income", "census", False),
    ],
)
def test_an_undeclared_status(outcome, flag, warns):
    data = WHOLE.rename(columns={"days": outcome, "status": flag})
    found = load_study(data, None, Roles(outcome, "t", exclude=[flag]), None, 0)
    assert warned(found) == ["status_undeclared"] * warns


def test_a_flag_of_the_end_of_the_study_is_an_undeclared_status():
    data = WHOLE[["x", "t"]].assign(days=np.minimum(LIFE, 1000), arrest=LIFE < 1000)
    assert warned(study(data, None, None)) == ["status_undeclared"]


def test_a_saved_fit_says_what_it_counted(tmp_path):
    fit(hidden(WHOLE.assign(status=THREE)), event=1).save(tmp_path / "a.torchss")
    summary = " ".join(torchss.load(tmp_path / "a.torchss").summary().split())
    n_censored, n_events, n_competing = np.bincount(THREE[:N_LABELED])
    assert f"the event is 1 ({n_events} rows" in summary
    assert f"2 is a competing event ({n_competing} rows); 0 is censored ({n_censored} rows)" in summary


def test_the_checks_know_of_censoring():
    def codes(data, **options):
        return [message.code for message in fit(hidden(data), **options).warnings]

    # The date of entry is no leak, but those who entered late could not have reached the horizon.
    assert codes(WHOLE.assign(entry=-END)) == ["follow_up_unlikely"]
    assert "outcome_leak" in codes(WHOLE.assign(dead=DIED))
    relapse = np.where(DIED == 1, LIFE / 2, np.nan)
    assert codes(WHOLE.assign(relapse=relapse), surrogates=["relapse"]) == []
    months = np.fmin(relapse, END) / 30
    assert "surrogate_copies_time" in codes(WHOLE.assign(relapse=months), surrogates=["relapse"])
    assert "few_by_horizon" in codes(WHOLE.assign(status=DIED * ((WHOLE.t == 0) | (WHOLE.index < 6))))


def test_the_residuals_are_those_of_the_time_up_to_the_horizon():
    complete = WHOLE.assign(days=LIFE, status=1)
    influence = fit(complete).diagnostics().influence.sort_index()
    np.testing.assert_allclose(influence["outcome"], np.minimum(LIFE, 700), rtol=0.02)


def test_a_hazard_ratio_is_explained(capsys):
    with pytest.raises(AttributeError, match="RMST"):
        torchss.HazardRatio()
    assert main(["estimate", "a.csv", "--outcome", "days", "--estimand", "cox"]) == 2
    assert "rmst" in capsys.readouterr().err


def test_two_waves_of_review(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = np.where(DIED == 1, "dead", np.where(np.arange(N) % 3, "alive", "lost"))
    WHOLE[["x", "t"]].assign(id=np.arange(N)).to_csv("data.csv", index=False)
    flags = (
        "data.csv --outcome days --status status --event dead --censored alive lost --treatment t --key id"
    )
    flags += " --horizon 700 --propensity-model 0.5 --outcome-model linear"

    def review(path, n_rows):
        book = openpyxl.load_workbook(path)
        sheet = book["Review"]
        assert [cell.value for cell in sheet[1]][:4] == ["id", "review", "days", "status"]
        (dropdown,) = sheet.data_validations.dataValidation
        assert dropdown.formula1 == '"dead,alive,lost,Unsure"' and str(dropdown.sqref).startswith("D2")
        keys = []
        for key, _, time, status, *_ in sheet.iter_rows(min_row=2, max_row=n_rows + 1):
            keys.append(int(key.value))
            time.value = WHOLE.days[keys[-1]]
            status.value = str(words[keys[-1]])
        book.save(path)
        return keys

    assert main(f"choose {flags} --n 150 --output one.xlsx".split()) == 0
    keys = review("one.xlsx", 150)
    assert main(f"choose {flags} --n 150 --output one.xlsx".split()) == 2
    assert main(f"choose {flags} --labels one.xlsx --n 60 --output two.xlsx".split()) == 0
    keys += review("two.xlsx", 40)
    capsys.readouterr()
    assert main(f"estimate {flags} --labels two.xlsx --json --output out.csv".split()) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["n_labeled"], printed["event"], printed["censored"]) == (190, "dead", ["alive", "lost"])
    assert (printed["n_events"], printed["results"][0]["estimand"]) == (DIED[keys].sum(), "rmst")
    assert pd.read_csv("out.csv").loc[0, "n_censored"] == 190 - DIED[keys].sum()
