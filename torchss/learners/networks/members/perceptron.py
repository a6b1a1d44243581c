"""Two hidden layers on the selected inputs, for whatever the other members cannot express."""

import torch
from torch import Tensor

from torchss.learners.networks.members.base import Layer, Member, Weights, zeros
from torchss.learners.networks.members.inputs import InputSpace, MemberInputs

_WIDTH, _WIDTH_POWER = 24, 0.35  # at up to a thousand rows, and its growth: more rows support more units
_MOST_WIDTH = 128  # a step's cost grows with the square of the width
_WIDTH_MULTIPLE = 8  # suits vector instructions
_FIRST_SCALE = (
    0.5  # of a first unit's starting input; small, so that training soon outweighs the random start
)
_FIRST_BIAS_SCALE = 0.3  # spreads the kinks over the rows, without leaving units always off


class Perceptron(Member):
    name = "perceptron"

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        def random(rows: int, columns: int, scale: float) -> Tensor:
            return torch.randn(rows, columns, generator=generator, dtype=torch.float32) * scale

        k, wanted = space.n_selected, min(_WIDTH * space.growth**_WIDTH_POWER, _MOST_WIDTH)
        width = _WIDTH_MULTIPLE * round(wanted / _WIDTH_MULTIPLE)
        return {
            "first": Layer(random(width, k, _FIRST_SCALE / k**0.5), per_arm=False),
            "first_bias": Layer(random(width, 1, _FIRST_BIAS_SCALE)),
            "second": Layer(random(width, width, (2 / width) ** 0.5), per_arm=False),  # He's scale for ReLU
            "second_bias": Layer(zeros(width, 1)),
            "last": Layer(zeros(1, width)),  # so that it starts by adding nothing to the first round
            "bias": Layer(zeros(1)),
        }

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        z = inputs.selected  # (networks, k, rows)
        assert z is not None
        hidden = torch.baddbmm(weights["first_bias"], weights["first"], z).relu_()  # (networks, width, rows)
        hidden = torch.baddbmm(weights["second_bias"], weights["second"], hidden).relu_()
        return torch.bmm(weights["last"], hidden)[:, 0] / hidden.shape[1] ** 0.5 + weights["bias"]
