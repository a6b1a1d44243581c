"""Fill the report's template."""

import base64
import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from torchss.diagnostics.tables import Diagnostics, short
from torchss.display.result_plots import render
from torchss.display.text import arm_table, gain_table, ratio_lines, rounded
from torchss.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def render_report(
    results: Sequence[Result], diagnostics: Diagnostics, level: float, simultaneous: bool, **facts: Any
) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(table=_table, image=_image)
    sections = [
        {
            "title": result._context.title,
            "estimand": result._context.request,
            "estimates": rounded(result.to_frame(level, simultaneous)),
            "ratios": ratio_lines(result, level, simultaneous) if result._context.log_scale else [],
            "figure": result.plot(level),
            "arms": arm_table(result, level) if result.arms else None,
            "gain": None if result.labeled_only is None else gain_table(result),
        }
        for result in results
    ]
    doubts = [*diagnostics.warnings, *(message for result in results for message in result.warnings)]
    return environment.get_template("report.html.jinja").render(
        sections=sections,
        intervals=f"{'simultaneous ' * simultaneous}{level * 100:g}%",
        warnings=list(dict.fromkeys(doubts)),
        tables=diagnostics._heads(),
        figures=diagnostics.plots(),
        **facts,
    )


def _table(frame: pd.DataFrame) -> Markup:
    named = any(frame.index.names)
    frame = frame.reset_index() if named else frame
    frame = frame.rename(columns=lambda name: name.replace("_", " "))
    return Markup(frame.to_html(index=not named, border=0, float_format=short, escape=True))


def _image(figure: "Figure") -> str:
    buffer = io.BytesIO()
    render(figure, buffer)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
