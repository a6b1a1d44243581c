"""Folds, and which rows train which model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows, join
from torchss.data.schema import feature_names
from torchss.data.study import Study
from torchss.data.unlabeled import Shard
from torchss.errors import EstimationError, InputError
from torchss.learners.stacked import FoldModel, Learner, OutcomeFolds, OutcomeModel, TrainingFolds
from torchss.runtime.execution import Runtime, to_device

# With this many unlabeled rows per labeled one, the error of a propensity fitted on them alone is negligible.
UNLABELED_ONLY_RATIO = 10
MOST_CLIPPED_SHARE = 0.01  # of the labeled rows; past it, overlap counts as poor
_LABELING_FLOOR = 0.02  # of the overall labeled share
_POPULATION_ROWS = 10_000


@dataclass(frozen=True)
class KnownPropensity:
    """For each arm, a number or the index of a user's column. Control gets the rest if it has neither."""

    sources: list[float | int | None]

    def evaluate(self, columns: Tensor) -> Tensor:
        given = [
            columns[:, source]
            if isinstance(source, int)
            else columns.new_full((len(columns),), source or 0.0)
            for source in self.sources
        ]
        if self.sources[0] is None:
            given[0] = 1 - torch.stack(given).sum(0)
        return torch.stack(given, dim=1)


@dataclass(frozen=True)
class Recipe:
    propensity: Learner | KnownPropensity
    outcome: Learner
    labeling: Learner | None  # None unless the chance of being labeled is to be estimated
    n_folds: int
    clip: float


@dataclass(frozen=True)
class CrossFit:
    """The nuisance models of one random split. Arrays have one entry per labeled row."""

    fold: np.ndarray
    propensity_model: FoldModel | KnownPropensity
    propensity_folds: int  # 1 when fitted on the unlabeled rows alone
    propensity_rows: int  # how many rows took part in that fit
    propensity: np.ndarray  # (n, arms), out of fold and not yet clipped
    floor: np.ndarray  # (arms,) the clipping bounds
    labeling: np.ndarray  # ρ
    n_labeling_clipped: int
    outcome_models: list[OutcomeModel]

    @property
    def n_folds(self) -> int:
        return int(self.fold.max()) + 1

    def own_propensity(self, arm: np.ndarray) -> np.ndarray:
        return np.clip(self.propensity, self.floor, 1)[np.arange(len(arm)), arm]


def cross_fit(study: Study, recipe: Recipe, seed: int, repeat: int, runtime: Runtime) -> CrossFit:
    random = np.random.default_rng([seed, 1, repeat])
    labeled, n_arms = study.labeled, len(study.arms)
    fold = assign_folds(study, recipe.n_folds, random)
    seeds = random.integers(2**31 - 1, size=3).tolist()
    labeling, n_labeling_clipped = _labeling(study, recipe, fold, seeds[0], runtime.portion(0, 0.1))

    model: FoldModel | KnownPropensity
    if isinstance(recipe.propensity, KnownPropensity):
        model, n_models, n_rows = recipe.propensity, 1, 0
        propensity = model.evaluate(torch.as_tensor(labeled.known_propensity)).numpy()
    else:
        task = _propensity_task(study, recipe, fold, labeling, seeds[1])
        (n_models, n_rows), portion = task.train.shape, runtime.portion(0.1, 0.4)
        if runtime.distributed:
            _require_rows_to_share(study, n_models)
            sources = [partial(_rows_with_treatment, shard) for shard in study.unlabeled.shards]
            model = recipe.propensity.fit_distributed(task, sources, n_arms, portion)
            n_rows = study.unlabeled.n_with_treatment
        else:
            model = recipe.propensity.fit_classes(task, n_arms, portion)
        propensity = _out_of_fold(model, labeled.x, fold if n_models > 1 else 0 * fold, runtime)

    # An arm that is rare everywhere is no failure of overlap, so its bound follows its share.
    shares = np.bincount(labeled.arm, labeled.weight / labeling) / (labeled.weight / labeling).sum()
    floor = np.maximum(np.minimum(recipe.clip, shares / 10), 1e-12)
    fitted = CrossFit(fold, model, n_models, n_rows, propensity, floor, labeling, n_labeling_clipped, [])
    outcome_task = OutcomeFolds(
        labeled=_task(study, labeled, labeled.y[:, None], fold, seeds[2]),
        arm=labeled.arm,
        n_arms=n_arms,
        inverse_probability=labeling.mean() / (fitted.own_propensity(labeled.arm) * labeling),
        population=np.vstack([labeled.x, study.unlabeled.sample.x[:_POPULATION_ROWS]]),
    )
    return replace(fitted, outcome_models=recipe.outcome.fit_outcome(outcome_task, runtime.portion(0.4, 1)))


def assign_folds(study: Study, n_folds: int, random: np.random.Generator) -> np.ndarray:
    """Folds stratified by arm that hold whole clusters. They never depend on an outcome."""
    arm, cluster = study.labeled.arm, study.labeled.cluster
    if study.given_folds is not None:
        fold = study.given_folds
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
        if per_fold.sum() - per_fold.max() < 4:
            raise InputError(
                f"Nearly all labeled rows of arm {level!r} fall in one fold, so too few are left to train "
                "on. Spread them over more folds or clusters."
            )
    return fold


