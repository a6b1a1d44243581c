"""Means and average effects."""

from collections.abc import Sequence

from torchss.estimands.base import Equation, Estimand, minus_identity
from torchss.estimands.columns import Columns


class Mean(Estimand):
    """The mean of each potential outcome: ψ = y − θ.

    With a treatment the result is the difference of the arms' means, and ``result.arms`` holds each.
    It needs an outcome with finite variance.

    Example:
        >>> fit.estimate(torchss.Mean()).arms[1].names
        ('mean',)
    """

    bounded = True

    def equation(self, columns: Columns) -> Equation:
        return Equation(
            psi=lambda y, x, theta: y[:, None] - theta,
            names=["mean"],
            start=lambda sample: (sample.weight @ sample.y)[None],
            start_is_root=True,
            smooth=True,
            jacobian=minus_identity,
            are_risks=columns.outcome_is_event,
        )


class ATE(Mean):
    """The average treatment effect, E Y(1) − E Y(0), with ψ = y − θ in each arm.

    It assumes no unmeasured confounding, and that every row could have received either arm.

    Example:
        >>> fit.estimate(torchss.ATE()).conf_int().shape
        (1, 2)
    """

    bounded = True

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["ATE"] if is_effect else names


class ATT(Mean):
    """The average effect on the treated, E[Y(1) − Y(0) | T = 1].

    The control arm's score is g = T φ₀ + (R / ρ) (1 − T) (π₁ / π₀) (ψ − φ₀), divided by P(T = 1). Where
    unlabeled rows lack the treatment, π₁ stands in for their T. It assumes no unmeasured confounding, and
    that every treated row could have been a control.

    Example:
        >>> fit.estimate(torchss.ATT()).names
        ('ATT',)
    """

    bounded = True

    among = "treated"
    needs_treatment = True

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["ATT"]
