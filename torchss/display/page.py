"""Fill the report's template."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from torchss.diagnostics.tables import Tables
from torchss.display.diagnostic_plots import plot_tables
from torchss.display.diagnostic_text import heads, short
from torchss.display.figures import render
from torchss.display.result_plots import plot_result
from torchss.display.sentences import fact_sentences, warning_sentences
from torchss.display.text import arm_table, gain_table, ratio_lines, rounded, surrogate_lines, title
from torchss.results.estimates import Estimates


def render_report(
    results: Sequence[tuple[Estimates, str]], tables: Tables, level: float, simultaneous: bool, **facts: Any
) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(table=_table, image=_image)
    sections = [
        {
            "title": title(result.subject),
            "estimand": request,
            "notes": [
                *fact_sentences([result.subject.population, *result.interval_findings()]),
                *surrogate_lines(result),
            ],
            "estimates": rounded(result.frame(level, simultaneous)),
            "ratios": ratio_lines(result, level, simultaneous) if result.subject.log_scale else [],
            "figure": plot_result(result, level),
            "arms": arm_table(result, level) if result.arms else None,
            "gain": None if result.labeled_only is None else gain_table(result),
        }
        for result, request in results
    ]
    return environment.get_template("report.html.jinja").render(
        sections=sections,
        intervals=f"{'simultaneous ' * simultaneous}{level * 100:g}%",
        warnings=warning_sentences(finding for result, _ in results for finding in result.findings),
        tables=heads(tables),
        figures=plot_tables(tables),
        **facts,
    )


def _table(frame: pd.DataFrame) -> Markup:
    named = any(frame.index.names)
    frame = frame.reset_index() if named else frame
    frame = frame.rename(columns=lambda name: name.replace("_", " "))
    return Markup(frame.to_html(index=not named, border=0, float_format=short, escape=True))


def _image(figure: Figure) -> str:
    buffer = io.BytesIO()
    render(figure, buffer)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
