"""Cross-fitting folds: which rows are held out together, and which rows train each fold's model.

A row is scored by the model that left its fold out, so that a flexible model's overfitting does not bias the
estimate (Chernozhukov et al., 2018, "Double/debiased machine learning").
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchss.data.inputs import Inputs
from torchss.data.rows import Rows, join
from torchss.data.study import Study
from torchss.errors import EstimationError, InputError
from torchss.learners.models import DeviceInputs, FoldModel
from torchss.learners.protocol import Role
from torchss.learners.stacked import TrainingFolds
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

NO_FOLD = -1  # such a row trains every model, and is predicted by their average
_FEWEST_TRAINING_ROWS = 4  # of an arm: one for each part of a learner's inner validation
_PREDICTED_ROWS = 8_192  # at a time, which bounds a model's memory


def assign_folds(study: Study, n_folds: int, random: np.random.Generator) -> np.ndarray:
    """The fold of each labeled row. Folds are stratified by arm, hold whole clusters and ignore the outcome."""
    are_given = study.roles.folds is not None
    fold = _given_folds(study) if are_given else _stratified_folds(study, n_folds, random)
    for arm, level in enumerate(study.arms):
        rows_by_fold = np.bincount(fold[study.labeled.arm == arm])
        if rows_by_fold.sum() - rows_by_fold.max() < _FEWEST_TRAINING_ROWS:
            raise InputError(
                f"Nearly all labeled rows of arm {level!r} fall in one fold, so too few are left to train "
                "on. Spread them over more folds or clusters."
            )
    return fold


def _given_folds(study: Study) -> np.ndarray:
    fold = study.labeled.given_fold
    cluster = study.labeled.cluster
    n_pairs = np.unique([cluster, fold], axis=1).shape[1]
    if study.n_clusters and n_pairs > len(np.unique(cluster)):
        raise InputError("The given folds split a cluster. Give all rows of a cluster the same fold.")
    return fold


def _stratified_folds(study: Study, n_folds: int, random: np.random.Generator) -> np.ndarray:
    """Deal out the units, which are clusters or else rows, like cards."""
    unit = np.unique(_independent_units(study.labeled), return_inverse=True)[1]
    n_units = unit.max() + 1
    if n_units < n_folds:
        kind = "clusters" if study.n_clusters else "rows"
        raise InputError(f"n_folds={n_folds} exceeds the {n_units} labeled {kind}. Lower n_folds.")
    counts = np.zeros((n_units, len(study.arms)))
    np.add.at(counts, (unit, study.labeled.arm), 1)
    # Dealing the units in order of their rarest arm, and then of their size, balances both.
    stratum = (counts / counts.sum(axis=0)).argmax(axis=1)
    order = np.lexsort((random.random(n_units), counts.sum(axis=1), stratum))
    fold_of_unit = np.argsort(order) % n_folds
    return fold_of_unit[unit]


def cluster_folds(study: Study, fold: np.ndarray) -> np.ndarray:
    """The fold of each cluster's labeled rows. The last entry is for rows with no cluster."""
    folds = np.full(study.n_clusters + 1, NO_FOLD)
    if study.n_clusters:
        folds[study.labeled.cluster] = fold
    return folds


def random_folds(rows: Rows, n_folds: int, seed: int) -> np.ndarray:
    """Folds for unlabeled rows. A hash of the cluster or position gives a streamed row the same one in each pass."""
    unit = np.where(rows.cluster < 0, rows.serial, rows.cluster)
    key = unit.astype(np.uint64) + np.uint64(seed)
    hashed = (pd.util.hash_array(key) % np.uint64(n_folds)).astype(np.int64)
    is_given = (rows.given_fold >= 0) & (rows.cluster < 0)
    return np.where(is_given, rows.given_fold, hashed)


def with_unlabeled(study: Study, fold: np.ndarray, unlabeled: Rows) -> tuple[Rows, np.ndarray]:
    """Labeled rows, then unlabeled ones, which are held out only along with labeled rows of their cluster."""
    unlabeled_fold = cluster_folds(study, fold)[unlabeled.cluster]
    return join([study.labeled, unlabeled]), np.r_[fold, unlabeled_fold]


def training_folds(
    inputs: Inputs, rows: Rows, target: np.ndarray, fold: np.ndarray, seed: int, role: Role
) -> TrainingFolds:
    """The training sets: each fold's model trains on the rows of the other folds, and on those with no fold."""
    n_models = max(fold.max(), 0) + 1
    train = fold != np.arange(n_models)[:, None]
    weight = rows.weight / rows.weight.mean()
    return TrainingFolds(inputs, target, train, weight, _independent_units(rows), seed, role)


def fold_shares(fold: Tensor, n_folds: int) -> Tensor:
    """(folds, rows): a row takes the model that left it out, or the average of all if it has no fold."""
    held_out = torch.arange(n_folds, device=fold.device)[:, None] == fold
    takes_average = (fold == NO_FOLD) | (n_folds == 1)
    return held_out.to(torch.float64).masked_fill(takes_average, 1 / n_folds)


def out_of_fold(
    model: FoldModel, inputs: Inputs, fold: np.ndarray, n_folds: int, runtime: Runtime
) -> np.ndarray:
    """(rows, classes) probabilities, each row's from the classifier that left its fold out."""
    model = to_device(model, runtime.device)
    pieces = []
    for start in range(0, len(inputs), _PREDICTED_ROWS):
        rows = slice(start, start + _PREDICTED_ROWS)
        share = fold_shares(torch.as_tensor(fold[rows], device=runtime.device), n_folds)
        pieces.append(model.predict(DeviceInputs(inputs[rows], runtime.device), share).cpu())
    probability = torch.cat(pieces).numpy()
    if not np.isfinite(probability).all():
        raise EstimationError("The propensity model predicted NaN. Check that learner, or use another.")
    return probability


def _independent_units(rows: Rows) -> np.ndarray:
    """Each row's cluster, or its own number if there are no clusters."""
    return np.where(rows.cluster < 0, np.arange(len(rows)), rows.cluster)
