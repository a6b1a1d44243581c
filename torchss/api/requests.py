"""Requests to a fit: the wiring behind `Fit.estimate`, `Fit.choose_labels` and `Fit.report`."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from torchss.api.contents import Contents
from torchss.api.curves import Curves, estimate_curves
from torchss.api.result import Origin, Result, unwrap, wrap_estimates
from torchss.api.sensitivity import Scores, encoder_notes, report_statements
from torchss.data.arms import find_arm
from torchss.diagnostics.support import Scope, support_checks
from torchss.diagnostics.tables import Tables
from torchss.display.at_risk import AtRisk
from torchss.display.repeats import identity
from torchss.display.sentences import sentence, warning_sentences
from torchss.errors import Finding, emit, note
from torchss.estimands.base import Estimand
from torchss.estimands.censored import require_identified
from torchss.inference.estimation import Solution, solve_estimands
from torchss.learners.choice import as_learner
from torchss.results.effects import Effects
from torchss.results.estimates import Estimates
from torchss.runtime.files import write_atomically
from torchss.selection.choice import choose_rows, refuse_impossible_choice


def estimate_all(
    contents: Contents, estimands: Sequence[Estimand], arm: Hashable, steps: int | None, paper_variance: bool
) -> list[Result]:
    """A result for each estimand. Warnings that the fit has not raised already are raised once."""
    only_arm = None if arm is None else find_arm(contents.study.arms, arm, "arm")
    solutions = solve_estimands(
        estimands, contents.splits, only_arm, steps, paper_variance, contents.settings, contents.runtime
    )

    description = contents.description
    options = {"arm": arm, "steps": steps}
    if paper_variance:
        description += (sentence(note("paper_variance")),)
        options["variance"] = "paper"
    shown_options = "".join(f", {name}={value!r}" for name, value in options.items() if value is not None)

    results = []
    new_findings = []
    for solution in solutions:
        estimates, findings = _answer(contents, solution, plain=paper_variance)
        crude = Effects(solution, contents.study, (), paper_variance).crude(contents.evidence(0).base_weight)
        request = f"{solution.estimand!r}{shown_options}"
        scores = Scores(contents, solution, estimates)
        if not paper_variance:
            notes = encoder_notes(contents, scores, estimates)
            estimates = replace(estimates, inherited=(*estimates.inherited, *notes))
        labeling = contents.fits[0].labeling
        curves = None
        if estimates.subject.measure.time_curve is not None:
            curves = Curves(contents, solution.estimand.among, steps, paper_variance)
        origin = Origin(contents.fingerprint, description, request, scores, paper_variance, labeling, curves)
        results.append(wrap_estimates(replace(estimates, crude=crude), origin))
        new_findings += findings
    emit(warning_sentences(new_findings))
    return results


def _answer(contents: Contents, solution: Solution, plain: bool) -> tuple[Estimates, list[Finding]]:
    """The estimates, and the findings that the fit has not raised already."""
    _require_identified(solution)
    # The fit's notes are left out, since its description has them.
    shared = [finding for finding in contents.shared_findings if finding.warns]
    findings = (*_support_warnings(contents, solution), *shared, *solution.findings)
    estimates = Effects(solution, contents.study, findings, plain).estimates()
    raised = set(map(identity, contents.findings))
    return estimates, [finding for finding in estimates.findings if identity(finding) not in raised]


def _require_identified(solution: Solution) -> None:
    """For a censored time, ψ must not look past the horizon at any arm's initial or final estimate."""
    censored = solution.equation.censored
    if censored is None:
        return
    starts = solution.solved[0].system.starts
    for start, final in zip(starts, np.split(solution.joint.theta, len(starts)), strict=True):
        for theta in (start.theta, start.theta.new_tensor(final)):
            require_identified(censored, solution.equation, start.weighted.sample, theta)


def _support_warnings(contents: Contents, solution: Solution) -> list[Finding]:
    """Whether the labeled rows can speak for each population that the estimand is about."""
    findings = []
    for among in dict.fromkeys(target.among for target in solution.targets):
        targets = [target for target in solution.targets if target.among == among]
        tilt = targets[0].labeled_tilt(contents.splits[0])
        arms = [target.arm for target in targets]
        scope = Scope(arms, tilt, solution.averages_outcome, solution.equation.are_risks)
        findings += support_checks(contents.evidence(0), scope)
    return [finding for finding in findings if finding.warns]


def plan_labels(
    contents: Contents, n: int, estimand: Estimand, seed: int, with_before: bool = False
) -> pd.DataFrame:
    """Solve the estimand, and plan the next labels from its influence values.

    `with_before` adds each row's probability before this draw, which a review sheet carries.
    """
    refuse_impossible_choice(contents.study, contents.fits[0], contents.settings, n)
    (solution,) = solve_estimands(
        [estimand], contents.splits, None, None, False, contents.settings, contents.runtime
    )
    estimates, findings = _answer(contents, solution, plain=False)
    plan = choose_rows(contents.splits[0], solution.solved[0], estimates, n, seed, contents.runtime)
    emit(warning_sentences(findings))
    frame = pd.DataFrame({"chosen": plan.chosen, "labeling": plan.labeling})
    if with_before:
        frame["before"] = plan.before
    # Lists, because pandas compares attrs when it joins frames.
    frame.attrs = {
        "names": list(estimates.names),
        "width": np.ptp(estimates.limits(), axis=1).tolist(),
        "expected_width": plan.expected_width.tolist(),
        "random_width": plan.random_width.tolist(),
        "all_labeled_width": plan.all_labeled_width.tolist(),
    }
    return frame


def write_report(
    path: str | PathLike[str],
    contents: Contents,
    results: Sequence[Result],
    level: float,
    simultaneous: bool,
    row_level: bool,
    names: Mapping[str, str],
) -> None:
    """Gather what the page shows, and write it."""
    # Imported here, since Matplotlib and Jinja take a while to load.
    from torchss.display.report.methods import Methods
    from torchss.display.report.names import Names
    from torchss.display.report.page import Section, render_report

    is_observational = not contents.fits[0].models["propensity"].is_known
    sections = []
    for estimates, origin in map(unwrap, results):
        robustness = report_statements(origin.scores, estimates) if is_observational else []
        sections.append(Section(estimates, origin.request, origin.paper_variance, robustness))
    used = {entry.name for entry in contents.study.schema.parser.fields} | {contents.study.roles.key}
    if unused := [column for column in names if column not in used]:
        emit([sentence(Finding("names_unused", {"columns": unused}, warns=True))])
    methods = Methods(contents.study, contents.fits, contents.settings, Names.of(contents.study, names))
    tables = Tables(contents.evidence(0))
    curves = None
    if (censoring := contents.study.censoring) is not None:
        at_risk = AtRisk.of(contents.study)
        # On a fine grid, a curve's steps would show when single events came.
        times = at_risk.fine_times if row_level else at_risk.times[1:]
        curves = estimate_curves(
            contents, "incidence" if censoring.has_competing_events else "survival", times
        )
    page = render_report(sections, methods, tables, contents.findings, level, simultaneous, row_level, curves)
    write_atomically(path, page.encode("utf-8", "backslashreplace"))


def saves_only_by_pickle(model: Any, argument: str) -> bool:
    """Whether a fit with this model would need allow_pickle, which the command asks before it trains."""
    from torchss.storage.layouts.models import needs_pickle

    return needs_pickle(as_learner(model, argument))
