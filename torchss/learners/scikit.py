"""scikit-learn estimators, and anything else with fit and predict, as learners."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter
from torch import Tensor

from torchss.errors import InputError, emit, require_integer
from torchss.learners.stacked import FoldModel, Regressor, TrainingFolds
from torchss.runtime.execution import Runtime

_MOST_OUTCOME_CLASSES = 20


@dataclass(frozen=True)
class Scikit(Regressor):
    estimator: Any

    def __repr__(self) -> str:
        return " ".join(repr(self.estimator).split())

    def fit_classes(self, task: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        if not hasattr(self.estimator, "predict_proba") and (n_classes > 2 or self._is_classifier()):
            raise InputError(
                f"{self!r} has no predict_proba, and a propensity must be a probability. "
                "Use a classifier that has one, or wrap this one in CalibratedClassifierCV."
            )
        self._warn_of_unused_weights(task)
        fits = runtime.map(lambda rows: [self._fit(task, task.target, rows, np.eye(n_classes))], task.train)
        return ScikitModel(fits, self._column_names(task))

    def regress(self, task: TrainingFolds, runtime: Runtime) -> FoldModel:
        def fit_column(values: np.ndarray, rows: np.ndarray) -> FittedEstimator:
            levels = np.unique(values[rows])
            if len(levels) == 1:
                return FittedEstimator(None, levels[:, None])
            if not self._is_classifier():
                return self._fit(task, values, rows, None)
            if len(levels) > _MOST_OUTCOME_CLASSES or not hasattr(self.estimator, "predict_proba"):
                raise InputError(
                    f"{self!r} is a classifier. As outcome_model it needs predict_proba and an outcome with "
                    f"at most {_MOST_OUTCOME_CLASSES} values, and this one has {len(levels)}. Use a regressor."
                )
            return self._fit(task, np.searchsorted(levels, values), rows, levels[:, None])

        fits = runtime.map(lambda rows: [fit_column(values, rows) for values in task.target.T], task.train)
        return ScikitModel(fits, self._column_names(task))

    def _is_classifier(self) -> bool:
        has_tags = hasattr(self.estimator, "__sklearn_tags__")
        tagged = has_tags and self.estimator.__sklearn_tags__().estimator_type == "classifier"
        return tagged or hasattr(self.estimator, "predict_proba")

    def _column_names(self, task: TrainingFolds) -> list[str] | None:
        # Pipelines may pick columns by name. Other estimators get arrays, since some reject our names.
        first = self.estimator[0] if isinstance(self.estimator, Pipeline) else None
        return task.names if hasattr(first, "transformers") else None

    def _weight_argument(self) -> str | None:
        if isinstance(self.estimator, Pipeline):
            name, last = self.estimator.steps[-1]
            return f"{name}__sample_weight" if has_fit_parameter(last, "sample_weight") else None
        return "sample_weight" if has_fit_parameter(self.estimator, "sample_weight") else None

    def _warn_of_unused_weights(self, task: TrainingFolds) -> None:
        if np.ptp(task.weight) > 0 and self._weight_argument() is None:
            emit([
                f"{self!r} takes no sample weights, so the propensity is fitted without them. If the weights "
                "depend on the treatment, use a learner that takes them."
            ])  # fmt: skip

    def _fit(
        self, task: TrainingFolds, target: np.ndarray, rows: np.ndarray, values: np.ndarray | None
    ) -> "FittedEstimator":
        estimator = clone(self.estimator, safe=False)
        if hasattr(estimator, "get_params"):
            settings = estimator.get_params()
            unseeded = [key for key in settings if key.endswith("random_state") and settings[key] is None]
            estimator.set_params(**dict.fromkeys(unseeded, task.seed))
        elif getattr(estimator, "random_state", 0) is None:
            estimator.random_state = task.seed
        argument = self._weight_argument() if np.ptp(task.weight) > 0 else None
        weights = {argument: task.weight[rows]} if argument else {}
        estimator.fit(_as_input(task.x[rows], self._column_names(task)), target[rows], **weights)
        if values is not None and hasattr(estimator, "predict_proba"):
            values = values[np.unique(target[rows])]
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
class ScikitModel(FoldModel):
    fits: list[list[FittedEstimator]]  # by fold, then by output
    names: list[str] | None

    def predict(self, x: Tensor, share: Tensor) -> Tensor:
        values, total = x.cpu().numpy(), None
        for fits, portion in zip(self.fits, share.cpu().numpy(), strict=True):
            rows = portion > 0
            if rows.any():
                inputs = _as_input(values[rows], self.names)
                outputs = np.hstack([fitted.predict(inputs) for fitted in fits])
                total = np.zeros((len(x), outputs.shape[1])) if total is None else total
                total[rows] += portion[rows, None] * outputs
        return torch.as_tensor(total, device=x.device)


def _as_input(x: np.ndarray, names: list[str] | None) -> Any:
    return x if names is None else pd.DataFrame(x, columns=names)


@dataclass(frozen=True)
class Forest(Regressor):
    """Random forests as in the paper's data analysis, with ⌈√p⌉ candidate covariates at each split.

    Leaves hold at least five rows for regression and one for classification, the usual defaults of
    Breiman's forests. Each estimand that is not linear in y grows new forests.

    Args:
        n_trees: Trees per forest.

    Example:
        >>> Forest().n_trees
        500
    """

    n_trees: int = 500

    def __post_init__(self) -> None:
        require_integer("n_trees", self.n_trees, 1)

    def fit_classes(self, task: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        forest = RandomForestClassifier(self.n_trees, max_features=_candidates(task))
        return Scikit(forest).fit_classes(task, n_classes, runtime)

    def regress(self, task: TrainingFolds, runtime: Runtime) -> FoldModel:
        forest = RandomForestRegressor(self.n_trees, max_features=_candidates(task), min_samples_leaf=5)
        return Scikit(forest).regress(task, runtime)


def _candidates(task: TrainingFolds) -> int:
    return math.ceil(math.sqrt(task.x.shape[1]))
