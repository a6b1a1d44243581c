"""Checks of the labeling mechanism: whether the rows were labeled as the fit was told.

Random labeling is tested by comparing labeled with unlabeled rows, and known probabilities by their total. Estimated
probabilities need positivity, which fails under separation: some unlabeled rows are then unlike every labeled row.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchss.data.covariates import feature_owners
from torchss.data.rows import join
from torchss.data.study import Study
from torchss.diagnostics.evidence import Evidence, standardized
from torchss.diagnostics.leaks import reproducing_columns
from torchss.errors import Finding, InputError, note, warning
from torchss.nuisance.levels import LEVEL, Level, labeling_level, sum_p_value

_PERMUTATION_LEVEL = 0.01  # the test is conservative, and its 1,000 draws resolve little less
_REFUSAL_LEVEL = 1e-5  # a sound study must all but never be refused
_SEPARATION_LEVEL = 0.001  # for all the regions that are tried, so that sound data seldom show a gap
_ROUNDING = 0.05  # by which known probabilities may be off without harm
_MOST_ROWS = 2_000  # of each group, which keeps these checks to milliseconds
_MOST_COLUMNS = 50  # in the regression of the treatment, for the same reason
_MOST_PAIRED = 200  # two-valued columns whose pairs are tried
_SMALLEST_GAP = 0.1  # of the unlabeled rows; a smaller one moves an estimate little
_WHOLE_GAP = 0.95  # lets a flag be wrong on a few rows


@dataclass(frozen=True)
class Separation:
    """Covariates that tell some unlabeled rows from all the labeled ones."""

    columns: list[str]
    share: float  # of the unlabeled rows, that are unlike every labeled row

    @property
    def is_complete(self) -> bool:
        return self.share >= _WHOLE_GAP


def check_labeling(evidence: Evidence) -> Iterator[Finding]:
    """The findings for the fit's kind of labeling: at random, with estimated probabilities, or with known ones."""
    study = evidence.study
    if evidence.fit.n_labeling_clipped:
        yield warning("labeling_clipped", rows=evidence.fit.n_labeling_clipped)
    if evidence.labeled_at_random:
        yield from _check_random_labeling(evidence)
    elif study.roles.labeling is None:
        separation = _find_separation(study)
        if separation is not None:
            yield warning("labeling_gap", columns=separation.columns, share=separation.share)
    else:
        total = _mismatched_total(study)
        if total is not None and total.p_value < LEVEL:
            yield warning(
                "labeling_total", column=study.roles.labeling, ratio=total.expected / total.observed
            )


def refuse_impossible_labeling(study: Study, estimated: bool) -> None:
    """Raise before any training if the labeling cannot be as stated. A saved fit gets warnings instead."""
    separation = _find_separation(study) if estimated else None
    if separation is not None and separation.is_complete:
        raise InputError(
            f"The covariates {separation.columns} determine which rows are labeled, so the probability of being "
            "labeled is 0 or 1 and cannot be estimated. If they only record the labeling, leave them out of "
            "covariates. If rows were chosen by them, restrict the study to rows that could have been labeled."
        )
    total = _mismatched_total(study)
    if total is not None and total.p_value < _REFUSAL_LEVEL and total.expected > total.observed:
        raise InputError(
            f"By the probabilities in {study.roles.labeling!r}, the labeled rows were drawn from "
            f"{total.expected / total.observed:.2f} times as many rows as were supplied. Supply all the unlabeled "
            "rows, or none of them, or correct the probabilities."
        )


def _mismatched_total(study: Study) -> Level | None:
    """The Horvitz-Thompson total Σ weight / ρ against the weight of all rows, if ρ is known and they differ."""
    if study.roles.labeling is None:
        return None
    total = labeling_level(study, study.labeled.known_labeling)
    return total if abs(total.expected / total.observed - 1) > _ROUNDING else None


def _check_random_labeling(evidence: Evidence) -> Iterator[Finding]:
    """Whether labeled and unlabeled rows are alike, as they are if labels are missing completely at random."""
    study = evidence.study
    comparison = evidence.comparison
    if comparison is not None:
        yield note("labeling_test", p=comparison.p_value)
        differ = comparison.p_value <= _PERMUTATION_LEVEL
        # Two columns may separate the rows though neither differs alone. But when whole clusters are labeled at
        # random, a column that names them separates the rows and does no harm.
        separation = _find_separation(study) if differ or not study.n_clusters else None
        if separation is not None:
            yield warning("labeling_gap", columns=separation.columns, share=separation.share)
        elif differ:
            finding = warning("labeling_not_random", p=comparison.p_value, column=comparison.worst)
            yield finding.with_values(shared="outcome") if study.unlabeled_have_outcomes else finding
    if not study.unlabeled.nearly_all_have_treatment:
        yield from _check_blank_treatments(study)


