"""A random forest as plain values and arrays, which can be saved without pickle."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.ensemble import (
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)

_MOST_PATHS = 500_000  # rows × trees that are followed at once, which bounds the memory
FORESTS = {
    forest.__name__: forest
    for forest in (RandomForestRegressor, RandomForestClassifier, ExtraTreesRegressor, ExtraTreesClassifier)
}


@dataclass(frozen=True)
class ForestRecipe:
    """An unfitted forest, from which a loaded fit grows new ones for ψ."""

    name: str
    settings: dict[str, Any]  # those changed from their defaults

    @staticmethod
    def of(forest: Any) -> "ForestRecipe | None":
        """None for anything but one of scikit-learn's forests with settings that JSON can hold."""
        if type(forest) not in FORESTS.values():
            return None
        defaults = type(forest)().get_params()
        settings = {
            key: value for key, value in forest.get_params().items() if repr(value) != repr(defaults[key])
        }
        if isinstance(settings.get("class_weight"), dict):  # JSON would turn its keys into text
            settings["class_weight"] = [list(pair) for pair in settings["class_weight"].items()]
        return ForestRecipe(type(forest).__name__, settings) if _is_plain(list(settings.values())) else None


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | int | float | np.generic | np.ndarray)


def build_forest(name: str, settings: dict[str, Any]) -> Any:
    """The unfitted forest of a recipe."""
    if isinstance(settings.get("class_weight"), list):
        settings = settings | {"class_weight": dict(settings["class_weight"])}
    return FORESTS[name](**settings)


@dataclass(frozen=True)
class ForestNodes:
    """The nodes of all trees, end to end."""

    roots: np.ndarray
    children: np.ndarray  # (nodes, 2); -1 at a leaf
    feature: np.ndarray
    threshold: np.ndarray
    value: np.ndarray  # (nodes, outputs)

    @staticmethod
    def of(forest: Any) -> "ForestNodes":
        """The nodes of a fitted forest, numbered through all of its trees."""
        trees = [estimator.tree_ for estimator in forest.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        pairs = [np.column_stack([tree.children_left, tree.children_right]) for tree in trees]
        return ForestNodes(
            roots,
            np.vstack([np.where(pair < 0, -1, pair + root) for pair, root in zip(pairs, roots, strict=True)]),
            np.concatenate([tree.feature for tree in trees]).astype(np.int32),
            np.concatenate([tree.threshold for tree in trees]),
            np.vstack([tree.value[:, 0] for tree in trees]),
        )

    def predict(self, x: np.ndarray) -> np.ndarray:
        size = max(_MOST_PATHS // len(self.roots), 1)
        x = x.astype(np.float32)  # as scikit-learn does before it compares
        return np.vstack([self._average(x[start : start + size]) for start in range(0, len(x), size)])

    predict_proba = predict

    def _average(self, x: np.ndarray) -> np.ndarray:
        """Send every row down every tree, one level at a time, and average the leaves that it reaches."""
        node = np.repeat(self.roots, len(x))
        moving = np.arange(len(node))
        while True:
            # A child comes after its parent, so this ends even if a file's nodes are wrong.
            has_children = self.children[node[moving], 0] > node[moving]
            moving = moving[has_children]
            if not len(moving):
                break
            at = node[moving]
            row = moving % len(x)
            goes_right = x[row, self.feature[at]] > self.threshold[at]
            node[moving] = np.where(goes_right, self.children[at, 1], self.children[at, 0])
        return self.value[node].reshape(len(self.roots), len(x), -1).mean(axis=0)
