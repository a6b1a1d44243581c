import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from conftest import assert_same, linear_fit, simulated
from sklearn.linear_model import Ridge

import torchss
from torchss import InputError
from torchss.cli import main
from torchss.learners import Forest, KernelSmoother, Linear, Module

ESTIMANDS = [torchss.ATE(), torchss.QTE(0.5), torchss.ATT(), torchss.LinearRegression(["x1"])]
SAVED = Path(__file__).parent / "saved"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.torchss"


def assert_round_trip(fit, path, **options):
    fit.save(path, **options)
    loaded = torchss.load(path, **options)
    assert loaded.summary() == fit.summary()
    assert loaded.diagnostics().summary() == fit.diagnostics().summary()
    for again, first in zip(loaded.estimate(ESTIMANDS), fit.estimate(ESTIMANDS), strict=True):
        assert_same(again, first, rtol=1e-12)
    return loaded


def test_networks_load_without_pickle(network_fit, path, monkeypatch):
    for module, name in [(pickle, "loads"), (pickle, "load"), (torch, "load")]:
        monkeypatch.delattr(module, name)
    assert_round_trip(network_fit, path)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize(
    "models",
    [(0.5, Linear(2)), (Linear(penalty="l1"), KernelSmoother("sir")), (Forest(20), Forest(5))],
    ids=repr,
)
def test_built_in_learners_and_every_design_feature(data, path, models):
    data = data.assign(t=data.t.map({0: "no", 1: "yes"}), ward=data.index // 5, w=1 + data.index % 2)
    data = data.assign(site=np.array(["a", "b", None])[data.index % 3])
    options = {"cluster": "ward", "weights": "w", "n_repeats": 2, "n_folds": 2}
    fit = torchss.fit(data, "y", "t", propensity_model=models[0], outcome_model=models[1], **options)
    loaded = assert_round_trip(fit, path)
    loaded.save(path)
    assert_same(torchss.load(path).estimate(torchss.ATE()), fit.estimate(torchss.ATE()), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("learner", [Ridge(), Module(torch.nn.Linear, max_epochs=2)], ids=repr)
def test_other_learners_need_consent_twice(data, path, learner):
    fit = linear_fit(data, outcome_model=learner, n_folds=2)
    with pytest.raises(InputError, match="allow_pickle=True"):
        fit.save(path)
    assert not list(path.parent.iterdir())
    assert_round_trip(fit, path, allow_pickle=True)
    with pytest.raises(InputError, match="runs code"):
        torchss.load(path)


def test_damaged_foreign_and_newer_files_are_named(data, path):
    linear_fit(data).save(path)
    whole = path.read_bytes()
    for content, message in [
        (whole[:-9], "truncated"),
        (whole[:50], "truncated"),
        (b"", "truncated"),
        (whole[:-1] + bytes([whole[-1] ^ 1]), "checksum"),
        (pickle.dumps({}), "not a saved torchss fit"),
        (safetensors.torch.save({"weight": torch.ones(1)}), "not a saved torchss fit"),
        (whole.replace(b'"version":"4"', b'"version":"7"'), "version 7.*Upgrade"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            torchss.load(path)


def test_a_failed_write_keeps_the_old_file(data, path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    path.write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        linear_fit(data).save(path)
    assert [own.read_bytes() for own in path.parent.iterdir()] == [b"old"]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_streamed_file_can_move(path, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 500)
    data = simulated(300, 2000)
    first = tmp_path / f"a.{suffix}"
    second = tmp_path / f"b.{suffix}"
    getattr(data[300:], f"to_{suffix}")(first, index=False)
    expected = assert_round_trip(linear_fit(data[:300], unlabeled=first), path).estimate(torchss.ATE())
    first.rename(second)
    with pytest.raises(InputError, match="no longer there"):
        torchss.load(path).estimate(torchss.ATE())
    assert_same(torchss.load(path, unlabeled=second).estimate(torchss.ATE()), expected)
    getattr(data[301:], f"to_{suffix}")(second, index=False)
    with pytest.raises(InputError, match="has changed"):
        torchss.load(path, unlabeled=second).estimate(torchss.ATE())


def test_from_the_command_line(data, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_csv("study.csv", index=False)
    fitting = "estimate study.csv --outcome y --treatment t --propensity-model linear --outcome-model kernel"
    assert main(f"{fitting} --estimand qte --json --save fit.torchss".split()) == 0
    first = capsys.readouterr().out
    assert (
        main(["estimate", "--load", "fit.torchss", "--estimand", "qte", "--json", "--report", "out.html"])
        == 0
    )
    assert capsys.readouterr().out == first
    assert "QTE(0.5)" in Path("out.html").read_text(encoding="utf-8")
    assert main(["estimate", "--load", "fit.torchss", "--seed", "3"]) == 2
    assert main(f"{fitting} --report study.csv".split()) == 2
    assert "would overwrite" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("name", ["networks", "forest_and_kernel", "linear_streamed"])
def test_version_1_files_still_open(name):
    """These files were written by the first release. Never write them again: add a migration."""
    moved = {"unlabeled": SAVED / "unlabeled.csv"} if name == "linear_streamed" else {}
    results = torchss.load(SAVED / f"v1_{name}.torchss", **moved).estimate(ESTIMANDS)
    found = np.vstack([np.column_stack([result.estimate, result.std_error]) for result in results])
    np.testing.assert_allclose(found, json.loads((SAVED / "v1_expected.json").read_text())[name], atol=1e-4)
