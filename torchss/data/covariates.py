"""Covariates as numbers: indicators for categories, and medians for missing values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.parser import Field
from torchss.errors import InputError

MAX_FEATURES = 10_000


@dataclass(frozen=True)
class Covariate:
    """One of the user's covariates, and the run of model-matrix columns that stands for it."""

    name: str
    levels: list[str] | None  # None for numbers and dates
    n_missing: int
    fill: float  # the median that replaces a missing number
    start: int

    @property
    def indicated_levels(self) -> list[str]:
        levels = self.levels or []
        return levels[1:] if len(levels) == 2 else levels

    @property
    def features(self) -> list[str]:
        names = [self.name] if self.levels is None else [f"{self.name}={v}" for v in self.indicated_levels]
        return names + [f"{self.name} (missing)"] * bool(self.n_missing)


def describe_covariates(fields: Sequence[Field], values: np.ndarray, missing: np.ndarray) -> list[Covariate]:
    covariates, start = [], 0
    for entry, column, n_missing in zip(fields, values.T, missing, strict=True):
        levels = sorted(entry.codes) if entry.kind == "category" else None
        needs_fill = n_missing and levels is None and not np.isnan(column).all()
        fill = float(np.nanmedian(column)) if needs_fill else 0.0
        covariates.append(Covariate(entry.name, levels, int(n_missing), fill, start))
        start += len(covariates[-1].features)
    if start > MAX_FEATURES:
        widest = max(covariates, key=lambda covariate: len(covariate.features))
        raise InputError(
            f"The covariates expand to {start:,} columns, past the limit of {MAX_FEATURES:,}. Group the "
            f"levels of the largest categories, starting with {widest.name!r}, or choose fewer covariates."
        )
    return covariates


def feature_names(covariates: Sequence[Covariate]) -> list[str]:
    return [name for covariate in covariates for name in covariate.features]


def feature_owners(covariates: Sequence[Covariate]) -> list[str]:
    """For each feature, the user's column that it comes from."""
    return [covariate.name for covariate in covariates for _ in covariate.features]
