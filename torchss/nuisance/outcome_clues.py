"""The outcome as a clue to the treatment, where every row shows the outcome and few show the treatment.

By Bayes' rule the log odds of q = P(T = t | x, y) are those of π plus the log likelihood ratio of y between the arms.
For normal outcomes that ratio is a quadratic in the residual of y, so the model of q gets the residual and its square.
No treatment is read here, so none can reach its own row's q this way.
"""

from dataclasses import dataclass

import numpy as np

from torchss.data.inputs import Inputs, with_numbers
from torchss.data.rows import Rows, join
from torchss.data.study import Study
from torchss.learners.solvers import center_and_scale, least_squares

_ROWS = 20_000  # unlabeled ones, which is plenty for a linear regression
_ROWS_PER_COLUMN = 10  # with fewer the regression would absorb the outcome, which is then only centred
_TAIL = 0.01  # residuals are cut at this quantile, so that an outlier does not drive q to 0 or 1


@dataclass(frozen=True)
class OutcomeClues:
    """The columns that the model of q reads of the outcome."""

    name: str  # of the outcome
    coefficients: np.ndarray  # (1 + p,) of y on the covariates, in all arms together
    bounds: np.ndarray  # (2,) of the residual
    is_two_valued: bool  # then the outcome itself says all

    @staticmethod
    def of(study: Study) -> "OutcomeClues":
        rows = join([study.labeled, study.unlabeled.sample[:_ROWS]])
        width = rows.x.shape[1]
        is_two_valued = len(np.unique(rows.y)) <= 2
        coefficients = np.r_[rows.y.mean(), np.zeros(width)]
        if not is_two_valued and len(rows) >= _ROWS_PER_COLUMN * width:
            center, scale = center_and_scale(rows.x)
            fitted = least_squares((rows.x - center) / scale, rows.y, rows.weight / rows.weight.mean())
            slopes = fitted[1:] / scale
            coefficients = np.r_[fitted[0] - center @ slopes, slopes]
        bounds = np.quantile(_residual(rows, coefficients), [_TAIL, 1 - _TAIL])
        return OutcomeClues(str(study.roles.outcome), coefficients, bounds, is_two_valued)

    def added_to(self, inputs: Inputs, rows: Rows) -> Inputs:
        """The inputs of these rows, followed by the clues."""
        if self.is_two_valued:
            return with_numbers(inputs, {self.name: rows.y})
        residual = _residual(rows, self.coefficients).clip(*self.bounds)
        residual = residual / (np.ptp(self.bounds) or 1.0)
        columns = {f"residual({self.name})": residual, f"residual({self.name})^2": residual**2}
        return with_numbers(inputs, columns)


def _residual(rows: Rows, coefficients: np.ndarray) -> np.ndarray:
    return rows.y - coefficients[0] - rows.x @ coefficients[1:]
