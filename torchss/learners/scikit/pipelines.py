"""Pipelines that pass survey weights and the library's own columns to their last step.

The library may add columns, such as surrogates, that the user's transformers know nothing of and would drop.
Saved fits pickle these classes by name, so they can be neither renamed nor moved.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline


class CarryingPipeline(Pipeline):
    """Its last step gets the weights, and the last `n_added` columns, which the other steps never see."""

    n_added = 0

    def __sklearn_clone__(self) -> "CarryingPipeline":
        copy = super().__sklearn_clone__()
        copy.n_added = self.n_added
        return copy

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> "CarryingPipeline":
        """Fit as a Pipeline does, with the added columns bypassing every transformer."""
        self.steps: list[Any] = list(self.steps)
        # Wrapped only now, since a search first sets the steps' parameters by name.
        for index, (name, step) in enumerate(self.steps[:-1]):
            if self.n_added and hasattr(step, "fit") and not isinstance(step, Bypass):
                self.steps[index] = name, Bypass(step, self.n_added)
        if sample_weight is not None:
            prefix = "" if get_config()["enable_metadata_routing"] else f"{self.steps[-1][0]}__"
            params[f"{prefix}sample_weight"] = sample_weight
        return super().fit(X, y, **params)


class EncodingPipeline(CarryingPipeline):
    """An encoder and a plain member of an ensemble, whose parameters keep their names."""

    def set_params(self, **params: Any) -> "EncodingPipeline":
        self.steps[-1][1].set_params(**params)
        return self


def carry(model: Any, n_added: int | None = None) -> None:
    """Make a pipeline a carrying one in place, so that whatever holds it is unchanged."""
    if type(model) is Pipeline:
        model.__class__ = CarryingPipeline
    if type(model) is CarryingPipeline and n_added is not None:
        model.n_added = n_added


class Bypass(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Transforms all but the last columns, which follow the result as they are."""

    def __init__(self, step: Any, n_added: int) -> None:
        self.step = step
        self.n_added = n_added

    def fit(self, X: Any, y: Any = None) -> "Bypass":
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        known, added = self._split(X)
        if hasattr(self.step, "fit_transform"):
            return _side_by_side(self.step.fit_transform(known, y), added)
        return _side_by_side(self.step.fit(known, y).transform(known), added)

    def transform(self, X: Any) -> Any:
        known, added = self._split(X)
        return _side_by_side(self.step.transform(known), added)

    def _split(self, x: Any) -> tuple[Any, Any]:
        cells = x.iloc if isinstance(x, pd.DataFrame) else x
        return cells[:, : -self.n_added], cells[:, -self.n_added :]


def _side_by_side(left: Any, right: Any) -> Any:
    """Append columns to a transformer's output, which stays sparse, a frame or an array."""
    values = right.toarray() if sparse.issparse(right) else np.asarray(right, dtype=float)
    if sparse.issparse(left):
        return sparse.hstack([left, sparse.csr_matrix(values)], format="csr")
    if isinstance(left, pd.DataFrame):
        return left.assign(**{f"torchss_added_{j}": column for j, column in enumerate(values.T)})
    return np.hstack([left, values])
