"""Chunks of rows on the device, with their nuisance predictions computed once and kept."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.errors import EstimationError, InputError
from torchss.learners.stacked import DistributionModel, Prediction
from torchss.nuisance.crossfit import CrossFit, KnownPropensity, fold_shares

PILOT_ROWS = 20_000
_BLOCK_ROWS = 8_192
_BLOCK_CELLS = 4_000_000
_MOST_KEPT_NODES = 2_000  # past this, rows × nodes weights are recomputed rather than kept


class Block:
    def __init__(self, rows: Rows, fit: CrossFit, device: torch.device, labeled: slice | None = None) -> None:
        """`labeled` locates the rows among the study's labeled rows, and is None for unlabeled ones."""

        def tensor(values: np.ndarray) -> Tensor:
            # Workers get large arrays as read-only maps, which torch will not wrap.
            return torch.as_tensor(values if values.flags.writeable else values.copy(), device=device)

        self.fit = fit
        self.is_labeled = labeled is not None
        self.x, self.y, self.arm = tensor(rows.x), tensor(rows.y), tensor(rows.arm)
        self.weight, self.cluster = tensor(rows.weight), tensor(rows.cluster)
        self._known_propensity = tensor(rows.known_propensity)
        self._floor = tensor(fit.floor)
        self._fold = None if labeled is None else tensor(fit.fold[labeled])
        self._predictions: dict[int, Prediction] = {}
        self._node_weights: dict[int, Tensor] = {}
        if labeled is not None:
            self.raw_propensity = tensor(fit.propensity[labeled])
            self.labeling = tensor(fit.labeling[labeled])

    @cached_property
    def share(self) -> Tensor:
        return fold_shares(self._fold, self.fit.n_folds, self.x)

    @cached_property
    def raw_propensity(self) -> Tensor:
        model = self.fit.propensity_model
        if not isinstance(model, KnownPropensity):
            return model.predict(self.x, fold_shares(None, self.fit.propensity_folds, self.x))
        return model.evaluate(self._known_propensity)

    @cached_property
    def propensity(self) -> Tensor:
        return self.raw_propensity.maximum(self._floor).clamp(max=1)

    def mean(self, arm: int) -> Tensor:
        return self._prediction(arm).mean

    def node_weights(self, arm: int) -> Tensor:
        if arm in self._node_weights:
            return self._node_weights[arm]
        compute = self._prediction(arm).node_weights
        assert compute is not None
        weights = compute()
        if _n_nodes(self.fit) <= _MOST_KEPT_NODES:
            self._node_weights[arm] = weights
        return weights

    def _prediction(self, arm: int) -> Prediction:
        if arm in self._predictions:
            return self._predictions[arm]
        prediction = self.fit.outcome_models[arm].predict(self.x, self.share)
        if _n_nodes(self.fit) <= _MOST_KEPT_NODES:
            self._predictions[arm] = prediction
        return prediction

    def check_finite(self, arm: int) -> None:
        """Name the nuisance that made a score NaN, if one did."""
        if not self.mean(arm).isfinite().all():
            raise EstimationError("The outcome model predicted NaN. Check that learner, or use another.")
        if "raw_propensity" in vars(self) and not self.raw_propensity.isfinite().all():
            raise InputError(
                "This estimand needs the propensity of unlabeled rows that have no treatment, and some are "
                "missing. Fill in the propensity column for every row."
            )


def _n_nodes(fit: CrossFit) -> int:
    return max(
        len(model.nodes) if isinstance(model, DistributionModel) else 1 for model in fit.outcome_models
    )


def split_blocks(rows: Rows, fit: CrossFit, device: torch.device, labeled: bool = False) -> Iterator[Block]:
    size = int(np.clip(_BLOCK_CELLS // max(_n_nodes(fit), rows.x.shape[1]), 64, _BLOCK_ROWS))
    for start in range(0, len(rows), size):
        index = slice(start, start + size)
        yield Block(rows[index], fit, device, index if labeled else None)


class Split:
    """One cross-fit on a device, with the blocks that every estimand visits."""

    def __init__(self, study: Study, fit: CrossFit, device: torch.device) -> None:
        self.study, self.fit, self.device = study, fit, device
        self.labeled = list(split_blocks(study.labeled, fit, device, labeled=True))
        pilot = study.unlabeled.sample[:PILOT_ROWS]
        self.pilot = list(split_blocks(pilot, fit, device))
        self.pilot_is_whole = len(pilot) == study.unlabeled.n_rows
        # What each pilot row stands for.
        self.pilot_scale = 1.0 if self.pilot_is_whole else study.unlabeled.total_weight / pilot.weight.sum()
