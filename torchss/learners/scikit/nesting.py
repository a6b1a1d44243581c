"""What lies inside an estimator."""

from collections.abc import Iterator
from typing import Any

from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline


def settings(part: Any) -> dict[str, Any]:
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
            found += (
                [value for value in values if _predicts(value)] if isinstance(values, list | tuple) else []
            )
    return [member for member in found if hasattr(member, "fit")]


def _predicts(candidate: Any) -> bool:
    return _predicts(candidate.steps[-1][1]) if isinstance(candidate, Pipeline) else can_predict(candidate)


def models(model: Any) -> Iterator[Any]:
    """A model and its members at any depth, which leaves out the transformers."""
    yield model
    for member in members(model):
        yield from models(member)


def seeded_copy(estimator: Any, seed: int) -> Any:
    copy = clone(estimator, safe=False)
    for part in parts(copy):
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
