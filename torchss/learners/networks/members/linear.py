"""A few slopes on the scaled covariates, with their shrinkage removed."""

import torch

from torchss.learners.networks.members.base import FULL_PENALTY, UNPENALIZED, Layer, LinearMember, zeros
from torchss.learners.networks.members.inputs import InputSpace


class SparseLinear(LinearMember):
    name = "linear"

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        return {
            "slopes": Layer(zeros(space.n_covariates), FULL_PENALTY, kinds=space.covariate_kinds),
            "bias": Layer(zeros(1), UNPENALIZED),
        }
