"""Run a Lightning Trainer inside a library: no files, no noise, and no lasting change to the process."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchss.errors import InputError
from torchss.runtime.execution import Runtime

_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
# What is saved and restored here belongs to the whole process, so trainings in threads take turns.
_TURN = threading.RLock()


@contextmanager
def _environment_restored() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in before.items() if os.environ.get(name) != value})


with _environment_restored(), warnings.catch_warnings():  # importing Lightning changes both
    from lightning.pytorch import Callback, LightningModule, Trainer
    from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
    from lightning.pytorch.utilities.exceptions import MisconfigurationException

__all__ = ["Callback", "LightningModule", "contained", "quiet", "train"]


class _OneProcess(LightningEnvironment):
    """Ignores SLURM and other launchers, and unlike its parent leaves WORLD_SIZE alone."""

    def teardown(self) -> None:
        pass


class _Progress(Callback):
    def __init__(self, runtime: Runtime) -> None:
        self._report = runtime.report

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._report(min(trainer.global_step / ((trainer.max_epochs or 1) * trainer.num_training_batches), 1))


def quiet() -> None:
    """Silence Lightning for good. Only for use within `contained`, or in a process of our own."""
    warnings.filterwarnings("ignore", module=r"lightning")
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)


@contextmanager
def contained(runtime: Runtime) -> Iterator[None]:
    """Quiet Lightning, then put back the log levels, signal handlers, random state and flags."""
    gpus = [runtime.device] if runtime.accelerator == "cuda" else []
    with _TURN, _environment_restored(), warnings.catch_warnings(), torch.random.fork_rng(gpus):
        levels = {name: logging.getLogger(name).level for name in _LOGGERS}
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        deterministic, benchmark = (
            torch.are_deterministic_algorithms_enabled(),
            torch.backends.cudnn.benchmark,
        )
        quiet()
        os.environ.pop("PL_GLOBAL_SEED", None)  # or Lightning would reseed from it
        try:
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
            for number, handler in handlers.items():
                if handler is not None and signal.getsignal(number) is not handler:
                    signal.signal(number, handler)
            if torch.are_deterministic_algorithms_enabled() != deterministic:
                torch.use_deterministic_algorithms(deterministic)
            torch.backends.cudnn.benchmark = benchmark


def train(
    module: LightningModule,
    batches: Any,
    runtime: Runtime,
    validation: Any = None,
    distributed: bool = False,
    **fixed: Any,
) -> None:
    """Fit the module. `fixed` holds the learner's Trainer arguments, on top of the user's."""
    with contained(runtime):
        trainer = _build_trainer(runtime, fixed, distributed)
        try:
            trainer.fit(module, batches, validation)
        except SystemExit as exit_request:
            if isinstance(exit_request.__context__, KeyboardInterrupt):  # Lightning's answer to Ctrl-C
                raise KeyboardInterrupt from None
            raise
        if trainer.interrupted:
            raise KeyboardInterrupt


def _build_trainer(runtime: Runtime, fixed: dict[str, Any], distributed: bool) -> Trainer:
    user = dict(runtime.trainer)
    _check_options(user)
    options: dict[str, Any] = {
        "accelerator": runtime.accelerator,
        "devices": 1,
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "max_epochs": 1,
    }
    options |= user | fixed
    options["callbacks"], options["plugins"] = _as_list(user.get("callbacks")), _as_list(user.get("plugins"))
    if distributed:
        # Spawning leaves the caller's script alone. The layer is trained in float64, on rows that it shards itself.
        options["strategy"] = user.get("strategy", "ddp" if user.get("num_nodes", 1) > 1 else "ddp_spawn")
        options |= {"precision": "32-true", "use_distributed_sampler": False}
    else:
        options["callbacks"].append(_Progress(runtime))
    if runtime.distributed and not distributed:
        index = runtime.device.index
        options |= {"devices": 1 if index is None else [index], "num_nodes": 1, "strategy": "auto"}
        options["plugins"] = [
            plugin for plugin in options["plugins"] if not isinstance(plugin, ClusterEnvironment)
        ]
    launched = (
        distributed and options["strategy"] != "ddp_spawn"
    )  # by srun or torchrun, which Lightning detects
    if not launched and not any(isinstance(plugin, ClusterEnvironment) for plugin in options["plugins"]):
        options["plugins"].append(_OneProcess())
    try:
        return Trainer(**options)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise InputError(f"Lightning refused trainer={user!r}: {error}") from error


def _check_options(user: dict[str, Any]) -> None:
    for name in ("max_epochs", "max_steps", "max_time", "limit_train_batches", "fast_dev_run"):
        if name in user:
            raise InputError(
                f"trainer cannot set {name}: it would cut the training schedule short. "
                "Use Networks(effort=...) or Module(max_epochs=...)."
            )
    if "accelerator" in user:
        raise InputError("Pass accelerator to torchss.fit itself, not inside trainer.")
    if isinstance(user.get("strategy"), str) and user["strategy"] not in (
        "auto",
        "ddp",
        "ddp_spawn",
        "ddp_fork",
    ):
        raise InputError(
            "The networks are too small to shard. Use strategy 'ddp', 'ddp_spawn' or 'ddp_fork'."
        )
    if str(user.get("precision")) in ("16-true", "bf16-true", "64", "64-true"):
        raise InputError("Weights are kept in float32. Use precision '32-true', 'bf16-mixed' or '16-mixed'.")


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]
