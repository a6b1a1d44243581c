"""Cross-fitting: train every nuisance model of one random split, and keep them by role.

| Role | Models | Symbol |
| --- | --- | --- |
| labeling | whether a row is labeled | ρ |
| seen | whether an unlabeled row shows its treatment, if some are blank | δ |
| guess | the treatment, if some are blank, given the surrogates and any outcome that every row has | q |
| plain_guess | the same without the surrogates, to show what they gain where every row has the outcome | |
| propensity | the treatment, given the covariates | π |
| outcome | the outcome of each arm, given the covariates | φ |
| with_surrogates | the same, given the surrogates too | φ̃ |
| follow_up | the hazards of censoring and of the events, if the outcome is a censored time | G, λ |
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NotRequired, TypedDict

import numpy as np

from torchss.data.rows import Rows, join
from torchss.data.study import Study
from torchss.errors import Finding, warning
from torchss.learners.linear import Linear
from torchss.learners.models import FoldModel, OutcomeModel
from torchss.learners.networks.learner import Networks
from torchss.learners.stacked import OutcomeFolds, StackedLearner
from torchss.nuisance.blanks import (
    HeldOutClassifier,
    fit_guess,
    fit_seen,
    guesses_every_treatment,
    needs_models,
    outcome_is_everywhere,
    seen_weights,
)
from torchss.nuisance.censoring import FittedFollowUp, FollowUp, fit_follow_up
from torchss.nuisance.clipping import clipping_bounds, raised_bound_notes, raised_bounds
from torchss.nuisance.event_times import fit_event_times, held_out_means
from torchss.nuisance.folds import (
    NO_FOLD,
    assign_folds,
    cluster_folds,
    out_of_fold,
    random_folds,
    training_folds,
)
from torchss.nuisance.labeling import Labeling, fit_labeling
from torchss.nuisance.outcome_clues import OutcomeClues
from torchss.nuisance.propensity import (
    KnownPropensity,
    Propensity,
    fit_propensity,
    propensity_folds,
    with_right_level,
)
from torchss.nuisance.settings import Settings
from torchss.runtime.execution import Runtime

_POPULATION_ROWS = 10_000  # enough to place the quantiles of a covariate
_ONE_FOLD_RATIO = (
    10  # unlabeled rows per labeled one; the folds' disagreement then adds under 1% to a variance
)
_SCREENING_RATIO = 5  # unlabeled rows per labeled one, from which their treatments guide the outcome models

OutcomeRole = Literal["outcome", "with_surrogates"]


class Models(TypedDict):
    """The cross-fitted models by role. A known probability is a model like any other."""

    labeling: Labeling
    propensity: Propensity
    outcome: list[OutcomeModel]  # by arm
    with_surrogates: NotRequired[list[OutcomeModel]]
    seen: NotRequired[HeldOutClassifier]  # without it, δ is the share of unlabeled rows with a treatment
    guess: NotRequired[HeldOutClassifier]  # without it, q is π
    plain_guess: NotRequired[HeldOutClassifier]
    outcome_clues: NotRequired[OutcomeClues]  # what q reads of the outcome, if every row has one
    follow_up: NotRequired[FollowUp]  # if the outcome is a censored time


@dataclass(frozen=True)
class CrossFit:
    """The nuisance models of one random split. Arrays have one entry for each labeled row."""

    models: Models
    fold: np.ndarray
    cluster_fold: np.ndarray  # by cluster, for unlabeled rows: a model that saw it would carry its effect
    unlabeled_fold_seed: int | None  # of the other unlabeled rows' folds, if each needs one fold's models
    propensity: np.ndarray  # (n, arms), out of fold and not yet clipped
    floor: np.ndarray  # (arms,) the clipping bounds, below which a row counts as out of an arm's reach
    weight_floor: np.ndarray  # (arms,) the same or higher: the least propensity that a weight divides by
    labeling: np.ndarray  # ρ
    n_labeling_clipped: int
    findings: list[Finding]

    @property
    def n_folds(self) -> int:
        return int(self.fold.max()) + 1

    @property
    def outcome_roles(self) -> list[OutcomeRole]:
        """The outcome models' roles, from the least informed to the best informed."""
        if "with_surrogates" in self.models:
            return ["outcome", "with_surrogates"]
        return ["outcome"]

    def response(self, labeled: Rows) -> np.ndarray:
        """(n,) what the outcome models predict: the outcome, or for a censored time the ψ* of min(y, horizon)."""
        follow_up = self.models.get("follow_up")
        return labeled.y if follow_up is None else follow_up.restricted

    def unlabeled_folds(self, rows: Rows) -> np.ndarray:
        """The fold whose models score each unlabeled row, or NO_FOLD for the average of all."""
        fold = self.cluster_fold[rows.cluster]
        if self.unlabeled_fold_seed is None:
            return fold
        return np.where(fold == NO_FOLD, random_folds(rows, self.n_folds, self.unlabeled_fold_seed), fold)

    def propensity_of(self, arm: np.ndarray) -> np.ndarray:
        """(n,) clipped propensities of one arm for each row."""
        return np.clip(self.propensity, self.weight_floor, 1)[np.arange(len(arm)), arm]


