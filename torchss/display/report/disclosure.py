"""What a report without row-level data may show.

Everything here is an allow-list. A finding, a value in a finding, a table, a column of a table or a plot is withheld
until it is declared below, so one that is added elsewhere cannot reach such a report by oversight.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchss.data.study import Study
from torchss.diagnostics.baseline import FEWEST_ROWS, private_levels
from torchss.diagnostics.tables import Tables
from torchss.display.sentences import WITHHELD
from torchss.errors import Finding
from torchss.results.estimates import Estimates

# A finding is shown if its code is in the first list, and then with only those of its values that are in the second.
_CODES = """
    id_left_out text_left_out id_column notes_left_out flattened missing_code case_merged case_kept control_guessed
    zero_weights labels_repeated labels_blank labels_blank_unmatched reviews_skipped column_from_labels
    chances_as_weights copies_removed labeled_rows_recur balance imbalance propensity_level propensity_shifted
    too_many_covariates treatment_leak encoded_confounders confounding_left encoder_range encoder_collapsed
    network_never_improved too_few_to_pretrain nothing_learned raw_unread raw_unread_by_outcome weights_unused
    lost_learner outcome_fit poor_outcome_model outcome_leak joint_outcome_leak surrogate_fit surrogates_idle
    surrogate_is_outcome surrogate_faultless rare_slips labeling_test labeling_not_random labeling_clipped
    labeling_shifted labeling_total labeling_gap labeling_without_treatment blanks_not_random seen_clipped
    treatment_rarely_seen blanks_unmodelled labeling_unused blanks_set_aside blanks_drawn overlap poor_overlap
    unlabeled_rows_unused effective_size small_sample few_clusters few_events few_events_allowed_for dominant_event
    dominant_row jump_at_point_mass jump_in_tail several_roots paper_variance null_value t_intervals
    skewed_intervals few_errors few_effective_clusters too_skewed risk_outside instrument ratio_intervals
    weak_instrument everyone among_treated among_untreated overlap_population trimmed_population compliers
    small_group few_events_in_group ranked_by_arm ranked_by_mean_effect thin_budget few_events_in_budget
    small_regression value_guessed date_code review_stopped review_not_begun reviews_deleted reviews_unsure
    status_guessed status_without_time labeling_follows_status few_at_horizon status_undeclared surrogate_copies_time
    few_by_horizon plan_index_differs clip_raised
    reviews_unasked sheet_labeling_unused guess_agreement guess_among_covariates treatments_set_aside
    censoring_modelled censoring_limited censoring_clipped follow_up_unlikely dominant_influence
    restricted_time event_by_horizon competing_events quantile_near_horizon
"""
# Counts and statistics of many rows. They are shown only if they are numbers.
_STATISTICS = """
    rows n gap expected observed covariates bias r_squared share slips wanted p ratio floor clipped sizes clusters
    others freedom inflation moved strength threshold low high coefficients total horizon
"""
# The names of columns, arms and estimates, and the library's own words.
_NAMES = """
    template role column columns term arm in_arm control treatment weights uptake name names at ranked first
    advice model ways_out unit ranges bound shape label shared
