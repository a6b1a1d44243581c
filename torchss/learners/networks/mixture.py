"""How much of each member to use, by least squares on the validation rows."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchss.learners.networks.loss import Loss
from torchss.learners.networks.stacked_rows import Batch, StackedRows

_CONSTRAINT_WEIGHT = 100  # times the design's norm: heavier holds the sum more exactly, but conditions worse
_RANK_TOLERANCE = 1e-6  # outputs are float32, so members that differ by less are the same


@dataclass(frozen=True)
class Prior:
    """What is believed of a round's members before validation."""

    doubt: float = 0.0  # standard errors taken off the evidence for each
    weight: float = 0.0  # what their weights are expected to add up to
    rows: float = 0.0  # the strength of that belief
    least: float = 0.0  # a smaller weight is not worth the member's time


def mix_members(outputs: Tensor, batch: Batch, group: int, data: StackedRows, prior: Prior) -> Tensor:
    """(folds, members) weights, non-negative and summing to at most 1, for (members, networks, rows) outputs."""
    response, curvature = Loss(data).linearized(group, batch.offset + outputs.mean(0), batch.target)
    root = (batch.weight * curvature).sqrt()  # (networks, rows)
    # A fold's networks are laid end to end: (members, folds, cases) and (folds, cases).
    design = (outputs * root).reshape(len(outputs), data.n_folds, -1).double().numpy()
    target = ((response - batch.offset) * root).reshape(data.n_folds, -1).double().numpy()
    mixtures = [_solve(design[:, fold].T, target[fold], prior) for fold in range(data.n_folds)]
    return torch.as_tensor(np.stack(mixtures), dtype=torch.float32)


def _solve(design: np.ndarray, target: np.ndarray, prior: Prior) -> np.ndarray:
    # A column of zeros takes up the slack, and one heavy row holds the sum at 1.
    columns = np.column_stack([design, np.zeros(len(target))])  # (cases, members + 1)
    if prior.doubt:
        target = _discounted(columns, target, prior.doubt)
    if prior.rows:
        size, noise = (
            design.shape[1],
            np.sqrt(prior.rows * (target @ target) / max(np.count_nonzero(target), 1)),
        )
        columns = np.vstack([columns, noise * np.eye(size, size + 1)])
        target = np.r_[target, np.full(size, noise * prior.weight / size)]
    heavy = _CONSTRAINT_WEIGHT * (np.linalg.norm(columns) + 1e-12)
    weights = nnls(np.vstack([columns, np.full(columns.shape[1], heavy)]), np.r_[target, heavy])[0][:-1]
    return weights * (weights >= prior.least)


def _discounted(columns: np.ndarray, target: np.ndarray, doubt: float) -> np.ndarray:
    """The target, with up to `doubt` standard errors taken off its product with each column."""
    noise = np.sqrt((columns**2).T @ target**2)
    z = columns.T @ target / noise.clip(min=1e-300)
    # Clear evidence is hardly discounted, so that a real effect is not shrunk.
    return target - np.linalg.pinv(columns.T, rcond=_RANK_TOLERANCE) @ (noise * doubt**2 / z.clip(min=doubt))
