"""Where a target's steps start, and what the labeled rows alone tell of its equation."""

from dataclasses import dataclass

from torch import Tensor

from torchss.errors import Finding
from torchss.estimands.base import Equation
from torchss.inference.blocks import Split
from torchss.inference.conditional import Chord, Conditional
from torchss.inference.roots import find_root
from torchss.inference.score import Score
from torchss.inference.target import Target
from torchss.inference.weighted import WeightedEquation
from torchss.runtime.execution import Runtime


@dataclass(frozen=True)
class Start:
    target: Target
    weighted: WeightedEquation
    theta: Tensor  # θ₀, the root of the weighted equation
    smooth: Tensor  # (d,) bool: the components that autograd sees whole
    chord: Chord

    @staticmethod
    def of(split: Split, equation: Equation, target: Target) -> "Start":
        weighted = WeightedEquation(equation, target.sample(split, equation))
        theta = find_root(weighted)
        return Start(target, weighted, theta, weighted.smooth_components(theta), Chord.of(weighted, theta))

    @property
    def differentiable(self) -> Tensor:
        """The components whose row of H is the exact derivative of the mean of g over all rows."""
        return self.chord.linear & self.smooth & (self.weighted.equation.jacobian is None)

    def score(self, split: Split, theta: Tensor, runtime: Runtime) -> Score:
        """A plain regressor is trained on ψ at this θ."""
        model = split.nuisances.fit.outcome_models[self.target.arm]
        conditional = Conditional.of(model, self.chord, self.weighted.values(theta), runtime)
        return Score(
            self.weighted.equation, self.target, conditional, split.study.unlabeled.all_have_treatment
        )

    def doubts(self) -> list[Finding]:
        equation = self.weighted.equation
        findings = [] if equation.doubts is None else equation.doubts(self.weighted.sample)
        if (equation.doubts is None or equation.jumps) and not self.smooth.all():
            findings += self.weighted.doubts_about_jumps(self.theta, self.smooth)
        return findings
