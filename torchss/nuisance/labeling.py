"""The labeling probability ρ = P(R = 1 | x, s, T), known by design or learned.

Labels are taken to be missing at random (Rubin, 1976): given what every row shows, whether a row was labeled does
not depend on its label. Where the label is the treatment, ρ = P(R = 1 | x, s, y).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from torchss.data.inputs import Inputs, with_numbers
from torchss.data.rows import Rows
from torchss.data.study import FEWEST_LABELS_PER_ARM, Study
from torchss.errors import Finding, InputError, note
from torchss.learners.models import FoldModel
from torchss.learners.stacked import StackedLearner
from torchss.nuisance.blanks import FEWEST_BLANKS, outcome_is_everywhere
from torchss.nuisance.folds import NO_FOLD, out_of_fold, training_folds, with_unlabeled
from torchss.nuisance.levels import LEVEL, labeling_level
from torchss.runtime.execution import Runtime

_FLOOR = 0.02  # of the overall labeled share, so that no row stands for over fifty times the usual number
_TINY = 1e-12  # keeps odds finite


class Labeling(ABC):
    """A model of which rows are labeled."""

    is_known: ClassVar[bool]
    uses_treatment: bool  # whether it needs a row's treatment

    @abstractmethod
    def predict(self, study: Study, rows: Rows, fold: np.ndarray, runtime: Runtime) -> np.ndarray:
        """(rows,) ρ, for labeled or unlabeled rows that each have a fold."""


@dataclass(frozen=True)
class KnownLabeling(Labeling):
    """The user's column of probabilities, or without one the labeled share of a simple random sample."""

    is_known = True
    uses_treatment = False

    def predict(self, study: Study, rows: Rows, fold: np.ndarray, runtime: Runtime) -> np.ndarray:
        if study.roles.labeling is None:
            n_labeled = len(study.labeled)
            return np.full(len(rows), n_labeled / (n_labeled + study.unlabeled.n_rows))
        blank = rows.position[np.isnan(rows.known_labeling)]
        if len(blank):
            raise InputError(
                f"Choosing needs every row's probability so far, and {study.roles.labeling!r} is missing on "
                f"unlabeled rows, such as data row {blank.min() + 1:,}. Give the last review sheet as labels, with "
                "the .design file that was written with it in the same folder. Or fill in the column for all rows, "
                "from the last plan (torchss choose --all-rows)."
            )
        return rows.known_labeling


@dataclass(frozen=True)
class LearnedLabeling(Labeling):
    """A classifier of labeled against unlabeled rows, for each fold."""

    model: FoldModel
    factors: np.ndarray  # (folds,) multipliers of the odds
    floor: float
    uses_treatment: bool

    is_known = False

    def predict(self, study: Study, rows: Rows, fold: np.ndarray, runtime: Runtime) -> np.ndarray:
        if not self.uses_treatment:
            rows = replace(rows, arm=np.full(len(rows), -1))
        odds = _odds(self.model, labeling_inputs(study, rows), fold, len(self.factors), runtime)
        return _probability(odds * self.factors[fold]).clip(min=self.floor)


@dataclass(frozen=True)
class FittedLabeling:
    """A labeling model, with what it says of the labeled rows."""

    model: Labeling
    probability: np.ndarray  # (labeled rows,) ρ, out of fold
    n_clipped: int  # how many were raised to the floor
    findings: list[Finding]


def labeling_inputs(study: Study, rows: Rows) -> Inputs:
    """All that labeling may depend on, for its model and its test. The treatment counts if every row has one."""
    columns: dict[str, np.ndarray] = {}
    if (rows.arm >= 0).all():
        for arm in range(1, len(study.arms)):
            columns[f"{study.roles.treatment}={study.arms[arm]}"] = rows.arm == arm
    if outcome_is_everywhere(study):
        columns[str(study.roles.outcome)] = rows.y
    name = study.roles.weights
    weights_vary = np.ptp(np.r_[study.labeled.weight, study.unlabeled.sample.weight]) > 0
    if name is not None and weights_vary and name not in (study.roles.covariates or ()):
        columns[name] = np.log(rows.weight / study.labeled.weight.mean())
    return with_numbers(study.schema.inputs(rows, with_surrogates=True), columns)


