"""The table of baseline characteristics ("Table 1"), which describes every row, labeled or not.

Unlabeled rows that are streamed are described by their sample in memory, weighted up to their number.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from torchss.data.covariates import Covariate
from torchss.data.study import Study
from torchss.diagnostics.evidence import Evidence

FEWEST_ROWS = 5  # behind a figure in a report without row-level data: a common rule for small cells
_MOST_LEVELS = 12  # of one category in the table; the rarest of more are shown together
_MOST_PUBLIC_LEVELS = 30  # a category with more may well name people or places, however often each recurs


@dataclass(frozen=True)
class Characteristic:
    """One line of the table. Arrays have an entry for each group, and are NaN where it has no value."""

    column: str
    kind: str  # "number", "date", "level", "other_levels", "missing", "vector" or "raw"
    level: str | None  # for "other_levels" and "vector", how many it stands for
    count: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    is_thin: np.ndarray  # whether the figure would give away the values of a few rows
    before: float  # the standardized mean difference between arms
    after: float  # the same among the labeled rows under IPW


class Cohort:
    """The rows in memory, labeled ones first, in groups: each arm, any without a treatment, and then all."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        study = evidence.study
        sample = study.unlabeled.sample
        self.n_labeled = len(study.labeled)
        self.n_arms = len(study.arms)
        self.is_sampled = len(sample) < study.unlabeled.n_rows
        arm = np.r_[study.labeled.arm, sample.arm]
        groups = [arm == index for index in range(self.n_arms)] if self.n_arms > 1 else []
        self.has_blank_arms = self.n_arms > 1 and bool((arm < 0).any())
        if self.has_blank_arms:
            groups.append(arm < 0)
        # The arms then hold labeled rows alone, which must stand for all.
        self.arms_are_reviewed = study.label_is_treatment and self.has_blank_arms
        self.members = np.column_stack([*groups, np.ones(len(arm), dtype=bool)])

        stands_for = np.ones(len(arm))
        stands_for[self.n_labeled :] = study.unlabeled.n_rows / max(len(sample), 1)
        self.sizes = stands_for @ self.members
        self.labeled_sizes = self.members[: self.n_labeled].sum(axis=0)
        if len(sample):
            self.weight = stands_for * np.r_[study.labeled.weight, sample.weight]
        else:
            self.weight = evidence.base_weight

    def characteristics(self, row_level: bool) -> list[list[Characteristic]]:
        """A list of lines for each of the user's columns. Imputed values are left out."""
        study = self.evidence.study
        private = {} if row_level else private_levels(study)
        blocks = [list(self._lines(entry, private.get(entry.name, []))) for entry in study.schema.covariates]
        blank = np.full(len(self.sizes), np.nan)
        for name in dict.fromkeys(entry.name for entry in study.schema.raw_only):
            is_thin = np.zeros(len(blank), dtype=bool)
            blocks.append([Characteristic(name, "raw", None, blank, blank, blank, is_thin, np.nan, np.nan)])
        return blocks

    def outcome(self) -> Characteristic:
        """The outcome of all rows, or else the labeled rows' under `base_weight`. It is not meant to balance."""
        study = self.evidence.study
        y = np.r_[study.labeled.y, study.unlabeled.sample.y]
        weight = self.weight
        if not study.unlabeled_have_outcomes:
            weight = np.r_[self.evidence.base_weight, np.zeros(len(study.unlabeled.sample))]
        seen = ~np.isnan(y)
        line = self._numeric_line(study.roles.outcome, y, seen, weight)
        if (censoring := study.censoring) is not None:  # the mean of censored times would mislead
            events = np.r_[censoring.has_event(study.labeled), np.zeros(len(study.unlabeled.sample))]
            level = f"{censoring.event}, seen by {censoring.horizon:g}"
            line = self._line(str(study.roles.status), "level", level, events, seen, weight)
        elif study.outcome_values:
            line = replace(line, level=str(study.outcome_values[1]))
        return replace(line, before=np.nan, after=np.nan)

    def _lines(self, covariate: Covariate, private: list[str]) -> Iterator[Characteristic]:
        """One covariate's lines: its values or levels, and then its missing cells if it has any."""
        study = self.evidence.study
        name = covariate.name
        x, seen = _values(covariate, study.labeled.x, study.unlabeled.sample.x)
        if covariate.shape:
            elements = [self._line(name, "vector", str(x.shape[1]), values, seen) for values in x.T]
            before, after = np.fmax.reduce(np.abs([(line.before, line.after) for line in elements]))
            yield replace(elements[0], before=before, after=after)
        elif covariate.levels is not None:
            by_frequency = np.argsort(-x[seen].sum(axis=0), kind="stable")
            shown = [index for index in by_frequency if covariate.levels[index] not in private]
            if len(covariate.levels) > _MOST_LEVELS:
                shown = shown[: _MOST_LEVELS - 1]
            for index in sorted(shown):
                yield self._line(name, "level", covariate.levels[index], x[:, index], seen)
            others = np.setdiff1d(by_frequency, shown)
            if len(others):
                yield self._line(name, "other_levels", str(len(others)), x[:, others].sum(axis=1), seen)
        elif any(entry.name == name and entry.kind == "date" for entry in study.schema.parser.fields):
            yield self._line(name, "date", None, x[:, 0], seen)
        else:
            yield self._numeric_line(name, x[:, 0], seen, self.weight)
        if not seen.all():
            yield self._line(name, "missing", None, (~seen).astype(float), np.ones_like(seen))

    def _numeric_line(
        self, name: str, values: np.ndarray, seen: np.ndarray, weight: np.ndarray
    ) -> Characteristic:
        """A column of numbers, shown as a count if they are all 0 or 1."""
        if seen.any() and np.isin(values[seen], (0, 1)).all():
            return self._line(name, "level", "1", values, seen, weight)
        return self._line(name, "number", None, values, seen, weight)

    def _line(
        self,
        column: str,
        kind: str,
        level: str | None,
        values: np.ndarray,
        seen: np.ndarray,
        weight: np.ndarray | None = None,
    ) -> Characteristic:
        """The groups' means and deviations, and the standardized difference (m₁ − m₀) / √(mean of the variances).

        The variances are those before weighting in both differences, so that only the means move.
        """
        weight = self.weight if weight is None else weight
        members = self.members[seen]
        values = values[seen]
        origin = values[0] if len(values) else 0.0  # so that a constant has exactly no variance
        shifted = values - origin
        is_number = kind in ("number", "date", "vector")
        ipw = self.evidence.arm_weights[seen[: self.n_labeled]]
        with np.errstate(invalid="ignore", divide="ignore"):  # a group may have one value, or none
            shares = np.where(members, weight[seen, None], 0)
            if self.arms_are_reviewed:
                shares[: len(ipw), : self.n_arms] = self.evidence.design_weights[seen[: self.n_labeled]]
            shares = shares / shares.sum(axis=0)
            mean = np.where(members.any(axis=0), shifted @ shares, np.nan)
            ipw_mean = shifted[: len(ipw)] @ ipw / ipw.sum(axis=0)
            variance = (shares * np.square(shifted[:, None] - mean)).sum(axis=0)
            if is_number:
                variance = variance / (1 - np.square(shares).sum(axis=0))  # Bessel's correction
            pooled_deviation = np.sqrt(variance[: self.n_arms].mean())
            before = _difference(mean[: self.n_arms]) / pooled_deviation
            after = _difference(ipw_mean) / pooled_deviation
        count = (values != 0) @ members.astype(int)
        is_thin = np.array([kind != "vector" and _is_thin(values[rows], is_number) for rows in members.T])
        deviation = np.sqrt(variance)
        return Characteristic(column, kind, level, count, mean + origin, deviation, is_thin, before, after)


