"""Survival probabilities and the restricted mean survival time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import InputError
from torchss.estimands.base import Equation, Estimand, as_numbers
from torchss.estimands.censored import require_within
from torchss.estimands.description import Context, Flag, Measure, Profile
from torchss.estimands.distribution import CDF, distribution_equation
from torchss.estimands.mean import mean_equation
from torchss.estimands.populations import AMONG, InPopulation

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns


class Survival(InPopulation):
    """The probability of being free of the event after given times: ψ = 1{y > s} − θ.

    With no covariates and every row labeled it is Kaplan and Meier's estimate. An arm's curve is sorted, so it never
    rises. The assumptions are those of :class:`ATE`, and that censoring is independent of the event given the
    covariates and the arm. Without a status, every time is taken to be complete. With competing events, use
    :class:`CDF`.

    Args:
        times: One time or several, none past the fit's horizon.
        among: ``"treated"`` or ``"control"`` for the effect on those who received that arm.

    Example:
        >>> fit.estimate(torchss.Survival([1, 2])).names
        ('survival(1)', 'survival(2)')
    """

    profile = Profile(
        "survival",
        "survival probabilities",
        flags=(Flag("times", list[float], "TIME", "the times", required=True, selects=True), AMONG),
    )

    def __init__(self, times: float | Sequence[float], among: str = "everyone") -> None:
        self.times = as_numbers(times, "times")
        super().__init__(among)

    def equation(self, columns: Columns) -> Equation:
        _refuse_competing_events("Survival", columns)
        if columns.censored is not None:
            require_within(columns.censored, self.times)

        def beyond(y: Tensor) -> Tensor:
            return (y[:, None] > y.new_tensor(self.times)).to(y.dtype)

        return replace(
            distribution_equation(self.times),
            psi=lambda y, x, theta: beyond(y) - theta,
            names=[f"survival({time:g})" for time in self.times],
            start=lambda sample: sample.weight @ beyond(sample.y),
            order=[-time for time in self.times],
        )

    def describe(self, context: Context) -> Measure:
        quantities = tuple(f"survival at {context.outcome} = {time:g}" for time in self.times)
        return Measure(
            "survival",
            quantities,
            quotes_arms=self.among == "everyone",
            crude="average",
            time_curve=None if context.censored is None else "survival",
        )

    def curve(self) -> tuple[str, np.ndarray]:
        return "time", np.array(self.times)


class RMST(InPopulation):
    """The restricted mean survival time, E min(Y, h) for the fit's horizon h: ψ = min(y, h) − θ.

    It is the area under the survival curve up to the horizon, and its effect is the event-free time gained by then.
    It needs a fit with a status, and no proportional hazards. The assumptions are those of :class:`Survival`.

    Args:
        among: ``"treated"`` or ``"control"`` for the effect on those who received that arm.

    Example:
        >>> torchss.RMST(among="treated")
        RMST(among='treated')
    """

    profile = Profile("rmst", "the restricted mean survival time", flags=(AMONG,))

    def equation(self, columns: Columns) -> Equation:
        if columns.censored is None:
            raise InputError(
                "RMST is the mean of a censored time up to a horizon, and this fit has neither. Fit with status= and "
                "horizon= (--status, --horizon). If no time is censored, ask for Mean or ATE."
            )
        _refuse_competing_events("RMST", columns)
        horizon = columns.censored.horizon
        return replace(
            mean_equation(are_risks=False),
            psi=lambda y, x, theta: y.clamp(max=horizon)[:, None] - theta,
            names=[f"RMST({horizon:g})"],
            start=lambda sample: (sample.weight @ sample.y.clamp(max=horizon))[None],
        )

    def describe(self, context: Context) -> Measure:
        assert context.censored is not None
        quantity = f"the mean survival time up to {context.outcome} = {context.censored.horizon:g}"
        return Measure(quantity, (quantity,), quotes_arms=self.among == "everyone", crude="average")


def summary_at(horizon: float, has_competing_events: bool) -> Estimand:
    """What stands in for the mean of a censored time: the restricted mean, or the incidence by the horizon."""
    return CDF(horizon) if has_competing_events else RMST()


def time_curve(kind: str, times: Sequence[float], among: str) -> Estimand:
    """The estimand of a "survival" or an "incidence" curve."""
    return Survival(times, among) if kind == "survival" else CDF(times, among)


def _refuse_competing_events(name: str, columns: Columns) -> None:
    if columns.censored is not None and columns.censored.has_competing_events:
        raise InputError(
            f"{name} would count a row with a competing event as surviving to the horizon. Ask for CDF(times), the "
            "cumulative incidence of the event (--estimand cdf --points). For survival free of every event, give them "
            "all one status and fit again."
        )
