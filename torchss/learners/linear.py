"""`Linear`, the learner for linear and logistic regression on a polynomial basis.

These are the paper's parametric working models. This file builds the basis and keeps each fold's coefficients,
which come from `solvers`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.errors import require_choice, require_integer
from torchss.learners import solvers
from torchss.learners.models import DeviceInputs, FoldModel, blend
from torchss.learners.solvers import at_most_two_values, center_and_scale
from torchss.learners.stacked import Regressor, TrainingFolds
from torchss.runtime.execution import Runtime


@dataclass(frozen=True)
class Linear(Regressor):
    """Linear regression, or logistic regression where the target is a class or takes two values.

    The basis is (1, x, x², ..., x^degree), taken column by column with no interactions. Intervals need the
    model to be right for the propensity or for the outcome; see the method page.

    Args:
        degree: 1 gives the paper's Lin and PR, and 2 its Quad.
        penalty: ``"l1"`` for the lasso on standardized columns, tuned by ten-fold cross-validation.

    Example:
        >>> Linear(degree=2, penalty="l1")
        Linear(degree=2, penalty='l1')
    """

    degree: int = 1
    penalty: str | None = None

    def __post_init__(self) -> None:
        require_integer("degree", self.degree, 1)
        require_choice("penalty", self.penalty, (None, "l1"))

    def fit_classes(self, folds: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        basis, design = Polynomial.fit(folds.x, self.degree)
        fits = runtime.map(
            lambda rows: self._classify(design, folds.target, n_classes, folds, rows), folds.train
        )
        return LogisticModel(basis, torch.as_tensor(np.stack(fits)))

    def regress(self, folds: TrainingFolds, runtime: Runtime) -> FoldModel:
        """Regress each column of the target, by logistic regression if it takes two values in the fold."""
        basis, design = Polynomial.fit(folds.x, self.degree)

        def fit_column(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
            """`LinearModel`'s low and span for one output on one fold, followed by the coefficients."""
            low = values[rows].min()
            high = values[rows].max()
            if low < high and at_most_two_values(values[rows]):
                return np.r_[low, high - low, self._classify(design, values == high, 2, folds, rows)[:, 0]]
            return np.r_[0, 0, linear_coefficients(design, values, folds, rows, self.penalty)]

        def fit_fold(rows: np.ndarray) -> np.ndarray:
            return np.column_stack([fit_column(values, rows) for values in folds.target.T])

        stacked = torch.as_tensor(np.stack(runtime.map(fit_fold, folds.train)))
        return LinearModel(basis, stacked[:, 2:], low=stacked[:, :1], span=stacked[:, 1:2])

    def _classify(
        self, design: np.ndarray, classes: np.ndarray, n_classes: int, folds: TrainingFolds, rows: np.ndarray
    ) -> np.ndarray:
        """Logistic coefficients from the chosen rows, with the penalty if there is one."""
        if self.penalty is None:
            return solvers.logistic(design[rows], classes[rows], n_classes, folds.weight[rows])
        parts = solvers.validation_folds(folds.group[rows], folds.seed)
        return solvers.l1_logistic(design[rows], classes[rows], n_classes, folds.weight[rows], parts)


def linear_coefficients(
    design: np.ndarray, values: np.ndarray, folds: TrainingFolds, rows: np.ndarray, penalty: str | None
) -> np.ndarray:
    """The intercept and slopes of `values` on the chosen rows, by least squares or the lasso."""
    if np.ptp(values[rows]) == 0:
        return np.r_[values[rows][0], np.zeros(design.shape[1])]
    if penalty is None:
        return solvers.least_squares(design[rows], values[rows], folds.weight[rows])
    parts = solvers.validation_folds(folds.group[rows], folds.seed)
    return solvers.lasso(design[rows], values[rows], folds.weight[rows], parts)


@dataclass(frozen=True)
class Polynomial:
    """Standardized powers of standardized covariates."""

    center: Tensor  # (degree, p): row 0 is for x, and row k for the (k + 1)-th power of standardized x
    scale: Tensor

    @staticmethod
    def fit(x: np.ndarray, degree: int) -> tuple["Polynomial", np.ndarray]:
        """The basis that is standardized on these rows, and its values on them."""
        center, scale = center_and_scale(x)
        moments = [(center, scale)]
        for power in range(2, degree + 1):
            two_valued = at_most_two_values(x)  # powers add nothing
            moments.append(center_and_scale(np.where(two_valued, 0, (x - center) / scale) ** power))
        centers, scales = zip(*moments, strict=True)
        basis = Polynomial(torch.as_tensor(np.stack(centers)), torch.as_tensor(np.stack(scales)))
        return basis, basis(torch.as_tensor(x)).numpy()

    def __call__(self, x: Tensor) -> Tensor:
        z = (x - self.center[0]) / self.scale[0]
        powers = [(z ** (k + 1) - self.center[k]) / self.scale[k] for k in range(1, len(self.center))]
        return torch.cat([z, *powers], dim=1) if powers else z

    def index(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """The linear predictor, (folds, rows, outputs), from (folds, 1 + columns, outputs) coefficients."""
        return coefficients[:, :1] + torch.einsum("rp,kpo->kro", self(x), coefficients[:, 1:])


@dataclass(frozen=True)
class LinearModel(FoldModel):
    """Each fold's regression: the linear predictor η, or low + span · expit(η) for a target with two values."""

    basis: Polynomial
    coefficients: Tensor
    low: Tensor  # (folds, 1, outputs)
    span: Tensor  # positive where the output is logistic between low and low + span

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        index = self.basis.index(inputs.x, self.coefficients)
        return blend(torch.where(self.span > 0, self.low + self.span * index.sigmoid(), index), share)


@dataclass(frozen=True)
class LogisticModel(FoldModel):
    """Each fold's multinomial logistic regression, with class 0 as the reference."""

    basis: Polynomial
    coefficients: Tensor

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        logits = torch.nn.functional.pad(self.basis.index(inputs.x, self.coefficients), (1, 0))
        return blend(logits.softmax(-1), share)
