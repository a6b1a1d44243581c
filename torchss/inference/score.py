"""The score of one arm: g = φ + (R / ρ) (1{T = t} / π) (ψ − φ)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.estimands.base import Equation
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
    target: Target
    conditional: Conditional
    treatment_always_seen: bool

    def terms(self, block: Block, theta: Tensor) -> list[Term]:
        target, phi = self.target, self.phi(block, theta)
        member = target.membership(block) if self.treatment_always_seen else target.expected_membership(block)
        terms = [Term(member, phi)]
        if block.is_labeled:
            psi, rho = self.psi(block, theta), block.labeling
            terms.append(Term(target.inverse_propensity(block) / rho, psi, phi, labeled=True))
            if (
                not self.treatment_always_seen
            ):  # the labeled rows correct the guess at who is in the population
                terms.append(Term((target.membership(block) - member) / rho, phi, labeled=True))
        return terms

    def phi(self, block: Block, theta: Tensor) -> Tensor:
        return self.conditional(
            block.prediction(self.target.arm), self.equation.features(block.inputs.x), theta
        )

    def psi(self, block: Block, theta: Tensor) -> Tensor:
        # Rows of other arms get weight zero; they are given an outcome at which ψ is known to be defined.
        y = torch.where(block.arm == self.target.arm, block.y, self.conditional.chord.ends[0])
        return self.equation.evaluate(y, self.equation.features(block.inputs.x), theta)
