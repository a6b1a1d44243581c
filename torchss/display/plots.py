"""Figures of results, sensitivity analyses and diagnostics.

They are made without pyplot, so no global state or window is involved.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator, PercentFormatter

from torchss.diagnostics.tables import Tables, influence_by_data_row
from torchss.display.text import SHOWN_ROWS, rescaled, scale_of, shown_names, title
from torchss.results.estimates import Estimates
from torchss.results.sensitivity import Robustness

BLUE = "#1f5fa8"
GREY = "#8a8a8a"
_RED = "#b3261e"

_FEWEST_CURVE_POINTS = 3  # fewer read better as a forest plot
_STRONGEST = 0.99  # the bound is infinite at cf_d = 1
_MOST_PANELS = 3  # side by side; more would be too narrow to read
_MOST_POINTS = 2_000  # of one arm in a scatter plot; more only hide each other
_UNITS = {"points": ", in percentage points", "percent": ", in percent", "ratio": ", as a ratio"}


class NotebookFigure(Figure):
    """Shows itself in a notebook even when pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        render(self, buffer)
        return buffer.getvalue()


def render(figure: Figure, buffer: io.BytesIO) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a script that the font lacks; the tables have the text
        figure.savefig(buffer, format="png", dpi=130)


def literal(text: object, width: int = 45) -> str:
    """Users' text, wrapped, and kept from being read as mathematics."""
    return textwrap.fill(textwrap.shorten(str(text), 3 * width, placeholder="..."), width).replace("$", r"\$")


