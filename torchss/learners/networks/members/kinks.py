"""One hidden layer on the chosen covariates, which starts afresh where the other members correct the first round.

An additive fit to a maximum or a kink leaves errors that are harder to learn than the function was.
"""

import torch
from torch import Tensor

from torchss.learners.networks.members.base import UNPENALIZED, Layer, Member, Weights, zeros
from torchss.learners.networks.members.inputs import InputSpace, MemberInputs

_WIDTH, _WIDTH_POWER = 16, 0.3  # at up to a thousand rows, and its growth: more rows support more units
_START = 0.5  # of a unit's starting input; small, so that training soon outweighs the random start
_PENALTY = 0.1  # enough to clear a direction of idle covariates, while the unit's height is still small


class Kinks(Member):
    name = "kinks"

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        k, width = space.n_chosen, round(_WIDTH * space.growth**_WIDTH_POWER)
        directions = torch.randn(width, k, generator=generator, dtype=torch.float32) * _START / k**0.5
        return {
            "directions": Layer(directions, _PENALTY, per_arm=False),
            "places": Layer(zeros(width, 1), UNPENALIZED, per_arm=False),
            "heights": Layer(zeros(1, width), UNPENALIZED),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        assert inputs.selected is not None
        covariates = inputs.selected[:, 1 : 1 + weights["directions"].shape[2]]  # (networks, k, rows)
        hidden = torch.baddbmm(weights["places"], weights["directions"], covariates).relu_()
        return torch.bmm(weights["heights"], hidden)[:, 0] + weights["bias"] - inputs.offset
