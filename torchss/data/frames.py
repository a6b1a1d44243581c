"""Between the encoded inputs and a DataFrame of the user's columns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchss.data.covariates import Covariate
from torchss.data.inputs import Inputs, covariates_of


def value_names(covariate: Covariate) -> list[str]:
    """The covariate's columns in a frame: one, or one for each element of a vector."""
    if covariate.levels is not None:
        return [covariate.name]
    return covariate.features[: len(covariate.features) - bool(covariate.n_missing)]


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
                columns[name] = np.where(missing & blanks, np.nan, values)
        elif categories:
            columns[covariate.name] = _category(covariate, block, missing)
        else:
            columns |= dict(zip(covariate.features, block.T, strict=True))
    for name, cells in inputs.raw.items():
        columns[name] = pd.Series(list(cells), dtype=object)
    return pd.DataFrame(columns or {"constant": inputs.x[:, 0]})


def _category(covariate: Covariate, block: np.ndarray, missing: np.ndarray) -> pd.Categorical:
    levels = covariate.levels or []
    indicators = block[:, : len(covariate.indicated_levels)] > 0
    if len(levels) == 2:
        indicators = np.column_stack([~indicators[:, 0], indicators])
    codes = np.column_stack([missing | ~indicators.any(axis=1), indicators]).argmax(axis=1) - 1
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
            first.x[0, covariate.start + len(covariate.features) - 1] = 1
    return first
