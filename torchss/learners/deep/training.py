"""The training of Deep's networks: pretraining on treatments and surrogates, then fine-tuning on the outcome.

`train_network` trains one network in minibatches, and keeps a moving average of its weights at the least validation
loss. `FoldTrainer` uses it for all the networks of one fold.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from torch import Tensor, nn

from torchss.errors import EstimationError
from torchss.learners import solvers
from torchss.learners.deep.encoders import Factories, NetworkRows, build, copied, encode
from torchss.learners.deep.models import (
    ByArm,
    Classes,
    DeepNetwork,
    Objective,
    OutcomeNetworks,
    PretrainedNetwork,
    arm_means,
    standardized,
)
from torchss.learners.lightning.supervised import start_training
from torchss.learners.lightning.trainer import LightningModule, contained, quiet, seed_generators, train
from torchss.learners.stacked import OutcomeFolds, TrainingFolds
from torchss.runtime.execution import Runtime

_WEIGHT_DECAY = 0.5  # strong, since a treatment is a noisy target that a network soon memorizes
_FEWEST_STEPS = 6  # in an epoch, so that a few hundred labels still give several steps between checks
_AVERAGED_EPOCHS = 2  # the memory of the moving average, which removes the noise of weak targets
_VALIDATION_PARTS = 7  # one of them stops the pretraining and calibrates it, beside the labeled rows
_FEWEST_CALIBRATION_ROWS = 30  # of each class; with fewer, calibration adds more noise than it removes
_INNER_PARTS = 3  # each outcome network leaves one out, so that the heads learn from honest predictions
_FINE_TUNING = 0.3  # of the learning rate, so that few labels do not undo the pretraining
_RIDGES = np.geomspace(1, 1e5, 11)


@dataclass(frozen=True)
class EpochSchedule:
    """How long and how fast one network trains."""

    max_epochs: int
    batch_size: int
    learning_rate: float
    patience: int  # epochs without a better validation loss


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
        weights = [weight for weight in self.network.parameters() if weight.requires_grad]
        return torch.optim.AdamW(weights, self.schedule.learning_rate, weight_decay=_WEIGHT_DECAY)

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


@dataclass(frozen=True)
class FoldTrainer:
    """Trains one fold's pretrained network, and the outcome networks that start from it."""

    factories: Factories
    schedule: EpochSchedule
    rows: NetworkRows
    runtime: Runtime

    def pretrained(
        self, folds: TrainingFolds, fold: int, n_classes: int, hold_out_labeled: bool
    ) -> PretrainedNetwork:
        """Pretrain on the classes and any surrogates, and calibrate on the validation rows."""
        seen = folds.train[fold]
        seed = folds.seed + fold
        held = _parts(folds.group, seen, _VALIDATION_PARTS, seed) == 0
        weight = folds.weight
        if hold_out_labeled:
            # A validation row stands for all those of its kind, so that the mix is that of the study.
            weight = weight * np.where(held & ~folds.labeled, _VALIDATION_PARTS, 1)
            held = held | folds.labeled
        classes = torch.as_tensor(np.where(seen, folds.target, 0))
        surrogates = None
        if folds.surrogates is not None and folds.surrogates.shape[1]:
            surrogates = ByArm(standardized(folds.surrogates, seen), classes, n_classes)
        validation = np.flatnonzero(seen & held)
        task = TrainingTask(
            self.rows,
            Classes(classes, n_classes, surrogates),
            torch.as_tensor(weight, dtype=torch.float32),
            np.flatnonzero(seen & ~held),
            validation,
        )
        with seeded(seed, self.runtime):
            network = self._new_network(task.objective.n_outputs)
            curve = train_network(network, task, self.schedule, seed, self.runtime, self.runtime.distributed)
        logits = (
            network.to(self.runtime.network_device)
            .predict(self.rows[validation])[:, :n_classes]
            .double()
            .numpy()
        )
        return PretrainedNetwork(
            network.cpu(), _calibration(logits, folds.target[validation], weight[validation]), curve
        )

    def outcome_networks(
        self, outcomes: OutcomeFolds, fold: int, pretrained: PretrainedNetwork | None
    ) -> tuple[OutcomeNetworks, np.ndarray]:
        """The networks, and for each training row the (rows, arms) means of the one that left it out."""
        folds = outcomes.labeled
        seen = folds.train[fold]
        objective = ByArm(standardized(folds.target, seen), torch.as_tensor(outcomes.arm), outcomes.n_arms)
        part = _parts(folds.group, seen, _INNER_PARTS, folds.seed + fold)
        weight = torch.as_tensor(folds.weight).float()
        schedule = self.schedule
        if pretrained:
            rate = schedule.learning_rate * _FINE_TUNING
            schedule = replace(schedule, learning_rate=rate, patience=schedule.patience // 2)
        # After pretraining, a few hundred rows are not worth starting processes for.
        distributed = self.runtime.distributed and not pretrained
        networks = []
        curves = []
        means = np.zeros((len(seen), outcomes.n_arms))
        for inner in range(part.max() + 1):
            seed = folds.seed + _INNER_PARTS * fold + inner
            task = TrainingTask(
                self.rows,
                objective,
                weight,
                np.flatnonzero(seen & (part != inner)),
                np.flatnonzero(part == inner),
            )
            with seeded(seed, self.runtime):
                if pretrained:
                    network = self._probed(pretrained, objective, task)
                else:
                    network = self._new_network(objective.n_outputs)
                curves.append(train_network(network, task, schedule, seed, self.runtime, distributed))
            output = network.to(self.runtime.network_device).predict(self.rows[task.validation])
            means[task.validation] = arm_means(output, outcomes.n_arms)[:, :, 0].numpy()
            networks.append(network.cpu())
        return OutcomeNetworks(networks, curves), means[seen]

    def _new_network(self, n_outputs: int) -> DeepNetwork:
        encoders = {name: build(self.factories, name) for name in self.rows.cells}
        cpu = torch.device("cpu")
        with torch.no_grad():  # this also gives lazy layers their shapes
            sizes = [
                encode(name, part.cpu().eval(), self.rows.cells[name][:2], cpu).shape[1]
                for name, part in encoders.items()
            ]
        return DeepNetwork(encoders, self.rows.numbers.shape[1] + sum(sizes), n_outputs).float()

    def _probed(self, pretrained: PretrainedNetwork, objective: ByArm, task: TrainingTask) -> DeepNetwork:
        """The pretrained network with a ridge regression as its head, since a random one would scramble it."""
        network = copied(pretrained.network)
        rows = task.training
        features = (
            network.to(self.runtime.network_device).predict(self.rows[rows], represent=True).double().numpy()
        )
        center = features.mean(axis=0)
        scale = features.std(axis=0)
        # A unit that hardly moves stays small.
        scale = np.where(scale > 0, scale + 0.1 * scale.mean(), np.inf)
        y = objective.values[rows, 0].double().numpy()
        arm = objective.arm[rows].numpy()
        in_arm = np.eye(objective.n_arms)[arm]
        # The arms' indicators are made so large that the ridge leaves them alone.
        large = np.sqrt(_RIDGES[-1])
        ridge = RidgeCV(_RIDGES).fit(
            np.c_[(features - center) / scale, large * in_arm], y, task.weight[rows].numpy()
        )
        slopes = ridge.coef_[: len(scale)] / scale
        levels = large * ridge.coef_[len(scale) :]
        network.cpu().head = nn.Linear(len(scale), objective.n_outputs, dtype=torch.float32)
        with torch.no_grad():
            network.head.weight.zero_()[0] = torch.as_tensor(slopes)
            network.head.bias[:] = torch.as_tensor(np.r_[ridge.intercept_ - center @ slopes, 2 * levels])
        return network


def _parts(group: np.ndarray, seen: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A part for each seen row that keeps groups whole, and -1 for the others."""
    labels, codes = np.unique(group[seen], return_inverse=True)
    part = np.full(len(seen), -1)
    part[seen] = np.random.default_rng(seed).permutation(len(labels))[codes] % count
    return part


def _calibration(logits: np.ndarray, classes: np.ndarray, weight: np.ndarray) -> Tensor:
    """A logistic regression of the classes on the log odds, from rows that the gradient never saw."""
    n_classes = logits.shape[1]
    if n_classes == 1 or np.bincount(classes, minlength=n_classes).min() < _FEWEST_CALIBRATION_ROWS:
        return torch.eye(n_classes, dtype=torch.float64)[:, 1:]
    return torch.as_tensor(
        solvers.logistic(logits[:, 1:] - logits[:, :1], classes, n_classes, weight / weight.mean())
    )
