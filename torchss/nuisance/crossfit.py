"""Fit the nuisance models of one random split."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchss.data.rows import Rows, join
from torchss.data.study import Study
from torchss.errors import Finding
from torchss.learners.models import OutcomeModel
from torchss.learners.stacked import OutcomeFolds, StackedLearner
from torchss.nuisance.folds import (
    NO_FOLD,
    assign_folds,
    cluster_folds,
    out_of_fold,
    random_folds,
    training_folds,
)
from torchss.nuisance.labeling import LearnedLabeling, labeling_probabilities
from torchss.nuisance.propensity import (
    KnownPropensity,
    LearnedPropensity,
    fit_propensity,
    propensity_folds,
    with_right_level,
)
from torchss.runtime.execution import Runtime

MOST_CLIPPED_SHARE = 0.01  # of the labeled rows; past it, overlap counts as poor
_RARE_ARM_RATIO = 10  # an arm that is rare everywhere is no failure of overlap: its bound follows its share
_POPULATION_ROWS = 10_000  # enough to place the quantiles of a covariate


@dataclass(frozen=True)
class NuisanceLearners:
    propensity: StackedLearner | KnownPropensity
    outcome: StackedLearner
    labeling: StackedLearner | None  # None unless the chance of being labeled is to be estimated

    def for_one_fit(self) -> "NuisanceLearners":
        """Roles that were given the same learner get the same copy."""
        outcome = self.outcome.for_one_fit()

        def copy_of(learner: Any) -> Any:
            if not isinstance(learner, StackedLearner):
                return learner
            return (
                outcome
                if learner is self.outcome or (outcome.wants_pretraining and learner == self.outcome)
                else learner.for_one_fit()
            )

        return NuisanceLearners(copy_of(self.propensity), outcome, copy_of(self.labeling))


@dataclass(frozen=True)
class CrossFit:
    """The nuisance models of one random split. Arrays have one entry per labeled row."""

    fold: np.ndarray
    cluster_fold: np.ndarray  # by cluster, for unlabeled rows: a model that saw it would carry its effect
    unlabeled_fold_seed: int | None  # of the other unlabeled rows' folds, if they trained the outcome models
    propensity_model: LearnedPropensity | KnownPropensity
    propensity: np.ndarray  # (n, arms), out of fold and not yet clipped
    floor: np.ndarray  # (arms,) the clipping bounds
    labeling: np.ndarray  # ρ
    n_labeling_clipped: int
    labeling_model: LearnedLabeling | None  # None unless ρ was estimated, and in fits from format version 1
    # By stage, then by arm. Stage 0 knows the covariates, and stage 1, if there is one, the surrogates too.
    outcome_models: list[list[OutcomeModel]]
    findings: list[Finding]

    def unlabeled_folds(self, rows: Rows) -> np.ndarray:
        fold = self.cluster_fold[rows.cluster]
        if self.unlabeled_fold_seed is None:
            return fold
        return np.where(fold == NO_FOLD, random_folds(rows, self.n_folds, self.unlabeled_fold_seed), fold)

    @property
    def n_folds(self) -> int:
        return int(self.fold.max()) + 1

    def propensity_of(self, arm: np.ndarray) -> np.ndarray:
        """(n,) clipped propensities of one arm for each row."""
        return np.clip(self.propensity, self.floor, 1)[np.arange(len(arm)), arm]


def cross_fits(
    study: Study,
    learners: NuisanceLearners,
    n_folds: int,
    n_repeats: int,
    clip: float,
    seed: int,
    runtime: Runtime,
) -> list[CrossFit]:
    learners = learners.for_one_fit()

    def fit_split(repeat: int, portion: Runtime) -> CrossFit:
        return _cross_fit(study, learners, n_folds, clip, [seed, 1, repeat], portion)

    if runtime.parallel and n_repeats > 1 and not runtime.distributed:
        inner = runtime.in_worker()
        return runtime.map(lambda repeat: fit_split(repeat, inner), range(n_repeats))
    return [fit_split(k, runtime.portion(k / n_repeats, (k + 1) / n_repeats)) for k in range(n_repeats)]


def _cross_fit(
    study: Study, learners: NuisanceLearners, n_folds: int, clip: float, seed: list[int], runtime: Runtime
) -> CrossFit:
    random, labeled = np.random.default_rng(seed), study.labeled
    fold, inputs = assign_folds(study, n_folds, random), study.schema.inputs(labeled)
    labeling_seed, propensity_seed, outcome_seed = random.integers(2**31 - 1, size=3).tolist()
    labeling, n_labeling_clipped, labeling_model, findings = labeling_probabilities(
        study, learners.labeling, fold, labeling_seed, runtime.portion(0, 0.1)
    )

    at_random = learners.labeling is None and study.roles.labeling is None
    teaches = _has_lessons(study, learners)
    shared = teaches and learners.propensity is learners.outcome

    model: LearnedPropensity | KnownPropensity
    if isinstance(learners.propensity, KnownPropensity):
        model, propensity = learners.propensity, learners.propensity.values(labeled)
    else:
        folds, saw_labeled = propensity_folds(study, fold, labeling, at_random, shared, propensity_seed)
        unlabeled_fold_seed = propensity_seed if shared or study.uses_surrogates else None
        model = fit_propensity(
            study, learners.propensity, folds, saw_labeled, unlabeled_fold_seed, runtime.portion(0.1, 0.4)
        )
        propensity = out_of_fold(
            model.model, inputs, np.where(saw_labeled, fold, NO_FOLD), model.n_folds, runtime
        )
        model, propensity, shifted = with_right_level(study, model, propensity, fold, labeling)
        findings += learners.propensity.warnings(folds) + shifted

    pretrained = model.model if shared and isinstance(model, LearnedPropensity) else None
    if teaches and not shared:
        lessons, _ = propensity_folds(study, fold, labeling, True, True, propensity_seed)
        pretrained = learners.outcome.fit_classes(lessons, len(study.arms), runtime.portion(0.4, 0.4))

    shares = np.bincount(labeled.arm, labeled.weight / labeling) / (labeled.weight / labeling).sum()
    floor = np.maximum(np.minimum(clip, shares / _RARE_ARM_RATIO), 1e-12)
    fitted = CrossFit(
        fold,
        cluster_folds(study, fold),
        propensity_seed if teaches else None,
        model,
        propensity,
        floor,
        labeling,
        n_labeling_clipped,
        labeling_model,
        [],
        findings,
    )
    inverse_probability = labeling.mean() / (fitted.propensity_of(labeled.arm) * labeling)
    population = join([labeled, study.unlabeled.sample[:_POPULATION_ROWS]])
    n_stages = 1 + study.uses_surrogates

    def fit_stage(stage: int) -> list[OutcomeModel]:
        # Labeling may depend on the surrogates, and a model that does not see them must be weighted for that.
        biased = stage + 1 < n_stages and np.ptp(labeling) > 0
        rows = replace(labeled, weight=labeled.weight / labeling) if biased else labeled
        inputs = study.schema.inputs(rows, with_surrogates=stage > 0)
        outcomes = OutcomeFolds(
            labeled=training_folds(inputs, rows, rows.y[:, None], fold, outcome_seed, "outcome"),
            arm=rows.arm,
            n_arms=len(study.arms),
            inverse_probability=inverse_probability * (labeling / labeling.mean() if biased else 1),
            population=study.schema.inputs(population, with_surrogates=stage > 0).x,
            pretrained=pretrained,
        )
        portion = runtime.portion(0.4, 1).portion(stage / n_stages, (stage + 1) / n_stages)
        return learners.outcome.fit_outcome(outcomes, portion)

    return replace(fitted, outcome_models=[fit_stage(stage) for stage in range(n_stages)])


def _has_lessons(study: Study, learners: NuisanceLearners) -> bool:
    """Whether the outcome's learner wants to learn from the unlabeled rows, and they have something to teach."""
    informative = study.uses_surrogates or (len(study.arms) > 1 and not _is_randomized(learners.propensity))
    return (
        learners.outcome.wants_pretraining
        and informative
        and study.unlabeled.n_with_treatment >= len(study.labeled)
    )


def _is_randomized(propensity: StackedLearner | KnownPropensity) -> bool:
    return isinstance(propensity, KnownPropensity) and not any(
        isinstance(source, int) for source in propensity.sources
    )
