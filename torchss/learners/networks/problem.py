"""One training problem laid out for stacked networks: who trains on which rows, and in what units.

Each fold has a few inner networks, which leave out a validation part, and one final network, which trains on
all of the fold's rows. They train in step, so the inner ones tell the final one when to stop.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from torchss.learners.stacked import TrainingFolds, at_most_two_values

_INNER_PARTS = 4
_MOST_VALIDATION_ROWS = 8_000
_SMALLEST_BATCH, _MOST_BATCHES = 1_024, 32
_HUBER = 2.5  # standard deviations, at up to 500 rows


@dataclass(frozen=True)
class Batch:
    """Some rows of one group: an arm, or for a propensity one arm together with the control."""

    features: Tensor  # (features, rows)
    target: Tensor  # (networks, rows), standardized, or 0 and 1
    weight: Tensor  # (networks, rows); zero where a network may not look
    offset: Tensor  # (networks, rows): what earlier rounds predict


@dataclass(frozen=True)
class Units:
    """Per fold, how a network's output f maps to the target: center + scale · f, or a probability."""

    binary: Tensor  # (folds,)
    center: Tensor  # (groups, folds): the mean, or its log odds
    scale: Tensor  # (folds,)
    low: Tensor  # (folds,) the two values of a binary target
    high: Tensor

    def linked(self, group: int, output: Tensor) -> Tensor:
        """(folds, rows) in float64: the mean, or the log odds."""
        return self.center[group, :, None] + self.scale[:, None] * output

    def mean(self, group: int, output: Tensor) -> Tensor:
        linked = self.linked(group, output)
        return torch.where(
            self.binary[:, None], torch.lerp(self.low[:, None], self.high[:, None], linked.sigmoid()), linked
        )


class Problem:
    def __init__(
        self, task: TrainingFolds, values: np.ndarray, groups: list[np.ndarray], emphasis: np.ndarray
    ) -> None:
        """`groups` lists row numbers, and `emphasis` is how much each row's error matters in validation."""
        random = np.random.default_rng(task.seed)
        self.task, self.groups = task, [random.permutation(rows) for rows in groups]
        self.n_folds, self.n_rows = len(task.train), sum(map(len, groups))
        self.n_inner = 4 if self.n_rows <= 1_200 else 2 if self.n_rows <= 3_000 else 1
        self.n_batches = min(max(round(self.n_rows / _SMALLEST_BATCH), 1), _MOST_BATCHES, *map(len, groups))
        self.units, target = _standardize(task, values, self.groups)
        self.target = [
            torch.as_tensor(own, dtype=torch.float32).repeat_interleave(self.per_fold, 0) for own in target
        ]

        part = _inner_parts(task, self.groups, random)
        held = part == np.arange(self.per_fold)[:, None]
        held[-1] = False
        weight = task.train[:, None] * task.weight  # (folds, 1, rows)
        self.validated = [rows[part[rows] < self.n_inner] for rows in self.groups]
        self.train_weight = self._normalized(weight * ~held, together=True)
        self.validation_weight = self._normalized(weight * held * emphasis, together=False)
        self.group_share = torch.tensor(
            [len(rows) / self.n_rows for rows in self.groups], dtype=torch.float32
        )
        self.huber = _HUBER * max(self.n_rows / 500, 1) ** 0.25  # grows, so that the fit tends to the mean

    @property
    def per_fold(self) -> int:
        return self.n_inner + 1

    @property
    def n_networks(self) -> int:
        return self.n_folds * self.per_fold

    def _normalized(self, weight: np.ndarray, together: bool) -> list[Tensor]:
        """Training weights sum to 1 for each network, and validation weights for each group and fold."""
        own = [weight[:, :, rows] for rows in self.groups]
        totals = [w.sum(axis=2 if together else (1, 2), keepdims=True) for w in own]
        totals = [sum(totals)] * len(own) if together else totals
        scaled = (w / np.maximum(total, 1e-30) for w, total in zip(own, totals, strict=True))
        return [torch.as_tensor(w.reshape(self.n_networks, -1), dtype=torch.float32) for w in scaled]

    def batches(self, features: list[Tensor], offsets: list[Tensor]) -> tuple[list[list[Batch]], list[Batch]]:
        """Training batches by step and group, and one validation batch per group."""
        training: list[list[Batch]] = [[] for _ in range(self.n_batches)]
        validation = []
        for group, rows in enumerate(self.groups):
            arrays = (
                features[group],
                self.target[group],
                self.train_weight[group] * self.n_batches,
                offsets[group],
            )
            pieces = zip(*(array.tensor_split(self.n_batches, dim=1) for array in arrays), strict=True)
            for own, piece in zip(training, pieces, strict=True):
                own.append(Batch(*piece))
            chosen = torch.as_tensor(np.isin(rows, self.validated[group]))
            arrays = (features[group], self.target[group], self.validation_weight[group], offsets[group])
            validation.append(Batch(*(array[:, chosen] for array in arrays)))
        return training, validation


