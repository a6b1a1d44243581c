"""The cheap checks that run on every fit. Each states a finding, and warns only when it bears on validity."""

from torchss.diagnostics.evidence import Evidence
from torchss.diagnostics.labeling import labeling
from torchss.diagnostics.leaks import leaks
from torchss.diagnostics.outcome import outcome_fit
from torchss.diagnostics.propensity import agreement, covariate_count
from torchss.diagnostics.surrogates import surrogates
from torchss.errors import Finding


def run_checks(evidence: Evidence) -> list[Finding]:
    checks = (agreement, covariate_count, outcome_fit, surrogates, labeling, leaks)
    return [found for check in checks for found in check(evidence)]
