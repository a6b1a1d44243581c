"""Blank treatments: the probability δ that one is seen, and the guess q at one that is not.

    δ = P(treatment seen | x, s, unlabeled)        q_t = P(T = t | x, s, unlabeled)

Blanks are taken to be missing at random (Rubin, 1976): given the covariates and surrogates, whether an unlabeled row
shows its treatment does not depend on that treatment. The score is then right if δ or q is. Both describe the
unlabeled rows, since a labeled row always shows its treatment, and its q cancels from the score.

Where no unlabeled row shows a treatment, δ is ρ. Then q learns from the labeled rows alone, and reads the outcome too
if every row has one.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchss.data.inputs import Inputs
from torchss.data.rows import Rows, join
from torchss.data.schema import Schema
from torchss.data.study import Study
from torchss.errors import EstimationError, Finding, note, warning
from torchss.learners.models import DeviceInputs, FoldModel
from torchss.learners.protocol import Role
from torchss.learners.stacked import StackedLearner, TrainingFolds
from torchss.nuisance.folds import (
    NO_FOLD,
    cluster_folds,
    fold_shares,
    out_of_fold,
    random_folds,
    training_folds,
)
from torchss.nuisance.outcome_clues import OutcomeClues
from torchss.runtime.devices import as_tensor
from torchss.runtime.execution import Runtime

FEWEST_BLANKS = 20  # fewer can teach a model nothing, and can hardly move an estimate
_FEWEST_OF_A_CLASS = 8  # in a training set: two for each part of a learner's inner validation
_FLOOR = 0.05  # of the share that is seen, so that no row stands for over twenty times the usual number
_MOST_UNSEEN_SHARE = 0.05  # of the unlabeled rows; past it, too much rests on q alone
_TRAINING_ROWS = 20_000  # the errors of δ and q reach the estimate only as a product, so more gain little
_TINY_ODDS = 1e-6  # gives rows that were certain of a label some weight


@dataclass(frozen=True)
class HeldOutClassifier:
    """A classifier on the covariates and surrogates, for which every row has a fold, labeled or not."""

    model: FoldModel
    n_folds: int
    cluster_fold: np.ndarray
    seed: int  # of the folds of unlabeled rows outside the labeled clusters
    floor: float  # the least probability that it gives

    def folds(self, unlabeled: Rows) -> np.ndarray:
        return _unlabeled_folds(unlabeled, self.cluster_fold, self.n_folds, self.seed)

    def predict(self, inputs: DeviceInputs, fold: np.ndarray | Tensor) -> Tensor:
        """(rows, classes), each row's from the model that left its fold out."""
        held_out = fold if isinstance(fold, Tensor) else as_tensor(fold, inputs.device)
        probability = self.model.predict(inputs, fold_shares(held_out, self.n_folds))
        if not torch.isfinite(probability).all():
            raise EstimationError(
                "The model of blank treatments predicted NaN. Use another propensity_model."
            )
        return probability.clamp(self.floor, 1)


def needs_models(study: Study) -> bool:
    """Whether the score reads the unlabeled rows' treatments, and more than a handful of them are blank."""
    unlabeled = study.unlabeled
    n_blank = unlabeled.n_rows - unlabeled.n_with_treatment
    return study.reads_unlabeled_treatments and unlabeled.n_with_treatment > 0 and n_blank >= FEWEST_BLANKS


def outcome_is_everywhere(study: Study) -> bool:
    """Whether there are unlabeled rows, and they lack only the treatment."""
    return study.unlabeled_have_outcomes and study.unlabeled.n_rows > 0


def guesses_every_treatment(study: Study) -> bool:
    """Whether no unlabeled row has a treatment, and they all show something that follows it."""
    has_clues = study.uses_surrogates or outcome_is_everywhere(study)
    return has_clues and study.unlabeled.n_with_treatment == 0


def guess_inputs(schema: Schema, rows: Rows, clues: OutcomeClues | None, with_surrogates: bool) -> Inputs:
    """What a model of q reads."""
    inputs = schema.inputs(rows, with_surrogates=with_surrogates)
    return inputs if clues is None else clues.added_to(inputs, rows)


