"""The tables that a journal asks for, as text."""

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


def estimate_table(result: Estimates, level: float, simultaneous: bool) -> pd.DataFrame:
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
    rows = {}
    for arm, part in result.arms.items():
        for name, cell in zip(part.names, _cells(part, level, False), strict=True):
            name = "risk" if name == "mean" and part.subject.measure.are_risks else name
            rows[f"{result.subject.treatment} = {arm}: {name}"] = cell
    return pd.Series(rows).to_frame(f"Adjusted ({level * 100:g}%\xa0CI)")


def _cells(result: Estimates, level: float, simultaneous: bool) -> list[str]:
    return [
        "{} ({}\xa0to\xa0{})".format(*numbers(result, row))
        for row in shown_values(result, level, simultaneous)
    ]


@dataclass(frozen=True)
class Baseline:
    shown: pd.DataFrame
    rest: pd.DataFrame
    n_rest: int  # covariates
    note: str

    @staticmethod
    def of(evidence: Evidence) -> "Baseline":
        blocks = baseline(evidence)
        # Where not all fit, those with the largest differences are the ones that a reader must see.
        order = np.argsort([-_largest(block) for block in blocks], kind="stable")
        chosen = set(order[np.cumsum([len(blocks[k]) for k in order]) <= _OPEN_LINES].tolist())
        shown, rest = (
            [line for k, block in enumerate(blocks) if (k in chosen) == side for line in block]
            for side in (True, False)
        )
        table = _frame(evidence, [*shown, observed_outcome(evidence)])
        table.index = pd.Index([*table.index[:-1], f"Outcome: {table.index[-1]}"])
        return Baseline(table, _frame(evidence, rest), len(blocks) - len(chosen), _note(evidence))


def weighting(evidence: Evidence) -> str:
    """What makes the labeled rows stand for the population, or "" if they count equally."""
    weights = evidence.study.roles.weights
    by_chance = np.ptp(evidence.fit.labeling) > 0 or evidence.study.roles.labeling is not None
    return " and ".join(
        [str(weights)] * (weights is not None) + ["one over the chance of being labeled"] * bool(by_chance)
    )


def _largest(block: list[Characteristic]) -> float:
    return float(np.nan_to_num(np.abs([(line.before, line.after) for line in block])).max())


def _note(evidence: Evidence) -> str:
    study, n_arms = evidence.study, len(evidence.study.arms)
    text = f"The {len(study.labeled):,} labeled rows, which have an outcome"
    text += (
        f"; the {study.unlabeled.n_rows:,} unlabeled rows are not shown. " if study.unlabeled.n_rows else ". "
    )
    text += "Values are mean (SD) or n (%), among the rows where the column is not missing. "
    if weights := weighting(evidence):
        text += f"Counts are rows; all else is weighted by {weights}. "
    if n_arms > 1:
        gap = f"{study.arms[1]} minus {study.arms[0]}" if n_arms == 2 else "the largest gap between two arms"
        text += (
            f"SMD is the standardized mean difference: {gap}, over the pooled SD, before and after weighting each "
            "arm to the whole population by one over its propensity."
        )
    return text


def _frame(evidence: Evidence, lines: list[Characteristic]) -> pd.DataFrame:
    study = evidence.study
    counts = zip(study.arms, evidence.members.sum(axis=0), strict=True)
    names = [
        f"{'All' if arm is None else f'{study.roles.treatment} = {arm}'} (n\xa0=\xa0{n:,})"
        for arm, n in counts
    ]
    rows = [
        [_cell(line, arm) for arm in range(len(names))]
        + [_NONE if np.isnan(gap) else f"{gap:z.2f}".replace("-", "−") for gap in (line.before, line.after)]
        for line in lines
    ]
    table = pd.DataFrame(rows, index=list(map(_label, lines)), columns=[*names, "SMD before", "SMD after"])
    return table if len(names) > 1 else table[names]


def _label(line: Characteristic) -> str:
    endings = {
        "level": f" = {line.level}",
        "other_levels": f": {line.level} other levels",
        "missing": ": missing",
        "vector": f" ({line.level} numbers; largest SMD)",
        "raw": " (read whole; no summary)",
    }
    return line.column + endings.get(line.kind, "")


def _cell(line: Characteristic, arm: int) -> str:
    mean, deviation = line.mean[arm], line.deviation[arm]
    if line.kind in ("vector", "raw") or np.isnan(mean):
        return _NONE
    if line.kind == "date":
        day = np.datetime64(round(mean), "D")
        return f"{day} ({deviation:,.0f} days)" if np.isfinite(deviation) else str(day)
    if line.kind != "number":
        return f"{line.count[arm]:,} ({mean:z.1%})"
    spread = max(line.deviation[np.isfinite(line.deviation)], default=0) or abs(mean) or 1
    decimals = max(1 - int(np.floor(np.log10(spread))), int(spread < 100))
    layout = f"z,.{decimals}f" if decimals < 7 else ".2e"
    return f"{mean:{layout}} ({format(deviation, layout) if np.isfinite(deviation) else _NONE})".replace(
        "-", "−"
    )
