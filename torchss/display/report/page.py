"""The report: one HTML page that needs no other file.

This module gathers the sentences, tables and plots, and page.html.jinja lays them out. Every value is escaped,
so users' text stays text.
"""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from torchss.data.study import Study
from torchss.diagnostics.tables import Tables
from torchss.display.description import adjustment_set, describe
from torchss.display.plots import plot_result, plot_tables, render
from torchss.display.report.answers import answers, gain, question
from torchss.display.report.disclosure import PLOTS, Disclosure
from torchss.display.report.follow_up import FollowUpSection
from torchss.display.report.methods import Methods, learner_name, listed
from torchss.display.report.repeat import repeat_call
from torchss.display.report.tables import Baseline, arms_table, estimate_table, weighting
from torchss.display.sentences import note_sentences, sentence, warning_sentences
from torchss.display.text import gain_table, group_lines, group_table, heads, short, surrogate_lines, title
from torchss.errors import Finding
from torchss.nuisance.propensity import KnownPropensity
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
    fit_findings: Sequence[Finding],
    level: float,
    simultaneous: bool,
    row_level: bool,
    curves: Estimates | None = None,
) -> str:
    """The page's HTML. Without `row_level`, it shows no value of a single row. A censored time has `curves`."""
    environment = Environment(
        loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(table=_table, image=_image)
    study = methods.study
    names = methods.names
    disclosure = Disclosure(study, [section.result for section in sections], row_level)
    results = [names.result(disclosure.result(section.result), section.request) for section in sections]
    findings = [finding for section in sections for finding in section.result.findings]
    populations = disclosure.findings(result.subject.population for result in results)
    tables = disclosure.tables(tables)
    options = {"level": level, "simultaneous": simultaneous, "row_level": row_level}
    requests = [section.request for section in sections]
    named = {"names": names.labels} if names.labels else {}
    paper_variance = any(section.paper_variance for section in sections)
    paragraph, references = methods.write(results, level, simultaneous, paper_variance)
    propensity = methods.fits[0].models["propensity"]
    covariates = [names(name) for name in adjustment_set(study)]
    follow_up = None
    if curves is not None:
        follow_up = FollowUpSection.of(study, names.result(curves, ""), names, level, row_level)
    return environment.get_template("page.html.jinja").render(
        sections=[
            _section(section, result, disclosure, level, simultaneous)
            for section, result in zip(sections, results, strict=True)
        ],
        populations=dict.fromkeys(_population(finding, study.unlabeled.n_rows) for finding in populations),
        covariates=listed(covariates) if covariates else "",
        warnings=warning_sentences(disclosure.findings(findings)),
        follow_up=follow_up,
        baseline=Baseline.of(tables.evidence, names, row_level),
        weighting=weighting(tables.evidence, names),
        methods=paragraph,
        references=references,
        tables=disclosure.heads(heads(tables)),
        figures=plot_tables(tables) if row_level else plot_tables(tables, PLOTS),
        study=study,
        roles=study.roles,
        labeling=methods.settings.labeling,
        label="a treatment" if study.label_is_treatment else "an outcome",
        seen_on_all=_seen_on_all(study),
        known_propensity=propensity.is_known,
        constant_propensity=isinstance(propensity, KnownPropensity) and propensity.is_constant,
        both_models_needed=propensity.n_folds > 1,
        description=_description(methods, fit_findings, disclosure),
        names=names,
        versions=methods.settings.versions,
        repeat=repeat_call(study, methods.settings, requests, options | named, disclosure.is_private),
        percent=f"{level * 100:g}%",
        row_level=row_level,
    )


def _seen_on_all(study: Study) -> str:
    """What an estimated probability of being labeled may depend on."""
    roles = [role for role in study.roles.reviewable if role not in study.label_columns]
    if study.roles.surrogates:
        roles.append("surrogates")
    return listed([*roles, "covariates"])


def _population(finding: Finding, n_unlabeled: int) -> str:
    text = sentence(finding).removeprefix("Population: ").removeprefix("that of ")
    return text if n_unlabeled else text.replace(", labeled or not", "")


def _description(methods: Methods, findings: Sequence[Finding], disclosure: Disclosure) -> list[str]:
    """The fit's description. Notes on reading quote the files, and a learner's repr may quote the data."""
    study = methods.study
    settings = methods.settings
    if not disclosure.row_level:
        is_known = methods.fits[0].models["propensity"].is_known
        study = replace(study, notes=[])
        settings = replace(
            settings,
            propensity_model="known" if is_known else learner_name(settings.propensity_model),
            outcome_model=learner_name(settings.outcome_model, len(np.unique(study.labeled.y)) == 2),
        )
    return [*describe(study, methods.fits, settings), *note_sentences(disclosure.findings(findings))]


def _section(
    section: Section, result: Estimates, disclosure: Disclosure, level: float, simultaneous: bool
) -> dict[str, Any]:
    """What the template shows of one result. `result` is the section's, under its display names."""
    withheld = disclosure.withheld(section.result)
    shown = {
        "title": title(result.subject),
        "simultaneous": simultaneous and len(result.names) > 1,
        "estimates": estimate_table(result, level, simultaneous).loc[~withheld],
        "has_crude": result.crude is not None,
        "notes": note_sentences(disclosure.findings(section.result.findings)),
    }
    if withheld.any():  # the sentences, plots and other tables would each give those components away
        answer = (
            f"Withheld: {withheld.sum()} of {len(withheld)} estimates, which would show a rare level, a very small "
            "group or the outcomes of single rows."
        )
        if not withheld.all():
            answer += " The others are in the table below."
        return shown | {
            "question": shown["title"],
            "answers": [answer],
            "gain_lines": ["Withheld."],
            **dict.fromkeys(["groups", "figure", "arms", "gain"]),
        }
    return shown | {
        "question": question(result),
        "answers": [*answers(result, level, simultaneous), *section.statements],
        "gain_lines": gain(result, level),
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
