"""A result as a figure. Figures are made without pyplot, so no global state or window is involved."""

import io
import textwrap
import warnings
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from torchss.results.result import Result

BLUE, GREY = "#1f5fa8", "#8a8a8a"
_FEWEST_CURVE_POINTS = 3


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
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plot_result(result: "Result", level: float) -> Figure:
    curve = result._context.curve
    if curve is not None and len(curve[1]) == len(result.names) >= _FEWEST_CURVE_POINTS:
        figure, (axes,) = new_axes(4)
        _draw_curve(axes, result, level, *curve)
    else:
        figure, (axes,) = new_axes(1.7 + 0.45 * len(result.names))
        _draw_forest(axes, result, level)
    axes.set_title(literal(result._context.title, 70), fontsize=11)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure


def _draw_curve(axes: Axes, result: "Result", level: float, label: str, positions: np.ndarray) -> None:
    order, percent = np.argsort(positions), f"{level * 100:g}%"
    for simultaneous, alpha, kind in ((True, 0.14, "simultaneous"), (False, 0.28, "pointwise")):
        lower, upper = result.conf_int(level, simultaneous)[order].T
        axes.fill_between(
            positions[order], lower, upper, color=BLUE, alpha=alpha, lw=0, label=f"{percent} {kind}"
        )
    axes.plot(positions[order], result.estimate[order], "o-", color=BLUE, markersize=4, label="estimate")
    if result.arms:
        axes.axhline(0, color=GREY, lw=0.8)
    axes.set(xlabel=label, ylabel="effect" if result.arms else "estimate")


def _draw_forest(axes: Axes, result: "Result", level: float) -> None:
    rows = np.arange(len(result.names))
    series = [(result, 0.0, BLUE, "estimate")]
    if result.labeled_only is not None:
        series = [(result, -0.13, BLUE, "all rows"), (result.labeled_only, 0.13, GREY, "labeled rows only")]
    for own, offset, color, label in series:
        lower, upper = own.conf_int(level).T
        axes.hlines(rows + offset, lower, upper, color=color, lw=2)
        axes.plot(own.estimate, rows + offset, "o", color=color, label=label)
    if result.arms:
        axes.axvline(0, color=GREY, lw=0.8)
    axes.set_yticks(rows, [literal(name, 30) for name in result.names])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"estimate and {level * 100:g}% interval")
