"""Blocks: chunks of rows on the device, with their nuisance predictions and their stages of observation.

A row is observed in up to three stages, each of which adds to the one before it:

| Stage | Shows | Reached by | With probability |
| --- | --- | --- | --- |
| covariates | x, and any surrogates s | every row | 1 |
| treatment | T | rows with D = 1 | δ |
| outcome | y | labeled rows, R = 1 | ρ |

Where only labeled rows show a treatment, D = R and δ = ρ. If the treatment is the only label, the first stage shows y.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.data.study import Study
from torchss.data.unlabeled.shards import MemoryShard, Shard
from torchss.errors import EstimationError, InputError
from torchss.inference.score.censored import CensoredLabels
from torchss.learners.models import DeviceInputs, Prediction
from torchss.nuisance.blanks import HeldOutClassifier, guess_inputs
from torchss.nuisance.crossfit import CrossFit, OutcomeRole
from torchss.nuisance.folds import fold_shares
from torchss.nuisance.prediction import block_rows
from torchss.runtime.devices import as_tensor, to_device

PILOT_ROWS = 20_000  # unlabeled rows kept on the device, which place the root to well within a standard error
_MOST_KEPT_NODES = 2_000  # past this, rows × nodes weights are recomputed rather than kept
_MOST_GAP = 2.5  # standard errors between two log likelihoods; a false alarm costs only a little precision
_HARMLESS_GAP = 0.03  # nats a row, which moves a weight by about as many hundredths
_TINY_ODDS = 1e-12  # gives rows that were certain of a label some weight


@dataclass(frozen=True)
class Stage:
    """One stage of observation, for the rows of a block."""

    shows: Literal["covariates", "treatment", "outcome"]
    weight: Tensor  # (rows,) 1{the row reached this stage}, over the probability of that
    needs_label: bool = False  # whether only labeled rows reach it


@dataclass(frozen=True)
class Nuisances:
    """What it takes to score any rows. It holds none, so it is cheap to send to a worker."""

    schema: Schema
    fit: CrossFit
    device: torch.device
    seen_share: float  # of the unlabeled rows, whose treatment is used

    @property
    def n_nodes(self) -> int:
        """The most outcomes on which any model puts its distribution."""
        return max(model.n_nodes for role in self.fit.outcome_roles for model in self.fit.models[role])

    @property
    def outcome_is_everywhere(self) -> bool:
        """Whether the first stage shows the outcome."""
        return "outcome_clues" in self.fit.models

    def blocks(self, rows: Rows, labeled: bool = False) -> Iterator["Block"]:
        """Cut unlabeled rows, or all the study's labeled rows, into blocks that fit in memory."""
        size = block_rows(max(self.n_nodes, rows.x.shape[1]))
        for start in range(0, len(rows), size):
            index = slice(start, start + size)
            yield Block(rows[index], self, index if labeled else None)


