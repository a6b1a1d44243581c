"""`Scikit`, the adapter that makes a learner of a scikit-learn estimator.

Each fold fits a seeded clone for each output. The clone is offered the covariates in the forms that `views` lists,
until one works, and the fitted predictor keeps to that form.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from torchss.data.inputs import Inputs, covariates_of, with_blanks
from torchss.errors import Finding, InputError, TorchssError, warning
from torchss.learners.per_fold import PerFold
from torchss.learners.protocol import Predictor, TrainingSet
from torchss.learners.scikit.inspection import (
    fit_with_metadata,
    is_classifier,
    needs_positive_target,
    seeded_copy,
    text_columns,
    weights_arrive,
)
from torchss.learners.scikit.views import View, adapt, views
from torchss.learners.stacked import TrainingFolds

_MOST_OUTCOME_CLASSES = 20  # with more values, an outcome is taken to be continuous


@dataclass(frozen=True)
class Scikit(PerFold):
    """Any estimator with `fit` and either `predict` or `predict_proba`, as a learner."""

    estimator: Any
    covariates: Sequence[str] | None = None  # the user's, if known: any others were added by the library

    def __repr__(self) -> str:
        return " ".join(repr(self.estimator).split())

    @property
    def raw_columns(self) -> Sequence[str]:
        return text_columns(self.estimator)

    def fit(self, rows: TrainingSet) -> Predictor:
        if not rows.has_classes:
            return ScikitPredictor([self._regress(rows, values) for values in rows.target.T])
        return ScikitPredictor([self._fit(rows, rows.target.argmax(axis=1), np.eye(rows.target.shape[1]))])

    def warnings(self, folds: TrainingFolds) -> list[Finding]:
        if np.ptp(folds.weight) > 0 and not weights_arrive(self.estimator):
            return [warning("weights_unused", learner=repr(self), role=folds.role)]
        return []

    def _regress(self, rows: TrainingSet, values: np.ndarray) -> "FittedEstimator":
        """A model of the mean of `values`. A classifier gives it as Σ level · P(level | x)."""
        levels = np.unique(values)
        if len(levels) == 1:
            return FittedEstimator(None, levels[:, None])
        if not is_classifier(self.estimator):
            return self._fit(rows, values, None)
        if len(levels) > _MOST_OUTCOME_CLASSES:
            raise InputError(
                f"{self!r} is a classifier. As outcome_model it needs predict_proba and an outcome with "
                f"at most {_MOST_OUTCOME_CLASSES} values, and this one has {len(levels)}. Use a regressor."
            )
        return self._fit(rows, np.searchsorted(levels, values), levels[:, None])

    def _fit(self, rows: TrainingSet, target: np.ndarray, values: np.ndarray | None) -> "FittedEstimator":
        """Try each view and offset in turn, and raise the first failure if none works.

        If `target` holds classes, `values` is the (classes, outputs) that they stand for, and otherwise it is None.
        """
        offsets = self._offsets(target) if rows.role == "psi" and values is None else [0]
        names = [covariate.name for covariate in covariates_of(rows.inputs)]
        added = [] if self.covariates is None else [name for name in names if name not in self.covariates]
        failures = []
        for view, offset in product(views(self.estimator, rows.inputs, added), offsets):
            try:
                return self._attempt(rows, target, values, view, offset)
            except TorchssError:
                raise
            except Exception as error:
                failures.append(error)
        raise failures[0]

    def _offsets(self, psi: np.ndarray) -> list[float]:
        """ψ has mean zero, so a loss for positive targets gets it moved up, to lie one range above zero."""
        if psi.min() > 0:
            return [0]
        offset = float(np.ptp(psi) - psi.min())
        return [offset] if psi.min() < 0 and needs_positive_target(self.estimator) else [0, offset]

    def _attempt(
        self, rows: TrainingSet, target: np.ndarray, values: np.ndarray | None, view: View, offset: float
    ) -> "FittedEstimator":
        """Fit a clone on one view, and check that it can predict."""
        estimator = seeded_copy(self.estimator, rows.seed)
        view = adapt(estimator, view, rows.inputs, self.covariates)
        with np.errstate(invalid="ignore", divide="ignore"):  # a logarithm of ψ, before it is moved up
            fit_with_metadata(estimator, view(rows.inputs), target + offset, rows.weight, rows.group)
        if values is not None and hasattr(estimator, "predict_proba"):
            values = values[np.unique(target)]
        elif values is not None and (len(values) > 2 or is_classifier(estimator)):
            raise InputError(
                f"{self!r} has no predict_proba, and the {rows.role} model must give probabilities. "
                "Use a classifier that has one, or wrap this one in CalibratedClassifierCV."
            )
        fitted = FittedEstimator(estimator, values, view, offset)
        if view.form != "array":  # this fold may have no blanks, where the rows to predict have some
            fitted.predict(view(with_blanks(rows.inputs[:2])))
        return fitted


class FittedEstimator:
    """A fitted clone, with what turns its predictions into conditional means.

    It is not a dataclass, since those are rebuilt field by field on a device, and so would the estimator be.
    """

    def __init__(
        self, estimator: Any, class_values: np.ndarray | None, view: View | None = None, offset: float = 0.0
    ) -> None:
        self.estimator = estimator  # None for a constant
        self.class_values = class_values  # (classes, outputs): what each class stands for
        self.view = view  # None for that of the predictor
        self.offset = offset  # what was added to the target

    def predict(self, x: Any) -> np.ndarray:
        """The (rows, outputs) conditional means."""
        if self.class_values is None:
            return np.reshape(self.estimator.predict(x), (len(x), 1)) - self.offset
        if self.estimator is None:
            return self.class_values.repeat(len(x), axis=0)
        # A regressor's values outside [0, 1] are counted when they are clipped.
        method = "predict_proba" if hasattr(self.estimator, "predict_proba") else "predict"
        probabilities = np.asarray(getattr(self.estimator, method)(x)).reshape(len(x), -1)
        if probabilities.shape[1] == 1 and len(self.class_values) == 2:
            probabilities = np.hstack([1 - probabilities, probabilities])
        if probabilities.shape[1] != len(self.class_values):
            raise ValueError(
                f"{method} gave {probabilities.shape[1]} columns for {len(self.class_values)} classes"
            )
        return probabilities @ self.class_values


@dataclass(frozen=True)
class ScikitPredictor:
    """One fold's fitted estimators, as a `Predictor`."""

    fits: list[FittedEstimator]  # by output
    named: bool = False  # whether a fit with no view gets the encoded columns with their names

    def __call__(self, inputs: Inputs) -> np.ndarray:
        usual = View("encoded" if self.named else "array")
        return np.hstack([fitted.predict((fitted.view or usual)(inputs)) for fitted in self.fits])
