"""The score of one arm: augmented inverse probability weighting (AIPW), by stages of observation.

Were every row observed in full, the efficient score of E ψ(Y(t), X, θ) = 0 would be

    f = m φ + α (ψ − φ)

where φ = E[ψ | x, T = t] is the outcome regression, m says how much the row counts in the population, and α is its
inverse probability weight, 1{T = t} / π for everyone (Robins, Rotnitzky and Zhao, 1994).

Most rows are seen only in part. Let f₁, f₂, … be the predictions of f from what each stage shows, and W₁, W₂, … the
indicators of reaching those stages over their probabilities. Then the score is

    g = W₁ f₁ + W₂ (f₂ − f₁) + W₃ (f₃ − f₂)

as for any monotone coarsening (Tsiatis, 2006, chapter 10). With every treatment seen, and with φ̃ the regression on
the surrogates too, this is the score of Kallus and Mao:

    g = φ + (1{T = t} / π) (φ̃ − φ) + (R / ρ) (1{T = t} / π) (ψ − φ̃)

Where some treatments are blank, the first stage puts q = P(T = t | x, s) in place of 1{T = t}, in m and in α:

    g = φ + (q / π) (φ̃ − φ) + (D / δ) ((1{T = t} − q) / π) (φ̃ − φ) + (R / ρ) (1{T = t} / π) (ψ − φ̃)

Where a label brings the treatment, D = R and δ = ρ. If every row has the outcome, q reads it too, and φ̃ = ψ:

    g = φ + (q / π) (ψ − φ) + (R / ρ) ((1{T = t} − q) / π) (ψ − φ)

Where the outcome is a censored time, ψ* takes the place of ψ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchss.estimands.base import Equation
from torchss.inference.blocks import Block, Stage
from torchss.inference.score.arguments import Argument
from torchss.inference.score.censored import CensoredLabels
from torchss.inference.score.target import Target
from torchss.inference.solve.weighted import WeightedEquation
from torchss.learners.models import Expectation, OutcomeModel, Prediction, Step
from torchss.nuisance.crossfit import OutcomeRole
from torchss.runtime.execution import Runtime

_STRAIGHT = 1e-9  # of a component's size: a bend that only rounding could make


@dataclass(frozen=True)
class Term:
    """What one stage adds to the score: W (f at this stage − f at the one before)."""

    value: Tensor  # (rows, d)
    membership: Tensor  # (rows,) the same for m, so that all terms add up to the size of the population
    needs_label: bool


@dataclass(frozen=True)
class Score:
    """g(θ) for one target, on any block of rows."""

    equation: Equation
    argument: Argument
    target: Target
    conditionals: Sequence["Conditional"]  # φ, then φ̃ if surrogates stand in for the outcome
    reads_surrogates: bool = True

    @property
    def roles(self) -> Sequence[OutcomeRole]:
        """Of the outcome models that it reads. The last is the best informed."""
        return ("outcome", "with_surrogates") if len(self.conditionals) > 1 else ("outcome",)

    def without_surrogates(self) -> "Score":
        return replace(self, conditionals=self.conditionals[:1], reads_surrogates=False)

    def guess(self, block: Block) -> Tensor | None:
        """(rows, arms) q, or None if π serves for it."""
        return block.guess if self.reads_surrogates else block.plain_guess

    def terms(self, block: Block, theta: Tensor) -> list[Term]:
        """One term for each stage that the rows may reach. Their sum is g."""
        phi = self.phi(block, theta)
        previous_score: Tensor | float = 0.0
        previous_membership: Tensor | float = 0.0
        terms = []
        for stage in block.stages:
            score, membership = self._full_data_score(stage, block, theta, phi)
            terms.append(
                Term(
                    value=stage.weight[:, None] * (score - previous_score),
                    membership=stage.weight * (membership - previous_membership),
                    needs_label=stage.needs_label,
                )
            )
            previous_score = score
            previous_membership = membership
        return terms

    def _full_data_score(
        self, stage: Stage, block: Block, theta: Tensor, phi: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The predictions of f = m φ + α (ψ − φ) and of m, from what a stage shows."""
        guess = None
        if stage.shows == "covariates":
            guess = self.guess(block)
            if guess is None:
                membership = self.target.expected_membership(block)
                return membership[:, None] * phi, membership

        membership = self.target.membership(block, guess)
        if stage.shows == "outcome":
            psi = self.psi(block, theta)
        elif guess is not None and block.nuisances.outcome_is_everywhere:
            x = self.argument.observed_in(block, self.target.arm)
            psi = self.equation.evaluate(block.y, x, theta)
        elif "with_surrogates" in self.roles:
            psi = self.phi(block, theta, "with_surrogates")
        else:  # nothing is known of ψ beyond φ, so the propensity is not even needed
            return membership[:, None] * phi, membership
        weight = self.target.inverse_propensity(block, guess)
        return membership[:, None] * phi + weight[:, None] * (psi - phi), membership

    def phi(self, block: Block, theta: Tensor, role: OutcomeRole = "outcome") -> Tensor:
        """(rows, d) φ, or φ̃ for the model with surrogates."""
        arm = self.target.arm
        x = self.argument.expected(block, arm) if role == "outcome" else self.argument.observed_in(block, arm)
        conditional = self.conditionals[self.roles.index(role)]
        return conditional(block.prediction(arm, role), x, theta)

    def psi(self, block: Block, theta: Tensor) -> Tensor:
        """(rows, d) ψ on labeled rows, or ψ* if their times may be censored."""
        if block.censored is not None:
            return self._censored_psi(block, block.censored, theta)
        # Rows of other arms get weight zero; they are given an outcome at which ψ is known to be defined.
        y = torch.where(block.arm == self.target.arm, block.y, self.conditionals[0].chord.ends[0])
        return self.equation.evaluate(y, self.argument.observed(block), theta)

    def _censored_psi(self, block: Block, labels: CensoredLabels, theta: Tensor) -> Tensor:
        x = self.argument.observed(block)
        psi = partial(self.equation.evaluate, theta=theta)
        if block.is_supposed:  # the surprise would be seen only on rows under observation, and weigh 1 / G
            phi = self.phi(block, theta, self.roles[-1])
            return phi + labels.weight_at_change(psi, x) * (psi(block.y, x) - phi)
        chord = self.conditionals[0].chord
        if self.conditionals[0].curved is None and x.shape[1]:  # linear in y, so the nodes can be spared
            return chord(labels.restricted, x, theta)
        return labels.expected(psi, x, self.target.arm)