def fold_shares(fold: Tensor | None, n_folds: int, x: Tensor) -> Tensor:
    """(folds, rows): a labeled row takes the model that left it out, an unlabeled row the average."""
    if fold is None or n_folds == 1:
        return x.new_full((n_folds, len(x)), 1 / n_folds)
    return (torch.arange(n_folds, device=x.device)[:, None] == fold).to(x.dtype)


def _groups(rows: Rows) -> np.ndarray:
    return np.where(rows.cluster < 0, np.arange(len(rows)), rows.cluster)


def _task(study: Study, rows: Rows, target: np.ndarray, fold: np.ndarray, seed: int) -> TrainingFolds:
    """Rows with fold -1 train every model."""
    train = fold != np.arange(max(fold.max(), 0) + 1)[:, None]
    names = feature_names(study.covariates) or ["constant"]
    return TrainingFolds(rows.x, target, train, rows.weight / rows.weight.mean(), _groups(rows), names, seed)


def _with_unlabeled(study: Study, fold: np.ndarray, unlabeled: Rows) -> tuple[Rows, np.ndarray]:
    """Labeled rows, then unlabeled ones, which are held out only along with labeled rows of their cluster."""
    fold_of_cluster = np.full(study.n_clusters + 1, -1)
    if study.n_clusters:
        fold_of_cluster[study.labeled.cluster] = fold
    return join([study.labeled, unlabeled]), np.r_[fold, fold_of_cluster[unlabeled.cluster]]


def _propensity_task(
    study: Study, recipe: Recipe, fold: np.ndarray, labeling: np.ndarray, seed: int
) -> TrainingFolds:
    labeled, sample = study.labeled, study.unlabeled.sample
    seen = sample if (sample.arm >= 0).all() else sample[sample.arm >= 0]
    labeled_at_random = recipe.labeling is None and study.roles.labeling is None
    plenty = len(seen) >= UNLABELED_ONLY_RATIO * len(labeled) and len(np.unique(seen.arm)) == len(study.arms)
    if plenty and labeled_at_random and not study.n_clusters:
        return _task(study, seen, seen.arm, np.full(len(seen), -1), seed)
    if labeled_at_random:
        rows, folds = _with_unlabeled(study, fold, seen)
    elif len(seen) == len(sample) and len(sample):
        # Together the rows represent the population, once the sample stands for all unlabeled rows.
        seen = replace(seen, weight=seen.weight * study.unlabeled.n_rows / len(sample))
        rows, folds = _with_unlabeled(study, fold, seen)
    else:
        rows, folds = replace(labeled, weight=labeled.weight / labeling), fold
    return _task(study, rows, rows.arm, folds, seed)


def _require_rows_to_share(study: Study, n_models: int) -> None:
    if n_models > 1 or not study.unlabeled.shards:
        raise InputError(
            "Several devices only train a propensity on unlabeled rows that are too many to hold, and only when "
            "those have a treatment, labeling is random and there are no clusters. This fit needs one device: "
            "drop devices, num_nodes and strategy from trainer, or give devices=[index]."
        )


def _rows_with_treatment(shard: Shard) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    for chunk in shard.chunks():
        rows = chunk[chunk.arm >= 0]
        yield rows.x, rows.arm, rows.weight


def _labeling(
    study: Study, recipe: Recipe, fold: np.ndarray, seed: int, runtime: Runtime
) -> tuple[np.ndarray, int]:
    labeled, sample = study.labeled, study.unlabeled.sample
    if study.roles.labeling is not None:
        return labeled.known_labeling, 0
    share = labeled.weight.sum() / (labeled.weight.sum() + study.unlabeled.total_weight)
    if recipe.labeling is None or not len(sample):
        return np.full(len(labeled), share), 0

    rows, folds = _with_unlabeled(study, fold, sample)
    task = _task(study, rows, (np.arange(len(rows)) < len(labeled)).astype(np.int64), folds, seed)
    if study.unlabeled.all_have_treatment:
        arms = np.arange(1, len(study.arms))
        x = np.column_stack([rows.x, rows.arm[:, None] == arms])
        task = replace(task, x=x, names=task.names + [f"arm {arm}" for arm in arms])
    chance = _out_of_fold(
        recipe.labeling.fit_classes(task, 2, runtime), task.x[: len(labeled)], fold, runtime
    )
    # Each model saw its own mix of labeled and unlabeled rows: move its odds to the study's mix.
    seen_share = (task.train @ (task.weight * task.target) / (task.train @ task.weight))[fold]
    chance = chance.clip(1e-12, 1)
    odds = chance[:, 1] / chance[:, 0] * (1 - seen_share) / seen_share * share / (1 - share)
    labeling, floor = odds / (1 + odds), _LABELING_FLOOR * share
    return labeling.clip(min=floor), int((labeling < floor).sum())


def _out_of_fold(model: FoldModel, x: np.ndarray, fold: np.ndarray, runtime: Runtime) -> np.ndarray:
    model, n_folds, pieces = to_device(model, runtime.device), int(fold.max()) + 1, []
    for rows, folds in zip(torch.as_tensor(x).split(8192), torch.as_tensor(fold).split(8192), strict=True):
        rows = rows.to(runtime.device)
        pieces.append(model.predict(rows, fold_shares(folds.to(runtime.device), n_folds, rows)).cpu())
    chance = torch.cat(pieces).numpy()
    if not np.isfinite(chance).all():
        raise EstimationError("The propensity model predicted NaN. Check that learner, or use another.")
    return chance
