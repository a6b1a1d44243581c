"""Whether the rows were labeled as the fit was told."""

from collections.abc import Iterator

import numpy as np

from torchss.data.rows import join
from torchss.data.study import Study
from torchss.diagnostics.evidence import Evidence, standardized
from torchss.diagnostics.separation import find_separation
from torchss.errors import Finding, InputError, doubt, fact
from torchss.nuisance.levels import LEVEL, Level, labeling_level, sum_p_value

_PERMUTATION_LEVEL = 0.01  # the test is conservative, and its 1,000 draws resolve little less
_REFUSAL_LEVEL = 1e-5  # a sound study must all but never be refused
_ROUNDING = 0.05  # by which known chances may be off without harm
_MOST_ROWS, _MOST_COLUMNS = 2_000, 50  # of each group, in the regression of the treatment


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
        yield doubt("labeling_clipped", rows=evidence.fit.n_labeling_clipped)
    if evidence.labeled_at_random:
        yield from _random_labeling(evidence)
    elif study.roles.labeling is None:
        if separation := find_separation(study):
            yield doubt("labeling_gap", columns=separation.columns, share=separation.share)
    elif (level := _known_level(study)) and level.p_value < LEVEL:
        yield doubt("labeling_total", column=study.roles.labeling, ratio=level.expected / level.observed)


def _known_level(study: Study) -> Level | None:
    """None unless the chances are known, and their total is off by more than rounding."""
    if study.roles.labeling is None:
        return None
    level = labeling_level(study, study.labeled.known_labeling)
    return level if abs(level.expected / level.observed - 1) > _ROUNDING else None


def _random_labeling(evidence: Evidence) -> Iterator[Finding]:
    comparison = evidence.comparison
    if comparison is not None:
        yield fact("labeling_test", p=comparison.p_value)
        differ = comparison.p_value <= _PERMUTATION_LEVEL
        # Two columns may separate the rows though neither differs alone. But when whole clusters are labeled at
        # random, a column that names them separates the rows and does no harm.
        separation = find_separation(evidence.study) if differ or not evidence.study.n_clusters else None
        if separation is not None:
            yield doubt("labeling_gap", columns=separation.columns, share=separation.share)
        elif differ:
            yield doubt("labeling_not_random", p=comparison.p_value, column=comparison.worst)
    if not evidence.study.unlabeled.nearly_all_have_treatment:
        yield from _blank_treatments(evidence.study)


def _blank_treatments(study: Study) -> Iterator[Finding]:
    """Blanks may depend on the covariates, so the treatments are compared after a regression on those."""
    sample, labeled = study.unlabeled.sample, study.labeled
    seen = sample[np.flatnonzero(sample.arm >= 0)[:_MOST_ROWS]]
    if not len(seen):
        return
    rows = join([labeled[:: -(-len(labeled) // _MOST_ROWS)], seen])
    z = standardized(rows.x[:, :_MOST_COLUMNS])
    design = np.column_stack([np.ones(len(z)), z, z**2, rows.weight / rows.weight.mean()])
    targets = np.column_stack([np.isnan(rows.y), rows.arm[:, None] == np.arange(len(study.arms))]).astype(
        float
    )
    side, *arms = (targets - design @ np.linalg.lstsq(design, targets, rcond=None)[0]).T
    p_value = min(sum_p_value(side * arm, rows.cluster, side @ side * arm.var()) for arm in arms)
    if p_value * (len(arms) - 1) < LEVEL:
        yield doubt("blanks_not_random", p=p_value * (len(arms) - 1))