def fit_seen(
    study: Study, learner: StackedLearner, fold: np.ndarray, seed: int, runtime: Runtime
) -> tuple[HeldOutClassifier | None, list[Finding]]:
    """The model of δ, whose class 1 is a seen treatment. None where only a constant can be learned."""
    rows, row_folds = _training_rows(study, fold, seed)
    is_seen = rows.arm >= 0
    inputs = study.schema.inputs(rows, with_surrogates=True)
    folds = _training_sets(inputs, rows, is_seen.astype(np.int64), row_folds, fold, seed, "labeling")
    if (folds.train @ np.eye(2)[folds.target]).min() < _FEWEST_OF_A_CLASS:
        return None, []
    classifier = learner.for_one_fit().fit_classes(folds, 2, runtime)
    floor = _FLOOR * float(np.average(is_seen, weights=rows.weight))
    model = HeldOutClassifier(classifier, len(folds.train), cluster_folds(study, fold), seed, floor)

    is_floored = out_of_fold(classifier, folds.inputs, row_folds, model.n_folds, runtime)[:, 1] < floor
    share = float(np.average(is_floored, weights=rows.weight))
    if share > _MOST_UNSEEN_SHARE:
        return model, [warning("treatment_rarely_seen", share=share, floor=floor)]
    if is_floored.any():
        return model, [note("seen_clipped", share=share, floor=floor)]
    return model, []


def fit_guess(
    study: Study,
    learner: StackedLearner,
    fold: np.ndarray,
    labeling: np.ndarray,
    seed: int,
    runtime: Runtime,
    clues: OutcomeClues | None = None,
    with_surrogates: bool = True,
) -> HeldOutClassifier:
    """The model of q, from the unlabeled rows that show a treatment and from the labeled rows.

    Labeling may depend on the treatment. Weights (1 − ρ) / ρ make the labeled rows resemble the unlabeled ones.
    """
    unlabeled, unlabeled_folds = _training_rows(study, fold, seed)
    is_seen = unlabeled.arm >= 0
    odds = (1 - labeling) / labeling + _TINY_ODDS
    labeled = replace(study.labeled, weight=study.labeled.weight * odds / odds.mean())
    rows = join([labeled, unlabeled[is_seen]])
    row_folds = np.r_[fold, unlabeled_folds[is_seen]]
    inputs = guess_inputs(study.schema, rows, clues, with_surrogates)
    folds = _training_sets(inputs, rows, rows.arm, row_folds, fold, seed, "propensity")
    classifier = learner.for_one_fit().fit_classes(folds, len(study.arms), runtime)
    return HeldOutClassifier(classifier, len(folds.train), cluster_folds(study, fold), seed, floor=0.0)


def seen_weights(study: Study, seen: HeldOutClassifier, unlabeled: Rows, runtime: Runtime) -> np.ndarray:
    """(rows,) 1 / δ, by which unlabeled rows that show a treatment stand for all the unlabeled rows."""
    inputs = study.schema.inputs(unlabeled, with_surrogates=True)
    probability = out_of_fold(seen.model, inputs, seen.folds(unlabeled), seen.n_folds, runtime)
    return 1 / probability[:, 1].clip(seen.floor, 1)


def _training_rows(study: Study, fold: np.ndarray, seed: int) -> tuple[Rows, np.ndarray]:
    """A random sample of the unlabeled rows, and their folds."""
    rows = study.unlabeled.sample[: max(_TRAINING_ROWS, len(study.labeled))]
    return rows, _unlabeled_folds(rows, cluster_folds(study, fold), int(fold.max()) + 1, seed)


def _unlabeled_folds(rows: Rows, cluster_fold: np.ndarray, n_folds: int, seed: int) -> np.ndarray:
    fold = cluster_fold[rows.cluster]
    return np.where(fold == NO_FOLD, random_folds(rows, n_folds, seed), fold)


def _training_sets(
    inputs: Inputs,
    rows: Rows,
    target: np.ndarray,
    row_folds: np.ndarray,
    fold: np.ndarray,
    seed: int,
    role: Role,
) -> TrainingFolds:
    """One training set for each fold of the labeled rows, even if none of these rows falls in it."""
    folds = training_folds(inputs, rows, target, row_folds, seed, role)
    return replace(folds, train=row_folds != np.arange(fold.max() + 1)[:, None])
