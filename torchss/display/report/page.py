"""The report: one HTML page that needs no other file.

This module gathers the sentences, tables and plots, and page.html.jinja lays them out. Every value is escaped,
so users' text stays text.
"""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from torchss.diagnostics.tables import Tables
from torchss.display.description import adjustment_set, arguments
from torchss.display.plots import plot_result, plot_tables, render
from torchss.display.report.answers import answers, gain, question
from torchss.display.report.methods import Methods, listed
from torchss.display.report.tables import Baseline, arms_table, estimate_table, weighting
from torchss.display.sentences import note_sentences, sentence, warning_sentences, without_rows
from torchss.display.text import gain_table, group_lines, group_table, heads, short, surrogate_lines, title
from torchss.results.estimates import Estimates


@dataclass(frozen=True)
class Section:
    """One result in the report."""

    result: Estimates
    request: str
    paper_variance: bool = False
    statements: Sequence[str] = ()  # further sentences, shown under its answer on the first screen


def render_report(
    sections: Sequence[Section],
    methods: Methods,
    tables: Tables,
    description: Sequence[str],
    level: float,
    simultaneous: bool,
    row_level: bool,
) -> str:
    """The page's HTML. Without `row_level`, it shows no value of a single row."""
    environment = Environment(
        loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(table=_table, image=_image)
    study = methods.study
    results = [section.result for section in sections]
    findings = [finding for result in results for finding in result.findings]
    paper_variance = any(section.paper_variance for section in sections)
    paragraph, references = methods.write(results, level, simultaneous, paper_variance)
    propensity = methods.fits[0].models["propensity"]
    covariates = adjustment_set(study)
    return environment.get_template("page.html.jinja").render(
        sections=[_section(section, level, simultaneous) for section in sections],
        populations=dict.fromkeys(
            sentence(r.subject.population).removeprefix("Population: ") for r in results
        ),
        covariates=listed(covariates) if covariates else "",
        warnings=warning_sentences(findings if row_level else map(without_rows, findings)),
        baseline=Baseline.of(tables.evidence),
        weighting=weighting(tables.evidence),
        methods=paragraph,
        references=references,
        tables=heads(tables, row_level),
        figures=plot_tables(tables, row_level),
        study=study,
        roles=study.roles,
        labeling=methods.settings.labeling,
        known_propensity=propensity.is_known,
        both_models_needed=propensity.n_folds > 1,
        description=description,
        settings=arguments(study, methods.fits, methods.settings),
        percent=f"{level * 100:g}%",
        row_level=row_level,
    )


def _section(section: Section, level: float, simultaneous: bool) -> dict[str, Any]:
    """What the template shows of one result."""
    result = section.result
    return {
        "question": question(result),
        "answers": [*answers(result, level, simultaneous), *section.statements],
        "gain_lines": gain(result, level),
        "title": title(result.subject),
        "estimand": section.request,
        "simultaneous": simultaneous and len(result.names) > 1,
        "estimates": estimate_table(result, level, simultaneous),
        "has_crude": result.crude is not None,
        "notes": note_sentences(result.findings),
        "groups": group_table(result.groups) if result.groups else None,
        "group_lines": group_lines(result),
        "figure": plot_result(result, level, simultaneous, for_report=True),
        "arms": arms_table(result, level) if result.arms else None,
        "gain": None if result.labeled_only is None else gain_table(result, level),
        "surrogate_lines": surrogate_lines(result, level),
    }


def _table(frame: pd.DataFrame) -> Markup:
    """The template's filter from a table to escaped HTML."""
    named = any(frame.index.names)
    if named:  # a diagnostic table, whose headings are ours and not the user's
        frame = frame.reset_index().rename(columns=lambda name: name.replace("_", " "))
    with pd.option_context("display.max_colwidth", None):
        table = frame.to_html(index=not named, border=0, float_format=short, escape=True)
    return Markup(f'<div class="scroll">{table}</div>')


def _image(figure: Figure) -> str:
    """The template's filter from a figure to a data URL."""
    buffer = io.BytesIO()
    render(figure, buffer)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
