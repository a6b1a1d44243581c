"""Which rows train the propensity, and the correction of its level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.data.unlabeled import Shard
from torchss.errors import Finding, InputError, fact
from torchss.learners.models import DeviceInputs, FoldModel
from torchss.learners.stacked import StackedLearner, TrainingFolds
from torchss.nuisance.folds import NO_FOLD, fold_shares, spare_folds, training_folds, with_unlabeled
from torchss.nuisance.levels import LEVEL, LOWEST_CHANCE, arm_factors, arm_levels
from torchss.runtime.devices import as_tensor
from torchss.runtime.execution import Runtime

# With this many unlabeled rows per labeled one, the error of a propensity fitted on them alone is negligible.
UNLABELED_ONLY_RATIO = 10
_SPARE_FOLDS = 2  # half of so many rows is still plenty, and each further fold costs a training


@dataclass(frozen=True)
class LearnedPropensity:
    model: FoldModel
    n_folds: int  # 1 when no row had to be held out
    saw_labeled: bool
    n_rows: int  # how many rows took part in the fit
    spare_seed: int | None  # of the unlabeled rows' folds, if they have any
    factors: np.ndarray | None = None  # (labeled folds, arms) multipliers of the odds, if the level was off

    def predict(self, rows: Rows, inputs: DeviceInputs, fold: Tensor) -> Tensor:
        """For unlabeled rows, whose `fold` is that of their cluster's labeled rows."""
        held_out = fold
        if self.spare_seed is not None:
            spare = as_tensor(spare_folds(rows, self.n_folds, self.spare_seed), fold.device)
            held_out = torch.where(fold == NO_FOLD, spare, fold) if self.saw_labeled else spare
        return self.shifted(self.model.predict(inputs, fold_shares(held_out, self.n_folds)), fold)

    def shifted(self, chance: Tensor, fold: Tensor) -> Tensor:
        if self.factors is None:
            return chance
        factors = fold_shares(fold, len(self.factors)).T @ as_tensor(self.factors, chance.device)
        odds = chance.clamp(LOWEST_CHANCE, 1) * factors
        return odds / odds.sum(dim=1, keepdim=True)

    def training_curves(self) -> Tensor | None:
        return self.model.training_curves()


def propensity_folds(
    study: Study, fold: np.ndarray, labeling: np.ndarray, labeled_at_random: bool, teaches: bool, seed: int
) -> tuple[TrainingFolds, bool]:
    """The training sets, and whether labeled rows are among them.

    A propensity that `teaches` an outcome model reaches unlabeled rows through it, so they share its folds.
    """
    labeled, sample = study.labeled, study.unlabeled.sample
    seen = sample if (sample.arm >= 0).all() else sample[sample.arm >= 0]
    plenty = len(seen) >= UNLABELED_ONLY_RATIO * len(labeled) and len(np.unique(seen.arm)) == len(study.arms)
    n_folds, fixed = fold.max() + 1, teaches or (study.uses_surrogates and study.roles.folds is not None)
    if plenty and labeled_at_random and not study.n_clusters and not fixed:
        rows, folds, n_folds = seen, np.full(len(seen), NO_FOLD), _SPARE_FOLDS
    elif labeled_at_random:
        rows, folds = with_unlabeled(study, fold, seen)
    elif study.reads_unlabeled_treatments and len(seen):
        # Together the rows represent the population, once the sample stands for all unlabeled rows.
        seen = replace(seen, weight=seen.weight * study.unlabeled.n_rows / len(seen))
        rows, folds = with_unlabeled(study, fold, seen)
    else:
        rows, folds = replace(labeled, weight=labeled.weight / labeling), fold
    # Unlabeled rows' treatments then reach their scores, so they are held out.
    if study.uses_surrogates or teaches:
        folds = np.where(folds == NO_FOLD, spare_folds(rows, n_folds, seed), folds)
    training = training_folds(study.schema.inputs(rows), rows, rows.arm, folds, seed, "propensity")
    return replace(training, surrogates=rows.s, is_labeled=~np.isnan(rows.y)), rows is not seen


def fit_propensity(
    study: Study,
    learner: StackedLearner,
    folds: TrainingFolds,
    saw_labeled: bool,
    spare_seed: int | None,
    runtime: Runtime,
) -> LearnedPropensity:
    n_folds, n_rows = folds.train.shape
    if not runtime.distributed or learner.shares_devices:
        return LearnedPropensity(
            learner.fit_classes(folds, len(study.arms), runtime), n_folds, saw_labeled, n_rows, spare_seed
        )
    if n_folds > 1 or not study.unlabeled.shards:
        raise InputError(
            "Several devices only train a propensity on unlabeled rows that are too many to hold, and only when "
            "those have a treatment, labeling is random and there are no clusters or surrogates. This fit needs "
            "one device: drop devices, num_nodes and strategy from trainer, or give devices=[index]."
        )
    readers = [partial(_rows_with_treatment, shard) for shard in study.unlabeled.shards]
    model = learner.fit_distributed(folds, readers, len(study.arms), runtime)
    return LearnedPropensity(model, n_folds, saw_labeled, study.unlabeled.n_with_treatment, spare_seed)


def with_right_level(
    study: Study, model: LearnedPropensity, propensity: np.ndarray, fold: np.ndarray, labeling: np.ndarray
) -> tuple[LearnedPropensity, np.ndarray, list[Finding]]:
    """Shift the log odds if the labeled rows show them to be off. Each fold's shift comes from the others."""
    labeled, weight = study.labeled, study.labeled.weight / labeling
    levels = arm_levels(labeled, weight, propensity)
    if min(level.p_value for level in levels) >= LEVEL:
        return model, propensity, []
    others = fold != np.arange(fold.max() + 1)[:, None]
    factors = np.array([arm_factors(labeled.arm[rows], weight[rows], propensity[rows]) for rows in others])
    model = replace(model, factors=factors)
    arm = min(range(1, len(levels)), key=lambda arm: levels[arm].p_value)
    finding = fact(
        "propensity_shifted",
        arm=study.arms[arm],
        observed=levels[arm].observed,
        expected=levels[arm].expected,
    )
    return model, model.shifted(torch.as_tensor(propensity), torch.as_tensor(fold)).numpy(), [finding]


def _rows_with_treatment(shard: Shard) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    for chunk in shard.chunks():
        rows = chunk[chunk.arm >= 0]
        yield rows.x, rows.arm, rows.weight
