"""How strongly each weight is pulled to zero, given the weights so far."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.members.base import Layer

# A weight this many thresholds large keeps 1/e of its penalty. Less removes shrinkage sooner, from noise too.
_RELAXATION = 2.0
# The share of the penalty that an active covariate's other shapes are spared. More fits its curve in finer detail.
_HEREDITY = 0.45
# How fast a kind gets cheaper as more of it is in use. At 0.5 the threshold would follow the code length.
_KINSHIP = 0.75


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
    factor, idle = layer.penalty, (-size / _RELAXATION).exp()  # idle is 1 at zero, and 0 when large
    if layer.relaxed:
        factor = factor * idle
    if layer.kinds is not None:
        # The code length of one more weight of a kind, relative to that of the first.
        count, active = layer.kinds.sum(0), (1 - idle) @ layer.kinds  # (kinds,), (copies, networks, kinds)
        surprise = ((count + 1) / (active + 0.5)).log() / (2 * count + 2).log()
        factor = factor * (surprise**_KINSHIP @ layer.kinds.T)
    if layer.parents is not None:
        # (networks, weights): the total size of the weights that share each one's parent.
        activity = torch.zeros_like(size[0]).index_add_(1, layer.parents, size.sum(0))[:, layer.parents]
        factor = factor * (1 - _HEREDITY * (1 - (-activity / _RELAXATION).exp()))
    return factor
