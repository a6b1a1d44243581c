"""Between a fit's objects and a JSON tree with named tensors.

The classes below, under these names and with their present fields, are the format. To change one, raise
archive.VERSION and migrate older trees there.
"""

import io
import pickle
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from torch import Tensor

from torchss.data import parser, roles, rows, study, unlabeled
from torchss.data import schema as encoding
from torchss.diagnostics.checks import Check
from torchss.display import description
from torchss.errors import InputError
from torchss.io import delimited, parquet, table
from torchss.learners import kernel, linear, scikit
from torchss.learners import stacked as base
from torchss.learners.networks import features, members, portfolio, problem, shape
from torchss.learners.networks import learner as networks
from torchss.nuisance import crossfit
from torchss.storage.trees import Trees

_CLASSES: dict[str, type] = {
    "study": study.Study,
    "roles": roles.Roles,
    "covariate": encoding.Covariate,
    "rows": rows.Rows,
    "unlabeled": unlabeled.Unlabeled,
    "memory_shard": unlabeled.MemoryShard,
    "file_shard": unlabeled.FileShard,
    "encoder": encoding.Encoder,
    "parser": parser.Parser,
    "field": parser.Field,
    "table": table.Table,
    "parquet_part": parquet.ParquetPart,
    "delimited_part": delimited.DelimitedPart,
    "settings": description.Settings,
    "check": Check,
    "cross_fit": crossfit.CrossFit,
    "known_propensity": crossfit.KnownPropensity,
    "task": base.TrainingFolds,
    "regression_model": base.RegressionModel,
    "linear": linear.Linear,
    "polynomial": linear.Polynomial,
    "linear_model": linear.LinearModel,
    "logistic_model": linear.LogisticModel,
    "kernel_model": kernel.KernelModel,
    "forest": scikit.Forest,
    "scikit_model": scikit.ScikitModel,
    "fitted_estimator": scikit.FittedEstimator,
    "trees": Trees,
    "features": features.Features,
    "units": problem.Units,
    "selection": members.Selection,
    "round": portfolio.Round,
    "portfolio": portfolio.Portfolio,
    "network_classifier": networks.NetworkClassifier,
    "network_outcome": shape.NetworkOutcome,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


class Encoder:
    """Objects are listed once, after those they refer to, so that what was shared stays shared."""

    def __init__(self, allow_pickle: bool) -> None:
        self.allow_pickle = allow_pickle
        self.objects: list[dict[str, Any]] = []
        self.tensors: dict[str, Tensor] = {}
        self._seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not reused

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | tuple):
            return [self.encode(item) for item in value]
        if isinstance(value, dict):
            return {"dict": {key: self.encode(item) for key, item in value.items()}}
        if isinstance(value, Path):
            return {"path": str(value)}
        if id(value) not in self._seen:
            self.objects.append(self._object(value))
            self._seen[id(value)] = len(self.objects) - 1, value
        return {"object": self._seen[id(value)][0]}

    def _object(self, value: Any) -> dict[str, Any]:
        if isinstance(value, Tensor):
            return self._store("tensor", value.detach().cpu().numpy())
        if isinstance(value, np.ndarray):
            return self._store("array", value)
        if isinstance(value, scikit.FittedEstimator):
            forest = RandomForestRegressor if value.class_values is None else RandomForestClassifier
            value = (
                replace(value, estimator=Trees.of(value.estimator))
                if type(value.estimator) is forest
                else value
            )
        if type(value) in _NAMES:
            own = {entry.name: self.encode(getattr(value, entry.name)) for entry in fields(value)}
            return {"type": _NAMES[type(value)], "fields": own}
        if not self.allow_pickle:
            raise InputError(
                "This fit has a learner that is not built in, which can be saved only by pickle, and loading a "
                "pickle runs code. Use a built-in learner, or pass allow_pickle=True (--allow-pickle) to both "
                "save and load."
            )
        buffer = io.BytesIO()
        try:
            torch.save(value, buffer)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"Cannot pickle the learner ({error}). Define it at the top of a module."
            ) from None
        return self._store("pickle", np.frombuffer(buffer.getvalue(), dtype=np.uint8))

    def _store(self, kind: str, values: np.ndarray) -> dict[str, Any]:
        key = str(len(self.tensors))
        self.tensors[key] = torch.from_numpy(np.array(values, order="C"))
        return {"type": kind, "key": key}


def decode(root: Any, objects: list[dict[str, Any]], tensors: dict[str, Tensor], allow_pickle: bool) -> Any:
    built: list[Any] = []

    def resolve(node: Any) -> Any:
        if isinstance(node, list):
            return [resolve(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "dict" in node:
            return {key: resolve(item) for key, item in node["dict"].items()}
        return Path(node["path"]) if "path" in node else built[node["object"]]

    for entry in objects:
        kind = entry["type"]
        if kind in ("tensor", "array"):
            built.append(tensors[entry["key"]] if kind == "tensor" else tensors[entry["key"]].numpy())
        elif kind != "pickle":
            built.append(_CLASSES[kind](**{name: resolve(item) for name, item in entry["fields"].items()}))
        elif allow_pickle:
            pickled = io.BytesIO(tensors[entry["key"]].numpy().tobytes())
            built.append(torch.load(pickled, map_location="cpu", weights_only=False))
        else:
            raise InputError(
                "This file holds a pickled learner, and loading it runs code. If you trust the file, pass "
                "allow_pickle=True (--allow-pickle)."
            )
    return resolve(root)
