"""Quantiles and quantile treatment effects.

A quantile's Jacobian is the outcome's density there. On or beside a point mass there is no density, so the interval
comes from inverting the confidence band of the distribution function (Woodruff, 1952).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import Finding
from torchss.estimands.base import Bounds, Equation, Estimand, Inversion, Sample, as_probabilities
from torchss.estimands.censored import require_crossing
from torchss.estimands.density import FEWEST_TAIL_ROWS, FEWEST_TIED_ROWS, bandwidth, window_mass
from torchss.estimands.description import Context, Flag, Measure, Profile, Sentence, percentile
from torchss.estimands.distribution import distribution_equation

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns

_GRID_POINTS = 120  # about the most at which the band is computed, since each is a component of ψ
_GRID_ERRORS = 6  # standard errors of the distribution function that the grid spans on each side
_ANCHORS = 5  # regressions that a plain regressor runs for the whole grid

QUANTILES = Flag("quantiles", list[float], "Q", "the levels", default=[0.5], may_go_unused=True)
THIN_TAIL = Sentence(
    "thin_tail",
    "Quantile {at:g} is too far in the tail: about {rows:.1f} effective labeled rows lie beyond it, so its interval "
    "is unreliable. Move it inward or label more rows.",
)
_POINT_MASS = Sentence(
    "point_mass",
    "Quantile {at:g} is on or beside a point mass: {share:.0%} of the outcomes are tied at {value:g}. Its interval "
    "inverts the distribution function's band and may be asymmetric, so report the interval and not the standard "
    "error.",
)

_NEAR_HORIZON = Sentence(
    "quantile_near_horizon",
    "Quantile {at:g} is near the last level that the curve reaches before the horizon. Its interval inverts the "
    "curve's band, and has no upper limit where that band does not reach the level in time.",
)


class Quantile(Estimand):
    """Quantiles of each potential outcome: ψ = 1{y < θ} − τ, with H the weighted density at θ.

    The Wald interval needs a density at the quantile. On or beside a point mass, the interval comes from
    inverting the confidence band of the distribution function, with a note. An arm's quantiles are sorted,
    so they never cross. For a censored time, every arm's curve must reach τ before the horizon.

    Args:
        quantiles: One τ in (0, 1), or several.

    Example:
        >>> fit.estimate(torchss.Quantile(0.5)).arms[0].names
        ('quantile(0.5)',)
    """

    profile = Profile("quantile", "quantiles", flags=(QUANTILES,))

    def __init__(self, quantiles: float | Sequence[float] = 0.5) -> None:
        self.quantiles = as_probabilities(quantiles, "A quantile's tau")

    def equation(self, columns: Columns) -> Equation:
        taus = self.quantiles
        censored = columns.censored
        horizon = math.inf if censored is None else censored.horizon

        def start(sample: Sample) -> Tensor:
            if censored is not None:
                require_crossing(censored, sample, taus)
            return weighted_quantiles(sample, taus)

        def warnings(sample: Sample) -> list[Finding]:
            findings = _tail_warnings(sample, taus)
            for mass in point_masses(sample, taus):
                if mass.value > horizon:
                    findings.append(_NEAR_HORIZON.note(at=mass.tau))
                else:
                    findings.append(_POINT_MASS.note(at=mass.tau, share=mass.share, value=mass.value))
            return findings

        return Equation(
            psi=lambda y, x, theta: (y[:, None] < theta).to(y.dtype) - y.new_tensor(taus),
            names=[f"quantile({tau:g})" for tau in taus],
            start=start,
            start_is_root=True,
            smooth=False,
            jacobian=lambda sample, theta: weighted_density(sample, taus, theta).diag(),
            warnings=warnings,
            order=taus,
            inversion=lambda sample: band_inversion(sample, taus, horizon),
        )

    def describe(self, context: Context) -> Measure:
        quantities = tuple(f"{percentile(tau)} of {context.outcome}" for tau in self.quantiles)
        if context.censored is not None and context.censored.has_competing_events:
            quantities = tuple(
                f"the value of {context.outcome} by which {tau * 100:g}% have had the event"
                for tau in self.quantiles
            )
        topic = quantities[0] if len(quantities) == 1 else f"the distribution of {context.outcome}"
        return Measure(topic, quantities, crude="point")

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

    profile = Profile("qte", "quantile effects", flags=(replace(QUANTILES, selects=True),))

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return [f"QTE({tau:g})" for tau in self.quantiles] if is_effect else names


def weighted_quantiles(sample: Sample, taus: Sequence[float]) -> Tensor:
    """For each τ, the least outcome at which the weighted distribution function reaches it."""
    import torch

    values, shares, _ = sample.distribution()
    # The allowance keeps rounding from deciding the case where the weights reach τ exactly.
    index = torch.searchsorted(shares.cumsum(0), values.new_tensor(taus) - 1e-12)
    return values[index.clamp(max=len(values) - 1)]


def weighted_density(sample: Sample, taus: Sequence[float], at: Tensor) -> Tensor:
    """The Epanechnikov estimate of the outcome's density at each quantile."""
    mass = window_mass(at.new_tensor(taus), sample.effective_size)
    return mass / bandwidth(sample.y[:, None] - at, sample.weight, mass)


