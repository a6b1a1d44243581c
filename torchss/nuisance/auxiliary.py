"""Auxiliary models, which are trained after the fit for one question, on the fit's own folds.

An instrument needs the probability of uptake. Choosing labels sometimes needs a fallback for the propensity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from sklearn.ensemble import RandomForestRegressor
from torch import Tensor

from torchss.data.rows import Rows, join
from torchss.data.study import Study
from torchss.learners.linear import Linear
from torchss.learners.models import DeviceInputs, FoldModel
from torchss.nuisance.blanks import seen_weights
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import fold_shares, training_folds
from torchss.nuisance.settings import Settings
from torchss.runtime.execution import Runtime

_FEWEST_EVENTS = 8  # of each kind in a fold's training rows; with fewer, the share is all that can be learned

# The fallback's forest was tuned on pilots of 180 to 300 labels.
_TREES = 30
_SPLIT_SHARE = 0.33  # of the columns, tried at each split
_LEAF_ROWS = 20


@dataclass(frozen=True)
class EventModel:
    """P(D = 1 | x, arm), for an event D that follows the treatment, such as its uptake."""

    by_arm: list[FoldModel]
    n_folds: int
    is_fallback: bool  # whether logistic regression replaced a learner that a saved fit does not hold

    def probability(self, inputs: DeviceInputs, fold: Tensor, arm: int) -> Tensor:
        return self.by_arm[arm].predict(inputs, fold_shares(fold, self.n_folds))[:, 1]


@dataclass(frozen=True)
class _ConstantProbability(FoldModel):
    """Each fold's share of events, whatever the covariates."""

    probabilities: Tensor  # (folds, 2)

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        return share.T @ self.probabilities


def fit_event(
    study: Study,
    fit: CrossFit,
    unlabeled: Rows,
    happened: Callable[[np.ndarray], np.ndarray],
    settings: Settings,
    runtime: Runtime,
) -> EventModel:
    """One classifier for each arm and fold, on the labeled rows and a random sample of the unlabeled ones.

    `happened` reads the event from the surrogates. The propensity's learner is used, or logistic regression if there
    is none, which is enough under a known propensity.
    """
    fold = np.r_[fit.fold, fit.unlabeled_folds(unlabeled)]
    if np.ptp(fit.labeling) > 0 and len(unlabeled) < study.unlabeled.n_rows:
        # The labeled rows are no random sample, and must not be overrepresented.
        scale = study.unlabeled.total_weight / unlabeled.weight.sum()
        unlabeled = replace(unlabeled, weight=unlabeled.weight * scale)
    if "seen" in fit.models:  # blank treatments may depend on the event itself
        weight = seen_weights(study, fit.models["seen"], unlabeled, runtime)
        unlabeled = replace(unlabeled, weight=unlabeled.weight * weight)
    labeled = study.labeled
    if "guess" in fit.models and not study.unlabeled.n_with_treatment:  # the labeled rows stand for everyone
        labeled = replace(labeled, weight=labeled.weight / fit.labeling)
    rows = join([labeled, unlabeled])
    target = happened(rows.s).astype(np.int64)
    folds = training_folds(study.schema.inputs(rows), rows, target, fold, settings.seed, "propensity")

    learner = settings.propensity_learner or Linear()
    models: list[FoldModel] = []
    for arm in range(len(study.arms)):
        in_arm = folds.select(rows.arm == arm)
        classes = np.eye(2)[in_arm.target]
        if (in_arm.train @ classes).min() < _FEWEST_EVENTS:
            totals = (in_arm.train * in_arm.weight) @ classes
            models.append(_ConstantProbability(torch.as_tensor(totals / totals.sum(axis=1, keepdims=True))))
        else:
            in_arm = replace(in_arm, weight=in_arm.weight / in_arm.weight.mean())
            models.append(
                learner.for_one_fit().fit_classes(in_arm, 2, runtime.named("event").named(f"arm{arm}"))
            )
    is_fallback = settings.propensity_learner is None and not fit.models["propensity"].is_known
    return EventModel(models, fit.n_folds, is_fallback)


class FallbackPropensity:
    """A fallback for a propensity that overfits the unlabeled rows that trained it.

    Such a model gives those rows smaller weights than the labeled rows, which it left out. Their probabilities of
    being chosen would then follow different rules, and the next fit would weight the labeled rows wrongly. Here each
    fold has a forest that saw no row of that fold, labeled or not.
    """

    def __init__(self, x: np.ndarray, arm: np.ndarray, fold: np.ndarray, fit: CrossFit, seed: int) -> None:
        self._n_arms = fit.propensity.shape[1]
        self._forests = []
        in_arm = np.eye(self._n_arms)[arm]
        for held_out in range(fit.n_folds):
            train = (fold != held_out) & (arm >= 0)
            forest = RandomForestRegressor(
                _TREES, min_samples_leaf=_LEAF_ROWS, max_features=_SPLIT_SHARE, random_state=seed
            )
            self._forests.append(forest.fit(x[train], in_arm[train]))

    def predict(self, x: np.ndarray, fold: np.ndarray) -> np.ndarray:
        """(rows, arms), not yet clipped."""
        probability = np.empty((len(x), self._n_arms))
        for index in np.unique(fold):
            probability[fold == index] = self._forests[index].predict(x[fold == index])
        return probability
