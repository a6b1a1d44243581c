"""The propensity score π_t(x) = P(T = t | x), known by design or learned (Rosenbaum and Rubin, 1983).

Both kinds are a `Propensity`, so the rest of the library need not tell them apart.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar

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

# With this many unlabeled rows per labeled one, the error of a propensity fitted on them alone is negligible.
UNLABELED_ONLY_RATIO = 10
_UNLABELED_FOLDS = 2  # half of so many rows is still plenty, and each further fold costs a training
_SUM_TOLERANCE = 0.01  # lets thirds be written as 0.33
_ROUNDING = 1e-6  # of probabilities that were computed in float32


class Propensity(ABC):
    """A model of the treatment given the covariates. Predictions are (rows, arms), and not yet clipped."""

    is_known: ClassVar[bool]  # if so it has no error, and the score needs no term for one
    n_folds: int  # 1 when no row had to be held out
    n_rows: int  # how many rows took part in the fit
    saw_labeled: bool  # whether labeled rows were among them
    unlabeled_fold_seed: int | None  # of the unlabeled rows' folds, if they have any

    @abstractmethod
    def predict(self, rows: Rows, inputs: DeviceInputs, fold: Tensor) -> Tensor:
        """For the study's unlabeled rows, whose `fold` is that of their cluster's labeled rows."""

    @abstractmethod
    def predict_new(self, rows: Rows, inputs: DeviceInputs) -> Tensor:
        """For rows from outside the study, which no fold has seen."""

    @property
    def classifier(self) -> FoldModel | None:
        """What was trained, if anything was."""
        return None

    @property
    def trained_on_scored_rows(self) -> bool:
        """Whether an unlabeled row's own treatment may have shaped its prediction."""
        return not self.is_known and self.unlabeled_fold_seed is None

    def training_curves(self) -> Tensor | None:
        return None if self.classifier is None else self.classifier.training_curves()


@dataclass(frozen=True)
class KnownPropensity(Propensity):
    """A propensity that the user knows, as in a trial. Without a treatment it is 1."""

    # For each arm, a number or the index of a user's column. The control gets the rest if it has neither.
    sources: list[float | int | None]

    is_known = True
    n_folds = 1
    n_rows = 0
    saw_labeled = False
    unlabeled_fold_seed = None

    @property
    def is_constant(self) -> bool:
        """Whether it is the same on every row, as under simple randomization."""
        return not any(isinstance(source, int) for source in self.sources)

    def values(self, rows: Rows) -> np.ndarray:
        """(rows, arms), and NaN where the user's column is blank."""
        by_arm = []
        for source in self.sources:
            if isinstance(source, int):
                by_arm.append(rows.known_propensity[:, source])
            else:
                by_arm.append(np.full(len(rows), source or 0.0))
        if self.sources[0] is None:
            by_arm[0] = 1 - np.sum(by_arm, axis=0)
        return np.column_stack(by_arm)

    def predict(self, rows: Rows, inputs: DeviceInputs, fold: Tensor) -> Tensor:
        return as_tensor(self.values(rows), inputs.device)

    def predict_new(self, rows: Rows, inputs: DeviceInputs) -> Tensor:
        """The values of the new table, which nothing has checked yet."""
        values = self.values(rows)
        is_negative = (values < -_ROUNDING).any(axis=1)
        misses_one = np.abs(values.sum(axis=1) - 1) > _SUM_TOLERANCE + _ROUNDING
        wrong = rows.position[is_negative | misses_one]
        if len(wrong):
            raise InputError(
                f"The known propensities of the arms do not add up to 1 in data row {wrong[0] + 1}. Correct them."
            )
        return as_tensor(values, inputs.device)


