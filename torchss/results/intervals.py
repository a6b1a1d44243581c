"""Confidence intervals, and the tests that invert them.

The usual interval is Wald's, θ ± z · error. It gives way to a count of the errors where those are bounded, Student's t
for few units, Hall's correction for a skewed error, an inverted band for a quantile at a point mass, and Fieller's for
a ratio with a weak denominator. Every interval is indexed by z: it is as sure as ± z normal errors. Every interval
contains its estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit
from scipy.stats import norm

from torchss.errors import InputError
from torchss.estimands.base import Bounds
from torchss.inference.variance.estimate import correlation_of
from torchss.results.corrections import Corrections
from torchss.results.delta import Derived

_STRONG = 104.7  # the F above which the usual 95% interval holds (Lee, McCrary, Moreira and Porter, 2022)
WEAK = 10  # the F below which the estimate itself misleads (Staiger and Stock, 1997)
_BAND_CHUNKS = 10  # 100,000 draws in all put a critical value within 0.01
_BAND_CHUNK_DRAWS = 10_000  # at a time, which bounds the memory
_LARGEST_Z = 16.0  # the search for a p-value ends here, at 1e-57
_HALVINGS = 40  # of that search, which make z right to ten digits


@dataclass(frozen=True)
class Ratios:
    """Ratios whose denominators may be near zero, as with a weak instrument."""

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
        """(d,) whether a denominator is too weak for Wald's interval."""
        return self.strength < _STRONG

    def limits(self, component: int, z: float) -> np.ndarray:
        """Fieller's (1954) interval, which for an instrument is that of Anderson and Rubin (1949).

        It is the smallest that holds every r for which numerator − r · denominator is within z errors of zero.
        That condition is the quadratic inequality a r² − 2 b r + c ≤ 0.
        """
        pair = slice(2 * component, 2 * component + 2)
        theta = self.parts.theta[pair]
        form = np.outer(theta, theta) - z**2 * self.parts.cov[pair, pair]
        a = form[1, 1]
        b = form[0, 1]
        c = form[0, 0]
        if a <= 0:  # the denominator may be zero
            return np.array([-np.inf, np.inf])
        root = np.sqrt(max(b**2 - a * c, 0))
        return np.array([b - root, b + root]) / a


def critical_value(level: float) -> float:
    """The z of a two-sided normal interval."""
    if not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return float(norm.isf((1 - level) / 2))


def largest_errors(cov: np.ndarray) -> np.ndarray:
    """Sorted draws of the largest absolute value among correlated standard normal errors, for a sup-t band."""
    values, vectors = np.linalg.eigh(correlation_of(cov))
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T  # symmetric, so tied eigenvalues do not matter
    random = np.random.default_rng(0)  # a quadrature rule, so the same for every result
    draws = (random.standard_normal((_BAND_CHUNK_DRAWS, len(root))) @ root for _ in range(_BAND_CHUNKS))
    return np.sort(np.concatenate([np.abs(chunk).max(axis=1) for chunk in draws]))


