"""A fitted random forest as plain arrays, which can be saved without pickle."""

from dataclasses import dataclass
from typing import Any

import numpy as np

_CELLS = 500_000


@dataclass(frozen=True)
class Trees:
    """The nodes of all trees, end to end."""

    roots: np.ndarray
    children: np.ndarray  # (nodes, 2); -1 at a leaf
    feature: np.ndarray
    threshold: np.ndarray
    value: np.ndarray  # (nodes, outputs)

    @staticmethod
    def of(forest: Any) -> "Trees":
        trees = [estimator.tree_ for estimator in forest.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
        pairs = [np.column_stack([tree.children_left, tree.children_right]) for tree in trees]
        return Trees(
            roots,
            np.vstack([np.where(pair < 0, -1, pair + root) for pair, root in zip(pairs, roots, strict=True)]),
            np.concatenate([tree.feature for tree in trees]).astype(np.int32),
            np.concatenate([tree.threshold for tree in trees]),
            np.vstack([tree.value[:, 0] for tree in trees]),
        )

    def predict(self, x: np.ndarray) -> np.ndarray:
        size = max(_CELLS // len(self.roots), 1)
        x = x.astype(np.float32)  # as scikit-learn does before it compares
        return np.vstack([self._average(x[start : start + size]) for start in range(0, len(x), size)])

    predict_proba = predict

    def _average(self, x: np.ndarray) -> np.ndarray:
        node = np.repeat(self.roots, len(x))
        moving = np.arange(len(node))
        while len(moving := moving[self.children[node[moving], 0] > node[moving]]):
            at = node[moving]
            node[moving] = self.children[at, (x[moving % len(x), self.feature[at]] > self.threshold[at]) * 1]
        return self.value[node].reshape(len(self.roots), len(x), -1).mean(axis=0)
