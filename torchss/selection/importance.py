"""|w| σ: how much a row's label is worth to an estimand."""

import copy
from collections.abc import Sequence

import numpy as np
import torch

from torchss.inference.blocks import Block, Split
from torchss.inference.score.target import Target
from torchss.selection.spread import Predictors, SpreadModel


class Importance:
    """A row is judged by its fold's models alone, which never saw its outcome."""

    def __init__(self, split: Split, targets: Sequence[Target], influence: np.ndarray, seed: int) -> None:
        """`influence` is (labeled rows, components), through the terms that need a label."""
        self._targets, self._n_arms = targets, len(split.study.arms)
        self._sees_treatment = split.study.unlabeled.all_have_treatment
        fit, parts = split.nuisances.fit, [self._predictors(block) for block in split.labeled]
        predictors = Predictors(
            np.vstack([part.leading for part in parts]), np.vstack([part.covariates for part in parts])
        )
        weight = np.concatenate([self._weight(block) for block in split.labeled])
        scale = np.linalg.norm(influence, axis=0)
        size = np.linalg.norm(influence / np.where(scale > 0, scale, np.inf), axis=1) * fit.labeling
        trained = ((fit.fold != fold) & (weight > 0) for fold in range(fit.n_folds))
        self._models = [SpreadModel(predictors[rows], size[rows] / weight[rows], seed) for rows in trained]

    def __call__(self, block: Block) -> np.ndarray:
        if self._sees_treatment:
            return np.sqrt(self._variance(block))
        # A chance must be the same function of every row, so no row's treatment may count.
        propensity = block.propensity.cpu().numpy()
        return np.sqrt(
            sum(propensity[:, arm] * self._variance(_in_arm(block, arm)) for arm in range(self._n_arms))
        )

    def _variance(self, block: Block) -> np.ndarray:
        predictors, fold = self._predictors(block), block.fold.cpu().numpy()
        variance = np.empty(len(fold))
        for index in np.unique(fold):
            variance[fold == index] = self._models[index].variance(predictors[fold == index])
        return self._weight(block) ** 2 * variance

    def _weight(self, block: Block) -> np.ndarray:
        weights = torch.stack([target.inverse_propensity(block) for target in self._targets])
        for target in self._targets:
            block.check_finite(target.arm)
        return (block.weight * weights.norm(dim=0)).cpu().numpy()

    def _predictors(self, block: Block) -> Predictors:
        in_arm = np.eye(self._n_arms)[block.arm.cpu().numpy()]
        means = [block.means(stage).cpu().numpy() for stage in block.nuisances.stages]
        # The mean over arms is the steadier guide where an arm has few labels.
        leading = [in_arm[:, 1:], *((mean * in_arm).sum(axis=1) for mean in means), means[0].mean(axis=1)]
        return Predictors(np.column_stack(leading), np.hstack([block.rows.x, block.rows.s]))


def _in_arm(block: Block, arm: int) -> Block:
    """The same rows and predictions, had they all been in one arm."""
    moved = copy.copy(block)
    moved.arm = torch.full_like(block.arm, arm)
    return moved
