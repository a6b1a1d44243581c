"""Two hidden layers on the selected inputs. Only fits saved in format version 1 have this member."""

import torch
from torch import Tensor

from torchss.learners.networks.members.base import Member, Weights
from torchss.learners.networks.members.inputs import MemberInputs


class Perceptron(Member):
    name = "perceptron"

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        z = inputs.selected  # (networks, k, rows)
        assert z is not None
        hidden = torch.baddbmm(weights["first_bias"], weights["first"], z).relu_()  # (networks, width, rows)
        hidden = torch.baddbmm(weights["second_bias"], weights["second"], hidden).relu_()
        return torch.bmm(weights["last"], hidden)[:, 0] / hidden.shape[1] ** 0.5 + weights["bias"]
