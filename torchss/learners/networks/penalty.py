"""How strongly each weight is pulled to zero, given the weights so far."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.members import Layer

_RELAXATION = 2.0  # a weight this many thresholds large keeps 1/e of its penalty
_HEREDITY = 0.35  # the share of the penalty that an active covariate's other shapes are spared


@dataclass(frozen=True)
class Schedule:
    """The L1 penalty falls geometrically, so stopping early also chooses its strength."""

    steps: int
    first_penalty: float
    last_penalty: float

    def penalty(self, step: int) -> float:
        return self.first_penalty * (self.last_penalty / self.first_penalty) ** (step / self.steps)


def relative_penalty(layer: Layer, size: Tensor) -> Tensor | float:
    """For weights (copies, networks, ...) whose absolute values are `size` thresholds."""
    if layer.penalty is None:
        return 0.0
    factor, idle = layer.penalty, (-size / _RELAXATION).exp()
    if layer.relaxed:
        factor = factor * idle
    if layer.kinds is not None:
        # The code length of one more weight of a kind, relative to that of the first.
        count, active = layer.kinds.sum(0), (1 - idle) @ layer.kinds
        surprise = ((count + 1) / (active + 0.5)).log() / (2 * count + 2).log()
        factor = factor * (surprise.sqrt() @ layer.kinds.T)
    if layer.owners is not None:
        activity = torch.zeros_like(size[0]).index_add_(1, layer.owners, size.sum(0))[:, layer.owners]
        factor = factor * (1 - _HEREDITY * (1 - (-activity / _RELAXATION).exp()))
    return factor