def _check_blank_treatments(study: Study) -> Iterator[Finding]:
    """Whether the treatments that are seen on unlabeled rows are like those of the labeled rows.

    Blanks may depend on the covariates and surrogates. So being unlabeled and being in each arm are both regressed
    on those, and the test is that the product of their residuals has mean zero.
    """
    sample = study.unlabeled.sample
    with_treatment = sample[np.flatnonzero(sample.arm >= 0)[:_MOST_ROWS]]
    if not len(with_treatment):
        return
    step = math.ceil(len(study.labeled) / _MOST_ROWS)
    rows = join([study.labeled[::step], with_treatment])
    z = standardized(np.hstack([rows.s[:, :_MOST_COLUMNS], rows.x[:, :_MOST_COLUMNS]]))
    design = np.column_stack([np.ones(len(z)), z, z**2, rows.weight / rows.weight.mean()])
    in_arm = rows.arm[:, None] == np.arange(len(study.arms))
    targets = np.column_stack([~rows.is_labeled, in_arm]).astype(float)
    residuals = targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]
    unlabeled, *arms = residuals.T
    p_values = [sum_p_value(unlabeled * arm, rows.cluster, unlabeled @ unlabeled * arm.var()) for arm in arms]
    p_value = min(p_values) * (len(arms) - 1)  # Bonferroni's correction; the last arm follows from the others
    if p_value < LEVEL:
        yield warning("blanks_not_random", p=p_value)


def _find_separation(study: Study) -> Separation | None:
    """Search single covariates, pairs of two-valued ones, and then weighted sums. A complete separation wins."""
    labeled = study.labeled.x
    unlabeled = study.unlabeled.sample.x[:_MOST_ROWS]
    if not len(unlabeled) or not study.covariates:
        return None
    owners = feature_owners(study.covariates)
    searches = [
        (_single_gap(study, unlabeled), len(owners)),
        (_paired_gap(study, unlabeled), len(owners) ** 2),
    ]
    gaps = [gap for gap, n_tried in searches if _is_significant(study, gap, n_tried)]
    for gap in gaps:
        if gap.is_complete:
            return gap

    thinned = labeled[:: math.ceil(len(labeled) / _MOST_ROWS)]
    is_labeled = np.r_[np.ones(len(thinned)), np.zeros(len(unlabeled))]
    found = reproducing_columns(np.vstack([thinned, unlabeled]), is_labeled)
    if found:
        return Separation(list(dict.fromkeys(owners[index] for index in found)), 1.0)
    return gaps[0] if gaps else None


def _is_significant(study: Study, gap: Separation, n_tried: int) -> bool:
    """Whether a gap is large, and unlikely to arise by chance.

    The probability that none of n labeled units falls in a share g of the rows is (1 − g)ⁿ. Bonferroni's correction
    allows for n regions in each column or pair that was tried.
    """
    n_labeled = len(study.labeled)
    n_unlabeled = study.unlabeled.n_rows
    n_units = len(np.unique(study.labeled.cluster)) if study.n_clusters else n_labeled
    share_of_all = gap.share * n_unlabeled / (n_unlabeled + n_labeled)
    p_value = (1 - share_of_all) ** n_units * n_units * n_tried
    return gap.share >= _SMALLEST_GAP and p_value < _SEPARATION_LEVEL


def _single_gap(study: Study, unlabeled: np.ndarray) -> Separation:
    """The covariate with the most unlabeled rows outside the labeled rows' range or levels."""
    labeled = study.labeled.x
    outside = (unlabeled < labeled.min(axis=0)) | (unlabeled > labeled.max(axis=0))
    gaps = []
    for covariate in study.covariates:
        columns = slice(covariate.start, covariate.start + len(covariate.features))
        share = outside[:, columns].any(axis=1).mean()
        if covariate.levels is not None:
            # Rare levels go unlabeled by chance, about as often as they are labeled once (Good and Turing).
            n_labeled_once = (labeled[:, columns].sum(axis=0) == 1).sum()
            share -= 2 * n_labeled_once / len(labeled)
        gaps.append(Separation([covariate.name], float(share)))
    return max(gaps, key=lambda gap: gap.share)


def _paired_gap(study: Study, unlabeled: np.ndarray) -> Separation:
    """The pair of two-valued columns with the most unlabeled rows in combinations that no labeled row has."""
    labeled = study.labeled.x
    low = np.minimum(labeled.min(axis=0), unlabeled.min(axis=0))
    high = labeled.max(axis=0)
    two_valued = low < high
    for x in (labeled, unlabeled):
        two_valued &= ((x == low) | (x == high)).all(axis=0)
    columns = np.flatnonzero(two_valued)[:_MOST_PAIRED]
    if len(columns) < 2:
        return Separation([], 0.0)

    def cell_shares(x: np.ndarray) -> np.ndarray:
        """(2, columns, 2, columns) the two-by-two table of every pair."""
        is_high = x[:, columns] == high[columns]
        sides = np.hstack([is_high, ~is_high]).astype(np.float32)
        return (sides.T @ sides).reshape(2, len(columns), 2, -1) / len(x)

    unmatched = np.where(cell_shares(labeled) == 0, cell_shares(unlabeled), 0).sum(axis=(0, 2))
    pair = columns[list(np.unravel_index(unmatched.argmax(), unmatched.shape))]
    owners = feature_owners(study.covariates)
    return Separation(list(dict.fromkeys(owners[index] for index in pair)), float(unmatched.max()))
