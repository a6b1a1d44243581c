"""The effect of taking a treatment up, with the fit's treatment as the instrument."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchss.errors import Finding, InputError, note
from torchss.estimands.base import Equation, Estimand, Sample, minus_identity
from torchss.estimands.columns import Columns


class LATE(Estimand):
    """The local average treatment effect, E[Y(1) − Y(0)] / E[D(1) − D(0)], with ψ = (y − θ₁, d − θ₂) in each arm.

    The fit's treatment is the instrument, such as an offer, and D is the uptake. The result is the average effect
    of uptake among those whom the instrument moves. It assumes that the instrument is unconfounded given the
    covariates, changes the outcome only through uptake, and moves nobody the opposite way. Unless the instrument is
    very strong the interval is that of Anderson and Rubin, which stays valid and may be unbounded.

    Args:
        uptake: One of the fit's surrogates, with two values, on every row.

    Example:
        >>> offer_fit.estimate(torchss.LATE("took_part")).arms[1].names
        ('mean', 'uptake')
    """

    needs_treatment = True

    def __init__(self, uptake: str) -> None:
        if not isinstance(uptake, str):
            raise InputError(f"LATE takes the name of the uptake's column, not {uptake!r}.")
        self.uptake = uptake

    def equation(self, columns: Columns) -> Equation:
        def observed(y: Tensor, x: Tensor) -> Tensor:
            return torch.column_stack([y, x])

        def start(sample: Sample) -> Tensor:
            return sample.weight @ observed(sample.y, sample.x)

        return Equation(
            psi=lambda y, x, theta: observed(y, x) - theta,
            names=["mean", "uptake"],
            start=start,
            supplied=columns.later_event(self.uptake),
            start_is_root=True,
            smooth=True,
            jacobian=minus_identity,
        )

    def population(self, columns: Columns) -> Finding:
        event = columns.later_event(self.uptake)
        return note("compliers", uptake=event.name, untaken=event.labels[0], taken=event.labels[1])

    def ratio(self, *arms: Tensor) -> Tensor:
        return arms[0] - arms[1]

    def transform(self, *arms: Tensor) -> Tensor:
        effect, moved = self.ratio(*arms)
        return (effect / moved)[None]

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["LATE"]
