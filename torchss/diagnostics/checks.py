"""The cheap checks that run on every fit. Each states a finding, and warns only when it bears on validity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import norm, rankdata

from torchss.diagnostics.evidence import Evidence
from torchss.nuisance.crossfit import MOST_CLIPPED_SHARE

_SMALLEST_EFFECTIVE_SIZE = 20
_FEWEST_CLUSTERS = 30
_FEWEST_EVENTS = 5
_FEWEST_ROWS_PER_COVARIATE = 5
_LABELING_LEVEL, _BALANCE_LEVEL = 0.01, 0.001
_LARGEST_IMBALANCE = 0.25  # standard deviations
_LARGEST_ASSOCIATION = 0.97
_LARGEST_INFLUENCE = 0.5
_LOWEST_R_SQUARED = -0.5
_ASSOCIATION_ROWS = 2_000


@dataclass(frozen=True)
class Check:
    finding: str | None
    warning: str | None = None


def run_checks(evidence: Evidence) -> list[Check]:
    checks = [_overlap, _balance] if len(evidence.study.arms) > 1 else []
    checks += [_sample_size, _outcome_fit, _labeling, _leaks, _influence]
    return [found for check in checks for found in check(evidence)]


def _by_arm(evidence: Evidence, texts: Sequence[str]) -> str:
    pairs = zip(evidence.study.arms, texts, strict=True)
    return ", ".join(text if level is None else f"{text} in arm {level}" for level, text in pairs)


def _overlap(evidence: Evidence) -> Iterator[Check]:
    fit = evidence.fit
    below = fit.propensity < fit.floor
    clipped = int(below.any(axis=1).sum())
    finding = (
        f"{clipped:,} of {len(below):,} labeled rows have a propensity clipped at {fit.floor.max():.2g}."
    )
    sizes = _by_arm(evidence, [f"{size:,.0f}" for size in evidence.effective_sizes])
    warning = (
        f"Poor overlap: {finding} The effective sample size is {sizes}. The estimate leans on the outcome model "
        f"for such rows and may be biased; past {MOST_CLIPPED_SHARE:.0%} of rows, intervals are widened by a rough "
        "allowance for that. Restrict the study to rows that could receive either arm, or estimate the ATT."
    )
    poor = below[evidence.members].any() or clipped > MOST_CLIPPED_SHARE * len(below)
    yield Check(f"Overlap: {finding}", warning if poor else None)


def _balance(evidence: Evidence) -> Iterator[Check]:
    """Score tests of the propensity against each covariate, its square, and the predicted outcome."""
    if not evidence.names:
        return
    z, weight, cluster = evidence.z, evidence.base_weight, evidence.study.labeled.cluster
    difference = np.ptp(evidence.arm_weights.T @ z, axis=0)
    finding = (
        f"Balance: after weighting, the arms' covariate means differ by at most {difference.max():.2f} SD."
    )
    terms = np.column_stack([z, z**2, evidence.means])
    names = [*map(repr, evidence.names), *(f"the square of {name!r}" for name in evidence.names)]
    names += ["the predicted outcome"] * evidence.means.shape[1]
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
    worst = int((scores * failed).argmax())
    warning = (
        f"The propensity does not balance the arms: {names[worst]} still differs by {gaps[worst]:.2f} standard "
        "deviations, more than chance explains. The interval then rests on the outcome model. Use a more "
        "flexible propensity_model, or check the known propensity."
    )
    yield Check(finding, warning if failed.any() else None)


def _sample_size(evidence: Evidence) -> Iterator[Check]:
    study, sizes = evidence.study, evidence.effective_sizes
    listed = _by_arm(evidence, [f"{size:,.0f}" for size in sizes])
    warning = (
        f"The effective sample size is small ({listed}), so intervals may be too short. Label more rows."
    )
    yield Check(
        f"Effective labeled rows: {listed}.", warning if sizes.min() < _SMALLEST_EFFECTIVE_SIZE else None
    )
    if 0 < evidence.fit.propensity_rows < _FEWEST_ROWS_PER_COVARIATE * len(evidence.names):
        yield Check(
            None,
            f"Too few rows to learn the confounding: the propensity had {evidence.fit.propensity_rows:,} for "
            f"{len(evidence.names):,} encoded covariates, so the estimate may be biased and its interval too "
            "short. Add unlabeled rows that have the treatment, or keep only plausible confounders.",
        )
    n_clusters = len(np.unique(study.labeled.cluster))
    if study.n_clusters and n_clusters < _FEWEST_CLUSTERS:
        yield Check(
            None,
            f"Only {n_clusters} clusters have labeled rows, so clustered intervals may be too short. Label rows "
            f"in at least {_FEWEST_CLUSTERS}, or use a t quantile with {n_clusters - 1} degrees of freedom.",
        )
    for level, rows in zip(study.arms, evidence.members.T, strict=True):
        values, counts = np.unique(study.labeled.y[rows], return_counts=True)
        others = int(counts.sum() - counts.max())
        if others < _FEWEST_EVENTS:
            yield Check(
                None,
                f"The outcome hardly varies{'' if level is None else f' in arm {level!r}'}: all but {others} "
                f"labeled rows have {values[counts.argmax()]:g}, so intervals may be far too short. Label more rows.",
            )


def _outcome_fit(evidence: Evidence) -> Iterator[Check]:
    listed = _by_arm(
        evidence, ["undefined" if np.isnan(value) else f"{value:.2f}" for value in evidence.r_squared]
    )
    warning = (
        f"The outcome model predicts far worse than a constant (out-of-fold R² {listed}), which makes the "
        "estimate noisy. Use a simpler or penalized outcome_model."
    )
    poor = (evidence.r_squared < _LOWEST_R_SQUARED).any()
    yield Check(f"Outcome model's out-of-fold R²: {listed}.", warning if poor else None)


def _labeling(evidence: Evidence) -> Iterator[Check]:
    if evidence.fit.n_labeling_clipped:
        yield Check(
            None,
            f"The chance of being labeled was near zero, and was raised, on {evidence.fit.n_labeling_clipped:,} "
            "labeled rows. Rows like them are barely represented: label more of them, or restrict the study.",
        )
    comparison = evidence.comparison if evidence.labeled_at_random else None
    if comparison is not None:
        warning = (
            f"Labeled and unlabeled rows differ in distribution (p = {comparison.p_value:.2g}), most in "
            f"{comparison.worst!r}, so the estimate may be biased. If labeling depended only on the treatment and "
            "covariates, use labeling='estimate' (--labeling estimate), or give the labeling probabilities."
        )
        finding = f"Labeled against unlabeled rows: permutation test p = {comparison.p_value:.2g}."
        yield Check(finding, warning if comparison.p_value <= _LABELING_LEVEL else None)


def _leaks(evidence: Evidence) -> Iterator[Check]:
    if not evidence.names:
        return
    study = evidence.study
    rows = slice(None, None, -(-len(study.labeled) // _ASSOCIATION_ROWS))
    ranks = rankdata(evidence.z[rows], axis=0)
    outcome = _association(ranks, study.labeled.y[rows])
    arms = np.max([_association(ranks, member) for member in evidence.members[rows].T], axis=0)
    for strength, role, advice in (
        (
            arms,
            "treatment",
            "If it is a copy or a consequence of it, leave it out; if not, the arms do not overlap.",
        ),
        (
            outcome,
            "outcome",
            "If it was measured after the treatment, leave it out: it would hide the effect.",
        ),
    ):
        if strength.max() > _LARGEST_ASSOCIATION:
            yield Check(
                None,
                f"Covariate {evidence.names[strength.argmax()]!r} all but determines the {role}. {advice}",
            )


def _association(ranks: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each column, Spearman's correlation, or for a two-valued target |2 AUC − 1|."""
    ranks, own = ranks - ranks.mean(axis=0), rankdata(target) - (len(target) + 1) / 2
    if len(np.unique(target)) == 2:
        return np.abs(ranks[own > 0].mean(axis=0) - ranks[own < 0].mean(axis=0)) * 2 / len(target)
    return np.abs(own @ ranks) / (np.linalg.norm(own) * np.linalg.norm(ranks, axis=0)).clip(min=1e-12)


def _influence(evidence: Evidence) -> Iterator[Check]:
    shares = evidence.influence_shares
    if shares.max() > _LARGEST_INFLUENCE:
        yield Check(
            None,
            f"One row dominates: data row {evidence.study.positions[shares.argmax()] + 1:,} carries "
            f"{shares.max():.0%} of the labeled rows' variance of the means. Check its values. With heavy tails, "
            "a quantile or a transformed outcome is more reliable than a mean.",
        )
