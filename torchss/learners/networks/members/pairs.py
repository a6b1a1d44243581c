"""Products of two selected inputs, and the inputs themselves."""

import torch
from torch import Tensor

from torchss.learners.networks.members.base import FULL_PENALTY, UNPENALIZED, Layer, Member, Weights, zeros
from torchss.learners.networks.members.inputs import InputSpace, MemberInputs

_SLOPE_PENALTY = 0.7  # there are far fewer inputs than products, so chance picks fewer of them


class Pairs(Member):
    name = "pairs"
    required = True

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        k = space.n_selected
        return {
            "products": Layer(zeros(k, k), FULL_PENALTY),
            "slopes": Layer(zeros(k, 1), _SLOPE_PENALTY),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        z = inputs.selected  # (networks, k, rows)
        assert z is not None
        factors = torch.baddbmm(weights["slopes"], weights["products"].triu(), z)  # (networks, k, rows)
        return (factors * z).sum(1) + weights["bias"]
