"""The cheap checks that run on every fit. Each states a finding, and warns only when it bears on validity."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.stats import norm

from torchss.data.rows import join
from torchss.data.study import Study
from torchss.diagnostics.evidence import Evidence
from torchss.diagnostics.labeling import labeling
from torchss.diagnostics.leaks import leaks
from torchss.errors import Finding, InputError, note, warning
from torchss.nuisance.levels import LEVEL, arm_levels, sum_p_value
from torchss.nuisance.propensity import KnownPropensity

# MERGED: Whether the outcome model does better than none.


_LOWEST_R_SQUARED = -0.5  # in any arm: too costly to wait for a test
_LARGEST_LOSS = 0.1  # of precision over all arms, as if a tenth of the labels were thrown away
_LOSS_LEVEL = 0.05  # lax, since a useful model is far from this null and is never flagged


def outcome_fit(evidence: Evidence) -> Iterator[Finding]:
    yield note("outcome_fit", r_squared=evidence.by_arm(evidence.r_squared))
    if (evidence.r_squared < _LOWEST_R_SQUARED).any() or _loses_to_a_constant(evidence):
        yield warning("poor_outcome_model", r_squared=evidence.by_arm(evidence.r_squared))


def _loses_to_a_constant(evidence: Evidence) -> bool:
    """A paired test of squared errors against each arm's leave-one-out mean, weighted as in the variance."""
    labeled, counts = evidence.study.labeled, evidence.members.sum(axis=0)
    weight = evidence.arm_weights.sum(axis=1)
    deviations = (labeled.y - (labeled.y @ evidence.arm_weights)[labeled.arm]) * (counts / (counts - 1))[
        labeled.arm
    ]
    constant = np.square(weight * deviations)
    excess = np.square(weight * evidence.residuals) - constant
    return (
        excess.sum() > _LARGEST_LOSS * constant.sum()
        and sum_p_value(excess, labeled.cluster, 0) < _LOSS_LEVEL
    )


# MERGED: Whether the propensity agrees with the treatments that were given.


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
    yield note("balance", gap=float(difference.max()))
    means = evidence.means[:, :0] if evidence.scores else evidence.means  # the scores hold them already
    terms = np.column_stack([z, z**2, means])
    names = [(name, kind) for kind in ("covariate", "square") for name in columns]
    names += [("", "prediction")] * means.shape[1]
    spread = terms.std(axis=0)
    terms = (terms - weight @ terms) / np.where(spread > 1e-9 * np.abs(terms).max(axis=0), spread, np.inf)
    scores = np.zeros(len(names))
    for member, probability in zip(evidence.members.T, evidence.fit.propensity.clip(0, 1).T, strict=True):
        rows = (weight * (member - probability))[:, None] * terms
        totals = rows
        if cluster[0] >= 0:
            totals = np.zeros((evidence.study.n_clusters, len(names)))
            np.add.at(totals, cluster, rows)
        variance = np.maximum(
            (weight**2 * probability * (1 - probability)) @ terms**2, np.square(totals).sum(axis=0)
        )
        scores = np.maximum(scores, np.abs(rows.sum(axis=0)) / np.sqrt(variance.clip(min=1e-300)))
    gaps = np.ptp(evidence.arm_weights.T @ terms, axis=0)
    failed = (scores > norm.isf(_BALANCE_LEVEL / 2 / len(names))) & (gaps > _LARGEST_IMBALANCE)
    if failed.any():
        worst = int((scores * failed).argmax())
        yield warning("imbalance", column=names[worst][0], term=names[worst][1], gap=float(gaps[worst]))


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
            yield warning("propensity_level", arm=arm, observed=level.observed, expected=level.expected)
            return


def covariate_count(evidence: Evidence) -> Iterator[Finding]:
    n_rows = evidence.fit.propensity_model.n_rows
    if 0 < n_rows < _FEWEST_ROWS_PER_COVARIATE * len(evidence.names):
        yield warning("too_many_covariates", rows=n_rows, covariates=len(evidence.names))


# MERGED: Whether the surrogates were measured alike on labeled and unlabeled rows, and how much they tell.


