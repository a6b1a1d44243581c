"""Lightning must leave no trace in the user's process."""

import logging
import os
import random
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import lightning
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning
import torch
from conftest import assert_same, simulated
from lightning.pytorch import callbacks, plugins, strategies
from lightning.pytorch.loggers import CSVLogger

import torchss
from torchss import EstimationError, InputError
from torchss.learners import Linear, Module, Networks
from torchss.learners.lightning.options import check_options
from torchss.runtime.execution import Runtime

LEARNERS = [Networks(effort=0.1), Module(torch.nn.Linear, max_epochs=2)]


def quick_fit(learner=LEARNERS[0], **options):
    return torchss.fit(
        simulated(200, 100), "y", "t", propensity_model=Linear(), outcome_model=learner, n_folds=2, **options
    )


@pytest.fixture(scope="module")
def plain_fit():
    """For each learner, its fit with no trainer options."""
    return cache(quick_fit)


def process_state():
    loggers = [logging.getLogger(name) for name in ("", "lightning", "lightning.pytorch", "lightning.fabric")]
    return {
        "random": (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()),  # noqa: NPY002
        "environment": {k: v for k, v in os.environ.items() if k != "PYTEST_CURRENT_TEST"},
        "loggers": [(logger.level, list(logger.handlers)) for logger in loggers],
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "torch": (
            torch.get_num_threads(),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_grad_enabled(),
        ),
    }


@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_a_fit_under_slurm_is_silent_and_leaves_no_trace(learner, tmp_path, monkeypatch, capfd, caplog):
    monkeypatch.chdir(tmp_path)
    job = {
        "SLURM_NTASKS": "4",
        "SLURM_JOB_NAME": "study",
        "SLURM_PROCID": "2",
        "WORLD_SIZE": "4",
        "PL_GLOBAL_SEED": "3",
    }
    for name, value in job.items():
        monkeypatch.setenv(name, value)
    before = process_state()
    quick_fit(learner, trainer={"deterministic": True}).estimate(torchss.ATE())
    assert process_state() == before
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


