"""From a solution to its result, with the findings that bear on it."""

import torch

from torchss.api.contents import Contents
from torchss.diagnostics.support import Scope, support_checks
from torchss.errors import Finding
from torchss.inference.estimation import Solution
from torchss.results.effects import Effects
from torchss.results.estimates import Estimates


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
