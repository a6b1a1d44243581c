"""Migrations: how the files of earlier releases are opened.

A step brings the records of one format version to the next. It works on records alone, and what it does is
never changed. The pickles of users' objects are not records, and name our classes as the release that wrote
them did, so the unpickler here finds what those classes have become.
"""

import io
import pickle
import re
from functools import cache
from os.path import commonprefix
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from torchss.storage.records import Record, each_record

VERSION = 4
_FEWEST_BLANKS = 20  # from which version 3 models blank treatments

# Version 1 pickled these classes of ours along with the users' objects in them.
_PICKLED_IN_VERSION_1 = {
    ("torchss.learners.scikit", "Scikit"): "scikit",
    ("torchss.learners.neural.module", "Module"): "module",
    ("torchss.learners.neural.module", "ModuleModel"): "module_model",
}

# A class that a user's pickle may hold can move freely. A new name for it, or for one of its fields, goes here.
_RENAMED_CLASSES = {"Teacher": "PretrainedNetwork"}
_RENAMED_FIELDS = {"teachers": "pretrained", "spared_labeled": "held_out_labeled"}


def migrate(root: dict[str, Any], version: int) -> dict[str, Any]:
    """Apply every step from a file's version to the present one."""
    for step in [_to_version_2, _to_version_3, _to_version_4][version - 1 :]:
        step(root)
    return root


def _to_version_4(root: dict[str, Any]) -> None:
    """Version 4 may bound the weights more tightly than `clip` does, and its networks have further members."""
    for fit in root["fits"]:
        fit.fields["weight_floor"] = fit.fields["floor"]


def _to_version_3(root: dict[str, Any]) -> None:
    """Version 3 keeps models by role, every setting, and outcomes as columns beside the mark of a label."""
    fits = [record.fields for record in root["fits"]]
    for fit in fits:
        fit["unlabeled_fold_seed"] = fit.pop("spare_seed")
        fit["models"] = {
            "labeling": fit.pop("labeling_model") or Record("known_labeling", {}),
            "propensity": fit.pop("propensity_model"),
        }
        fit["models"].update(zip(("outcome", "with_surrogates"), fit.pop("outcome_models"), strict=False))
    root["settings"].fields |= {"n_folds": int(fits[0]["fold"].max()) + 1, "n_repeats": len(fits)}
    for record in [root["study"], *each_record(root, "table")]:
        record.fields["variable_labels"] = {}
    root["study"].fields["index"] = None
    root["study"].fields["censoring"] = None
    root["study"].fields["status_values"] = None
    root["study"].fields["roles"].fields["status"] = None
    root["study"].fields["roles"].fields["expensive"] = "outcome"
    for record in each_record(root, "parser"):
        record.fields["label_role"] = "outcome"
    for record in each_record(root, "covariate"):
        record.fields["declared"] = None
    for record in each_record(root, "rows"):
        y = record.fields.pop("y")
        record.fields |= {"outcome": y[:, None], "is_labeled": ~np.isnan(y)}
    for record in each_record(root, "scikit_view"):
        record.fields["as_text"] = []
    for record in each_record(root, "deep_network"):
        record.fields |= {"changes": {}, "shared": [], "batch_size": 64, "probes": {}}
    for record in each_record(root, "frozen_encoder"):
        record.fields |= {"batch_size": 64, "probe": None}
    _warn_of_unmodelled_blanks(root)


def _warn_of_unmodelled_blanks(root: dict[str, Any]) -> None:
    """Version 2 had no model of blank treatments, which the surrogates' term needs past a handful of them."""
    unlabeled = root["study"].fields["unlabeled"].fields
    n_blank = unlabeled["n_rows"] - unlabeled["n_with_treatment"]
    for fit in (record.fields for record in root["fits"]):
        if "with_surrogates" in fit["models"] and n_blank >= _FEWEST_BLANKS:
            finding = {"code": "blanks_unmodelled", "values": {"rows": n_blank}, "warns": True}
            fit["findings"].append(Record("finding", finding))


