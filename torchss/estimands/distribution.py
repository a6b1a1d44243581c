"""The distribution function."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchss.errors import Finding, warning
from torchss.estimands.base import Equation, Estimand, Sample, as_numbers, minus_identity
from torchss.estimands.columns import Columns
from torchss.estimands.density import FEWEST_TAIL_ROWS


def distribution_equation(points: Sequence[float]) -> Equation:
    def below(y: Tensor) -> Tensor:
        return (y[:, None] <= y.new_tensor(points)).to(y.dtype)

    def warnings(sample: Sample) -> list[Finding]:
        counts = below(sample.y).sum(0).tolist()
        return [
            warning("thin_side", at=point, count=int(min(count, len(sample.y) - count)))
            for point, count in zip(points, counts, strict=True)
            if min(count, len(sample.y) - count) < FEWEST_TAIL_ROWS
        ]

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

    def __init__(self, points: float | Sequence[float]) -> None:
        self.points = as_numbers(points, "points")

    def equation(self, columns: Columns) -> Equation:
        return distribution_equation(self.points)

    def curve(self) -> tuple[str, np.ndarray]:
        return "outcome", np.array(self.points)
