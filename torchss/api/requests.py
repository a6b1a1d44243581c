"""From a solution to its result, with the findings that bear on it."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchss.api.contents import Contents
from torchss.api.result import Result, unwrap
from torchss.api.sensitivity import report_statements
from torchss.diagnostics.support import Scope, support_checks
from torchss.diagnostics.tables import Tables
from torchss.display.report.methods import Methods
from torchss.display.report.page import Section, render_report
from torchss.display.sentences import warning_sentences
from torchss.errors import Finding, emit
from torchss.estimands.base import Estimand
from torchss.inference.estimation import Solution, solve_estimands
from torchss.learners.choice import as_learner
from torchss.nuisance.propensity import LearnedPropensity
from torchss.results.effects import Effects
from torchss.results.estimates import Estimates
from torchss.runtime.files import write_atomically
from torchss.selection.choice import choose_rows, refuse_impossible_choice
from torchss.storage.layouts.models import needs_pickle

# MERGED: From a solution to its result, with the findings that bear on it.


def answer(contents: Contents, solution: Solution, plain: bool) -> tuple[Estimates, list[Finding]]:
    """The estimates, and the findings that the fit has not raised already."""
    support, raised = _support(contents, solution), {finding.code for finding in contents.findings}
    findings = (*support, *contents.shared_findings, *solution.findings)
    estimates = Effects(solution, contents.study, findings, plain).estimates()
    fresh = [finding for finding in support if finding.code not in raised]
    return estimates, [*fresh, *solution.findings, *estimates.interval_findings()]


def _support(contents: Contents, solution: Solution) -> list[Finding]:
    findings, labeled = [], contents.splits[0].labeled
    for among in dict.fromkeys(target.among for target in solution.targets):
        targets = [target for target in solution.targets if target.among == among]
        tilt = torch.cat([targets[0].expected_membership(block) for block in labeled]).cpu().numpy()
        scope = Scope(
            [target.arm for target in targets],
            1.0 if targets[0].is_everyone else tilt,
            solution.averages_outcome,
        )
        findings += support_checks(contents.evidence(0), scope)
    return [finding for finding in findings if finding.warns]


# MERGED: Fit.choose_labels: solve the estimand, and plan the next labels from its influence values.


def plan_labels(contents: Contents, n: int, estimand: Estimand, seed: int) -> pd.DataFrame:
    refuse_impossible_choice(contents.study, contents.fits[0], contents.settings.labeling == "estimate", n)
    (solution,) = solve_estimands(
        [estimand], contents.splits, None, None, False, contents.settings, contents.runtime
    )
    estimates, findings = answer(contents, solution, plain=False)
    plan = choose_rows(contents.splits[0], solution.targets, estimates, n, seed, contents.runtime)
    emit(warning_sentences(findings))
    frame = pd.DataFrame({"chosen": plan.chosen, "labeling": plan.labeling})
    # Lists, because pandas compares attrs when it joins frames.
    frame.attrs = {
        "names": list(estimates.names),
        "width": np.ptp(estimates.limits(), axis=1).tolist(),
        "expected_width": plan.expected_width.tolist(),
        "random_width": plan.random_width.tolist(),
    }
    return frame


# MERGED: Fit.report: gather what the page shows, and write it.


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


# MERGED: Whether a fit could be saved, asked before it is trained.


def saves_only_by_pickle(model: Any, argument: str) -> bool:
    return needs_pickle(as_learner(model, argument))
