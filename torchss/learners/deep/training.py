"""Training one of Deep's networks in minibatches, with early stopping on a moving average of its weights."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError, Finding, note, warning
from torchss.learners.deep.cells import ahead, n_threads
from torchss.learners.deep.draws import seed_draws, seeded_draws
from torchss.learners.deep.encoders import NetworkRows
from torchss.learners.deep.network import DeepNetwork, NetworkBatch, Objective
from torchss.learners.deep.optimizers import (
    PRETRAINED_RATE,
    default_optimizer,
    parameter_groups,
    users_optimizer,
)
from torchss.learners.deep.weights import Change
from torchss.learners.lightning.supervised import start_training
from torchss.learners.lightning.trainer import LightningModule, contained, quiet, seed_generators, train
from torchss.runtime.execution import Runtime

_FEWEST_STEPS = 6  # in an epoch, so that a few hundred labels still give several steps between checks
_AVERAGED_EPOCHS = 2  # the memory of the moving average, which removes the noise of weak targets
_COLLAPSED = 0.05  # of the embeddings' relative spread before training
_OVERSHOOT = 2.0  # times the starting loss, which a first epoch of sound steps does not average
_STALLED = 1e-5  # of the loss; a whole training that moves it less has learned nothing


@dataclass(frozen=True)
class EpochSchedule:
    """How long and how fast one network trains."""

    max_epochs: int
    batch_size: int
    learning_rate: float
    patience: int  # epochs without a better validation loss
    encoder_learning_rate: float | None = None
    optimizer: Callable[..., Any] | None = None
    rate_factor: float = 1.0  # multiplies every learning rate


@dataclass(frozen=True)
class TrainingTask:
    """What one network learns, and the rows on which it trains and validates."""

    rows: NetworkRows
    objective: Objective
    weight: Tensor
    training: np.ndarray  # row numbers
    validation: np.ndarray


@contextmanager
def seeded(seed: int, runtime: Runtime) -> Iterator[None]:
    """Layers draw their weights and dropout from the global generators, which are put back afterwards."""
    with contained(runtime), seeded_draws(seed):
        seed_generators(runtime, seed)
        yield


class _Training(LightningModule):
    """Trains the network, validates a moving average of its weights after each epoch, and ends on the best."""

    curve: Tensor
    training_curve: Tensor

    _best_epoch: int
    _batches: Iterator[tuple[np.ndarray, NetworkBatch]]

    def __init__(self, network: DeepNetwork, task: TrainingTask, schedule: EpochSchedule, seed: int) -> None:
        super().__init__()
        self.network = network
        self.task = task
        self.schedule = schedule
        self.seed = seed
        fewest = min(_FEWEST_STEPS, max(len(task.training) // 4, 1))  # batch norm needs a few rows
        self.n_steps = max(math.ceil(len(task.training) / schedule.batch_size), fewest)
        # Buffers, since those are what a spawned process sends back.
        self.register_buffer("curve", torch.full((schedule.max_epochs + 1,), torch.nan, dtype=torch.float32))
        self.register_buffer("training_curve", torch.zeros(schedule.max_epochs, dtype=torch.float32))
        self._average: dict[str, Tensor] = {}
        self._best: dict[str, Tensor] = {}
        self._best_changes: dict[str, Change] = {}  # of the pretrained weights

    def __setstate__(self, state: dict[str, Any]) -> None:
        quiet()  # a spawned process starts by unpickling this module
        super().__setstate__(state)

    def configure_optimizers(self) -> Any:
        schedule = self.schedule
        rate = schedule.learning_rate * schedule.rate_factor
        encoder_rate = (
            schedule.encoder_learning_rate and schedule.encoder_learning_rate * schedule.rate_factor
        )
        groups = parameter_groups(self.network, encoder_rate, min(rate, PRETRAINED_RATE))
        if schedule.optimizer is not None:
            return users_optimizer(schedule.optimizer, groups, rate)
        may_fuse = self.device.type == "cpu" and self.trainer.precision == "32-true"
        return default_optimizer(groups, rate, may_fuse)

    def on_train_start(self) -> None:
        if self.trainer.world_size > 1 or self.trainer.strategy.launcher is not None:
            torch.manual_seed(self.seed + self.global_rank)  # a spawned process has generators of its own
            seed_draws(self.seed + self.global_rank)
        # Pretrained weights take steps too small to be noisy, and their average would take much memory.
        averaged = self.network.state_dict().keys() - self.network.start.pretrained
        self._average = {name: value.detach().clone() for name, value in self._moving() if name in averaged}
        self._check(0)

    def on_train_epoch_start(self) -> None:
        order = np.random.default_rng([self.seed, self.current_epoch]).permutation(self.task.training)
        self._batches = ahead(self._read, np.array_split(order, self.n_steps), self.network.n_threads)
        self._losses: list[Tensor] = []
        start_training(self.network)

    def _read(self, batch: np.ndarray) -> tuple[np.ndarray, NetworkBatch]:
        """This process's part of the batch, padded to the two rows that batch norm needs."""
        n_processes = self.trainer.world_size
        batch = np.resize(batch, max(len(batch), min(2, self.schedule.batch_size) * n_processes))
        rows = np.array_split(batch, n_processes)[self.global_rank]
        return rows, self.network.prepare(self.task.rows[rows])

    def on_train_batch_start(self, *_: Any) -> None:
        self._batch = next(self._batches)  # here, since an optimizer may evaluate a step several times

    def training_step(self, step: int) -> Tensor:
        rows, batch = self._batch
        losses = self.task.objective(self.network(batch), rows)
        loss = (losses * self.task.weight[rows].to(self.device)).mean()
        self._losses.append(loss.detach())
        return loss

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        """Update the moving average of the weights."""
        share = 1 / min(_AVERAGED_EPOCHS * self.n_steps, self.global_step + 1)
        for _name, value, average in self._averaged():
            if average.is_floating_point():
                average.lerp_(value, share)
            else:
                average.copy_(value)

    def on_train_epoch_end(self) -> None:
        epoch = self.current_epoch
        self.network.zero_grad(set_to_none=True)  # so that validation does not hold them too
        mean_weight = float(self.task.weight[self.task.training].mean())
        self.training_curve[epoch] = torch.stack(self._losses).mean() / mean_weight
        self._check(epoch + 1)
        self.log("validation_loss", self.curve[epoch + 1], sync_dist=True)
        if epoch + 1 - self._best_epoch >= self.schedule.patience:
            self.trainer.should_stop = True

    @torch.no_grad()
    def on_train_end(self) -> None:
        """Take the best weights, and free all else now, since the Trainer lingers until a garbage collection."""
        for optimizer in self.trainer.optimizers:
            optimizer.state.clear()
        for name, value, _average in self._averaged():
            value.copy_(self._best[name])
        for name, start in self.network.pretrained_weights().items():
            self.network.get_parameter(name).copy_(self._best_changes[name].added_to(start))
        self._average = {}
        self._best = {}
        self._best_changes = {}
        self._batches = iter(())
        vars(self).pop("_batch", None)

    def _moving(self) -> list[tuple[str, Tensor]]:
        """The weights and buffers that training may change."""
        weights = [(name, weight) for name, weight in self.network.named_parameters() if weight.requires_grad]
        return [*weights, *self.network.named_buffers()]

    def _averaged(self) -> list[tuple[str, Tensor, Tensor]]:
        """Each with its name and its average. A buffer that changes shape is a cache, and is left alone."""
        return [
            (name, value, self._average[name])
            for name, value in self._moving()
            if name in self._average and self._average[name].shape == value.shape
        ]

    @torch.no_grad()
    def _swap(self) -> None:
        """Exchange the weights with their average, which needs no second network."""
        for _name, value, average in self._averaged():
            held = value.clone()
            value.copy_(average)
            average.copy_(held)

    def _check(self, epoch: int) -> None:
        """Record the average's validation loss, and keep a copy of it if that is the least so far."""
        task = self.task
        rows = task.validation
        self._swap()
        losses = task.objective(self.network.predict(task.rows[rows]), rows)
        self._swap()
        # Every process must stop at the same epoch, though their batch statistics differ.
        loss = self.trainer.strategy.broadcast(float(losses @ task.weight[rows] / task.weight[rows].sum()))
        if not np.isfinite(loss):
            raise EstimationError(
                "Deep diverged: its loss is NaN or infinite. Lower learning_rate, or check the encoders."
            )
        if not epoch or loss < float(self.curve[self._best_epoch]):
            self._best_epoch = epoch
            self._best = {name: average.clone() for name, average in self._average.items()}
            for name, start in self.network.pretrained_weights().items():
                self._best_changes[name] = Change.between(start, self.network.get_parameter(name))
        self.curve[epoch] = loss


