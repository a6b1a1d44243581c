"""Covariates that give away the treatment or the outcome."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import rankdata

from torchss.data.covariates import feature_owners
from torchss.diagnostics.evidence import Evidence
from torchss.diagnostics.reproduction import association, reproducing_columns
from torchss.errors import Finding, doubt

_LARGEST_ASSOCIATION = 0.97  # an honest predictor seldom comes this close
_MOST_ROWS = 2_000  # enough to tell such an association from a merely strong one


def leaks(evidence: Evidence) -> Iterator[Finding]:
    if not evidence.names:
        return
    study = evidence.study
    rows = slice(None, None, -(-len(study.labeled) // _MOST_ROWS))
    ranks = rankdata(evidence.z[rows], axis=0)
    outcome = association(ranks, study.labeled.y[rows])
    arms = np.max([association(ranks, member) for member in evidence.members[rows].T], axis=0)
    for strength, code in ((arms, "treatment_leak"), (outcome, "outcome_leak")):
        if strength.max() > _LARGEST_ASSOCIATION:
            yield doubt(code, column=evidence.names[strength.argmax()])
    if len(study.arms) > 1 and outcome.max() <= _LARGEST_ASSOCIATION:
        yield from _joint_leak(evidence, rows)


def _joint_leak(evidence: Evidence, rows: slice) -> Iterator[Finding]:
    """Sums and differences of columns, then products and ratios as sums of logarithms."""
    study, owners = evidence.study, feature_owners(evidence.study.schema.covariates)
    x, y = study.labeled.x[rows], study.labeled.y[rows]
    imputed = np.zeros(x.shape, dtype=bool)
    for covariate in study.schema.covariates:
        if covariate.n_missing and covariate.levels is None:
            imputed[:, covariate.numbers] = x[:, [covariate.numbers.stop]] > 0
    scales = [(x, y)]
    if (x > 0).all(axis=0).any():
        scales += [(_logarithm(x), y)] + [(_logarithm(x), _logarithm(y))] * bool((y > 0).all())
    for columns, target in scales:
        if found := reproducing_columns(columns, target, imputed):
            yield doubt("joint_outcome_leak", columns=list(dict.fromkeys(owners[index] for index in found)))
            return


def _logarithm(values: np.ndarray) -> np.ndarray:
    """Of the columns that are positive."""
    return np.log(values, out=values.copy(), where=(values > 0).all(axis=0))
