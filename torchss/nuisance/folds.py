"""Which rows are held out together, and which rows each fold's model trains on."""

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
    """Folds stratified by arm that hold whole clusters. They never depend on an outcome."""
    arm, cluster = study.labeled.arm, study.labeled.cluster
    if study.roles.folds is not None:
        fold = study.labeled.given_fold
        if study.n_clusters and np.unique([cluster, fold], axis=1).shape[1] > len(np.unique(cluster)):
            raise InputError("The given folds split a cluster. Give all rows of a cluster the same fold.")
    else:
        unit = np.unique(_groups(study.labeled), return_inverse=True)[1]
        if unit.max() + 1 < n_folds:
            kind = "clusters" if study.n_clusters else "rows"
            raise InputError(f"n_folds={n_folds} exceeds the {unit.max() + 1} labeled {kind}. Lower n_folds.")
        counts = np.zeros((unit.max() + 1, len(study.arms)))
        np.add.at(counts, (unit, arm), 1)
        # Dealing the units out in order of their rarest arm, then size, balances both.
        stratum = (counts / counts.sum(axis=0)).argmax(axis=1)
        order = np.lexsort((random.random(len(counts)), counts.sum(axis=1), stratum))
        fold = (np.argsort(order) % n_folds)[unit]
    for index, level in enumerate(study.arms):
        per_fold = np.bincount(fold[arm == index])
        if per_fold.sum() - per_fold.max() < _FEWEST_TRAINING_ROWS:
            raise InputError(
                f"Nearly all labeled rows of arm {level!r} fall in one fold, so too few are left to train "
                "on. Spread them over more folds or clusters."
            )
    return fold


def fold_shares(fold: Tensor, n_folds: int) -> Tensor:
    """(folds, rows): a row takes the model that left it out, or the average of all if it has no fold."""
    held = (torch.arange(n_folds, device=fold.device)[:, None] == fold).to(torch.float64)
    return held.masked_fill((fold == NO_FOLD) | (n_folds == 1), 1 / n_folds)


def training_folds(
    inputs: Inputs, rows: Rows, target: np.ndarray, fold: np.ndarray, seed: int, role: Role
) -> TrainingFolds:
    train = fold != np.arange(max(fold.max(), 0) + 1)[:, None]
    return TrainingFolds(inputs, target, train, rows.weight / rows.weight.mean(), _groups(rows), seed, role)


def cluster_folds(study: Study, fold: np.ndarray) -> np.ndarray:
    """The fold of each cluster's labeled rows. The last entry is for rows with no cluster."""
    folds = np.full(study.n_clusters + 1, NO_FOLD)
    if study.n_clusters:
        folds[study.labeled.cluster] = fold
    return folds


def random_folds(rows: Rows, n_folds: int, seed: int) -> np.ndarray:
    """Folds for unlabeled rows. A hash of the cluster or position gives a streamed row the same one in each pass."""
    key = np.where(rows.cluster < 0, rows.serial, rows.cluster).astype(np.uint64) + np.uint64(seed)
    hashed = (pd.util.hash_array(key) % np.uint64(n_folds)).astype(np.int64)
    return np.where((rows.given_fold < 0) | (rows.cluster >= 0), hashed, rows.given_fold)


def with_unlabeled(study: Study, fold: np.ndarray, unlabeled: Rows) -> tuple[Rows, np.ndarray]:
    """Labeled rows, then unlabeled ones, which are held out only along with labeled rows of their cluster."""
    return join([study.labeled, unlabeled]), np.r_[fold, cluster_folds(study, fold)[unlabeled.cluster]]


def out_of_fold(
    model: FoldModel, inputs: Inputs, fold: np.ndarray, n_folds: int, runtime: Runtime
) -> np.ndarray:
    """(rows, classes) probabilities."""
    model, pieces = to_device(model, runtime.device), []
    for start in range(0, len(inputs), _PREDICTED_ROWS):
        rows = slice(start, start + _PREDICTED_ROWS)
        share = fold_shares(torch.as_tensor(fold[rows], device=runtime.device), n_folds)
        pieces.append(model.predict(DeviceInputs(inputs[rows], runtime.device), share).cpu())
    probability = torch.cat(pieces).numpy()
    if not np.isfinite(probability).all():
        raise EstimationError("The propensity model predicted NaN. Check that learner, or use another.")
    return probability


def _groups(rows: Rows) -> np.ndarray:
    return np.where(rows.cluster < 0, np.arange(len(rows)), rows.cluster)
