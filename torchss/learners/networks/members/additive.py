"""A few one-covariate shapes. Using one shape of a covariate makes its others cheaper."""

import torch

from torchss.learners.networks.members.base import UNPENALIZED, Layer, LinearMember, zeros
from torchss.learners.networks.members.inputs import InputSpace


class Additive(LinearMember):
    name = "additive"
    linear_in_all_features = True

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        return {
            "slopes": Layer(
                zeros(len(space.parents)), space.penalties, parents=space.parents, kinds=space.kinds
            ),
            "bias": Layer(zeros(1), UNPENALIZED),
        }
