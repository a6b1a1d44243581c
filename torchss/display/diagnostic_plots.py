"""The diagnostics as figures."""

import numpy as np
from matplotlib.figure import Figure

from torchss.diagnostics.tables import Tables
from torchss.display.diagnostic_text import SHOWN_ROWS
from torchss.display.figures import BLUE, GREY, literal, new_axes

_MOST_PANELS = 3
_MOST_POINTS = 2_000
_OF_SINGLE_ROWS = ("outcome_fit", "influence")


def _arm_label(tables: Tables, level: object) -> str:
    name = tables.evidence.study.roles.treatment
    # Matplotlib hides a legend entry that starts with an underscore.
    return " " + literal("all rows" if name is None else f"{name} = {level}", 30)


def _overlap(tables: Tables) -> Figure:
    evidence, arms = tables.evidence, tables.evidence.study.arms
    # Panels for more arms would be too narrow to read, so the control's propensity then stands for the rest.
    compared = tables.compared_arms if len(arms) <= _MOST_PANELS else [0]
    figure, panels = new_axes(3.2, len(compared))
    bins = np.linspace(0, 1, 26).tolist()
    for axes, shown in zip(panels, compared, strict=True):
        for level, rows in zip(arms, evidence.members.T, strict=True):
            chance = evidence.fit.propensity[rows, shown].clip(0, 1)
            axes.hist(chance, bins, histtype="stepfilled", alpha=0.5, label=_arm_label(tables, level))
        axes.set(xlabel=f"propensity of{_arm_label(tables, arms[shown])}", xlim=(0, 1))
    panels[0].set(ylabel="labeled rows")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _balance(tables: Tables) -> Figure:
    table = tables.balance[:SHOWN_ROWS]
    figure, (axes,) = new_axes(1.3 + 0.32 * len(table))
    rows = np.arange(len(table))
    axes.hlines(rows, table["before"], table["after"], color=GREY, lw=0.6)
    axes.plot(table["before"], rows, "o", color=GREY, markerfacecolor="white", label="before weighting")
    axes.plot(table["after"], rows, "o", color=BLUE, label="after weighting")
    axes.set_yticks(rows, [literal(name, 30) for name in table.index])
    axes.set(
        xlabel="gap between the arms' means, in standard deviations",
        xlim=(0, None),
        ylim=(len(rows) - 0.5, -0.5),
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _calibration(tables: Tables) -> Figure:
    figure, (axes,) = new_axes(3.2)
    axes.axline((0.5, 0.5), slope=1, color=GREY, lw=0.8)
    for level, bins in tables.calibration.groupby("arm", sort=False):
        axes.errorbar(
            bins["predicted"],
            bins["observed"],
            2 * bins["std_error"],
            fmt="o",
            label=_arm_label(tables, level),
        )
    axes.set(xlabel="mean propensity in the bin", ylabel="observed share, ± 2 SE")
    axes.legend(frameon=False)
    return figure


def _outcome_fit(tables: Tables) -> Figure:
    evidence, (figure, (axes,)) = tables.evidence, new_axes(3.6)
    y, name = evidence.study.labeled.y, literal(evidence.study.roles.outcome, 30)
    for level, rows, means in zip(evidence.study.arms, evidence.members.T, evidence.means.T, strict=True):
        shown = np.flatnonzero(rows)[:: -(-rows.sum() // _MOST_POINTS)]
        axes.plot(means[shown], y[shown], ".", alpha=0.5, label=_arm_label(tables, level))
    axes.axline((y.mean(), y.mean()), slope=1, color=GREY, lw=0.8)
    axes.set(xlabel=f"{name}, predicted out of fold", ylabel=name)
    axes.legend(frameon=False)
    return figure


def _training_curves(tables: Tables) -> Figure:
    figure, (axes,) = new_axes(3.2)
    for name, curve in tables.training_curves.items():
        axes.plot(curve / (curve.iloc[0] or 1), label=literal(name, 30))
    axes.set(
        xlabel="check: the first round, then the second", ylabel="validation loss, relative to the start"
    )
    axes.legend(frameon=False)
    return figure


def _influence(tables: Tables) -> Figure:
    figure, (axes,) = new_axes(2.8)
    shares = tables.influence_by_data_row["variance_share"].iloc[:SHOWN_ROWS]
    axes.bar([str(row) for row in shares.index], 100 * shares, color=BLUE)
    axes.tick_params("x", labelrotation=90)
    axes.set(xlabel="data row", ylabel="share of the variance (%)")
    return figure


_PLOTS = {
    "overlap": _overlap,
    "balance": _balance,
    "calibration": _calibration,
    "outcome_fit": _outcome_fit,
    "training_curves": _training_curves,
    "influence": _influence,
}


def plot_tables(tables: Tables, row_level: bool = True) -> dict[str, Figure]:
    topics = [topic for topic in _PLOTS if row_level or topic not in _OF_SINGLE_ROWS]
    return {topic: _PLOTS[topic](tables) for topic in topics if len(getattr(tables, topic))}