@dataclass(frozen=True)
class NuisanceLearners:
    """What trains each role's model."""

    propensity: StackedLearner | KnownPropensity
    outcome: StackedLearner
    labeling: StackedLearner | None  # None unless the probability of being labeled is to be estimated

    @property
    def blanks(self) -> StackedLearner:
        """What trains δ and q: the propensity's learner, or the default one if the propensity is known."""
        if isinstance(self.propensity, StackedLearner):
            return self.propensity
        return self.labeling or Networks()

    def for_one_fit(self) -> "NuisanceLearners":
        """Copies that may keep what one fit shares. Roles that were given the same learner get the same copy."""
        outcome = self.outcome.for_one_fit()

        def copy_of(learner: StackedLearner) -> StackedLearner:
            if learner is self.outcome or (outcome.wants_pretraining and learner == self.outcome):
                return outcome
            return learner.for_one_fit()

        propensity = self.propensity
        if isinstance(propensity, StackedLearner):
            propensity = copy_of(propensity)
        labeling = None if self.labeling is None else copy_of(self.labeling)
        return NuisanceLearners(propensity, outcome, labeling)


def cross_fits(
    study: Study, learners: NuisanceLearners, settings: Settings, runtime: Runtime
) -> list[CrossFit]:
    """One cross-fit for each repeat, each on its own random split."""
    if _is_kaplan_meier(study):  # there is nothing for a learner to learn
        propensity = Linear() if isinstance(learners.propensity, StackedLearner) else learners.propensity
        learners = replace(learners, propensity=propensity, outcome=Linear())
    learners = learners.for_one_fit()
    repeats = range(settings.n_repeats)
    if runtime.parallel and len(repeats) > 1 and not runtime.distributed:
        in_worker = runtime.in_worker()
        return runtime.map(lambda repeat: _cross_fit(study, learners, settings, repeat, in_worker), repeats)
    fits = []
    for repeat in repeats:
        portion = runtime.portion(repeat / len(repeats), (repeat + 1) / len(repeats))
        fits.append(_cross_fit(study, learners, settings, repeat, portion))
    return fits


