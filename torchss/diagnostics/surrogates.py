"""Whether the surrogates were measured alike on labeled and unlabeled rows, and how much they tell."""

from collections.abc import Iterator

import numpy as np

from torchss.data.study import Study
from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, InputError, doubt, fact
from torchss.nuisance.known import KnownPropensity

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
            yield fact("surrogates_idle")
        return
    left = np.square(evidence.final_residuals).sum() / (np.square(evidence.residuals).sum() or 1)
    yield fact("surrogate_fit", share=max(1 - left, 0))
    y = study.labeled.y
    for surrogate in study.schema.surrogates:
        run = study.labeled.s[:, surrogate.start : surrogate.start + len(surrogate.features)]
        for column in run.T:
            # The outcome in any unit or coding.
            if np.ptp(column) > 0 and abs(np.corrcoef(column, y)[0, 1]) > 1 - 1e-9:
                yield doubt("surrogate_is_outcome", column=surrogate.name)
