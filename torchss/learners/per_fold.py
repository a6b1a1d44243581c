"""`PerFold`, the adapter that cross-fits a learner that was written for one training set.

It calls the learner once for each fold, checks what comes back, and joins the results into one fitted model.
Users' learners and scikit-learn's estimators both pass through it.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.data.inputs import Inputs
from torchss.errors import InputError, TorchssError
from torchss.learners.models import DeviceInputs, DistributionModel, FoldModel, OutcomeModel, Prediction
from torchss.learners.protocol import Distribution, Learner, Predictor, TrainingSet
from torchss.learners.stacked import OutcomeFolds, RegressionModel, Regressor, StackedLearner, TrainingFolds
from torchss.runtime.execution import Runtime

_SUM_TOLERANCE = 1e-3  # leaves room for float32 probabilities over many nodes
_WHY_REFITTED = (
    " It models a mean, so it is fitted again to ψ for each estimand that is not linear in the outcome. "
    "Use a learner that takes any real target, or one that models the outcome's distribution."
)


class PerFold(Regressor):
    """A learner whose `fit` takes one training set, and is called for each fold."""

    @abstractmethod
    def fit(self, rows: TrainingSet) -> Predictor | Distribution: ...

    def fit_classes(self, folds: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        return self.regress(replace(folds, target=np.eye(n_classes)[folds.target]), runtime)

    def regress(self, folds: TrainingFolds, runtime: Runtime) -> FoldModel:
        return self._means(self._fit_each(folds, runtime), folds)

    def fit_outcome(self, outcomes: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        """For each arm, a model of the distribution if every fold returned one, and otherwise of the mean."""
        models: list[OutcomeModel] = []
        for folds, portion in outcomes.by_arm(runtime):
            fitted = self._fit_each(folds, portion)
            if all(isinstance(model, Distribution) for model in fitted):
                models.append(FoldDistributions.of(fitted, repr(self)))
            else:
                models.append(RegressionModel(self, folds, self._means(fitted, folds)))
        return models

    def _fit_each(self, folds: TrainingFolds, runtime: Runtime) -> list[Any]:
        def fit_fold(fold: int) -> Predictor | Distribution:
            with _reported(repr(self), folds.role, "fit"):
                return self.fit(folds.one_fold(fold))

        return runtime.map(fit_fold, range(len(folds.train)))

    def _means(self, fitted: list[Any], folds: TrainingFolds) -> "FoldPredictors":
        """Join the folds' predictors, and refuse anything that is not one."""
        if not all(map(callable, fitted)):
            raise InputError(
                f"For the role {folds.role!r}, the fit method of {self!r} returned a {type(fitted[0]).__name__}. "
                "Return a function of the inputs, or for the role 'outcome' a Distribution."
            )
        return FoldPredictors(fitted, folds.target.shape[1], repr(self), folds.role)


@dataclass(frozen=True)
class UserLearner(PerFold):
    """A user's `Learner`, under its own name."""

    learner: Learner

    def fit(self, rows: TrainingSet) -> Predictor | Distribution:
        return self.learner.fit(rows)

    @property
    def raw_columns(self) -> Sequence[str]:
        return self.learner.raw_columns

    def __repr__(self) -> str:
        return repr(self.learner)


def as_stacked(learner: Learner) -> StackedLearner:
    """The learner itself if it can train all folds at once, and otherwise an adapter around it."""
    if isinstance(learner, PerFold):
        return learner
    # A subclass of a built-in learner may have a fit method of its own, which the fast path would pass by.
    if isinstance(learner, StackedLearner) and type(learner).fit is StackedLearner.fit:
        return learner
    return UserLearner(learner)


@dataclass(frozen=True)
class FoldPredictors(FoldModel):
    """Each fold's predictor. The learner's name and its role are kept for error messages."""

    predictors: list[Predictor]
    n_outputs: int
    learner: str = "The learner"
    role: str = "saved"

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        total = np.zeros((len(inputs.host), self.n_outputs))
        for predictor, portion in zip(self.predictors, share.cpu().numpy(), strict=True):
            with _reported(self.learner, self.role, "predict"):
                total += _weighted(predictor, inputs.host, portion, self.n_outputs)
        return torch.as_tensor(total, device=share.device)


@dataclass(frozen=True)
class FoldDistributions(DistributionModel):
    """Each fold's `Distribution`, as one mixture over the nodes of all folds."""

    nodes: Tensor  # of all folds, end to end
    folds: list[Distribution]
    learner: str = "The learner"

    @staticmethod
    def of(folds: list[Distribution], learner: str) -> "FoldDistributions":
        folds = [replace(fold, nodes=np.array(fold.nodes, dtype=float).ravel()) for fold in folds]
        return FoldDistributions(
            torch.as_tensor(np.concatenate([fold.nodes for fold in folds])), folds, learner
        )

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        with _reported(self.learner, "outcome", "predict"):
            return self._predict(inputs, share)

    def _predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        """Weigh each fold's probabilities by its share, after checking that they add up to 1."""
        weights = []
        mean = np.zeros(len(inputs.host))
        for fold, portion in zip(self.folds, share.cpu().numpy(), strict=True):
            weights.append(_weighted(fold.probabilities, inputs.host, portion, np.size(fold.nodes)))
            if not np.allclose(weights[-1].sum(axis=1), portion, rtol=_SUM_TOLERANCE):
                raise InputError(
                    "A Distribution's probabilities must add up to 1 on each row. Normalize them."
                )
            if fold.mean is None:
                mean += weights[-1] @ np.asarray(fold.nodes)
            else:
                mean += _weighted(fold.mean, inputs.host, portion, 1)[:, 0]
        joined = torch.as_tensor(np.hstack(weights), device=share.device)
        return Prediction(inputs, share, torch.as_tensor(mean, device=share.device), lambda: joined)


def _weighted(predictor: Predictor, inputs: Inputs, portion: np.ndarray, n_outputs: int) -> np.ndarray:
    """(rows, outputs): each row's portion of a prediction, which is asked for only where that is not zero."""
    rows = portion > 0
    result = np.zeros((len(inputs), n_outputs))
    if rows.any():
        returned: Any = predictor(inputs[rows])
        if isinstance(returned, Tensor):
            returned = returned.detach().cpu()
        values = np.asarray(returned, dtype=float)
        if values.ndim == 1:
            values = values[:, None]
        if values.shape != (rows.sum(), n_outputs):
            raise InputError(
                f"A learner's predictor returned shape {values.shape}, where {(int(rows.sum()), n_outputs)} is "
                "needed. Return a row for each input, with a column for each column of the target or each node."
            )
        result[rows] = portion[rows, None] * values
    return result


@contextmanager
def _reported(learner: str, role: str, action: str) -> Iterator[None]:
    """Say which of a study's models failed, since the learner's error does not."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if isinstance(error, TorchssError) and learner in str(error):
            raise
        kind = type(error) if isinstance(error, TorchssError) else InputError
        cause = f"{type(error).__name__}: {str(error).strip().rstrip('.')}."
        hint = _WHY_REFITTED if role == "psi" else ""
        raise kind(f"{learner} failed to {action} as the {role} model. {cause}{hint}") from error
