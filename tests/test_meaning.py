"""What the columns are taken to mean: the control, the event, categories, missing codes, labels and keys."""

import numpy as np
import pandas as pd
import pytest

from torchss.data.arms import find_arm
from torchss.data.ingest.assembly import load_study
from torchss.data.roles import Roles
from torchss.errors import InputError
from torchss.io.table import frame_table

N = 400


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    y = np.where(np.arange(N) < 150, random.normal(130, 10, N), np.nan)
    return pd.DataFrame({"y": y, "t": np.arange(N) % 2, "x": random.normal(size=N)})


def load(data, unlabeled=None, control=None, labels=None, event=None, value_labels=None, **roles):
    if value_labels:
        data = frame_table(data, "the data")
        data.value_labels = value_labels
    return load_study(data, unlabeled, Roles("y", "t", **roles), control, 0, (), labels, event)


def warned(study):
    return [finding.code for finding in study.findings if finding.warns]


def found(study, code, *names):
    """The named values of each finding with this code."""
    return [
        tuple(finding.values[name] for name in names) for finding in study.findings if finding.code == code
    ]


def missing_codes(study):
    return found(study, "missing_code", "column", "code", "rows")


def names(study):
    return [covariate.name for covariate in study.covariates]


@pytest.mark.parametrize(
    "pair",
    [
        "No statin/Atorvastatin", "Not exposed/Exposed", "non-user/Current user", "Unvaccinated/Boosted",
        "Without aspirin/Aspirin", "Standard of care/Intervention", "Sham surgery/Arthroscopy", "Wait-list/CBT",
        "Vehicle/Drug", "5 mg/10 mg", "(5, 10]/(10, 20]", "<65/65+", "Inactive/Active", "never_smoker/current", "F/T",
    ],
)  # fmt: skip
def test_the_control_is_read_from_the_names(table, pair):
    arms = pair.split("/")
    study = load(table.assign(t=np.array(arms)[table.t]))
    assert study.arms == arms and not warned(study)
    np.testing.assert_array_equal(study.labeled.arm, table.t[:150])


@pytest.mark.parametrize("pair", ["Alpha/Beta", "Enoxaparin/Unfractionated heparin", "Drug/Not recorded"])
def test_a_guessed_control_is_said(table, pair):
    arms = pair.split("/")
    table = table.assign(t=np.array(arms)[table.t])
    assert load(table).arms == arms
    assert found(load(table), "control_guessed", "other") == [(repr(arms[1]),)]
    assert not warned(load(table, control=arms[0]))


def test_a_declared_order_gives_the_control(table):
    ordered = pd.Categorical.from_codes(table.index % 3 + 1, ["Unused", "Low", "Mid", "High"], ordered=True)
    assert load(table.assign(t=ordered)).arms == ["Low", "Mid", "High"]
    assert load(table.assign(t=pd.cut(6 + 10 * table.t, [5, 10, 20]))).arms == ["(5, 10]", "(10, 20]"]
    contrary = load(table.assign(t=pd.Categorical.from_codes(table.t, ["Statin", "No statin"], ordered=True)))
    assert contrary.arms[0] == "Statin" and warned(contrary) == ["control_guessed"]


def test_y_and_yes_are_one_arm(table):
    words = np.array(["N", "Y", "no", "yes"])[table.index % 4]
    study = load(table.assign(t=words), table.assign(t=table.t > 0, x=table.x + 0.1))
    assert study.arms == ["N", "Y"] and find_arm(study.arms, "yes", "arm") == 1
    np.testing.assert_array_equal(study.unlabeled.sample.arm, study.unlabeled.sample.position % 2)


def test_value_labels(table):
    table = table.assign(t=table.t + 1, site=table.index % 3, scale=table.index % 11)
    labels = {
        "t": {1: "Warfarin", 2: "Apixaban"},
        "site": {0: "c", 1: "b", 2: "b"},
        "scale": {0: "Left", 10: "Right"},
    }
    study = load(table, table.assign(x=table.x + 0.1), value_labels=labels)
    assert study.arms == ["Warfarin", "Apixaban"] and not warned(study)
    assert [covariate.levels for covariate in study.covariates] == [None, ["b (1)", "b (2)", "c"], None]
    for control in (2, "2", "apixaban"):
        assert load(table, control=control, value_labels=labels).arms[0] == "Apixaban"
    table.loc[7, "scale"] = 99
    study = load(table, value_labels={"scale": {99: "refused"}})
    assert found(study, "missing_code", "code", "meaning", "rows") == [("99", " ('refused')", 1)]


