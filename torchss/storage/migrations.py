"""Bring the records of an older format up to date. A step works on records alone, and is never changed."""

import io
import pickle
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from torchss.storage.records import Record, map_leaves

VERSION = 2

# Version 1 pickled these classes of ours along with the users' objects in them.
_PICKLED_IN_VERSION_1 = {
    ("torchss.learners.scikit", "Scikit"): "scikit",
    ("torchss.learners.neural.module", "Module"): "module",
    ("torchss.learners.neural.module", "ModuleModel"): "module_model",
}


def migrate(root: dict[str, Any], version: int) -> dict[str, Any]:
    for step in [_from_version_1][version - 1 :]:
        step(root)
    return root


class _PickledRecord(Record):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.fields = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        kind = _PICKLED_IN_VERSION_1.get((module, name))
        return (
            super().find_class(module, name)
            if kind is None
            else type(name, (_PickledRecord,), {"kind": kind})
        )


def unpickle(content: bytes) -> Any:
    module = SimpleNamespace(__name__="pickle", Unpickler=_Unpickler, load=pickle.load)
    return torch.load(io.BytesIO(content), map_location="cpu", pickle_module=module, weights_only=False)


def _each(root: Any, kind: str) -> Iterator[Record]:
    seen: dict[Record, None] = {}

    def visit(value: Any) -> None:
        if isinstance(value, Record) and value not in seen:
            seen[value] = None
            map_leaves(value.fields, visit)

    map_leaves(root, visit)
    return (record for record in seen if record.kind == kind)


def _from_version_1(root: dict[str, Any]) -> None:
    del root["checks"]  # they follow from the rest, and are run again on loading
    study, n_arms = root["study"].fields, len(root["study"].fields["arms"])
    covariates = study.pop("covariates")
    study["schema"] = next(_each(root, "encoder"), None) or _rebuilt_schema(study, covariates)
    study["schema"].kind = "schema"
    study["findings"] = [
        Record("finding", {"code": "recorded", "values": {"text": text}, "warns": True})
        for text in study.pop("warnings")
    ]
    for shard in _each(root, "file_shard"):
        shard.fields["schema"] = shard.fields.pop("encoder")
        shard.fields["skipped"] = np.empty(0, dtype=np.int64)
    for record in _each(root, "task"):
        inputs = Record("inputs", {"x": record.fields.pop("x"), "covariates": covariates})
        del record.fields["names"]
        record.kind, record.fields = "training_folds", record.fields | {"inputs": inputs, "role": "outcome"}
    for record in _each(root, "regression_model"):
        record.fields["folds"] = record.fields.pop("task")
    propensities = [fit.fields["propensity_model"] for fit in root["fits"]]
    for record in _each(root, "scikit_model"):
        named = record.fields["names"] is not None
        predictors = [
            Record("scikit_predictor", {"fits": fits, "named": named}) for fits in record.fields["fits"]
        ]
        record.kind = "fold_predictors"
        record.fields = {"predictors": predictors, "n_outputs": n_arms if record in propensities else 1}
    for fit in (record.fields for record in root["fits"]):
        model, sizes = (
            fit["propensity_model"],
            {"n_folds": fit.pop("propensity_folds"), "n_rows": fit.pop("propensity_rows")},
        )
        if getattr(model, "kind", None) != "known_propensity":
            fit["propensity_model"] = Record("learned_propensity", {"model": model, "factors": None} | sizes)
        fit["findings"] = []
        fit["cluster_fold"] = np.full(study["n_clusters"] + 1, -1)  # none, as when it was saved


def _rebuilt_schema(study: dict[str, Any], covariates: list[Record]) -> Record:
    """Version 1 kept the schema only to stream files. This one reads covariates, but does not know the dates."""
    fields = []
    for covariate in covariates:
        levels = covariate.fields["levels"]
        kind, codes = (
            ("number or date", {}) if levels is None else ("category", {v: i for i, v in enumerate(levels)})
        )
        settings = {"role": "covariate", "in_unlabeled": "required", "levels": [], "closed": True}
        fields.append(
            Record("field", {"name": covariate.fields["name"], "kind": kind, "codes": codes} | settings)
        )
    parser = Record("parser", {"fields": fields})
    return Record(
        "schema", {"parser": parser, "covariates": covariates, "arm_of_code": np.arange(len(study["arms"]))}
    )
