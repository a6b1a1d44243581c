"""The report's tables, as a journal asks for them: the estimates, and the baseline characteristics (Table 1).

Their cells are text that is ready to show. The numbers are computed in `results` and `diagnostics.baseline`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchss.diagnostics.baseline import FEWEST_ROWS, Characteristic, Cohort
from torchss.diagnostics.evidence import Evidence
from torchss.display.report.names import Names
from torchss.display.text import numbers, p_text, scale_of, shown_names, shown_values
from torchss.results.estimates import Estimates

_OPEN_LINES = 40  # of the baseline table: a printed page
_UNITS = {"points": " (percentage points)"}
_NONE = "–"
WITHHELD_CELL = "withheld"
_WHOLE_NUMBER_SPREAD = 100  # from this standard deviation on, decimals say nothing
_MOST_DECIMALS = 6  # any more are easier to read as a power of ten


def estimate_table(result: Estimates, level: float, simultaneous: bool) -> pd.DataFrame:
    """Each component's adjusted estimate and interval, beside its p-value and its crude estimate."""
    heading = "Adjusted" if result.subject.treatment is not None else "Estimate"
    columns = {f"{heading} ({level * 100:g}%\xa0CI)": interval_cells(result, level, simultaneous)}
    if result.arms:  # a test that one arm's mean is zero answers nobody's question
        columns["p"] = [p_text(p) for p in result.frame(level, simultaneous)["p_value"]]
    if result.crude is not None and result.subject.measure.is_average:
        columns[f"Crude ({level * 100:g}%\xa0CI)"] = interval_cells(result.crude, level, simultaneous)
    elif result.crude is not None:
        margins = np.ptp(result.limits(level), axis=1) / 2
        points = zip(result.crude.derived.theta, margins, strict=True)
        columns["Crude"] = [numbers(result, value + np.array([0, -m, m]))[0] for value, m in points]
    unit = _UNITS.get(scale_of(result), "")
    return pd.DataFrame(columns, index=[name + unit for name in shown_names(result)])


def arms_table(result: Estimates, level: float) -> pd.DataFrame:
    """The estimate for each arm, had everyone received it."""
    rows = {}
    for arm, part in result.arms.items():
        for name, cell in zip(part.names, interval_cells(part, level, False), strict=True):
            if part.subject.measure.are_risks and name.partition(" (")[0] == "mean":
                name = name.replace("mean", "risk", 1)
            rows[f"{result.subject.treatment} = {arm}: {name}"] = cell
    return pd.Series(rows).to_frame(f"Adjusted ({level * 100:g}%\xa0CI)")


def interval_cells(result: Estimates, level: float, simultaneous: bool) -> list[str]:
    """Each component as "estimate (lower to upper)"."""
    return [
        "{} ({}\xa0to\xa0{})".format(*numbers(result, row))
        for row in shown_values(result, level, simultaneous)
    ]


@dataclass(frozen=True)
class Baseline:
    """The table of baseline characteristics by arm, as a part that is shown and a rest that is folded away."""

    shown: pd.DataFrame
    rest: pd.DataFrame
    n_rest: int  # covariates
    note: str

    @staticmethod
    def of(evidence: Evidence, names: Names, row_level: bool) -> "Baseline":
        """Show as many covariates as fit on a page, each with all of its lines, and then the outcome."""
        cohort = Cohort(evidence)
        layout = _Layout(cohort, names, row_level)
        blocks = cohort.characteristics(row_level)
        # Where not all fit, those with the largest differences are the ones that a reader must see.
        order = np.argsort([-_largest_smd(block) for block in blocks], kind="stable")
        lines_so_far = np.cumsum([len(blocks[k]) for k in order])
        chosen = set(order[lines_so_far <= _OPEN_LINES].tolist())
        shown = [line for k, block in enumerate(blocks) if k in chosen for line in block]
        rest = [line for k, block in enumerate(blocks) if k not in chosen for line in block]
        table = layout.frame([*map(layout.row, shown), *layout.outcome_rows()])
        return Baseline(
            table, layout.frame(list(map(layout.row, rest))), len(blocks) - len(chosen), layout.note()
        )


