"""The cumulative distribution function of a potential outcome."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import Finding
from torchss.estimands.base import Equation, Sample, as_numbers, minus_identity
from torchss.estimands.censored import require_within
from torchss.estimands.density import FEWEST_TAIL_ROWS
from torchss.estimands.description import Context, Flag, Measure, Profile, Sentence
from torchss.estimands.populations import AMONG, InPopulation

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns

_THIN_SIDE = Sentence(
    "thin_side",
    "Only {count} labeled outcomes lie on one side of {at:g}. Its interval allows for that.",
)


def distribution_equation(points: Sequence[float]) -> Equation:
    """ψ = 1{y ≤ c} − θ at each point c."""

    def below(y: Tensor) -> Tensor:
        return (y[:, None] <= y.new_tensor(points)).to(y.dtype)

    def warnings(sample: Sample) -> list[Finding]:
        counts = below(sample.y).sum(0).tolist()
        findings = []
        for point, count in zip(points, counts, strict=True):
            fewer = int(min(count, len(sample.y) - count))
            if fewer < FEWEST_TAIL_ROWS:
                findings.append(_THIN_SIDE.note(at=point, count=fewer))
        return findings

    return Equation(
        psi=lambda y, x, theta: below(y) - theta,
        names=[f"P(Y <= {point:g})" for point in points],
        start=lambda sample: sample.weight @ below(sample.y),
        start_is_root=True,
        smooth=True,
        jacobian=minus_identity,
        warnings=warnings,
        are_risks=True,
        order=points,
    )


class CDF(InPopulation):
    """The distribution function of each potential outcome at given points: ψ = 1{y ≤ c} − θ.

    It needs no density, so it suits counts and outcomes with ties. An arm's interval stays in [0, 1], though its
    estimate is not forced to. For a censored time it is the cumulative incidence of the event, whether or not other
    events compete with it.

    Args:
        points: One value of the outcome or several. For a censored time, none may be past the horizon.
        among: ``"treated"`` or ``"control"`` for the effect on those who received that arm.

    Example:
        >>> fit.estimate(torchss.CDF([0, 2])).names
        ('P(Y <= 0)', 'P(Y <= 2)')
    """

    profile = Profile(
        "cdf",
        "the distribution function",
        flags=(Flag("points", list[float], "Y", "the outcome values", required=True), AMONG),
    )

    def __init__(self, points: float | Sequence[float], among: str = "everyone") -> None:
        self.points = as_numbers(points, "points")
        super().__init__(among)

    def equation(self, columns: Columns) -> Equation:
        equation = distribution_equation(self.points)
        if columns.censored is None:
            return equation
        require_within(columns.censored, self.points)
        return replace(equation, names=[f"incidence({point:g})" for point in self.points])

    def describe(self, context: Context) -> Measure:
        if context.censored is not None:
            return Measure(
                "the cumulative incidence of the event",
                tuple(f"the risk of the event by {context.outcome} = {point:g}" for point in self.points),
                quotes_arms=self.among == "everyone",
                crude="average",
                time_curve="incidence",
                phrase="the cumulative incidence",
            )
        shares = tuple(f"the share with {context.outcome} at or below {point:g}" for point in self.points)
        return Measure(f"the distribution of {context.outcome}", shares, crude="average")

    def curve(self) -> tuple[str, np.ndarray]:
        return "outcome", np.array(self.points)
