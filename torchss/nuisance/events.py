"""The chance of an event that follows the treatment, such as its uptake, given the covariates."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.learners.linear import Linear
from torchss.learners.models import DeviceInputs, FoldModel
from torchss.learners.stacked import StackedLearner
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import fold_shares, training_folds
from torchss.runtime.execution import Runtime

_FEWEST_EVENTS = 8  # of each kind in a fold's training rows; with fewer, the share is all that can be learned


@dataclass(frozen=True)
class _Shares(FoldModel):
    probabilities: Tensor  # (folds, 2)

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        return share.T @ self.probabilities


@dataclass(frozen=True)
class EventModel:
    by_arm: list[FoldModel]
    n_folds: int

    def probability(self, inputs: DeviceInputs, fold: Tensor, arm: int) -> Tensor:
        return self.by_arm[arm].predict(inputs, fold_shares(fold, self.n_folds))[:, 1]


def fit_event(
    study: Study,
    fit: CrossFit,
    rows: Rows,
    fold: np.ndarray,
    happened: np.ndarray,
    learner: StackedLearner | None,
    seed: int,
    runtime: Runtime,
) -> EventModel:
    """One classifier for each arm and fold: logistic without a learner, as is enough under a known propensity."""
    folds = training_folds(
        study.schema.inputs(rows), rows, happened.astype(np.int64), fold, seed, "propensity"
    )
    models: list[FoldModel] = []
    for arm in range(len(study.arms)):
        part = folds.select(rows.arm == arm)
        classes = np.eye(2)[part.target]
        if (part.train @ classes).min() < _FEWEST_EVENTS:
            totals = (part.train * part.weight) @ classes
            models.append(_Shares(torch.as_tensor(totals / totals.sum(axis=1, keepdims=True))))
        else:
            part = replace(part, weight=part.weight / part.weight.mean())
            models.append((learner or Linear()).for_one_fit().fit_classes(part, 2, runtime))
    return EventModel(models, fit.n_folds)
