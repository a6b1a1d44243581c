"""One fold's networks: the pretrained one, and the outcome networks that start from it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from torch import Tensor, nn

from torchss.learners import solvers
from torchss.learners.deep.encoders import Factories, NetworkRows, copied
from torchss.learners.deep.models import OutcomeNetworks, PretrainedNetwork
from torchss.learners.deep.network import ByArm, Classes, DeepNetwork, arm_means, new_network, standardized
from torchss.learners.deep.training import EpochSchedule, TrainingTask, seeded, train_network
from torchss.learners.stacked import OutcomeFolds, TrainingFolds
from torchss.runtime.execution import Runtime

_VALIDATION_PARTS = 7  # one of them stops the pretraining and calibrates it, beside the labeled rows
_FEWEST_CALIBRATION_ROWS = 30  # of each class; with fewer, calibration adds more noise than it removes
_INNER_PARTS = 3  # each outcome network leaves one out, so that the heads learn from honest predictions
_FINE_TUNING = 0.3  # of the learning rate, so that few labels do not undo the pretraining
_RIDGES = np.geomspace(1, 1e5, 11)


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
            schedule = replace(schedule, rate_factor=_FINE_TUNING, patience=schedule.patience // 2)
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
        return new_network(self.factories, self.rows, n_outputs, self.schedule.batch_size)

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