def _to_version_2(root: dict[str, Any]) -> None:
    """Version 2 added surrogates, raw columns, findings with codes, and each row's position."""
    del root["checks"]  # they follow from the rest, and are run again on loading
    study = root["study"].fields
    covariates = study.pop("covariates")
    _add_schema(root, covariates)
    _add_positions(study, root["settings"].fields["seed"])
    _convert_learners(root, covariates)
    added: dict[str, dict[str, Any]] = {
        "table": {"value_labels": {}, "index_columns": [], "missing": {}, "units": {}, "dash_is_missing": {}},
        "delimited_part": {"footer_rows": 0, "footnotes": []},
        "parquet_part": {"start": 0, "stop": None},
        "field": {"form": None, "key": ""},
        "covariate": {"shape": None},
        "rows": {"raw": {}},
    }
    for record in each_record(root, "network_outcome"):
        record.fields["excess"] = torch.zeros(len(record.fields["knots"]), 2, dtype=torch.float32)
    for kind, defaults in added.items():
        for record in each_record([root, covariates], kind):
            record.fields |= defaults
    study["roles"].fields["surrogates"] = []
    _add_readings(root)
    study["findings"] = [
        Record("finding", {"code": "recorded", "values": {"text": text}, "warns": True})
        for text in study.pop("warnings")
    ]
    _convert_fits(root)


def _convert_fits(root: dict[str, Any]) -> None:
    """Version 1 kept the propensity's folds and rows beside the model, and had one level of outcome models."""
    study = root["study"].fields
    for fit in (record.fields for record in root["fits"]):
        model = fit["propensity_model"]
        fields = {"n_folds": fit.pop("propensity_folds"), "n_rows": fit.pop("propensity_rows")}
        if getattr(model, "kind", None) != "known_propensity":
            fields |= {
                "model": model,
                "factors": None,
                "spare_seed": None,
                "saw_labeled": fields["n_folds"] > 1,
            }
            fit["propensity_model"] = Record("learned_propensity", fields)
        fit["spare_seed"] = None
        fit["outcome_models"] = [fit["outcome_models"]]
        fit["findings"] = []
        fit["labeling_model"] = None  # it was not kept
        fit["cluster_fold"] = np.full(study["n_clusters"] + 1, -1)  # none, as when it was saved


def _add_readings(root: dict[str, Any]) -> None:
    """Version 1 took categories as they were written, and had no labels table, event or rows of weight zero."""
    study = root["study"].fields
    study["outcome_values"] = None
    root["settings"].fields |= {"labels": None, "propensity_learner": None, "outcome_learner": None}
    study["arm_codes"] = [None] * len(study["arms"])
    study["roles"].fields |= {"exclude": [], "key": None}
    for record in each_record(root, "schema"):
        record.fields["weightless"] = np.empty(0, dtype=np.int64)
    for record in each_record(root, "field"):
        record.fields["spelling"] = None
    for record in each_record(root, "rows"):
        record.fields["serial"] = record.fields["position"]


def _add_schema(root: dict[str, Any], covariates: list[Record]) -> None:
    """Version 1 called the schema an encoder, and kept it with each streamed file."""
    study = root["study"].fields
    schema = next(each_record(root, "encoder"), None) or _rebuilt_schema(study, covariates)
    study["schema"] = schema
    schema.kind = "schema"
    schema.fields |= {"surrogates": [], "fold_of_code": np.empty(0, dtype=np.int64)}
    for shard in each_record(root, "file_shard"):
        shard.fields["schema"] = shard.fields.pop("encoder")
        shard.fields["skipped"] = np.empty(0, dtype=np.int64)


def _add_positions(study: dict[str, Any], seed: int) -> None:
    """Unlabeled rows fill the gaps between labeled ones, and the sample held those with the least random keys."""
    labeled = study.pop("positions")
    unlabeled = study["unlabeled"].fields
    given = study.pop("given_folds")
    others = np.delete(np.arange(len(labeled) + unlabeled["n_rows"]), labeled)

    def complete(rows: Record, position: np.ndarray) -> None:
        size = len(position)
        rows.fields |= {"s": np.empty((size, 0)), "given_fold": np.full(size, -1), "position": position}

    complete(study["labeled"], labeled)
    if given is not None:
        study["labeled"].fields["given_fold"] = given
    order = np.argsort(np.random.default_rng([seed, 0]).random(len(others)))
    complete(unlabeled["sample"], others[order[: len(unlabeled["sample"].fields["y"])]])
    for shard in unlabeled["shards"]:
        if shard.kind == "memory_shard":
            size = len(shard.fields["rows"].fields["y"])
            complete(shard.fields["rows"], others[:size])
        else:
            size = shard.fields["n_rows"]
            shard.fields["first_position"] = int(others[0]) if len(others) else 0
        others = others[size:]


