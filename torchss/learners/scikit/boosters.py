"""The habits of CatBoost, LightGBM and XGBoost that differ from scikit-learn's. None of the three is imported."""

from functools import partial
from typing import Any

_CATBOOST_LOGGING = {"verbose", "silent", "logging_level", "verbose_eval"}
_CATBOOST_FILES = {"allow_writing_files", "train_dir", "save_snapshot"}


def is_from(model: Any, package: str) -> bool:
    """Whether the model's class, or one that it inherits from, belongs to this package."""
    return any(cls.__module__.partition(".")[0] == package for cls in type(model).__mro__)


def make_clonable(model: Any) -> Any:
    """CatBoost's get_params copies lists and dicts, which scikit-learn's clone takes for a fault.

    The hook stays with each clone, since searches and ensembles clone their members again.
    """
    model.__sklearn_clone__ = partial(_rebuilt, model)
    return model


def _rebuilt(model: Any) -> Any:
    return make_clonable(type(model)(**model.get_params()))


def quieten(model: Any) -> None:
    """Turn off the log and the folder of each fit, unless the user's settings speak of them."""
    if is_from(model, "catboost"):
        given = set(model.get_params())
        if not given & _CATBOOST_LOGGING:
            model.set_params(logging_level="Silent")
        if not given & _CATBOOST_FILES:
            model.set_params(allow_writing_files=False)
    elif is_from(model, "lightgbm") and not {"verbose", "verbosity"} & set(model.get_params()):
        model.set_params(verbose=-1)
