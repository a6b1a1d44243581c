"""A result as a figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from torchss.display.figures import BLUE, GREY, literal, new_axes
from torchss.display.scales import rescaled, scale_of, shown_names
from torchss.display.text import title
from torchss.results.estimates import Estimates

_FEWEST_CURVE_POINTS = 3
_UNITS = {"points": ", in percentage points", "percent": ", in percent", "ratio": ", as a ratio"}


def plot_result(
    result: Estimates, level: float, simultaneous: bool = False, for_report: bool = False
) -> Figure:
    """The report's plot is on the scale of its tables, and leaves out the comparison with the labeled rows."""
    curve = result.subject.curve
    if curve is not None and len(curve[1]) == len(result.names) >= _FEWEST_CURVE_POINTS:
        figure, (axes,) = new_axes(4)
        _draw_curve(axes, result, level, for_report, *curve)
    else:
        figure, (axes,) = new_axes((1.0 if for_report else 1.7) + 0.45 * len(result.names))
        _draw_forest(axes, result, level, simultaneous and len(result.names) > 1, for_report)
    axes.set_title(literal(title(result.subject), 70), fontsize=11)
    if len(axes.get_legend_handles_labels()[1]) > 1:
        figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _scaled(result: Estimates, values: np.ndarray, for_report: bool) -> np.ndarray:
    return rescaled(result, values) if for_report else values


def _unit(result: Estimates, for_report: bool) -> str:
    return _UNITS.get(scale_of(result), "") * for_report


def _draw_curve(
    axes: Axes, result: Estimates, level: float, for_report: bool, label: str, positions: np.ndarray
) -> None:
    order, percent = np.argsort(positions), f"{level * 100:g}%"
    for simultaneous, alpha, kind in ((True, 0.14, "simultaneous"), (False, 0.28, "pointwise")):
        lower, upper = _scaled(result, result.limits(level, simultaneous), for_report)[order].T
        axes.fill_between(
            positions[order], lower, upper, color=BLUE, alpha=alpha, lw=0, label=f"{percent} {kind}"
        )
    theta = _scaled(result, result.derived.theta, for_report)
    axes.plot(positions[order], theta[order], "o-", color=BLUE, markersize=4, label="estimate")
    if result.arms:
        axes.axhline(result.null[0], color=GREY, lw=0.8)
    axes.set(xlabel=label, ylabel=("effect" if result.arms else "estimate") + _unit(result, for_report))


def _draw_forest(axes: Axes, result: Estimates, level: float, simultaneous: bool, for_report: bool) -> None:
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
    interval = f"{'simultaneous ' * simultaneous}{level * 100:g}% interval"
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"estimate and {interval}{_unit(result, for_report)}")


class _PlainLogFormatter(LogFormatter):
    """Labels the ticks that Matplotlib would, as 0.5 and not as 5e−01."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"
