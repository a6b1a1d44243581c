"""The validity checks that run on every fit.

Each check looks at the `Evidence` of one split and yields findings: notes that state what was found, and warnings
where that bears on validity. The checks of the propensity and the outcome model are here. Those of the surrogates,
the labeling and leaks have their own modules, and those that depend on the estimand are in `support`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
from scipy.stats import norm

from torchss.data.rows import join
from torchss.data.study import Study
from torchss.diagnostics.cells import check_cells
from torchss.diagnostics.evidence import Evidence, largest_gaps
from torchss.diagnostics.labeling import check_labeling
from torchss.diagnostics.leaks import check_leaks
from torchss.diagnostics.surrogates import check_surrogates
from torchss.errors import Finding, InputError, note, warning
from torchss.nuisance.levels import LEVEL, arm_levels, sum_p_value
from torchss.nuisance.propensity import KnownPropensity

_BALANCE_LEVEL = 0.001  # for all terms together, so that a right propensity is all but never flagged
_LARGEST_IMBALANCE = 0.25  # standard deviations, the usual limit in matching
_PROPENSITY_ROUNDING = 0.1  # relative error of a known propensity that moves an interval little
_FEWEST_ROWS_PER_COVARIATE = 5  # the low end of the usual rules for a logistic regression
_LOWEST_R_SQUARED = -0.5  # in any arm: too costly to wait for a test
_LARGEST_LOSS = 0.1  # of precision over all arms, as if a tenth of the labels were thrown away
_LOSS_LEVEL = 0.05  # lax, since a useful model is far from this null and is never flagged
# A surrogate's share seen on unlabeled rows, relative to labeled ones. No usual design makes it so much rarer.
_LEAST_SEEN = 0.1
_LEAST_PROBABILITY = 1e-6  # keeps log odds finite


def run_checks(evidence: Evidence) -> list[Finding]:
    """The findings that bear on every estimand of a fit."""
    return [
        *_check_propensity(evidence),
        *_check_covariate_count(evidence),
        *_check_outcome_model(evidence),
        *check_cells(evidence),
        *check_surrogates(evidence),
        *check_labeling(evidence),
        *check_leaks(evidence),
    ]


def _check_propensity(evidence: Evidence) -> Iterator[Finding]:
    """Whether the propensity agrees with the treatments. It warns once at most, as both faults have one fix."""
    if len(evidence.study.arms) == 1:
        return
    findings = list(_check_balance(evidence))
    yield from findings
    if evidence.fit.models["propensity"].is_known and not any(finding.warns for finding in findings):
        yield from _check_known_propensity(evidence)


def _check_balance(evidence: Evidence) -> Iterator[Finding]:
    """Covariate balance under IPW, in each covariate, its square, and the predicted outcome.

    A term is out of balance if its score test rejects, with Bonferroni's correction, and the arms' weighted means
    are also far apart.
    """
    columns, z = evidence.to_balance
    if not columns:
        return
    yield note("balance", gap=float(largest_gaps(evidence.arm_weights, z).max()))

    terms = np.column_stack([z, z**2])
    names = [(name, kind) for kind in ("covariate", "square") for name in columns]
    if not evidence.scores:  # learned scores hold the predicted outcomes already
        terms = np.column_stack([terms, evidence.means])
        names += [("", "prediction")] * evidence.means.shape[1]
    spread = terms.std(axis=0)
    varies = spread > 1e-9 * np.abs(terms).max(axis=0)
    terms = (terms - evidence.base_weight @ terms) / np.where(varies, spread, np.inf)

    statistics = _score_statistics(evidence, terms)
    gaps = largest_gaps(evidence.arm_weights, terms)
    critical = norm.isf(_BALANCE_LEVEL / 2 / len(names))
    failed = (statistics > critical) & (gaps > _LARGEST_IMBALANCE)
    if failed.any():
        worst = int(np.where(failed, statistics, 0).argmax())
        column, term = names[worst]
        yield warning("imbalance", column=column, term=term, gap=float(gaps[worst]))


def _score_statistics(evidence: Evidence, terms: np.ndarray) -> np.ndarray:
    """For each term f, the largest over arms a of Rao's score statistic |Σ w (1{T = a} − πₐ) f| / its error.

    The variance is the larger of the binomial one, Σ w² πₐ (1 − πₐ) f², and the cluster-robust one.
    """
    study = evidence.study
    weight = evidence.base_weight
    statistics = np.zeros(terms.shape[1])
    for member, probability in zip(evidence.members.T, evidence.fit.propensity.clip(0, 1).T, strict=True):
        scores = (weight * (member - probability))[:, None] * terms
        unit_totals = scores
        if study.n_clusters:
            unit_totals = np.zeros((study.n_clusters, terms.shape[1]))
            np.add.at(unit_totals, study.labeled.cluster, scores)
        binomial_variance = (weight**2 * probability * (1 - probability)) @ terms**2
        robust_variance = np.square(unit_totals).sum(axis=0)
        error = np.sqrt(np.maximum(binomial_variance, robust_variance).clip(min=1e-300))
        statistics = np.maximum(statistics, np.abs(scores.sum(axis=0)) / error)
    return statistics


def _check_known_propensity(evidence: Evidence) -> Iterator[Finding]:
    """Whether a known propensity averages to each arm's share. A learned one has been corrected to do so."""
    study = evidence.study
    model = cast(KnownPropensity, evidence.fit.models["propensity"])
    rows = study.labeled
    weight = evidence.base_weight
    sample = study.unlabeled.sample
    can_pool = evidence.labeled_at_random and study.unlabeled.all_have_treatment
    if can_pool and np.isfinite(model.values(sample)).all():
        rows = join([rows, sample])
        weight = rows.weight
    levels = arm_levels(rows, weight, model.values(rows))
    # The control comes last, since users think of the probability of being treated.
    for arm, level in zip(reversed(study.arms), reversed(levels), strict=True):
        is_far = abs(level.observed - level.expected) > _PROPENSITY_ROUNDING * level.expected
        if level.p_value < LEVEL and is_far:
            yield warning("propensity_level", arm=arm, observed=level.observed, expected=level.expected)
            return


