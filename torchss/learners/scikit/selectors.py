"""How an estimator picks or encodes its columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.feature_extraction.text import CountVectorizer, HashingVectorizer
from sklearn.impute import KNNImputer, MissingIndicator, SimpleImputer
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, TargetEncoder

from torchss.learners.scikit.nesting import members, parts, settings

_NATIVE = ("categorical_features", "categorical_feature", "cat_features")  # scikit-learn, LightGBM, CatBoost


def selectors(estimator: Any) -> list[Any]:
    return [part for part in parts(estimator) if "transformers" in settings(part)]


def first_readers(part: Any) -> Iterator[Any]:
    """The parts that get the columns before any other has changed them."""
    if isinstance(part, Pipeline):
        inner = [step for _, step in part.steps if hasattr(step, "fit")][:1]
    else:
        inner = (
            [step for _, step in part.transformer_list] if isinstance(part, FeatureUnion) else members(part)
        )
    if not inner:
        yield part
    for member in inner:
        yield from first_readers(member)


def names_categories(part: Any) -> bool:
    """Whether a model was told which columns are categories, or to take them as they are."""
    given = settings(part)
    chosen = [given[key] for key in _NATIVE if given.get(key) is not None]
    return given.get("enable_categorical") is True or any(
        not (isinstance(value, str) and value == "from_dtype") for value in chosen
    )


def picks_or_encodes(estimator: Any) -> bool:
    return bool(selectors(estimator)) or any(
        isinstance(part, OneHotEncoder | OrdinalEncoder | TargetEncoder) or names_categories(part)
        for part in first_readers(estimator)
    )


def imputes(estimator: Any) -> bool:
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
    if callable(columns) or (not isinstance(columns, slice) and np.asarray(columns).dtype.kind not in "biu"):
        return None
    try:
        return np.atleast_1d(np.arange(width)[columns if isinstance(columns, slice) else np.asarray(columns)])
    except (IndexError, TypeError):
        return None


def matches_only_encoded(estimator: Any, decoded: pd.DataFrame, encoded: pd.DataFrame) -> bool:
    """Whether a pattern such as "region=" would pick nothing of the user's columns, and raise no error."""
    return any(
        getattr(columns, "pattern", None) and not columns(decoded) and columns(encoded)
        for selector in selectors(estimator)
        for _, _, columns in selector.transformers
    )