def _tail_warnings(sample: Sample, taus: Sequence[float]) -> list[Finding]:
    findings = []
    for tau in taus:
        rows_beyond = min(tau, 1 - tau) * sample.effective_size
        if rows_beyond < FEWEST_TAIL_ROWS:
            findings.append(THIN_TAIL.warning(at=tau, rows=rows_beyond))
    return findings


@dataclass(frozen=True)
class PointMass:
    """A value that a share of the outcomes are tied at, on or beside the τ-quantile."""

    tau: float
    value: float
    share: float


def point_masses(sample: Sample, taus: list[float]) -> list[PointMass]:
    """For each τ, the largest tie in its density window, if that is more than a standard error of F."""
    values, shares, counts = _distribution(sample)
    cdf = shares.cumsum()
    reaches = window_mass(sample.weight.new_tensor(taus), sample.effective_size).tolist()
    found = []
    for tau, reach in zip(taus, reaches, strict=True):
        near = (counts >= FEWEST_TIED_ROWS) & (cdf > tau - reach) & (cdf - shares < tau + reach)
        largest = np.where(near, shares, 0).argmax()
        if near[largest] and shares[largest] > np.sqrt(tau * (1 - tau) / sample.effective_size):
            found.append(PointMass(tau, values[largest], shares[largest]))
    return found


def band_inversion(sample: Sample, taus: list[float], horizon: float = math.inf) -> Inversion | None:
    """For quantiles at point masses: F on a grid, and limits where F ± z·se first reaches τ. None without any."""
    masses = point_masses(sample, taus)
    if not masses:
        return None
    values, shares, _ = _distribution(sample)
    grid = _grid(values, shares, masses, sample.effective_size)
    is_tied = np.isin(taus, [mass.tau for mass in masses])
    # Between grid points F is unknown, so a lower limit goes back to just after the previous one.
    after_previous = values[np.r_[0, grid[:-1] + 1]]

    def first_crossing(band: np.ndarray) -> np.ndarray:
        """From (z, grid) to (z, τ). Counting the points below τ also rearranges a band that is not monotone."""
        return (band[:, :, None] < np.array(taus)).sum(axis=1).clip(max=len(grid) - 1)

    def invert(estimate: np.ndarray, error: np.ndarray) -> Bounds:
        margin = Bounds.Z[:, None] * error
        lower = after_previous[first_crossing(estimate + margin)]
        upper = values[grid][first_crossing(estimate - margin)]
        # Past the horizon of a censored time nothing is known. The first row is the estimate, and stays finite.
        upper[1:][upper[1:] > horizon] = math.inf
        return Bounds(is_tied, lower, upper)

    cdf = shares.cumsum()[grid]
    anchors = np.unique(np.linspace(0, max(len(grid) - 2, 0), _ANCHORS).round().astype(int))
    nearest = anchors[np.abs(cdf[:, None] - cdf[anchors]).argmin(axis=1)]
    equation = distribution_equation(values[grid].tolist())
    return Inversion(replace(equation, regress_as=nearest.tolist(), warnings=None), invert)


def _grid(
    values: np.ndarray, shares: np.ndarray, masses: list[PointMass], effective_size: float
) -> np.ndarray:
    """Indices of the distinct outcomes that a limit could be: those around each τ, and both sides of each mass."""
    cdf = shares.cumsum()[:, None]
    taus = np.array([mass.tau for mass in masses])
    reach = _GRID_ERRORS * np.sqrt(taus * (1 - taus) / effective_size)
    within_reach = (cdf > taus - reach) & (cdf - shares[:, None] < taus + reach)
    near = np.flatnonzero(within_reach.any(axis=1))
    stride = math.ceil(len(near) / _GRID_POINTS)
    at_mass = np.searchsorted(values, [mass.value for mass in masses])
    edges = [near[0] - 1, near[-1], len(values) - 1, *at_mass, *(at_mass - 1)]
    return np.unique(np.r_[near[::stride], edges].clip(min=0))


def _distribution(sample: Sample) -> list[np.ndarray]:
    return [tensor.cpu().numpy() for tensor in sample.distribution()]
