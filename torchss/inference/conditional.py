"""φ(x, θ) = E[ψ(Y, x, θ) | x], from any outcome model."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchss.estimands.base import Equation
from torchss.inference.weighted import WeightedEquation
from torchss.learners.models import Expectation, OutcomeModel, Prediction, Step
from torchss.runtime.execution import Runtime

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
