"""Named estimates with their uncertainty, and what they are estimates of."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import norm

from torchss.errors import Finding, note, warning
from torchss.results.delta import Derived
from torchss.results.groups import Groups
from torchss.results.intervals import WEAK, Intervals, critical_value, largest_errors
from torchss.results.measures import Measure
from torchss.results.planning import Sizes, VarianceLaw

_FEWEST_CLUSTERS = 8  # effective ones; with fewer, t rests wholly on their effects being normal
_RAREST = 1e-3  # the draws say too little of rarer errors, so Bonferroni's bound takes over
_MOST_SKEWNESS = 0.4  # past it the expansion behind the correction fails


@dataclass(frozen=True)
class Subject:
    estimand: str  # the name of its class
    outcome: str
    treatment: str | None
    arms: tuple[Hashable, ...]  # one for a potential outcome; for an effect the control, then the others
    population: Finding
    curve: tuple[str, np.ndarray] | None
    measure: Measure
    log_scale: bool = False
    labeled_only: bool = False


@dataclass(frozen=True, eq=False)
class Estimates:
    names: tuple[str, ...]
    intervals: Intervals
    null: np.ndarray  # (d,) what the p-values test against
    subject: Subject
    arms: dict[Hashable, "Estimates"]
    labeled_only: "Estimates | None"
    sizes: Sizes
    without_surrogates: "Estimates | None"
    inherited: tuple[Finding, ...]  # about the fit and the estimand
    crude: "Estimates | None" = None  # with intervals only if the measure is an average
    groups: Groups | None = None

    @property
    def derived(self) -> Derived:
        return self.intervals.derived

    @property
    def findings(self) -> tuple[Finding, ...]:
        return (*self.inherited, *self.interval_findings())

    def interval_findings(self) -> Iterator[Finding]:
        """Which corrections were made, and where they may not be enough."""
        intervals, corrections, names = self.intervals, self.intervals.corrections, np.array(self.names)
        if (by_t := np.isfinite(corrections.df)).any():
            yield note(
                "t_intervals", freedom=corrections.df.min(), inflation=corrections.inflation[by_t].max()
            )
        if (skewed := (corrections.skewness != 0) & ~intervals.uses_wilson & ~intervals.uses_ratios).any():
            yield note("skewed_intervals", names=names[skewed].tolist())
        if intervals.uses_wilson.any():
            yield note("wilson_intervals", names=names[intervals.uses_wilson].tolist())
        yield from self._ratio_findings()
        if self.null.any():
            yield note("null_value", values=[f"{value:g}" for value in self.null])
        if self.sizes.n_clusters and (few := corrections.fewest_units < _FEWEST_CLUSTERS).any():
            yield warning(
                "few_effective_clusters", names=names[few].tolist(), clusters=corrections.fewest_units.min()
            )
        elif (extreme := skewed & (np.abs(corrections.skewness) > _MOST_SKEWNESS)).any():
            yield warning(
                "too_skewed",
                names=names[extreme].tolist(),
                unit="clusters" if self.sizes.n_clusters else "rows",
            )
        if (outside := intervals.is_risk & (np.abs(self.derived.theta - 0.5) > 0.5 + 1e-9)).any():
            yield warning("risk_outside", names=names[outside].tolist())

    def _ratio_findings(self) -> Iterator[Finding]:
        if (ratios := self.intervals.ratios) is None:
            return
        for name, moved, strength in zip(self.names, ratios.denominators, ratios.strength, strict=True):
            values = {"name": name, "moved": moved, "strength": strength}
            yield warning("weak_instrument", **values) if strength < WEAK else note("instrument", **values)
        if ratios.are_fragile.any():
            yield note("ratio_intervals", names=np.array(self.names)[ratios.are_fragile].tolist())

    def equivalent_labels(self) -> np.ndarray:
        """(d,) labels that would give these standard errors without the surrogates, in a study of as many rows.

        At most the number of rows, and NaN for a quantile at a point mass.
        """
        assert self.without_surrogates is not None
        plain, n_rows = self.without_surrogates.derived, self.sizes.n_labeled + self.sizes.n_unlabeled
        law = VarianceLaw.of(plain, self.sizes, None)
        room = self.derived.error**2 - law.floor - law.per_row / n_rows
        labels = np.divide(law.per_label, room, out=np.full(len(room), np.inf), where=room > 0)
        return np.where(
            plain.inverted | self.derived.inverted | self.intervals.uses_ratios,
            np.nan,
            labels.clip(max=n_rows),
        )

    def limits(self, level: float = 0.95, simultaneous: bool = False) -> np.ndarray:
        z = critical_value(level)
        if simultaneous and len(self.names) > 1:
            bonferroni = norm.isf((1 - level) / 2 / len(self.names))
            drawn = np.quantile(self._largest_errors, level) if 1 - level >= _RAREST else bonferroni
            z = float(np.clip(drawn, z, bonferroni))
        return self.intervals.limits(z)

    def frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        lower, upper = self.limits(level, simultaneous).T
        columns = {
            "estimate": self.derived.theta,
            "std_error": self.derived.error,
            "ci_lower": lower,
            "ci_upper": upper,
            "p_value": self._p_values(simultaneous),
        }
        return pd.DataFrame(columns, index=pd.Index(self.names, name="name"))

    def _p_values(self, simultaneous: bool) -> np.ndarray:
        """The least 1 − level at which `limits` exclude the null value."""
        single = 2 * norm.sf(self._z_scores)
        if not simultaneous or len(self.names) == 1:
            return single
        draws = self._largest_errors
        drawn = np.interp(self._z_scores, draws, np.linspace(1, 0, len(draws)))
        return np.clip(drawn.clip(min=_RAREST), single, (len(self.names) * single).clip(max=1))

    @cached_property
    def _z_scores(self) -> np.ndarray:
        return self.intervals.z_scores(self.null)

    @cached_property
    def _largest_errors(self) -> np.ndarray:
        return largest_errors(self.derived.cov)
