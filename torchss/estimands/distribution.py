"""The cumulative distribution function of a potential outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import Finding
from torchss.estimands.base import Equation, Estimand, Sample, as_numbers, minus_identity
from torchss.estimands.density import FEWEST_TAIL_ROWS
from torchss.estimands.description import Context, Flag, Measure, Profile, Sentence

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


class CDF(Estimand):
    """The distribution function of each potential outcome at given points: ψ = 1{y ≤ c} − θ.

    It needs no density, so it suits counts and outcomes with ties. An arm's interval stays in [0, 1], though its
    estimate is not forced to.

    Example:
        >>> fit.estimate(torchss.CDF([0, 2])).names
        ('P(Y <= 0)', 'P(Y <= 2)')
    """

    profile = Profile(
        "cdf",
        "the distribution function",
        flags=(Flag("points", list[float], "Y", "the outcome values", required=True),),
    )

    def __init__(self, points: float | Sequence[float]) -> None:
        self.points = as_numbers(points, "points")

    def equation(self, columns: Columns) -> Equation:
        return distribution_equation(self.points)

    def describe(self, context: Context) -> Measure:
        shares = tuple(f"the share with {context.outcome} at or below {point:g}" for point in self.points)
        return Measure(f"the distribution of {context.outcome}", shares, crude="average")

    def curve(self) -> tuple[str, np.ndarray]:
        return "outcome", np.array(self.points)