def _cross_fit(
    study: Study, learners: NuisanceLearners, settings: Settings, repeat: int, runtime: Runtime
) -> CrossFit:
    """Train ρ, then δ, then π, then the outcome models, since each may weight its rows by those before it."""
    if settings.n_repeats > 1:
        runtime = runtime.named(f"repeat{repeat}")
    random = np.random.default_rng([settings.seed, 1, repeat])
    fold = assign_folds(study, settings.n_folds, random)
    labeling_seed, propensity_seed, outcome_seed = random.integers(2**31 - 1, size=3).tolist()

    labeling = fit_labeling(
        study, learners.labeling, fold, labeling_seed, runtime.portion(0, 0.1).named("labeling")
    )

    seen = None
    blank_findings: list[Finding] = []
    if needs_models(study):
        seen, blank_findings = fit_seen(
            study, learners.blanks, fold, propensity_seed, runtime.portion(0.1, 0.1).named("treatment_seen")
        )
    with_treatment = _unlabeled_with_treatment(study, learners, seen, runtime)

    pretrains = _can_pretrain(study, learners)
    if pretrains and len(with_treatment) < len(study.labeled):
        blank_findings.append(warning("too_few_to_pretrain", rows=len(with_treatment)))
    propensity_pretrains = pretrains and learners.propensity is learners.outcome
    propensity_model, propensity, findings = _fit_propensity(
        study,
        learners,
        with_treatment,
        fold,
        labeling.probability,
        propensity_pretrains,
        propensity_seed,
        runtime.portion(0.1, 0.4).named("propensity"),
    )

    if _is_kaplan_meier(study) and not study.labeled.known_propensity.size:
        propensity = np.tile(_arm_shares(study.labeled, labeling.probability), (len(fold), 1))

    pretrained = None
    if propensity_pretrains:
        pretrained = propensity_model.classifier
    elif pretrains:
        folds = propensity_folds(
            study,
            with_treatment,
            fold,
            labeling.probability,
            labeled_at_random=True,
            pretrains=True,
            seed=propensity_seed,
        )
        portion = runtime.portion(0.4, 0.4).named("pretraining")
        pretrained = learners.outcome.fit_classes(folds, len(study.arms), portion)
        findings += pretrained.warnings()

    # The first stage multiplies q, 1 / π and φ. It cancels between labeled and unlabeled rows only if both take
    # all three from one fold.
    # So does a censored time's φ, which is not linear in the learner's prediction.
    needs_folds = pretrains or guesses_every_treatment(study) or study.censoring is not None
    # With so many unlabeled rows, averaging the folds' models on each gains nothing.
    if learners.outcome.predicts_slowly and study.unlabeled.n_rows >= _ONE_FOLD_RATIO * len(fold):
        needs_folds = True

    shares = _arm_shares(study.labeled, labeling.probability)
    floor = clipping_bounds(shares, settings.clip)
    weight_floor = floor
    if isinstance(learners.propensity, StackedLearner) and learners.propensity.has_noisy_tails:
        weight_floor = raised_bounds(floor, shares, propensity)
        findings += raised_bound_notes(floor, weight_floor, propensity, study.arms)
    fit = CrossFit(
        models=Models(labeling=labeling.model, propensity=propensity_model, outcome=[]),
        fold=fold,
        cluster_fold=cluster_folds(study, fold),
        unlabeled_fold_seed=propensity_seed if needs_folds else None,
        propensity=propensity,
        floor=floor,
        weight_floor=weight_floor,
        labeling=labeling.probability,
        n_labeling_clipped=labeling.n_clipped,
        findings=labeling.findings + blank_findings + findings,
    )
    if seen is not None:
        fit.models["seen"] = seen
    _add_guesses(fit, study, learners, propensity_seed, runtime.portion(0.4, 0.4))

    roles: list[OutcomeRole] = ["outcome"]
    if study.uses_surrogates and not outcome_is_everywhere(study):  # an outcome that is seen needs no φ̃
        roles.append("with_surrogates")
    censored = None if study.censoring is None else _add_follow_up(fit, study)
    for index, role in enumerate(roles):
        by_labeling = role == "outcome" and _labeling_sees_more(study, fit, settings)
        outcomes = _outcome_folds(study, fit, role, by_labeling, pretrained, outcome_seed)
        if by_labeling and any(
            found.code == "weights_unused" for found in learners.outcome.warnings(outcomes.labeled)
        ):
            fit.findings.append(warning("labeling_unused", learner=repr(learners.outcome)))
        portion = runtime.portion(0.4, 1).portion(index / len(roles), (index + 1) / len(roles))
        fit.models[role] = learners.outcome.fit_outcome(outcomes, portion.named(role))
        fit.findings.extend(fit.models[role][0].warnings())
        if censored is not None:
            means = held_out_means(fit.models[role], outcomes.labeled.inputs, outcomes.arm, fold, runtime)
            # A linear prediction tells a Cox model nothing that the covariates do not.
            if role == "outcome" and learners.outcome != Linear():
                censored = _add_follow_up(fit, study, means)
            fit.models[role] = fit_event_times(fit.models[role], means, outcomes, censored.follow_up)
    if censored is not None:
        fit.findings.extend(censored.findings(study.arms))
    return fit


