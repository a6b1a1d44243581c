"""scikit-learn estimators, and anything else with fit and predict, as learners."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from torchss.data.inputs import Inputs
from torchss.errors import Finding, InputError, doubt
from torchss.learners.per_fold import PerFold
from torchss.learners.protocol import Predictor, TrainingSet
from torchss.learners.stacked import TrainingFolds

_MOST_OUTCOME_CLASSES = 20


@dataclass(frozen=True)
class Scikit(PerFold):
    estimator: Any

    def __repr__(self) -> str:
        return " ".join(repr(self.estimator).split())

    def fit(self, rows: TrainingSet) -> Predictor:
        if not rows.has_classes:
            return ScikitPredictor(
                [self._regress(rows, values) for values in rows.target.T], self._picks_by_name()
            )
        n_classes = rows.target.shape[1]
        if not hasattr(self.estimator, "predict_proba") and (n_classes > 2 or self._is_classifier()):
            raise InputError(
                f"{self!r} has no predict_proba, and a propensity must be a probability. "
                "Use a classifier that has one, or wrap this one in CalibratedClassifierCV."
            )
        fitted = self._fit(rows, rows.target.argmax(axis=1), np.eye(n_classes))
        return ScikitPredictor([fitted], self._picks_by_name())

    def doubts(self, folds: TrainingFolds) -> list[Finding]:
        if np.ptp(folds.weight) > 0 and self._weight_argument() is None:
            return [doubt("weights_unused", learner=repr(self), role=folds.role)]
        return []

    def _regress(self, rows: TrainingSet, values: np.ndarray) -> "FittedEstimator":
        levels = np.unique(values)
        if len(levels) == 1:
            return FittedEstimator(None, levels[:, None])
        if not self._is_classifier():
            return self._fit(rows, values, None)
        if len(levels) > _MOST_OUTCOME_CLASSES or not hasattr(self.estimator, "predict_proba"):
            raise InputError(
                f"{self!r} is a classifier. As outcome_model it needs predict_proba and an outcome with "
                f"at most {_MOST_OUTCOME_CLASSES} values, and this one has {len(levels)}. Use a regressor."
            )
        return self._fit(rows, np.searchsorted(levels, values), levels[:, None])

    def _is_classifier(self) -> bool:
        has_tags = hasattr(self.estimator, "__sklearn_tags__")
        tagged = has_tags and self.estimator.__sklearn_tags__().estimator_type == "classifier"
        return tagged or hasattr(self.estimator, "predict_proba")

    def _picks_by_name(self) -> bool:
        # Pipelines may pick columns by name. Other estimators get arrays, since some reject our names.
        first = self.estimator[0] if isinstance(self.estimator, Pipeline) else None
        return hasattr(first, "transformers")

    def _weight_argument(self) -> str | None:
        if isinstance(self.estimator, Pipeline):
            name, last = self.estimator.steps[-1]
            return f"{name}__sample_weight" if has_fit_parameter(last, "sample_weight") else None
        return "sample_weight" if has_fit_parameter(self.estimator, "sample_weight") else None

    def _fit(self, rows: TrainingSet, target: np.ndarray, values: np.ndarray | None) -> "FittedEstimator":
        estimator = clone(self.estimator, safe=False)
        if hasattr(estimator, "get_params"):
            settings = estimator.get_params()
            unseeded = [key for key in settings if key.endswith("random_state") and settings[key] is None]
            estimator.set_params(**dict.fromkeys(unseeded, rows.seed))
        elif getattr(estimator, "random_state", 0) is None:
            estimator.random_state = rows.seed
        argument = self._weight_argument() if np.ptp(rows.weight) > 0 else None
        weights = {argument: rows.weight} if argument else {}
        estimator.fit(_as_input(rows.inputs, self._picks_by_name()), target, **weights)
        if values is not None and hasattr(estimator, "predict_proba"):
            values = values[np.unique(target)]
        return FittedEstimator(estimator, values)


@dataclass(frozen=True)
class FittedEstimator:
    estimator: Any  # None for a constant
    class_values: np.ndarray | None  # (classes, outputs): what each class stands for

    def predict(self, x: Any) -> np.ndarray:
        if self.class_values is None:
            return np.reshape(self.estimator.predict(x), (len(x), 1))
        if self.estimator is None:
            return self.class_values.repeat(len(x), axis=0)
        if hasattr(self.estimator, "predict_proba"):
            return np.asarray(self.estimator.predict_proba(x)) @ self.class_values
        chance = np.ravel(self.estimator.predict(x))  # out-of-range values are counted when clipped
        return np.column_stack([1 - chance, chance])


@dataclass(frozen=True)
class ScikitPredictor:
    fits: list[FittedEstimator]  # by output
    named: bool

    def __call__(self, inputs: Inputs) -> np.ndarray:
        x = _as_input(inputs, self.named)
        return np.hstack([fitted.predict(x) for fitted in self.fits])


def _as_input(inputs: Inputs, named: bool) -> Any:
    return pd.DataFrame(inputs.x, columns=inputs.names) if named else inputs.x