def test_the_event(table):
    dead = (table.y > 130).astype(float).where(table.y.notna())
    words = dead.map({0: "Alive", 1: "Dead"}).mask(dead.eq(1) & (table.t == 1), "DEAD ")
    for values, options in [
        (words, {"event": "dead"}),
        (words.astype("category"), {"event": "Dead"}),
        (dead + 1, {"event": "2"}),
        (dead.map({0: "yes", 1: "no"}), {"event": "no"}),
        (dead.map({0: "N", 1: "Y"}), {}),
        (dead, {"value_labels": {"y": {0: "Alive", 1: "Dead"}}}),
        (2 - dead, {"value_labels": {"y": {1: "Yes", 2: "No"}}}),
        (2 - dead, {"value_labels": {"y": {1: "Dead", 2: "Alive"}}, "event": "Dead"}),
    ]:
        np.testing.assert_array_equal(load(table.assign(y=values), **options).labeled.y, dead[:150])
    for values, event, message in [
        (words, None, "'Alive' or .*event="),
        (words, "Died", "Choose from"),
        (words.fillna("Unknown"), "Dead", "has 3: .*'Unknown'.*missing="),
    ]:
        with pytest.raises(InputError, match=message):
            load(table.assign(y=values), event=event)


DRAWS = {
    "age": lambda r: r.integers(18, 90, N),
    "scale": lambda r: r.integers(1, 6, N),
    "binary": lambda r: r.integers(2, size=N),
    "cost": lambda r: r.lognormal(7, 1, N),
    "normal": lambda r: r.normal(size=N),
    "top-coded age": lambda r: r.normal(70, 15, N).round().clip(0, 99),
    "capped Pareto": lambda r: (30 * r.pareto(0.8, N)).round().clip(0, 9999),
    "zero-inflated": lambda r: (r.random(N) < 0.1) * r.lognormal(5, 1.5, N).round().clip(0, 999),
    "counts": lambda r: r.negative_binomial(1, 0.6, N),
    "change": lambda r: r.integers(-1, 40, N),
    "floored": lambda r: r.standard_t(2, N).clip(-9, 9),
}


@pytest.mark.parametrize(
    ("kind", "code"),
    [("age", 999), ("age", -9), ("age", -1), ("scale", 9), ("binary", -9), ("cost", -99), ("normal", 99.9)],
)
def test_a_missing_code_is_pointed_out(table, kind, code):
    table["z"] = DRAWS[kind](np.random.default_rng(1))
    coded = table.assign(z=np.where(table.index % 40, table.z, code), x=table.x + 0.1)
    for study in (load(coded), load(coded, surrogates=["z"]), load(table, coded)):
        assert missing_codes(study) == [("z", str(code), 10)]


def test_codes_in_the_outcome_and_side_by_side(table):
    assert missing_codes(load(table.fillna(-99))) == [("y", "-99", 250)]
    study = load(table.assign(x=np.r_[998, 999, 999, table.x[3:]]))
    assert missing_codes(study) == [("x", "998", 1), ("x", "999", 2)]


def test_real_values_are_not_taken_for_codes(table):
    random = np.random.default_rng(2)
    columns = {f"{kind} {copy}": draw(random) for kind, draw in DRAWS.items() for copy in range(10)}
    assert not warned(load(table.join(pd.DataFrame(columns))))


def test_free_text_is_no_default_covariate(table):
    table["seen"] = [f"call back in {row} days" if row % 30 == 0 else "" for row in table.index]
    table["hospital"] = np.array(["St Mary General Hospital", "Royal Free Hospital", ""])[table.index % 3]
    assert names(load(table)) == ["x", "hospital"]
    assert found(load(table), "notes_left_out", "column") == [("seen",)]
    assert "seen" in names(load(table, categorical=["seen"]))
    assert not warned(load(table, exclude=["Seen"]))


def test_letter_case(table):
    table["site"] = np.array(["BERN", "Bern", "Bern", "Genf"])[table.index % 4]
    table["sex"] = np.array(["M", "m", "F", "F", "M"])[table.index % 5]
    table["gene"] = np.array(["AA", "Aa", "aa"])[table.index % 3]
    study = load(table, table.assign(site="genf", x=table.x + 0.1))
    assert [c.levels for c in study.covariates[1:]] == [["Bern", "Genf"], ["F", "M"], ["AA", "Aa", "aa"]]
    assert ("BERN", "Bern") in found(study, "case_merged", "variant", "shown")
    assert warned(study) == ["case_kept"] and found(study, "case_kept", "column") == [("gene",)]
    assert not warned(load(table, categorical=["gene"]))


@pytest.mark.parametrize(("labeling", "column"), [("random", None), ("estimate", None), ("rho", "rho")])
def test_roles_are_picked_from_the_arguments_of_fit(labeling, column):
    arguments = {"outcome": "y", "key": "id", "surrogates": None, "labeling": labeling, "seed": 3}
    expected = Roles("y", key="id", labeling=column, propensities=["p"])
    assert Roles.from_arguments(arguments, ["p"]) == expected