def test_lightning_is_imported_only_to_train_a_network_and_then_in_silence(tmp_path):
    program = """
import os, sys, torchss
from torchss.learners import Deep, Linear, Module, Networks
data = torchss.datasets.simulate(200, 100, p=2).data
torchss.fit(data, "y", "t", propensity_model=0.5, outcome_model=Linear(), n_folds=2).save("fit")
torchss.load("fit").estimate(torchss.ATE())
assert "lightning" not in sys.modules
before = dict(os.environ)
torchss.fit(data, "y", "t", propensity_model=0.5, outcome_model=Networks(0.1), n_folds=2)
assert "lightning" in sys.modules
assert dict(os.environ) == before, set(os.environ.items()) ^ set(before.items())
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "ightning" not in done.stderr and "GPU" not in done.stderr


@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_ctrl_c_reaches_the_caller(learner):
    class Interrupt(lightning.Callback):
        def on_train_batch_end(self, *_):
            raise KeyboardInterrupt

    before = process_state()
    with pytest.raises(KeyboardInterrupt):
        quick_fit(learner, trainer={"callbacks": Interrupt()})
    assert process_state() == before


def test_trainer_options_reach_lightning(tmp_path, plain_fit):
    seen = []

    class Spy(lightning.Callback):
        def on_train_start(self, trainer, module):
            seen.append((trainer.precision, trainer.num_devices, {w.dtype for w in module.parameters()}))

    logger = CSVLogger(tmp_path)
    mixed = quick_fit(trainer={"precision": "bf16-mixed", "callbacks": [Spy()], "logger": logger})
    assert seen == [("bf16-mixed", 1, {torch.float32})] * 2
    assert "validation_loss" in next(tmp_path.rglob("metrics.csv")).read_text()
    result = mixed.estimate(torchss.ATE())
    full = plain_fit(LEARNERS[0]).estimate(torchss.ATE())
    assert result.estimate.dtype == np.float64
    assert 0 < abs(result.estimate - full.estimate) < 0.3 * full.std_error


@pytest.mark.parametrize(
    "options", [{"max_epochs": 1}, {"devices": 0}, {"precision": "16-true"}, {"colour": 1}]
)
def test_unusable_trainer_options_are_refused(options):
    with pytest.raises(InputError, match="trainer|device|precision"):
        quick_fit(trainer=options)


@pytest.mark.parametrize(
    "options",
    [
        {"overfit_batches": 1},
        {"callbacks": callbacks.Timer("00:00:00:01")},
        {"callbacks": [print]},
        {"callbacks": callbacks.DeviceStatsMonitor()},
        {"strategy": "fsdp"},
        {"strategy": strategies.SingleDeviceStrategy()},
        {"devices": 2, "num_nodes": 0},
        {"plugins": plugins.DoublePrecision()},
        {"gradient_clip_algorithm": "sideways"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_are_checked_without_training(options):
    check_options(Runtime(trainer={"devices": 2, "strategy": strategies.DDPStrategy(start_method="spawn")}))
    with pytest.raises(InputError, match="trainer|precision"):
        check_options(Runtime(trainer=options))


def test_threads_and_ambient_torch_modes_do_not_change_the_result(plain_fit):
    def estimate(_=None):
        return quick_fit().estimate(torchss.QTE(0.5))

    expected = plain_fit(LEARNERS[0]).estimate(torchss.QTE(0.5))
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(estimate, range(2)))
    with torch.inference_mode():
        results.append(estimate())
    torch.set_default_dtype(torch.float64)
    try:
        results.append(estimate())
    finally:
        torch.set_default_dtype(torch.float32)
    for result in results:
        assert_same(result, expected, rtol=1e-5)


def test_one_progress_bar(capsys):
    quick_fit(progress=True, n_repeats=2)
    shown = capsys.readouterr().err
    assert shown.startswith("\rtorchss   0%") and "\n" not in shown


class OwnRegression(lightning.LightningModule):
    def __init__(self, n_inputs, n_outputs):
        super().__init__()
        self.layer = torch.nn.Linear(n_inputs, n_outputs)

    def forward(self, x):
        return self.layer(x)

    def training_step(self, batch):
        return (self(batch[0]) - batch[1]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.3)


def test_a_users_lightning_module_reaches_least_squares():
    own, exact = (
        quick_fit(learner).estimate(torchss.ATE()) for learner in (Module(OwnRegression, 40), Linear())
    )
    assert_same(own, exact, rtol=1e-3)


class OlderRegression(pytorch_lightning.LightningModule):
    def __init__(self, n_inputs, n_outputs):
        super().__init__()
        self.save_hyperparameters()
        self.layer = torch.nn.Linear(n_inputs, n_outputs)

    forward = OwnRegression.forward
    configure_optimizers = OwnRegression.configure_optimizers

    def training_step(self, batch):
        loss = OwnRegression.training_step(self, batch)
        self.log("loss", loss)
        return loss


@pytest.mark.parametrize(
    "factory",
    [
        OlderRegression,
        lambda *sizes: torch.compile(OlderRegression(*sizes), backend="eager"),
        lambda *sizes: torch.nn.Sequential(OwnRegression(*sizes)),
    ],
    ids=["pytorch_lightning", "compiled", "wrapped"],
)
def test_a_hidden_lightning_module_trains_by_its_own_steps(factory, plain_fit):
    expected = plain_fit(Module(OwnRegression, 2)).predictions()
    pd.testing.assert_frame_equal(quick_fit(Module(factory, 2)).predictions(), expected, atol=1e-6)


def test_a_wrapper_that_changes_a_lightning_modules_output_is_refused():
    with pytest.raises(InputError, match="another function"):
        quick_fit(Module(lambda *sizes: torch.nn.Sequential(OwnRegression(*sizes), torch.nn.Tanh())))


class Hooked(torch.nn.Module):
    """Returns what a hook has caught, by a closure over itself."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer
        layer.register_forward_hook(lambda _, __, output: setattr(self, "caught", output))

    def forward(self, x):
        self.layer(x)
        return self.caught


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("trains", [True, False])
@pytest.mark.parametrize("part", ["hook", "weight_norm", "lazy"])
def test_modules_with_hooks_weight_norm_and_lazy_layers(part, trains):
    def factory(n_inputs, n_outputs):
        if part == "lazy":
            first = torch.nn.LazyBatchNorm1d(affine=trains)
        else:
            wrap = Hooked if part == "hook" else torch.nn.utils.weight_norm
            first = wrap(torch.nn.Linear(n_inputs, 8)).requires_grad_(trains)
        return torch.nn.Sequential(first, torch.nn.LazyLinear(n_outputs))

    found = quick_fit(Module(factory, max_epochs=8, batch_size=16, learning_rate=0.03)).predictions()
    exact = quick_fit(Linear()).predictions()
    assert found["outcome[1]"].corr(exact["outcome[1]"]) > 0.8


