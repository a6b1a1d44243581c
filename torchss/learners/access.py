"""`TrainedModel`, the public view of each fold's trained model.

A fitted nuisance model holds all its folds together. This file takes it apart for `Fit.models`.
"""

from dataclasses import dataclass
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
        model: For ``Deep``, an ``nn.Module`` with ``encoders``, or as an outcome model a list of them. For
            ``Module``, your network. For a scikit-learn estimator, its fitted clone. For your own ``Learner``,
            what its ``fit`` returned. For the other built-in learners, their weights.
        curve: The validation loss at each check, or None for a model that does not train by steps.
    """

    model: Any
    curve: np.ndarray | None


def trained_models(model: FoldModel | OutcomeModel) -> list[TrainedModel]:
    """Each fold's model, with its training curve if it has one."""
    curves = model.training_curves()
    trained = []
    for fold, fold_model in enumerate(_by_fold(model)):
        curve = None if curves is None else curves[:, fold].cpu().numpy().copy()
        trained.append(TrainedModel(fold_model, curve))
    return trained


def _by_fold(model: FoldModel | OutcomeModel) -> list[Any]:
    """What `TrainedModel.model` promises for each kind of fitted model."""
    match model:
        case DeepClassifier():
            return [pretrained.network for pretrained in model.pretrained]
        case DeepOutcome():
            return [fold.networks for fold in model.representation.outcomes]
        case ModuleModel():
            return model.networks
        case RegressionModel():
            return _by_fold(model.mean)
        case FoldDistributions():
            return model.folds
        case FoldPredictors():
            return [
                predictor.fits[0].estimator if isinstance(predictor, ScikitPredictor) else predictor
                for predictor in model.predictors
            ]
        case LinearModel() | LogisticModel():
            return list(model.coefficients)
        case KernelModel():
            return list(model.projection)
        case NetworkClassifier():
            return _member_weights(model.portfolio.rounds)
        case NetworkOutcome():
            return _member_weights([model.portfolio.rounds[model.arm]])
    raise NotImplementedError(type(model).__name__)


def _member_weights(rounds_by_arm: list[list[Round]]) -> list[Any]:
    """By fold, a dict from each member's name to its weights, for each round of each arm."""
    rounds = [one_round for arm in rounds_by_arm for one_round in arm]

    def of_fold(one_round: Round, fold: int) -> dict[str, Any]:
        return {
            member: {name: values[fold] for name, values in weights.items()}
            for member, weights in one_round.weights.items()
        }

    n_folds = len(rounds[0].mixture)
    return [[of_fold(one_round, fold) for one_round in rounds] for fold in range(n_folds)]
