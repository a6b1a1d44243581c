"""How an effect stands up to a confounder that was not measured."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.stats import norm

from torchss.api.scores import Scores
from torchss.display import sensitivity as wording
from torchss.errors import InputError
from torchss.results.estimates import Estimates
from torchss.results.sensitivity import Robustness, Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """What :meth:`Result.sensitivity` returns. Strengths are fractions, and d counts the treated arms.

    Example:
        >>> sensitivity = fit.estimate(torchss.ATE()).sensitivity()
        >>> 0 < sensitivity.robustness_value_ci < sensitivity.robustness_value < 1
        True
    """

    _robustness: Robustness

    @property
    def names(self) -> tuple[str, ...]:
        """A name for each effect."""
        return self._robustness.names

    @property
    def bounds(self) -> np.ndarray:
        """(d, 2) the least and the greatest effect that the scenario allows."""
        return self._robustness.bounds

    @property
    def conf_bounds(self) -> np.ndarray:
        """(d, 2) a one-sided confidence limit for each bound, at the level asked for."""
        return self._robustness.limits

    @property
    def robustness_value(self) -> float | np.ndarray:
        """The cf_y = cf_d at which a bound reaches the null value. An array with several treated arms."""
        return _plain(self._robustness.values())

    @property
    def robustness_value_ci(self) -> float | np.ndarray:
        """The same for the bound's confidence limit. It is zero if that is past the null value already."""
        return _plain(self._robustness.values(for_limit=True))

    @property
    def benchmark(self) -> pd.DataFrame | None:
        """The compared covariates' cf_y, cf_d and rho, and delta_theta: the estimate's change without them."""
        comparison = self._robustness.comparison
        if comparison is None:
            return None
        columns = {name: getattr(comparison, name) for name in ("cf_y", "cf_d", "rho", "delta_theta")}
        return pd.DataFrame(columns, pd.Index(self.names, name="name"))

    def to_frame(self) -> pd.DataFrame:
        """One row per effect, with the scenario. The comparison's columns start with ``benchmark_``."""
        robustness, bounds, limits = self._robustness, self.bounds, self.conf_bounds
        columns = {
            "estimate": robustness.bias_scale.theta,
            "lower": bounds[:, 0],
            "upper": bounds[:, 1],
            "ci_lower": limits[:, 0],
            "ci_upper": limits[:, 1],
            "robustness_value": robustness.values(),
            "robustness_value_ci": robustness.values(for_limit=True),
        }
        frame = pd.DataFrame(columns | vars(robustness.scenario), pd.Index(self.names, name="name"))
        return (
            frame if (compared := self.benchmark) is None else frame.join(compared.add_prefix("benchmark_"))
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the bounds, beyond those about the result itself."""
        return wording.warnings(self._robustness)

    def summary(self) -> str:
        """The scenario, the bounds and the robustness values, in plain words."""
        return wording.summarize(self._robustness)

    def plot(self) -> "Figure":
        """Contours of the bound nearer the null value, with the scenario and any compared covariates marked."""
        from torchss.display.plots import plot_contours

        return plot_contours(self._robustness)

    def __repr__(self) -> str:
        return self.summary()


def check_scenario(cf_y: float, cf_d: float, rho: float, level: float) -> None:
    Scenario(cf_y, cf_d, rho, level, 0.0)


def assess(
    scores: Scores,
    estimates: Estimates,
    paper_variance: bool,
    scenario: Scenario,
    benchmark: str | Sequence[str] | None = None,
) -> Robustness:
    if not (scores.bounded and estimates.arms):
        what = estimates.subject.estimand + ("" if estimates.arms else ", which compares no arms here")
        raise InputError(
            f"sensitivity() bounds a difference of means between arms, and this result is of {what}. "
            "Ask it of the whole result of ATE() or ATT(), from a fit with a treatment."
        )
    if paper_variance:
        raise InputError(
            "The bounds need the sampling error of every row. Estimate without variance='paper'."
        )
    alone, z = estimates.subject.labeled_only, float(norm.ppf(scenario.level))
    multiplier = np.where(estimates.sizes.n_clusters > 0, estimates.intervals.multiplier(z), z)
    robustness = Robustness(estimates.names, scores.bias_scale(alone), scenario, multiplier)
    if benchmark is None:
        return robustness
    return replace(robustness, comparison=scores.comparison(benchmark, alone))


def report_statements(scores: Scores, estimates: Estimates) -> list[str]:
    """The robustness value, if the result has one. It depends on neither the strength, the level nor the variance."""
    try:
        return [wording.statement(assess(scores, estimates, False, Scenario(0, 0, 1, 0.95, 0)))]
    except InputError:
        return []


def _plain(values: np.ndarray) -> float | np.ndarray:
    return float(values[0]) if len(values) == 1 else values
