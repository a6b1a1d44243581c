"""`StackedLearner`, the private interface by which the library trains all folds in one call.

"Stacked" means that the folds lie along one axis of an array, and has nothing to do with stacked ensembles. The
built-in learners use this to share work between folds, and `per_fold` adapts any other learner to it.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchss.data.inputs import Inputs
from torchss.errors import Finding, InputError
from torchss.learners.models import DeviceInputs, Expectation, FoldModel, OutcomeModel, Prediction
from torchss.learners.protocol import Distribution, Learner, Predictor, Role, TrainingSet
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

# Reads rows that do not fit in memory, as batches of covariates, classes and weights.
RowReader = Callable[[], Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]]


@dataclass(frozen=True)
class TrainingFolds:
    """The training sets of all folds. Model k may see the targets of rows train[k] only."""

    inputs: Inputs
    target: np.ndarray  # (rows,) classes, or (rows, outputs) values
    train: np.ndarray  # (folds, rows) bool
    weight: np.ndarray  # survey weights, with mean 1
    group: np.ndarray  # rows of one group must stay on one side of any inner split
    seed: int
    role: Role
    # For a learner that pretrains its encoders on the propensity's rows: their surrogates, and which are labeled.
    surrogates: np.ndarray | None = None
    is_labeled: np.ndarray | None = None

    @property
    def labeled(self) -> np.ndarray:
        return np.zeros(len(self.weight), dtype=bool) if self.is_labeled is None else self.is_labeled

    @property
    def x(self) -> np.ndarray:
        return self.inputs.x

    def select(self, rows: np.ndarray) -> "TrainingFolds":
        """The same folds, restricted to these rows."""
        return replace(
            self,
            inputs=self.inputs[rows],
            target=self.target[rows],
            train=self.train[:, rows],
            weight=self.weight[rows],
            group=self.group[rows],
            surrogates=None if self.surrogates is None else self.surrogates[rows],
            is_labeled=None if self.is_labeled is None else self.is_labeled[rows],
        )

    def one_fold(self, fold: int) -> TrainingSet:
        """One fold's training rows, in the public form."""
        seen = self.select(self.train[fold])
        return TrainingSet(seen.inputs, seen.target, seen.weight, seen.group, self.seed, self.role)


@dataclass(frozen=True)
class OutcomeFolds:
    """What the outcome models of all arms are trained on."""

    labeled: TrainingFolds  # all arms together; the target is (rows, 1)
    arm: np.ndarray
    n_arms: int
    inverse_probability: np.ndarray  # 1 / (π ρ) of the arm that each row received, up to a constant
    population: np.ndarray  # covariates of a random sample of all rows
    pretrained: FoldModel | None = None  # this learner's own propensity, on the same folds, if it wants one
    population_arm: np.ndarray | None = (
        None  # of the population's rows, and −1 where it may not be learned from
    )

    def by_arm(self, runtime: Runtime) -> Iterator[tuple[TrainingFolds, Runtime]]:
        """Each arm's rows, with a runtime that reports that arm's part of the progress."""
        for arm in range(self.n_arms):
            portion = runtime.portion(arm / self.n_arms, (arm + 1) / self.n_arms)
            yield self.labeled.select(self.arm == arm), portion.named(f"arm{arm}")


class StackedLearner(Learner):
    """What the library calls. `per_fold.as_stacked` makes one of any learner."""

    wants_pretraining = False  # whether its outcome model starts from a propensity of its own
    shares_devices = False  # whether its ordinary training can use several devices
    has_noisy_tails = (
        False  # whether its smallest probabilities are too rough to be weights under poor overlap
    )
    predicts_slowly = False  # whether it pays to give each of many unlabeled rows one fold's outcome model

    def for_one_fit(self) -> "StackedLearner":
        """A learner that may keep what the roles, folds and repeats of one fit share."""
        return self

    def fit_classes(self, folds: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        """A model whose outputs are the probabilities of the classes."""
        raise InputError(f"{self!r} cannot model a propensity. Use it as outcome_model only.")

    def fit_distributed(
        self, sample: TrainingFolds, sources: Sequence[RowReader], n_classes: int, runtime: Runtime
    ) -> FoldModel:
        """As fit_classes for one fold, with several processes sharing the rows that the sample was drawn from."""
        raise InputError(
            f"Only Networks trains a propensity on several devices, and {self!r} cannot. Use n_jobs in its place."
        )

    def fit_outcome(self, outcomes: OutcomeFolds, runtime: Runtime, /) -> list[OutcomeModel]:
        """One model for each arm."""
        raise InputError(f"{self!r} cannot model an outcome. Use it as propensity_model only.")

    def warnings(self, folds: TrainingFolds) -> list[Finding]:
        """What the user should know of how these rows will be learned from."""
        return []

    def fit(self, rows: TrainingSet) -> Predictor | Distribution:
        """The public protocol, as the special case of one fold and one arm."""
        size = len(rows.inputs)
        folds = TrainingFolds(
            rows.inputs,
            rows.target,
            np.ones((1, size), dtype=bool),
            rows.weight,
            rows.group,
            rows.seed,
            rows.role,
        )
        if rows.has_classes:
            classes = replace(folds, target=rows.target.argmax(axis=1))
            return self.fit_classes(classes, rows.target.shape[1], Runtime()).one_fold()
        one_arm = OutcomeFolds(folds, np.zeros(size, dtype=np.int64), 1, np.ones(size), rows.inputs.x)
        return self.fit_outcome(one_arm, Runtime())[0].one_fold()


class Regressor(StackedLearner):
    """A learner of conditional means, which is fitted again for each ψ that is not linear in y."""

    @abstractmethod
    def regress(self, folds: TrainingFolds, runtime: Runtime) -> FoldModel:
        """A model of the conditional mean of each column of the target."""

    def fit_outcome(self, outcomes: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        return [
            RegressionModel(self, folds, self.regress(folds, portion))
            for folds, portion in outcomes.by_arm(runtime)
        ]


@dataclass(frozen=True)
class RegressionModel(OutcomeModel):
    """One arm's E[Y | x], with the learner and the rows that are needed to regress any ψ in place of Y."""

    learner: Regressor
    folds: TrainingFolds
    mean: FoldModel

    retrains = True

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        return Prediction(inputs, share, self.mean.predict(inputs, share)[:, 0])

    def expectation(self, values: Tensor, regress_as: Tensor, runtime: Runtime) -> Expectation:
        fitted, columns = regress_as.unique(return_inverse=True)
        folds = replace(self.folds, target=values[:, fitted].cpu().numpy(), role="psi")
        return _Regressed(
            to_device(self.learner.regress(folds, runtime.named("psi")), values.device), columns
        )

    def one_fold(self) -> Predictor:
        return self.mean.one_fold()


@dataclass(frozen=True)
class _Regressed:
    """E[f(Y) | x] from a regression of the values of f, which holds for that f alone."""

    model: FoldModel
    columns: Tensor  # the model's output for each component

    def __call__(self, prediction: Prediction, f: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        return self.model.predict(prediction.inputs, prediction.share)[:, self.columns]
