"""The outcome model of a censored time: a hazard model on the learner's prediction of the restricted mean.

The learner is trained once, on the ψ* of min(y, horizon). A proportional hazards model on that one prediction then
gives a distribution on the nodes, which serves every ψ. A competing event counts as a time past the horizon, so the
hazard is that of the subdistribution (Fine and Gray, 1999).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.data.inputs import Inputs
from torchss.errors import EstimationError, Finding
from torchss.learners.models import DeviceInputs, DistributionModel, OutcomeModel, Prediction
from torchss.learners.stacked import OutcomeFolds
from torchss.nuisance.censoring import FollowUp
from torchss.nuisance.folds import fold_shares
from torchss.nuisance.hazards import MOST_LOG_RISK, RiskSets
from torchss.runtime.devices import as_tensor, to_device
from torchss.runtime.execution import Runtime

_EDGE = 0.02  # of the horizon: a prediction nearer to either end says no more about the hazard
_FRACTION_SCALE = 4.0  # about the change in the log hazard as the prediction goes from one end to the other
_PENALTY = 1.0  # both features are on the scale of a log hazard, so their coefficients are about 1 or less
_NEVER_OUTLASTED = 1e12  # the cumulative hazard at the last node
_PREDICTED_ROWS = 8_192  # at a time, which bounds a model's memory


@dataclass(frozen=True)
class EventTimeModel(DistributionModel):
    """One arm's time to the event. Its mean is the restricted mean, as the learner predicts it."""

    nodes: Tensor  # (K + 1,) in order; the last lies just past the horizon
    learned: OutcomeModel
    horizon: float
    center: Tensor  # (2,) of the features
    coefficients: Tensor  # (folds, 2)
    cumulative: Tensor  # (folds, K + 2) the baseline hazard before the first node, and then at each

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        return self._around(self.learned.predict(inputs, share))

    @staticmethod
    def predict_arms(models: Sequence[Any], inputs: DeviceInputs, share: Tensor) -> list[Prediction]:
        learned = [model.learned for model in models]
        predictions = learned[0].predict_arms(learned, inputs, share)
        return [model._around(prediction) for model, prediction in zip(models, predictions, strict=True)]

    def warnings(self) -> list[Finding]:
        return self.learned.warnings()

    def training_curves(self) -> Tensor | None:
        return self.learned.training_curves()

    def _around(self, learned: Prediction) -> Prediction:
        """The distribution that goes with the learner's prediction."""
        share = learned.share
        mean = learned.mean.clamp(0, self.horizon)
        features = _features(mean, self.horizon) - self.center
        log_risk = (features * (share.T @ self.coefficients)).sum(dim=1)
        risk = log_risk.clamp(-MOST_LOG_RISK, MOST_LOG_RISK).exp()

        def node_weights() -> Tensor:
            survival = ((share * -risk).T @ self.cumulative).exp()
            return survival[:, :-1] - survival[:, 1:]

        def probability_below(points: Tensor) -> Tensor:
            n_nodes_below = torch.searchsorted(self.nodes, points.contiguous())
            cumulative = (self.cumulative[:, n_nodes_below] * share[:, None]).sum(dim=0)
            return -torch.expm1(-risk * cumulative)

        return Prediction(learned.inputs, share, mean, node_weights, probability_below)


def _features(mean: Tensor, horizon: float) -> Tensor:
    """(rows, 2) the prediction as a fraction of the horizon, and that fraction's complementary log-log."""
    fraction = (mean / horizon).clamp(0, 1)
    log_log = (-fraction.clamp(_EDGE, 1 - _EDGE).log()).log()
    return torch.stack([_FRACTION_SCALE * fraction, log_log], dim=1)


def held_out_means(
    models: list[OutcomeModel], inputs: Inputs, arm: np.ndarray, fold: np.ndarray, runtime: Runtime
) -> np.ndarray:
    """(rows,) each labeled row's prediction in its own arm, by the model that left it out."""
    models = to_device(models, runtime.device)
    pieces = []
    for start in range(0, len(inputs), _PREDICTED_ROWS):
        rows = slice(start, start + _PREDICTED_ROWS)
        share = fold_shares(as_tensor(fold[rows], runtime.device), int(fold.max()) + 1)
        predictions = models[0].predict_arms(models, DeviceInputs(inputs[rows], runtime.device), share)
        pieces.append(torch.stack([prediction.mean for prediction in predictions], dim=1).detach().cpu())
    means = torch.cat(pieces).numpy()[np.arange(len(arm)), arm]
    if not np.isfinite(means).all():
        raise EstimationError("The outcome model predicted NaN. Check that learner, or use another.")
    return means


def fit_event_times(
    learned: list[OutcomeModel], means: np.ndarray, outcomes: OutcomeFolds, follow_up: FollowUp
) -> list[OutcomeModel]:
    """Each arm's model, from the rows that were not censored, weighted to stand for those that were.

    The `means` are out of fold. A flexible learner's predictions of its own training rows would look too sharp.
    """
    features = _features(torch.as_tensor(means), follow_up.horizon).numpy()
    weight = outcomes.labeled.weight * follow_up.weight
    has_event = follow_up.y <= follow_up.horizon
    order = np.argsort(follow_up.y, kind="stable")  # once, so that each risk set finds its rows sorted
    models: list[OutcomeModel] = []
    for arm, hazards in enumerate(follow_up.arms):
        in_arm = outcomes.arm == arm
        center = features[in_arm].mean(axis=0)
        by_time = order[(in_arm & (weight > 0))[order]]
        coefficients = []
        cumulative = []
        for train in outcomes.labeled.train:
            rows = by_time[train[by_time]]
            risk_sets = RiskSets(follow_up.y[rows], has_event[rows], weight[rows], features[rows] - center)
            hazard = risk_sets.ridge(np.full(len(center), _PENALTY))
            coefficients.append(hazard.coefficients)
            cumulative.append(np.r_[0, hazard.through(hazards.nodes[:-1]), _NEVER_OUTLASTED])
        models.append(
            EventTimeModel(
                nodes=torch.tensor(hazards.nodes),
                learned=learned[arm],
                horizon=follow_up.horizon,
                center=torch.tensor(center),
                coefficients=torch.tensor(np.array(coefficients)),
                cumulative=torch.tensor(np.array(cumulative)),
            )
        )
    return models
