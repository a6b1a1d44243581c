"""Covariates, and their columns in the model matrix.

A number is one column, an array is one for each element, and a category is a run of indicators. A missing number
takes its column's median. A covariate with missing values gains a last column that indicates them, which is the
missing-indicator method. A column of the model matrix is called a feature.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.arms import declared_order
from torchss.data.ingest.parser import DEEP, ParsedBatch, Parser
from torchss.errors import InputError
from torchss.io.cells.values import Cells

MAX_FEATURES = 10_000  # the model matrix is dense, and 80 kB a row at this width


@dataclass(frozen=True)
class Covariate:
    """One of the user's covariates, and the run of model-matrix columns that stands for it."""

    name: str
    levels: list[str] | None  # None for numbers and dates
    n_missing: int
    fill: float | list[float]  # the median that replaces a missing number; one for each of an array's numbers
    start: int  # its first column in the model matrix
    shape: list[int] | None = None  # of its cells, if they are arrays
    declared: list[str] | None = None  # the order of two levels, if the data declare one

    def __setstate__(self, state: dict[str, object]) -> None:
        """A user's pickled learner may hold a covariate from a release that kept no declared order."""
        vars(self).update({"declared": None} | state)

    @property
    def numbers(self) -> slice:
        """The model-matrix columns of a number, or of an array's numbers."""
        return slice(self.start, self.start + math.prod(self.shape or []))

    @property
    def columns(self) -> range:
        """All of its model-matrix columns."""
        return range(self.start, self.start + len(self.features))

    @property
    def missing_column(self) -> int:
        """The column that indicates a missing value. It exists only if `n_missing` is positive."""
        return self.columns[-1]

    @property
    def indicated_levels(self) -> list[str]:
        """The levels that have an indicator: the second of two, and otherwise all."""
        levels = self.levels or []
        return levels[1:] if len(levels) == 2 else levels

    @property
    def features(self) -> list[str]:
        """A name for each of its model-matrix columns."""
        if self.shape:
            names = [f"{self.name}[{index}]" for index in range(math.prod(self.shape))]
        elif self.levels is None:
            names = [self.name]
        else:
            names = [f"{self.name}={level}" for level in self.indicated_levels]
        if self.n_missing:
            names.append(f"{self.name} (missing)")
        return names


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
            if offset < len(fills):
                result.append(_Element(name, None, entry.n_missing, fills[offset], entry.start + offset))
            else:  # the indicator of a missing array
                result.append(_Element(name, None, 0, 0.0, entry.start + offset))
    return result


def _median(column: np.ndarray) -> float:
    return 0.0 if np.isnan(column).all() else float(np.nanmedian(column))


def describe_covariates(
    parser: Parser,
    role: str,
    seen: Sequence[ParsedBatch],
    missing: np.ndarray,
    cells_of: Callable[[str], Cells],
) -> list[Covariate]:
    """Lay out the model matrix of the covariates or of the surrogates, as `role` says.

    Medians come from the batches in `seen`. `missing` counts each field's missing cells in the whole study.
    """
    covariates = []
    start = 0
    for index in parser.index(role):
        entry = parser.fields[index]
        n_missing = int(missing[index])
        levels = sorted(entry.codes) if entry.kind == "category" else None
        values = np.concatenate([batch.cells.get(index, batch.matrix[:, [index]]) for batch in seen])
        needs_fill = levels is None and n_missing > 0
        fills = [_median(column) if needs_fill else 0.0 for column in values.T]
        shape = entry.form.shape if entry.form else None
        declared = declared_order(cells_of(entry.name).values) if levels and len(levels) == 2 else None
        covariates.append(
            Covariate(entry.name, levels, n_missing, fills if shape else fills[0], start, shape, declared)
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
    """The error for a column of arrays that expands to too many features."""
    return InputError(
        f"With the arrays in {name!r}, the covariates expand to at least {n_features:,} columns, past the limit of "
        f"{MAX_FEATURES:,}. Read images and the like with {DEEP}, or reduce them to shorter vectors."
    )


def feature_names(covariates: Sequence[Covariate]) -> list[str]:
    return [name for covariate in covariates for name in covariate.features]


def feature_owners(covariates: Sequence[Covariate]) -> list[str]:
    """For each feature, the user's column that it comes from."""
    return [covariate.name for covariate in covariates for _ in covariate.features]