def fit_labeling(
    study: Study, learner: StackedLearner | None, fold: np.ndarray, seed: int, runtime: Runtime
) -> FittedLabeling:
    """Learn ρ if there is a learner, and otherwise take it from the design."""
    labeled = study.labeled
    if study.roles.labeling is not None:
        return FittedLabeling(KnownLabeling(), labeled.known_labeling, 0, [])
    share = labeled.weight.sum() / (labeled.weight.sum() + study.unlabeled.total_weight)
    if learner is None or not study.unlabeled.n_rows:
        return FittedLabeling(KnownLabeling(), np.full(len(labeled), share), 0, [])

    sample, findings = _without_blank_treatments(study, learner, seed, runtime.portion(0, 0).named("blanks"))
    rows, row_folds = with_unlabeled(study, fold, sample)
    # The survey weight is an input, so a learner that cannot weight its rows still learns the same ρ.
    inputs = labeling_inputs(study, rows)
    folds = training_folds(inputs, rows, rows.is_labeled.astype(np.int64), row_folds, seed, "labeling")
    classifier = learner.fit_classes(folds, 2, runtime)

    # As in a case-control study, each model saw another labeled share than the study's. Move its odds to that.
    seen_share = folds.train @ (folds.weight * folds.target) / (folds.train @ folds.weight)
    factors = (1 - seen_share) / seen_share * share / (1 - share)
    odds = _odds(classifier, inputs[: len(labeled)], fold, len(factors), runtime) * factors[fold]

    floor = _FLOOR * share
    level = labeling_level(study, _probability(odds).clip(min=floor))
    if level.p_value < LEVEL:
        # After this shift the labeled rows stand for as many unlabeled rows as there are.
        shift = (labeled.weight / odds.clip(min=floor)).sum() / study.unlabeled.total_weight
        odds = odds * shift
        factors = factors * shift
        findings.append(note("labeling_shifted", ratio=level.expected / level.observed))

    probability = _probability(odds)
    model = LearnedLabeling(classifier, factors, float(floor), uses_treatment=bool((rows.arm >= 0).all()))
    return FittedLabeling(model, probability.clip(min=floor), int((probability < floor).sum()), findings)


def _odds(model: FoldModel, inputs: Inputs, fold: np.ndarray, n_folds: int, runtime: Runtime) -> np.ndarray:
    probability = out_of_fold(model, inputs, fold, n_folds, runtime).clip(_TINY, 1)
    return probability[:, 1] / probability[:, 0]


def _probability(odds: np.ndarray) -> np.ndarray:
    return odds / (1 + odds)


def _without_blank_treatments(
    study: Study, learner: StackedLearner, seed: int, runtime: Runtime
) -> tuple[Rows, list[Finding]]:
    """The unlabeled sample, with a treatment on every row if enough have one.

    Only unlabeled rows can be blank, so a blank would give the labeling away. A few such rows are set aside. If there
    are more, each gets a draw from P(T | x, unlabeled), which keeps the rows' joint distribution if blanks are at
    random given x.
    """
    sample = study.unlabeled.sample
    blank = sample.arm < 0
    if not blank.any() or study.label_is_treatment:
        return sample, []
    seen = sample[~blank]
    if study.unlabeled.nearly_all_have_treatment and blank.sum() < FEWEST_BLANKS:
        return seen, [note("blanks_set_aside", rows=int(blank.sum()))]
    n_arms = len(study.arms)
    if np.bincount(seen.arm, minlength=n_arms).min() < FEWEST_LABELS_PER_ARM:
        return sample, [note("labeling_without_treatment")]

    inputs = labeling_inputs(study, sample)
    no_fold = np.full(len(sample), NO_FOLD)
    folds = training_folds(inputs[~blank], seen, seen.arm, no_fold[~blank], seed, "propensity")
    classifier = learner.fit_classes(folds, n_arms, runtime)
    probability = out_of_fold(classifier, inputs[blank], no_fold[blank], 1, runtime)

    uniform = np.random.default_rng(seed).random((len(probability), 1))
    cumulative = probability.clip(0, 1).cumsum(axis=1)[:, :-1]
    arm = sample.arm.copy()
    arm[blank] = (cumulative < uniform).sum(axis=1)
    return replace(sample, arm=arm), [note("blanks_drawn", rows=int(blank.sum()))]
