"""Quantiles and quantile treatment effects."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchss.errors import Finding, doubt
from torchss.estimands.base import Equation, Estimand, Sample, as_probabilities
from torchss.estimands.columns import Columns
from torchss.estimands.density import FEWEST_TAIL_ROWS, bandwidth, window_mass
from torchss.estimands.ties import band_inversion, point_masses


def weighted_quantiles(sample: Sample, taus: Sequence[float]) -> Tensor:
    values, shares, _ = sample.distribution()
    # The allowance keeps rounding from deciding the case where the weights reach τ exactly.
    index = torch.searchsorted(shares.cumsum(0), values.new_tensor(taus) - 1e-12)
    return values[index.clamp(max=len(values) - 1)]


def weighted_density(sample: Sample, taus: Sequence[float], at: Tensor) -> Tensor:
    mass = window_mass(at.new_tensor(taus), sample.effective_size)
    return mass / bandwidth(sample.y[:, None] - at, sample.weight, mass)


def tail_doubts(sample: Sample, taus: Sequence[float]) -> list[Finding]:
    return [
        doubt("thin_tail", at=tau, rows=min(tau, 1 - tau) * sample.effective_size)
        for tau in taus
        if min(tau, 1 - tau) * sample.effective_size < FEWEST_TAIL_ROWS
    ]


class Quantile(Estimand):
    """Quantiles of each potential outcome: ψ = 1{y < θ} − τ, with H the weighted density at θ.

    The Wald interval needs a density at the quantile. On or beside a point mass, the interval comes from
    inverting the confidence band of the distribution function, with a warning. An arm's quantiles are sorted,
    so they never cross.

    Args:
        quantiles: One τ in (0, 1), or several.

    Example:
        >>> fit.estimate(torchss.Quantile(0.5)).arms[0].names
        ('quantile(0.5)',)
    """

    def __init__(self, quantiles: float | Sequence[float] = 0.5) -> None:
        self.quantiles = as_probabilities(quantiles, "A quantile's tau")

    def equation(self, columns: Columns) -> Equation:
        taus = self.quantiles

        def doubts(sample: Sample) -> list[Finding]:
            return tail_doubts(sample, taus) + [
                doubt("point_mass", at=mass.tau, share=mass.share, value=mass.value)
                for mass in point_masses(sample, taus)
            ]

        return Equation(
            psi=lambda y, x, theta: (y[:, None] < theta).to(y.dtype) - y.new_tensor(taus),
            names=[f"quantile({tau:g})" for tau in taus],
            start=lambda sample: weighted_quantiles(sample, taus),
            start_is_root=True,
            smooth=False,
            jacobian=lambda sample, theta: weighted_density(sample, taus, theta).diag(),
            doubts=doubts,
            order=taus,
            inversion=lambda sample: band_inversion(sample, taus),
        )

    def curve(self) -> tuple[str, np.ndarray]:
        return "quantile", np.array(self.quantiles)


class QTE(Quantile):
    """Quantile treatment effects: the τ-quantile of Y(1) minus that of Y(0).

    This compares two distributions. It is not a quantile of the individual effects. The assumptions are
    those of :class:`ATE` and :class:`Quantile`.

    Example:
        >>> fit.estimate(torchss.QTE([0.25, 0.5])).names
        ('QTE(0.25)', 'QTE(0.5)')
    """

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return [f"QTE({tau:g})" for tau in self.quantiles] if is_effect else names
