"""Training one of Deep's networks in minibatches, with early stopping on a moving average of its weights."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.learners.deep.encoders import NetworkRows, copied
from torchss.learners.deep.network import DeepNetwork, Objective
from torchss.learners.lightning.supervised import start_training
from torchss.learners.lightning.trainer import LightningModule, contained, quiet, seed_generators, train
from torchss.runtime.execution import Runtime

_WEIGHT_DECAY = 0.5  # strong, since a treatment is a noisy target that a network soon memorizes
_FEWEST_STEPS = 6  # in an epoch, so that a few hundred labels still give several steps between checks
_AVERAGED_EPOCHS = 2  # the memory of the moving average, which removes the noise of weak targets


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
    with contained(runtime):
        seed_generators(runtime, seed)
        yield


class _Training(LightningModule):
    """Trains by AdamW, validates a moving average of the weights after each epoch, and ends on the best."""

    curve: Tensor

    _best_epoch: int

    def __init__(self, network: DeepNetwork, task: TrainingTask, schedule: EpochSchedule, seed: int) -> None:
        super().__init__()
        self.network = network
        self.task = task
        self.schedule = schedule
        self.seed = seed
        self.n_steps = max(math.ceil(len(task.training) / schedule.batch_size), _FEWEST_STEPS)
        self.n_steps = min(self.n_steps, max(len(task.training) // 4, 1))  # batch norm needs a few rows
        # A buffer, since that is what a spawned process sends back.
        self.register_buffer("curve", torch.full((schedule.max_epochs + 1,), torch.nan, dtype=torch.float32))
        self._kept: dict[str, DeepNetwork] = {}  # the average and the best, which DDP must not see

    def __setstate__(self, state: dict[str, Any]) -> None:
        quiet()  # a spawned process starts by unpickling this module
        super().__setstate__(state)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        schedule = self.schedule
        groups = []
        for name, weight in self.network.named_parameters():
            rate = schedule.learning_rate
            if name.startswith("parts."):
                rate = schedule.encoder_learning_rate or rate
            if weight.requires_grad:
                groups.append({"params": [weight], "lr": rate * schedule.rate_factor})
        if schedule.optimizer is not None:
            return schedule.optimizer(groups)
        return torch.optim.AdamW(groups, weight_decay=_WEIGHT_DECAY)

    def on_train_start(self) -> None:
        if self.trainer.world_size > 1 or self.trainer.strategy.launcher is not None:
            torch.manual_seed(self.seed + self.global_rank)  # a spawned process has generators of its own
        self._kept = {"average": copied(self.network)}
        self._check(0)

    def on_train_epoch_start(self) -> None:
        order = np.random.default_rng([self.seed, self.current_epoch]).permutation(self.task.training)
        self._batches = np.array_split(order, self.n_steps)
        start_training(self.network)

    def training_step(self, step: int) -> Tensor:
        """The weighted loss on this process's part of the batch, padded to at least two rows for each."""
        n_processes = self.trainer.world_size
        batch = self._batches[step]
        batch = np.resize(batch, max(len(batch), 2 * n_processes))
        rows = np.array_split(batch, n_processes)[self.global_rank]
        losses = self.task.objective(self.network(self.task.rows[rows]), rows)
        return (losses * self.task.weight[rows].to(self.device)).mean()

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        """Update the moving average of the weights."""
        share = 1 / min(_AVERAGED_EPOCHS * self.n_steps, self.global_step + 1)
        average = self._kept["average"]
        for old, new in zip(
            [*average.parameters(), *average.buffers()],
            [*self.network.parameters(), *self.network.buffers()],
            strict=True,
        ):
            if old is new:  # a frozen weight
                continue
            if old.is_floating_point():
                old.lerp_(new, share)
            else:
                old.copy_(new)

    def on_train_epoch_end(self) -> None:
        self._check(self.current_epoch + 1)
        self.log("validation_loss", self.curve[self.current_epoch + 1])
        if self.current_epoch + 1 - self._best_epoch >= self.schedule.patience:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        self.network.load_state_dict(self._kept["best"].state_dict())

    def _check(self, epoch: int) -> None:
        """Record the average's validation loss, and keep a copy of it if that is the least so far."""
        task = self.task
        rows = task.validation
        losses = task.objective(self._kept["average"].predict(task.rows[rows]), rows)
        # Every process must stop at the same epoch, though their batch statistics differ.
        loss = self.trainer.strategy.broadcast(float(losses @ task.weight[rows] / task.weight[rows].sum()))
        if not np.isfinite(loss):
            raise EstimationError(
                "Deep diverged: its loss is NaN or infinite. Lower learning_rate, or check the encoders."
            )
        if not epoch or loss < float(self.curve[self._best_epoch]):
            self._best_epoch = epoch
            self._kept["best"] = copied(self._kept["average"])
        self.curve[epoch] = loss


def train_network(
    network: DeepNetwork,
    task: TrainingTask,
    schedule: EpochSchedule,
    seed: int,
    runtime: Runtime,
    distributed: bool,
) -> Tensor:
    """Train in place, and return the validation loss before the first epoch and after each."""
    module = _Training(network, task, schedule, seed)
    train(module, np.arange(module.n_steps), runtime, distributed=distributed, max_epochs=schedule.max_epochs)
    module.cpu()
    network.eval()
    return module.curve[module.curve.isfinite()]