@dataclass(frozen=True)
class LearnedPropensity(Propensity):
    """A classifier for each fold, with any correction of its level."""

    model: FoldModel
    n_folds: int
    saw_labeled: bool
    n_rows: int
    unlabeled_fold_seed: int | None
    factors: np.ndarray | None = None  # (labeled folds, arms) multipliers of the odds, if the level was off

    is_known = False

    @property
    def classifier(self) -> FoldModel:
        return self.model

    def predict(self, rows: Rows, inputs: DeviceInputs, fold: Tensor) -> Tensor:
        held_out = fold
        if self.unlabeled_fold_seed is not None:
            held_out = as_tensor(random_folds(rows, self.n_folds, self.unlabeled_fold_seed), fold.device)
            if self.saw_labeled:  # then its folds are the labeled rows', and a cluster keeps its own
                held_out = torch.where(fold == NO_FOLD, held_out, fold)
        probability = self.model.predict(inputs, fold_shares(held_out, self.n_folds))
        return self.shifted(probability, fold)

    def predict_new(self, rows: Rows, inputs: DeviceInputs) -> Tensor:
        no_fold = torch.full((len(rows),), NO_FOLD, device=inputs.device)
        probability = self.model.predict(inputs, fold_shares(no_fold, self.n_folds))
        return self.shifted(probability, no_fold)

    def shifted(self, probability: Tensor, fold: Tensor) -> Tensor:
        """The probabilities after the correction of their level: π_t f_t / Σₐ πₐ fₐ, for factors f."""
        if self.factors is None:
            return probability
        factors = fold_shares(fold, len(self.factors)).T @ as_tensor(self.factors, probability.device)
        odds = probability.clamp(LOWEST_PROBABILITY, 1) * factors
        return odds / odds.sum(dim=1, keepdim=True)


def known_propensities(model: Any) -> dict[Hashable, float | str] | None:
    """The user's known values by arm, where the key None stands for each treated arm. None for a learner."""
    if not isinstance(model, Real | str | Mapping):
        return None
    given = dict(model) if isinstance(model, Mapping) else {None: model}
    known: dict[Hashable, float | str] = {}
    for level, source in given.items():
        if isinstance(source, str):
            known[level] = source
        elif isinstance(source, Real) and 0 < float(source) < 1:
            known[level] = float(source)
        else:
            raise InputError(
                f"A known propensity must lie strictly between 0 and 1, or name a column: {source!r}."
            )
    return known


def bind_known(known: dict[Hashable, float | str], study: Study) -> KnownPropensity:
    """Match the user's known values to the study's arms, and check that they add up to 1."""
    sources: list[float | int | None] = [None] * len(study.arms)
    columns = iter(range(len(known)))
    for level, source in known.items():
        arm = 1 if level is None else find_arm(study.arms, level, "propensity_model's key")
        sources[arm] = next(columns) if isinstance(source, str) else source
    n_arms = len(study.arms)
    number = known.get(None)
    if isinstance(number, float) and n_arms > 2:
        sources[1:] = [_of_each_treated_arm(number, n_arms)] * (n_arms - 1)
    if None in sources[1:]:
        example = dict.fromkeys(study.arms[1:], round(1 / n_arms, 3))
        raise InputError(f"Give a known propensity for each treated arm, as in {example}.")
    propensity = KnownPropensity(sources)
    values = propensity.values(study.labeled)
    if values.min() < -_ROUNDING or not np.allclose(values.sum(axis=1), 1, atol=_SUM_TOLERANCE):
        raise InputError("The known propensities of the arms do not add up to 1 on every row. Correct them.")
    return propensity


def _of_each_treated_arm(number: float, n_arms: int) -> float:
    """One number for several treated arms. An equal share may be rounded to two or more decimals, as 0.33 is."""
    if any(number == round(1 / n_arms, digits) for digits in range(2, 17)):
        return 1 / n_arms
    if number * (n_arms - 1) > 1 - _ROUNDING:
        raise InputError(
            f"A propensity of {number:g} for each of the {n_arms - 1} treated arms leaves none for the control. "
            f"Give {1 / n_arms:.3f} for equal arms, or a mapping with a known propensity for each treated arm."
        )
    return number


def assumed_shares(model: Any, propensity: KnownPropensity) -> list[str]:
    """A sentence on what a single number was taken to mean, if there are several treated arms."""
    n_arms = len(propensity.sources)
    if not isinstance(model, Real) or n_arms <= 2:
        return []
    each = propensity.sources[1] or 0.0
    if each == 1 / n_arms:
        return [f"The known propensity is taken as 1/{n_arms} for each of the {n_arms} arms."]
    rest = 1 - each * (n_arms - 1)
    return [
        f"The known propensity is taken as {each:g} for each treated arm, which leaves {rest:g} for the control."
    ]


