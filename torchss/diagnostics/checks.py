"""The cheap checks that run on every fit. Each states a finding, and warns only when it bears on validity."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import norm, rankdata

from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, doubt, fact

_FEWEST_ROWS_PER_COVARIATE = 5
_LABELING_LEVEL, _BALANCE_LEVEL = 0.01, 0.001
_LARGEST_IMBALANCE = 0.25  # standard deviations
_LARGEST_ASSOCIATION = 0.97
_LOWEST_R_SQUARED = -0.5
_ASSOCIATION_ROWS = 2_000


def run_checks(evidence: Evidence) -> list[Finding]:
    checks = [_balance] if len(evidence.study.arms) > 1 else []
    checks += [_covariate_count, _outcome_fit, _labeling, _leaks]
    return [found for check in checks for found in check(evidence)]


def _balance(evidence: Evidence) -> Iterator[Finding]:
    """Score tests of the propensity against each covariate, its square, and the predicted outcome."""
    if not evidence.names:
        return
    z, weight, cluster = evidence.z, evidence.base_weight, evidence.study.labeled.cluster
    difference = np.ptp(evidence.arm_weights.T @ z, axis=0)
    yield fact("balance", gap=float(difference.max()))
    terms = np.column_stack([z, z**2, evidence.means])
    names = [(name, kind) for kind in ("covariate", "square") for name in evidence.names]
    names += [("", "prediction")] * evidence.means.shape[1]
    spread = terms.std(axis=0)
    terms = (terms - weight @ terms) / np.where(spread > 1e-9 * np.abs(terms).max(axis=0), spread, np.inf)
    scores = np.zeros(len(names))
    for member, chance in zip(evidence.members.T, evidence.fit.propensity.clip(0, 1).T, strict=True):
        rows = (weight * (member - chance))[:, None] * terms
        totals = rows
        if cluster[0] >= 0:
            totals = np.zeros((evidence.study.n_clusters, len(names)))
            np.add.at(totals, cluster, rows)
        variance = np.maximum((weight**2 * chance * (1 - chance)) @ terms**2, np.square(totals).sum(axis=0))
        scores = np.maximum(scores, np.abs(rows.sum(axis=0)) / np.sqrt(variance.clip(min=1e-300)))
    gaps = np.ptp(evidence.arm_weights.T @ terms, axis=0)
    failed = (scores > norm.isf(_BALANCE_LEVEL / 2 / len(names))) & (gaps > _LARGEST_IMBALANCE)
    if failed.any():
        worst = int((scores * failed).argmax())
        yield doubt("imbalance", column=names[worst][0], term=names[worst][1], gap=float(gaps[worst]))


def _outcome_fit(evidence: Evidence) -> Iterator[Finding]:
    yield fact("outcome_fit", r_squared=evidence.by_arm(evidence.r_squared))
    if (evidence.r_squared < _LOWEST_R_SQUARED).any():
        yield doubt("poor_outcome_model", r_squared=evidence.by_arm(evidence.r_squared))


def _labeling(evidence: Evidence) -> Iterator[Finding]:
    if evidence.fit.n_labeling_clipped:
        yield doubt("labeling_clipped", rows=evidence.fit.n_labeling_clipped)
    comparison = evidence.comparison if evidence.labeled_at_random else None
    if comparison is not None:
        yield fact("labeling_test", p=comparison.p_value)
        if comparison.p_value <= _LABELING_LEVEL:
            yield doubt("labeling_not_random", p=comparison.p_value, column=comparison.worst)


def _leaks(evidence: Evidence) -> Iterator[Finding]:
    if not evidence.names:
        return
    study = evidence.study
    rows = slice(None, None, -(-len(study.labeled) // _ASSOCIATION_ROWS))
    ranks = rankdata(evidence.z[rows], axis=0)
    outcome = _association(ranks, study.labeled.y[rows])
    arms = np.max([_association(ranks, member) for member in evidence.members[rows].T], axis=0)
    for strength, code in ((arms, "treatment_leak"), (outcome, "outcome_leak")):
        if strength.max() > _LARGEST_ASSOCIATION:
            yield doubt(code, column=evidence.names[strength.argmax()])


def _association(ranks: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each column, Spearman's correlation, or for a two-valued target |2 AUC − 1|."""
    ranks, target_ranks = ranks - ranks.mean(axis=0), rankdata(target) - (len(target) + 1) / 2
    if len(np.unique(target)) == 2:
        return (
            np.abs(ranks[target_ranks > 0].mean(axis=0) - ranks[target_ranks < 0].mean(axis=0))
            * 2
            / len(target)
        )
    return np.abs(target_ranks @ ranks) / (np.linalg.norm(target_ranks) * np.linalg.norm(ranks, axis=0)).clip(
        min=1e-12
    )


def _covariate_count(evidence: Evidence) -> Iterator[Finding]:
    n_rows = evidence.fit.propensity_model.n_rows
    if 0 < n_rows < _FEWEST_ROWS_PER_COVARIATE * len(evidence.names):
        yield doubt("too_many_covariates", rows=n_rows, covariates=len(evidence.names))
