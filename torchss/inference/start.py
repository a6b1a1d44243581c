"""Where a target's steps start, and what the labeled rows alone tell of its equation."""

from dataclasses import dataclass

from torch import Tensor

from torchss.errors import EstimationError, Finding, doubt
from torchss.estimands.base import Equation
from torchss.inference.arguments import Argument
from torchss.inference.blocks import Split
from torchss.inference.conditional import Chord, Conditional
from torchss.inference.score import Score
from torchss.inference.search import Root, choose_root
from torchss.inference.target import Target
from torchss.inference.weighted import WeightedEquation
from torchss.runtime.execution import Runtime


@dataclass(frozen=True)
class Start:
    target: Target
    argument: Argument
    weighted: WeightedEquation
    root: Root
    smooth: Tensor  # (d,) bool: the components that autograd sees whole
    chord: Chord

    @staticmethod
    def of(split: Split, equation: Equation, argument: Argument, target: Target) -> "Start":
        weighted = WeightedEquation(equation, target.sample(split, argument))
        root = choose_root(weighted)
        smooth = weighted.smooth_components(root.theta)
        return Start(target, argument, weighted, root, smooth, Chord.of(weighted, root.theta))

    @property
    def theta(self) -> Tensor:
        """θ₀, the root of the weighted equation."""
        return self.root.theta

    def require_near(self, theta: Tensor) -> None:
        """Where ψ has faded, so has H, and each step would be longer than the last."""
        if not self.root.holds_at(self.weighted, theta):
            raise EstimationError(
                f"A step of the doubly robust equation went from theta={self.theta.tolist()} to {theta.tolist()}, "
                "where psi has faded on most labeled rows. Widen the scale of psi, and check overlap and the "
                "propensity model."
            )

    @property
    def differentiable(self) -> Tensor:
        """The components whose row of H is the exact derivative of the mean of g over all rows."""
        return self.chord.linear & self.smooth & (self.weighted.equation.jacobian is None)

    def score(self, split: Split, theta: Tensor, runtime: Runtime) -> Score:
        """A plain regressor is trained on ψ at this θ."""
        values, models = self.weighted.values(theta), split.nuisances.fit.outcome_models
        stages = [Conditional.of(stage[self.target.arm], self.chord, values, runtime) for stage in models]
        return Score(self.weighted.equation, self.argument, self.target, stages)

    def doubts(self) -> list[Finding]:
        equation = self.weighted.equation
        findings = [] if equation.doubts is None else equation.doubts(self.weighted.sample)
        if (equation.doubts is None or equation.jumps) and not self.smooth.all():
            findings += self.weighted.doubts_about_jumps(self.theta, self.smooth)
        if self.root.rival is not None:
            used, other = (", ".join(f"{v:.4g}" for v in at.tolist()) for at in (self.theta, self.root.rival))
            findings.append(doubt("several_roots", used=used, other=other))
        return findings
