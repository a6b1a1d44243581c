"""One fold's networks: a teacher trained on treatments and surrogates, and outcome networks that start from it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from torch import Tensor, nn

from torchss.learners import solvers
from torchss.learners.deep.encoders import Factories, build, copied, encode
from torchss.learners.deep.models import OutcomeNetworks, Teacher
from torchss.learners.deep.network import DeepNetwork
from torchss.learners.deep.objectives import ByArm, Classes, arm_means, standardized
from torchss.learners.deep.reader import NetworkRows
from torchss.learners.deep.training import EpochSchedule, Lesson, seeded, train_network
from torchss.learners.stacked import OutcomeFolds, TrainingFolds
from torchss.runtime.execution import Runtime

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

    def teacher(self, folds: TrainingFolds, fold: int, n_classes: int, spare_labeled: bool) -> Teacher:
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
        return Teacher(
            network.cpu(), _calibration(logits, folds.target[validation], weight[validation]), curve
        )

    def outcome_networks(
        self, outcomes: OutcomeFolds, fold: int, teacher: Teacher | None
    ) -> tuple[OutcomeNetworks, np.ndarray]:
        """The networks, and for each training row the (rows, arms) means of the one that left it out."""
        folds, seen = outcomes.labeled, outcomes.labeled.train[fold]
        objective = ByArm(standardized(folds.target, seen), torch.as_tensor(outcomes.arm), outcomes.n_arms)
        part, weight = (
            _parts(folds.group, seen, _INNER_PARTS, folds.seed + fold),
            torch.as_tensor(folds.weight).float(),
        )
        rate = self.schedule.learning_rate * (_FINE_TUNING if teacher else 1)
        schedule = replace(
            self.schedule, learning_rate=rate, patience=self.schedule.patience // (2 if teacher else 1)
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
                    self._probed(teacher, objective, lesson)
                    if teacher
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
                        self.runtime.distributed and not teacher,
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

    def _probed(self, teacher: Teacher, objective: ByArm, lesson: Lesson) -> DeepNetwork:
        """The teacher with a ridge regression as its head. A random head would scramble the encoders first."""
        network, rows = copied(teacher.network), lesson.training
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