def train_network(
    network: DeepNetwork,
    task: TrainingTask,
    schedule: EpochSchedule,
    seed: int,
    runtime: Runtime,
    distributed: bool,
) -> Tensor:
    """Train in place, and return the validation loss before the first epoch and after each.

    The network ends finished, with what went wrong in its `findings`.
    """
    is_new = not network.is_finished
    network.reopen()
    network.n_threads = n_threads(runtime)
    before = network.example_embeddings()
    module = _Training(network, task, schedule, seed)
    train(module, np.arange(module.n_steps), runtime, distributed=distributed, max_epochs=schedule.max_epochs)
    module.cpu()
    curve = module.curve[module.curve.isfinite()]
    network.findings = _collapse(before, network.example_embeddings())
    if is_new:  # a network that starts from a trained one may well have nothing to add
        network.findings += _lack_of_progress(curve, float(module.training_curve[0]))
    network.finish()
    return curve


def _collapse(before: dict[str, np.ndarray], after: dict[str, np.ndarray]) -> list[Finding]:
    """A warning if an encoder that told its examples apart now gives them all nearly one embedding."""
    columns = [name for name in before if _spread(after[name]) < _COLLAPSED * _spread(before[name])]
    return [warning("encoder_collapsed", columns=columns)] if columns else []


def _spread(embeddings: np.ndarray) -> float:
    """How much the rows differ, relative to their size."""
    size = np.linalg.norm(embeddings)
    return float(np.linalg.norm(embeddings - embeddings.mean(axis=0)) / size) if size else 0.0


def _lack_of_progress(curve: Tensor, first_training_loss: float) -> list[Finding]:
    """A network that kept its random start. That is a warning if its steps were at fault, and otherwise a note."""
    start = float(curve[0])
    if float(curve.max() - curve.min()) < _STALLED * start:
        return [warning("network_never_improved", advice="Raise")]
    if curve.argmin() > 0:
        return []
    if first_training_loss > _OVERSHOOT * start:
        return [warning("network_never_improved", advice="Lower")]
    return [note("nothing_learned")]
