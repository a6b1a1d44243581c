"""Quantiles and quantile treatment effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchss.errors import Finding, warning
from torchss.estimands.base import Bounds, Equation, Estimand, Inversion, Sample, as_probabilities
from torchss.estimands.columns import Columns
from torchss.estimands.density import FEWEST_TAIL_ROWS, FEWEST_TIED_ROWS, bandwidth, window_mass
from torchss.estimands.distribution import distribution_equation

# MERGED: Quantiles on or beside a point mass, by inverting the band of the distribution function.


_GRID_POINTS = 120
_GRID_ERRORS = 6  # standard errors of the distribution function that the grid spans on each side
_ANCHORS = 5  # regressions that a plain regressor runs for the whole grid


@dataclass(frozen=True)
class PointMass:
    tau: float
    value: float
    share: float


def point_masses(sample: Sample, taus: list[float]) -> list[PointMass]:
    """For each τ, the largest tie in its density window, if that is more than a standard error of F."""
    values, shares, counts = (tensor.cpu().numpy() for tensor in sample.distribution())
    upper, found = shares.cumsum(), []
    reaches = window_mass(torch.tensor(taus, dtype=torch.float64), sample.effective_size).tolist()
    for tau, reach in zip(taus, reaches, strict=True):
        near = (counts >= FEWEST_TIED_ROWS) & (upper > tau - reach) & (upper - shares < tau + reach)
        largest = (shares * near).argmax()
        if near[largest] and shares[largest] > np.sqrt(tau * (1 - tau) / sample.effective_size):
            found.append(PointMass(tau, values[largest], shares[largest]))
    return found


def band_inversion(sample: Sample, taus: list[float]) -> Inversion | None:
    masses = point_masses(sample, taus)
    if not masses:
        return None
    values, shares, _ = (tensor.cpu().numpy() for tensor in sample.distribution())
    cdf, tied = shares.cumsum(), np.array([mass.tau for mass in masses])
    reach = _GRID_ERRORS * np.sqrt(tied * (1 - tied) / sample.effective_size)
    near = np.flatnonzero(((cdf[:, None] > tied - reach) & ((cdf - shares)[:, None] < tied + reach)).any(1))
    at_mass = np.searchsorted(values, [mass.value for mass in masses])
    edges = [near[0] - 1, near[-1], len(values) - 1, *at_mass, *(at_mass - 1)]
    grid = np.unique(np.r_[near[:: -(-len(near) // _GRID_POINTS)], edges].clip(min=0))
    # Between grid points F is unknown, so a lower limit goes back to just after the previous one.
    after_previous = values[np.r_[0, grid[:-1] + 1]]

    def invert(estimate: np.ndarray, error: np.ndarray) -> Bounds:
        def first_crossing(band: np.ndarray) -> np.ndarray:  # (z, grid) to (z, τ); counting also rearranges
            return (band[:, :, None] < np.array(taus)).sum(axis=1).clip(max=len(grid) - 1)

        margin = Bounds.Z[:, None] * error
        lower, upper = (
            after_previous[first_crossing(estimate + margin)],
            values[grid][first_crossing(estimate - margin)],
        )
        return Bounds(np.isin(taus, tied), lower, upper)

    anchors = np.unique(np.linspace(0, max(len(grid) - 2, 0), _ANCHORS).round().astype(int))
    nearest = anchors[np.abs(cdf[grid][:, None] - cdf[grid][anchors]).argmin(axis=1)]
    equation = distribution_equation(values[grid].tolist())
    return Inversion(replace(equation, regress_as=nearest.tolist(), warnings=None), invert)


# MERGED: Quantiles and quantile treatment effects.


def weighted_quantiles(sample: Sample, taus: Sequence[float]) -> Tensor:
    values, shares, _ = sample.distribution()
    # The allowance keeps rounding from deciding the case where the weights reach τ exactly.
    index = torch.searchsorted(shares.cumsum(0), values.new_tensor(taus) - 1e-12)
    return values[index.clamp(max=len(values) - 1)]


def weighted_density(sample: Sample, taus: Sequence[float], at: Tensor) -> Tensor:
    mass = window_mass(at.new_tensor(taus), sample.effective_size)
    return mass / bandwidth(sample.y[:, None] - at, sample.weight, mass)


def tail_warnings(sample: Sample, taus: Sequence[float]) -> list[Finding]:
    return [
        warning("thin_tail", at=tau, rows=min(tau, 1 - tau) * sample.effective_size)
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

        def warnings(sample: Sample) -> list[Finding]:
            return tail_warnings(sample, taus) + [
                warning("point_mass", at=mass.tau, share=mass.share, value=mass.value)
                for mass in point_masses(sample, taus)
            ]

        return Equation(
            psi=lambda y, x, theta: (y[:, None] < theta).to(y.dtype) - y.new_tensor(taus),
            names=[f"quantile({tau:g})" for tau in taus],
            start=lambda sample: weighted_quantiles(sample, taus),
            start_is_root=True,
            smooth=False,
            jacobian=lambda sample, theta: weighted_density(sample, taus, theta).diag(),
            warnings=warnings,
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