def _convert_learners(root: dict[str, Any], covariates: list[Record]) -> None:
    """Version 1 had tasks for training folds, and a kind of model of its own for scikit-learn."""
    n_arms = len(root["study"].fields["arms"])
    for record in each_record(root, "task"):
        inputs = Record("inputs", {"x": record.fields.pop("x"), "covariates": covariates, "raw": {}})
        del record.fields["names"]
        record.kind = "training_folds"
        record.fields = record.fields | {
            "inputs": inputs,
            "role": "outcome",
            "surrogates": None,
            "is_labeled": None,
        }
    for record in each_record(root, "regression_model"):
        record.fields["folds"] = record.fields.pop("task")
    propensities = [fit.fields["propensity_model"] for fit in root["fits"]]
    for record in each_record(root, "scikit_model"):
        named = record.fields["names"] is not None
        predictors = [
            Record("scikit_predictor", {"fits": fits, "named": named}) for fits in record.fields["fits"]
        ]
        record.kind = "fold_predictors"
        record.fields = {"predictors": predictors, "n_outputs": n_arms if record in propensities else 1}


def _rebuilt_schema(study: dict[str, Any], covariates: list[Record]) -> Record:
    """Version 1 kept the schema only to stream files. This one reads covariates, but does not know the dates."""
    fields = []
    for covariate in covariates:
        levels = covariate.fields["levels"]
        kind = "number or date" if levels is None else "category"
        codes = {level: code for code, level in enumerate(levels or ())}
        settings = {"role": "covariate", "in_unlabeled": "required", "levels": [], "closed": True}
        fields.append(
            Record("field", {"name": covariate.fields["name"], "kind": kind, "codes": codes} | settings)
        )
    parser = Record("parser", {"fields": fields})
    return Record(
        "schema", {"parser": parser, "covariates": covariates, "arm_of_code": np.arange(len(study["arms"]))}
    )


class _PickledRecord(Record):
    """A class that version 1 pickled, read as the record that it is now stored as."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.fields = state


class _Unpickler(pickle.Unpickler):
    """Finds our classes and functions by name, wherever they now are. All others are found as usual."""

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] != "torchss":
            return super().find_class(module, name)
        kind = _PICKLED_IN_VERSION_1.get((module, name))
        if kind is not None:
            return type(name, (_PickledRecord,), {"kind": kind})
        try:
            found = super().find_class(module, name)
        except (ImportError, AttributeError):
            name = _RENAMED_CLASSES.get(name, name)
            found = super().find_class(_present_home(module, name), name)
        fields = getattr(found, "__dataclass_fields__", {})
        new_names = {old: new for old, new in _RENAMED_FIELDS.items() if new in fields and old not in fields}
        return _renaming(found, new_names) if new_names else found


def _renaming(cls: type, new_names: dict[str, str]) -> type:
    """A subclass whose objects, as they are unpickled, rename their fields and become plain `cls`."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        object.__setattr__(self, "__class__", cls)  # a frozen dataclass refuses assignment
        vars(self).update({new_names.get(name, name): value for name, value in state.items()})

    return type(cls.__name__, (cls,), {"__setstate__": set_state})


@cache
def _present_home(module: str, name: str) -> str:
    """The module that defines `name` now: of several, the one whose path is most like the old one.

    The sources are searched as text, since importing every module would bring in Lightning and Matplotlib.
    """
    outermost = name.partition(".")[0]
    definition = re.compile(rf"^(class|def) {re.escape(outermost)}\b", re.MULTILINE)
    package = Path(__file__).parents[1]
    homes = [
        ".".join(path.relative_to(package.parent).with_suffix("").parts)
        for path in sorted(package.rglob("*.py"))
        if definition.search(path.read_text(encoding="utf-8"))
    ]
    if not homes:
        raise ImportError(f"this torchss has no {module}.{name}")
    return max(homes, key=lambda home: len(commonprefix([home, module])))


def unpickle(content: bytes) -> Any:
    """A user's object, with its tensors on the CPU. This runs code from the file."""
    module = SimpleNamespace(__name__="pickle", Unpickler=_Unpickler, load=pickle.load)
    return torch.load(io.BytesIO(content), map_location="cpu", pickle_module=module, weights_only=False)
