"""Bounds on an effect under unmeasured confounding of a given strength, and the strength that undoes it."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import brentq

from torchss.errors import InputError
from torchss.inference.variance.bias_scale import BiasScale


@dataclass(frozen=True)
class Scenario:
    cf_y: float
    cf_d: float
    rho: float
    level: float
    null: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
                raise InputError(f"{name} must be a finite number, not {value!r}.")
            if name in ("cf_y", "cf_d") and not 0 <= float(value) < 1:
                raise InputError(
                    f"{name} must be a fraction from 0 up to 1, as 0.03 is for 3%, not {value!r}."
                )
        if abs(self.rho) > 1:
            raise InputError(f"rho is a correlation, and must lie from -1 to 1, not {self.rho!r}.")
        if not 0.5 <= self.level < 1:
            raise InputError(f"A one-sided level must be from 0.5 up to 1, such as 0.95, not {self.level!r}.")

    def strength(self, cf_y: Any, cf_d: Any) -> Any:
        """The largest bias in units of σν, for numbers or arrays."""
        return abs(self.rho) * np.sqrt(cf_y * cf_d / (1 - cf_d))


@dataclass(frozen=True)
class Comparison:
    """What some measured covariates add, on the scale of a scenario. Arrays are (d,)."""

    covariates: tuple[str, ...]
    cf_y: np.ndarray
    cf_d: np.ndarray
    rho: np.ndarray
    delta_theta: np.ndarray  # the estimate without them, minus that with them

    @staticmethod
    def of(covariates: tuple[str, ...], full: BiasScale, reduced: BiasScale) -> "Comparison":
        outcome_gain, weight_gain = max(reduced.sigma2 - full.sigma2, 0), (full.nu2 - reduced.nu2).clip(min=0)
        change, most = reduced.theta - full.theta, np.sqrt(outcome_gain * weight_gain)
        rho = np.divide(change, most, out=np.sign(change), where=most > 0).clip(-1, 1)
        cf_y = min(outcome_gain / full.sigma2, 1) if full.sigma2 else float(outcome_gain > 0)
        return Comparison(
            covariates, np.full(len(rho), cf_y), (weight_gain / reduced.nu2).clip(max=1), rho, change
        )


@dataclass(frozen=True)
class Robustness:
    names: tuple[str, ...]
    bias_scale: BiasScale
    scenario: Scenario
    multiplier: np.ndarray  # (d,) standard errors from a bound to its one-sided limit
    comparison: Comparison | None = None

    @property
    def bounds(self) -> np.ndarray:
        """(d, 2)."""
        return self.bias_scale.theta[:, None] + np.outer(
            self.bias_scale.scale, [-self._strength, self._strength]
        )

    @property
    def limits(self) -> np.ndarray:
        """(d, 2)."""
        margins = [
            [side * self._margin(index, side * self._strength) for side in (-1, 1)]
            for index in range(len(self.names))
        ]
        return self.bounds + margins

    @property
    def sides(self) -> np.ndarray:
        """(d,) −1 where the lower bound is the one that moves toward the null value, and else 1."""
        return np.where(self.scenario.null > self.bias_scale.theta, 1, -1)

    def values(self, for_limit: bool = False) -> np.ndarray:
        """(d,) the cf_y = cf_d at which a bound, or its confidence limit, reaches the null value."""
        return np.array([self._value(index, for_limit) for index in range(len(self.names))])

    def comparison_suffices(self) -> np.ndarray:
        """(d,) whether a confounder like the compared covariates could reach the null value."""
        assert self.comparison is not None
        strength = self.scenario.strength(self.comparison.cf_y, self.comparison.cf_d.clip(max=1 - 1e-12))
        # A poor propensity can hide their cf_d, and they are known to be worth the change that they made.
        bias = np.maximum(strength * self.bias_scale.scale, np.abs(self.comparison.delta_theta))
        return bias >= np.abs(self.bias_scale.theta - self.scenario.null)

    @property
    def _strength(self) -> float:
        return self.scenario.strength(self.scenario.cf_y, self.scenario.cf_d)

    def _margin(self, index: int, shift: float) -> float:
        slopes = np.array([1, shift])
        return self.multiplier[index] * np.sqrt(max(slopes @ self.bias_scale.cov[index] @ slopes, 0))

    def _value(self, index: int, for_limit: bool) -> float:
        gap, scale = abs(self.bias_scale.theta[index] - self.scenario.null), self.bias_scale.scale[index]

        def room(used: float) -> float:
            """What is left of the gap when the bias takes this share of it."""
            return gap * (1 - used) - self._margin(index, self.sides[index] * used * gap / scale)

        if gap <= for_limit * self._margin(index, 0):
            return 0.0
        if not scale * self.scenario.rho:
            return 1.0
        strength = (brentq(room, 0, 1) if for_limit else 1) * gap / scale / abs(self.scenario.rho)
        return 2 / (1 + np.sqrt(1 + 4 / strength**2))  # the root of c² / (1 − c) = strength²
