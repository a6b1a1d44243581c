"""Train one network in minibatches, keeping its averaged weights at the least validation loss."""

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

# MERGED: Train one network in minibatches, keeping its averaged weights at the least validation loss.


_WEIGHT_DECAY = 0.5  # strong, since a treatment is a noisy target that a network soon memorizes
_FEWEST_STEPS = 6  # in an epoch, so that a few hundred labels still give several steps between checks
_AVERAGED_EPOCHS = 2  # the memory of the moving average, which removes the noise of weak targets


@dataclass(frozen=True)
class EpochSchedule:
    max_epochs: int
    batch_size: int
    learning_rate: float
    patience: int  # epochs without a better validation loss


@dataclass(frozen=True)
class Lesson:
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
    curve: Tensor

    _best_epoch: int

    def __init__(self, network: DeepNetwork, lesson: Lesson, schedule: EpochSchedule, seed: int) -> None:
        super().__init__()
        self.network, self.lesson, self.schedule, self.seed = network, lesson, schedule, seed
        self.n_steps = max(-(-len(lesson.training) // schedule.batch_size), _FEWEST_STEPS)
        self.n_steps = min(self.n_steps, max(len(lesson.training) // 4, 1))  # batch norm needs a few rows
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
        order = np.random.default_rng([self.seed, self.current_epoch]).permutation(self.lesson.training)
        self._batches = np.array_split(order, self.n_steps)
        start_training(self.network)

    def training_step(self, step: int) -> Tensor:
        batch, lesson = self._batches[step], self.lesson
        rows = np.array_split(
            np.resize(batch, max(len(batch), 2 * self.trainer.world_size)), self.trainer.world_size
        )[self.global_rank]
        return (
            lesson.objective(self.network(lesson.rows[rows]), rows) * lesson.weight[rows].to(self.device)
        ).mean()

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        share = 1 / min(_AVERAGED_EPOCHS * self.n_steps, self.global_step + 1)
        average = self._kept["average"]
        for old, new in zip(
            [*average.parameters(), *average.buffers()],
            [*self.network.parameters(), *self.network.buffers()],
            strict=True,
        ):
            if old is not new:
                old.lerp_(new, share) if old.is_floating_point() else old.copy_(new)

    def on_train_epoch_end(self) -> None:
        self._check(self.current_epoch + 1)
        self.log("validation_loss", self.curve[self.current_epoch + 1])
        if self.current_epoch + 1 - self._best_epoch >= self.schedule.patience:
            self.trainer.should_stop = True

    def on_train_end(self) -> None:
        self.network.load_state_dict(self._kept["best"].state_dict())

    def _check(self, epoch: int) -> None:
        lesson, rows = self.lesson, self.lesson.validation
        losses = lesson.objective(self._kept["average"].predict(lesson.rows[rows]), rows)
        # Every process must stop at the same epoch, though their batch statistics differ.
        loss = self.trainer.strategy.broadcast(
            float(losses @ lesson.weight[rows] / lesson.weight[rows].sum())
        )
        if not np.isfinite(loss):
            raise EstimationError(
                "Deep diverged: its loss is NaN or infinite. Lower learning_rate, or check the encoders."
            )
        if not epoch or loss < float(self.curve[self._best_epoch]):
            self._best_epoch, self._kept["best"] = epoch, copied(self._kept["average"])
        self.curve[epoch] = loss


def train_network(
    network: DeepNetwork,
    lesson: Lesson,
    schedule: EpochSchedule,
    seed: int,
    runtime: Runtime,
    distributed: bool,
) -> Tensor:
    """Train in place, and return the validation loss before the first epoch and after each."""
    module = _Training(network, lesson, schedule, seed)
    train(module, np.arange(module.n_steps), runtime, distributed=distributed, max_epochs=schedule.max_epochs)
    module.cpu()
    network.eval()
    return module.curve[module.curve.isfinite()]


# MERGED: One fold's networks: a teacher trained on treatments and surrogates, and outcome networks that start from it.


_VALIDATION_PARTS = 7  # one of them stops the teacher and calibrates it, beside the labeled rows
_FEWEST_CALIBRATION_ROWS = 30  # of each class; with fewer, calibration adds more noise than it removes
_INNER_PARTS = 3  # each outcome network leaves one out, so that the heads learn from honest predictions
_FINE_TUNING = 0.3  # of the learning rate, so that few labels do not undo what many rows taught
_RIDGES = np.geomspace(1, 1e5, 11)


@dataclass(frozen=True)
class FoldTrainer:
    factories: Factories
    schedule: EpochSchedule
    rows: NetworkRows
    runtime: Runtime

    def pretrained(
        self, folds: TrainingFolds, fold: int, n_classes: int, spare_labeled: bool
    ) -> PretrainedNetwork:
        seen, seed = folds.train[fold], folds.seed + fold
        spared = folds.labeled & spare_labeled
        held = _parts(folds.group, seen, _VALIDATION_PARTS, seed) == 0
        # A validation row stands for all those of its kind, so that the mix is that of the study.
        weight = folds.weight * np.where(held & ~spared, _VALIDATION_PARTS, 1) ** spare_labeled
        classes, surrogates = torch.as_tensor(folds.target * seen), None
        if folds.surrogates is not None and folds.surrogates.shape[1]:
            surrogates = ByArm(standardized(folds.surrogates, seen), classes, n_classes)
        validation = np.flatnonzero(seen & (held | spared))
        lesson = Lesson(
            self.rows,
            Classes(classes, n_classes, surrogates),
            torch.as_tensor(weight, dtype=torch.float32),
            np.flatnonzero(seen & ~held & ~spared),
            validation,
        )
        with seeded(seed, self.runtime):
            network = self._new_network(lesson.objective.n_outputs)
            curve = train_network(
                network, lesson, self.schedule, seed, self.runtime, self.runtime.distributed
            )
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
        folds, seen = outcomes.labeled, outcomes.labeled.train[fold]
        objective = ByArm(standardized(folds.target, seen), torch.as_tensor(outcomes.arm), outcomes.n_arms)
        part, weight = (
            _parts(folds.group, seen, _INNER_PARTS, folds.seed + fold),
            torch.as_tensor(folds.weight).float(),
        )
        rate = self.schedule.learning_rate * (_FINE_TUNING if pretrained else 1)
        schedule = replace(
            self.schedule, learning_rate=rate, patience=self.schedule.patience // (2 if pretrained else 1)
        )
        networks, curves, means = [], [], np.zeros((len(seen), outcomes.n_arms))
        for inner in range(part.max() + 1):
            seed = folds.seed + _INNER_PARTS * fold + inner
            lesson = Lesson(
                self.rows,
                objective,
                weight,
                np.flatnonzero(seen & (part != inner)),
                np.flatnonzero(part == inner),
            )
            with seeded(seed, self.runtime):
                network = (
                    self._probed(pretrained, objective, lesson)
                    if pretrained
                    else self._new_network(objective.n_outputs)
                )
                # After a teacher, a few hundred rows are not worth starting processes for.
                curves.append(
                    train_network(
                        network,
                        lesson,
                        schedule,
                        seed,
                        self.runtime,
                        self.runtime.distributed and not pretrained,
                    )
                )
            output = network.to(self.runtime.network_device).predict(self.rows[lesson.validation])
            means[lesson.validation] = arm_means(output, outcomes.n_arms)[:, :, 0].numpy()
            networks.append(network.cpu())
        return OutcomeNetworks(networks, curves), means[seen]

    def _new_network(self, n_outputs: int) -> DeepNetwork:
        encoders, cpu = {name: build(self.factories, name) for name in self.rows.cells}, torch.device("cpu")
        with torch.no_grad():  # this also gives lazy layers their shapes
            sizes = [
                encode(name, part.cpu().eval(), self.rows.cells[name][:2], cpu).shape[1]
                for name, part in encoders.items()
            ]
        return DeepNetwork(encoders, self.rows.numbers.shape[1] + sum(sizes), n_outputs).float()

    def _probed(self, pretrained: PretrainedNetwork, objective: ByArm, lesson: Lesson) -> DeepNetwork:
        """The teacher with a ridge regression as its head. A random head would scramble the encoders first."""
        network, rows = copied(pretrained.network), lesson.training
        features = (
            network.to(self.runtime.network_device).predict(self.rows[rows], represent=True).double().numpy()
        )
        center, scale = features.mean(axis=0), features.std(axis=0)
        # A unit that hardly moves stays small.
        scale = np.where(scale > 0, scale + 0.1 * scale.mean(), np.inf)
        y, arm = objective.values[rows, 0].double().numpy(), objective.arm[rows].numpy()
        in_arm = np.eye(objective.n_arms)[arm]
        # The arms' indicators are made so large that the ridge leaves them alone.
        large = np.sqrt(_RIDGES[-1])
        ridge = RidgeCV(_RIDGES).fit(
            np.c_[(features - center) / scale, large * in_arm], y, lesson.weight[rows].numpy()
        )
        slopes, levels = ridge.coef_[: len(scale)] / scale, large * ridge.coef_[len(scale) :]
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