class Block:
    """Rows that are all labeled or all unlabeled, as tensors. Each prediction is made when first needed, and kept."""

    def __init__(self, rows: Rows, nuisances: Nuisances, labeled: slice | None = None) -> None:
        """`labeled` locates the rows among the study's labeled rows, and is None for unlabeled ones."""
        fit = nuisances.fit
        device = nuisances.device
        self.rows = rows
        self.nuisances = nuisances
        self.is_labeled = labeled is not None
        self.inputs = DeviceInputs(nuisances.schema.inputs(rows), device)
        self.y = as_tensor(rows.y, device)
        self.arm = as_tensor(rows.arm, device)
        self.weight = as_tensor(rows.weight, device)
        self.cluster = as_tensor(rows.cluster, device)
        self._predictions: dict[tuple[int, OutcomeRole], Prediction] = {}
        self.censored: CensoredLabels | None = None
        self.is_supposed = False  # whether y is an outcome that the rows could have had, and not their own
        if labeled is not None and "follow_up" in fit.models:
            self.censored = CensoredLabels(fit.models["follow_up"], labeled, device)
            self.y = self.censored.y
        if labeled is None:
            self.fold = as_tensor(fit.unlabeled_folds(rows), device)
        else:
            self.fold = as_tensor(fit.fold[labeled], device)
            self.raw_propensity = as_tensor(fit.propensity[labeled], device)
            self.labeling = as_tensor(fit.labeling[labeled], device)

    @property
    def response(self) -> Tensor:
        """(rows,) what the outcome models predict: y, or for a censored time the ψ* of min(y, horizon)."""
        return self.y if self.censored is None else self.censored.restricted

    @property
    def stages(self) -> list[Stage]:
        """The stages that these rows may reach, in order. The first is the last one that every row reaches."""
        seen_share = self.nuisances.seen_share
        stages = []
        if seen_share < 1:
            stages.append(Stage("covariates", torch.ones_like(self.weight)))
        if seen_share > 0 or self.is_labeled:
            stages.append(Stage("treatment", self.treatment_seen, needs_label=seen_share == 0))
        if self.is_labeled:
            stages.append(Stage("outcome", 1 / self.labeling, needs_label=True))
        return stages

    @property
    def treatment_seen(self) -> Tensor:
        """(rows,) D / δ: 1{the treatment is used}, over the probability of that.

        A labeled row always shows its treatment. The unlabeled rows that show one stand for all the unlabeled rows,
        and if there are none, the labeled rows stand for everyone.
        """
        seen_share = self.nuisances.seen_share
        if self.is_labeled:
            return torch.ones_like(self.weight) if seen_share > 0 else 1 / self.labeling
        if seen_share == 0:
            return torch.zeros_like(self.weight)
        return (self.arm >= 0).to(self.weight) / self._seen_probability

    @cached_property
    def _seen_probability(self) -> Tensor | float:
        """δ of unlabeled rows."""
        model = self.nuisances.fit.models.get("seen")
        if model is None:
            return self.nuisances.seen_share
        return model.predict(self._inputs_with_surrogates, model.folds(self.rows))[:, 1]

    @property
    def in_arm(self) -> Tensor:
        """(rows, arms) 1{T = t}, which is 0 throughout where the treatment is blank."""
        arms = torch.arange(len(self.nuisances.fit.floor), device=self.arm.device)
        return (self.arm[:, None] == arms).to(self.weight)

    @cached_property
    def guess(self) -> Tensor | None:
        """(rows, arms) q, the prediction of 1{T = t} from what the first stage shows. None if π serves for it."""
        model = self.nuisances.fit.models.get("guess")
        return None if model is None else self._guess_by(model, with_surrogates=True)

    @cached_property
    def plain_guess(self) -> Tensor | None:
        """q for a score without the surrogates."""
        model = self.nuisances.fit.models.get("plain_guess")
        if model is not None:
            return self._guess_by(model, with_surrogates=False)
        if self.nuisances.seen_share == 0 and not self.nuisances.outcome_is_everywhere:
            return None  # only the covariates are left
        return self.guess

    def _guess_by(self, model: HeldOutClassifier, with_surrogates: bool) -> Tensor:
        clues = self.nuisances.fit.models.get("outcome_clues")
        if clues is None:
            inputs = self._inputs_with_surrogates
        else:
            host = guess_inputs(self.nuisances.schema, self.rows, clues, with_surrogates)
            inputs = DeviceInputs(host, self.inputs.device)
        fold = self.fold if self.is_labeled else model.folds(self.rows)
        return model.predict(inputs, fold).to(self.weight)

    @cached_property
    def raw_propensity(self) -> Tensor:
        """(rows, arms) π, before clipping."""
        return self.nuisances.fit.models["propensity"].predict(self.rows, self.inputs, self.fold)

    @cached_property
    def propensity(self) -> Tensor:
        """(rows, arms) π, clipped."""
        floor = as_tensor(self.nuisances.fit.weight_floor, self.inputs.device)
        return self.raw_propensity.maximum(floor).clamp(max=1)

    def prediction(self, arm: int, role: OutcomeRole = "outcome") -> Prediction:
        """What one outcome model says of these rows, had they been in this arm."""
        self.predict_together([arm], role)
        return self._predictions.get((arm, role)) or self._predict([arm], role)[0]

    def means(self, role: OutcomeRole = "outcome") -> Tensor:
        """(rows, arms) predictions of the outcome."""
        arms = range(len(self.nuisances.fit.models[role]))
        self.predict_together(arms, role)
        return torch.stack([self.prediction(arm, role).mean for arm in arms], 1)

    def predict_together(self, arms: Iterable[int], role: OutcomeRole) -> None:
        """Make and keep the predictions of arms that will all be asked for, so that they can share work."""
        arms = sorted({arm for arm in arms if (arm, role) not in self._predictions})
        if not arms or self.nuisances.n_nodes > _MOST_KEPT_NODES:
            return
        for arm, prediction in zip(arms, self._predict(arms, role), strict=True):
            if prediction.node_weights is not None:
                prediction = replace(prediction, node_weights=cache(prediction.node_weights))
            self._predictions[arm, role] = prediction

    def _predict(self, arms: list[int], role: OutcomeRole) -> list[Prediction]:
        fit = self.nuisances.fit
        inputs = self._inputs_with_surrogates if role == "with_surrogates" else self.inputs
        models = [fit.models[role][arm] for arm in arms]
        return models[0].predict_arms(models, inputs, fold_shares(self.fold, fit.n_folds))

    @cached_property
    def _inputs_with_surrogates(self) -> DeviceInputs:
        return DeviceInputs(self.nuisances.schema.inputs(self.rows, with_surrogates=True), self.inputs.device)

    def standing_for_everyone(self) -> "Block":
        """The same labeled rows and predictions, as a study in which every row is labeled."""
        block = copy.copy(self)
        block.weight = self.weight / self.labeling
        block.labeling = torch.ones_like(self.labeling)
        if self.nuisances.seen_share == 0:  # no treatment is left to guess
            block.guess = None
            block.plain_guess = None
        return block

    def moved_to(self, arm: int) -> "Block":
        """The same rows and predictions, had they all been in one arm."""
        block = copy.copy(self)
        block.arm = torch.full_like(self.arm, arm)
        return block

    def with_outcome(self, outcome: float) -> "Block":
        """The same rows and predictions, had they all had this outcome."""
        block = copy.copy(self)
        block.y = torch.full_like(self.y, outcome)
        block.is_supposed = True
        return block

    def check_finite(self, arm: int) -> None:
        """Name the nuisance that made a score NaN, if one did."""
        for role in self.nuisances.fit.outcome_roles:
            if not self.prediction(arm, role).mean.isfinite().all():
                raise EstimationError("The outcome model predicted NaN. Check that learner, or use another.")
        was_needed = "raw_propensity" in vars(self)
        if was_needed and not self.raw_propensity.isfinite().all():
            raise InputError(
                "This estimand needs the propensity of unlabeled rows, and some are "
                "missing. Fill in the propensity column for every row."
            )