class Loss(torch.nn.Module):
    """Huber or logistic loss per row. Both have unit curvature and unit gradient noise at the start."""

    binary: Tensor
    center: Tensor
    scale: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        units, self.huber = problem.units, problem.huber
        self.any_binary, self.all_binary = bool(units.binary.any()), bool(units.binary.all())
        self.register_buffer("binary", units.binary.repeat_interleave(problem.per_fold)[:, None])
        for name, values in (("center", units.center), ("scale", units.scale)):
            own = torch.where(units.binary, values, 1).float()
            self.register_buffer(name, own.repeat_interleave(problem.per_fold, -1)[..., None])

    def logits(self, group: int, output: Tensor) -> Tensor:
        return torch.addcmul(self.center[group], self.scale, output)

    def forward(self, group: int, output: Tensor, target: Tensor) -> Tensor:
        target = target.expand_as(output)
        if not self.any_binary:
            return huber_loss(output, target, reduction="none", delta=self.huber)
        logistic = binary_cross_entropy_with_logits(self.logits(group, output), target, reduction="none")
        if self.all_binary:
            return logistic
        return torch.where(
            self.binary, logistic, huber_loss(output, target, reduction="none", delta=self.huber)
        )

    def residual(self, group: int, output: Tensor, target: Tensor) -> Tensor:
        chance = self.logits(group, output).sigmoid()
        return torch.where(self.binary, target - chance, (target - output).clamp(-self.huber, self.huber))

    def linearized(self, group: int, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The response and weight of the least-squares problem that matches the loss near this output."""
        chance = self.logits(group, output).sigmoid().clamp(1e-3, 1 - 1e-3)
        variance, residual = chance * (1 - chance), target - output
        response = torch.where(self.binary, output + (target - chance) / (variance * self.scale), target)
        return response, torch.where(self.binary, variance, (self.huber / residual.abs()).clamp(max=1))


def _standardize(
    task: TrainingFolds, values: np.ndarray, groups: list[np.ndarray]
) -> tuple[Units, list[np.ndarray]]:
    """Each fold's units come from its own training rows. Held-out targets are replaced by zero."""
    n_folds = len(task.train)
    binary, center = np.zeros(n_folds, dtype=bool), np.zeros((len(groups), n_folds))
    scale, low, high = np.ones(n_folds), np.zeros(n_folds), np.zeros(n_folds)
    targets = [np.zeros((n_folds, len(rows))) for rows in groups]
    for fold, train in enumerate(task.train):
        seen = [values[rows[train[rows]]] for rows in groups]
        pooled = np.concatenate(seen)
        low[fold], high[fold] = pooled.min(), pooled.max()
        binary[fold] = low[fold] < high[fold] and at_most_two_values(pooled)
        if binary[fold]:
            rates = np.array([((own == high[fold]).sum() + 0.5) / (len(own) + 1) for own in seen])
            center[:, fold], scale[fold] = np.log(rates / (1 - rates)), np.mean(rates * (1 - rates)) ** -0.5
        else:
            center[:, fold] = [own.mean() for own in seen]
            scale[fold] = _robust_spread(np.concatenate([own - own.mean() for own in seen]))
        for group, rows in enumerate(groups):
            own = (
                values[rows] == high[fold]
                if binary[fold]
                else (values[rows] - center[group, fold]) / (scale[fold] or 1)
            )
            targets[group][fold] = np.where(train[rows], own, 0)
    return Units(*map(torch.as_tensor, (binary, center, scale, low, high))), targets


def _robust_spread(deviations: np.ndarray) -> float:
    trimmed = np.clip(deviations, *np.quantile(deviations, [0.005, 0.995]))
    return float(trimmed.std() or deviations.std())


def _inner_parts(task: TrainingFolds, groups: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """A validation part for each row, balanced over groups and keeping clusters whole."""
    n_parts = max(_INNER_PARTS, len(task.x) // _MOST_VALIDATION_ROWS)
    _, first, unit = np.unique(task.group, return_index=True, return_inverse=True)
    stratum = np.zeros(len(task.x))
    for group, rows in enumerate(groups):
        stratum[rows] = group
    order = np.lexsort((random.random(len(first)), task.train.argmin(axis=0)[first], stratum[first]))
    return (np.argsort(order) % n_parts)[unit]
