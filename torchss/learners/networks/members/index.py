"""A link function on one learned direction, whose slope may vary along a second."""

import torch
from torch import Tensor
from torch.nn.functional import softsign

from torchss.learners.networks.members.base import FULL_PENALTY, UNPENALIZED, Layer, Member, Weights, zeros
from torchss.learners.networks.members.inputs import InputSpace, MemberInputs
from torchss.learners.networks.stacked_rows import Batch

# These four define the function that saved weights describe, so changing one needs a migration.
_BEND_STEEPNESS = 2  # per standard deviation of the index; steeper bends follow kinks, and noise too
_BEND_PLACES = (-2.0, 0.0, 2.0)  # in those steeper units: the center, and a standard deviation to each side
_SQUARE_GAIN = 0.7  # about 1 / sd(s²) for a normal s, so that the link's weights compare with slopes
_BEND_GAIN = 1.6  # likewise, since a bend varies less than s does

_MODIFIER_PENALTY = 1.2  # an interaction needs more evidence than a main effect
_SQUARE_PENALTY = 0.5  # the square is the simplest curvature, so it enters before the bends
_LEAST_SPREAD = 0.2  # keeps an index that is still near zero from being blown up into noise


class Index(Member):
    """u + link(s) + s · (v·z), for the direction u = a·z and its standardized value s."""

    name = "index"

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        link = torch.tensor([_SQUARE_PENALTY, *[FULL_PENALTY] * len(_BEND_PLACES)], dtype=torch.float32)
        return {
            "slopes": Layer(zeros(space.n_covariates), FULL_PENALTY, kinds=space.covariate_kinds),
            "modifiers": Layer(zeros(space.n_covariates), _MODIFIER_PENALTY, kinds=space.covariate_kinds),
            "link": Layer(zeros(len(link)), link),
            "bias": Layer(zeros(1), UNPENALIZED),
        }

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        slopes, link = weights["slopes"], weights["link"]  # (networks, covariates), (networks, 1 + bends)
        both = torch.cat([slopes, weights["modifiers"]]) @ inputs.features[: slopes.shape[1]]
        u, modifier = both.chunk(2)  # each (networks, rows)
        s = u / weights["spread"]
        places = s.new_tensor(_BEND_PLACES)[:, None]
        bends = softsign(_BEND_STEEPNESS * s[:, None] - places)  # (networks, bends, rows)
        return (
            u
            + s * torch.addcmul(modifier, s, link[:, :1], value=_SQUARE_GAIN)
            + torch.bmm(_BEND_GAIN * link[:, None, 1:], bends)[:, 0]
            + weights["bias"]
        )

    def start_state(self, space: InputSpace) -> dict[str, Tensor]:
        return {"spread": torch.ones(1, dtype=torch.float32)}

    def refresh(self, weights: Weights, inputs: MemberInputs, batch: Batch) -> Weights:
        """The root mean square of u, so that the bends stay among the rows as the direction grows."""
        slopes = weights["slopes"]
        u = slopes @ inputs.features[: slopes.shape[1]].to(slopes)  # (networks, rows)
        mean_square = (u.square() * batch.weight).sum(1) / batch.weight.sum(1).clamp(min=1e-30)
        return {"spread": mean_square.sqrt().clamp(min=_LEAST_SPREAD)[:, None]}

    def feature_slopes(self, weights: Weights) -> Tensor:
        return weights["slopes"]
