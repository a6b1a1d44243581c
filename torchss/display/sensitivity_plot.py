"""Contours of an effect's bound over the strength of a confounder."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torchss.display.figures import BLUE, GREY, literal, new_axes
from torchss.results.sensitivity import Robustness

_RED = "#b3261e"
_STRONGEST = 0.99  # the bound is infinite at cf_d = 1


def plot_contours(robustness: Robustness) -> Figure:
    figure, panels = new_axes(4.8, len(robustness.names))
    for index, axes in enumerate(panels):
        _draw(axes, robustness, index)
    figure.supxlabel("cf_d: share of the variation in the treatment's weights", fontsize=10)
    panels[0].set_ylabel("cf_y: share of the outcome's remaining variation")
    panels[0].legend(loc="upper right", fontsize=9)
    return figure


def _draw(axes: Axes, robustness: Robustness, index: int) -> None:
    scenario, exposure, side = robustness.scenario, robustness.exposure, robustness.sides[index]
    value = robustness.values()[index]
    marks = [
        (scenario.cf_d, scenario.cf_y, "o", BLUE, "scenario"),
        (value, value, "X", _RED, "robustness value"),
    ]
    if (compared := robustness.comparison) is not None:
        label = "as strong as " + literal(", ".join(compared.covariates), 30)
        marks.append((compared.cf_d[index], compared.cf_y[index], "D", "black", label))
    reach = np.clip(1.5 * np.max([mark[:2] for mark in marks]), 0.05, 1)
    cf_d, cf_y = np.meshgrid(*[np.linspace(0, 1, 120) ** 2 * min(reach, _STRONGEST)] * 2)
    bound = exposure.theta[index] + side * scenario.strength(cf_y, cf_d) * exposure.scale[index]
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