def weighting(evidence: Evidence, names: Names) -> str:
    """What makes the labeled rows stand for the population, or "" if they count equally."""
    roles = evidence.study.roles
    factors = []
    if roles.weights is not None:
        factors.append(names(roles.weights))
    is_in_weights = roles.labeling is not None and not evidence.study.unlabeled.n_rows
    if is_in_weights or np.ptp(evidence.fit.labeling) > 0:
        factors.append("one over the probability of being labeled")
    return " and ".join(factors)


def _largest_smd(block: list[Characteristic]) -> float:
    """A covariate's largest standardized mean difference (SMD), before or after weighting."""
    return float(np.nan_to_num(np.abs([(line.before, line.after) for line in block])).max())


@dataclass(frozen=True)
class _Layout:
    """Turns characteristics into rows of text: a heading, a cell for each group, and the two SMDs."""

    cohort: Cohort
    names: Names
    row_level: bool

    def frame(self, rows: list[list[str]]) -> pd.DataFrame:
        """A column for each group and, if there are several arms, the SMD before and after weighting."""
        cohort = self.cohort
        study = cohort.evidence.study
        groups = ["All"]
        if cohort.n_arms > 1:
            treatment = self.names(study.roles.treatment)
            blank = [f"{treatment} not recorded"] if cohort.has_blank_arms else []
            groups = [*(f"{treatment} = {arm}" for arm in study.arms), *blank, "All"]
        headings = []
        for index, (group, size) in enumerate(zip(groups, cohort.sizes, strict=True)):
            sign = "≈" if cohort.is_sampled and index < len(groups) - 1 else "="
            headings.append(f"{group} (n\xa0{sign}\xa0{size:,.0f})")
        columns = [*headings, "SMD before", "SMD after"]
        table = pd.DataFrame([row[1:] for row in rows], index=[row[0] for row in rows], columns=columns)
        return table if cohort.n_arms > 1 else table[headings]

    def row(self, line: Characteristic) -> list[str]:
        return [_label(line, self.names), *self._cells(line, self._has_counts)]

    def outcome_rows(self) -> list[list[str]]:
        """The labeled share of each group, and the outcome among those rows."""
        cohort = self.cohort
        rows = []
        if cohort.evidence.study.unlabeled.n_rows:
            sizes = zip(cohort.labeled_sizes, cohort.sizes, strict=True)
            shares = [f"{labeled:,} ({labeled / size:.1%})" for labeled, size in sizes]
            label = "a treatment" if cohort.evidence.study.label_is_treatment else "an outcome"
            rows.append([f"Labeled rows, which have {label}", *shares, _NONE, _NONE])
        line = cohort.outcome()
        label = f"Outcome: {_label(line, self.names)}"
        if not weighting(cohort.evidence, self.names):
            return [*rows, [label, *self._cells(line, True)]]
        if line.kind == "level":
            counts = [f"{count:,}" for count in line.count]
            rows.append([f"{label}, count", *self._guarded(line, counts), _NONE, _NONE])
        return [*rows, [f"{label}, weighted", *self._cells(line, False)]]

    def note(self) -> str:
        """The table's footnote."""
        cohort = self.cohort
        study = cohort.evidence.study
        unlabeled = study.unlabeled
        text = f"All {len(study.labeled) + unlabeled.n_rows:,} rows"
        text += ", labeled or not. " if unlabeled.n_rows else ". "
        if cohort.is_sampled:
            text += (
                f"The {unlabeled.n_rows:,} unlabeled rows are described by a random sample of "
                f"{len(unlabeled.sample):,}, weighted up to their number. "
            )
        counted = "n (%)" if self._has_counts else "percentages"
        text += f"Values are mean (SD) or {counted}, among the rows where the column is not missing. "
        if self._weights:
            text += (
                f"They are weighted by {self._weights}; the numbers of rows and the labeled share are not. "
            )
        outcome_weights = weighting(cohort.evidence, self.names)
        if cohort.arms_are_reviewed:
            text += "The arms' columns describe the labeled rows, which alone have a treatment"
            text += (
                f", and their means and percentages are weighted by {outcome_weights}. "
                if outcome_weights
                else ". "
            )
        if unlabeled.n_rows and not study.unlabeled_have_outcomes:
            text += "The outcome is that of the labeled rows"
            text += f", weighted by {outcome_weights}. " if outcome_weights else ". "
        if cohort.n_arms > 1:
            gap = "the largest gap between two arms"
            if cohort.n_arms == 2:
                gap = f"{study.arms[1]} minus {study.arms[0]}"
            text += (
                f"SMD is the standardized mean difference: {gap}, over the pooled SD. “Before” compares the columns "
                "shown. “After” compares the labeled rows, weighted by one over their propensity. "
            )
        if not self.row_level:
            text += f"A figure that rests on fewer than {FEWEST_ROWS} rows is withheld, as are rare levels' names."
        return text.strip()

    @property
    def _weights(self) -> str:
        study = self.cohort.evidence.study
        if study.unlabeled.n_rows:
            return self.names(study.roles.weights) or ""
        return weighting(self.cohort.evidence, self.names)

    @property
    def _has_counts(self) -> bool:
        """A count stands only beside the percentage that it gives."""
        return not self._weights and not self.cohort.is_sampled

    def _cells(self, line: Characteristic, has_counts: bool) -> list[str]:
        cells = [_cell(line, group, has_counts) for group in range(len(line.mean))]
        differences = [_smd_text(line.before), _smd_text(line.after)]
        if not self.row_level and line.is_thin.any():
            differences = [_NONE, _NONE]
        return [*self._guarded(line, cells), *differences]

    def _guarded(self, line: Characteristic, cells: list[str]) -> list[str]:
        """The cells without the thin ones, and then without the total, from which those could be worked out."""
        if self.row_level or not line.is_thin.any():
            return cells
        by_group = zip(cells[:-1], line.is_thin[:-1], strict=True)
        return [*(WITHHELD_CELL if is_thin else cell for cell, is_thin in by_group), WITHHELD_CELL]