def new_axes(height: float = 3.6, columns: int = 1) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=(7.5, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


# A result


def plot_result(
    result: Estimates, level: float, simultaneous: bool = False, for_report: bool = False
) -> Figure:
    """A curve with its bands, or a forest plot.

    The report's plot is on the scale of its tables, and leaves out the comparison with the labeled rows.
    """
    n_curves = _number_of_curves(result)
    heading = literal(title(result.subject), 70)
    if n_curves:
        figure, panels = new_axes(4, n_curves)
        for index, axes in enumerate(panels):
            _draw_curve(axes, result, level, for_report, index)
    else:
        figure, panels = new_axes((1.0 if for_report else 1.7) + 0.45 * len(result.names))
        _draw_forest(panels[0], result, level, simultaneous and len(result.names) > 1, for_report)
    if len(panels) == 1:
        panels[0].set_title(heading, fontsize=11)
    else:
        figure.suptitle(heading, fontsize=11)
        for axes, arm in zip(panels, result.subject.arms[1:], strict=True):
            axes.set_title(literal(arm, 70 // len(panels)), fontsize=10)
        for axes in panels[1:]:
            axes.sharey(panels[0])
            axes.set_ylabel("")
        panels[0].autoscale()
    handles, labels = panels[0].get_legend_handles_labels()
    if len(labels) > 1:
        figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _number_of_curves(result: Estimates) -> int:
    """How many curves to draw side by side, or zero for a forest plot."""
    if result.subject.curve is None:
        return 0
    _, positions = result.subject.curve
    n_comparisons = max(len(result.subject.arms) - 1, 1)
    if len(result.names) != n_comparisons * len(positions):
        return 0
    if result.subject.measure.zero_at:  # with its known ends, even one point makes a curve
        return n_comparisons if n_comparisons <= _MOST_PANELS else 0
    return 1 if n_comparisons == 1 and len(positions) >= _FEWEST_CURVE_POINTS else 0


def _scaled(result: Estimates, values: np.ndarray, for_report: bool) -> np.ndarray:
    return rescaled(result, values) if for_report else values


def _unit(result: Estimates, for_report: bool) -> str:
    return _UNITS.get(scale_of(result), "") if for_report else ""


def _draw_curve(axes: Axes, result: Estimates, level: float, for_report: bool, index: int) -> None:
    """One comparison's estimates against their positions, with a pointwise and a simultaneous band."""
    assert result.subject.curve is not None
    label, estimated_at = result.subject.curve
    measure = result.subject.measure
    components = slice(index * len(estimated_at), (index + 1) * len(estimated_at))
    positions = np.r_[estimated_at, measure.zero_at]
    order = np.argsort(positions)

    def along_curve(values: np.ndarray) -> np.ndarray:
        with_ends = np.r_[values[components], np.zeros(len(measure.zero_at))]
        return _scaled(result, with_ends, for_report)[order]

    for simultaneous, alpha, kind in ((True, 0.14, "simultaneous"), (False, 0.28, "pointwise")):
        lower, upper = map(along_curve, result.limits(level, simultaneous).T)
        band = f"{level * 100:g}% {kind}"
        axes.fill_between(positions[order], lower, upper, color=BLUE, alpha=alpha, lw=0, label=band)
    is_estimated = (order < len(estimated_at)).tolist()
    theta = along_curve(result.derived.theta)
    axes.plot(
        positions[order], theta, "o-", color=BLUE, markersize=4, markevery=is_estimated, label="estimate"
    )
    if result.arms:
        axes.axhline(result.null[0], color=GREY, lw=0.8)
    values = measure.axis or ("effect" if result.arms else "estimate")
    axes.set(xlabel=label, ylabel=literal(values + _unit(result, for_report)))


def _draw_forest(axes: Axes, result: Estimates, level: float, simultaneous: bool, for_report: bool) -> None:
    """A forest plot: one row for each component. An unbounded interval is a dotted line."""
    rows = np.arange(len(result.names))
    series = [(result, 0.0, BLUE, "estimate")]
    if result.labeled_only is not None and not for_report:
        series = [(result, -0.13, BLUE, "all rows"), (result.labeled_only, 0.13, GREY, "labeled rows only")]
    for shown, offset, color, label in series:
        lower, upper = _scaled(result, shown.limits(level, simultaneous), for_report).T
        bounded = np.isfinite(upper - lower)
        axes.hlines(rows[bounded] + offset, lower[bounded], upper[bounded], color=color, lw=2)
        for row in rows[~bounded]:
            axes.axhline(row + offset, color=color, lw=2, ls=":")
        axes.plot(
            _scaled(result, shown.derived.theta, for_report), rows + offset, "o", color=color, label=label
        )
    if result.arms:
        for null in np.unique(_scaled(result, result.null, for_report)):
            axes.axvline(null, color=GREY, lw=0.8)
    if for_report and result.subject.log_scale:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(_PlainLogFormatter(minor_thresholds=(2, 0.7)))
    axes.set_yticks(
        rows, [literal(name, 30) for name in (shown_names(result) if for_report else result.names)]
    )
    interval = f"{level * 100:g}% interval"
    if simultaneous:
        interval = f"simultaneous {interval}"
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"estimate and {interval}{_unit(result, for_report)}")


class _PlainLogFormatter(LogFormatter):
    """Labels the ticks that Matplotlib would, as 0.5 and not as 5e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        is_labeled = bool(super().__call__(x, pos))
        return f"{x:g}" if is_labeled else ""


# Sensitivity


def plot_contours(robustness: Robustness) -> Figure:
    """Contours of each effect's bound over the strength of a confounder."""
    figure, panels = new_axes(4.8, len(robustness.names))
    for index, axes in enumerate(panels):
        _draw_contours(axes, robustness, index)
    figure.supxlabel("cf_d: share of the variation in the treatment's weights", fontsize=10)
    panels[0].set_ylabel("cf_y: share of the outcome's remaining variation")
    panels[0].legend(loc="upper right", fontsize=9)
    return figure


def _draw_contours(axes: Axes, robustness: Robustness, index: int) -> None:
    """One effect's bound that is nearer the null, with the scenario, the robustness value and any benchmark."""
    scenario = robustness.scenario
    bias_scale = robustness.bias_scale
    side = robustness.scenario.side(robustness.bias_scale.theta[index])
    value = np.atleast_1d(robustness.robustness_value)[index]
    marks = [
        (scenario.cf_d, scenario.cf_y, "o", BLUE, "scenario"),
        (value, value, "X", _RED, "robustness value"),
    ]
    compared = robustness.comparison
    if compared is not None:
        label = "as strong as " + literal(", ".join(compared.covariates), 30)
        marks.append((compared.cf_d[index], compared.cf_y[index], "D", "black", label))
    reach = np.clip(1.5 * np.max([mark[:2] for mark in marks]), 0.05, 1)
    grid = np.linspace(0, 1, 120) ** 2 * min(reach, _STRONGEST)  # finer near zero, where the contours bend
    cf_d, cf_y = np.meshgrid(grid, grid)
    bound = bias_scale.theta[index] + side * scenario.strength(cf_y, cf_d) * bias_scale.scale[index]
    if np.ptp(bound) > 0:
        ticks = np.array(MaxNLocator(8).tick_values(bound.min(), bound.max()))
        levels = ticks[np.abs(ticks - scenario.null) > 1e-6 * np.ptp(bound)]
        axes.clabel(
            axes.contour(cf_d, cf_y, bound, levels, colors=GREY, linewidths=0.8, linestyles="-"), fontsize=8
        )
    if bound.min() < scenario.null < bound.max():
        axes.clabel(axes.contour(cf_d, cf_y, bound, [scenario.null], colors=_RED), fontsize=9, fmt="%g")
    for x, y, marker, color, label in marks:
        axes.plot(x, y, marker, color=color, label=label, clip_on=False)
    axes.set(xlim=(0, reach), ylim=(0, reach))
    title = f"{'Lower' if side < 0 else 'Upper'} bound of {robustness.names[index]}"
    axes.set_title(literal(title, 70 // len(robustness.names)), fontsize=11)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))


# The diagnostics


def _arm_label(tables: Tables, level: object) -> str:
    name = tables.evidence.study.roles.treatment
    # Matplotlib hides a legend entry that starts with an underscore.
    return " " + literal("all rows" if name is None else f"{name} = {level}", 30)


def _overlap(tables: Tables) -> Figure:
    """Histograms of the propensity, by the arm that was received."""
    evidence = tables.evidence
    arms = evidence.study.arms
    # Panels for more arms would be too narrow to read, so the control's propensity then stands for the rest.
    compared = tables.evidence.compared_arms if len(arms) <= _MOST_PANELS else [0]
    figure, panels = new_axes(3.2, len(compared))
    bins = np.linspace(0, 1, 26).tolist()
    for axes, shown in zip(panels, compared, strict=True):
        for level, rows in zip(arms, evidence.members.T, strict=True):
            probability = evidence.fit.propensity[rows, shown].clip(0, 1)
            axes.hist(probability, bins, histtype="stepfilled", alpha=0.5, label=_arm_label(tables, level))
        axes.set(xlabel=f"propensity of{_arm_label(tables, arms[shown])}", xlim=(0, 1))
    panels[0].set(ylabel="labeled rows")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    return figure


def _balance(tables: Tables) -> Figure:
    """A Love plot: standardized mean differences before and after weighting."""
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
    """Each arm's observed share against its mean propensity, bin by bin."""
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
    """Outcomes against their out-of-fold predictions."""
    figure, (axes,) = new_axes(3.6)
    evidence = tables.evidence
    y = evidence.outcome
    name = literal(evidence.study.roles.outcome, 30)
    if evidence.study.censoring is not None:
        name += f" up to {evidence.study.censoring.horizon:g}"
    for level, rows, means in zip(
        evidence.study.arms, evidence.members.T, evidence.final_means.T, strict=True
    ):
        stride = math.ceil(rows.sum() / _MOST_POINTS)
        shown = np.flatnonzero(rows)[::stride]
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
    shares = influence_by_data_row(tables)["variance_share"].iloc[:SHOWN_ROWS]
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


def plot_tables(tables: Tables, topics: Iterable[str] = tuple(_PLOTS)) -> dict[str, Figure]:
    """By topic, a figure of each diagnostic table that is not empty."""
    return {topic: _PLOTS[topic](tables) for topic in topics if len(getattr(tables, topic))}
