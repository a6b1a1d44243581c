"""A stand-in for a propensity that remembers the treatments of the unlabeled rows it was trained on.

Such a model gives those rows smaller weights than labeled rows, which it left out. Their chances would then follow
different rules, and the next fit would weight the labeled rows wrongly.
"""

import copy
from collections.abc import Sequence

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from torchss.inference.blocks import Block, Split
from torchss.nuisance.propensity import LearnedPropensity
from torchss.runtime.devices import as_tensor

_MOST_GAP = 2.5  # standard errors; a false alarm costs only a little precision
_TREES, _LEAF_ROWS, _SPLIT_SHARE = 30, 20, 0.33


def remembers_treatments(split: Split, unlabeled: Sequence[Block]) -> bool:
    """Whether unlabeled rows' arms are predicted better than those of the labeled rows, which stand for everyone."""
    model = split.nuisances.fit.propensity_model
    if not isinstance(model, LearnedPropensity) or model.spare_seed is not None:
        return False
    held_out, trained = _log_chances(split.labeled), _log_chances(unlabeled)
    if not len(trained):
        return False
    labeling = split.nuisances.fit.labeling
    odds = (1 - labeling) / labeling + 1e-12  # these make the labeled rows stand for the unlabeled ones
    share = odds / odds.sum()
    mean = share @ held_out
    variance = share**2 @ (held_out - mean) ** 2 + trained.var() / len(trained)
    return bool(trained.mean() - mean > _MOST_GAP * np.sqrt(variance))


def _log_chances(blocks: Sequence[Block]) -> np.ndarray:
    pieces = [
        block.propensity.gather(1, block.arm.clamp(min=0)[:, None])[block.arm >= 0, 0] for block in blocks
    ]
    return np.log(np.concatenate([piece.cpu().numpy() for piece in pieces]))


class StandIn:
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
        fold, chance = block.fold.cpu().numpy(), np.empty((len(block.rows), len(self._fit.floor)))
        for index in np.unique(fold):
            chance[fold == index] = self._forests[index].predict(block.rows.x[fold == index])
        changed = copy.copy(block)
        changed.propensity = as_tensor(chance.clip(self._fit.floor, 1), block.fold.device)
        return changed
