"""Censored times: what an estimand can ask of a time that is known only up to a horizon.

ψ is given the time itself up to the horizon h, and one value just past h for every later time. So a parameter is
identified if its ψ is the same for all y > h, which `require_identified` checks. An estimand that would fail
that check may instead be asked of the restricted time min(y, h), or of the event by the horizon, 1{y ≤ h}.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import Finding, InputError
from torchss.estimands.description import CensoredTime, Response, Sentence

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.base import Equation, Estimand, Sample
    from torchss.estimands.columns import Columns

_LATER = 1 + np.geomspace(1e-3, 1e3, 25)  # multiples of the horizon at which ψ is probed
_PROBED_ROWS = 1_000  # enough to meet any sizeable region of x
_NUDGE = 1e-6  # of θ, so that a jump of ψ that the solver left at the horizon falls past it
_ROUNDING = 1e-6  # of a component's largest value: a few roundings in float32

_RESTRICTED = Sentence(
    "restricted_time",
    "The outcome is {column}, restricted to the horizon of {horizon:g}: any later time counts as {horizon:g}.",
)
_BY_HORIZON = Sentence("event_by_horizon", "The outcome is whether the event came by {column} = {horizon:g}.")
_COMPETING = Sentence(
    "competing_events",
    "A row with a competing event counts as never having the event, so an arm can have fewer events because it has "
    "more competing ones. Estimate their incidence too, by fitting again with that status as the event.",
)


def equation_in(estimand: Estimand, columns: Columns) -> Equation:
    """The equation that the engine solves, which for a censored time is that of the estimand's response."""
    censored = columns.censored
    if censored is None:
        return estimand.equation(columns)
    if estimand.response == "event":
        columns = replace(columns, outcomes=np.array([0, 1]))
    return _adapted(censored, estimand.equation(columns), estimand.response)


def _adapted(censored: CensoredTime, equation: Equation, response: Response) -> Equation:
    """The equation for this response, with names and notes that say so. Its start checks that it is identified."""
    findings: list[Finding] = list(equation.findings)
    if response == "restricted":
        equation = _of_response(equation, lambda y: y.clamp(max=censored.horizon))
        findings.append(_RESTRICTED.note(column=censored.time, horizon=censored.horizon))
    elif response == "event":
        equation = _of_response(equation, lambda y: (y <= censored.horizon).to(y.dtype))
        findings.append(_BY_HORIZON.note(column=censored.time, horizon=censored.horizon))
    if censored.has_competing_events:
        findings.append(_COMPETING.note())

    def start(sample: Sample) -> Tensor:
        theta = equation.start(sample)
        if equation.start_is_root:  # any other θ may lie where ψ reads times that the root does not
            require_identified(censored, equation, sample, theta)
        return theta

    names = [name + censored.suffix(response) for name in equation.names]
    return replace(equation, names=names, start=start, findings=findings, censored=censored)


def require_identified(censored: CensoredTime, equation: Equation, sample: Sample, theta: Tensor) -> None:
    """Refuse a ψ that, at this θ or right beside it, tells apart two times past the horizon."""
    import torch

    x = sample.x[:: len(sample.x) // _PROBED_ROWS + 1]
    just_past = sample.y.new_full((len(x),), np.nextafter(censored.horizon, np.inf))
    for near in (theta, theta * (1 + _NUDGE), theta * (1 - _NUDGE)):
        used = equation.evaluate(just_past.clone(), x, near)
        tolerance = _ROUNDING * used.nan_to_num(0, 0, 0).abs().amax(0)
        for multiple in _LATER:
            later = equation.evaluate(just_past * multiple, x, near)
            if not torch.all((later - used).abs() <= tolerance):
                raise InputError(_not_identified(censored))


def _not_identified(censored: CensoredTime) -> str:
    offered = "RMST(), the mean time up to the horizon (--estimand rmst), or Survival(times)"
    if censored.has_competing_events:
        offered = "CDF(times), the cumulative incidence (--estimand cdf --points)"
    return (
        f"This estimand is not identified: it depends on how far {censored.time!r} goes past the horizon of "
        f"{censored.horizon:g}, and a censored time is known only that far. Ask for {offered}. For the effect on "
        "the treated, give it among='treated' (--among). A psi of your own must be the same for every y past the "
        f"horizon, as with y.clamp(max={censored.horizon:g})."
    )


def require_within(censored: CensoredTime, times: Sequence[float]) -> None:
    """Refuse a time that the curves do not reach."""
    for time in times:
        if time < 0:
            raise InputError(
                f"A time cannot be negative, as {time:g} is. Give one from 0 to {censored.horizon:g}."
            )
        if time > censored.horizon:
            raise InputError(
                f"The time {time:g} is past the horizon of {censored.horizon:g}, beyond which nothing is estimated. "
                "Ask for an earlier time, or fit again with a later horizon (--horizon)."
            )


def require_crossing(censored: CensoredTime, sample: Sample, taus: Sequence[float]) -> None:
    """Refuse a quantile that an arm's curve does not reach before the horizon."""
    reached = float(sample.weight[sample.y < censored.horizon].sum())
    if reached < max(taus) - 1e-12:  # the allowance is for rounding
        raise InputError(
            f"The quantile {max(taus):g} is not identified: in one arm only about {reached:.1%} have the event "
            f"before the horizon of {censored.horizon:g}. Ask for a quantile below that share, or for CDF(times), or "
            "fit again with a later horizon (--horizon)."
        )


def _of_response(equation: Equation, response: Callable[[Tensor], Tensor]) -> Equation:
    """The same equation, of a function of the time."""

    def seen(sample: Sample) -> Sample:
        return replace(sample, y=response(sample.y))

    jacobian = equation.jacobian
    warnings = equation.warnings
    return replace(
        equation,
        psi=lambda y, x, theta: equation.psi(response(y), x, theta),
        start=lambda sample: equation.start(seen(sample)),
        jacobian=None if jacobian is None else lambda sample, theta: jacobian(seen(sample), theta),
        warnings=None if warnings is None else lambda sample: warnings(seen(sample)),
    )
