"""What users get to see of each fold's trained model."""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np

from torchss.learners.deep.models import DeepClassifier, DeepOutcome
from torchss.learners.kernel import KernelModel
from torchss.learners.linear import LinearModel, LogisticModel
from torchss.learners.models import FoldModel, OutcomeModel
from torchss.learners.module import ModuleModel
from torchss.learners.networks.learner import NetworkClassifier
from torchss.learners.networks.portfolio import Round
from torchss.learners.networks.shape import NetworkOutcome
from torchss.learners.per_fold import FoldDistributions, FoldPredictors
from torchss.learners.scikit.learner import ScikitPredictor
from torchss.learners.stacked import RegressionModel


@dataclass(frozen=True)
class TrainedModel:
    """One fold's model, from :meth:`Fit.models`. It is the fit's own, so copy it before you change it.

    Attributes:
        model: For ``Deep``, an ``nn.Module`` with ``encoders``, or as an outcome model a list of three. For
            ``Module``, your network. For a scikit-learn estimator, its fitted clone. For your own ``Learner``,
            what its ``fit`` returned. For the other built-in learners, their weights.
        curve: The validation loss at each check, or None for a model that does not train by steps.
    """

    model: Any
    curve: np.ndarray | None


def trained_models(model: FoldModel | OutcomeModel) -> list[TrainedModel]:
    curves = model.training_curves()
    return [
        TrainedModel(each, None if curves is None else curves[:, fold].cpu().numpy().copy())
        for fold, each in enumerate(_by_fold(model))
    ]


@singledispatch
def _by_fold(model: Any) -> list[Any]:
    raise NotImplementedError(type(model).__name__)


def _members(rounds: list[list[Round]]) -> list[Any]:
    """By fold, a dict from each member's name to its weights, for each round of each arm."""
    return [
        [
            {
                name: {key: value[fold] for key, value in weights.items()}
                for name, weights in each.weights.items()
            }
            for arm in rounds
            for each in arm
        ]
        for fold in range(len(rounds[0][0].mixture))
    ]


_by_fold.register(DeepClassifier, lambda model: [pretrained.network for pretrained in model.teachers])
_by_fold.register(DeepOutcome, lambda model: [fold.networks for fold in model.representation.outcomes])
_by_fold.register(ModuleModel, lambda model: model.networks)
_by_fold.register(RegressionModel, lambda model: _by_fold(model.mean))
_by_fold.register(FoldDistributions, lambda model: model.folds)
_by_fold.register(
    FoldPredictors,
    lambda model: [
        each.fits[0].estimator if isinstance(each, ScikitPredictor) else each for each in model.predictors
    ],
)
_by_fold.register(LinearModel | LogisticModel, lambda model: list(model.coefficients))
_by_fold.register(KernelModel, lambda model: list(model.projection))
_by_fold.register(NetworkClassifier, lambda model: _members(model.portfolio.rounds))
_by_fold.register(NetworkOutcome, lambda model: _members([model.portfolio.rounds[model.arm]]))
