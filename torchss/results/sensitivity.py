"""Sensitivity analysis: omitted-variable bias bounds and robustness values.

A confounder of strength cf_y and cf_d biases an effect by at most |rho| σν √(cf_y cf_d / (1 − cf_d)), where σν is
the bias scale (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis, "Long Story Short"). The robustness value is the
least cf_y = cf_d at which that bias reaches the null value (Cinelli and Hazlett, 2020).
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.stats import norm

from torchss.errors import InputError
from torchss.inference.variance.bias_scale import BiasScale, bias_scale, can_use_unlabeled
from torchss.inference.variance.influence import Solved
from torchss.results.estimates import Estimates

_FOUND_SHARE = 0.75  # of the confounding in the cells; encoders found at least this in most simulated studies


@dataclass(frozen=True)
class Scenario:
    """A supposed confounder and what is asked about it, as `Result.sensitivity` defines them."""

    cf_y: float
    cf_d: float
    rho: float
    level: float
    null: float = 0.0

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

    def side(self, theta: float) -> int:
        """−1 if the lower bound is the one that moves from this estimate toward the null value, and else 1."""
        return 1 if self.null > theta else -1


@dataclass(frozen=True)
class Comparison:
    """A benchmark: what some measured covariates add, on the scale of a scenario. Arrays are (d,)."""

    covariates: tuple[str, ...]
    cf_y: np.ndarray
    cf_d: np.ndarray
    rho: np.ndarray
    delta_theta: np.ndarray  # the estimate without them, minus that with them

    @staticmethod
    def of(
        covariates: tuple[str, ...],
        with_them: Sequence[Solved],
        without: Sequence[Solved],
        gradient: np.ndarray,
    ) -> "Comparison":
        """Compare the splits of the full fit with those of a fit without the covariates.

        With Δσ² and Δν² the gains from the covariates, cf_y = Δσ² / σ² of the full fit, cf_d = Δν² / ν² of the
        reduced one, and rho = Δθ / √(Δσ² Δν²). Each is kept within its range.
        """
        with_unlabeled = can_use_unlabeled([*with_them, *without])  # Δν² needs the same rows in both
        full = bias_scale(with_them, gradient, with_unlabeled)
        reduced = bias_scale(without, gradient, with_unlabeled)
        outcome_gain = max(reduced.sigma2 - full.sigma2, 0)
        weight_gain = (full.nu2 - reduced.nu2).clip(min=0)
        change = reduced.theta - full.theta
        largest_change = np.sqrt(outcome_gain * weight_gain)
        rho = np.divide(change, largest_change, out=np.sign(change), where=largest_change > 0).clip(-1, 1)
        cf_y = min(outcome_gain / full.sigma2, 1) if full.sigma2 else float(outcome_gain > 0)
        cf_d = (weight_gain / reduced.nu2).clip(max=1)
        return Comparison(covariates, np.full(len(rho), cf_y), cf_d, rho, change)

    def reaches_null(self, scenario: Scenario, effects: BiasScale) -> np.ndarray:
        """(d,) whether a confounder as strong as these covariates could bring an effect to the null value."""
        strength = scenario.strength(self.cf_y, self.cf_d.clip(max=1 - 1e-12))
        # A poor propensity can hide their cf_d, and they are known to be worth the change that they made.
        bias = np.maximum(strength * effects.scale, np.abs(self.delta_theta))
        return bias >= np.abs(effects.theta - scenario.null)


@dataclass(frozen=True, eq=False, repr=False)
class Robustness:
    """The bounds and robustness values of d effects. The public `Sensitivity` adds the ways to show them."""

    _estimates: Estimates
    bias_scale: BiasScale
    scenario: Scenario
    comparison: Comparison | None

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each effect."""
        return self._estimates.names

    @property
    def bounds(self) -> np.ndarray:
        """(d, 2) the least and the greatest effect that the scenario allows."""
        bias = self._strength * self.bias_scale.scale
        return np.column_stack([self.bias_scale.theta - bias, self.bias_scale.theta + bias])

    @property
    def conf_bounds(self) -> np.ndarray:
        """(d, 2) a one-sided confidence limit for each bound, at the level asked for."""
        limits = self.bounds
        for index in range(len(limits)):
            limits[index, 0] -= self._margin(index, -self._strength)
            limits[index, 1] += self._margin(index, self._strength)
        return limits

    @property
    def robustness_value(self) -> float | np.ndarray:
        """The cf_y = cf_d at which a bound reaches the null value. It is an array with several treated arms."""
        return self._robustness_values(for_limit=False)

    @property
    def robustness_value_ci(self) -> float | np.ndarray:
        """The same for the bound's confidence limit. It is zero if that is past the null value already."""
        return self._robustness_values(for_limit=True)

    @property
    def benchmark(self) -> pd.DataFrame | None:
        """The compared covariates' cf_y, cf_d and rho, and delta_theta: the estimate's change without them."""
        if self.comparison is None:
            return None
        columns = {name: getattr(self.comparison, name) for name in ("cf_y", "cf_d", "rho", "delta_theta")}
        return pd.DataFrame(columns, pd.Index(self.names, name="name"))

    def to_frame(self) -> pd.DataFrame:
        """One row per effect, with the scenario. The comparison's columns start with ``benchmark_``."""
        lower, upper = self.bounds.T
        ci_lower, ci_upper = self.conf_bounds.T
        columns = {
            "estimate": self.bias_scale.theta,
            "lower": lower,
            "upper": upper,
            "ci_lower": ci_lower,
            "ci_upper": ci_upper,
            "robustness_value": self.robustness_value,
            "robustness_value_ci": self.robustness_value_ci,
        }
        frame = pd.DataFrame(columns | asdict(self.scenario), pd.Index(self.names, name="name"))
        benchmark = self.benchmark
        if benchmark is None:
            return frame
        return frame.join(benchmark.add_prefix("benchmark_"))

    @property
    def _strength(self) -> float:
        return self.scenario.strength(self.scenario.cf_y, self.scenario.cf_d)

    @cached_property
    def _multiplier(self) -> np.ndarray:
        """(d,) standard errors from a bound to its one-sided limit: a t quantile with clusters, and else z."""
        z = float(norm.ppf(self.scenario.level))
        if self._estimates.sizes.n_clusters:
            return self._estimates.intervals.multiplier(z)
        return np.full(len(self.names), z)

    def _margin(self, index: int, shift: float) -> float:
        """The distance from the bound θ + shift · σν to its confidence limit."""
        slopes = np.array([1, shift])
        variance = slopes @ self.bias_scale.cov[index] @ slopes
        return self._multiplier[index] * np.sqrt(max(variance, 0))

    def _robustness_values(self, for_limit: bool) -> float | np.ndarray:
        values = np.array([self._robustness_value(index, for_limit) for index in range(len(self.names))])
        return float(values[0]) if len(values) == 1 else values

    def _robustness_value(self, index: int, for_limit: bool) -> float:
        """The root c of c² / (1 − c) = (bias / (rho σν))², for the bias that just reaches the null value."""
        theta = self.bias_scale.theta[index]
        scale = self.bias_scale.scale[index]
        gap = abs(theta - self.scenario.null)
        margin = self._margin(index, 0) if for_limit else 0
        if gap <= margin:
            return 0.0
        if scale == 0 or self.scenario.rho == 0:
            return 1.0

        def room_left(share: float) -> float:
            """The distance from the limit to the null value, when the bias takes this share of the gap."""
            shift = self.scenario.side(theta) * share * gap / scale
            return gap * (1 - share) - self._margin(index, shift)

        bias = gap * brentq(room_left, 0, 1) if for_limit else gap
        strength = bias / scale / abs(self.scenario.rho)
        return 2 / (1 + np.sqrt(1 + 4 / strength**2))


def encoder_range(robustness: Robustness, removed: np.ndarray) -> np.ndarray:
    """(d, 2) 95% intervals, extended for encoders that found only three quarters of the confounding.

    `removed` is the bias that they took out of each effect, so a third of it is left, in the same direction.
    On that side, the limit is the confidence limit of the bound under a confounder that is worth so much.
    """
    left = removed * (1 - _FOUND_SHARE) / _FOUND_SHARE
    two_sided = replace(robustness, scenario=replace(robustness.scenario, level=0.975))
    limits = robustness._estimates.limits()
    for index, (bias, scale) in enumerate(zip(left, robustness.bias_scale.scale, strict=True)):
        margin = two_sided._margin(index, -bias / scale if scale else 0)
        bound = robustness.bias_scale.theta[index] - bias
        if bias > 0:
            limits[index, 0] = min(limits[index, 0], bound - margin)
        else:
            limits[index, 1] = max(limits[index, 1], bound + margin)
    return limits
