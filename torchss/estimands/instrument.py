"""The local average treatment effect (Imbens and Angrist, 1994), with the fit's treatment as the instrument."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, cast

from torchss.errors import Finding, InputError
from torchss.estimands.base import Equation, Estimand, Sample, minus_identity
from torchss.estimands.description import Context, Flag, Measure, Population, Profile

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns
    from torchss.estimands.supplied import LaterEvent

_COMPLIERS = Population(
    "compliers",
    "Population: those whose {uptake} is changed by {treatment}{weights:weighted}. The effect is that of "
    "{uptake} = {taken} rather than {untaken}.",
)
_UPTAKE = Flag(
    "uptake",
    str,
    "COLUMN",
    "the surrogate that says who took the treatment up",
    required=True,
    refers_to="surrogate",
)
_TAKEN = Flag("taken", str, "VALUE", "the uptake's value that means taking the treatment up")


class LATE(Estimand):
    """The local average treatment effect, E[Y(1) − Y(0)] / E[D(1) − D(0)], with ψ = (y − θ₁, d − θ₂) in each arm.

    The fit's treatment is the instrument, such as an offer, and D is the uptake. The result is the average effect
    of uptake among those whom the instrument moves. It assumes that the instrument is unconfounded given the
    covariates, changes the outcome only through uptake, and moves nobody the opposite way. Unless the instrument is
    very strong the interval is that of Anderson and Rubin, which stays valid and may be unbounded.

    Args:
        uptake: One of the fit's surrogates, with two values, on every row.
        taken: The value that means taking the treatment up. By default it is the one that would not be a
            treatment's control, with a warning if that is a guess.

    Example:
        >>> offer_fit.estimate(torchss.LATE("took_part")).arms[1].names
        ('mean', 'uptake')
    """

    profile = Profile("late", "the local average treatment effect", flags=(_UPTAKE, _TAKEN))
    needs_treatment = True
    response = "restricted"

    def __init__(self, uptake: str, taken: Hashable = None) -> None:
        if not isinstance(uptake, str):
            raise InputError(f"LATE takes the name of the uptake's column, not {uptake!r}.")
        self.uptake = uptake
        self.taken = taken

    def equation(self, columns: Columns) -> Equation:
        """Each arm's mean outcome and rate of uptake. ψ's x is the uptake."""
        import torch

        event, findings = columns.later_event(self.uptake, self.taken)

        def observed(y: Tensor, x: Tensor) -> Tensor:
            return torch.column_stack([y, x])

        def start(sample: Sample) -> Tensor:
            return sample.weight @ observed(sample.y, sample.x)

        return Equation(
            psi=lambda y, x, theta: observed(y, x) - theta,
            names=["mean", "uptake"],
            start=start,
            supplied=event,
            findings=findings,
            start_is_root=True,
            smooth=True,
            jacobian=minus_identity,
        )

    def population(self, columns: Columns) -> Finding:
        event, _ = columns.later_event(self.uptake, self.taken)
        return _COMPLIERS.note(uptake=event.name, untaken=event.labels[0], taken=event.labels[1])

    def describe(self, context: Context) -> Measure:
        """The effect is that of the uptake, so the report's usual question about the treatment does not fit."""
        event = cast("LaterEvent", context.supplied)
        mean = context.mean
        untaken, taken = event.labels
        if not context.is_effect:
            rate = f"the rate of {event.name} = {taken}"
            return Measure(mean, (mean, rate), details={"uptake": (event.name,) * 2, "taken": (taken,) * 2})
        n_effects = len(context.arms) - 1
        uptake = f"{event.name} = {taken}, rather than {untaken}"
        return Measure(
            mean,
            (mean,),
            question=f"How does {uptake}, change {mean}, among those whom {context.treatment} moves?",
            openings=tuple(
                f"Among those moved by {context.treatment} = {arm}, with {uptake}, {mean}"
                for arm in context.arms[1:]
            ),
            details={"uptake": (event.name,) * n_effects, "taken": (taken,) * n_effects},
        )

    def ratio(self, *arms: Tensor) -> Tensor:
        return arms[0] - arms[1]

    def transform(self, *arms: Tensor) -> Tensor:
        effect, moved = self.ratio(*arms)
        return (effect / moved)[None]

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["LATE"]
