"""Many small terms, all shrunk. The area under its path ranks the inputs of the second round."""

import torch
from torch import Tensor

from torchss.learners.networks.members.base import UNPENALIZED, Layer, LinearMember, Weights, zeros
from torchss.learners.networks.members.inputs import InputSpace


class Lasso(LinearMember):
    name = "lasso"
    required = True
    linear_in_all_features = True

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        return {
            "slopes": Layer(zeros(len(space.parents)), space.penalties, relaxed=False),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def importance(self, weights: Weights) -> Tensor:
        return weights["slopes"].abs().sum(0)
