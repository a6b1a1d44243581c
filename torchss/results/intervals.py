"""Confidence limits and p-values. Every interval is indexed by z: it is as sure as ± z normal errors."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit
from scipy.stats import norm

from torchss.errors import InputError
from torchss.estimands.base import Bounds
from torchss.inference.variance.estimate import correlation_of
from torchss.results.corrections import Corrections
from torchss.results.delta import Derived

# MERGED: Limits for a ratio whose denominator may be near zero (Fieller, 1954; Anderson and Rubin, 1949).


_STRONG = 104.7  # the F above which the usual 95% interval holds (Lee, McCrary, Moreira and Porter, 2022)
WEAK = 10  # the F below which the estimate itself misleads (Staiger and Stock, 1997)


@dataclass(frozen=True)
class Ratios:
    parts: Derived  # each component's numerator, then its denominator

    @property
    def denominators(self) -> np.ndarray:
        return self.parts.theta[1::2]

    @property
    def strength(self) -> np.ndarray:
        """(d,) the F statistics of the denominators."""
        with np.errstate(divide="ignore"):
            return np.square(self.denominators / self.parts.error[1::2])

    @property
    def are_fragile(self) -> np.ndarray:
        return self.strength < _STRONG

    def limits(self, component: int, z: float) -> np.ndarray:
        """The smallest interval that holds every r for which numerator − r · denominator is within z errors of 0."""
        pair = slice(2 * component, 2 * component + 2)
        theta = self.parts.theta[pair]
        (constant, cross), (_, square) = np.outer(theta, theta) - z**2 * self.parts.cov[pair, pair]
        if square <= 0:
            return np.array([-np.inf, np.inf])
        return (cross + np.array([-1, 1]) * np.sqrt(max(cross**2 - constant * square, 0))) / square


# MERGED: Confidence limits and p-values. Every interval is indexed by z: it is as sure as ± z normal errors.


_BAND_CHUNKS, _BAND_CHUNK_DRAWS = 10, 10_000  # 100,000 draws put a critical value within 0.01
_LARGEST_Z, _HALVINGS = 16.0, 40  # the search for a p-value, which ends at 1e-57 and is right to ten digits


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return float(norm.isf((1 - level) / 2))


def largest_errors(cov: np.ndarray) -> np.ndarray:
    """Sorted draws of the largest absolute value among correlated standard normal errors."""
    values, vectors = np.linalg.eigh(correlation_of(cov))
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T  # symmetric, so tied eigenvalues do not matter
    random = np.random.default_rng(0)  # a quadrature rule, so the same for every result
    draws = (random.standard_normal((_BAND_CHUNK_DRAWS, len(root))) @ root for _ in range(_BAND_CHUNKS))
    return np.sort(np.concatenate([np.abs(chunk).max(axis=1) for chunk in draws]))


@dataclass(frozen=True)
class Intervals:
    derived: Derived
    corrections: Corrections
    are_risks: bool  # whether the solved parameters are
    ratios: Ratios | None = None

    @property
    def uses_ratios(self) -> np.ndarray:
        return (
            np.zeros(len(self.derived.theta), dtype=bool) if self.ratios is None else self.ratios.are_fragile
        )

    @property
    def uses_wilson(self) -> np.ndarray:
        return self.derived.linear & self.derived.gradient[:, np.isfinite(self.corrections.trials)].any(
            axis=1
        )

    @property
    def is_risk(self) -> np.ndarray:
        gradient = self.derived.gradient
        return (
            self.are_risks
            & self.derived.linear
            & (np.count_nonzero(gradient, axis=1) == 1)
            & (gradient.sum(axis=1) == 1)
        )

    def multiplier(self, z: np.ndarray | float) -> np.ndarray:
        """(d,) standard errors on each side, before any allowance for skewness."""
        df, normal = self.corrections.df, np.isinf(self.corrections.df)
        return np.where(normal, z, -stdtrit(np.where(normal, 1, df), ndtr(-z)) * self.corrections.inflation)

    def limits(self, z: np.ndarray | float) -> np.ndarray:
        """(d, 2), for one z or one for each component."""
        derived, skewness, multiplier = self.derived, self.corrections.skewness, self.multiplier(z)
        # Hall's (1992) transformation, inverted to second order. The other side is not shortened: one outlier
        # in symmetric data looks like skewness too, and has moved the estimate toward itself.
        size, shifted = np.abs(skewness), z + np.abs(skewness) / 6
        long_side = np.maximum(shifted + size * shifted**2 / 3 + 5 * size**2 * shifted**3 / 27, multiplier)
        sides = np.column_stack(
            [np.where(side, long_side, multiplier) for side in (skewness < 0, skewness > 0)]
        )
        limits = derived.theta[:, None] + sides * [-1, 1] * derived.error[:, None]
        for component in np.flatnonzero(derived.inverted | self.uses_wilson).tolist():
            limits[component] = self._combined(component, multiplier[component])
        for component in np.flatnonzero(self.uses_ratios).tolist():
            assert self.ratios is not None
            limits[component] = self.ratios.limits(component, multiplier[component])
        return np.where(self.is_risk[:, None], limits.clip(0, 1), limits)

    def z_scores(self, null: np.ndarray) -> np.ndarray:
        """(d,) the largest z at which the limits exclude the null value."""
        derived, gap = self.derived, np.abs(self.derived.theta - null)
        wald = np.divide(gap, derived.error, out=np.where(gap == 0, 0, np.inf), where=derived.error > 0)
        corrected = np.isfinite(self.corrections.df) | (self.corrections.skewness != 0)
        corrected |= derived.inverted | self.uses_wilson | self.uses_ratios
        low, high = np.zeros(len(gap)), np.full(len(gap), _LARGEST_Z)
        for _ in range(_HALVINGS * bool(corrected.any())):
            middle = (low + high) / 2
            lower, upper = self.limits(middle).T
            excluded = (lower > null) | (upper < null)
            low, high = np.where(excluded, middle, low), np.where(excluded, high, middle)
        return np.where(corrected, low, wald)

    def _combined(self, component: int, z: float) -> np.ndarray:
        """From each parameter's limits, by their distances from its estimate (MOVER: Zou and Donner, 2008)."""
        source, slopes, trials = (
            self.derived.source,
            self.derived.gradient[component],
            self.corrections.trials,
        )
        center, lower, upper = source.theta, source.theta - z * source.error, source.theta + z * source.error
        if source.bounds is not None:
            row, replaced = min(int(np.searchsorted(Bounds.Z, z)), len(Bounds.Z) - 1), source.bounds.replaced
            lower = np.where(replaced, np.minimum(source.bounds.lower[row], center), lower)
            upper = np.where(replaced, np.maximum(source.bounds.upper[row], center), upper)
        if (few := np.isfinite(trials)).any():
            center = np.where(few, center.clip(0, 1), center)
            lower[few], upper[few] = _wilson(center[few], trials[few], z)

        def reach(if_rising: np.ndarray, if_falling: np.ndarray) -> float:
            parts = np.where(slopes > 0, if_rising, if_falling) * slopes
            return np.sqrt(max(parts @ source.correlation @ parts, 0))

        value = self.derived.theta[component] + slopes @ (center - source.theta)
        return value + np.array(
            [-reach(center - lower, upper - center), reach(upper - center, center - lower)]
        )


def _wilson(risk: np.ndarray, trials: np.ndarray, z: float) -> tuple[np.ndarray, np.ndarray]:
    middle = (trials * risk + z**2 / 2) / (trials + z**2)
    half = z * np.sqrt(trials * risk * (1 - risk) + z**2 / 4) / (trials + z**2)
    return np.where(risk > 0, middle - half, 0), np.where(risk < 1, middle + half, 1)
