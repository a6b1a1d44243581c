"""The schema, which encodes any table's rows in the same way every time.

The parser turns cells into numbers and codes. The schema turns those into `Rows`, with the model matrix that
learners read. It is fixed after the checking pass and saved with a fit, so streamed and new rows are encoded alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.covariates import Covariate, feature_names
from torchss.data.ingest.parser import Field, ParsedBatch, Parser
from torchss.data.inputs import Inputs, joined
from torchss.data.rows import Rows


@dataclass(frozen=True)
class Schema:
    """How parsed batches become `Rows`."""

    parser: Parser
    covariates: list[Covariate]
    surrogates: list[Covariate]
    arm_of_code: np.ndarray  # from the parser's code for a treatment value to its arm
    fold_of_code: np.ndarray  # likewise, for the user's own folds
    weightless: np.ndarray  # the positions, in order, of the rows left out for a weight of zero

    @property
    def width(self) -> int:
        """Columns of `Rows.x`. With no covariates it is one constant, so that every learner has an input."""
        return max(len(feature_names(self.covariates)), 1)

    @property
    def raw_fields(self) -> list[Field]:
        """The columns whose cells a learner reads as they are."""
        return [self.parser.fields[index] for index in self.parser.index("raw")]

    @property
    def raw_only(self) -> list[Field]:
        """The raw columns that are not in `Rows.x` as well."""
        tabular = {covariate.name for covariate in self.covariates}
        return [entry for entry in self.raw_fields if entry.name not in tabular]

    def inputs(self, rows: Rows, with_surrogates: bool = False) -> Inputs:
        """What a learner may see of the rows."""
        inputs = Inputs(rows.x, self.covariates, rows.raw)
        return joined(inputs, rows.s, self.surrogates) if with_surrogates else inputs

    def rows(self, batch: ParsedBatch, position: np.ndarray) -> Rows:
        """Encode a batch whose rows have these positions. A role that has no column takes its default."""
        matrix = batch.matrix

        def column(role: str, default: float) -> np.ndarray:
            index = self.parser.index(role)
            return matrix[:, index[0]].copy() if index else np.full(len(matrix), default)

        def decoded(codes: np.ndarray, meanings: np.ndarray) -> np.ndarray:
            index = np.nan_to_num(codes, nan=-1).astype(np.int64)
            return np.r_[meanings, -1][index]  # a blank takes the appended -1

        outcome = np.ascontiguousarray(matrix[:, self.parser.index("outcome")])
        if not outcome.shape[1]:  # new rows are read without their outcome
            outcome = np.full((len(batch), 1), np.nan)
        return Rows(
            x=self._encoded(batch, "covariate", self.covariates, self.width),
            s=self._encoded(batch, "surrogate", self.surrogates, len(feature_names(self.surrogates))),
            outcome=outcome,
            is_labeled=self.parser.is_labeled(batch),
            arm=decoded(column("treatment", 0), self.arm_of_code),
            weight=column("weights", 1.0),
            cluster=column("cluster", -1).astype(np.int64),
            known_propensity=matrix[:, self.parser.index("propensity")],
            known_labeling=column("labeling", np.nan),
            given_fold=decoded(column("folds", np.nan), self.fold_of_code),
            position=position,
            serial=position - np.searchsorted(self.weightless, position),
            raw={
                entry.key: entry.form.conformed(batch.cells[index])
                for index, entry in enumerate(self.parser.fields)
                if entry.form and entry.kind == "raw"
            },
        )

    def _encoded(
        self, batch: ParsedBatch, role: str, covariates: Sequence[Covariate], width: int
    ) -> np.ndarray:
        """(rows, width) the model matrix of the covariates or of the surrogates."""
        x = np.zeros((len(batch), width), order="F")
        for covariate, index in zip(covariates, self.parser.index(role), strict=True):
            values = batch.matrix[:, index]
            if covariate.levels is None:
                numbers = batch.cells.get(index, values[:, None])
                missing = np.isnan(numbers)
                if missing.any():
                    numbers = np.where(missing, covariate.fill, numbers)
                x[:, covariate.numbers] = numbers
            for offset, level in enumerate(covariate.indicated_levels):
                x[:, covariate.start + offset] = values == self.parser.fields[index].codes[level]
            if covariate.n_missing:
                x[:, covariate.missing_column] = np.isnan(values)
        return np.ascontiguousarray(x)
