"""Nested cross-validation for stacked networks: the rows that each trains and validates on, and their units.

Each fold has a few inner networks, which leave out a validation part, and one final network, which trains on
all of the fold's rows. They train in step, so the inner ones tell the final one when to stop. An axis of networks
runs fold by fold, with the final network last in each. Targets are standardized within each fold, so that one set of
rates and penalties suits any target.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.learners.solvers import at_most_two_values
from torchss.learners.stacked import TrainingFolds

_SMALL_SAMPLE = 1_000  # rows; steps and capacity are set for this size, and grow as powers of the rows
_INNER_PARTS = 4  # more parts make an inner network more like the final one, and cost a network each
_ALL_PARTS_ROWS = 1_200  # past these, half of the parts validate well enough, which saves networks
_HALF_PARTS_ROWS = 3_000  # past these, one part does
_VALIDATION_ROWS = 8_000  # in a part of a large sample; more would slow checks and take rows from training
_SMALLEST_BATCH = 1_024  # below it a step's overhead outweighs its arithmetic
_MOST_BATCHES = 32  # so that a round's few hundred steps pass over the rows several times
_TRIMMED = (0.005, 0.995)  # quantiles; a few outliers must not set the scale, while a long tail should count
_PRIOR_COUNT = 0.5  # Jeffreys' prior: keeps the log odds finite in a group with one class only


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows of one group: an arm, or for a propensity one arm together with the control."""

    features: Tensor  # (features, rows)
    target: Tensor  # (networks, rows), standardized, or 0 and 1
    weight: Tensor  # (networks, rows); zero where a network may not look
    offset: Tensor  # (networks, rows): what earlier rounds predict


@dataclass(frozen=True)
class Batches:
    """The minibatches of one round."""

    training: list[list[Batch]]  # by step, then by group
    validation: list[Batch]  # by group


class StackedRows:
    """Every network's targets, training weights and validation weights.

    Its lists are by group, and their tensors are (networks, rows of the group). A row that a network may not see has
    weight zero, which lets all networks read the same features.
    """

    def __init__(
        self, folds: TrainingFolds, values: np.ndarray, groups: list[np.ndarray], emphasis: np.ndarray
    ) -> None:
        """`groups` lists row numbers, and `emphasis` is how much each row's error matters in validation."""
        random = np.random.default_rng(folds.seed)
        self.folds = folds
        self.groups = [random.permutation(rows) for rows in groups]
        self.n_folds = len(folds.train)
        self.n_rows = sum(map(len, groups))
        self.n_inner = _inner_networks(self.n_rows)
        self.n_batches = min(max(round(self.n_rows / _SMALLEST_BATCH), 1), _MOST_BATCHES, *map(len, groups))
        self.group_share = torch.tensor([len(rows) / self.n_rows for rows in groups], dtype=torch.float32)
        self.units, targets = _standardize(values, folds.train, self.groups)
        self.target = [
            torch.as_tensor(target, dtype=torch.float32).repeat_interleave(self.per_fold, 0)
            for target in targets
        ]

        part = _inner_parts(folds, self.groups, random)  # (rows,)
        held = part == np.arange(self.per_fold)[:, None]  # (networks of a fold, rows)
        held[-1] = False
        weight = folds.train[:, None] * folds.weight  # (folds, 1, rows)
        self.validated = [rows[part[rows] < self.n_inner] for rows in self.groups]
        self.train_weight = self._normalized(weight * ~held, together=True)
        self.validation_weight = self._normalized(weight * held * emphasis, together=False)

    @property
    def per_fold(self) -> int:
        return self.n_inner + 1

    @property
    def n_networks(self) -> int:
        return self.n_folds * self.per_fold

    @property
    def final(self) -> slice:
        """The final network of each fold, on an axis of networks."""
        return slice(self.n_inner, None, self.per_fold)

    def _normalized(self, weight: np.ndarray, together: bool) -> list[Tensor]:
        """Training weights sum to 1 for each network, and validation weights for each group and fold."""
        by_group = [weight[:, :, rows] for rows in self.groups]  # each (folds, networks of a fold, rows)
        if together:
            total = sum(w.sum(axis=2, keepdims=True) for w in by_group)
            totals = [total] * len(by_group)
        else:
            totals = [w.sum(axis=(1, 2), keepdims=True) for w in by_group]
        scaled = (w / np.maximum(total, 1e-30) for w, total in zip(by_group, totals, strict=True))
        return [torch.as_tensor(w.reshape(self.n_networks, -1), dtype=torch.float32) for w in scaled]

    def batches(self, features: list[Tensor], offsets: list[Tensor]) -> Batches:
        """Cut each group's (features, rows) and (networks, rows) offsets into minibatches."""
        training: list[list[Batch]] = [[] for _ in range(self.n_batches)]
        validation = []
        for group, rows in enumerate(self.groups):
            weight = self.train_weight[group] * self.n_batches
            arrays = (features[group], self.target[group], weight, offsets[group])
            pieces = zip(*(array.tensor_split(self.n_batches, dim=1) for array in arrays), strict=True)
            for step, piece in zip(training, pieces, strict=True):
                step.append(Batch(*piece))
            chosen = torch.as_tensor(np.isin(rows, self.validated[group]))
            arrays = (features[group], self.target[group], self.validation_weight[group], offsets[group])
            validation.append(Batch(*(array[:, chosen] for array in arrays)))
        return Batches(training, validation)