_LEAST_SEEN = 0.1  # on unlabeled rows, relative to labeled ones: no usual design makes it so much rarer
# Of the unlabeled rows. With fewer, their weights add more noise than surrogates remove.
_LEAST_TREATMENTS = 0.5


def refuse_unusable_surrogates(study: Study, known: KnownPropensity | None) -> None:
    if not study.uses_surrogates:
        return
    unlabeled = study.unlabeled
    for surrogate in (entry for entry in study.schema.surrogates if entry.n_missing):
        indicator = surrogate.start + len(surrogate.features) - 1
        on_labeled, elsewhere = (
            1 - rows.s[:, indicator].mean() for rows in (study.labeled, unlabeled.sample)
        )
        # Known chances may have favoured the rows that have it.
        if on_labeled > 0 and elsewhere <= _LEAST_SEEN * on_labeled * (study.roles.labeling is None):
            raise InputError(
                f"The surrogate {surrogate.name!r} is seen on {on_labeled:.0%} of the labeled rows and "
                f"{elsewhere:.0%} of the others. A surrogate must be measured whether or not a row is labeled. "
                "Fill it in for the unlabeled rows, or leave it out."
            )
    if unlabeled.n_with_treatment < _LEAST_TREATMENTS * unlabeled.n_rows:
        raise InputError(
            f"A surrogate tells of a row's outcome under the arm that it received, and only "
            f"{unlabeled.n_with_treatment:,} of {unlabeled.n_rows:,} unlabeled rows have a treatment. Supply "
            "their treatments, or drop the surrogates."
        )
    if known is not None and not np.isfinite(known.values(unlabeled.sample)).all():
        raise InputError(
            "With surrogates, unlabeled rows need their known propensity too. Fill it in on every row."
        )


def surrogates(evidence: Evidence) -> Iterator[Finding]:
    study = evidence.study
    if not study.uses_surrogates:
        if study.schema.surrogates:
            yield note("surrogates_idle")
        return
    left = np.square(evidence.final_residuals).sum() / (np.square(evidence.residuals).sum() or 1)
    yield note("surrogate_fit", share=max(1 - left, 0))
    y = study.labeled.y
    for surrogate in study.schema.surrogates:
        run = study.labeled.s[:, surrogate.start : surrogate.start + len(surrogate.features)]
        for column in run.T:
            # The outcome in any unit or coding.
            if np.ptp(column) > 0 and abs(np.corrcoef(column, y)[0, 1]) > 1 - 1e-9:
                yield warning("surrogate_is_outcome", column=surrogate.name)


# MERGED: Columns that only some learners can read, and the learned scores that stand for them in the checks.


_LEAST_PROBABILITY = 1e-6  # keeps log odds finite


def unread_columns(study: Study, readers: Mapping[str, Sequence[str]]) -> Iterator[Finding]:
    """`readers` has the raw columns of each model that is learned."""
    read = {
        model: {entry.name for entry in study.schema.raw_only if entry.key in keys}
        for model, keys in readers.items()
    }
    for model in ("propensity", "labeling"):
        if model in read and (missed := read["outcome"] - read[model]):
            yield warning("raw_unread", columns=sorted(missed), model=model)
    if missed := set().union(*read.values()) - read["outcome"]:
        yield note("raw_unread_by_outcome", columns=sorted(missed))


def learned_scores(study: Study, propensity: np.ndarray | None, means: np.ndarray) -> dict[str, np.ndarray]:
    """By name, from (rows, arms) predictions: each treated arm's log odds against the control, and the outcomes."""
    scores = {}
    if propensity is not None:
        logs = np.log(propensity.clip(_LEAST_PROBABILITY, 1))
        for index, arm in enumerate(study.arms[1:], start=1):
            scores[f"propensity log odds[{arm}]"] = logs[:, index] - logs[:, 0]
    for arm, mean in zip(study.arms, means.T, strict=True):
        scores["predicted outcome" if arm is None else f"predicted outcome[{arm}]"] = mean
    return scores


# MERGED: The cheap checks that run on every fit. Each states a finding, and warns only when it bears on validity.


def run_checks(evidence: Evidence) -> list[Finding]:
    checks = (agreement, covariate_count, outcome_fit, surrogates, labeling, leaks)
    return [found for check in checks for found in check(evidence)]