def _is_kaplan_meier(study: Study) -> bool:
    """Whether the outcome is a censored time and no column tells rows apart, so that nothing needs cross-fitting."""
    if study.censoring is None or study.uses_surrogates or study.labeled.raw:
        return False
    return not np.ptp(study.labeled.x, axis=0).any()


def _add_follow_up(fit: CrossFit, study: Study, means: np.ndarray | None = None) -> FittedFollowUp:
    """Fit the hazards. They may read the learner's `means`, which catch what is not linear in the covariates."""
    assert study.censoring is not None
    rows = study.labeled
    weight = rows.weight / (fit.propensity_of(rows.arm) * fit.labeling)
    if _is_kaplan_meier(study):
        fitted = fit_follow_up(rows, study.censoring.horizon, weight)
    else:
        predictors = [rows.x] if means is None else [rows.x, means[:, None]]
        fitted = fit_follow_up(rows, study.censoring.horizon, weight, fit.fold, predictors)
    fit.models["follow_up"] = fitted.follow_up
    return fitted


def _add_guesses(
    fit: CrossFit, study: Study, learners: NuisanceLearners, seed: int, runtime: Runtime
) -> None:
    """Train q, unless π serves for it."""
    differs_from_propensity = study.uses_surrogates or not _labeled_at_random(study, learners)
    if not (guesses_every_treatment(study) or (needs_models(study) and differs_from_propensity)):
        return
    clues = None
    if outcome_is_everywhere(study):
        clues = OutcomeClues.of(study)
        fit.models["outcome_clues"] = clues
    train = partial(fit_guess, study, learners.blanks, fit.fold, fit.labeling, seed, clues=clues)
    fit.models["guess"] = train(runtime.named("treatment_guess"))
    if clues is not None and study.uses_surrogates:
        fit.models["plain_guess"] = train(runtime.named("plain_guess"), with_surrogates=False)


def _labeled_at_random(study: Study, learners: NuisanceLearners) -> bool:
    return learners.labeling is None and study.roles.labeling is None


def _unlabeled_with_treatment(
    study: Study, learners: NuisanceLearners, seen: HeldOutClassifier | None, runtime: Runtime
) -> Rows:
    """The sampled unlabeled rows that show a treatment, with weights that make them resemble all of the sample."""
    rows = study.unlabeled.sample
    if (rows.arm < 0).any():
        rows = rows[rows.arm >= 0]
    # Blanks that depend on the covariates alone leave P(T | x) as it is in a random sample.
    if seen is None or (_labeled_at_random(study, learners) and not study.uses_surrogates):
        return rows
    weight = seen_weights(study, seen, rows, runtime)
    return replace(rows, weight=rows.weight * weight / weight.mean())


