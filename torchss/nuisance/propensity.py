"""Which rows train the propensity, and the correction of its level."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.data.arms import find_arm
from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.data.unlabeled.shards import Shard
from torchss.errors import Finding, InputError, note
from torchss.learners.models import DeviceInputs, FoldModel
from torchss.learners.stacked import StackedLearner, TrainingFolds
from torchss.nuisance.folds import NO_FOLD, fold_shares, random_folds, training_folds, with_unlabeled
from torchss.nuisance.levels import LEVEL, LOWEST_PROBABILITY, arm_factors, arm_levels
from torchss.runtime.devices import as_tensor
from torchss.runtime.execution import Runtime

# MERGED: A propensity that the user knows, as in a trial.


SUM_TOLERANCE = 0.01  # lets thirds be written as 0.33


@dataclass(frozen=True)
class KnownPropensity:
    """For each arm, a number or the index of a user's column. Control gets the rest if it has neither."""

    sources: list[float | int | None]

    is_known = True
    n_folds = 1
    n_rows = 0
    saw_labeled = False

    def values(self, rows: Rows) -> np.ndarray:
        given = [
            rows.known_propensity[:, source] if isinstance(source, int) else np.full(len(rows), source or 0.0)
            for source in self.sources
        ]
        if self.sources[0] is None:
            given[0] = 1 - np.sum(given, axis=0)
        return np.column_stack(given)

    def predict(self, rows: Rows, inputs: DeviceInputs, fold: Tensor) -> Tensor:
        return as_tensor(self.values(rows), inputs.device)

    def training_curves(self) -> None:
        return None


def known_propensities(model: Any) -> dict[Hashable, float | str] | None:
    """Known values by arm, where the key None stands for the one treated arm."""
    if not isinstance(model, Real | str | Mapping):
        return None
    known = dict(model) if isinstance(model, Mapping) else {None: model}
    for source in known.values():
        if not isinstance(source, str) and not (isinstance(source, Real) and 0 < float(source) < 1):
            raise InputError(
                f"A known propensity must lie strictly between 0 and 1, or name a column: {source!r}."
            )
    return {level: source if isinstance(source, str) else float(source) for level, source in known.items()}


def bind_known(known: dict[Hashable, float | str], study: Study) -> KnownPropensity:
    sources: list[float | int | None] = [None] * len(study.arms)
    columns = iter(range(len(known)))
    for level, source in known.items():
        arm = 1 if level is None else find_arm(study.arms, level, "propensity_model's key")
        sources[arm] = next(columns) if isinstance(source, str) else source
    if None in sources[1:]:
        raise InputError(
            f"Give a known propensity for each treated arm, as in {dict.fromkeys(study.arms[1:], 0.25)}."
        )
    bound = KnownPropensity(sources)
    values = bound.values(study.labeled)
    if values.min() < -1e-6 or not np.allclose(values.sum(axis=1), 1, atol=SUM_TOLERANCE):
        raise InputError("The known propensities of the arms do not add up to 1 on every row. Correct them.")
    return bound


# MERGED: Which rows train the propensity, and the correction of its level.


# With this many unlabeled rows per labeled one, the error of a propensity fitted on them alone is negligible.
UNLABELED_ONLY_RATIO = 10
_UNLABELED_FOLDS = 2  # half of so many rows is still plenty, and each further fold costs a training


@dataclass(frozen=True)
class LearnedPropensity:
    model: FoldModel
    n_folds: int  # 1 when no row had to be held out
    saw_labeled: bool
    n_rows: int  # how many rows took part in the fit
    unlabeled_fold_seed: int | None  # of the unlabeled rows' folds, if they have any
    factors: np.ndarray | None = None  # (labeled folds, arms) multipliers of the odds, if the level was off

    is_known = False

    def predict(self, rows: Rows, inputs: DeviceInputs, fold: Tensor) -> Tensor:
        """For unlabeled rows, whose `fold` is that of their cluster's labeled rows."""
        held_out = fold
        if self.unlabeled_fold_seed is not None:
            spare = as_tensor(random_folds(rows, self.n_folds, self.unlabeled_fold_seed), fold.device)
            held_out = torch.where(fold == NO_FOLD, spare, fold) if self.saw_labeled else spare
        return self.shifted(self.model.predict(inputs, fold_shares(held_out, self.n_folds)), fold)

    def shifted(self, probability: Tensor, fold: Tensor) -> Tensor:
        if self.factors is None:
            return probability
        factors = fold_shares(fold, len(self.factors)).T @ as_tensor(self.factors, probability.device)
        odds = probability.clamp(LOWEST_PROBABILITY, 1) * factors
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
        rows, folds, n_folds = seen, np.full(len(seen), NO_FOLD), _UNLABELED_FOLDS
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
        folds = np.where(folds == NO_FOLD, random_folds(rows, n_folds, seed), folds)
    training = training_folds(study.schema.inputs(rows), rows, rows.arm, folds, seed, "propensity")
    return replace(training, surrogates=rows.s, is_labeled=~np.isnan(rows.y)), rows is not seen


def fit_propensity(
    study: Study,
    learner: StackedLearner,
    folds: TrainingFolds,
    saw_labeled: bool,
    unlabeled_fold_seed: int | None,
    runtime: Runtime,
) -> LearnedPropensity:
    n_folds, n_rows = folds.train.shape
    if not runtime.distributed or learner.shares_devices:
        return LearnedPropensity(
            learner.fit_classes(folds, len(study.arms), runtime),
            n_folds,
            saw_labeled,
            n_rows,
            unlabeled_fold_seed,
        )
    if n_folds > 1 or not study.unlabeled.shards:
        raise InputError(
            "Several devices only train a propensity on unlabeled rows that are too many to hold, and only when "
            "those have a treatment, labeling is random and there are no clusters or surrogates. This fit needs "
            "one device: drop devices, num_nodes and strategy from trainer, or give devices=[index]."
        )
    readers = [partial(_rows_with_treatment, shard) for shard in study.unlabeled.shards]
    model = learner.fit_distributed(folds, readers, len(study.arms), runtime)
    return LearnedPropensity(
        model, n_folds, saw_labeled, study.unlabeled.n_with_treatment, unlabeled_fold_seed
    )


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
    finding = note(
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
