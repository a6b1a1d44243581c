"""Quantiles on or beside a point mass, by inverting the band of the distribution function."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchss.estimands.base import Bounds, Inversion, Sample
from torchss.estimands.density import FEWEST_TIED_ROWS, window_mass
from torchss.estimands.distribution import distribution_equation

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
    return Inversion(replace(equation, regress_as=nearest.tolist(), doubts=None), invert)
