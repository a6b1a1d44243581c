"""Outcome models that know only a mean, and so are fitted again for each ψ that is not linear in y."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from torchss.learners.models import DeviceInputs, Expectation, FoldModel, OutcomeModel, Prediction
from torchss.learners.protocol import Predictor
from torchss.learners.stacked import OutcomeFolds, StackedLearner, TrainingFolds
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime


class Regressor(StackedLearner):
    @abstractmethod
    def regress(self, folds: TrainingFolds, runtime: Runtime) -> FoldModel: ...

    def fit_outcome(self, outcomes: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        return [
            RegressionModel(self, folds, self.regress(folds, portion))
            for folds, portion in outcomes.by_arm(runtime)
        ]


@dataclass(frozen=True)
class RegressionModel(OutcomeModel):
    learner: Regressor
    folds: TrainingFolds
    mean: FoldModel

    retrains = True

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        return Prediction(inputs, share, self.mean.predict(inputs, share)[:, 0])

    def expectation(self, values: Tensor, stand_ins: Tensor, runtime: Runtime) -> Expectation:
        fitted, columns = stand_ins.unique(return_inverse=True)
        folds = replace(self.folds, target=values[:, fitted].cpu().numpy(), role="psi")
        return _Regressed(to_device(self.learner.regress(folds, runtime), values.device), columns)

    def one_fold(self) -> Predictor:
        return self.mean.one_fold()


@dataclass(frozen=True)
class _Regressed:
    model: FoldModel
    columns: Tensor  # the model's output for each component

    def __call__(self, prediction: Prediction, f: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        return self.model.predict(prediction.inputs, prediction.share)[:, self.columns]
