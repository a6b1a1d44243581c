"""Whose potential outcome a score is about."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.estimands.base import Sample, Tilt
from torchss.inference.blocks import Block, Split
from torchss.inference.score.arguments import Argument
from torchss.nuisance.propensity import KnownPropensity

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

    def membership(self, block: Block) -> Tensor:
        """How much a row counts, given its arm.

        For a tilt this is h + Σₐ ∂h/∂πₐ (1{T = a} − πₐ), whose mean is insensitive to the error of a learned π.
        """
        if self.among is not None:
            return (block.arm == self.among).to(block.weight)
        expected = self.expected_membership(block)
        if self.tilt is None or isinstance(block.nuisances.fit.propensity_model, KnownPropensity):
            return expected
        probability = _unclipped(block)
        in_arm = block.arm[:, None] == torch.arange(probability.shape[1], device=probability.device)
        return expected + (self.tilt.gradient(probability) * (in_arm.to(probability) - probability)).sum(
            dim=1
        )

    def expected_membership(self, block: Block) -> Tensor:
        """P(population | x)."""
        if self.tilt is not None:
            return self.tilt(_unclipped(block))
        return torch.ones_like(block.weight) if self.among is None else block.propensity[:, self.among]

    def inverse_propensity(self, block: Block) -> Tensor:
        """1{T = t} P(population | x) / π_t(x), which makes the arm's rows stand for the population."""
        in_arm = (block.arm == self.arm).to(block.weight)
        if self.among == self.arm:
            return in_arm
        probability = block.propensity if self.tilt is None else _unclipped(block)
        return in_arm * self.expected_membership(block) / probability[:, self.arm]

    def sample(self, split: Split, argument: Argument) -> Sample:
        pieces = []
        for block in split.labeled:
            in_arm = block.arm == self.arm
            weight = block.weight * self.inverse_propensity(block) / block.labeling
            pieces.append((block.y[in_arm], argument.observed(block)[in_arm], weight[in_arm]))
        y, x, weight = (torch.cat(parts) for parts in zip(*pieces, strict=True))
        return Sample(y, x, weight / weight.sum())


def _unclipped(block: Block) -> Tensor:
    """A tilt vanishes with π, so its weights need no clipping."""
    return block.raw_propensity.clamp(_NEAREST_TO_CERTAIN, 1 - _NEAREST_TO_CERTAIN)
