"""A review from the first sheet to the estimate: nothing is overwritten, and a sheet carries its design."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchss
from torchss.cli import main
from torchss.data.first_sample import first_sample
from torchss.data.ingest.assembly import load_study
from torchss.data.roles import Roles

STUDY = "cohort.csv --outcome y --treatment t --key id --surrogates code --n-folds 2"
STUDY += " --propensity-model linear --outcome-model linear"
LINEAR = {"propensity_model": "linear", "outcome_model": "linear", "n_folds": 2}
RANDOM = np.random.default_rng(0)
COHORT = pd.DataFrame({"id": range(600), "x": RANDOM.normal(size=600), "t": RANDOM.integers(0, 2, 600)})
COHORT["code"] = (np.arange(600) < 100).astype(int)
TRUTH = pd.Series(np.where(RANDOM.random(600) < 0.2 + 0.5 * COHORT["code"], "Yes", "No"))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COHORT.to_csv("cohort.csv", index=False)


def choose(flags):
    return main(f"choose {STUDY} {flags}".split())


def filled(path, stop=None):
    sheet = pd.read_csv(path) if path.endswith("csv") else pd.read_excel(path)
    rows = sheet.index[sheet["review"] == "yes"][:stop]
    sheet["y"] = sheet["y"].astype(object)
    sheet.loc[rows, "y"] = TRUTH[sheet["id"][rows]].to_numpy()
    return sheet


def first_wave(path="one.csv", stop=None):
    assert choose(f"--n 100 --stratify code --choices Yes No --show x --output {path}") == 0
    return filled(path, stop)


def read(labels, data="cohort.csv", **options):
    return load_study(data, None, Roles("y", "t", key="id"), None, 0, labels=labels, **options)


def warned(study):
    return {finding.code for finding in study.findings if finding.warns}


def test_strata_share_the_first_sample_and_a_small_one_is_taken_whole():
    stratum = np.repeat([0, 1, 2], [900, 10, 90])
    chosen, probability = first_sample(stratum, 100, 0)
    assert np.bincount(stratum[chosen]).tolist() == [45, 10, 45]
    np.testing.assert_allclose(probability, np.array([0.05, 1, 0.5])[stratum])


def test_the_workbook_is_a_blind_form():
    sheet = first_wave("one.xlsx")
    assert not sheet["id"].is_monotonic_increasing
    book = openpyxl.load_workbook("one.xlsx")
    page = book["Review"]
    seen = [cell.value for cell in page[1] if not page.column_dimensions[cell.column_letter].hidden]
    assert seen == ["id", "review", "y", "x"] and "Unsure" in book["Instructions"]["A4"].value
    (dropdown,) = page.data_validations.dataValidation
    assert (dropdown.formula1, str(dropdown.sqref)) == ('"Yes,No,Unsure"', "C2:C101")


@pytest.mark.parametrize("path", ["one.csv", "one.xlsx"])
def test_no_output_replaces_a_filled_sheet(path, capsys):
    first_wave(path)
    sheet = first_wave(path, stop=70)  # a sheet that is still blank may be written again
    (sheet.to_csv if path.endswith("csv") else sheet.to_excel)(path, index=False)
    sheet.head(0).to_csv("empty.csv", index=False)
    content = Path(path).read_bytes()
    commands = [f"estimate {STUDY} {flag} {path}" for flag in ("--output", "--save", "--report")]
    commands += [
        f"choose {STUDY} --n 9 --output {path}",
        f"choose cohort.csv --outcome z --n 9 --output {path}",
    ]
    commands += [f"predict cohort.csv --load empty.csv --output {path}"]
    for command in commands:
        assert main(command.split()) == 2 and "70 labels" in capsys.readouterr().err
    assert Path(path).read_bytes() == content
    assert choose("--n 9 --output empty.csv") == 0


@pytest.mark.parametrize("path", ["one.csv", "one.xlsx"])
def test_a_sheet_that_cannot_be_read_is_kept_too(path, capsys):
    sheet = first_wave().assign(a="", b="").rename(columns={"a": "notes", "b": "notes"})
    (sheet.to_csv if path.endswith("csv") else sheet.to_excel)(path, index=False)
    assert choose(f"--n 9 --output {path}") == 2 and "cannot be checked" in capsys.readouterr().err


def test_python_keeps_a_filled_sheet_and_its_report_tells_of_the_review():
    sheet = first_wave(stop=70)
    sheet.to_csv("one.csv", index=False)
    content = Path("one.csv").read_bytes()
    fit = torchss.fit(COHORT, "y", "t", labels="one.csv", key="id", **LINEAR)
    for write in (fit.save, fit.report):
        with pytest.raises(torchss.InputError, match="70 labels"):
            write(Path("one.csv"))
    assert Path("one.csv").read_bytes() == content
    fit.report("page.html", row_level=False)
    assert "wave of review stopped after 70 of 100 records" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("path", "start"), [("locked.xlsx", b"\xd0\xcf\x11\xe0"), ("one.ods", b"PK\x03\x04")]
)
def test_a_workbook_that_cannot_be_opened_is_kept(path, start, capsys):
    Path(path).write_bytes(start + bytes(600))
    assert main(f"estimate {STUDY} --save {path}".split()) == 2
    assert "cannot be checked" in capsys.readouterr().err


def test_a_sheet_without_a_key_is_read_back_only_beside_its_unchanged_table(capsys):
    study = STUDY.replace("--key id", "--exclude id")
    flags = "--n 100 --stratify code"
    for _ in range(2):
        assert main(f"choose {study} {flags} --output new.csv".split()) == 0
        sheet = pd.read_csv("new.csv")
        sheet.assign(y=TRUTH[sheet["row"] - 1].to_numpy()).sort_values("row").to_csv("done.csv", index=False)
        flags = "--n 50 --labels done.csv"
    roles = Roles("y", "t", exclude=["id"])
    read_back = load_study("cohort.csv", None, roles, None, 0, labels="done.csv")
    np.testing.assert_array_equal(read_back.positions, np.sort(sheet["row"]) - 1)
    np.testing.assert_array_equal(read_back.labeled.y, TRUTH[read_back.positions] == "Yes")
    np.testing.assert_allclose(read_back.labeled.known_labeling, sheet.sort_values("row")["labeling"])
    COHORT[::-1].to_csv("cohort.csv", index=False)
    assert main(f"estimate {study} --labels done.csv".split()) == 2
    assert "unchanged" in capsys.readouterr().err
    for path in Path().glob("*.design"):
        path.unlink()
    with pytest.raises(torchss.InputError, match="not beside it"):
        load_study("cohort.csv", None, roles, None, 0, labels="done.csv")
    numbered = COHORT.assign(row=COHORT["id"] + 1)[::-1]  # as the error advises
    assert (
        len(load_study(numbered, None, Roles("y", "t", key="row"), None, 0, labels="done.csv").labeled) == 150
    )


def test_an_early_stop_scales_the_probabilities_however_the_sheet_is_saved():
    sheet = first_wave(stop=60).sort_values("id")
    sheet.to_csv("german.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    sheet[sheet.columns[::-1]].to_excel("turned.xlsx", index=False)
    mixed = sheet.assign(y=sheet["y"].where(sheet["id"] % 2 == 0, sheet["y"].map({"Yes": 1, "No": 0})))
    for labels in (sheet, "german.csv", "turned.xlsx", mixed):
        study = read(labels)
        np.testing.assert_allclose(study.labeled.known_labeling, np.where(study.positions < 100, 0.3, 0.06))
        np.testing.assert_array_equal(study.labeled.y, TRUTH[study.positions] == "Yes")
        assert not warned(study) and "review_stopped" in [finding.code for finding in study.findings]


def test_gaps_are_told_apart():
    sheet = first_wave()
    assert warned(read(sheet.assign(y=sheet["y"].mask(sheet.index == 3)))) == {"reviews_skipped"}
    assert warned(read(sheet.assign(y=sheet["y"].mask(sheet.index == 3, " unsure")))) == {"reviews_unsure"}
    assert warned(read(sheet, estimates_labeling=True)) == {"sheet_labeling_unused"}
    assert warned(read(sheet[:90])) == {"reviews_deleted"}
    next(Path().glob("*.design")).unlink()
    assert warned(read(sheet[:90])) == {"reviews_deleted"}


def test_three_waves_with_a_filtered_sheet_and_an_early_stop(capsys):
    first_wave().to_csv("one.csv", index=False)
    for _ in range(2):  # the second time over a sheet that holds only the labels of this run
        assert choose("--labels one.csv --n 80 --output two.xlsx") == 0
    sheet = filled("two.xlsx", stop=40)
    sheet[sheet["review"] == "yes"].to_csv("two.csv", sep=";", decimal=",", index=False)
    study = read("two.csv")
    before = np.where(study.positions < 100, 0.5, 0.1)
    planned = sheet.set_index("id")["labeling"][study.positions]
    np.testing.assert_allclose(study.labeled.known_labeling, (before + planned) / 2)
    assert len(study.labeled) == 140 and not warned(study)
    assert choose("--labels two.csv --n 30 --output three.csv") == 0
    filled("three.csv").to_csv("three.csv", index=False)
    capsys.readouterr()
    assert main(f"estimate {STUDY} --labels three.csv --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["n_labeled"] == 170
    for path in Path().glob("*.design"):
        path.unlink()
    assert len(read("three.csv").labeled) == 170
    with pytest.raises(torchss.InputError, match=r"deleted from two\.csv"):
        read("two.csv")


def test_a_sheet_without_tags_gives_its_probabilities_and_takes_its_own_blame():
    sheet = first_wave()[["id", "review", "y", "labeling"]]
    study = read(sheet)
    assert set(study.labeled.known_labeling) == {0.5, 0.1} and warned(study) == {"sheet_labeling_guessed"}
    sheet.assign(labeling=sheet["labeling"].mask(sheet.index == 4)).to_csv("bad.csv", index=False)
    with pytest.raises(torchss.InputError, match=r"of bad\.csv .* row 5,"):
        read("bad.csv")


@pytest.mark.parametrize(
    ("blank", "may_remove"), [(COHORT["id"] == 1, True), (COHORT["t"] == 1, False), (COHORT["t"] < 2, False)]
)
def test_removal_is_advised_only_where_every_arm_survives(blank, may_remove):
    with pytest.raises(torchss.InputError, match="no treatment value") as raised:
        read(None, COHORT.assign(y=TRUTH, t=COHORT["t"].mask(blank)))
    assert ("remove" in str(raised.value)) == may_remove