@dataclass(frozen=True, eq=False)
class Split:
    """One cross-fit on a device, with the rows that scores are averaged over."""

    study: Study
    nuisances: Nuisances
    labeled: list[Block]
    pilot: list[Block]  # a random sample of the unlabeled rows, or all of them
    pilot_scale: float  # what each pilot row stands for
    shards: list[Shard]  # every unlabeled row, unless the pilot holds them all

    @staticmethod
    def of(study: Study, fit: CrossFit, device: torch.device) -> "Split":
        """Move the models, the labeled rows and the pilot rows to the device."""
        unlabeled = study.unlabeled
        nuisances = Nuisances(study.schema, to_device(fit, device), device, _seen_share(study))
        pilot = unlabeled.sample[:PILOT_ROWS]
        pilot_scale = 1.0
        shards: list[Shard] = []
        if len(pilot) < unlabeled.n_rows:
            pilot_scale = unlabeled.total_weight / pilot.weight.sum()
            shards = unlabeled.shards or [MemoryShard(unlabeled.sample)]
        labeled = list(nuisances.blocks(study.labeled, labeled=True))
        return Split(study, nuisances, labeled, list(nuisances.blocks(pilot)), pilot_scale, shards)

    def labeled_only(self) -> "Split":
        """The rows of the pseudo-supervised estimator, which uses the same models and no unlabeled row."""
        labeled = [block.standing_for_everyone() for block in self.labeled]
        return replace(self, labeled=labeled, pilot=[], shards=[])

    def with_every_row_in_a_fold(self) -> "Split":
        """For a score that needs one fold's models on an unlabeled row, and not the average of all."""
        fit = self.nuisances.fit
        if fit.unlabeled_fold_seed is not None:
            return self
        seed = fit.models["propensity"].unlabeled_fold_seed or 0  # the propensity's folds, if it has any
        return Split.of(self.study, replace(fit, unlabeled_fold_seed=seed), self.nuisances.device)

    def means(self, role: OutcomeRole = "outcome") -> np.ndarray:
        """(labeled rows, arms) out-of-fold predictions of the outcome."""
        by_block = [block.means(role) for block in self.labeled]
        for block in self.labeled:
            for arm in range(len(self.study.arms)):
                block.check_finite(arm)
        return torch.cat(by_block).cpu().numpy()


def _seen_share(study: Study) -> float:
    """The share of the unlabeled rows whose treatment the score uses."""
    if not study.reads_unlabeled_treatments:
        return 0.0
    if not study.unlabeled.n_rows:
        return 1.0
    return study.unlabeled.n_with_treatment / study.unlabeled.n_rows


def propensity_overfits(split: Split, unlabeled: Sequence[Block]) -> bool:
    """Whether the propensity overfits the unlabeled rows that trained it.

    It does if their mean log likelihood is clearly above that of the labeled rows, which it never saw.
    """
    fit = split.nuisances.fit
    if not fit.models["propensity"].trained_on_scored_rows:
        return False
    held_out = _log_likelihoods(split.labeled)
    trained = _log_likelihoods(unlabeled)
    if not len(trained):
        return False
    # These weights make the labeled rows stand for the unlabeled ones.
    odds = (1 - fit.labeling) / fit.labeling + _TINY_ODDS
    share = odds / odds.sum()
    held_out_mean = share @ held_out
    variance = share**2 @ (held_out - held_out_mean) ** 2 + trained.var() / len(trained)
    return bool(trained.mean() - held_out_mean > _HARMLESS_GAP + _MOST_GAP * np.sqrt(variance))


def _log_likelihoods(blocks: Sequence[Block]) -> np.ndarray:
    """log π of the arm that each row received, for the rows that show it."""
    pieces = []
    for block in blocks:
        of_own_arm = block.propensity.gather(1, block.arm.clamp(min=0)[:, None])[:, 0]
        pieces.append(of_own_arm[block.arm >= 0].cpu().numpy())
    return np.log(np.concatenate(pieces))
