"""Fitted estimators as predictors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchss.data.inputs import Inputs
from torchss.learners.scikit.views import View


class FittedEstimator:
    """Not a dataclass, since those are rebuilt field by field on a device, and so would the estimator be."""

    def __init__(
        self, estimator: Any, class_values: np.ndarray | None, view: View | None = None, offset: float = 0.0
    ) -> None:
        self.estimator = estimator  # None for a constant
        self.class_values = class_values  # (classes, outputs): what each class stands for
        self.view = view  # None for that of the predictor
        self.offset = offset  # what was added to the target

    def predict(self, x: Any) -> np.ndarray:
        if self.class_values is None:
            return np.reshape(self.estimator.predict(x), (len(x), 1)) - self.offset
        if self.estimator is None:
            return self.class_values.repeat(len(x), axis=0)
        # A regressor's values outside [0, 1] are counted when they are clipped.
        method = "predict_proba" if hasattr(self.estimator, "predict_proba") else "predict"
        chances = np.asarray(getattr(self.estimator, method)(x)).reshape(len(x), -1)
        if chances.shape[1] == 1 and len(self.class_values) == 2:
            chances = np.hstack([1 - chances, chances])
        if chances.shape[1] != len(self.class_values):
            raise ValueError(f"{method} gave {chances.shape[1]} columns for {len(self.class_values)} classes")
        return chances @ self.class_values


@dataclass(frozen=True)
class ScikitPredictor:
    fits: list[FittedEstimator]  # by output
    named: bool = False  # whether a fit with no view gets the encoded columns with their names

    def __call__(self, inputs: Inputs) -> np.ndarray:
        usual = View("encoded" if self.named else "array")
        return np.hstack([fitted.predict((fitted.view or usual)(inputs)) for fitted in self.fits])
