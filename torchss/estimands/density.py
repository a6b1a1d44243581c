"""The kernel density estimate behind a quantile's Jacobian, with a bandwidth set in probability."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor

FEWEST_TIED_ROWS = 4  # to count as a point mass
FEWEST_TAIL_ROWS = 5  # beyond a quantile, for its interval to be trusted
_FEWEST_NEIGHBOURS = 5  # untied rows inside the window, so that no one gap sets the density


def smoothing_radius(effective_size: float, kurtosis: Tensor) -> Tensor:
    """The kernel's half-width, in standard deviations of one row's influence.

    For an indicator this follows Hall and Sheather's (1988) n^(-1/3) rule for studentized quantiles,
    converted to the Epanechnikov kernel. The kurtosis of ψ narrows the window in the tails as theirs does.
    """
    return 2.5 * effective_size ** (-1 / 3) * kurtosis ** (-1 / 4)


def window_mass(tau: Tensor, effective_size: float) -> Tensor:
    """Bandwidth times density: about half of the probability that the kernel covers."""
    variance = tau * (1 - tau)
    return smoothing_radius(effective_size, 1 / variance - 3) * variance.sqrt()


def bandwidth(residuals: Tensor, weight: Tensor, mass: Tensor) -> Tensor:
    """For each column, the h at which Σ w K(residual / h) reaches the mass. The density is then mass / h.

    Only the nearest rows enter, so neither the outcome's unit nor its tails matter.
    """
    squares, order = residuals.square().T.sort(dim=1)
    weights = weight[order]
    # With the k nearest rows inside, 0.75 (W_k − Q_k / h²) = mass; the true h is the smallest solution.
    surplus = weights.cumsum(1) - mass[:, None] / 0.75
    candidates = (weights * squares).cumsum(1) / surplus
    solved = candidates.where(surplus > 0, math.inf).amin(1)
    # A tie or one heavy row can hold the whole mass, which would give h = 0.
    position = ((squares == 0).sum(1, keepdim=True) + _FEWEST_NEIGHBOURS - 1).clamp(max=len(weight) - 1)
    nearest = squares.gather(1, position)[:, 0]
    widths = solved.maximum(nearest).where(solved.isfinite(), squares[:, -1]).sqrt()
    return widths.where(widths > 0, 1.0)
