import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from conftest import linear_fit, moments_psi
from scipy.special import expit

import torchss
from torchss.cli import main
from torchss.cli.options import Options

CONFIGS = Path(__file__).parents[1] / "configs"
LINEAR = ["--outcome", "y", "--treatment", "t", "--propensity-model", "linear", "--outcome-model", "linear"]


@pytest.fixture(autouse=True)
def study(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("study.csv", index=False)


def test_json_equals_the_library_and_is_all_the_output(data, capsys):
    data[:300].to_csv("labeled.csv", index=False)
    data[300:].drop(columns="y").to_parquet("unlabeled.parquet")
    flags = "--unlabeled unlabeled.parquet --covariates x1 x2 x3 --estimand qte --quantiles 0.25 0.5 --seed 3 --json"
    assert main(["estimate", "labeled.csv", *LINEAR, *flags.split()]) == 0
    out, err = capsys.readouterr()
    expected = linear_fit(data, seed=3).estimate(torchss.QTE([0.25, 0.5])).to_frame().reset_index()
    rows = [pytest.approx(row | {"estimand": "qte"}) for row in expected.to_dict("records")]
    printed = json.loads(out)
    assert (printed["n_labeled"], printed["n_unlabeled"], printed["results"]) == (300, 600, rows)
    assert (printed["control"], printed["arms"], printed["warnings"]) == (0, [0, 1], [])
    assert err == ""


def test_warnings_go_to_standard_error_with_json(capsys):
    assert main(["estimate", "study.csv", *LINEAR, "--estimand", "qte", "--quantiles", "0.01", "--json"]) == 0
    out, err = capsys.readouterr()
    printed = json.loads(out)
    messages = [warning["message"] for warning in printed["warnings"] if "tail" in warning["code"]]
    assert printed["results"] and messages
    assert all(message in err for message in messages)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("study.csv --outcome z", "'z' is not in study.csv"),
        ("absent.csv --outcome y", "no file"),
        ("study.csv", "--outcome"),
        ("study.csv --outcome y --estimand qte --quantiles 50", "between 0 and 1"),
        ("study.csv --outcome y --estimand median", "must be one of"),
        ("study.csv --outcome y --seed one", "seed"),
        ("study.csv --outcome y --colour red", "colour"),
        ("study.csv --outcome y --psi no.such --init 0", "Cannot import"),
        ("--config absent.yaml", "absent.yaml"),
    ],
)
def test_bad_input_is_one_message_and_status_2(flags, message, capsys):
    assert main(["estimate", *flags.split()]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1


@pytest.mark.parametrize("config", sorted(CONFIGS.glob("pension*.yaml")), ids=lambda path: path.name)
def test_shipped_configs_run_and_flags_override_them(config, capsys):
    torchss.datasets.pension().to_csv("pension.csv", index=False)
    assert main(["estimate", "--config", str(config), "--n-folds", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_labeled"] == 1500


def test_the_demo_says_that_outcomes_were_hidden(capsys):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert "30,857 of the 31,857 mothers were hidden" in " ".join(out.split())
    without, with_them = (
        float(line.split()[3])
        for line in out.splitlines()
        if line.startswith("with") and "surrogates " in line
    )
    assert with_them < 0.8 * without and len(out.splitlines()) < 24


def test_every_argument_of_fit_is_an_option_with_the_same_default():
    parameters = inspect.signature(torchss.fit).parameters
    options = vars(Options())
    assert set(parameters) - set(options) == {"data"}
    for name in set(parameters) - {"data", "outcome", "propensity_model", "outcome_model"}:
        assert (options[name] or None) == (parameters[name].default or None), name


def test_help_does_not_import_torch():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchss", "estimate", "--help"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "--quantiles" in done.stdout
    assert "torch" not in {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize(
    ("flags", "estimand"),
    [
        ("att", torchss.ATT()),
        ("cdf --points 0 0.5", torchss.CDF([0, 0.5])),
        ("cvar --quantiles 0.4 --tail lower", torchss.CVaR(0.4, "lower")),
        ("subgroups --by x1 --cuts 0", torchss.Subgroups("x1", [0])),
        ("linear-regression --columns x1 x2", torchss.LinearRegression(["x1", "x2"])),
        ("logistic-regression --columns x1", torchss.LogisticRegression(["x1"])),
        ("quantile-regression --columns x1 --quantiles 0.4", torchss.QuantileRegression(["x1"], 0.4)),
        ("risk-ratio", torchss.RiskRatio()),
        ("odds-ratio", torchss.OddsRatio()),
        ("mean --contrast torch.div", torchss.Contrast(torchss.Mean(), torch.div)),
        ("custom --psi conftest.moments_psi --init 0 1", torchss.ZEstimand(moments_psi, [0, 1])),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_every_estimand_has_flags(flags, estimand, data, capsys):
    data = data.assign(y=expit(data.y))
    data.to_csv("study.csv", index=False)
    assert (
        main(["estimate", "study.csv", *LINEAR, "--json", "--simultaneous", "--estimand", *flags.split()])
        == 0
    )
    expected = (
        linear_fit(data).estimate(estimand).to_frame(simultaneous=True).reset_index().to_dict("records")
    )
    rows = json.loads(capsys.readouterr().out)["results"]
    assert [{key: row[key] for key in expected[0]} for row in rows] == [
        pytest.approx(row) for row in expected
    ]


def test_the_commands_names_for_learners_are_those_of_fit():
    from torchss.cli import catalogue
    from torchss.learners import choice

    assert set(catalogue.LEARNERS) == set(choice.LEARNERS)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_every_command_loads_a_deep_fit_with_its_encoders(capsys):
    Path("own.py").write_text(
        "import torch\nclass Powers(torch.nn.Module):\n"
        "    def forward(self, x): return torch.stack([x, x**2], 1)\n"
    )
    deep = "{class_path: torchss.learners.Deep, init_args: {encoders: {x1: 'own.py:Powers'}, max_epochs: 1}}"
    fitting = ["study.csv", *LINEAR, "--propensity-model", deep, "--n-folds", "2", "--save", "fit"]
    assert main(["estimate", *fitting, "--json"]) == 0
    expected = json.loads(capsys.readouterr().out)["results"]
    Path("load.yaml").write_text("load: fit\nencoders:\n  x1: {class_path: 'own.py:Powers'}\n")
    assert main(["estimate", "--config", "load.yaml", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["results"] == [pytest.approx(row) for row in expected]
    loading = ["--load", "fit", "--encoders.x1", "own.py:Powers"]
    assert main(["choose", *loading, "--n", "5", "--output", "review.csv"]) == 0
    assert main(["predict", "study.csv", "--load", "fit", "--encoders", "{x1: 'own.py:Powers'}"]) == 0
    capsys.readouterr()
    for wrong in (loading[:2], ["study.csv", *LINEAR, *loading[2:]]):
        assert main(["estimate", *wrong]) == 2
        assert "--encoders" in capsys.readouterr().err
