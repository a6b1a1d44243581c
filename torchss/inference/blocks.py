"""Chunks of rows on the device, with their nuisance predictions computed once and kept."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.data.study import Study
from torchss.data.unlabeled.shards import MemoryShard, Shard
from torchss.errors import EstimationError, InputError
from torchss.learners.models import DeviceInputs, Prediction
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import fold_shares
from torchss.nuisance.propensity import LearnedPropensity
from torchss.runtime.devices import as_tensor, to_device

# MERGED: Chunks of rows on the device, with their nuisance predictions computed once and kept.


PILOT_ROWS = 20_000  # unlabeled rows kept on the device, which place the root to well within a standard error
_FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS = 64, 8_192
_BLOCK_CELLS = 4_000_000  # 32 MB of node weights or covariates
_MOST_KEPT_NODES = 2_000  # past this, rows × nodes weights are recomputed rather than kept


def block_rows(cells_per_row: int) -> int:
    return int(np.clip(_BLOCK_CELLS // cells_per_row, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS))


@dataclass(frozen=True)
class Nuisances:
    """What it takes to score any rows. It holds none, so it is cheap to send to a worker."""

    schema: Schema
    fit: CrossFit
    device: torch.device
    seen_share: float  # of the unlabeled rows, whose treatment is used

    @property
    def n_nodes(self) -> int:
        return max(model.n_nodes for stage in self.fit.outcome_models for model in stage)

    @property
    def stages(self) -> range:
        return range(len(self.fit.outcome_models))

    def blocks(self, rows: Rows, labeled: bool = False) -> Iterator["Block"]:
        size = block_rows(max(self.n_nodes, rows.x.shape[1]))
        for start in range(0, len(rows), size):
            index = slice(start, start + size)
            yield Block(rows[index], self, index if labeled else None)


class Block:
    def __init__(self, rows: Rows, nuisances: Nuisances, labeled: slice | None = None) -> None:
        """`labeled` locates the rows among the study's labeled rows, and is None for unlabeled ones."""
        fit, device = nuisances.fit, nuisances.device
        self.rows, self.nuisances, self.is_labeled = rows, nuisances, labeled is not None
        self.inputs = DeviceInputs(nuisances.schema.inputs(rows), device)
        self.y, self.arm = as_tensor(rows.y, device), as_tensor(rows.arm, device)
        self.weight, self.cluster = as_tensor(rows.weight, device), as_tensor(rows.cluster, device)
        self.fold = as_tensor(fit.unlabeled_folds(rows) if labeled is None else fit.fold[labeled], device)
        self._predictions: dict[tuple[int, int], Prediction] = {}
        if labeled is not None:
            self.raw_propensity = as_tensor(fit.propensity[labeled], device)
            self.labeling = as_tensor(fit.labeling[labeled], device)

    @cached_property
    def raw_propensity(self) -> Tensor:
        return self.nuisances.fit.propensity_model.predict(self.rows, self.inputs, self.fold)

    @cached_property
    def propensity(self) -> Tensor:
        """(rows, arms) π, clipped."""
        floor = as_tensor(self.nuisances.fit.floor, self.inputs.device)
        return self.raw_propensity.maximum(floor).clamp(max=1)

    @property
    def treatment_seen(self) -> Tensor:
        """1{the treatment is used}, over the chance of that."""
        share = self.nuisances.seen_share
        if self.is_labeled:
            return torch.ones_like(self.weight) if share else 1 / self.labeling
        return (self.arm >= 0).to(self.weight) * (share and 1 / share)

    @cached_property
    def _inputs_with_surrogates(self) -> DeviceInputs:
        return DeviceInputs(self.nuisances.schema.inputs(self.rows, with_surrogates=True), self.inputs.device)

    def prediction(self, arm: int, stage: int = 0) -> Prediction:
        self.predict_together([arm], stage)
        return self._predictions.get((arm, stage)) or self._predict([arm], stage)[0]

    def means(self, stage: int = 0) -> Tensor:
        """(rows, arms) predictions of the outcome."""
        arms = range(len(self.nuisances.fit.outcome_models[stage]))
        self.predict_together(arms, stage)
        return torch.stack([self.prediction(arm, stage).mean for arm in arms], 1)

    def predict_together(self, arms: Iterable[int], stage: int) -> None:
        """Make and keep the predictions of arms that will all be asked for, so that they can share work."""
        arms = sorted({arm for arm in arms if (arm, stage) not in self._predictions})
        if not arms or self.nuisances.n_nodes > _MOST_KEPT_NODES:
            return
        for arm, prediction in zip(arms, self._predict(arms, stage), strict=True):
            weights = prediction.node_weights and cache(prediction.node_weights)
            self._predictions[arm, stage] = replace(prediction, node_weights=weights)

    def _predict(self, arms: list[int], stage: int) -> list[Prediction]:
        fit, inputs = self.nuisances.fit, self._inputs_with_surrogates if stage else self.inputs
        models = [fit.outcome_models[stage][arm] for arm in arms]
        return models[0].predict_arms(models, inputs, fold_shares(self.fold, fit.n_folds))

    def standing_for_everyone(self) -> "Block":
        """The same labeled rows and predictions, as a study in which every row is labeled."""
        block = copy.copy(self)
        block.weight, block.labeling = self.weight / self.labeling, torch.ones_like(self.labeling)
        return block

    def check_finite(self, arm: int) -> None:
        """Name the nuisance that made a score NaN, if one did."""
        if not all(self.prediction(arm, stage).mean.isfinite().all() for stage in self.nuisances.stages):
            raise EstimationError("The outcome model predicted NaN. Check that learner, or use another.")
        if "raw_propensity" in vars(self) and not self.raw_propensity.isfinite().all():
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
        unlabeled = study.unlabeled
        seen_share = unlabeled.n_with_treatment / unlabeled.n_rows if unlabeled.n_rows else 1.0
        nuisances = Nuisances(
            study.schema, to_device(fit, device), device, seen_share * study.reads_unlabeled_treatments
        )
        pilot, scale, shards = unlabeled.sample[:PILOT_ROWS], 1.0, []
        if len(pilot) < unlabeled.n_rows:
            scale = unlabeled.total_weight / pilot.weight.sum()
            shards = unlabeled.shards or [MemoryShard(unlabeled.sample)]
        labeled = list(nuisances.blocks(study.labeled, labeled=True))
        return Split(study, nuisances, labeled, list(nuisances.blocks(pilot)), scale, shards)

    def labeled_only(self) -> "Split":
        """The rows of the pseudo-supervised estimator."""
        return replace(
            self, labeled=[block.standing_for_everyone() for block in self.labeled], pilot=[], shards=[]
        )

    def with_every_row_in_a_fold(self) -> "Split":
        """For a score that needs one fold's models on an unlabeled row, and not the average of all."""
        fit = self.nuisances.fit
        if fit.unlabeled_fold_seed is not None:
            return self
        seed = (
            getattr(fit.propensity_model, "unlabeled_fold_seed", None) or 0
        )  # the propensity's folds, if it has any
        return Split.of(self.study, replace(fit, unlabeled_fold_seed=seed), self.nuisances.device)

    def means(self, stage: int) -> np.ndarray:
        """(labeled rows, arms) out-of-fold predictions of the outcome."""
        by_block = [block.means(self.nuisances.stages[stage]) for block in self.labeled]
        for block in self.labeled:
            for arm in range(len(self.study.arms)):
                block.check_finite(arm)
        return torch.cat(by_block).cpu().numpy()