def growth(n_rows: int) -> float:
    """How many times larger than a small sample these rows are, and at least 1."""
    return max(n_rows / _SMALL_SAMPLE, 1)


def _inner_networks(n_rows: int) -> int:
    if n_rows <= _ALL_PARTS_ROWS:
        return _INNER_PARTS
    return _INNER_PARTS // 2 if n_rows <= _HALF_PARTS_ROWS else 1


def _inner_parts(folds: TrainingFolds, groups: list[np.ndarray], random: np.random.Generator) -> np.ndarray:
    """A validation part for each row, balanced over groups and folds, and keeping clusters whole."""
    n_rows = len(folds.x)
    n_parts = max(_INNER_PARTS, n_rows // _VALIDATION_ROWS)
    _, first, cluster = np.unique(folds.group, return_index=True, return_inverse=True)
    stratum = np.zeros(n_rows)
    for group, rows in enumerate(groups):
        stratum[rows] = group
    order = np.lexsort((random.random(len(first)), folds.train.argmin(axis=0)[first], stratum[first]))
    position = np.argsort(order)  # of each cluster, which are then dealt out in turn
    return (position % n_parts)[cluster]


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
        """(folds, rows): the mean in the target's own units."""
        linked = self.linked(group, output)
        binary_mean = torch.lerp(self.low[:, None], self.high[:, None], linked.sigmoid())
        return torch.where(self.binary[:, None], binary_mean, linked)


def _standardize(
    values: np.ndarray, train: np.ndarray, groups: list[np.ndarray]
) -> tuple[Units, list[np.ndarray]]:
    """The units, and by group the (folds, rows) targets in them.

    Each fold's units come from the rows that the (folds, rows) mask `train` gives it. Held-out targets become zero.
    """
    n_folds = len(train)
    binary = np.zeros(n_folds, dtype=bool)
    center = np.zeros((len(groups), n_folds))
    scale = np.ones(n_folds)
    low = np.zeros(n_folds)
    high = np.zeros(n_folds)
    targets = [np.zeros((n_folds, len(rows))) for rows in groups]
    for fold, visible in enumerate(train):
        seen = [values[rows[visible[rows]]] for rows in groups]
        pooled = np.concatenate(seen)
        low[fold] = pooled.min()
        high[fold] = pooled.max()
        binary[fold] = low[fold] < high[fold] and at_most_two_values(pooled)
        if binary[fold]:
            center[:, fold], scale[fold] = _log_odds_units(seen, high[fold])
        else:
            center[:, fold], scale[fold] = _mean_units(seen)
        for group, rows in enumerate(groups):
            if binary[fold]:
                target = values[rows] == high[fold]
            else:
                target = (values[rows] - center[group, fold]) / (scale[fold] or 1)
            targets[group][fold] = np.where(visible[rows], target, 0)
    return Units(*map(torch.as_tensor, (binary, center, scale, low, high))), targets


def _log_odds_units(by_group: list[np.ndarray], event: float) -> tuple[np.ndarray, float]:
    """Each group's log odds, and the scale that gives the logistic loss unit curvature there."""
    rates = np.array([((y == event).sum() + _PRIOR_COUNT) / (len(y) + 2 * _PRIOR_COUNT) for y in by_group])
    return np.log(rates / (1 - rates)), np.mean(rates * (1 - rates)) ** -0.5


def _mean_units(by_group: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """Each group's mean, and a robust spread around those means."""
    deviations = np.concatenate([y - y.mean() for y in by_group])
    trimmed = np.clip(deviations, *np.quantile(deviations, _TRIMMED))
    return np.array([y.mean() for y in by_group]), float(trimmed.std() or deviations.std())