@pytest.mark.parametrize(
    ("learner", "names"),
    [
        (LEARNERS[0], ["outcome/round1", "outcome/distribution"]),
        (LEARNERS[1], [f"outcome/arm{arm}/fold{fold}" for arm in (0, 1) for fold in (0, 1)]),
    ],
    ids=["networks", "module"],
)
def test_logs_and_checkpoints_name_each_training(learner, names, tmp_path, plain_fit):
    logger = CSVLogger(tmp_path)
    watchers = [callbacks.LearningRateMonitor(None, True, True), callbacks.ModelCheckpoint(tmp_path, "model")]
    fit = quick_fit(learner, trainer={"logger": logger, "callbacks": watchers, "log_every_n_steps": 2})
    assert fit.predictions().equals(plain_fit(learner).predictions())
    logs = pd.read_csv(next(tmp_path.rglob("metrics.csv")))
    for name in names:
        assert logs[f"{name}/training_loss"].notna().any()
        assert logs.filter(like=f"{name}/lr-").max(axis=None) > 0
    assert {path.stem for path in tmp_path.glob("*.ckpt")} == {f"model-{n.replace('/', '-')}" for n in names}
    assert "log_metrics" not in vars(logger)


@pytest.mark.parametrize("callback", [callbacks.BatchSizeFinder(), callbacks.ModelPruning("l1_unstructured")])
def test_callbacks_that_cannot_steer_a_plain_network_are_refused(callback):
    with pytest.raises(InputError, match=type(callback).__name__):
        quick_fit(LEARNERS[1], trainer={"callbacks": callback})


def test_rates_are_monitored_without_a_logger_on_automatic_devices():
    monitor = callbacks.LearningRateMonitor()
    quick_fit(LEARNERS[1], trainer={"callbacks": monitor, "devices": "auto"})
    assert monitor.lrs == {"lr-AdamW": [0.01, 0.01]}


def test_a_users_module_as_propensity():
    draw = torchss.datasets.simulate(200, 2000, p=3)
    fit = torchss.fit(
        draw.data, "y", "t", propensity_model=Module(torch.nn.Linear), outcome_model=Linear(), n_folds=2
    )
    assert np.abs(fit.predictions()["propensity[1]"] - draw.propensity[:200]).mean() < 0.04


def test_faulty_networks_are_named():
    shared = torch.nn.Linear(3, 1)
    with pytest.raises(InputError, match="reused weights"):
        quick_fit(Module(lambda *_: shared, max_epochs=1))
    with pytest.raises(InputError, match=r"must return \(rows, 1\)"):
        quick_fit(Module(lambda n_inputs, _: torch.nn.Linear(n_inputs, 4)))
    with pytest.raises(EstimationError, match="diverged"):
        quick_fit(Module(torch.nn.Linear, learning_rate=1e30))


class Patience(lightning.Callback):
    """Stops after three epochs, by a count that it declares to no one."""

    def __init__(self):
        self.count, self.stops = 0, []

    def on_train_epoch_end(self, trainer, module):
        self.count += 1
        if self.count >= 3:
            trainer.should_stop = True
            self.stops.append(trainer.current_epoch)


class Epochs(lightning.Callback):
    def __init__(self):
        self.each, self.trainings = [], 0

    def on_train_end(self, trainer, module):
        self.each.append(trainer.current_epoch)
        self.trainings += 1