def test_exclude_and_key(table):
    table = table.assign(id=table.index, z=table.x**2)
    assert names(load(table, key="id", exclude="z")) == ["x"]
    assert names(load(table, covariates=["x", "z"], exclude=["x"])) == ["z"]
    with pytest.raises(InputError, match="Did you mean 'id'"):
        load(table, exclude=["idd"])


@pytest.fixture
def cohort(table):
    return table.drop(columns="y").assign(id=table.index + 1)


@pytest.fixture
def sheet(table):
    return table[["y"]].assign(id=table.index + 1)[:150][::-1].reset_index(drop=True)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(int, float), (int, " {}.0".format), ("{:05}".format, int), ("ab{}".format, "AB{} ".format),
     (lambda key: 2**60 + key, lambda key: str(2**60 + key))],
)  # fmt: skip
def test_keys_meet_however_they_are_typed(table, cohort, sheet, ours, theirs):
    study = load(
        cohort.assign(id=cohort.id.map(ours)), labels=sheet.assign(id=sheet.id.map(theirs)), key="id"
    )
    np.testing.assert_array_equal(study.labeled.y, table.y[:150])
    assert names(study) == ["x"] and study.unlabeled.n_rows == 250 and not study.findings


def test_labels_are_never_dropped(table, cohort, sheet):
    def adding(key, y):
        return pd.concat([sheet, pd.DataFrame({"id": [key], "y": [y]})])

    assert found(load(cohort, labels=adding("01", table.y[0]), key="id"), "labels_repeated", "keys") == [
        ("'01'",)
    ]
    assert found(load(cohort, labels=adding(300, np.nan), key="id"), "labels_blank", "keys") == [("'300'",)]
    assert len(load(cohort.assign(y=table.y), labels=adding(300, 125.0), key="id").labeled) == 151
    for options, message in [
        ({"labels": adding(777, 1.0)}, "match no row.*'777'"),
        ({"labels": adding(777, 1.0), "unlabeled": cohort.assign(id=cohort.id + N)}, "unlabeled table"),
        ({"labels": adding(np.nan, 1.0)}, "no key"),
        ({"labels": adding(1, 1.0)}, "'1' is repeated"),
        ({"labels": adding(2.0**60, 1.0)}, "last digits"),
        ({"data": cohort.assign(id=cohort.id.astype(str).replace("400", "017"))}, "ambiguous"),
        ({"data": cohort.assign(y=table.y + 1)}, "conflict on 150 rows"),
        ({"key": None}, "needs key"),
    ]:
        with pytest.raises(InputError, match=message):
            load(**{"data": cohort, "labels": sheet, "key": "id"} | options)


def test_the_sheet_supplies_probabilities_and_folds(cohort, sheet, tmp_path):
    sheet = sheet.assign(
        review="yes", labeling=sheet.id / 200, fold=sheet.id % 2, y=sheet.y.mask(sheet.id == 150)
    )
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    for data in (cohort, cohort.assign(labeling=0.1)):
        study = load(data, labels=tmp_path / "sheet.csv", key="id", labeling="labeling", folds="fold")
        np.testing.assert_allclose(study.labeled.known_labeling, np.arange(1, 150) / 200)
        np.testing.assert_array_equal(study.labeled.given_fold, np.arange(149) % 2)
        assert names(study) == ["x"]
        assert "reviews_skipped" in warned(study) and found(study, "reviews_skipped", "keys") == [("'150'",)]


def test_rows_of_weight_zero_are_not_read(table, tmp_path, monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 100)
    table["w"] = np.sign(table.index % 7)
    table["t"] = table.t.mask(table.w == 0, 5)
    second = table.assign(x=table.x + 0.1)
    studies = []
    for name, rows in (("whole", table.w >= 0), ("kept", table.w > 0)):
        second[rows].to_csv(tmp_path / name, index=False)
        studies.append(load(table[rows], tmp_path / name, weights="w"))
    whole, kept = (
        [s.labeled, s.unlabeled.sample, *next(zip(*(h.chunks() for h in s.unlabeled.shards), strict=True))]
        for s in studies
    )
    for ours, theirs in zip(whole, kept, strict=True):
        np.testing.assert_array_equal(ours.x, theirs.x)
        np.testing.assert_array_equal(ours.serial, theirs.position)
        np.testing.assert_allclose(ours.x[:, 0], np.r_[table.x, second.x][ours.position])
    assert found(studies[0], "zero_weights", "rows") == [(116,)]
    with pytest.raises(InputError, match="data row 21,"):
        load(table.assign(x=table.x.mask(table.index == 20, np.inf)), weights="w")
