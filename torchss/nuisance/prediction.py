"""Predictions for new rows: the average of the models of every fold and repeat.

The individual effect is the conditional average treatment effect (CATE), τ(x) = E[Y | x, arm] − E[Y | x, control].
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchss.data.new_rows import NewRows, Variants
from torchss.data.schema import Schema
from torchss.data.study import Study
from torchss.errors import EstimationError, InputError
from torchss.learners.models import DeviceInputs, DistributionModel, node_weights
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import NO_FOLD, fold_shares
from torchss.runtime.devices import as_tensor, to_device

_ROUNDING = 1e-6  # of probabilities that were computed in float32
_BLOCK_CELLS = 4_000_000  # 32 MB of node weights or covariates
_FEWEST_BLOCK_ROWS = 64  # fewer would spend their time on overhead
_MOST_BLOCK_ROWS = 8_192  # more are no faster


def block_rows(cells_per_row: int) -> int:
    """How many rows to predict at a time, so that memory stays bounded."""
    return int(np.clip(_BLOCK_CELLS // cells_per_row, _FEWEST_BLOCK_ROWS, _MOST_BLOCK_ROWS))


def quantile_levels(quantiles: Any, fits: Sequence[CrossFit], learner: str) -> list[float]:
    """The distinct levels that were asked for, once the outcome models are known to be able to give them."""
    try:
        levels = np.array([] if quantiles is None else quantiles, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"quantiles must lie strictly between 0 and 1, as in [0.1, 0.9], not {quantiles!r}.")
    models = [model for fit in fits for model in fit.models["outcome"]]
    if len(levels) and not all(isinstance(model, DistributionModel) for model in models):
        raise InputError(
            f"Quantiles need a model of the outcome's distribution, and this fit's {learner} knows only its "
            "mean. Leave out quantiles, or fit again with the default networks or KernelSmoother as the "
            "outcome_model."
        )
    return list(dict.fromkeys(levels.tolist()))


def predict_rows(
    study: Study, fits: Sequence[CrossFit], new_rows: NewRows, levels: list[float], device: torch.device
) -> pd.DataFrame:
    """A row for each new row, with the columns that `Fit.predict` describes."""
    average = _Average(study.schema, [to_device(fit, device) for fit in fits], device, levels)
    n_nodes = max(model.n_nodes for fit in fits for model in fit.models["outcome"])
    size = block_rows(max(len(fits) * n_nodes, study.schema.width))
    pieces = [(chunk.positions, average.predict(chunk)) for chunk in new_rows.chunks(size)]
    values = np.empty((new_rows.n_rows, len(study.arms), 2 + len(levels)))
    for positions, piece in pieces:
        values[positions] = piece
    return _as_frame(values, study.arms, levels)


@dataclass(frozen=True)
class _Average:
    """The average over the folds, the repeats, and the variants of a row whose level the fit never met."""

    schema: Schema
    fits: list[CrossFit]
    device: torch.device
    levels: list[float]

    def predict(self, chunk: Variants) -> np.ndarray:
        """(rows, arms, 2 + levels): the propensity, the mean and the quantiles."""
        inputs = DeviceInputs(self.schema.inputs(chunk.rows), self.device)
        no_fold = torch.full((len(chunk.rows),), NO_FOLD, device=self.device)
        shares = as_tensor(chunk.shares, self.device) / len(self.fits)

        def pooled(values: Tensor) -> Tensor:
            """One repeat's part in the average, as (rows, columns)."""
            return shares @ values.to(shares).reshape(len(chunk.positions), len(shares), -1)

        propensities = []
        by_repeat = []
        for fit in self.fits:
            propensity = fit.models["propensity"].predict_new(chunk.rows, inputs)
            if not fit.models["propensity"].is_known:  # a known one is NaN where its column is missing
                _require_finite(propensity, "propensity")
            propensities.append(pooled(propensity))
            models = fit.models["outcome"]
            by_repeat.append(models[0].predict_arms(models, inputs, fold_shares(no_fold, fit.n_folds)))

        by_arm = []
        for arm, probability in enumerate(torch.stack(propensities).sum(0).T):
            predictions = [arms[arm] for arms in by_repeat]
            mean = torch.stack([pooled(prediction.mean) for prediction in predictions]).sum(0)
            _require_finite(mean, "outcome")
            columns = [probability[:, None], mean]
            if self.levels:
                weights = torch.cat([pooled(node_weights(prediction)) for prediction in predictions], dim=1)
                _require_finite(weights, "outcome")
                columns.append(_quantiles(self._nodes(arm), weights, self.levels))
            by_arm.append(torch.cat(columns, dim=1))
        return torch.stack(by_arm, dim=1).detach().cpu().numpy()

    def _nodes(self, arm: int) -> Tensor:
        """The outcomes on which the repeats' distributions lie, end to end."""
        models: list[Any] = [fit.models["outcome"][arm] for fit in self.fits]
        nodes = torch.cat([model.nodes for model in models])
        follow_up = self.fits[0].models.get("follow_up")
        if follow_up is None:
            return nodes
        return nodes.masked_fill(nodes > follow_up.horizon, torch.inf)  # such a quantile is not reached


def _require_finite(values: Tensor, role: str) -> None:
    if not values.isfinite().all():
        raise EstimationError(
            f"The {role} model gave no finite prediction for some new rows. Check them for extreme values."
        )


def _quantiles(nodes: Tensor, weights: Tensor, levels: list[float]) -> Tensor:
    """(rows, levels): the least node at which a row's distribution function reaches the level."""
    nodes, order = nodes.sort()
    cdf = weights[:, order].cumsum(1)
    cdf = cdf / cdf[:, -1:]
    first_nodes = [(cdf >= level - _ROUNDING).byte().argmax(1) for level in levels]
    return nodes[torch.stack(first_nodes, dim=1)]


def _as_frame(values: np.ndarray, arms: Sequence[Hashable], levels: list[float]) -> pd.DataFrame:
    """Name the (rows, arms, 2 + levels) values. Without a treatment there is no propensity, effect or arm's tag."""
    tags = ["" if arm is None else f"[{arm}]" for arm in arms]
    means = values[:, :, 1]
    columns = {f"propensity{tag}": values[:, arm, 0] for arm, tag in enumerate(tags) if tag}
    columns |= {f"outcome{tag}": means[:, arm] for arm, tag in enumerate(tags)}
    columns |= {f"effect{tag}": means[:, arm] - means[:, 0] for arm, tag in enumerate(tags) if arm > 0}
    for place, level in enumerate(levels, start=2):
        columns |= {f"quantile({level}){tag}": values[:, arm, place] for arm, tag in enumerate(tags)}
    return pd.DataFrame(columns)
