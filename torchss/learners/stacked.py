"""What a learner is given, and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchss.errors import InputError
from torchss.runtime.execution import Runtime

# Reads rows that do not fit in memory, as batches of covariates, classes and weights.
RowReader = Callable[[], Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]]


@dataclass(frozen=True)
class TrainingFolds:
    """One training problem for all folds at once. Model k may see the targets of rows train[k] only."""

    x: np.ndarray  # (rows, p)
    target: np.ndarray  # (rows,) classes, or (rows, outputs) values
    train: np.ndarray  # (folds, rows) bool
    weight: np.ndarray  # survey weights, with mean 1
    group: np.ndarray  # rows of one group must stay on one side of any inner split
    names: list[str]
    seed: int

    def select(self, rows: np.ndarray) -> "TrainingFolds":
        return replace(
            self,
            x=self.x[rows],
            target=self.target[rows],
            train=self.train[:, rows],
            weight=self.weight[rows],
            group=self.group[rows],
        )


@dataclass(frozen=True)
class OutcomeFolds:
    labeled: TrainingFolds  # all arms together; the target is (rows, 1)
    arm: np.ndarray
    n_arms: int
    inverse_probability: np.ndarray  # 1 / (π ρ) of each row's own arm, up to a constant
    population: np.ndarray  # covariates of a random sample of all rows


class FoldModel(ABC):
    """One fitted function per fold."""

    @abstractmethod
    def predict(self, x: Tensor, share: Tensor) -> Tensor:
        """(rows, outputs) in float64: the sum over folds k of share[k] times model k's prediction."""

    def training_curves(self) -> Tensor | None:
        """(checks, folds) validation loss, for models that train by steps."""
        return None


@dataclass(frozen=True)
class Prediction:
    """Y given x for a chunk of rows: the mean, and on demand the (rows, nodes) probabilities."""

    mean: Tensor
    node_weights: Callable[[], Tensor] | None = None


class OutcomeModel(ABC):
    """The outcome of one arm given the covariates, one model per fold."""

    @abstractmethod
    def predict(self, x: Tensor, share: Tensor) -> Prediction: ...

    def training_curves(self) -> Tensor | None:
        return None


class DistributionModel(OutcomeModel):
    """Answers E[f(Y) | x] for every f, as a weighted sum of f over observed outcomes."""

    nodes: Tensor


class Learner:
    """A way to fit the propensity, the outcome model, or both."""

    def fit_classes(self, task: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        """A model whose outputs are the probabilities of the classes."""
        raise InputError(f"{self!r} cannot model a propensity. Use it as outcome_model only.")

    def fit_distributed(
        self, sample: TrainingFolds, sources: Sequence[RowReader], n_classes: int, runtime: Runtime
    ) -> FoldModel:
        """As fit_classes for one fold, with several processes sharing the rows that the sample was drawn from."""
        raise InputError(
            f"Only Networks trains a propensity on several devices, and {self!r} cannot. Use n_jobs in its place."
        )

    def fit_outcome(self, task: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        """One model for each arm."""
        raise InputError(f"{self!r} cannot model an outcome. Use it as propensity_model only.")


class Regressor(Learner, ABC):
    """A learner of conditional means. It answers a ψ that is not linear in y by regressing ψ on x."""

    @abstractmethod
    def regress(self, task: TrainingFolds, runtime: Runtime) -> FoldModel: ...

    def fit_outcome(self, task: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        models: list[OutcomeModel] = []
        for arm in range(task.n_arms):
            own = task.labeled.select(task.arm == arm)
            mean = self.regress(own, runtime.portion(arm / task.n_arms, (arm + 1) / task.n_arms))
            models.append(RegressionModel(self, own, mean))
        return models


@dataclass(frozen=True)
class RegressionModel(OutcomeModel):
    learner: Regressor
    task: TrainingFolds
    mean: FoldModel

    def predict(self, x: Tensor, share: Tensor) -> Prediction:
        return Prediction(self.mean.predict(x, share)[:, 0])

    def regress(self, values: Tensor, runtime: Runtime) -> FoldModel:
        """Fit (rows of this arm, outputs) values on the same folds."""
        return self.learner.regress(replace(self.task, target=values.cpu().numpy()), runtime)


def blend(values: Tensor, share: Tensor) -> Tensor:
    """Mix (folds, rows, outputs) by (folds, rows) shares, in float64."""
    return (values * share[:, :, None]).sum(0, dtype=torch.float64)


def at_most_two_values(x: np.ndarray) -> np.ndarray:
    """For each column, whether every entry is its smallest or its largest."""
    return ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)


def center_and_scale(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Column means and deviations. A constant column gets an infinite scale, which switches it off."""
    return x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
