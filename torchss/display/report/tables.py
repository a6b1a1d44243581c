"""The report's tables, as a journal asks for them: the estimates, and the baseline characteristics (Table 1).

Their cells are text that is ready to show. The numbers are computed in `results` and `diagnostics.tables`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchss.diagnostics.evidence import Evidence
from torchss.diagnostics.tables import Characteristic, baseline, observed_outcome
from torchss.display.text import numbers, p_text, scale_of, shown_names, shown_values
from torchss.results.estimates import Estimates

_OPEN_LINES = 40  # of the baseline table: a printed page
_UNITS = {"points": " (percentage points)"}
_NONE = "–"
_WHOLE_NUMBER_SPREAD = 100  # from this standard deviation on, decimals say nothing
_MOST_DECIMALS = 6  # any more are easier to read as a power of ten


def estimate_table(result: Estimates, level: float, simultaneous: bool) -> pd.DataFrame:
    """Each component's adjusted estimate and interval, beside its p-value and its crude estimate."""
    heading = "Adjusted" if result.subject.treatment is not None else "Estimate"
    columns = {f"{heading} ({level * 100:g}%\xa0CI)": _cells(result, level, simultaneous)}
    if result.arms:  # a test that one arm's mean is zero answers nobody's question
        columns["p"] = [p_text(p) for p in result.frame(level, simultaneous)["p_value"]]
    if result.crude is not None and result.subject.measure.is_average:
        columns[f"Crude ({level * 100:g}%\xa0CI)"] = _cells(result.crude, level, simultaneous)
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
        for name, cell in zip(part.names, _cells(part, level, False), strict=True):
            name = "risk" if name == "mean" and part.subject.measure.are_risks else name
            rows[f"{result.subject.treatment} = {arm}: {name}"] = cell
    return pd.Series(rows).to_frame(f"Adjusted ({level * 100:g}%\xa0CI)")


def _cells(result: Estimates, level: float, simultaneous: bool) -> list[str]:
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
    def of(evidence: Evidence) -> "Baseline":
        """Show as many covariates as fit on a page, each with all of its lines, and then the outcome."""
        blocks = baseline(evidence)
        # Where not all fit, those with the largest differences are the ones that a reader must see.
        order = np.argsort([-_largest_smd(block) for block in blocks], kind="stable")
        lines_so_far = np.cumsum([len(blocks[k]) for k in order])
        chosen = set(order[lines_so_far <= _OPEN_LINES].tolist())
        shown = [line for k, block in enumerate(blocks) if k in chosen for line in block]
        rest = [line for k, block in enumerate(blocks) if k not in chosen for line in block]
        table = _frame(evidence, [*shown, observed_outcome(evidence)])
        table.index = pd.Index([*table.index[:-1], f"Outcome: {table.index[-1]}"])
        return Baseline(table, _frame(evidence, rest), len(blocks) - len(chosen), _note(evidence))


def weighting(evidence: Evidence) -> str:
    """What makes the labeled rows stand for the population, or "" if they count equally."""
    roles = evidence.study.roles
    factors = []
    if roles.weights is not None:
        factors.append(str(roles.weights))
    if roles.labeling is not None or np.ptp(evidence.fit.labeling) > 0:
        factors.append("one over the probability of being labeled")
    return " and ".join(factors)


def _largest_smd(block: list[Characteristic]) -> float:
    """A covariate's largest standardized mean difference (SMD), before or after weighting."""
    return float(np.nan_to_num(np.abs([(line.before, line.after) for line in block])).max())


def _note(evidence: Evidence) -> str:
    """The footnote of the baseline table."""
    study = evidence.study
    n_arms = len(evidence.study.arms)
    text = f"The {len(study.labeled):,} labeled rows, which have an outcome"
    if study.unlabeled.n_rows:
        text += f"; the {study.unlabeled.n_rows:,} unlabeled rows are not shown"
    text += ". Values are mean (SD) or n (%), among the rows where the column is not missing. "
    weights = weighting(evidence)
    if weights:
        text += f"Counts are rows; all else is weighted by {weights}. "
    if n_arms > 1:
        gap = f"{study.arms[1]} minus {study.arms[0]}" if n_arms == 2 else "the largest gap between two arms"
        text += (
            f"SMD is the standardized mean difference: {gap}, over the pooled SD, before and after weighting each "
            "arm to the whole population by one over its propensity."
        )
    return text


def _frame(evidence: Evidence, lines: list[Characteristic]) -> pd.DataFrame:
    """A column for each arm and, if there are several arms, the SMD before and after weighting."""
    study = evidence.study
    counts = zip(study.arms, evidence.members.sum(axis=0), strict=True)
    names = [
        f"{'All' if arm is None else f'{study.roles.treatment} = {arm}'} (n\xa0=\xa0{n:,})"
        for arm, n in counts
    ]
    rows = []
    for line in lines:
        by_arm = [_cell(line, arm) for arm in range(len(names))]
        rows.append([*by_arm, _smd_text(line.before), _smd_text(line.after)])
    table = pd.DataFrame(rows, index=list(map(_label, lines)), columns=[*names, "SMD before", "SMD after"])
    return table if len(names) > 1 else table[names]


def _smd_text(smd: float) -> str:
    return _NONE if np.isnan(smd) else f"{smd:z.2f}".replace("-", "−")


def _label(line: Characteristic) -> str:
    """The heading of one line of the baseline table."""
    endings = {
        "level": f" = {line.level}",
        "other_levels": f": {line.level} other levels",
        "missing": ": missing",
        "vector": f" ({line.level} numbers; largest SMD)",
        "raw": " (read whole; no summary)",
    }
    return line.column + endings.get(line.kind, "")


def _cell(line: Characteristic, arm: int) -> str:
    """One arm's "mean (SD)" for a number or a date, or its "n (%)" for anything that is counted."""
    mean = line.mean[arm]
    deviation = line.deviation[arm]
    if line.kind in ("vector", "raw") or np.isnan(mean):
        return _NONE
    if line.kind == "date":
        day = np.datetime64(round(mean), "D")
        return f"{day} ({deviation:,.0f} days)" if np.isfinite(deviation) else str(day)
    if line.kind != "number":
        return f"{line.count[arm]:,} ({mean:z.1%})"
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