def private_levels(study: Study) -> dict[str, list[str]]:
    """By category, the levels that may identify someone: rare ones, those of one cluster, and an ID's."""
    labeled = study.labeled
    sample = study.unlabeled.sample
    cluster = np.r_[labeled.cluster, sample.cluster]
    columns = [(entry, labeled.x, sample.x) for entry in study.schema.covariates]
    columns += [(entry, labeled.s, sample.s) for entry in study.schema.surrogates]
    private: dict[str, list[str]] = {}
    for entry, *matrices in columns:
        if entry.levels is None:
            continue
        if len(entry.levels) > _MOST_PUBLIC_LEVELS:
            private[entry.name] = list(entry.levels)
            continue
        x, seen = _values(entry, *matrices)
        private[entry.name] = []
        for level, indicator in zip(entry.levels, x.T, strict=True):
            clusters = cluster[seen & (indicator != 0)]
            is_one_cluster = study.n_clusters > 0 and len(np.unique(clusters[clusters >= 0])) == 1
            if len(clusters) < FEWEST_ROWS or is_one_cluster:
                private[entry.name].append(level)
    return private


def _values(covariate: Covariate, *matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A covariate's numbers, or an indicator for each of its levels, and where it is not missing."""
    x = np.vstack([matrix[:, covariate.columns] for matrix in matrices])
    seen = np.ones(len(x), dtype=bool)
    if covariate.n_missing:  # the last feature then marks the missing cells
        seen = x[:, -1] == 0
        x = x[:, :-1]
    if covariate.levels is not None and len(covariate.levels) == 2:  # one indicator codes both
        x = np.column_stack([1 - x, x])
    return x, seen


def _is_thin(values: np.ndarray, is_number: bool) -> bool:
    """Whether there are few values, or all but a few are tied. A count of none or of all singles out nobody."""
    if len(values) < FEWEST_ROWS:
        return len(values) > 0
    n_others = int((values != np.median(values)).sum())
    return n_others < FEWEST_ROWS and (is_number or n_others > 0)


def _difference(means: np.ndarray) -> float:
    """Treated minus control, or with more arms the largest gap."""
    return means[1] - means[0] if len(means) == 2 else np.ptp(means)
