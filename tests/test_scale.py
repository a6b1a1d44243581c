"""Streaming, workers and several processes. Every connection here stays on the loopback address."""

import os
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch
from conftest import assert_same, linear_fit, simulated
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DDPStrategy
from scipy.special import logit

import torchss
from torchss import InputError
from torchss.data.unlabeled.shards import FileShard
from torchss.learners import Deep, KernelSmoother, Linear, Networks
from torchss.learners.lightning.strategy import ddp_strategy
from torchss.runtime.execution import Runtime

ESTIMANDS = [torchss.ATE(), torchss.QTE(0.5), torchss.ATT(), torchss.LinearRegression(["x1"])]


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 3_000)


def write_parts(data, folder, ends):
    folder.mkdir()
    for number, (start, stop) in enumerate(zip([0, *ends], ends, strict=False)):
        data[start:stop].drop(columns="y").to_parquet(folder / f"{number}.parquet")
    return folder


@pytest.fixture
def study(tmp_path):
    data = simulated(300, 9_000)
    return data[:300], data[300:], write_parts(data[300:], tmp_path / "parts", [1_000, 6_500, 9_000])


def assert_all_same(fit, expected, rtol):
    for result, other in zip(fit.estimate(ESTIMANDS), expected.estimate(ESTIMANDS), strict=True):
        assert_same(result, other, rtol)


@pytest.mark.parametrize("model", [Linear(), KernelSmoother(), Networks(0.3)], ids=repr)
def test_streamed_and_in_memory_agree(study, tmp_path, model):
    labeled, unlabeled, folder = study
    unlabeled.to_csv(tmp_path / "rows.csv", index=False)
    in_memory = linear_fit(labeled, unlabeled=unlabeled, outcome_model=model)
    assert "training did not see all 9,000" in " ".join(in_memory.summary().split())
    expected = in_memory.estimate(ESTIMANDS)
    for source in (folder, tmp_path / "rows.csv"):
        results = linear_fit(labeled, unlabeled=source, outcome_model=model).estimate(ESTIMANDS)
        for result, other in zip(results, expected, strict=True):
            assert_same(result, other, 1e-6)


def test_every_row_counts(study):
    labeled, unlabeled, folder = study
    exact = labeled.assign(y=labeled.x1 - labeled.x2 / 2 + labeled.x3)
    result = linear_fit(exact, "y", None, ["x1", "x2", "x3"], unlabeled=folder).estimate(torchss.Mean())
    values = np.r_[exact.y, unlabeled.x1 - unlabeled.x2 / 2 + unlabeled.x3]
    assert result.estimate[0] == pytest.approx(values.mean(), abs=1e-9)
    assert result.std_error[0] == pytest.approx(values.std() / len(values) ** 0.5)


def test_estimands_share_a_pass(study, monkeypatch):
    fit = linear_fit(study[0], unlabeled=study[2], outcome_model=KernelSmoother())
    reads = []
    original = FileShard.chunks
    monkeypatch.setattr(FileShard, "chunks", lambda self: reads.append(self.part.name) or original(self))
    fit.estimate(ESTIMANDS)
    assert sorted(Path(name).name for name in reads) == ["0.parquet", "1.parquet", "2.parquet"]


def test_memory_does_not_grow_with_the_rows(tmp_path):
    data = simulated(300, 200_000)
    peaks = []
    for count in (2, 2, 20):  # the first run pays for imports
        ends = [10_000 * (part + 1) for part in range(count)]
        folder = write_parts(data[300:], tmp_path / str(len(peaks)), ends)
        tracemalloc.start()
        linear_fit(data[:300], unlabeled=folder).estimate(torchss.ATE())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path, rows: path.write_bytes(path.read_bytes()[:-20]), "not a readable Parquet"),
        (lambda path, rows: rows.drop(columns=["y", "x2"]).to_parquet(path), "lacks the column 'x2'"),
        (lambda path, rows: rows.drop(columns="y").assign(x1="high").to_parquet(path), "not a number"),
    ],
)
def test_a_bad_part_is_named(study, damage, message):
    labeled, unlabeled, folder = study
    damage(folder / "1.parquet", unlabeled[:50])
    with pytest.raises(InputError, match=rf"1\.parquet.*{message}"):
        linear_fit(labeled, unlabeled=folder)


def test_workers_do_not_change_the_result(study):
    for options in ({"n_repeats": 2, "outcome_model": Networks(0.2)}, {}):
        alone, shared = (linear_fit(study[0], unlabeled=study[2], n_jobs=jobs, **options) for jobs in (1, 2))
        assert_all_same(shared, alone, 1e-9)


