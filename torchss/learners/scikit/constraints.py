"""Settings that refer to columns, such as the monotone and interaction constraints of boosted trees.

The user writes them for the covariates, by name or position. The model may get those with categories expanded, with
indicators of blanks, and with the library's own columns after them, so each setting is rewritten for what it gets.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.pipeline import Pipeline

from torchss.data.covariates import Covariate
from torchss.data.inputs import value_names
from torchss.errors import InputError
from torchss.learners.scikit.boosters import is_from
from torchss.learners.scikit.inspection import members, models, settings
from torchss.learners.scikit.pipelines import EncodingPipeline

_MONOTONE = ("monotone_constraints", "monotone_constraint", "monotonic_cst", "mc")
# Settings with a value for each column, and the value that leaves a column alone.
_NEUTRAL: dict[str, Any] = dict.fromkeys(_MONOTONE, 0) | {
    "feature_types": "q",
    "feature_weights": 1.0,
    "feature_contri": 1.0,
    "max_bin_by_feature": 255,
    "cegb_penalty_feature_lazy": 0.0,
    "cegb_penalty_feature_coupled": 0.0,
    "first_feature_use_penalties": 0.0,
    "per_object_feature_penalties": 0.0,
}
_GROUPS = ("interaction_constraints", "interaction_cst")
_CHOICES = ("ignored_features", "cat_features")
_SETTINGS = (*_NEUTRAL, *_GROUPS, *_CHOICES)


@dataclass(frozen=True)
class Columns:
    """Where the user's columns lie among those that a model gets."""

    spans: dict[str, list[int]]  # for each of the user's columns in order, its own and then any indicators
    categories: list[str]
    form: str  # of the view
    n_added: int  # columns of the library's, which come last

    @classmethod
    def of(cls, covariates: Sequence[Covariate], order: Sequence[str], form: str, width: int) -> "Columns":
        """For a view of this form and width. `order` names the user's covariates."""
        present = {entry.name: entry for entry in covariates}
        spans: dict[str, list[int]] = {}
        end = 0
        for name in order:
            if name not in present:  # left out for a sensitivity benchmark, but the positions still count it
                spans[name] = []
                continue
            entry = present[name]
            names = value_names(entry)
            is_expanded = form in ("array", "encoded") or (form == "numbers" and entry.levels is not None)
            own = list(range(end, end + len(entry.features if is_expanded else names)))
            spans |= {value: [own[j], *own[len(names) :]] for j, value in enumerate(names)}
            end += len(own)
        categories = [entry.name for entry in covariates if entry.levels is not None and entry.name in spans]
        return cls(spans, categories, form, width - end)

    @property
    def n_users(self) -> int:
        """How many of the model's columns come from the user's."""
        return len({column for span in self.spans.values() for column in span})

    def name(self, key: Any, setting: str) -> str:
        """The user's column that a name or a position means."""
        names = list(self.spans)
        if key in self.spans:
            return key
        if str(key).isdecimal() and int(key) < len(names):
            return names[int(key)]
        raise InputError(
            f"{setting} refers to {key!r}, which is no covariate. Use a name or a position in {names}."
        )


def move_settings(model: Any, columns: Columns, encoded: Columns) -> None:
    """Rewrite a clone's settings in place. `encoded` is for the members of an ensemble that get an array."""
    if isinstance(model, EncodingPipeline):
        columns = encoded
    elif isinstance(model, Pipeline) and not all(_keeps_columns(step) for _, step in model.steps[:-1]):
        # The settings then count the transformers' output, which only the library's columns follow.
        for member in models(model):
            _pad(member, getattr(model, "n_added", 0))
        return
    given = settings(model)
    for setting in _SETTINGS:
        if given.get(setting) is not None:
            model.set_params(**{setting: _moved(model, setting, given[setting], columns)})
    if _marks_categories(model):
        model.set_params(enable_categorical=True)
    _move_grids(model, columns)
    for member in members(model):
        move_settings(member, columns, encoded)


def has_column_settings(estimator: Any) -> bool:
    """Whether any of its models, or a search over them, has a setting that refers to columns."""
    for model in models(estimator):
        for given in [settings(model), *_grids(model)]:
            if any(
                key.rpartition("__")[2] in _SETTINGS and value is not None for key, value in given.items()
            ):
                return True
    return False


def _marks_categories(model: Any) -> bool:
    types = settings(model).get("feature_types")
    return types is not None and "c" in types and is_from(model, "xgboost")


def _keeps_columns(step: Any) -> bool:
    return not hasattr(step, "fit") or isinstance(step, OneToOneFeatureMixin | SimpleImputer | KNNImputer)


