"""Whether the rows were labeled as the fit was told."""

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

# MERGED: Covariates that tell labeled rows from unlabeled ones, so that some unlabeled rows have no labeled like.


_MOST_ROWS = 2_000  # unlabeled ones, and labeled ones for the search among sums of columns
_MOST_PAIRED = 200  # two-valued columns whose pairs are tried
_SMALLEST_GAP = 0.1  # of the unlabeled rows; a smaller one moves an estimate little
_WHOLE_GAP = 0.95  # lets a flag be wrong on a few rows
_LEVEL = 0.001


@dataclass(frozen=True)
class Separation:
    columns: list[str]
    share: float  # of the unlabeled rows, that are unlike every labeled row

    @property
    def is_complete(self) -> bool:
        return self.share >= _WHOLE_GAP


def find_separation(study: Study) -> Separation | None:
    labeled, others = study.labeled.x, study.unlabeled.sample.x[:_MOST_ROWS]
    if not len(others) or not study.covariates:
        return None
    owners = feature_owners(study.covariates)
    units = len(np.unique(study.labeled.cluster)) if study.n_clusters else len(labeled)
    gaps = []
    # The chance that no labeled row falls in a share g of the rows is (1 − g)ⁿ, for each region that is tried.
    for gap, tried in (
        (_single_gap(study, others), len(owners)),
        (_paired_gap(study, others), len(owners) ** 2),
    ):
        pooled = gap.share * study.unlabeled.n_rows / (study.unlabeled.n_rows + len(labeled))
        if gap.share >= _SMALLEST_GAP and (1 - pooled) ** units * units * tried < _LEVEL:
            gaps.append(gap)
    for gap in gaps:
        if gap.is_complete:
            return gap
    some = labeled[:: -(-len(labeled) // _MOST_ROWS)]
    found = reproducing_columns(np.vstack([some, others]), np.r_[np.ones(len(some)), np.zeros(len(others))])
    if found:
        return Separation(list(dict.fromkeys(owners[index] for index in found)), 1.0)
    return gaps[0] if gaps else None


def _single_gap(study: Study, others: np.ndarray) -> Separation:
    """The covariate with the most unlabeled rows outside the labeled rows' range or levels."""
    labeled, gaps = study.labeled.x, []
    outside = (others < labeled.min(axis=0)) | (others > labeled.max(axis=0))
    for covariate in study.covariates:
        columns = slice(covariate.start, covariate.start + len(covariate.features))
        share = outside[:, columns].any(axis=1).mean()
        if covariate.levels is not None:
            # Rare levels go unlabeled by chance, about as often as they are labeled once (Good and Turing).
            share -= 2 * (labeled[:, columns].sum(axis=0) == 1).sum() / len(labeled)
        gaps.append(Separation([covariate.name], float(share)))
    return max(gaps, key=lambda gap: gap.share)


def _paired_gap(study: Study, others: np.ndarray) -> Separation:
    """The pair of two-valued columns with the most unlabeled rows in combinations that no labeled row has."""
    labeled, owners = study.labeled.x, feature_owners(study.covariates)
    low, high = np.minimum(labeled.min(axis=0), others.min(axis=0)), labeled.max(axis=0)
    two_valued = ((labeled == low) | (labeled == high)).all(axis=0) & (
        (others == low) | (others == high)
    ).all(axis=0)
    columns = np.flatnonzero(two_valued & (low < high))[:_MOST_PAIRED]
    if len(columns) < 2:
        return Separation([], 0.0)

    def cells(x: np.ndarray) -> np.ndarray:  # (2, columns, 2, columns) shares
        is_high = x[:, columns] == high[columns]
        sides = np.hstack([is_high, ~is_high]).astype(np.float32)
        return (sides.T @ sides).reshape(2, len(columns), 2, -1) / len(x)

    shares = (cells(others) * (cells(labeled) == 0)).sum(axis=(0, 2))
    pair = columns[list(np.unravel_index(shares.argmax(), shares.shape))]
    return Separation(list(dict.fromkeys(owners[index] for index in pair)), float(shares.max()))


# MERGED: Whether the rows were labeled as the fit was told.


_PERMUTATION_LEVEL = 0.01  # the test is conservative, and its 1,000 draws resolve little less
_REFUSAL_LEVEL = 1e-5  # a sound study must all but never be refused
_ROUNDING = 0.05  # by which known chances may be off without harm
_LABELING_MOST_ROWS, _MOST_COLUMNS = 2_000, 50  # of each group, in the regression of the treatment


def refuse_impossible_labeling(study: Study, estimated: bool) -> None:
    """Before any training. A saved fit is never refused, and gets the warnings below."""
    separation = find_separation(study) if estimated else None
    if separation is not None and separation.is_complete:
        raise InputError(
            f"The covariates {separation.columns} determine which rows are labeled, so the chance of being labeled "
            "is 0 or 1 and cannot be estimated. If they only record the labeling, leave them out of covariates. "
            "If rows were chosen by them, restrict the study to rows that could have been labeled."
        )
    level = _known_level(study)
    if level is not None and level.p_value < _REFUSAL_LEVEL and level.expected > level.observed:
        raise InputError(
            f"By the chances in {study.roles.labeling!r}, the labeled rows were drawn from "
            f"{level.expected / level.observed:.2f} times as many rows as were supplied. Supply all the unlabeled "
            "rows, or none of them, or correct the chances."
        )


def labeling(evidence: Evidence) -> Iterator[Finding]:
    study = evidence.study
    if evidence.fit.n_labeling_clipped:
        yield warning("labeling_clipped", rows=evidence.fit.n_labeling_clipped)
    if evidence.labeled_at_random:
        yield from _random_labeling(evidence)
    elif study.roles.labeling is None:
        if separation := find_separation(study):
            yield warning("labeling_gap", columns=separation.columns, share=separation.share)
    elif (level := _known_level(study)) and level.p_value < LEVEL:
        yield warning("labeling_total", column=study.roles.labeling, ratio=level.expected / level.observed)


def _known_level(study: Study) -> Level | None:
    """None unless the chances are known, and their total is off by more than rounding."""
    if study.roles.labeling is None:
        return None
    level = labeling_level(study, study.labeled.known_labeling)
    return level if abs(level.expected / level.observed - 1) > _ROUNDING else None


def _random_labeling(evidence: Evidence) -> Iterator[Finding]:
    comparison = evidence.comparison
    if comparison is not None:
        yield note("labeling_test", p=comparison.p_value)
        differ = comparison.p_value <= _PERMUTATION_LEVEL
        # Two columns may separate the rows though neither differs alone. But when whole clusters are labeled at
        # random, a column that names them separates the rows and does no harm.
        separation = find_separation(evidence.study) if differ or not evidence.study.n_clusters else None
        if separation is not None:
            yield warning("labeling_gap", columns=separation.columns, share=separation.share)
        elif differ:
            yield warning("labeling_not_random", p=comparison.p_value, column=comparison.worst)
    if not evidence.study.unlabeled.nearly_all_have_treatment:
        yield from _blank_treatments(evidence.study)


def _blank_treatments(study: Study) -> Iterator[Finding]:
    """Blanks may depend on the covariates, so the treatments are compared after a regression on those."""
    sample, labeled = study.unlabeled.sample, study.labeled
    seen = sample[np.flatnonzero(sample.arm >= 0)[:_LABELING_MOST_ROWS]]
    if not len(seen):
        return
    rows = join([labeled[:: -(-len(labeled) // _LABELING_MOST_ROWS)], seen])
    z = standardized(rows.x[:, :_MOST_COLUMNS])
    design = np.column_stack([np.ones(len(z)), z, z**2, rows.weight / rows.weight.mean()])
    targets = np.column_stack([np.isnan(rows.y), rows.arm[:, None] == np.arange(len(study.arms))]).astype(
        float
    )
    side, *arms = (targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]).T
    p_value = min(sum_p_value(side * arm, rows.cluster, side @ side * arm.var()) for arm in arms)
    if p_value * (len(arms) - 1) < LEVEL:
        yield warning("blanks_not_random", p=p_value * (len(arms) - 1))
