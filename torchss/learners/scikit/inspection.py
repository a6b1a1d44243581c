"""Inspection of composite scikit-learn estimators, such as pipelines, searches and ensembles.

The functions walk an estimator's settings to answer three questions, in this order: which models it holds, how it
reads its columns, and how survey weights and groups can reach its parts.
"""

from collections.abc import Iterator
from copy import deepcopy
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingClassifier, BaggingRegressor
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, MissingIndicator, SimpleImputer
from sklearn.metrics import get_scorer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from torchss.learners.scikit.boosters import is_from, make_clonable, quieten
from torchss.learners.scikit.pipelines import carry

_NATIVE = ("categorical_features", "categorical_feature", "cat_features")  # scikit-learn, LightGBM, CatBoost
_RESAMPLERS = (BaggingClassifier, BaggingRegressor)  # they can draw rows by weight, whatever their member


def settings(part: Any) -> dict[str, Any]:
    """A part's own parameters, or none if it does not follow scikit-learn's conventions."""
    return part.get_params(deep=False) if hasattr(part, "get_params") else {}


def parts(value: Any) -> Iterator[Any]:
    """Every estimator and splitter at any depth, a search's candidates included."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from parts(item)
    elif not isinstance(value, type | str | FrozenEstimator) and (
        hasattr(value, "fit") or hasattr(value, "split")
    ):
        yield value
        yield from parts(settings(value))


def can_predict(model: Any) -> bool:
    # An unfitted stack hides its methods, so its class is asked too.
    return any(hasattr(one, name) for one in (model, type(model)) for name in ("predict", "predict_proba"))


def members(model: Any) -> list[Any]:
    """The models to which this one hands its columns and its target."""
    if isinstance(model, Pipeline):
        return [model.steps[-1][1]]
    given = {} if isinstance(model, FrozenEstimator) else settings(model)
    found = [given.get("estimator"), given.get("regressor")]
    found += [pair[-1] for pair in given.get("estimators") or [] if isinstance(pair, tuple | list)]
    grids = given.get("param_grid") or given.get("param_distributions") or []
    for grid in [grids] if isinstance(grids, dict) else grids:
        for values in grid.values():
            if isinstance(values, list | tuple):
                found += [value for value in values if _predicts(value)]
    return [member for member in found if hasattr(member, "fit")]


def _predicts(candidate: Any) -> bool:
    return _predicts(candidate.steps[-1][1]) if isinstance(candidate, Pipeline) else can_predict(candidate)


def models(model: Any) -> Iterator[Any]:
    """A model and its members at any depth, which leaves out the transformers."""
    yield model
    for member in members(model):
        yield from models(member)


def seeded_copy(estimator: Any, seed: int) -> Any:
    """A clone in which every `random_state` that the user left at None is this seed, and boosters are quiet."""
    if any(is_from(part, "catboost") for part in parts(estimator)):
        estimator = deepcopy(estimator)  # the user's own object is left as it is
        for part in parts(estimator):
            if is_from(part, "catboost"):
                make_clonable(part)
    copy = clone(estimator, safe=False)
    for part in parts(copy):
        quieten(part)
        if settings(part).get("random_state", 0) is None:
            part.set_params(random_state=seed)
        elif not hasattr(part, "get_params") and getattr(part, "random_state", 0) is None:
            part.random_state = seed
    return copy


def is_classifier(model: Any) -> bool:
    tagged = hasattr(model, "__sklearn_tags__") and model.__sklearn_tags__().estimator_type == "classifier"
    return tagged or hasattr(model, "predict_proba")


def needs_positive_target(estimator: Any) -> bool:
    """Whether some loss is known to refuse negative targets. Others show it by failing."""
    for model in models(estimator):
        given = settings(model)
        losses = {str(given.get(key)).rpartition(":")[2] for key in ("loss", "criterion", "objective")}
        tagged = hasattr(model, "__sklearn_tags__") and model.__sklearn_tags__().target_tags.positive_only
        if tagged or losses & {"poisson", "gamma", "tweedie"}:
            return True
    return False


def selectors(estimator: Any) -> list[Any]:
    """The ColumnTransformers at any depth."""
    return [part for part in parts(estimator) if "transformers" in settings(part)]


def first_readers(part: Any) -> Iterator[Any]:
    """The parts that get the columns before any other has changed them."""
    if isinstance(part, Pipeline):
        inner = [step for _, step in part.steps if hasattr(step, "fit")][:1]
    elif isinstance(part, FeatureUnion):
        inner = [step for _, step in part.transformer_list]
    else:
        inner = members(part)
    if not inner:
        yield part
    for member in inner:
        yield from first_readers(member)


def names_categories(part: Any) -> bool:
    """Whether a model was told which columns are categories, or to take them as they are."""
    given = settings(part)
    chosen = [given[key] for key in _NATIVE if given.get(key) is not None]
    if given.get("feature_types") is not None and "c" in given["feature_types"]:  # XGBoost
        return True
    return given.get("enable_categorical") is True or any(
        not (isinstance(value, str) and value == "from_dtype") for value in chosen
    )


def picks_or_encodes(estimator: Any) -> bool:
    """Whether it selects columns or handles categories itself, and so expects the user's own columns."""
    return bool(selectors(estimator)) or any(
        isinstance(part, OneHotEncoder | OrdinalEncoder | TargetEncoder) or names_categories(part)
        for part in first_readers(estimator)
    )


