"""Inputs: the covariates of some rows, as a learner sees them.

`Inputs` holds the model matrix and any raw cells, and never an outcome or a treatment, so a learner cannot read its
target by mistake. The functions add or remove columns, and convert to and from a DataFrame of the user's columns.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from torchss.data.covariates import Covariate, feature_names


@dataclass(frozen=True, eq=False)
class Inputs:
    """The covariates of some rows, as a learner gets them. They never hold the rows' targets.

    Attributes:
        x: (rows, p) float64 in the user's own units. A category is a run of indicators, and a missing number is
            its column's median, with an indicator. Do not change it in place.
        raw: By name, the cells of the columns in the learners' ``raw_columns``, as they are: one array (rows, ...)
            where they are arrays of one shape, and an array of objects where they are text, paths or ragged.
    """

    x: np.ndarray
    _covariates: Sequence[Covariate]
    raw: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """A name for each column of x."""
        return feature_names(self._covariates) or ["constant"]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | np.ndarray) -> "Inputs":
        return replace(self, x=self.x[rows], raw={name: cells[rows] for name, cells in self.raw.items()})


def joined(inputs: Inputs, x: np.ndarray, covariates: Sequence[Covariate]) -> Inputs:
    """The inputs followed by more encoded columns."""
    if not covariates:
        return inputs
    added = [replace(covariate, start=covariate.start + inputs.x.shape[1]) for covariate in covariates]
    known = inputs._covariates or [Covariate("constant", None, 0, 0.0, 0)]
    return Inputs(np.hstack([inputs.x, x]), [*known, *added], inputs.raw)


def with_numbers(inputs: Inputs, columns: dict[str, np.ndarray]) -> Inputs:
    """The inputs followed by these numeric columns."""
    covariates = [Covariate(name, None, 0, 0.0, start) for start, name in enumerate(columns)]
    return joined(inputs, np.array(list(columns.values()), dtype=float).T, covariates)


def covariates_of(inputs: Inputs) -> Sequence[Covariate]:
    """The layout of `inputs.x`, which is not part of the public interface."""
    return inputs._covariates


def without(inputs: Inputs, names: Sequence[str]) -> Inputs:
    """The tabular inputs but for some covariates."""
    kept: list[Covariate] = []
    columns: list[int] = []
    for covariate in inputs._covariates:
        if covariate.name in names:
            continue
        kept.append(replace(covariate, start=len(columns)))
        columns += covariate.columns
    return Inputs(inputs.x[:, columns] if columns else np.zeros((len(inputs), 1)), kept)


def value_names(covariate: Covariate) -> list[str]:
    """The covariate's columns in a frame: one, or one for each element of a vector."""
    if covariate.levels is not None:
        return [covariate.name]
    return covariate.features[:-1] if covariate.n_missing else covariate.features


def as_frame(inputs: Inputs, categories: bool = True, blanks: bool = True) -> pd.DataFrame:
    """The covariates in their order, followed by the raw columns that are not among them.

    Without `categories` they stay indicators, and without `blanks` a missing number stays its median.
    """
    columns: dict[str, Any] = {}
    for covariate in covariates_of(inputs):
        block = inputs.x[:, covariate.start : covariate.start + len(covariate.features)]
        missing = block[:, -1] > 0 if covariate.n_missing else np.zeros(len(block), dtype=bool)
        if covariate.levels is None:
            for name, values in zip(value_names(covariate), block.T, strict=False):
                columns[name] = np.where(missing, np.nan, values) if blanks else values.copy()
        elif categories:
            columns[covariate.name] = _category(covariate, block, missing)
        else:
            columns |= dict(zip(covariate.features, block.T, strict=True))
    for name, cells in inputs.raw.items():
        columns[name] = pd.Series(list(cells), dtype=object)
    return pd.DataFrame(columns or {"constant": inputs.x[:, 0]})


def _category(covariate: Covariate, block: np.ndarray, missing: np.ndarray) -> pd.Categorical:
    """A category, back from its block of indicators."""
    levels = covariate.levels or []
    indicators = block[:, : len(covariate.indicated_levels)] > 0
    if len(levels) == 2:
        indicators = np.column_stack([~indicators[:, 0], indicators])
    has_no_level = missing | ~indicators.any(axis=1)
    codes = np.column_stack([has_no_level, indicators]).argmax(axis=1) - 1  # pandas codes a blank as -1
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def encode(frame: pd.DataFrame, covariates: Sequence[Covariate]) -> np.ndarray:
    """The encoded columns of these covariates, back from a frame with categories."""
    blocks = []
    for covariate in covariates:
        cells = frame[value_names(covariate)]
        if covariate.levels is None:
            values = cells.to_numpy(dtype=float)
            blocks.append(np.where(np.isnan(values), covariate.fill, values))
        else:
            blocks += [cells == level for level in covariate.indicated_levels]
        if covariate.n_missing:
            blocks.append(cells.isna().any(axis=1))
    return np.column_stack(blocks).astype(float)


def with_blanks(inputs: Inputs) -> Inputs:
    """The same rows, with the first one missing every number that any row of the study misses."""
    first = inputs[np.arange(len(inputs))]  # a copy
    for covariate in covariates_of(inputs):
        if covariate.n_missing and covariate.levels is None:
            first.x[0, covariate.missing_column] = 1
    return first
