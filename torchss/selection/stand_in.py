"""A stand-in for a propensity that remembers the treatments of the unlabeled rows it was trained on.

Such a model gives those rows smaller weights than labeled rows, which it left out. Their chances would then follow
different rules, and the next fit would weight the labeled rows wrongly.
"""

import copy
from collections.abc import Sequence

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from torchss.inference.blocks import Block, Split
from torchss.runtime.devices import as_tensor

_TREES, _LEAF_ROWS, _SPLIT_SHARE = 30, 20, 0.33


class FallbackPropensity:
    """A forest for each fold, which saw no row of that fold, labeled or not."""

    def __init__(self, split: Split, unlabeled: Sequence[Block], seed: int) -> None:
        blocks, self._fit = [*split.labeled, *unlabeled], split.nuisances.fit
        x, arm = (
            np.vstack([block.rows.x for block in blocks]),
            np.concatenate([block.rows.arm for block in blocks]),
        )
        fold, in_arm = (
            np.concatenate([block.fold.cpu().numpy() for block in blocks]),
            np.eye(len(split.study.arms))[arm],
        )
        self._forests = [
            RandomForestRegressor(
                _TREES, min_samples_leaf=_LEAF_ROWS, max_features=_SPLIT_SHARE, random_state=seed
            ).fit(x[rows], in_arm[rows])
            for rows in ((fold != index) & (arm >= 0) for index in range(self._fit.n_folds))
        ]

    def __call__(self, block: Block) -> Block:
        fold, probability = block.fold.cpu().numpy(), np.empty((len(block.rows), len(self._fit.floor)))
        for index in np.unique(fold):
            probability[fold == index] = self._forests[index].predict(block.rows.x[fold == index])
        changed = copy.copy(block)
        changed.propensity = as_tensor(probability.clip(self._fit.floor, 1), block.fold.device)
        return changed
