"""Covariates as numbers: indicators for categories, and medians for missing values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.ingest.parser import DEEP, ParsedBatch, Parser
from torchss.errors import InputError

MAX_FEATURES = 10_000


@dataclass(frozen=True)
class Covariate:
    """One of the user's covariates, and the run of model-matrix columns that stands for it."""

    name: str
    levels: list[str] | None  # None for numbers and dates
    n_missing: int
    fill: float | list[float]  # the median that replaces a missing number; one for each of an array's numbers
    start: int
    shape: list[int] | None = None  # of its cells, if they are arrays

    @property
    def numbers(self) -> slice:
        """The model-matrix columns of a number, or of an array's numbers."""
        return slice(self.start, self.start + math.prod(self.shape or []))

    @property
    def columns(self) -> range:
        """All of its model-matrix columns."""
        return range(self.start, self.start + len(self.features))

    @property
    def indicated_levels(self) -> list[str]:
        levels = self.levels or []
        return levels[1:] if len(levels) == 2 else levels

    @property
    def features(self) -> list[str]:
        names = [self.name] if self.levels is None else [f"{self.name}={v}" for v in self.indicated_levels]
        if self.shape:
            names = [f"{self.name}[{index}]" for index in range(math.prod(self.shape))]
        return names + [f"{self.name} (missing)"] * bool(self.n_missing)


class _Element(Covariate):
    """One number of an array, which shares the array's indicator."""

    @property
    def features(self) -> list[str]:
        return [self.name]


def one_by_one(covariates: Sequence[Covariate]) -> list[Covariate]:
    """The same features, with each of an array's numbers as a covariate."""
    result: list[Covariate] = []
    for entry in covariates:
        if not entry.shape:
            result.append(entry)
            continue
        fills = np.ravel(entry.fill).tolist()
        for offset, name in enumerate(entry.features):
            n_missing, fill = (entry.n_missing, fills[offset]) if offset < len(fills) else (0, 0.0)
            result.append(_Element(name, None, n_missing, fill, entry.start + offset))
    return result


def _median(column: np.ndarray, n_missing: int) -> float:
    return float(np.nanmedian(column)) if n_missing and not np.isnan(column).all() else 0.0


def describe_covariates(
    parser: Parser, role: str, seen: Sequence[ParsedBatch], missing: np.ndarray
) -> list[Covariate]:
    covariates, start = [], 0
    for index in parser.index(role):
        entry, n_missing = parser.fields[index], int(missing[index])
        levels = sorted(entry.codes) if entry.kind == "category" else None
        values = np.concatenate([batch.cells.get(index, batch.matrix[:, [index]]) for batch in seen])
        fills = [_median(column, n_missing if levels is None else 0) for column in values.T]
        shape = entry.form.shape if entry.form else None
        covariates.append(
            Covariate(entry.name, levels, n_missing, fills if shape else fills[0], start, shape)
        )
        start += len(covariates[-1].features)
    if start > MAX_FEATURES:
        widest = max(covariates, key=lambda covariate: len(covariate.features))
        if widest.shape:
            raise too_wide(widest.name, start)
        raise InputError(
            f"The covariates expand to {start:,} columns, past the limit of {MAX_FEATURES:,}. Group the "
            f"levels of the largest categories, starting with {widest.name!r}, or choose fewer covariates."
        )
    return covariates


def too_wide(name: str, n_features: int) -> InputError:
    return InputError(
        f"With the arrays in {name!r}, the covariates expand to at least {n_features:,} columns, past the limit of "
        f"{MAX_FEATURES:,}. Read images and the like with {DEEP}, or reduce them to shorter vectors."
    )


def feature_names(covariates: Sequence[Covariate]) -> list[str]:
    return [name for covariate in covariates for name in covariate.features]


def feature_owners(covariates: Sequence[Covariate]) -> list[str]:
    """For each feature, the user's column that it comes from."""
    return [covariate.name for covariate in covariates for _ in covariate.features]