# MERGED: Whether a propensity remembers the treatments of the unlabeled rows that it was trained on.


_MOST_GAP = 2.5  # standard errors; a false alarm costs only a little precision
_HARMLESS_GAP = 0.03  # nats a row, which moves a weight by about as many hundredths


def propensity_overfits(split: Split, unlabeled: Sequence[Block]) -> bool:
    """Whether unlabeled rows' arms are predicted better than those of the labeled rows, which stand for everyone."""
    model = split.nuisances.fit.propensity_model
    if not isinstance(model, LearnedPropensity) or model.unlabeled_fold_seed is not None:
        return False
    held_out, trained = _log_probabilities(split.labeled), _log_probabilities(unlabeled)
    if not len(trained):
        return False
    labeling = split.nuisances.fit.labeling
    odds = (1 - labeling) / labeling + 1e-12  # these make the labeled rows stand for the unlabeled ones
    share = odds / odds.sum()
    mean = share @ held_out
    variance = share**2 @ (held_out - mean) ** 2 + trained.var() / len(trained)
    return bool(trained.mean() - mean > _HARMLESS_GAP + _MOST_GAP * np.sqrt(variance))


def _log_probabilities(blocks: Sequence[Block]) -> np.ndarray:
    pieces = [
        block.propensity.gather(1, block.arm.clamp(min=0)[:, None])[block.arm >= 0, 0] for block in blocks
    ]
    return np.log(np.concatenate([piece.cpu().numpy() for piece in pieces]))
