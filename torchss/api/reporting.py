"""Fit.report: gather what the page shows, and write it."""

from collections.abc import Sequence
from os import PathLike

from torchss.api.contents import Contents
from torchss.api.result import Result, unwrap
from torchss.api.sensitivity import report_statements
from torchss.diagnostics.tables import Tables
from torchss.display.report.methods import Methods
from torchss.display.report.page import Section, render_report
from torchss.nuisance.propensity import LearnedPropensity
from torchss.runtime.files import write_atomically


def write_page(
    path: str | PathLike[str],
    contents: Contents,
    results: Sequence[Result],
    level: float,
    simultaneous: bool,
    row_level: bool,
) -> None:
    observational = isinstance(contents.fits[0].propensity_model, LearnedPropensity)
    sections = []
    for estimates, origin in map(unwrap, results):
        stated = report_statements(origin.scores, estimates) if observational else []
        sections.append(Section(estimates, origin.request, origin.paper_variance, stated))
    methods, tables = Methods(contents.study, contents.fits, contents.settings), Tables(contents.evidence(0))
    page = render_report(sections, methods, tables, contents.description, level, simultaneous, row_level)
    write_atomically(path, page.encode("utf-8", "backslashreplace"))
