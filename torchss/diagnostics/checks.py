"""The cheap checks that run on every fit. Each states a finding, and warns only when it bears on validity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchss.crossfit import CrossFit
from torchss.data.study import Study

_MOST_CLIPPED_SHARE = 0.01
_SMALLEST_EFFECTIVE_SIZE = 20


@dataclass(frozen=True)
class Check:
    finding: str
    warning: str | None = None


def run_checks(study: Study, fits: Sequence[CrossFit], labeling: str) -> list[Check]:
    return list(_overlap(study, fits))


def effective_sizes(study: Study, fit: CrossFit) -> np.ndarray:
    """Kish's effective number of labeled rows in each arm, after weighting."""
    arm = study.labeled.arm
    weight = study.labeled.weight / (fit.own_propensity(arm) * fit.labeling)
    return np.bincount(arm, weight) ** 2 / np.bincount(arm, weight**2)


def _overlap(study: Study, fits: Sequence[CrossFit]) -> Iterator[Check]:
    fit, arm = max(fits, key=lambda own: (own.propensity < own.floor).sum()), study.labeled.arm
    sizes = effective_sizes(study, fit)
    listed = ", ".join(
        f"{size:,.0f}" + ("" if v is None else f" in arm {v}")
        for v, size in zip(study.arms, sizes, strict=True)
    )
    if len(study.arms) > 1:
        below = fit.propensity < fit.floor
        clipped, weighted = int(below.any(axis=1).sum()), int(below[np.arange(len(arm)), arm].sum())
        finding = f"{clipped:,} of {len(arm):,} labeled rows have a propensity clipped at {fit.floor.max():.2g}; effective sample size {listed}."
        warning = (
            f"Poor overlap: {finding} The estimate leans on the outcome model for such rows and may be biased. "
            "Restrict the study to rows that could receive either arm, or estimate the ATT."
        )
        yield Check(
            f"Overlap: {finding}", warning if weighted or clipped > _MOST_CLIPPED_SHARE * len(arm) else None
        )
