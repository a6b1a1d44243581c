"""Survival and incidence curves: their times, the numbers at risk, and their figure."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from torchss.diagnostics.baseline import FEWEST_ROWS
from torchss.display.at_risk import AtRisk
from torchss.display.plots import NotebookFigure, literal
from torchss.results.estimates import Estimates

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_LINE_HEIGHT = 0.24  # inches, for a line of the table


@dataclass(frozen=True)
class CurvePlot:
    """Each arm's adjusted curve with its band, above the numbers at risk."""

    result: Estimates  # of Survival or CDF
    arms: Sequence[Hashable]  # those to draw
    at_risk: AtRisk
    level: float
    simultaneous: bool = False
    marked: Sequence[float] = ()  # times that get a point
    with_crude: bool = False
    row_level: bool = True

    def figure(self) -> Figure:
        table_height = _LINE_HEIGHT * (len(self.arms) + 1)
        figure = NotebookFigure(figsize=(7.5, 4.2 + table_height), layout="constrained")
        axes, table = figure.subplots(2, height_ratios=[3.4, table_height])
        for index, arm in enumerate(self.arms):
            self._draw_arm(axes, arm, _COLORS[index % len(_COLORS)])
        self._label(axes)
        self._draw_table(table)
        table.set_xlim(axes.get_xlim())
        return figure

    @property
    def _is_survival(self) -> bool:
        return self.result.subject.measure.time_curve == "survival"

    def _name(self, arm: Hashable) -> str:
        treatment = self.result.subject.treatment
        # Matplotlib hides a legend entry that starts with an underscore.
        return " " + literal("all rows" if treatment is None else f"{treatment} = {arm}", 30)

    def _draw_arm(self, axes: Axes, arm: Hashable, color: str) -> None:
        """The estimates are joined by straight lines, since nothing says where between them the curve moves."""
        assert self.result.subject.curve is not None
        _, times = self.result.subject.curve
        order = np.argsort(times)
        along = np.r_[0, times[order]]

        def curves(values: np.ndarray) -> list[np.ndarray]:
            """One for each population: a control has several if each treated arm is its own."""
            return [np.r_[float(self._is_survival), row[order]] for row in values.reshape(-1, len(times))]

        own = self.result.arms.get(arm, self.result)
        lower, upper = own.limits(self.level, self.simultaneous).T
        is_marked = np.isin(along, self.marked).tolist()
        style = "o-" if any(is_marked) else "-"
        label = self._name(arm)
        for estimate, low, high in zip(*map(curves, (own.derived.theta, lower, upper)), strict=True):
            axes.fill_between(along, low, high, color=color, alpha=0.16, lw=0)
            axes.plot(along, estimate, style, color=color, markersize=5, markevery=is_marked, label=label)
            label = "_repeated"
        crude = self.result.crude
        if self.with_crude and crude is not None:
            for estimate in curves(crude.arms.get(arm, crude).derived.theta):
                axes.plot(along, estimate, "--", color=color, lw=0.9)

    def _label(self, axes: Axes) -> None:
        subject = self.result.subject
        quantity = "survival" if self._is_survival else "cumulative incidence"
        heading = f"Adjusted {quantity}{subject.population.values.get('in_question', '')}"
        if subject.labeled_only:
            heading += " (labeled rows only)"
        kind = "simultaneous" if self.simultaneous else "pointwise"
        axes.set_title(f"{heading}, with {self.level * 100:g}% {kind} bands", fontsize=11)
        if self.with_crude and self.result.crude is not None:
            axes.plot([], [], "--", color="black", lw=0.9, label=" crude")
        axes.set(xlabel=literal(subject.outcome), ylabel=quantity, xticks=self.at_risk.times)
        axes.margins(x=0.04)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="lower left" if self._is_survival else "upper left", frameon=False, fontsize=9)

    def _draw_table(self, table: Axes) -> None:
        table.set_title("Labeled rows at risk", loc="left", fontsize=9, pad=2)
        for row, arm in enumerate(self.arms):
            for time, count in zip(self.at_risk.times, self.at_risk.counts[arm], strict=True):
                is_withheld = not self.row_level and 0 < count < FEWEST_ROWS
                text = f"<{FEWEST_ROWS}" if is_withheld else f"{count:,}"
                color = _COLORS[row % len(_COLORS)]
                table.text(time, row, text, ha="center", va="center", fontsize=9, color=color)
        table.set_yticks(range(len(self.arms)), [self._name(arm) for arm in self.arms], fontsize=9)
        table.set(xticks=[], ylim=(len(self.arms) - 0.5, -0.5))
        table.tick_params(length=0)
        table.spines[:].set_visible(False)
