"""ρ, the chance of being labeled."""

from dataclasses import dataclass, replace

import numpy as np

from torchss.data.inputs import Inputs, with_numbers
from torchss.data.rows import Rows
from torchss.data.study import FEWEST_LABELS_PER_ARM, Study
from torchss.errors import Finding, note
from torchss.learners.models import FoldModel
from torchss.learners.stacked import StackedLearner
from torchss.nuisance.folds import NO_FOLD, out_of_fold, training_folds, with_unlabeled
from torchss.nuisance.levels import LEVEL, labeling_level
from torchss.runtime.execution import Runtime

_FLOOR = 0.02  # of the overall labeled share, so that no row stands for over fifty times the usual number


def labeling_inputs(study: Study, rows: Rows) -> Inputs:
    """All that labeling may depend on, for its model and its test. The treatment counts if every row has one."""
    columns: dict[str, np.ndarray] = {}
    if (rows.arm >= 0).all():
        for arm in range(1, len(study.arms)):
            columns[f"{study.roles.treatment}={study.arms[arm]}"] = rows.arm == arm
    name = study.roles.weights
    varies = np.ptp(np.r_[study.labeled.weight, study.unlabeled.sample.weight]) > 0
    if name is not None and varies and name not in (study.roles.covariates or ()):
        columns[name] = np.log(rows.weight / study.labeled.weight.mean())
    return with_numbers(study.schema.inputs(rows, with_surrogates=True), columns)


@dataclass(frozen=True)
class LearnedLabeling:
    model: FoldModel
    factors: np.ndarray  # (folds,) multipliers of the odds
    floor: float
    uses_treatment: bool

    def predict(self, study: Study, rows: Rows, fold: np.ndarray, runtime: Runtime) -> np.ndarray:
        """ρ from each row's fold's model."""
        seen = rows if self.uses_treatment else replace(rows, arm=np.full(len(rows), -1))
        odds = _odds(self.model, labeling_inputs(study, seen), fold, len(self.factors), runtime)
        odds = odds * self.factors[fold]
        return (odds / (1 + odds)).clip(min=self.floor)


def _odds(model: FoldModel, inputs: Inputs, fold: np.ndarray, n_folds: int, runtime: Runtime) -> np.ndarray:
    probability = out_of_fold(model, inputs, fold, n_folds, runtime).clip(1e-12, 1)
    return probability[:, 1] / probability[:, 0]


def labeling_probabilities(
    study: Study, learner: StackedLearner | None, fold: np.ndarray, seed: int, runtime: Runtime
) -> tuple[np.ndarray, int, LearnedLabeling | None, list[Finding]]:
    """ρ for each labeled row, how many were raised to the floor, its model, and what was done to learn it."""
    labeled = study.labeled
    if study.roles.labeling is not None:
        return labeled.known_labeling, 0, None, []
    share = labeled.weight.sum() / (labeled.weight.sum() + study.unlabeled.total_weight)
    if learner is None or not study.unlabeled.n_rows:
        return np.full(len(labeled), share), 0, None, []

    sample, findings = _without_blanks(study, learner, seed, runtime.portion(0, 0))
    rows, row_folds = with_unlabeled(study, fold, sample)
    inputs = labeling_inputs(study, rows)
    is_labeled = (np.arange(len(rows)) < len(labeled)).astype(np.int64)
    # The survey weight is an input, so a learner that cannot weight its rows still learns the same ρ.
    folds = training_folds(inputs, rows, is_labeled, row_folds, seed, "labeling")
    model = learner.fit_classes(folds, 2, runtime)
    # Each model saw another mix of labeled and unlabeled rows: move its odds to the study's mix.
    seen_share = folds.train @ (folds.weight * folds.target) / (folds.train @ folds.weight)
    factors = (1 - seen_share) / seen_share * share / (1 - share)
    odds = _odds(model, inputs[: len(labeled)], fold, len(factors), runtime) * factors[fold]
    floor = _FLOOR * share
    level = labeling_level(study, (odds / (1 + odds)).clip(min=floor))
    if level.p_value < LEVEL:
        # The labeled rows then stand for as many unlabeled rows as there are.
        shift = (labeled.weight / odds.clip(min=floor)).sum() / study.unlabeled.total_weight
        odds, factors = odds * shift, factors * shift
        findings.append(note("labeling_shifted", ratio=level.expected / level.observed))
    labeling = odds / (1 + odds)
    learned = LearnedLabeling(model, factors, float(floor), bool((rows.arm >= 0).all()))
    return labeling.clip(min=floor), int((labeling < floor).sum()), learned, findings


def _without_blanks(
    study: Study, learner: StackedLearner, seed: int, runtime: Runtime
) -> tuple[Rows, list[Finding]]:
    """The unlabeled sample, with a treatment on every row if enough have one: only unlabeled rows can be blank."""
    sample, n_arms = study.unlabeled.sample, len(study.arms)
    blank = sample.arm < 0
    if not blank.any():
        return sample, []
    seen = sample[~blank]
    if study.unlabeled.nearly_all_have_treatment:
        return seen, [note("blanks_set_aside", rows=int(blank.sum()))]
    if np.bincount(seen.arm, minlength=n_arms).min() < FEWEST_LABELS_PER_ARM:
        return sample, [note("labeling_without_treatment")]
    # A draw from P(T | x, unlabeled) keeps the rows' joint distribution, if blanks are at random given x.
    inputs, no_fold = labeling_inputs(study, sample), np.full(len(sample), NO_FOLD)
    folds = training_folds(inputs[~blank], seen, seen.arm, no_fold[~blank], seed, "propensity")
    probability = out_of_fold(
        learner.fit_classes(folds, n_arms, runtime), inputs[blank], no_fold[blank], 1, runtime
    )
    arm, uniform = sample.arm.copy(), np.random.default_rng(seed).random((len(probability), 1))
    arm[blank] = (probability.clip(0, 1).cumsum(axis=1)[:, :-1] < uniform).sum(axis=1)
    return replace(sample, arm=arm), [note("blanks_drawn", rows=int(blank.sum()))]
