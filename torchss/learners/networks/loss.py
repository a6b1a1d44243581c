"""The networks' loss: Huber's for a numeric target, and the logistic loss for a binary one.

The Huber loss of a residual r is r² / 2 up to a threshold δ, and δ (|r| − δ / 2) beyond it (Huber, 1964). It finds
structure through heavy tails, but where those are skewed, as for costs, it does not estimate a mean. `fit_excess`
therefore gives the mean back what the extreme outcomes add to it.
"""

import copy

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from torchss.learners.networks.stacked_rows import Batch, StackedRows

_HUBER = 2.5  # standard deviations; a lower threshold resists outliers better, and leaves more to restore
_HUBER_ROWS = 500  # past these rows the threshold grows, so that the fit tends to the mean
_HUBER_POWER = 0.25  # of the rows; slow, so that a single outlier still cannot steer the fit
_LEAST_PROBABILITY = 1e-3  # bounds the working response of a row that was confidently mispredicted
_LOWEST = 0.02  # the quantile of the predictions that counts as their floor


class Loss(torch.nn.Module):
    """Huber or logistic loss per row. Both have unit curvature and unit gradient noise at the start.

    Outputs and targets are (networks, rows). Whether the target is binary may differ between folds.
    """

    binary: Tensor  # (networks, 1)
    center: Tensor  # (groups, networks, 1)
    scale: Tensor  # (networks, 1)

    def __init__(self, data: StackedRows) -> None:
        super().__init__()
        units = data.units
        self.huber = huber_threshold(data.n_rows)
        self.any_binary = bool(units.binary.any())
        self.all_binary = bool(units.binary.all())
        self.register_buffer("binary", units.binary.repeat_interleave(data.per_fold)[:, None])
        for name, values in (("center", units.center), ("scale", units.scale)):
            by_fold = torch.where(units.binary, values, 1).float()
            self.register_buffer(name, by_fold.repeat_interleave(data.per_fold, -1)[..., None])

    def by_row(self, group: Tensor) -> "Loss":
        """The loss of rows from these (rows,) groups, as that of one group."""
        pooled = copy.deepcopy(self)
        pooled.center = self.center[group].transpose(0, 2).contiguous()
        return pooled

    def logits(self, group: int, output: Tensor) -> Tensor:
        return torch.addcmul(self.center[group], self.scale, output)

    def forward(self, group: int, output: Tensor, target: Tensor) -> Tensor:
        """The output may have a leading axis of members."""
        target = target.expand_as(output)
        if not self.any_binary:
            return huber_loss(output, target, reduction="none", delta=self.huber)
        logistic = binary_cross_entropy_with_logits(self.logits(group, output), target, reduction="none")
        if self.all_binary:
            return logistic
        return torch.where(
            self.binary, logistic, huber_loss(output, target, reduction="none", delta=self.huber)
        )

    def newton(self, group: int, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the gradient, and the curvature."""
        bounded = (target - output).clamp(-self.huber, self.huber)
        if not self.any_binary:
            return bounded, torch.ones_like(bounded)
        probability = self.logits(group, output).sigmoid()
        return (
            torch.where(self.binary, self.scale * (target - probability), bounded),
            torch.where(self.binary, self.scale.square() * probability * (1 - probability), 1),
        )

    def weighted_residual(self, group: int, batch: Batch) -> Tensor:
        """(networks, rows): what the earlier rounds left unexplained, times each row's weight."""
        return batch.weight * self.newton(group, batch.offset, batch.target)[0]

    def linearized(self, group: int, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The working response and weight of iteratively reweighted least squares, at this output."""
        probability = self.logits(group, output).sigmoid().clamp(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        variance = probability * (1 - probability)
        residual = target - output
        logistic_response = output + (target - probability) / (variance * self.scale)
        huber_weight = (self.huber / residual.abs()).clamp(max=1)
        response = torch.where(self.binary, logistic_response, target)
        return response, torch.where(self.binary, variance, huber_weight)


def huber_threshold(n_rows: int) -> float:
    """δ, in standard deviations of the target."""
    return _HUBER * max(n_rows / _HUBER_ROWS, 1) ** _HUBER_POWER


def fit_excess(data: StackedRows, group: int, outputs: Tensor) -> Tensor:
    """(folds, 2): the intercept and slope, in the (folds, rows) validated outputs, of what the mean adds to them."""
    rows = data.groups[group]
    excess = np.zeros((data.n_folds, 2), dtype=np.float32)
    targets = data.target[group][:: data.per_fold]
    for fold, seen in enumerate(data.folds.train[:, rows]):
        if not data.units.binary[fold]:  # the logistic loss estimates a mean as it is
            output = outputs[fold].double().numpy()[seen]
            target = targets[fold].double().numpy()[seen]
            weight = data.folds.weight[rows][seen]
            excess[fold] = _excess_line(output, target - output, weight, huber_threshold(data.n_rows))
    return torch.as_tensor(excess)


def _excess_line(
    output: np.ndarray, residual: np.ndarray, weight: np.ndarray, huber: float
) -> tuple[float, float]:
    """What lies beyond the threshold is split into a constant and a part that grows with the prediction.

    The intercept then makes the residuals average zero.
    """
    beyond = residual - residual.clip(-huber, huber)
    root = np.sqrt(weight)
    side = 1 if weight @ beyond >= 0 else -1
    rising = side * output - np.quantile(side * output, _LOWEST)
    slope = nnls(np.column_stack([root, root * rising]), root * side * beyond)[0][1]
    if slope * (weight @ rising) > side * (weight @ beyond):  # the lowest predictions would pay for it
        slope = side * (weight @ beyond) / (weight @ rising)
    return float(np.average(residual - slope * output, weights=weight)), slope