def _check_covariate_count(evidence: Evidence) -> Iterator[Finding]:
    """Whether a learned propensity had enough rows for its number of covariates."""
    n_rows = evidence.fit.models["propensity"].n_rows
    if 0 < n_rows < _FEWEST_ROWS_PER_COVARIATE * len(evidence.names):
        yield warning("too_many_covariates", rows=n_rows, covariates=len(evidence.names))


def _check_outcome_model(evidence: Evidence) -> Iterator[Finding]:
    """Whether the outcome model that the estimate uses, with any surrogates, does better than none."""
    r_squared = evidence.by_arm(evidence.r_squared)
    yield note("outcome_fit", r_squared=r_squared)
    # With a rare event, an arm's variance is so small and noisy that only the test can judge.
    is_far_worse = not evidence.is_two_valued and (evidence.r_squared < _LOWEST_R_SQUARED).any()
    if is_far_worse or _loses_to_a_constant(evidence):
        yield warning("poor_outcome_model", r_squared=r_squared)


def _loses_to_a_constant(evidence: Evidence) -> bool:
    """A paired test of squared errors against each arm's leave-one-out mean, weighted as in the variance."""
    labeled = evidence.study.labeled
    weight = evidence.arm_weights.sum(axis=1)
    arm_means = evidence.outcome @ evidence.arm_weights
    deviations = (evidence.outcome - arm_means[labeled.arm]) / (1 - weight).clip(min=1e-12)
    constant_loss = np.square(weight * deviations)
    excess = np.square(weight * evidence.final_residuals) - constant_loss
    is_large = excess.sum() > _LARGEST_LOSS * constant_loss.sum()
    return is_large and sum_p_value(excess, labeled.cluster, 0) < _LOSS_LEVEL


def refuse_unusable_surrogates(study: Study, known: KnownPropensity | None) -> None:
    """Raise before any training if the unlabeled rows lack the surrogates or the known propensities."""
    if not study.uses_surrogates and not study.unlabeled_have_outcomes:
        return
    unlabeled = study.unlabeled
    # Known labeling probabilities may have favoured the rows that have the surrogate.
    least_seen = _LEAST_SEEN if study.roles.labeling is None else 0
    for surrogate in study.schema.surrogates:
        if not surrogate.n_missing:
            continue
        missing_indicator = surrogate.start + len(surrogate.features) - 1
        on_labeled = 1 - study.labeled.s[:, missing_indicator].mean()
        on_unlabeled = 1 - unlabeled.sample.s[:, missing_indicator].mean()
        if on_labeled > 0 and on_unlabeled <= least_seen * on_labeled:
            raise InputError(
                f"The surrogate {surrogate.name!r} is seen on {on_labeled:.0%} of the labeled rows and "
                f"{on_unlabeled:.0%} of the others. A surrogate must be measured whether or not a row is labeled. "
                "Fill it in for the unlabeled rows, or leave it out."
            )
    if known is not None and not np.isfinite(known.values(unlabeled.sample)).all():
        reason = "surrogates" if study.uses_surrogates else "an expensive treatment"
        raise InputError(
            f"With {reason}, unlabeled rows need their known propensity too. Fill it in on every row."
        )


def unread_columns(study: Study, readers: Mapping[str, Sequence[str]]) -> Iterator[Finding]:
    """Whether all models read the same raw columns, such as text. `readers` has those of each learned model."""
    read = {
        model: {entry.name for entry in study.schema.raw_only if entry.key in keys}
        for model, keys in readers.items()
    }
    for model in ("propensity", "labeling"):
        if model not in read:
            continue
        missed = read["outcome"] - read[model]
        if missed:
            yield warning("raw_unread", columns=sorted(missed), model=model)
    missed_by_outcome = set().union(*read.values()) - read["outcome"]
    if missed_by_outcome:
        yield note("raw_unread_by_outcome", columns=sorted(missed_by_outcome))


def learned_scores(study: Study, propensity: np.ndarray | None, means: np.ndarray) -> dict[str, np.ndarray]:
    """The numbers that the checks use in place of raw columns, by name, from (rows, arms) predictions.

    They are each treated arm's log odds against the control, and each arm's predicted outcome.
    """
    scores = {}
    if propensity is not None:
        logs = np.log(propensity.clip(_LEAST_PROBABILITY, 1))
        for index, arm in enumerate(study.arms[1:], start=1):
            scores[f"propensity log odds[{arm}]"] = logs[:, index] - logs[:, 0]
    for arm, mean in zip(study.arms, means.T, strict=True):
        name = "predicted outcome" if arm is None else f"predicted outcome[{arm}]"
        scores[name] = mean
    return scores