@dataclass(frozen=True)
class Conditional:
    """The outcome regression φ(x, θ) = E[ψ(Y, x, θ) | x], from any outcome model."""

    chord: "Chord"
    curved: Expectation | None  # None if every component is linear in y
    holds_everywhere: bool  # or only at the θ that it was made for

    @staticmethod
    def of(model: OutcomeModel, chord: "Chord", values: Tensor, runtime: Runtime) -> "Conditional":
        """`values` are ψ on the arm's labeled rows, which a model of the mean alone is trained on."""
        if chord.linear.all():
            return Conditional(chord, None, holds_everywhere=True)
        components = chord.equation.regress_as or range(values.shape[1])
        regress_as = torch.as_tensor(components, device=values.device)
        # A linear component needs no regression of its own, so it borrows that of the first curved one.
        regress_as = torch.where(chord.linear, regress_as[~chord.linear][0], regress_as)
        curved = model.expectation(values, regress_as, runtime)
        return Conditional(chord, curved, holds_everywhere=not model.retrains)

    def __call__(self, prediction: Prediction, x: Tensor, theta: Tensor) -> Tensor:
        if self.curved is None:
            return self.chord(prediction.mean, x, theta)
        equation = self.chord.equation
        psi = partial(equation.evaluate, theta=theta.detach())
        if equation.threshold is None:
            curved = self.curved(prediction, psi, x)
        else:
            curved = self.curved(prediction, Step(psi, equation.threshold(x, theta.detach())), x)
        if not self.chord.linear.any():
            return curved
        return torch.where(self.chord.linear, self.chord(prediction.mean, x, theta), curved)


@dataclass(frozen=True)
class Chord:
    """ψ interpolated between the smallest and largest outcome, so that it is never called off the support.

    A component that lies on its chord is linear in y, and its φ is the chord at the conditional mean.
    """

    equation: Equation
    ends: Tensor  # (2,) the smallest and the largest outcome
    span: float
    linear: Tensor  # (d,) bool

    @staticmethod
    def of(weighted: WeightedEquation, theta: Tensor) -> "Chord":
        """Draw the chord, and find the components that follow it on every labeled row of the arm."""
        sample = weighted.sample
        ends = torch.stack([sample.y.min(), sample.y.max()])
        span = float(ends[1] - ends[0]) or 1.0
        chord = Chord(weighted.equation, ends, span, linear=torch.zeros_like(theta, dtype=torch.bool))
        values = weighted.values(theta)
        bend = (values - chord(sample.y, sample.x, theta)).abs().amax(0)
        return replace(chord, linear=bend <= _STRAIGHT * weighted.size(values))

    def rise(self, x: Tensor, theta: Tensor) -> Tensor:
        """(rows, d) ψ at the largest outcome, minus ψ at the smallest."""
        low = self.equation.evaluate(self.ends[0].repeat(len(x)), x, theta)
        high = self.equation.evaluate(self.ends[1].repeat(len(x)), x, theta)
        return high - low

    def __call__(self, y: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        if not x.shape[1]:  # without columns, ψ at an end is the same on every row
            x = x[:1]
        low = self.equation.evaluate(self.ends[0].repeat(len(x)), x, theta)
        high = self.equation.evaluate(self.ends[1].repeat(len(x)), x, theta)
        share_of_span = (y - self.ends[0]) / self.span
        return low + share_of_span[:, None] * (high - low)