def test_workers_do_not_oversubscribe(monkeypatch):
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    threads = Runtime(n_jobs=2).map(lambda _: torch.get_num_threads(), range(2))
    assert max(threads) <= max(joblib.cpu_count() // 2, 1)


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_killed_dask_worker_does_not_change_the_result(study, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    class Fatal(distributed.WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and not marker.exists():
                marker.touch()
                os._exit(1)

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": tmp_path,
        "silence_logs": 50,
    }
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        client.register_plugin(Fatal())
        with joblib.parallel_config(backend="dask"):
            results = linear_fit(study[0], unlabeled=study[2], n_repeats=2, n_jobs=2).estimate(ESTIMANDS)
    assert marker.exists()
    expected = linear_fit(study[0], unlabeled=study[2], n_repeats=2).estimate(ESTIMANDS)
    for result, other in zip(results, expected, strict=True):
        assert_same(result, other)


def test_ddp_learns_from_unequal_sorted_shards(tmp_path, ddp):
    draw = torchss.datasets.simulate(300, 90_000, p=3)
    folder = write_parts(draw.data[300:].sort_values("t"), tmp_path / "parts", [2_000, 20_000, 90_000])

    def fitted(**trainer):
        return linear_fit(draw.data[:300], unlabeled=folder, propensity_model=Networks(), trainer=trainer)

    def log_odds(fit):
        return logit(fit.predictions()["propensity[1]"])

    two = fitted(devices=2, strategy="ddp", logger=CSVLogger(tmp_path), callbacks=LearningRateMonitor())
    one = fitted(strategy="ddp_spawn")
    sample_only = fitted()
    assert ddp == [2, 1]
    assert (tmp_path / "lightning_logs" / "version_0" / "propensity-all_rows" / "metrics.csv").exists()
    np.testing.assert_allclose(log_odds(two), log_odds(one), atol=1e-5)
    errors = [np.mean((log_odds(fit) - logit(draw.propensity[:300])) ** 2) for fit in (two, sample_only)]
    assert errors[0] < errors[1] / 3  # thirty times the rows
    assert "fitted on 90,000 unlabeled rows." in two.summary()
    two.save(tmp_path / "fit")
    assert_all_same(torchss.load(tmp_path / "fit"), two, 1e-12)


class WithPooler(torch.nn.Module):
    """An encoder with a layer that it never uses."""

    def __init__(self):
        super().__init__()
        self.body = torch.nn.Linear(1, 2)
        self.pooler = torch.nn.Linear(2, 2)

    def forward(self, x):
        return self.body(x[:, None])


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_ddp_trains_a_network_with_unused_layers_and_names_one_that_cannot_be_sent(ddp, tmp_path):
    def fitted(encoder):
        deep = Deep({"x1": encoder}, max_epochs=2)
        trainer = {"devices": 2, "logger": CSVLogger(tmp_path)}
        return linear_fit(simulated(100, 200), propensity_model=deep, n_folds=2, trainer=trainer)

    fitted(WithPooler)
    assert set(ddp) == {2}
    logs = "".join(path.read_text() for path in tmp_path.rglob("metrics.csv"))
    assert "propensity/fold0/training_loss" in logs

    class Local(WithPooler):
        pass

    with pytest.raises(InputError, match="top level of a module"):
        fitted(Local)


@pytest.mark.parametrize(
    ("environment", "joins"),
    [
        ({}, False),
        ({"TORCHELASTIC_RUN_ID": "0", "LOCAL_RANK": "1"}, True),
        ({"SLURM_NTASKS": "2", "SLURM_JOB_NAME": "study", "SLURM_PROCID": "1"}, True),
        ({"SLURM_NTASKS": "1", "SLURM_JOB_NAME": "study", "SLURM_PROCID": "0"}, False),
    ],
)
def test_ddp_joins_a_launchers_processes_and_otherwise_spawns(environment, joins, monkeypatch):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    for asked in ("ddp", "ddp_find_unused_parameters_true", DDPStrategy()):
        strategy, launched = ddp_strategy({"strategy": asked}, [])
        assert (launched, strategy._start_method) == (joins, "popen" if joins else "spawn")
        assert strategy._ddp_kwargs == {"find_unused_parameters": True}
    if not joins:
        with pytest.raises(InputError, match="needs a launcher"):
            ddp_strategy({"num_nodes": 2}, [])


def test_ddp_is_refused_where_it_has_no_work(study):
    labeled, _, folder = study
    for options, message in [
        ({"unlabeled": folder}, "Only Networks"),
        ({"propensity_model": Networks()}, "needs one device"),
        ({"propensity_model": 0.5}, "none to train"),
    ]:
        with pytest.raises(InputError, match=message):
            linear_fit(labeled, trainer={"devices": 2}, **options)