def test_each_training_starts_from_fresh_callbacks_and_the_user_still_reads_them():
    mine, theirs = Patience(), callbacks.EarlyStopping("validation_loss", min_delta=1e9, patience=2)
    for stopper in (mine, theirs, theirs):
        epochs = Epochs()
        quick_fit(Module(torch.nn.Linear, max_epochs=9), trainer={"callbacks": [stopper, epochs]})
        assert (epochs.each, epochs.trainings) == ([3] * 4, 4)
    assert (mine.stops, theirs.stopped_epoch) == ([2] * 4, 2)
    theirs.patience, epochs = 1, Epochs()
    quick_fit(Module(torch.nn.Linear, max_epochs=9), trainer={"callbacks": [theirs, epochs]})
    assert epochs.each == [2] * 4


def test_nothing_steers_the_stacked_schedule(plain_fit):
    stop = callbacks.LambdaCallback(
        on_train_batch_end=lambda trainer, *_: setattr(trainer, "should_stop", True)
    )
    steering = [stop, callbacks.EarlyStopping("absent"), callbacks.StochasticWeightAveraging(0.1)]
    steered = quick_fit(trainer={"callbacks": steering, "accumulate_grad_batches": 3, "min_steps": 2})
    assert steered.predictions().equals(plain_fit(LEARNERS[0]).predictions())
    skip = callbacks.LambdaCallback(on_train_start=lambda t, _: setattr(t, "accumulate_grad_batches", 2))
    with pytest.raises(EstimationError, match="4 of their 8 steps"):
        quick_fit(trainer={"callbacks": skip})


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_clipping_does_not_let_a_folds_outcomes_reach_its_predictions():
    def predictions(data, limit=0.01):
        models = {"propensity_model": Linear(), "outcome_model": LEARNERS[0], "n_folds": 2}
        return torchss.fit(data, "y", "t", trainer={"gradient_clip_val": limit}, **models).predictions()

    data = simulated(200, 100)
    before = predictions(data)
    assert not before.equals(predictions(data, None))
    held = before.index[before.fold == 0]
    data.loc[held, "y"] += np.random.default_rng(0).normal(size=len(held))
    np.testing.assert_allclose(
        predictions(data).loc[held, "outcome[1]"], before.loc[held, "outcome[1]"], atol=1e-6
    )


@pytest.mark.parametrize(
    ("learner", "n_files", "numbered"), [(LEARNERS[0], 1, True), (LEARNERS[1], 4, False)]
)
def test_checkpoints_and_progress_bars(learner, n_files, numbered, tmp_path, capsys):
    saver = callbacks.ModelCheckpoint(tmp_path, "best", "validation_loss", enable_version_counter=numbered)
    quick_fit(learner, trainer={"callbacks": [saver, callbacks.TQDMProgressBar()]})
    assert len(list(tmp_path.glob("best*.ckpt"))) == len(saver.best_k_models) == n_files
    assert "Epoch 0" in capsys.readouterr().out


TERMINATE = callbacks.LambdaCallback(on_train_batch_end=lambda *_: signal.raise_signal(signal.SIGTERM))


@pytest.mark.parametrize("learner", LEARNERS, ids=repr)
def test_sigterm_exits_with_143_unless_the_user_handles_it(learner, plain_fit):
    before, seen = signal.signal(signal.SIGTERM, signal.SIG_DFL), []
    try:
        with pytest.raises(SystemExit) as stopped:
            quick_fit(learner, trainer={"callbacks": TERMINATE})
        signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
        handled = quick_fit(learner, trainer={"callbacks": TERMINATE})
    finally:
        signal.signal(signal.SIGTERM, before)
    assert stopped.value.code == 143 and seen
    assert handled.predictions().equals(plain_fit(learner).predictions())


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_a_frozen_encoder_may_be_shared_and_stays_as_it_was():
    encoder = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.BatchNorm1d(4)).requires_grad_(False)
    before, built = {name: value.clone() for name, value in encoder.state_dict().items()}, []

    def factory(_, n_outputs):
        built.append(torch.nn.Sequential(encoder, torch.nn.Linear(4, n_outputs)))
        return built[-1]

    quick_fit(Module(factory, max_epochs=2))
    assert encoder.training and len(built) == 4
    for part in (encoder, *(network[0] for network in built)):
        torch.testing.assert_close(dict(part.state_dict()), before, rtol=0, atol=0)
