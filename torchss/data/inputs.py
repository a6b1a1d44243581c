"""What a learner sees of some rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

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
    covariates = [Covariate(name, None, 0, 0.0, start) for start, name in enumerate(columns)]
    return joined(inputs, np.array(list(columns.values()), dtype=float).T, covariates)


def covariates_of(inputs: Inputs) -> Sequence[Covariate]:
    return inputs._covariates


def without(inputs: Inputs, names: Sequence[str]) -> Inputs:
    """The tabular inputs but for some covariates."""
    kept: list[Covariate] = []
    columns: list[int] = []
    for covariate in (entry for entry in inputs._covariates if entry.name not in names):
        kept.append(replace(covariate, start=len(columns)))
        columns += covariate.columns
    return Inputs(inputs.x[:, columns] if columns else np.zeros((len(inputs), 1)), kept)
