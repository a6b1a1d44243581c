"""Fit.predict: ask every fold's models about new rows, and average them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchss.api.contents import Contents
from torchss.data.new_rows import NewRows, Variants
from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.errors import EstimationError, Finding, InputError
from torchss.inference.blocks import block_rows
from torchss.io.readers import Source, open_table
from torchss.io.table import Table, frame_table
from torchss.learners.models import DeviceInputs, DistributionModel, node_weights
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.folds import NO_FOLD, fold_shares
from torchss.nuisance.propensity import SUM_TOLERANCE, KnownPropensity
from torchss.runtime.devices import as_tensor, to_device

_ROUNDING = 1e-6  # of probabilities that were computed in float32


def open_new_rows(source: Source) -> Table:
    """Every row of a DataFrame gets its answer, even a last one that looks like a total."""
    name = "the new rows"
    return frame_table(source, name) if isinstance(source, pd.DataFrame) else open_table(source, name)


def predict_table(contents: Contents, table: Table, quantiles: Any) -> tuple[pd.DataFrame, list[Finding]]:
    study, levels = contents.study, _levels(quantiles)
    models = [model for fit in contents.fits for model in fit.outcome_models[0]]
    if levels and not all(isinstance(model, DistributionModel) for model in models):
        raise InputError(
            f"Quantiles need a model of the outcome's distribution, and this fit's {contents.settings.outcome_model} "
            "knows only its mean. Leave out quantiles, or fit again with the default networks, Forest or "
            "KernelSmoother as the outcome_model."
        )
    # A new table's length is not known before it is read, so the fit's own choice of device stands.
    device = contents.runtime.for_scoring(study.unlabeled.n_rows, bool(study.schema.raw_only)).device
    average = _Average(study.schema, [to_device(fit, device) for fit in contents.fits], device, levels)
    cells = max(len(contents.fits) * max(model.n_nodes for model in models), study.schema.width)
    reader = NewRows(study, table)
    pieces = [(chunk.positions, average(chunk)) for chunk in reader.chunks(block_rows(cells))]
    values = np.empty((reader.n_rows, len(study.arms), 2 + len(levels)))
    for positions, piece in pieces:
        values[positions] = piece
    return _as_frame(values, study.arms, levels), reader.findings()


def _levels(quantiles: Any) -> list[float]:
    try:
        levels = np.array([] if quantiles is None else quantiles, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        levels = np.array([np.nan])
    if levels.ndim > 1 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"quantiles must lie strictly between 0 and 1, as in [0.1, 0.9], not {quantiles!r}.")
    return list(dict.fromkeys(levels.tolist()))


@dataclass(frozen=True)
class _Average:
    """Over the folds, the repeats and a row's variants."""

    schema: Schema
    fits: list[CrossFit]
    device: torch.device
    levels: list[float]

    def __call__(self, chunk: Variants) -> np.ndarray:
        """(rows, arms, 2 + levels): the propensity, the mean and the quantiles."""
        inputs = DeviceInputs(self.schema.inputs(chunk.rows), self.device)
        no_fold = torch.full((len(chunk.rows),), NO_FOLD, device=self.device)
        shares = as_tensor(chunk.shares, self.device) / len(self.fits)

        def pooled(values: Tensor) -> Tensor:
            """One repeat's part in the average, as (rows, columns)."""
            return shares @ values.to(shares).reshape(len(chunk.positions), len(shares), -1)

        propensity = torch.stack([pooled(_propensity(fit, chunk.rows, inputs, no_fold)) for fit in self.fits])
        stages: list[list[Any]] = [fit.outcome_models[0] for fit in self.fits]
        by_repeat = [
            stage[0].predict_arms(stage, inputs, fold_shares(no_fold, fit.n_folds))
            for stage, fit in zip(stages, self.fits, strict=True)
        ]
        by_arm = []
        for arm, probability in enumerate(propensity.sum(0).T):
            predictions = [arms[arm] for arms in by_repeat]
            mean = torch.stack([pooled(prediction.mean) for prediction in predictions]).sum(0)
            columns = [probability[:, None], _finite(mean, "outcome")]
            if self.levels:
                weights = torch.cat([pooled(node_weights(prediction)) for prediction in predictions], dim=1)
                nodes = torch.cat([stage[arm].nodes for stage in stages])
                columns.append(_quantiles(nodes, _finite(weights, "outcome"), self.levels))
            by_arm.append(torch.cat(columns, dim=1))
        return torch.stack(by_arm, dim=1).detach().cpu().numpy()


def _propensity(fit: CrossFit, rows: Rows, inputs: DeviceInputs, no_fold: Tensor) -> Tensor:
    model = fit.propensity_model
    if not isinstance(model, KnownPropensity):
        probability = model.model.predict(inputs, fold_shares(no_fold, model.n_folds))
        return _finite(model.shifted(probability, no_fold), "propensity")
    values = model.values(rows)
    wrong = (values < -_ROUNDING).any(axis=1) | (np.abs(values.sum(axis=1) - 1) > SUM_TOLERANCE + _ROUNDING)
    if wrong.any():
        raise InputError(
            f"The known propensities of the arms do not add up to 1 in data row {rows.position[wrong][0] + 1}. "
            "Correct them."
        )
    return as_tensor(values, inputs.device)


def _finite(values: Tensor, role: str) -> Tensor:
    if not values.isfinite().all():
        raise EstimationError(
            f"The {role} model gave no finite prediction for some new rows. Check them for extreme values."
        )
    return values


def _quantiles(nodes: Tensor, weights: Tensor, levels: list[float]) -> Tensor:
    """(rows, levels): the least node at which a row's distribution function reaches the level."""
    nodes, order = nodes.sort()
    below = weights[:, order].cumsum(1)
    below = below / below[:, -1:]
    return torch.stack([nodes[(below >= level - _ROUNDING).byte().argmax(1)] for level in levels], dim=1)


def _as_frame(values: np.ndarray, arms: Sequence[Hashable], levels: list[float]) -> pd.DataFrame:
    tags = ["" if arm is None else f"[{arm}]" for arm in arms]
    columns = {f"propensity{tag}": values[:, arm, 0] for arm, tag in enumerate(tags) if tag}
    columns |= {f"outcome{tag}": values[:, arm, 1] for arm, tag in enumerate(tags)}
    columns |= {f"effect{tag}": values[:, arm, 1] - values[:, 0, 1] for arm, tag in enumerate(tags) if arm}
    for place, level in enumerate(levels, 2):
        columns |= {f"quantile({level}){tag}": values[:, arm, place] for arm, tag in enumerate(tags)}
    return pd.DataFrame(columns)