def _grids(search: Any) -> list[dict[str, Any]]:
    given = settings(search)
    grids = given.get("param_grid") or given.get("param_distributions") or []
    return [grids] if isinstance(grids, dict) else list(grids)


def _move_grids(search: Any, columns: Columns) -> None:
    """Rewrite the values that a search would set."""
    for grid in _grids(search):
        for key, values in grid.items():
            path, _, setting = key.rpartition("__")
            if setting not in _SETTINGS:
                continue
            pipelines = [model for model in models(search) if isinstance(model, Pipeline)]
            if all(_keeps_columns(step) for pipeline in pipelines for _, step in pipeline.steps[:-1]):
                model = search.estimator.get_params()[path] if path else search.estimator
                grid[key] = [None if one is None else _moved(model, setting, one, columns) for one in values]


def _pad(model: Any, n_added: int) -> None:
    """Leave the library's columns unconstrained."""
    for setting, value in settings(model).items():
        if n_added and setting in _NEUTRAL and isinstance(value, list | tuple | np.ndarray | str):
            values = _parsed(value)
            if isinstance(values, list):
                model.set_params(
                    **{setting: _for_model(model, setting, values + [_NEUTRAL[setting]] * n_added)}
                )


def _moved(model: Any, setting: str, value: Any, columns: Columns) -> Any:
    if setting in _NEUTRAL:
        return _for_model(model, setting, _each_column(setting, _parsed(value), columns))
    if setting in _CHOICES:
        chosen = _positions(setting, value, columns)
        if setting == "cat_features":  # CatBoost refuses a category that is not listed
            chosen += _positions(setting, columns.categories, columns)
        return sorted(set(chosen))
    if isinstance(value, str):
        if "[" not in value:  # a rule, such as "pairwise"
            return value
        value = json.loads(value if value.replace(" ", "").startswith("[[") else f"[{value}]")
    groups = [list(group) for group in value]
    # A position past the user's columns shows that all were written for the encoded ones.
    numbers = [int(key) for group in groups for key in group if isinstance(key, Integral)]
    if not len(columns.spans) <= max(numbers, default=-1) < columns.n_users:
        groups = [_positions(setting, group, columns) for group in groups]
    if groups and is_from(model, "lightgbm"):  # it never splits on a column that is in no group
        groups.append(list(range(columns.n_users, columns.n_users + columns.n_added)))
    groups = [list(map(int, group)) for group in groups if group]
    return json.dumps(groups) if is_from(model, "xgboost") else groups


def _positions(setting: str, keys: Any, columns: Columns) -> list[int]:
    return sorted({column for key in keys for column in columns.spans[columns.name(key, setting)]})


def _parsed(value: Any) -> list[Any] | Mapping[Any, Any]:
    """A list or a mapping, also from text such as "(1,0,-1)" or "age:1,dose:-1"."""
    if not isinstance(value, str):
        return value if isinstance(value, Mapping) else list(value)
    items = [item.strip() for item in value.strip("()[] ").split(",") if item.strip()]
    if ":" in value:
        return {item.rpartition(":")[0]: json.loads(item.rpartition(":")[2]) for item in items}
    return [float(item) for item in items]


def _each_column(setting: str, given: list[Any] | Mapping[Any, Any], columns: Columns) -> list[Any]:
    """A value for each of the model's columns."""
    values = [_NEUTRAL[setting]] * (columns.n_users + columns.n_added)
    if not isinstance(given, Mapping):
        if len(given) > len(columns.spans):
            if len(given) in (columns.n_users, len(values)):  # written for the encoded columns
                return given + values[len(given) :]
            raise InputError(
                f"{setting} has {len(given)} values for {len(columns.spans)} covariates. Give one for each of "
                f"{list(columns.spans)}, in that order."
            )
        given = dict(zip(columns.spans, given, strict=False))
    for key, value in given.items():
        name = columns.name(key, setting)
        span = columns.spans[name]
        if setting in _MONOTONE and value and name in columns.categories:
            raise InputError(
                f"{setting} gives a direction to {name!r}, a category whose levels have no order. Code it as "
                f"numbers, or give it 0. Positions count the covariates {list(columns.spans)}."
            )
        if setting in _MONOTONE:
            span = span[:1]  # a blank is neither more nor less than a number
        for column in span:
            values[column] = value
    if setting == "feature_types" and columns.form in ("decoded", "filled"):
        for column in _positions(setting, columns.categories, columns):
            values[column] = "c"
    return values


def _for_model(model: Any, setting: str, values: list[Any]) -> Any:
    """The values in the type that the model's package takes."""
    if setting not in _MONOTONE:
        return values
    directions = [int(value) for value in values]
    return tuple(directions) if is_from(model, "xgboost") else directions
