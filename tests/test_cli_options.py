"""From words and YAML to the arguments of fit, and what is refused on the way."""

import io
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchss
from torchss.cli import checks, main
from torchss.cli import checks as named_files
from torchss.cli.console import readable
from torchss.cli.options import GROUPS
from torchss.cli.parser import parse

NAMES = ["#site", "# doses", "null", "yes", "1e3", "a: b", "[x]", "{x}", "007", "-x", "--a_b c"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(1, range(3), ["id", "y", "t", "age", "linear", *NAMES]).to_csv("a.csv", index=False)
    pd.DataFrame(1, range(3), ["id", "died", "chance"]).to_excel("review.xlsx", index=False)


def options(*words):
    return parse(["estimate", *words])[1]


def reaching_fit(monkeypatch, *words):
    seen = {}

    def fit(data, **arguments):
        seen.update(arguments, data=data)
        raise torchss.InputError("far enough")

    monkeypatch.setattr(torchss, "fit", fit, raising=False)
    assert main(["estimate", "a.csv", *words]) == 2
    return seen


@pytest.mark.parametrize("name", NAMES)
def test_text_arrives_as_typed(name, monkeypatch):
    flags = [
        f"--treatment={name}",
        "--control",
        name,
        "--categorical",
        "age",
        name,
        "--propensity-model",
        name,
    ]
    seen = reaching_fit(monkeypatch, "--outcome", "y", *flags)
    assert seen["treatment"] == seen["control"] == seen["propensity_model"] == name
    assert seen["categorical"] == ["age", name]


@pytest.mark.parametrize(("cell", "typed"), [("0.5", "0.50"), ("1", "01"), ("01", "01")])
def test_a_numeric_control_meets_the_spelling_of_the_file(cell, typed, monkeypatch):
    Path("a.csv").write_text(f"y,t\n1,{cell}\n2,3\n3,3\n")
    assert (
        reaching_fit(monkeypatch, "--outcome", "y", "--treatment", "t", "--control", typed)["control"] == cell
    )


def test_a_learner_wins_over_a_column(monkeypatch):
    seen = reaching_fit(monkeypatch, "--outcome", "y", "--propensity-model", "linear")
    assert isinstance(seen["propensity_model"], torchss.learners.Linear)
    assert checks.named_roles(options("--propensity-model", "linear")).propensities == []


def test_labels_and_missing_values_reach_fit(monkeypatch):
    monkeypatch.setattr(named_files, "File", lambda path, **reading: (path, reading))
    opened = named_files.open_table
    monkeypatch.setattr(named_files, "open_table", lambda file, name: opened(file[0], name))
    flags = (
        "--labels review.xlsx --key id --labeling chance --event yes --exclude age --missing -99 -1.5 007 - ?"
    )
    seen = reaching_fit(monkeypatch, "--outcome", "died", *flags.split())
    reading = {"missing": [-99, -1.5, "007", "-", "?"]}
    assert seen.pop("data") == ("a.csv", reading) and seen.pop("labels") == ("review.xlsx", reading)
    assert seen == {"outcome": "died", "key": "id", "labeling": "chance", "event": "yes", "exclude": ["age"]}


def test_yaml_keeps_text_and_takes_both_spellings():
    Path("c.yaml").write_text(
        "n-folds: 3\nn_repeats: 2\ntreatment: 007\ncontrol: No\ncovariates: [1e3, yes]\ncluster: null\n"
        "clip: 1e-3\ntrainer: {rate: 1e-3}\njson: true\npropensity-model: {a: 0.2, b: 007}\n"
    )
    got = options("--seed", "1", "--config", "c.yaml", "--n_repeats", "4", "--trainer.max_epochs", "2")
    assert (got.n_folds, got.n_repeats, got.seed, got.clip, got.json) == (3, 4, 1, 0.001, True)
    assert (got.treatment, got.control, got.covariates, got.cluster) == ("007", "No", ["1e3", "yes"], None)
    assert got.propensity_model == {"a": 0.2, "b": "007"}
    assert got.trainer == {"rate": 0.001, "max_epochs": 2}


def test_a_printed_config_reads_back(capsys):
    words = [
        "a.csv",
        "--treatment",
        "null",
        "--cov",
        "007",
        "--progress",
        "false",
        "--trainer",
        '{"devices": 1}',
    ]
    with pytest.raises(SystemExit):
        options(*words, "--print_config")
    assert options("--config", capsys.readouterr().out) == options(*words)


@pytest.mark.parametrize("opened", [True, False])
def test_uptake_and_benchmark_are_matched_as_the_fit_matches_them(opened, monkeypatch):
    if not opened:
        monkeypatch.setattr(checks, "peek", lambda path, options: None)
    line = "--outcome y --treatment t --covariates age --surrogates id --estimand ate late"
    flags = line.split()
    assert reaching_fit(monkeypatch, *flags, "--uptake", "ID", "--benchmark", "Age")
    assert not reaching_fit(monkeypatch, *flags, "--uptake", "idd", "--benchmark", "age")
    assert not reaching_fit(monkeypatch, *flags, "--uptake", "id", "--benchmark", "agee")


def test_mistakes_are_named_before_torch_is_imported():
    roles = "treatment covariates surrogates categorical cluster weights labeling folds exclude key"
    cases = {f"--{role} agee": "Did you mean 'age'?" for role in [*roles.split(), "propensity-model"]} | {
        "--estimand subgroups --by agee": "Did you mean 'age'?",
        "--estimand targeting-gain --budgets 0.2 --by agee": "Did you mean 'age'?",
        "--estimand targeting-gain": "needs --budgets",
        "--estimand linear_regression --columns agee": "Did you mean 'age'?",
        "--treatment t --benchmark agee": "Did you mean 'age'?",
        "--treatment t --cluster age --benchmark age": "not in the covariates",
        "--treatment t --covariates id age --exclude age --benchmark age": "not in the covariates",
        "--treatment t --propensity-model 0.5 --benchmark age": "given, not learned",
        "--treatment t --estimand late --surrogates age --uptake agee": "Did you mean 'age'?",
        "--treatment t --estimand late --uptake age": "not among --surrogates",
        "--estimand risk_ration": "Did you mean 'risk-ratio'?",
        "--outcome-model forrest": "Did you mean 'forest'?",
        "--propensity-model forrest": "Did you mean 'forest'?",
        "--tretment t": "Did you mean --treatment?",
        '--config {"sed":1}': "Did you mean seed?",
        "--labels review.xlsx --key id": "'y' is not in review.xlsx",
        "--unlabeled absent.csv": "no file",
        "--output absent/out.csv": "Cannot write",
        "--output a.csv": "would overwrite",
        "--labels review.xlsx --key id --output review.xlsx": "would overwrite",
    }
    program = (
        "import json, sys; from torchss.cli import main\n"
        "for flags in json.loads(sys.argv[1]):\n"
        "    assert main(['estimate', 'a.csv', '--outcome', 'y', *flags.split()]) == 2\n"
        "assert 'torch' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, json.dumps(list(cases))], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for line, message in zip(done.stderr.splitlines(), cases.values(), strict=True):
        assert message in line


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "cp1252"])
def test_a_narrow_console_gets_the_help_and_errors(encoding, monkeypatch):
    for name in ("stdout", "stderr"):
        monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    assert main(["estimate", "a.csv", "--outcome", "ρ₀"]) == 2
    assert b"'rho0' is not in" in sys.stderr.buffer.getvalue()
    with pytest.raises(SystemExit):
        main(["estimate", "--help"])
    shown = sys.stdout.buffer.getvalue().decode(encoding)
    assert all(f"{title}:" in shown for title in (*GROUPS, "examples")) and "None" not in shown


def test_replacement_characters():
    assert readable("R² ± 10⁻⁶ é θ̂ 中", "ascii") == "R2 +/- 10^-6 e theta \\u4e2d"
    assert readable("R² é −1", "cp1252") == "R² é -1"