def _smd_text(smd: float) -> str:
    return _NONE if np.isnan(smd) else f"{smd:z.2f}".replace("-", "−")


def _label(line: Characteristic, names: Names) -> str:
    """The heading of one line of the baseline table."""
    endings = {
        "level": f" = {line.level}",
        "other_levels": ": 1 other level" if line.level == "1" else f": {line.level} other levels",
        "missing": ": missing",
        "vector": f" ({line.level} numbers; largest SMD)",
        "raw": " (read whole; no summary)",
    }
    return names(line.column) + endings.get(line.kind, "")


def _cell(line: Characteristic, arm: int, has_counts: bool) -> str:
    """One group's "mean (SD)" for a number or a date, or its "n (%)" for anything that is counted."""
    mean = line.mean[arm]
    deviation = line.deviation[arm]
    if line.kind in ("vector", "raw") or np.isnan(mean):
        return _NONE
    if line.kind == "date":
        day = np.datetime64(round(mean), "D")
        return f"{day} ({deviation:,.0f} days)" if np.isfinite(deviation) else str(day)
    if line.kind != "number":
        return f"{line.count[arm]:,} ({mean:z.1%})" if has_counts else f"{mean:z.1%}"
    layout = _number_format(line, mean)
    deviation_text = format(deviation, layout) if np.isfinite(deviation) else _NONE
    return f"{mean:{layout}} ({deviation_text})".replace("-", "−")


def _number_format(line: Characteristic, mean: float) -> str:
    """A format that shows two digits of the largest standard deviation, or of the mean of a constant."""
    largest_deviation = max(line.deviation[np.isfinite(line.deviation)], default=0)
    spread = largest_deviation or abs(mean) or 1
    fewest_decimals = 1 if spread < _WHOLE_NUMBER_SPREAD else 0
    decimals = max(1 - int(np.floor(np.log10(spread))), fewest_decimals)
    return f"z,.{decimals}f" if decimals <= _MOST_DECIMALS else ".2e"
