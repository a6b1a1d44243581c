"""The standardized units in which networks train, so that one set of rates and penalties suits any target."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.learners.scaling import at_most_two_values

_TRIMMED = (0.005, 0.995)  # quantiles; a few outliers must not set the scale, while a long tail should count
_PRIOR_COUNT = 0.5  # Jeffreys' prior: keeps the log odds finite in a group with one class only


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


def standardize(
    values: np.ndarray, train: np.ndarray, groups: list[np.ndarray]
) -> tuple[Units, list[np.ndarray]]:
    """The units, and by group the (folds, rows) targets in them.

    Each fold's units come from the rows that the (folds, rows) mask `train` gives it. Held-out targets become zero.
    """
    n_folds = len(train)
    binary, center = np.zeros(n_folds, dtype=bool), np.zeros((len(groups), n_folds))
    scale, low, high = np.ones(n_folds), np.zeros(n_folds), np.zeros(n_folds)
    targets = [np.zeros((n_folds, len(rows))) for rows in groups]
    for fold, visible in enumerate(train):
        seen = [values[rows[visible[rows]]] for rows in groups]
        pooled = np.concatenate(seen)
        low[fold], high[fold] = pooled.min(), pooled.max()
        binary[fold] = low[fold] < high[fold] and at_most_two_values(pooled)
        center[:, fold], scale[fold] = (
            _log_odds_units(seen, high[fold]) if binary[fold] else _mean_units(seen)
        )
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