def _fit_propensity(
    study: Study,
    learners: NuisanceLearners,
    with_treatment: Rows,
    fold: np.ndarray,
    labeling: np.ndarray,
    pretrains: bool,
    seed: int,
    runtime: Runtime,
) -> tuple[Propensity, np.ndarray, list[Finding]]:
    """The model, its out-of-fold predictions for the labeled rows, and what was found on the way."""
    learner = learners.propensity
    if not isinstance(learner, StackedLearner):
        return learner, learner.values(study.labeled), []

    labeled_at_random = _labeled_at_random(study, learners)
    folds = propensity_folds(study, with_treatment, fold, labeling, labeled_at_random, pretrains, seed)
    unlabeled_fold_seed = seed if pretrains or study.uses_surrogates else None
    model = fit_propensity(study, learner, folds, unlabeled_fold_seed, runtime)

    held_out = fold if model.saw_labeled else np.full(len(fold), NO_FOLD)
    inputs = study.schema.inputs(study.labeled)
    propensity = out_of_fold(model.model, inputs, held_out, model.n_folds, runtime)
    model, propensity, shifted = with_right_level(study, model, propensity, fold, labeling)
    return model, propensity, learner.warnings(folds) + model.model.warnings() + shifted


def _arm_shares(labeled: Rows, labeling: np.ndarray) -> np.ndarray:
    """(arms,) of the population, as the labeled rows tell them."""
    weight = labeled.weight / labeling
    return np.bincount(labeled.arm, weight) / weight.sum()


def _labeling_sees_more(study: Study, fit: CrossFit, settings: Settings) -> bool:
    """Whether labeling may depend on more than the covariates and the arm, so that φ needs weights 1 / ρ.

    It may depend on the surrogates, and on an outcome that every row has. Known probabilities may depend on anything,
    even a stratifier that is not in the table.
    """
    sees_more = study.uses_surrogates or outcome_is_everywhere(study) or not settings.estimates_labeling
    return bool(np.ptp(fit.labeling) > 0) and sees_more


def _outcome_folds(
    study: Study, fit: CrossFit, role: OutcomeRole, by_labeling: bool, pretrained: FoldModel | None, seed: int
) -> OutcomeFolds:
    """The training sets of one role's outcome models, with weights 1 / ρ if `by_labeling`."""
    rows = study.labeled
    sees_surrogates = role == "with_surrogates"
    inverse_probability = fit.labeling.mean() / (fit.propensity_of(rows.arm) * fit.labeling)
    if by_labeling:
        rows = replace(rows, weight=rows.weight / fit.labeling)
        inverse_probability = inverse_probability * (fit.labeling / fit.labeling.mean())
    inputs = study.schema.inputs(rows, with_surrogates=sees_surrogates)
    population = join([study.labeled, study.unlabeled.sample[:_POPULATION_ROWS]])
    folds = training_folds(inputs, rows, fit.response(rows)[:, None], fit.fold, seed, "outcome")
    if _is_kaplan_meier(study):
        folds = replace(folds, train=np.ones_like(folds.train))
    return OutcomeFolds(
        labeled=folds,
        arm=rows.arm,
        n_arms=len(study.arms),
        inverse_probability=inverse_probability,
        population=study.schema.inputs(population, with_surrogates=sees_surrogates).x,
        pretrained=pretrained,
        population_arm=_arms_to_learn_from(study, population),
    )


def _arms_to_learn_from(study: Study, population: Rows) -> np.ndarray | None:
    """The treatments that may show every fold's outcome model which covariates are confounders.

    A row's own treatment must have next to no say in its φ. So only unlabeled rows count, and only if they are many
    and independent.
    """
    arm = np.where(population.is_labeled, -1, population.arm)
    if study.n_clusters or (arm >= 0).sum() < _SCREENING_RATIO * len(study.labeled):
        return None
    return arm


def _can_pretrain(study: Study, learners: NuisanceLearners) -> bool:
    """Whether the outcome's learner wants pretraining, and the unlabeled rows have something to pretrain it on."""
    if not learners.outcome.wants_pretraining or study.unlabeled.n_with_treatment < len(study.labeled):
        return False
    is_randomized = isinstance(learners.propensity, KnownPropensity) and learners.propensity.is_constant
    return study.uses_surrogates or (len(study.arms) > 1 and not is_randomized)
