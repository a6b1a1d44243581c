"""The score of one arm, where φ̃ knows the surrogates too, and is φ if there are none:

g = φ + (1{T = t} / π) (φ̃ − φ) + (R / ρ) (1{T = t} / π) (ψ − φ̃)
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchss.estimands.base import Equation
from torchss.inference.arguments import Argument
from torchss.inference.blocks import Block
from torchss.inference.conditional import Conditional
from torchss.inference.target import Target


@dataclass(frozen=True)
class Term:
    """weight · (upper − lower), where upper is a better-informed prediction of ψ than lower."""

    weight: Tensor  # (rows,)
    upper: Tensor  # (rows, d)
    lower: Tensor | None = None  # None is zero, and then the weights add up to the size of the population
    labeled: bool = False  # whether the weight holds R / ρ

    @property
    def value(self) -> Tensor:
        return self.weight[:, None] * (self.upper if self.lower is None else self.upper - self.lower)


@dataclass(frozen=True)
class Score:
    equation: Equation
    argument: Argument
    target: Target
    stages: Sequence[Conditional]  # φ, then φ̃

    def terms(self, block: Block, theta: Tensor) -> list[Term]:
        phis = [self.phi(block, theta, stage) for stage in range(len(self.stages))]
        terms = self._population(block, phis[0])
        for phi, informed in pairwise(phis):
            terms.append(Term(block.treatment_seen * self.target.inverse_propensity(block), informed, phi))
        if block.is_labeled:
            weight = self.target.inverse_propensity(block) / block.labeling
            terms.append(Term(weight, self.psi(block, theta), phis[-1], labeled=True))
        return terms

    def _population(self, block: Block, phi: Tensor) -> list[Term]:
        """φ on the population's rows. If blanks hide who is in it, the other rows correct a guess."""
        member = self.target.membership(block)
        if self.target.is_everyone or block.nuisances.seen_share == 1:
            return [Term(member, phi)]
        guess, by_labels = self.target.expected_membership(block), not block.nuisances.seen_share
        return [Term(guess, phi), Term(block.treatment_seen * (member - guess), phi, labeled=by_labels)]

    def up_to(self, n_stages: int) -> "Score":
        return replace(self, stages=self.stages[:n_stages])

    def phi(self, block: Block, theta: Tensor, stage: int = 0) -> Tensor:
        arm = self.target.arm
        x = self.argument.observed(block) if stage else self.argument.expected(block, arm)
        return self.stages[stage](block.prediction(arm, stage), x, theta)

    def psi(self, block: Block, theta: Tensor) -> Tensor:
        # Rows of other arms get weight zero; they are given an outcome at which ψ is known to be defined.
        y = torch.where(block.arm == self.target.arm, block.y, self.stages[0].chord.ends[0])
        return self.equation.evaluate(y, self.argument.observed(block), theta)
