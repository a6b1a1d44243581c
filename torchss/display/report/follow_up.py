"""The report's section on a censored time: the curves, their table, and each arm's events and follow-up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchss.data.censoring import CENSORED, COMPETING
from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.diagnostics.baseline import FEWEST_ROWS
from torchss.display.at_risk import AtRisk
from torchss.display.curves import CurvePlot
from torchss.display.report.names import Names
from torchss.display.report.tables import WITHHELD_CELL, interval_cells
from torchss.results.estimates import Estimates


@dataclass(frozen=True)
class FollowUpSection:
    """What the template shows of it. The curves are None where they are withheld."""

    heading: str
    crude_name: str
    events: pd.DataFrame
    figure: Figure | None
    curves: pd.DataFrame | None

    @staticmethod
    def of(study: Study, curves: Estimates, names: Names, level: float, row_level: bool) -> "FollowUpSection":
        """`curves` is under its display names, and is estimated at least at the times of `AtRisk`."""
        censoring = study.censoring
        assert censoring is not None
        heading = "Cumulative incidence" if censoring.has_competing_events else "Survival"
        crude_name = "Aalen-Johansen" if censoring.has_competing_events else "Kaplan-Meier"
        events = _events_table(study, names, row_level)
        n_events = np.bincount(study.labeled.arm, censoring.has_event(study.labeled))
        if not row_level and n_events.min() < FEWEST_ROWS:  # the steps would show when those few came
            return FollowUpSection(heading, crude_name, events, None, None)
        at_risk = AtRisk.of(study)
        plot = CurvePlot(curves, study.arms, at_risk, level, with_crude=True, row_level=row_level)
        table = _curves_table(curves, at_risk, crude_name, level)
        return FollowUpSection(heading, crude_name, events, plot.figure(), table)


def _curves_table(curves: Estimates, at_risk: AtRisk, crude_name: str, level: float) -> pd.DataFrame:
    """Each arm's adjusted and crude estimate at the round times."""
    subject = curves.subject
    assert subject.curve is not None
    _, times = subject.curve
    shown = np.isin(times, at_risk.times)
    interval = f"({level * 100:g}%\xa0CI)"
    tables = []
    for arm in subject.arms:
        columns = {f"Adjusted {interval}": interval_cells(curves.arms.get(arm, curves), level, False)}
        if curves.crude is not None:
            crude = curves.crude.arms.get(arm, curves.crude)
            columns[f"Crude {crude_name} {interval}"] = interval_cells(crude, level, False)
        prefix = "" if subject.treatment is None else f"{subject.treatment} = {arm}, "
        index = [f"{prefix}at {subject.outcome} = {time:g}" for time in times]
        tables.append(pd.DataFrame(columns, index=index)[shown])
    return pd.concat(tables)


def _events_table(study: Study, names: Names, row_level: bool) -> pd.DataFrame:
    """How the follow-up of each arm's labeled rows ended, and how long it was."""
    censoring = study.censoring
    assert censoring is not None
    rows = study.labeled
    horizon = censoring.horizon
    status = rows.outcome[:, 1]
    endings = {
        f"Events ({names(study.roles.status)} = {censoring.event}) by {horizon:g}": censoring.has_event(rows),
    }
    if censoring.has_competing_events:
        endings[f"Competing events by {horizon:g}"] = (status == COMPETING) & (rows.y <= horizon)
    endings[f"Censored before {horizon:g}"] = (status == CENSORED) & (rows.y < horizon)
    endings[f"Followed to {horizon:g} with no event"] = ~np.any(list(endings.values()), axis=0)

    members = rows.arm[:, None] == np.arange(len(study.arms))
    sizes = members.sum(axis=0)
    counts = np.array(list(endings.values())).astype(int) @ members
    withheld = np.zeros(len(counts), dtype=bool) if row_level else _withheld_lines(counts)
    lines = {"Labeled rows": [f"{size:,}" for size in sizes]}
    for label, line, is_withheld in zip(endings, counts, withheld, strict=True):
        cells = [f"{count:,} ({count / size:.1%})" for count, size in zip(line, sizes, strict=True)]
        lines[label] = [WITHHELD_CELL] * len(cells) if is_withheld else cells
    lines[f"Mean time under observation, up to {horizon:g}"] = [
        _time_text(rows.y[in_arm].clip(max=horizon).mean()) for in_arm in members.T
    ]
    if row_level:  # a median is one row's time
        lines["Median follow-up (reverse Kaplan-Meier)"] = [
            _median_follow_up(rows[in_arm]) for in_arm in members.T
        ]
    treatment = names(study.roles.treatment)
    columns = ["All" if treatment is None else f"{treatment} = {arm}" for arm in study.arms]
    return pd.DataFrame.from_dict(lines, orient="index", columns=columns)


def _withheld_lines(counts: np.ndarray) -> np.ndarray:
    """The lines with a small count. The lines add up to the arms' sizes, so a single one takes another with it."""
    withheld = np.asarray(((counts > 0) & (counts < FEWEST_ROWS)).any(axis=1))
    if withheld.sum() == 1:
        withheld[np.flatnonzero(~withheld & counts.any(axis=1))[:1]] = True
    return withheld


def _median_follow_up(rows: Rows) -> str:
    """The median of the Kaplan-Meier curve that takes censoring for the event (Schemper and Smith, 1996)."""
    is_censored = rows.outcome[:, 1] == CENSORED
    order = np.lexsort((is_censored, rows.y))  # at a tie, events come first
    uncensored = np.cumprod(1 - is_censored[order] / np.arange(len(rows), 0, -1))
    reached = rows.y[order][uncensored <= 0.5 + 1e-12]
    return _time_text(reached[0]) if len(reached) else "not reached"


def _time_text(time: float) -> str:
    return f"{time:,.0f}" if time >= 100 else f"{time:.3g}"
