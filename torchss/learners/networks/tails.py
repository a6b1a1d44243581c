"""Learn with extreme outcomes held back, then give the mean what they add to it.

The Huber loss finds structure through heavy tails, but where those are skewed, as for costs, it does not estimate a
mean.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchss.learners.networks.stacked_rows import StackedRows

_HUBER = 2.5  # standard deviations; a lower threshold resists outliers better, and leaves more to restore
_HUBER_ROWS, _HUBER_POWER = (
    500,
    0.25,
)  # past these rows the threshold grows, so that the fit tends to the mean
_LOWEST = 0.02  # the quantile of the predictions that counts as their floor


def huber_threshold(n_rows: int) -> float:
    return _HUBER * max(n_rows / _HUBER_ROWS, 1) ** _HUBER_POWER


def fit_excess(data: StackedRows, group: int, outputs: Tensor) -> Tensor:
    """(folds, 2): the intercept and slope, in the (folds, rows) validated outputs, of what the mean adds to them."""
    rows, excess = data.groups[group], np.zeros((data.n_folds, 2), dtype=np.float32)
    targets = data.target[group][:: data.per_fold]
    for fold, seen in enumerate(data.folds.train[:, rows]):
        if not data.units.binary[fold]:  # the logistic loss estimates a mean as it is
            output, target = (values[fold].double().numpy()[seen] for values in (outputs, targets))
            excess[fold] = _line(
                output, target - output, data.folds.weight[rows][seen], huber_threshold(data.n_rows)
            )
    return torch.as_tensor(excess)


def _line(output: np.ndarray, residual: np.ndarray, weight: np.ndarray, huber: float) -> tuple[float, float]:
    """What lies beyond the threshold is split into a constant and a part that grows with the prediction.

    The intercept then makes the residuals average zero.
    """
    beyond, root = residual - residual.clip(-huber, huber), np.sqrt(weight)
    side = 1 if weight @ beyond >= 0 else -1
    rising = side * output - np.quantile(side * output, _LOWEST)
    slope = nnls(np.column_stack([root, root * rising]), root * side * beyond)[0][1]
    if slope * (weight @ rising) > side * (weight @ beyond):  # the lowest predictions would pay for it
        slope = side * (weight @ beyond) / (weight @ rising)
    return float(np.average(residual - slope * output, weights=weight)), slope
