"""Limits for a ratio whose denominator may be near zero (Fieller, 1954; Anderson and Rubin, 1949)."""

from dataclasses import dataclass

import numpy as np

from torchss.results.delta import Derived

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
