"""Get weights to the models inside an estimator, and groups to its splitters."""

from inspect import Parameter, signature
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import BaggingClassifier, BaggingRegressor
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from torchss.learners.scikit.nesting import members, models, parts, settings
from torchss.learners.scikit.pipelines import carry

_RESAMPLERS = (BaggingClassifier, BaggingRegressor)  # they can draw rows by weight, whatever their member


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
        given["groups"], routed = group, True
    with config_context(enable_metadata_routing=routed):
        if routed and "sample_weight" in given:
            _request_weights(estimator)
        estimator.fit(x, y, **given)


def _inner(model: Any) -> list[Any]:
    final = settings(model).get("final_estimator")
    return members(model) + ([] if final is None else [final])


def _accepts_weights(model: Any) -> bool:
    if isinstance(model, Pipeline):
        return _accepts_weights(model.steps[-1][1])
    return isinstance(model, CalibratedClassifierCV) or weights_arrive(model)  # the calibration uses them


def _open_pipelines(model: Any) -> None:
    if weights_arrive(model) or isinstance(model, Pipeline):
        carry(model)
        for member in [] if isinstance(model, _RESAMPLERS) else _inner(model):
            _open_pipelines(member)


def _forwards_only_if_routed(model: Any) -> bool:
    is_search = {"param_grid", "param_distributions", "search_spaces"} & set(settings(model))
    forwards_anyway = is_search or isinstance(model, Pipeline | TransformedTargetRegressor)
    return bool(members(model)) and not forwards_anyway and not has_fit_parameter(model, "sample_weight")


def _splits_by_group(part: Any) -> bool:
    return hasattr(part, "split") and bool(get_routing_for_object(part).consumes("split", ["groups"]))


def _request_weights(estimator: Any) -> None:
    for part in list(parts(estimator)):
        given = settings(part)
        learns_target = hasattr(type(part), "predict")
        for method in () if isinstance(part, Pipeline) else ("fit", "score"):
            request = getattr(part, f"set_{method}_request", None)
            if request is not None and "sample_weight" in signature(request).parameters:
                request(sample_weight=learns_target)
        if isinstance(part, Pipeline):
            part.set_score_request(sample_weight=True)
        if isinstance(given.get("scoring"), str):
            part.set_params(scoring=get_scorer(given["scoring"]).set_score_request(sample_weight=True))
