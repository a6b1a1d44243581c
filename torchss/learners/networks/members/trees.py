"""A sum of oblivious trees: each asks the same few questions of every row, and looks the answers up in a table."""

import torch
from torch import Tensor

from torchss.learners.networks.members.base import Member, Weights
from torchss.learners.networks.members.inputs import MemberInputs


class Trees(Member):
    """No gradient reaches a threshold, so `boosting` grows its weights.

    They are `covariates` and `thresholds` (networks, trees, depth), `leaves` (networks, trees, 2 ** depth), and
    `slope` (networks, 1) on the prediction of the earlier rounds.
    """

    name = "trees"

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        leaf = find_leaves(inputs.features, weights["covariates"], weights["thresholds"])
        return weights["leaves"].gather(2, leaf).sum(1) + weights["slope"] * inputs.offset


def find_leaves(z: Tensor, covariates: Tensor, thresholds: Tensor) -> Tensor:
    """(..., rows) leaf numbers, from (covariates, rows) and (..., depth) questions. Bit d is answer d."""
    asked = z.index_select(0, covariates.flatten()).unflatten(0, covariates.shape)
    bits = 2 ** torch.arange(covariates.shape[-1], device=z.device).to(z)
    return (bits @ asked.gt_(thresholds[..., None])).long()
