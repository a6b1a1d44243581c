"""Whether the propensity agrees with the treatments that were given."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

from torchss.data.rows import join
from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, doubt, fact
from torchss.nuisance.known import KnownPropensity
from torchss.nuisance.levels import LEVEL, arm_levels

_FEWEST_ROWS_PER_COVARIATE = 5  # the low end of the usual rules for a logistic regression
_BALANCE_LEVEL = 0.001
_LARGEST_IMBALANCE = 0.25  # standard deviations, the usual limit in matching
_ROUNDING = 0.1  # relative error of a known propensity that moves an interval little


def agreement(evidence: Evidence) -> Iterator[Finding]:
    """One warning at most, since both have the same fix."""
    findings = list(_balance(evidence))
    yield from findings
    if not any(finding.warns for finding in findings):
        yield from _known_level(evidence)


def _balance(evidence: Evidence) -> Iterator[Finding]:
    """Score tests of the propensity against each covariate, its square, and the predicted outcome."""
    columns, z = evidence.to_balance
    if not columns or len(evidence.study.arms) == 1:
        return
    weight, cluster = evidence.base_weight, evidence.study.labeled.cluster
    difference = np.ptp(evidence.arm_weights.T @ z, axis=0)
    yield fact("balance", gap=float(difference.max()))
    means = evidence.means[:, :0] if evidence.scores else evidence.means  # the scores hold them already
    terms = np.column_stack([z, z**2, means])
    names = [(name, kind) for kind in ("covariate", "square") for name in columns]
    names += [("", "prediction")] * means.shape[1]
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


def _known_level(evidence: Evidence) -> Iterator[Finding]:
    """A learned propensity has had its level corrected. A known one is the user's to correct."""
    study, model = evidence.study, evidence.fit.propensity_model
    if len(study.arms) == 1 or not isinstance(model, KnownPropensity):
        return
    rows, weight, sample = study.labeled, evidence.base_weight, study.unlabeled.sample
    if (
        evidence.labeled_at_random
        and study.unlabeled.all_have_treatment
        and np.isfinite(model.values(sample)).all()
    ):
        rows = join([rows, sample])
        weight = rows.weight
    for arm, level in reversed(
        list(zip(study.arms, arm_levels(rows, weight, model.values(rows)), strict=True))
    ):
        if level.p_value < LEVEL and abs(level.observed - level.expected) > _ROUNDING * level.expected:
            yield doubt("propensity_level", arm=arm, observed=level.observed, expected=level.expected)
            return


def covariate_count(evidence: Evidence) -> Iterator[Finding]:
    n_rows = evidence.fit.propensity_model.n_rows
    if 0 < n_rows < _FEWEST_ROWS_PER_COVARIATE * len(evidence.names):
        yield doubt("too_many_covariates", rows=n_rows, covariates=len(evidence.names))
