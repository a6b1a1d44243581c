"""The records of a training: its loss, and its name in the user's logs and checkpoints.

One fit runs many trainings with the same loggers and callbacks. `Runtime.name` tells them apart, by role and fold.
"""

import multiprocessing
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch

from torchss.learners.lightning.process import pl
from torchss.runtime.devices import local_rank

_LOSS = "training_loss"


class TrainingLoss(pl.Callback):
    """Logs the mean loss of each epoch's steps, unless the module logs a `training_loss` of its own.

    A training that is one long epoch is also logged `within_epoch`, every `log_every_n_steps`.
    """

    def __init__(self, within_epoch: bool) -> None:
        self.within_epoch = within_epoch
        self.losses: list[torch.Tensor] = []
        self.has_logged = False

    def on_train_batch_end(self, trainer: pl.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if not isinstance(loss, torch.Tensor):  # a skipped batch, or manual optimization
            return
        # Lightning has divided the loss by the number of batches that it accumulates.
        self.losses.append(loss.detach().float().mean() * trainer.accumulate_grad_batches)
        if self.within_epoch and len(self.losses) == vars(trainer)["log_every_n_steps"]:
            self._log(module)

    def on_train_epoch_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        is_the_modules = _LOSS in trainer.callback_metrics and not self.has_logged
        if self.losses and not is_the_modules:
            self._log(module)
        self.losses.clear()

    def _log(self, module: pl.LightningModule) -> None:
        module.log(_LOSS, torch.stack(self.losses).mean(), sync_dist=True)
        self.losses.clear()
        self.has_logged = True


@contextmanager
def named(trainer: pl.Trainer, name: Sequence[str], spawns: bool) -> Iterator[None]:
    """Put the training's name on its checkpoints and metrics. The checkpoint callbacks must be copies."""
    in_worker = multiprocessing.current_process().name != "MainProcess"
    for callback in trainer.checkpoint_callbacks:
        if isinstance(callback, pl.callbacks.ModelCheckpoint):
            _name_files(callback, name, alone=not in_worker and local_rank() is None)
    if name and (in_worker or spawns):
        trainer.loggers = [_with_own_file(logger, name) for logger in trainer.loggers]
    with ExitStack() as stack:
        for logger in trainer.loggers if name else ():
            # The logger itself is kept, since modules and callbacks ask for its type and its experiment.
            if "log_metrics" not in vars(logger):
                vars(logger)["log_metrics"] = partial(_log_named, logger, "/".join(name))
                stack.callback(vars(logger).pop, "log_metrics")
        yield


def _name_files(checkpoint: pl.callbacks.ModelCheckpoint, name: Sequence[str], alone: bool) -> None:
    """End the files' names with the training's, so that none overwrites another's."""
    tags = list(name)
    # Lightning numbers files of the same name, unless told not to, but two processes can take one number.
    if not (alone and vars(checkpoint).get("_enable_version_counter", True)):
        tags.append(uuid.uuid4().hex[:8])
    checkpoint.filename = "-".join([checkpoint.filename or "{epoch}-{step}", *tags])
    checkpoint.CHECKPOINT_NAME_LAST = "-".join([checkpoint.CHECKPOINT_NAME_LAST, *tags])


def _with_own_file(logger: pl.loggers.Logger, name: Sequence[str]) -> pl.loggers.Logger:
    """Processes cannot share a CSV file, since each would rewrite its header without the others' columns."""
    if type(logger) is not pl.loggers.CSVLogger:
        return logger
    return pl.loggers.CSVLogger(logger.log_dir, name="", version="-".join(name))


def _log_named(logger: Any, prefix: str, metrics: Mapping[str, Any], step: int | None = None) -> None:
    """Log each metric under the training's name, and under its bare one for programs that look for that."""
    prefixed = {f"{prefix}/{key}": value for key, value in metrics.items() if key != "epoch"}
    type(logger).log_metrics(logger, {**metrics, **prefixed}, step)
