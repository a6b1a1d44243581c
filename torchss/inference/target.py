"""Whose potential outcome a score is about."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.estimands.base import Equation, Sample
from torchss.inference.blocks import Block, Split


@dataclass(frozen=True)
class Target:
    """The potential outcome of one arm, among everyone or among the rows of one arm."""

    arm: int
    among: int | None = None

    def membership(self, block: Block) -> Tensor:
        """1 on the rows of the population."""
        return (
            torch.ones_like(block.weight)
            if self.among is None
            else (block.arm == self.among).to(block.weight)
        )

    def expected_membership(self, block: Block) -> Tensor:
        """P(population | x)."""
        return torch.ones_like(block.weight) if self.among is None else block.propensity[:, self.among]

    def inverse_propensity(self, block: Block) -> Tensor:
        """1{T = t} P(population | x) / π_t(x), which makes the arm's rows stand for the population."""
        in_arm = (block.arm == self.arm).to(block.weight)
        if self.among == self.arm:
            return in_arm
        return in_arm * self.expected_membership(block) / block.propensity[:, self.arm]

    def sample(self, split: Split, equation: Equation) -> Sample:
        pieces = []
        for block in split.labeled:
            in_arm = block.arm == self.arm
            weight = block.weight * self.inverse_propensity(block) / block.labeling
            pieces.append((block.y[in_arm], equation.features(block.inputs.x[in_arm]), weight[in_arm]))
        y, x, weight = (torch.cat(parts) for parts in zip(*pieces, strict=True))
        return Sample(y, x, weight / weight.sum())
