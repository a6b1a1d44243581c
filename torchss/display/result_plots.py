"""A result as a figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchss.display.figures import BLUE, GREY, literal, new_axes
from torchss.display.text import title
from torchss.results.estimates import Estimates

_FEWEST_CURVE_POINTS = 3


def plot_result(result: Estimates, level: float) -> Figure:
    curve = result.subject.curve
    if curve is not None and len(curve[1]) == len(result.names) >= _FEWEST_CURVE_POINTS:
        figure, (axes,) = new_axes(4)
        _draw_curve(axes, result, level, *curve)
    else:
        figure, (axes,) = new_axes(1.7 + 0.45 * len(result.names))
        _draw_forest(axes, result, level)
    axes.set_title(literal(title(result.subject), 70), fontsize=11)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _draw_curve(axes: Axes, result: Estimates, level: float, label: str, positions: np.ndarray) -> None:
    order, percent = np.argsort(positions), f"{level * 100:g}%"
    for simultaneous, alpha, kind in ((True, 0.14, "simultaneous"), (False, 0.28, "pointwise")):
        lower, upper = result.limits(level, simultaneous)[order].T
        axes.fill_between(
            positions[order], lower, upper, color=BLUE, alpha=alpha, lw=0, label=f"{percent} {kind}"
        )
    axes.plot(positions[order], result.derived.theta[order], "o-", color=BLUE, markersize=4, label="estimate")
    if result.arms:
        axes.axhline(result.null[0], color=GREY, lw=0.8)
    axes.set(xlabel=label, ylabel="effect" if result.arms else "estimate")


def _draw_forest(axes: Axes, result: Estimates, level: float) -> None:
    rows = np.arange(len(result.names))
    series = [(result, 0.0, BLUE, "estimate")]
    if result.labeled_only is not None:
        series = [(result, -0.13, BLUE, "all rows"), (result.labeled_only, 0.13, GREY, "labeled rows only")]
    for shown, offset, color, label in series:
        lower, upper = shown.limits(level).T
        axes.hlines(rows + offset, lower, upper, color=color, lw=2)
        axes.plot(shown.derived.theta, rows + offset, "o", color=color, label=label)
    if result.arms:
        for null in np.unique(result.null):
            axes.axvline(null, color=GREY, lw=0.8)
    axes.set_yticks(rows, [literal(name, 30) for name in result.names])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"estimate and {level * 100:g}% interval")