def imputes(estimator: Any) -> bool:
    """Whether it starts by filling or marking blanks, and so expects to see them."""
    return any(
        isinstance(part, SimpleImputer | KNNImputer | MissingIndicator)
        or "initial_strategy" in settings(part)
        for part in first_readers(estimator)
    )


def runs_users_code(estimator: Any) -> bool:
    """Whether it starts with a transformer whose needs cannot be read from its settings."""
    return any(
        isinstance(part, FunctionTransformer)
        or (hasattr(part, "transform") and not type(part).__module__.startswith("sklearn."))
        for part in first_readers(estimator)
    )


def text_columns(estimator: Any) -> list[str]:
    """The columns that it hands to a text vectorizer."""
    found = [
        columns
        for selector in selectors(estimator)
        for _, step, columns in selector.transformers
        if isinstance(columns, str)
        and any(isinstance(part, CountVectorizer | HashingVectorizer) for part in parts(step))
    ]
    return list(dict.fromkeys(found))


def positions(columns: Any, width: int) -> np.ndarray | None:
    """What a choice by position or mask picks of so many columns. None if it is neither, or does not fit."""
    if callable(columns):
        return None
    if not isinstance(columns, slice):
        columns = np.asarray(columns)
        if columns.dtype.kind not in "biu":
            return None
    try:
        return np.atleast_1d(np.arange(width)[columns])
    except (IndexError, TypeError):
        return None


def matches_only_encoded(estimator: Any, decoded: pd.DataFrame, encoded: pd.DataFrame) -> bool:
    """Whether a pattern such as "region=" would pick nothing of the user's columns, and raise no error."""
    return any(
        getattr(columns, "pattern", None) and not columns(decoded) and columns(encoded)
        for selector in selectors(estimator)
        for _, _, columns in selector.transformers
    )


def weights_arrive(model: Any) -> bool:
    """Whether weights reach every model that learns the target."""
    if isinstance(model, _RESAMPLERS):
        return True
    inner = _inner(model)
    forwards = bool(inner) and any(
        parameter.kind is Parameter.VAR_KEYWORD for parameter in signature(model.fit).parameters.values()
    )
    return (forwards or has_fit_parameter(model, "sample_weight")) and all(map(weights_arrive, inner))


def fit_with_metadata(estimator: Any, x: Any, y: np.ndarray, weight: np.ndarray, group: np.ndarray) -> None:
    """Fit in place. scikit-learn's routing is on only where nothing else serves, since not all support it."""
    given = {}
    if np.ptp(weight) > 0 and _accepts_weights(estimator):
        given["sample_weight"] = weight
        _open_pipelines(estimator)
    routed = bool(given) and any(map(_forwards_only_if_routed, models(estimator)))
    if any(_splits_by_group(part) for part in parts(estimator)):
        given["groups"] = group
        routed = True
    with config_context(enable_metadata_routing=routed):
        if routed and "sample_weight" in given:
            _request_weights(estimator)
        estimator.fit(x, y, **given)


def _inner(model: Any) -> list[Any]:
    """The members, and a stack's final estimator."""
    final = settings(model).get("final_estimator")
    return members(model) + ([] if final is None else [final])


def _accepts_weights(model: Any) -> bool:
    """Whether `fit` can be given weights, even if they reach only some of its models."""
    if isinstance(model, Pipeline):
        return _accepts_weights(model.steps[-1][1])
    return isinstance(model, CalibratedClassifierCV) or weights_arrive(model)  # the calibration uses them


def _open_pipelines(model: Any) -> None:
    """Let each pipeline on the way take `sample_weight` for its last step."""
    if weights_arrive(model) or isinstance(model, Pipeline):
        carry(model)
        if not isinstance(model, _RESAMPLERS):
            for member in _inner(model):
                _open_pipelines(member)


def _forwards_only_if_routed(model: Any) -> bool:
    """Whether a wrapper passes weights to its members only under metadata routing."""
    is_search = {"param_grid", "param_distributions", "search_spaces"} & set(settings(model))
    forwards_anyway = is_search or isinstance(model, Pipeline | TransformedTargetRegressor)
    return bool(members(model)) and not forwards_anyway and not has_fit_parameter(model, "sample_weight")


def _splits_by_group(part: Any) -> bool:
    return hasattr(part, "split") and bool(get_routing_for_object(part).consumes("split", ["groups"]))


def _request_weights(estimator: Any) -> None:
    """Under metadata routing, have models and scorers ask for the weights, and transformers decline them."""
    for part in list(parts(estimator)):
        given = settings(part)
        learns_target = hasattr(type(part), "predict")
        if isinstance(part, Pipeline):
            part.set_score_request(sample_weight=True)
        else:
            for method in ("fit", "score"):
                request = getattr(part, f"set_{method}_request", None)
                if request is not None and "sample_weight" in signature(request).parameters:
                    request(sample_weight=learns_target)
        if isinstance(given.get("scoring"), str):
            part.set_params(scoring=get_scorer(given["scoring"]).set_score_request(sample_weight=True))
