"""--json and --output."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from conftest import linear_fit

import torchss
from torchss.cli import main
from torchss.display.export import as_json

LINEAR = "estimate a.csv --outcome y --treatment t --propensity-model linear --outcome-model linear"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(data, flags, capsys):
    data.to_csv("a.csv", index=False)
    assert main(f"{LINEAR} --json {flags}".split()) == 0
    out, err = capsys.readouterr()
    return json.loads(out), err


def test_a_ratio_is_that_of_the_arms(data, capsys):
    data = data.assign(y=(data.y > 0).where(data.y.notna()).astype(float))
    printed, _ = run(data, "--estimand risk_ratio --level 0.9 --control 1.0", capsys)
    (row,) = printed["results"]
    risks = {arm["arm"]: arm["estimate"] for arm in printed["arm_results"]}
    limits = np.exp(linear_fit(data, control=1).estimate(torchss.RiskRatio()).conf_int(0.9)[0])
    assert (printed["control"], printed["level"], printed["simultaneous"]) == (1, 0.9, False)
    assert row["estimand"] == "risk-ratio" and row["ratio"] == pytest.approx(risks[0] / risks[1])
    assert [row["ratio_ci_lower"], row["ratio_ci_upper"]] == pytest.approx(limits)


@pytest.mark.parametrize(("path", "read"), [("out.csv", pd.read_csv), ("out.xlsx", pd.read_excel)])
def test_a_sheet_has_the_numbers_the_warnings_and_no_formula(path, read, data, capsys):
    data = data.assign(t=data.t.map({0: "=A1", 1: "drug"}))
    printed, err = run(data, f"--estimand ate qte --quantiles 0.01 --control =A1 --output {path}", capsys)
    sheet = read(path)
    assert list(sheet["estimate"]) == pytest.approx([row["estimate"] for row in printed["results"]])
    assert any("tail" in warning["code"] for warning in printed["warnings"])
    assert all(
        each["message"] in err and each["message"] in sheet["warnings"][1] for each in printed["warnings"]
    )
    assert sheet["control"][0] == ("'=A1" if path == "out.csv" else "=A1")
    if path == "out.xlsx":
        cell = openpyxl.load_workbook(path)["arms"]["A2"]
        assert (cell.value, cell.data_type) == ("=A1", "s")


def test_json_has_no_nan_or_infinity():
    assert as_json({"a": [np.nan, {"b": -np.inf}, np.int64(1)]}) == '{"a": [null, {"b": null}, 1]}'


def test_choose_prints_the_next_command(data, capsys):
    data.assign(id=np.arange(len(data))).to_csv("a.csv", index=False)
    assert main(f"{LINEAR.replace('estimate', 'choose')} --key id --n 20 --output next.csv".split()) == 0
    assert (
        "torchss estimate a.csv ... --labels next.csv --key id --labeling labeling" in capsys.readouterr().out
    )

    sheet = pd.read_csv("next.csv")
    sheet.assign(y=sheet.y.fillna(0.5)).to_csv("next.csv", index=False)
    assert main(f"{LINEAR} --labels next.csv --key id --labeling labeling --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["n_labeled"] == 320
