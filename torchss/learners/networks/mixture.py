"""The weights of a round's members: the stacked regression of Breiman (1996), on the validation rows.

The weights are non-negative and add up to at most 1. What is left of 1 stays with the earlier rounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members import BY_NAME, Member, Selection, Weights, compute_all, gather_inputs
from torchss.learners.networks.portfolio import Round
from torchss.learners.networks.stacked_rows import Batch, StackedRows

_CONSTRAINT_WEIGHT = 100  # times the design's norm: heavier holds the sum more exactly, but conditions worse
_RANK_TOLERANCE = 1e-6  # outputs are float32, so members that differ by less are the same


@dataclass(frozen=True)
class Prior:
    """What is believed of a round's members before validation."""

    discount: float = 0.0  # standard errors taken off the evidence for each
    rows: float = 0.0  # the strength of the belief that they and the earlier rounds deserve equal weights
    optimism: float = 0.0  # that of the earlier rounds, in the sense of `Member.optimism`
    pooling: float = 0.0  # how much the other arms' rows count toward an arm's weights
    entry: float = 0.0  # what a member must take off the sum of squares to be used at all, in parameters


def mix_round(
    by_group: list[dict[str, Weights]],
    validation: list[Batch],
    selection: Selection | None,
    data: StackedRows,
    prior: Prior,
) -> list[Round]:
    """For each group, the round that weights these trained members."""
    members = [BY_NAME[name] for name in by_group[0]]
    problems = []  # by group, and then by fold
    for group, (weights, batch) in enumerate(zip(by_group, validation, strict=True)):
        outputs = compute_all(members, weights, gather_inputs(batch.features, selection, batch.offset))
        problems.append(_least_squares_problems(outputs, batch, group, data))

    rounds = []
    for group, weights in enumerate(by_group):
        by_fold = [
            _stacking_weights(_pooled(of_fold, group, prior.pooling), members, prior)
            for of_fold in zip(*problems, strict=True)
        ]
        mixture = torch.as_tensor(np.stack(by_fold), dtype=torch.float32)  # (folds, members)
        rounds.append(Round(weights, mixture.repeat_interleave(data.per_fold, 0), selection))
    return rounds


def _least_squares_problems(outputs: Tensor, batch: Batch, group: int, data: StackedRows) -> list[np.ndarray]:
    """By fold, the (cases, members + 1) weighted outputs and then the target, from (members, networks, rows) outputs.

    They are scaled so that one parameter fitted to noise would lower the sum of squares by 1.
    """
    response, curvature = Loss(data).linearized(group, batch.offset + outputs.mean(0), batch.target)
    columns = torch.cat([outputs, (response - batch.offset)[None]]) * (batch.weight * curvature).sqrt()
    # A fold's networks are laid end to end.
    by_fold = columns.reshape(len(columns), data.n_folds, -1).permute(1, 2, 0).double().numpy()
    weights = batch.weight.reshape(data.n_folds, -1).double().numpy()  # each fold's add up to 1
    problems = []
    for problem, weight in zip(by_fold, weights, strict=True):
        target = problem[:, -1:]
        squared_errors = np.hstack([target - problem[:, :-1], target]) ** 2
        noise = weight @ squared_errors[:, squared_errors.sum(axis=0).argmin()]
        problems.append(problem[weight > 0] / np.sqrt(max(noise, 1e-20)))
    return problems


def _pooled(by_group: Sequence[np.ndarray], group: int, pooling: float) -> np.ndarray:
    """One group's cases, and the other groups' at a lower weight."""
    others = [problem for other, problem in enumerate(by_group) if other != group and pooling]
    return np.vstack([by_group[group], *(problem * np.sqrt(pooling / len(others)) for problem in others)])


def _stacking_weights(problem: np.ndarray, members: Sequence[Member], prior: Prior) -> np.ndarray:
    """The w ≥ 0 with Σ w ≤ 1 that minimizes ‖target − outputs · w‖² / 2 + penalty · w, with the prior as extra rows."""
    target = problem[:, -1]
    # A column of zeros takes up the slack, and one heavy row holds the sum at 1.
    columns = np.column_stack([problem[:, :-1], np.zeros(len(target))])  # (cases, members + 1)
    size = columns.shape[1]
    penalty = np.array([*(member.optimism for member in members), prior.optimism]) - prior.optimism
    if prior.discount:
        penalty = penalty + _discounts(columns, target, prior.discount)
    if prior.rows:
        columns = np.vstack([columns, np.sqrt(prior.rows) * np.eye(size)])
        target = np.r_[target, np.full(size, np.sqrt(prior.rows) / size)]
    # Taking the penalty off each column's product with the target leaves a plain least-squares problem.
    target = target - np.linalg.pinv(columns.T, rcond=_RANK_TOLERANCE) @ penalty
    heavy = _CONSTRAINT_WEIGHT * (np.linalg.norm(columns) + 1e-12)
    return _best_subset(np.vstack([columns, np.full(size, heavy)]), np.r_[target, heavy], prior.entry)[:-1]


def _best_subset(columns: np.ndarray, target: np.ndarray, entry: float) -> np.ndarray:
    """Non-negative least squares, from which columns are dropped while that raises the sum of squares by under `entry`.

    A small weight on a poor member gains little on the validation rows, and costs much where it extrapolates.
    """
    weights, norm = nnls(columns, target)
    while entry and np.count_nonzero(weights) > 1:
        is_used = weights > 0
        others = is_used & ~np.eye(len(weights), dtype=bool)[is_used]  # (used, columns)
        fewer, larger_norm = min((nnls(columns * kept, target) for kept in others), key=itemgetter(1))
        if larger_norm**2 - norm**2 >= entry:
            break
        weights = fewer
        norm = larger_norm
    return weights


def _discounts(columns: np.ndarray, target: np.ndarray, discount: float) -> np.ndarray:
    """Up to `discount` standard errors of each column's product with the target."""
    noise = np.sqrt((columns**2).T @ target**2)
    z = columns.T @ target / noise.clip(min=1e-300)
    # Clear evidence is hardly discounted, so that a real effect is not shrunk.
    return noise * discount**2 / z.clip(min=discount)