@dataclass(frozen=True)
class Intervals:
    """The confidence limits of d estimates, each by the method that suits it."""

    derived: Derived
    corrections: Corrections
    are_risks: bool  # whether the solved parameters are
    ratios: Ratios | None = None
    log_scale: bool = False  # whether the estimates are logarithms of ratios

    @property
    def uses_ratios(self) -> np.ndarray:
        """(d,) whether a component gets Fieller's interval."""
        if self.ratios is None:
            return np.zeros(len(self.derived.theta), dtype=bool)
        return self.ratios.are_fragile

    @property
    def counts_errors(self) -> np.ndarray:
        """(d,) whether a component's interval comes from counting bounded errors."""
        if self.corrections.errors is None:
            return np.zeros(len(self.derived.theta), dtype=bool)
        return ~self.derived.inverted & ~self.uses_ratios

    @property
    def is_risk(self) -> np.ndarray:
        """(d,) whether a component is itself a risk, and so lies between 0 and 1."""
        gradient = self.derived.gradient
        is_one_parameter = (np.count_nonzero(gradient, axis=1) == 1) & (gradient.sum(axis=1) == 1)
        return self.are_risks & self.derived.linear & is_one_parameter

    def multiplier(self, z: np.ndarray | float) -> np.ndarray:
        """(d,) standard errors on each side, before any allowance for skewness: z, or an inflated t quantile."""
        df = self.corrections.df
        is_normal = np.isinf(df)
        t_quantile = -stdtrit(np.where(is_normal, 1, df), ndtr(-z))
        return np.where(is_normal, z, t_quantile * self.corrections.inflation)

    def limits(self, z: np.ndarray | float) -> np.ndarray:
        """(d, 2) lower and upper limits, for one z or one for each component."""
        derived = self.derived
        skewness = self.corrections.skewness
        multiplier = self.multiplier(z)
        # The short side is not shortened: one outlier in symmetric data looks like skewness too, and has moved the
        # estimate toward itself.
        long_side = np.maximum(_hall_multiplier(z, np.abs(skewness)), multiplier)
        lower = derived.theta - np.where(skewness < 0, long_side, multiplier) * derived.error
        upper = derived.theta + np.where(skewness > 0, long_side, multiplier) * derived.error
        limits = np.column_stack([lower, upper])
        if self.counts_errors.any():
            limits[self.counts_errors] = self._counted_limits(z, multiplier)[self.counts_errors]
        for component in np.flatnonzero(derived.inverted).tolist():
            limits[component] = self._inverted_limits(component, multiplier[component])
        for component in np.flatnonzero(self.uses_ratios).tolist():
            assert self.ratios is not None
            limits[component] = self.ratios.limits(component, multiplier[component])
        return limits

    def z_scores(self, null: np.ndarray) -> np.ndarray:
        """(d,) the largest z at which the limits exclude the null value, so that tests agree with intervals.

        It is |θ − null| / error for Wald's interval, and is found by bisection for the others.
        """
        derived = self.derived
        gap = np.abs(derived.theta - null)
        wald = np.divide(gap, derived.error, out=np.where(gap == 0, 0, np.inf), where=derived.error > 0)
        corrected = np.isfinite(self.corrections.df) | (self.corrections.skewness != 0)
        corrected |= derived.inverted | self.counts_errors | self.uses_ratios
        if not corrected.any():
            return wald
        low = np.zeros(len(gap))
        high = np.full(len(gap), _LARGEST_Z)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            lower, upper = self.limits(middle).T
            excluded = (lower > null) | (upper < null)
            low = np.where(excluded, middle, low)
            high = np.where(excluded, high, middle)
        return np.where(corrected, low, wald)

    def _counted_limits(self, z: np.ndarray | float, multiplier: np.ndarray) -> np.ndarray:
        """(d, 2) limits from the counts of errors, stretched as Wald's are where there are few units."""
        assert self.corrections.errors is not None
        derived = self.derived
        z = np.broadcast_to(z, multiplier.shape)
        stretch = np.divide(multiplier, z, out=np.ones_like(multiplier), where=z > 0)
        below, above = self.corrections.errors.distances(z)
        below = stretch * below
        above = stretch * above
        for component in np.flatnonzero(~derived.linear).tolist():
            below[component], above[component] = self._curved_distances(
                component, z[component], stretch[component]
            )
        if not self.are_risks:
            # A parameter such as a log odds is curved in the counts, so its short side may not be the counts'.
            below = np.maximum(below, multiplier * derived.error)
            above = np.maximum(above, multiplier * derived.error)
        in_range = np.column_stack(_within_unit_interval(derived.theta, below, above))
        return np.where(
            self.is_risk[:, None], in_range, np.column_stack([derived.theta - below, derived.theta + above])
        )

    def _curved_distances(self, component: int, z: float, stretch: float) -> tuple[float, float]:
        """For a ratio or another curved function: follow it to each parameter's own limits, and combine those."""
        assert self.corrections.parameter_errors is not None
        below, above = self.corrections.parameter_errors.distances(z)
        falls = self.derived.change(component, -stretch * below, self.log_scale)
        rises = self.derived.change(component, stretch * above, self.log_scale)
        return self._recovered_distances(component, np.abs(falls), np.abs(rises))

    def _inverted_limits(self, component: int, z: float) -> np.ndarray:
        """From the limits of each quantile that was found by inverting a band, and Wald's for the other parameters."""
        source = self.derived.source
        assert source.bounds is not None
        row = min(int(np.searchsorted(Bounds.Z, z)), len(Bounds.Z) - 1)
        replaced = source.bounds.replaced
        below = np.where(replaced, (source.theta - source.bounds.lower[row]).clip(min=0), z * source.error)
        above = np.where(replaced, (source.bounds.upper[row] - source.theta).clip(min=0), z * source.error)
        slopes = np.abs(self.derived.gradient[component])
        above[slopes == 0] = 0  # another parameter's limit may be open
        down, up = self._recovered_distances(component, slopes * below, slopes * above)
        return self.derived.theta[component] + np.array([-down, up])

    def _recovered_distances(
        self, component: int, at_lower: np.ndarray, at_upper: np.ndarray
    ) -> tuple[float, float]:
        """Combine the parameters' own limits by the method of variance estimates recovery (Zou and Donner, 2008).

        The arguments say how far the component moves when each parameter goes to its lower or its upper limit. Each
        side is √(vᵀ R v), where v holds the moves toward that side, and R is the parameters' correlation.
        """
        signs = np.sign(self.derived.gradient[component])
        correlation = self.derived.source.correlation

        def distance(if_rising: np.ndarray, if_falling: np.ndarray) -> float:
            moves = np.where(signs > 0, if_rising, if_falling)
            if np.isinf(moves).any():
                return np.inf
            return float(np.sqrt(max((signs * moves) @ correlation @ (signs * moves), 0)))

        return distance(at_lower, at_upper), distance(at_upper, at_lower)


def _within_unit_interval(
    risk: np.ndarray, below: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A risk's limits. They leave [0, 1] only as far as the estimate does, which a doubly robust one can."""
    nearest = risk.clip(0, 1)
    lower = np.minimum((nearest - below).clip(min=0), risk)
    upper = np.maximum((nearest + above).clip(max=1), risk)
    return lower, upper


def _hall_multiplier(z: np.ndarray | float, skewness: np.ndarray) -> np.ndarray:
    """Standard errors on the long side of an estimate with skewness γ ≥ 0.

    This is Hall's (1992) transformation inverted to second order: u + γ u² / 3 + 5 γ² u³ / 27, with u = z + γ / 6.
    """
    shifted = z + skewness / 6
    return shifted + skewness * shifted**2 / 3 + 5 * skewness**2 * shifted**3 / 27
