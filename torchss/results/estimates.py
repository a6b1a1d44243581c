"""Named estimates with their uncertainty, and what they are estimates of."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.stats import norm

from torchss.errors import Finding, note, warning
from torchss.estimands.description import Measure
from torchss.results.delta import Derived
from torchss.results.dominance import check_dominance
from torchss.results.groups import Groups
from torchss.results.intervals import WEAK, Intervals, critical_value, largest_errors
from torchss.results.planning import Sizes, VarianceLaw

_FEWEST_CLUSTERS = 8  # effective ones; with fewer, t rests wholly on their effects being normal
_RAREST = 1e-3  # the draws say too little of rarer errors, so Bonferroni's bound takes over
_NOTICEABLE = 1.15  # times Wald's distance to a limit, as with about 25 errors on that side
_MOST_SKEWNESS = 0.4  # past it the expansion behind the correction fails


@dataclass(frozen=True)
class Subject:
    """What a result is about."""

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
    """The d components of an effect, or of one arm's parameter. It holds no rows or models."""

    names: tuple[str, ...]
    intervals: Intervals
    null: np.ndarray  # (d,) what the p-values test against
    subject: Subject
    arms: dict[Hashable, "Estimates"]
    labeled_only: "Estimates | None"
    sizes: Sizes
    without_surrogates: "Estimates | None"
    inherited: tuple[Finding, ...]  # about the fit and the estimand
    positions: np.ndarray  # of the labeled rows in the user's table, so that a warning can name one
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
        intervals = self.intervals
        corrections = intervals.corrections
        uses_t = np.isfinite(corrections.df)
        if uses_t.any():
            yield note(
                "t_intervals", freedom=corrections.df.min(), inflation=corrections.inflation[uses_t].max()
            )
        if self.is_lengthened.any():
            yield note("skewed_intervals", names=self._named(self.is_lengthened))
        if self.has_few_errors.any():
            yield note("few_errors", names=self._named(self.has_few_errors))
        yield from self._ratio_findings()
        if self.null.any():
            yield note("null_value", values=[f"{value:g}" for value in self.null])

        has_few_units = corrections.fewest_units < _FEWEST_CLUSTERS
        is_too_skewed = self.is_lengthened & (np.abs(corrections.skewness) > _MOST_SKEWNESS)
        if self.sizes.n_clusters and has_few_units.any():
            yield warning(
                "few_effective_clusters",
                names=self._named(has_few_units),
                clusters=corrections.fewest_units.min(),
            )
        elif is_too_skewed.any():
            unit = "clusters" if self.sizes.n_clusters else "rows"
            yield warning("too_skewed", names=self._named(is_too_skewed), unit=unit)
        elif all(finding.code != "dominant_row" for finding in self.inherited):
            yield from check_dominance(self.derived, self.names, self.positions, self.sizes.n_clusters > 0)
        is_outside = intervals.is_risk & (np.abs(self.derived.theta - 0.5) > 0.5 + 1e-9)
        if is_outside.any():
            yield note("risk_outside", names=self._named(is_outside))

    @property
    def is_lengthened(self) -> np.ndarray:
        """(d,) whether an interval was lengthened on one side, for a skewed error."""
        intervals = self.intervals
        return (intervals.corrections.skewness != 0) & ~intervals.uses_ratios

    @property
    def has_few_errors(self) -> np.ndarray:
        """(d,) whether counting the errors moved a 95% limit noticeably from Wald's."""
        z = critical_value(0.95)
        wald = self.intervals.multiplier(z) * self.derived.error
        distances = np.abs(self.intervals.limits(z) - self.derived.theta[:, None])
        return self.intervals.counts_errors & (distances.max(axis=1) > _NOTICEABLE * wald)

    def _named(self, chosen: np.ndarray) -> list[str]:
        return np.array(self.names)[chosen].tolist()

    def _ratio_findings(self) -> Iterator[Finding]:
        """How strong each ratio's denominator is, which for an instrument is the first stage."""
        ratios = self.intervals.ratios
        if ratios is None:
            return
        for name, moved, strength in zip(self.names, ratios.denominators, ratios.strength, strict=True):
            values = {"name": name, "moved": moved, "strength": strength}
            if strength < WEAK:
                yield warning("weak_instrument", **values)
            else:
                yield note("instrument", **values)
        if ratios.are_fragile.any():
            yield note("ratio_intervals", names=self._named(ratios.are_fragile))

    def equivalent_labels(self) -> np.ndarray:
        """(d,) labels that would give 95% intervals this narrow without the surrogates, in a study of as many rows.

        At most the number of rows, and NaN for a quantile at a point mass or a ratio with a weak denominator.
        """
        plain = self.without_surrogates
        assert plain is not None
        n_rows = self.sizes.n_rows
        law = VarianceLaw.of(plain.intervals, self.sizes, critical_value(0.95))
        labels = law.labels_for(np.ptp(self.limits(), axis=1), lambda n_labeled: n_rows - n_labeled, n_rows)
        return np.where(
            plain.derived.inverted | self.derived.inverted | self.intervals.uses_ratios, np.nan, labels
        )

    def limits(self, level: float = 0.95, simultaneous: bool = False) -> np.ndarray:
        """(d, 2) confidence limits.

        Simultaneous ones use the sup-t critical value: the quantile of the largest of d correlated normal errors.
        """
        z = critical_value(level)
        if simultaneous and len(self.names) > 1:
            bonferroni = norm.isf((1 - level) / 2 / len(self.names))
            drawn = np.quantile(self._largest_errors, level) if 1 - level >= _RAREST else bonferroni
            z = float(np.clip(drawn, z, bonferroni))
        return self.intervals.limits(z)

    def frame(self, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """One row for each component."""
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