"""
_STAND_INS = {"table": "a table", "learner": "A learner", "meaning": ""}
_TABLE_COLUMNS = {
    "overlap": ["labeled", "effective_size", "clipped"],
    "balance": ["before", "after"],
    "calibration": ["rows", "predicted", "observed", "std_error"],
    "outcome_fit": ["r_squared", "rmse", "mean_residual"],
    "labeling": ["chi_squared", "df"],
}
PLOTS = ("balance", "calibration", "training_curves")


@dataclass(frozen=True)
class Disclosure:
    """Filters the parts of a report. With `row_level`, it lets everything through."""

    study: Study
    results: list[Estimates]
    row_level: bool

    def findings(self, findings: Iterable[Finding]) -> list[Finding]:
        """The findings as they may be shown. An undeclared warning still says that it was raised."""
        if self.row_level:
            return list(findings)
        return [self._finding(finding) for finding in findings]

    def withheld(self, result: Estimates) -> np.ndarray:
        """(d,) the components that rest on too few rows, name a private level or are observed values."""
        withheld = np.zeros(len(result.names), dtype=bool)
        if self.row_level:
            return withheld
        withheld |= [self.is_private(name) for name in result.names]
        if result.groups:
            is_private = [self.is_private(name) for name in result.groups.names]
            withheld |= np.resize(is_private, len(withheld))
        for part in (result, *result.arms.values()):  # at a tie, a quantile and its limits are rows' outcomes
            withheld |= np.resize(part.derived.inverted, len(withheld))
        return withheld

    def result(self, result: Estimates) -> Estimates:
        """The result without a crude quantile, which is one row's outcome."""
        if self.row_level or result.subject.measure.is_average:
            return result
        return replace(result, crude=None)

    def tables(self, tables: Tables) -> Tables:
        """The diagnostic tables without the lines of private levels and of small bins."""
        return tables if self.row_level else _SharedTables(tables.evidence, self)

    def heads(self, heads: dict[str, tuple[str, pd.DataFrame]]) -> dict[str, tuple[str, pd.DataFrame]]:
        """The declared tables, with their declared columns."""
        if self.row_level:
            return heads
        return {
            topic: (title, table[_TABLE_COLUMNS[topic]])
            for topic, (title, table) in heads.items()
            if topic in _TABLE_COLUMNS
        }

    def is_private(self, text: str) -> bool:
        """Whether the text names a private level or a small group."""
        return not self.row_level and self._private.search(text) is not None

    @cached_property
    def _private(self) -> re.Pattern[str]:
        patterns = [rf"(?<!\w){pattern}(?!\w)" for pattern in self._private_patterns()]
        return re.compile("|".join(patterns) or "(?!)")

    def _private_patterns(self) -> Iterator[str]:
        for column, levels in private_levels(self.study).items():
            if levels:
                either = "|".join(map(re.escape, levels))
                yield rf"{re.escape(column)}\W{{1,4}}(?:{either})"
        for result in self.results:
            if result.groups:
                fewest = np.min(list(result.groups.labeled.values()), axis=0)
                for name, count in zip(result.groups.names, fewest, strict=True):
                    if count < FEWEST_ROWS:
                        yield re.escape(name)

    def _finding(self, finding: Finding) -> Finding:
        if finding.code not in _CODES.split():
            kind = "warning" if finding.warns else "note"
            return Finding("withheld", {"kind": kind, "code": finding.code}, finding.warns)
        values = {name: self._value(name, value) for name, value in finding.values.items()}
        return replace(finding, values=values)

    def _value(self, name: str, value: Any) -> Any:
        if value is None:
            return None
        if name in _STATISTICS.split():
            numbers = value.values() if isinstance(value, dict) else [value]
            if all(isinstance(number, int | float | np.number) for number in numbers):
                return value
        if name in _NAMES.split():
            if isinstance(value, list):
                return [str(WITHHELD) if self.is_private(str(item)) else item for item in value]
            if not self.is_private(str(value)):
                return value
        return _STAND_INS.get(name, WITHHELD)


@dataclass(frozen=True, eq=False, repr=False)
class _SharedTables(Tables):
    """The tables that the report and its plots both read."""

    disclosure: Disclosure

    @cached_property
    def balance(self) -> pd.DataFrame:
        return self._public(Tables(self.evidence).balance)

    @cached_property
    def labeling(self) -> pd.DataFrame:
        return self._public(Tables(self.evidence).labeling)

    @cached_property
    def calibration(self) -> pd.DataFrame:
        table = Tables(self.evidence).calibration
        return table[table["rows"] >= FEWEST_ROWS]

    def _public(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.loc[[not self.disclosure.is_private(str(name)) for name in table.index]]
