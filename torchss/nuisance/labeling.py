"""ρ, the chance of being labeled."""

import numpy as np

from torchss.data.inputs import with_numbers
from torchss.data.study import Study
from torchss.learners.stacked import StackedLearner
from torchss.nuisance.folds import out_of_fold, training_folds, with_unlabeled
from torchss.runtime.execution import Runtime

_FLOOR = 0.02  # of the overall labeled share, so that no row stands for over fifty times the usual number


def labeling_chances(
    study: Study, learner: StackedLearner | None, fold: np.ndarray, seed: int, runtime: Runtime
) -> tuple[np.ndarray, int]:
    """ρ for each labeled row, and how many were raised to the floor."""
    labeled, sample = study.labeled, study.unlabeled.sample
    if study.roles.labeling is not None:
        return labeled.known_labeling, 0
    share = labeled.weight.sum() / (labeled.weight.sum() + study.unlabeled.total_weight)
    if learner is None or not len(sample):
        return np.full(len(labeled), share), 0

    rows, row_folds = with_unlabeled(study, fold, sample)
    arms = range(1, len(study.arms)) if study.unlabeled.all_have_treatment else ()
    inputs = with_numbers(study.schema.inputs(rows), {f"arm {arm}": rows.arm == arm for arm in arms})
    is_labeled = (np.arange(len(rows)) < len(labeled)).astype(np.int64)
    folds = training_folds(inputs, rows, is_labeled, row_folds, seed, "labeling")
    model = learner.fit_classes(folds, 2, runtime)
    chance = out_of_fold(model, inputs[: len(labeled)], fold, len(folds.train), runtime).clip(1e-12, 1)
    # Each model saw another mix of labeled and unlabeled rows: move its odds to the study's mix.
    seen_share = (folds.train @ (folds.weight * folds.target) / (folds.train @ folds.weight))[fold]
    odds = chance[:, 1] / chance[:, 0] * (1 - seen_share) / seen_share * share / (1 - share)
    labeling, floor = odds / (1 + odds), _FLOOR * share
    return labeling.clip(min=floor), int((labeling < floor).sum())
