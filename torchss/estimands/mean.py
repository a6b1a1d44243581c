"""Means and average treatment effects. With ψ = y − θ, the engine's score is the classical AIPW one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchss.errors import Finding
from torchss.estimands.base import Equation, Estimand, minus_identity
from torchss.estimands.description import Context, Measure, Profile
from torchss.estimands.populations import TREATED

if TYPE_CHECKING:
    from torchss.estimands.columns import Columns


def mean_equation(are_risks: bool) -> Equation:
    """ψ = y − θ."""
    return Equation(
        psi=lambda y, x, theta: y[:, None] - theta,
        names=["mean"],
        start=lambda sample: (sample.weight @ sample.y)[None],
        start_is_root=True,
        smooth=True,
        jacobian=minus_identity,
        are_risks=are_risks,
    )


class Mean(Estimand):
    """The mean of each potential outcome: ψ = y − θ.

    With a treatment the result is the difference of the arms' means, and ``result.arms`` holds each.
    It needs an outcome with finite variance.

    Example:
        >>> fit.estimate(torchss.Mean()).arms[1].names
        ('mean',)
    """

    profile = Profile("mean", "means", has_sensitivity_bounds=True)

    def equation(self, columns: Columns) -> Equation:
        return mean_equation(columns.outcome_is_event)

    def describe(self, context: Context) -> Measure:
        is_everyone = self.among == "everyone" and self.tilt is None
        return Measure(context.mean, (context.mean,), quotes_arms=is_everyone, crude="average")


class ATE(Mean):
    """The average treatment effect, E Y(1) − E Y(0), with ψ = y − θ in each arm.

    It assumes no unmeasured confounding, and that every row could have received either arm.

    Example:
        >>> fit.estimate(torchss.ATE()).conf_int().shape
        (1, 2)
    """

    profile = Profile("ate", "the average effect", has_sensitivity_bounds=True)

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["ATE"] if is_effect else names


class ATT(Mean):
    """The average effect on the treated, E[Y(1) − Y(0) | T = 1].

    The control arm's score is g = T φ₀ + (R / ρ) (1 − T) (π₁ / π₀) (ψ − φ₀), divided by P(T = 1). Where
    unlabeled rows lack the treatment, π₁ takes the place of their T. It assumes no unmeasured confounding, and
    that every treated row could have been a control.

    Example:
        >>> fit.estimate(torchss.ATT()).names
        ('ATT',)
    """

    profile = Profile("att", "the average effect on the treated", has_sensitivity_bounds=True)
    among = "treated"
    needs_treatment = True

    def population(self, columns: Columns) -> Finding:
        return TREATED.note()

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["ATT"]
