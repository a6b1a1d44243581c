"""The weighted least-squares problem that the ridge, the stepwise regression and the Gaussian process solve.

All three assume normal errors. One step of iteratively reweighted least squares, taken at what the networks predict for
rows that they left out, turns the Huber or logistic loss into a working response and a weight for each row.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.loss import Loss
from torchss.learners.networks.stacked_rows import StackedRows

_FARTHEST = 2  # Huber thresholds; a response any further from its prediction would get a term to itself


@dataclass(frozen=True)
class WorkingRows:
    """The rows of all arms side by side, in float64."""

    features: Tensor  # (features, rows)
    in_arm: Tensor  # (arms, rows) indicators
    response: Tensor  # (folds, rows)
    weight: (
        Tensor  # (folds, networks of a fold, rows); it averages 1 over a fold's rows, and is 0 on the others
    )
    residual_variance: Tensor  # (folds,) of the earlier rounds

    @staticmethod
    def of(data: StackedRows, features: list[Tensor], validated: list[Tensor]) -> "WorkingRows":
        """From each arm's (features, rows), and the (folds, rows) validated outputs of the earlier rounds."""
        arm = torch.cat([torch.full((len(rows),), arm) for arm, rows in enumerate(data.groups)])
        output = torch.cat(validated, 1).repeat_interleave(data.per_fold, 0)  # (networks, rows)
        loss = Loss(data).by_row(arm)
        response, curvature = loss.linearized(0, output, torch.cat(data.target, 1))
        reach = _FARTHEST * loss.huber
        response = torch.where(loss.binary, response, response.clamp(output - reach, output + reach))
        response = response[:: data.per_fold].double()

        # Every network of a fold takes the final one's weights, on the rows that it may see.
        trained_on = torch.cat(data.train_weight, 1)
        final = (trained_on * curvature).unflatten(0, (data.n_folds, -1))[:, -1].double()  # (folds, rows)
        final = final * (final > 0).sum(1, keepdim=True) / final.sum(1, keepdim=True)
        may_see = (trained_on > 0).unflatten(0, (data.n_folds, -1))

        squares = final * (response - output[:: data.per_fold]).square()
        return WorkingRows(
            features=torch.cat(features, 1).double(),
            in_arm=(arm == torch.arange(len(data.groups))[:, None]).double(),
            response=response,
            weight=final[:, None] * may_see,
            residual_variance=squares.sum(1) / final.sum(1),
        )
