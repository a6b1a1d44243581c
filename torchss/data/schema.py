"""The schema, which turns any table into rows the same way every time."""

from dataclasses import dataclass

import numpy as np

from torchss.data.covariates import Covariate, feature_names
from torchss.data.inputs import Inputs
from torchss.data.parser import Parser
from torchss.data.rows import Rows


@dataclass(frozen=True)
class Schema:
    parser: Parser
    covariates: list[Covariate]
    arm_of_code: np.ndarray

    @property
    def width(self) -> int:
        """Columns of `Rows.x`. A constant stands in for no covariates, so that every learner has an input."""
        return max(len(feature_names(self.covariates)), 1)

    def inputs(self, rows: Rows) -> Inputs:
        """What a learner may see of the rows."""
        return Inputs(rows.x, self.covariates)

    def rows(self, matrix: np.ndarray) -> Rows:
        """From the parser's (rows, fields) matrix."""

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
        x = np.zeros((len(matrix), self.width), order="F")
        for covariate, index in zip(self.covariates, self.parser.index("covariate"), strict=True):
            values = matrix[:, index]
            if covariate.levels is None:
                x[:, covariate.start] = np.where(np.isnan(values), covariate.fill, values)
            for offset, level in enumerate(covariate.indicated_levels):
                x[:, covariate.start + offset] = values == self.parser.fields[index].codes[level]
            if covariate.n_missing:
                x[:, covariate.start + len(covariate.features) - 1] = np.isnan(values)
        return np.ascontiguousarray(x)