def propensity_folds(
    study: Study,
    seen: Rows,
    fold: np.ndarray,
    labeling: np.ndarray,
    labeled_at_random: bool,
    pretrains: bool,
    seed: int,
) -> TrainingFolds:
    """The propensity's training sets. `seen` are the sampled unlabeled rows that have a treatment.

    Plenty of unlabeled rows train it alone, and then no labeled row needs holding out. Otherwise it is cross-fitted
    on all rows with a treatment. A propensity that `pretrains` the outcome model reaches the unlabeled rows' scores
    through it, so those rows share the labeled rows' folds.
    """
    labeled = study.labeled
    has_every_arm = len(np.unique(seen.arm)) == len(study.arms)
    are_plenty = len(seen) >= UNLABELED_ONLY_RATIO * len(labeled) and has_every_arm
    shares_folds = pretrains or (study.uses_surrogates and study.roles.folds is not None)

    n_folds = fold.max() + 1
    if are_plenty and labeled_at_random and not study.n_clusters and not shares_folds:
        rows = seen
        folds = np.full(len(seen), NO_FOLD)
        n_folds = _UNLABELED_FOLDS
    elif labeled_at_random:
        rows, folds = with_unlabeled(study, fold, seen)
    elif study.reads_unlabeled_treatments and len(seen):
        # Together the rows represent the population, once the sample stands for all unlabeled rows.
        seen = replace(seen, weight=seen.weight * study.unlabeled.n_rows / len(seen))
        rows, folds = with_unlabeled(study, fold, seen)
    else:
        rows = replace(labeled, weight=labeled.weight / labeling)
        folds = fold

    if study.uses_surrogates or pretrains:
        # The unlabeled rows' treatments then enter their own scores, so those rows are held out too.
        folds = np.where(folds == NO_FOLD, random_folds(rows, n_folds, seed), folds)
    training = training_folds(study.schema.inputs(rows), rows, rows.arm, folds, seed, "propensity")
    return replace(training, surrogates=rows.s, is_labeled=rows.is_labeled)


def fit_propensity(
    study: Study,
    learner: StackedLearner,
    folds: TrainingFolds,
    unlabeled_fold_seed: int | None,
    runtime: Runtime,
) -> LearnedPropensity:
    """Train on the given sets, or with several devices on every unlabeled row."""
    n_folds, n_rows = folds.train.shape
    saw_labeled = bool(folds.labeled.any())
    if not runtime.distributed or learner.shares_devices:
        model = learner.fit_classes(folds, len(study.arms), runtime)
        return LearnedPropensity(model, n_folds, saw_labeled, n_rows, unlabeled_fold_seed)
    if n_folds > 1 or not study.unlabeled.shards:
        raise InputError(
            "Several devices only train a propensity on unlabeled rows that are too many to hold, and only when "
            "those have a treatment, labeling is random and there are no clusters or surrogates. This fit needs "
            "one device: drop devices, num_nodes and strategy from trainer, or give devices=[index]."
        )
    readers = [partial(_rows_with_treatment, shard) for shard in study.unlabeled.shards]
    model = learner.fit_distributed(folds, readers, len(study.arms), runtime)
    n_rows = study.unlabeled.n_with_treatment
    return LearnedPropensity(model, n_folds, saw_labeled, n_rows, unlabeled_fold_seed)


def _rows_with_treatment(shard: Shard) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    for chunk in shard.chunks():
        rows = chunk[chunk.arm >= 0]
        yield rows.x, rows.arm, rows.weight


def with_right_level(
    study: Study, model: LearnedPropensity, propensity: np.ndarray, fold: np.ndarray, labeling: np.ndarray
) -> tuple[LearnedPropensity, np.ndarray, list[Finding]]:
    """Shift the log odds if the labeled rows show them to be off. Each fold's shift comes from the other folds.

    Returns the model, its predictions for the labeled rows, and a note if anything was shifted.
    """
    labeled = study.labeled
    weight = labeled.weight / labeling
    levels = arm_levels(labeled, weight, propensity)
    if min(level.p_value for level in levels) >= LEVEL:
        return model, propensity, []

    factors = []
    for held_out in range(fold.max() + 1):
        others = fold != held_out
        factors.append(arm_factors(labeled.arm[others], weight[others], propensity[others]))
    model = replace(model, factors=np.array(factors))
    shifted = model.shifted(torch.as_tensor(propensity), torch.as_tensor(fold)).numpy()

    worst = min(range(1, len(levels)), key=lambda arm: levels[arm].p_value)
    level = levels[worst]
    finding = note(
        "propensity_shifted", arm=study.arms[worst], observed=level.observed, expected=level.expected
    )
    return model, shifted, [finding]
