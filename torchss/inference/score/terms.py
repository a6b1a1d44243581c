"""φ(x, θ) = E[ψ(Y, x, θ) | x], from any outcome model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from torchss.estimands.base import Equation
from torchss.inference.blocks import Block
from torchss.inference.score.arguments import Argument
from torchss.inference.score.target import Target
from torchss.inference.solve.weighted import WeightedEquation
from torchss.learners.models import Expectation, OutcomeModel, Prediction, Step
from torchss.runtime.execution import Runtime

# MERGED: φ(x, θ) = E[ψ(Y, x, θ) | x], from any outcome model.


_STRAIGHT = 1e-9  # of a component's size: a bend that only rounding could make


@dataclass(frozen=True)
class Chord:
    """ψ interpolated between the smallest and largest outcome, so that it is never called off the support.

    A component that lies on its chord is linear in y, and its φ needs only the conditional mean.
    """

    equation: Equation
    ends: Tensor  # (2,)
    span: float
    linear: Tensor  # (d,) bool

    @staticmethod
    def of(weighted: WeightedEquation, theta: Tensor) -> "Chord":
        y, values = weighted.sample.y, weighted.values(theta)
        ends = torch.stack([y.min(), y.max()])
        chord = partial(Chord, weighted.equation, ends, float(ends[1] - ends[0]) or 1.0)
        bend = (values - chord(theta.bool())(y, weighted.sample.x, theta)).abs().amax(0)
        return chord(bend <= _STRAIGHT * weighted.size(values))

    def __call__(self, y: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        x = x if x.shape[1] else x[:1]  # without columns, ψ at an end is the same on every row
        low, high = (self.equation.evaluate(end.repeat(len(x)), x, theta) for end in self.ends)
        return low + ((y - self.ends[0]) / self.span)[:, None] * (high - low)


@dataclass(frozen=True)
class Conditional:
    chord: Chord
    curved: Expectation | None  # None if every component is linear in y
    holds_everywhere: bool  # or only at the θ that it was made for

    @staticmethod
    def of(model: OutcomeModel, chord: Chord, values: Tensor, runtime: Runtime) -> "Conditional":
        """`values` are ψ on the arm's labeled rows."""
        if chord.linear.all():
            return Conditional(chord, None, True)
        stand_ins = torch.as_tensor(chord.equation.regress_as or range(values.shape[1]), device=values.device)
        # Linear ones need no model.
        stand_ins = torch.where(chord.linear, stand_ins[~chord.linear][0], stand_ins)
        return Conditional(chord, model.expectation(values, stand_ins, runtime), not model.retrains)

    def __call__(self, prediction: Prediction, x: Tensor, theta: Tensor) -> Tensor:
        if self.curved is None:
            return self.chord(prediction.mean, x, theta)
        equation, at = self.chord.equation, theta.detach()
        psi = partial(equation.evaluate, theta=at)
        curved = self.curved(
            prediction, psi if equation.threshold is None else Step(psi, equation.threshold(x, at)), x
        )
        if not self.chord.linear.any():
            return curved
        return torch.where(self.chord.linear, self.chord(prediction.mean, x, theta), curved)


# MERGED: The score of one arm, where φ̃ knows the surrogates too, and is φ if there are none:
# MERGED:
# MERGED: g = φ + (1{T = t} / π) (φ̃ − φ) + (R / ρ) (1{T = t} / π) (ψ − φ̃)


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
