"""From parsed cells to the model matrix: indicators for categories, medians for missing numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.parser import Field, Parser
from torchss.data.rows import Rows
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
        own = [self.name] if self.levels is None else [f"{self.name}={v}" for v in self.indicated_levels]
        return own + [f"{self.name} (missing)"] * bool(self.n_missing)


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


@dataclass(frozen=True)
class Encoder:
    parser: Parser
    covariates: list[Covariate]
    arm_of_code: np.ndarray

    def rows(self, matrix: np.ndarray) -> Rows:
        def column(role: str, default: float) -> np.ndarray:
            index = self.parser.index(role)
            return matrix[:, index[0]].copy() if index else np.full(len(matrix), default)

        codes = np.nan_to_num(column("treatment", 0), nan=-1).astype(np.int64)
        return Rows(
            x=self._features(matrix),
            y=column("outcome", np.nan),
            arm=np.where(codes < 0, -1, self.arm_of_code[codes]),
            weight=column("weights", 1.0),
            cluster=column("cluster", -1).astype(np.int64),
            known_propensity=matrix[:, self.parser.index("propensity")],
            known_labeling=column("labeling", np.nan),
        )

    def _features(self, matrix: np.ndarray) -> np.ndarray:
        # A constant column stands in when there are no covariates, so that every learner has an input.
        x = np.zeros((len(matrix), max(len(feature_names(self.covariates)), 1)), order="F")
        for covariate, index in zip(self.covariates, self.parser.index("covariate"), strict=True):
            values = matrix[:, index]
            if covariate.levels is None:
                x[:, covariate.start] = np.where(np.isnan(values), covariate.fill, values)
            for offset, level in enumerate(covariate.indicated_levels):
                x[:, covariate.start + offset] = values == self.parser.fields[index].codes[level]
            if covariate.n_missing:
                x[:, covariate.start + len(covariate.features) - 1] = np.isnan(values)
        return np.ascontiguousarray(x)
