"""The target of a score: one arm's potential outcome in one population, and the weights that lead there.

| Population | Membership m | P(population given x), h |
| --- | --- | --- |
| Everyone, as for the ATE | 1 | 1 |
| The rows of arm a, as for the ATT | 1{T = a} | πₐ |
| A tilt, as for overlap weights | h + Σₐ ∂h/∂πₐ (1{T = a} − πₐ) | h(π) |

The inverse probability weight (IPW) of arm t is α = 1{T = t} h / π_t. Up to the population's share, it is the Riesz
representer of that arm's mean (Chernozhukov, Newey and Singh, 2022).
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.estimands.base import Sample, Tilt
from torchss.inference.blocks import Block, Split
from torchss.inference.score.arguments import Argument
from torchss.runtime.devices import as_tensor

_NEAREST_TO_CERTAIN = 1e-12  # a tilt divides by π and 1 − π


@dataclass(frozen=True)
class Target:
    """The potential outcome of one arm: among everyone, among the rows of one arm, or in a tilted population."""

    arm: int
    among: int | None = None
    tilt: Tilt | None = None

    @property
    def is_everyone(self) -> bool:
        return self.among is None and self.tilt is None

    def membership(self, block: Block, guess: Tensor | None = None) -> Tensor:
        """(rows,) m: how much a row counts, given its arm, or given a (rows, arms) guess q in place of 1{T = a}.

        For a tilt, the term in ∂h/∂π makes the mean of m insensitive to the error of a learned π.
        """
        in_arm = block.in_arm if guess is None else guess
        if self.among is not None:
            return in_arm[:, self.among]
        expected = self.expected_membership(block)
        if self.tilt is None or block.nuisances.fit.models["propensity"].is_known:
            return expected
        propensity = _unclipped(block)
        residual = in_arm - propensity
        return expected + (self.tilt.gradient(propensity) * residual).sum(dim=1)

    def expected_membership(self, block: Block) -> Tensor:
        """(rows,) h = P(population | x)."""
        if self.tilt is not None:
            return self.tilt(_unclipped(block))
        if self.among is not None:
            return block.propensity[:, self.among]
        return torch.ones_like(block.weight)

    def inverse_propensity(self, block: Block, guess: Tensor | None = None) -> Tensor:
        """(rows,) α = 1{T = t} h / π_t, which makes the arm's rows stand for the population.

        A (rows, arms) guess q takes the place of 1{T = t}.
        """
        in_arm = (block.in_arm if guess is None else guess)[:, self.arm]
        if self.among == self.arm:
            return in_arm
        propensity = block.propensity if self.tilt is None else _unclipped(block)
        return in_arm * self.expected_membership(block) / propensity[:, self.arm]

    def labeled_tilt(self, split: Split) -> np.ndarray | float:
        """h on the labeled rows, or simply 1 for everyone."""
        if self.is_everyone:
            return 1.0
        return torch.cat([self.expected_membership(block) for block in split.labeled]).cpu().numpy()

    def sample(self, split: Split, argument: Argument) -> Sample:
        """The arm's rows whose outcome is known. Those that were not censored stand for those that were."""
        rows = self.labeled_rows(split, argument)
        follow_up = split.nuisances.fit.models.get("follow_up")
        if follow_up is None:
            return rows
        return uncensored(rows, as_tensor(follow_up.weight[follow_up.arm == self.arm], rows.y.device))

    def labeled_rows(self, split: Split, argument: Argument) -> Sample:
        """The arm's labeled rows with weights α / ρ, normalized to add up to 1 as in Hájek's estimator."""
        pieces = []
        for block in split.labeled:
            in_arm = block.arm == self.arm
            weight = block.weight * self.inverse_propensity(block) / block.labeling
            pieces.append((block.y[in_arm], argument.observed(block)[in_arm], weight[in_arm]))
        y, x, weight = map(torch.cat, zip(*pieces, strict=True))
        return Sample(y, x, weight / weight.sum())


def uncensored(rows: Sample, inverse_probability: Tensor) -> Sample:
    """The rows that were not censored, weighted by the inverse probability of that. No weight is negative."""
    kept = inverse_probability > 0
    if not kept.any():
        raise EstimationError(
            "Every labeled row of an arm is censored before the horizon. Choose an earlier horizon."
        )
    weight = (rows.weight * inverse_probability)[kept]
    return Sample(rows.y[kept], rows.x[kept], weight / weight.sum())


def _unclipped(block: Block) -> Tensor:
    """A tilt vanishes with π, so its weights need no clipping."""
    return block.raw_propensity.clamp(_NEAREST_TO_CERTAIN, 1 - _NEAREST_TO_CERTAIN)
