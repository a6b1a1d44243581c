"""Neyman allocation: a row's label is worth |w| σ to an estimand.

Here w is the row's inverse probability weight in the estimand, and σ the standard deviation of its residual. The
labels' part of the variance, Σ w² σ² / ρ, is least for a given number of labels when ρ is proportional to |w| σ
(Neyman, 1934).
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchss.inference.blocks import Block, Split
from torchss.inference.score.target import Target
from torchss.nuisance.auxiliary import SpreadModel, SpreadPredictors


@dataclass(frozen=True)
class Worth:
    """What the labels of some rows are worth. Every array is (rows, arms)."""

    membership: np.ndarray  # the probability that the row is in the arm
    weight: np.ndarray  # |w|, if it is
    spread: np.ndarray  # σ² up to a constant, if it is

    @staticmethod
    def joined(parts: Sequence["Worth"]) -> "Worth":
        return Worth(
            membership=np.vstack([part.membership for part in parts]),
            weight=np.vstack([part.weight for part in parts]),
            spread=np.vstack([part.spread for part in parts]),
        )

    @property
    def variance(self) -> np.ndarray:
        return self.membership * self.weight**2 * self.spread

    @property
    def importance(self) -> np.ndarray:
        """(rows,) |w| σ, up to a constant."""
        return np.sqrt(self.variance.sum(axis=1))


class Importance:
    """|w| σ for any rows. A row is judged by its fold's models alone, which never saw its outcome."""

    def __init__(self, split: Split, targets: Sequence[Target], influence: np.ndarray, seed: int) -> None:
        """`influence` is (labeled rows, components), through the terms that need a label."""
        self._targets = targets
        self._n_arms = len(split.study.arms)
        self._sees_treatment = split.study.unlabeled.all_have_treatment

        fit = split.nuisances.fit
        by_block = [self._predictors(block) for block in split.labeled]
        predictors = SpreadPredictors(
            leading=np.vstack([part.leading for part in by_block]),
            covariates=np.vstack([part.covariates for part in by_block]),
        )
        weight = np.concatenate([self._weight(block) for block in split.labeled])
        # Each component counts equally, whatever its unit.
        scale = np.linalg.norm(influence, axis=0)
        standardized = influence / np.where(scale > 0, scale, np.inf)
        # A row's influence is w / ρ times its residual.
        weighted_residual = np.linalg.norm(standardized, axis=1) * fit.labeling
        counts = weight > 0
        residual = weighted_residual[counts] / weight[counts]
        self._spread = SpreadModel(predictors[counts], residual, fit.fold[counts], fit.n_folds, seed)

    def by_arm(self, block: Block) -> Worth:
        """What the rows would add to each arm's variance, as far as an unlabeled row shows it."""
        if self._sees_treatment:
            return self.in_own_arm(block)
        # A probability must be the same function of every row, so no row's treatment may count.
        moved = [_in_arm(block, arm) for arm in range(self._n_arms)]
        return Worth(
            membership=block.propensity.cpu().numpy(),
            weight=np.column_stack([self._weight(each) for each in moved]),
            spread=np.column_stack([self._spread_of(each) for each in moved]),
        )

    def in_own_arm(self, block: Block) -> Worth:
        """The same, for rows whose treatment is known."""
        in_arm = np.eye(self._n_arms)[block.arm.cpu().numpy()]
        return Worth(in_arm, in_arm * self._weight(block)[:, None], in_arm * self._spread_of(block)[:, None])

    def _spread_of(self, block: Block) -> np.ndarray:
        return self._spread.variance(self._predictors(block), block.fold.cpu().numpy())

    def _weight(self, block: Block) -> np.ndarray:
        weights = torch.stack([target.inverse_propensity(block) for target in self._targets])
        for target in self._targets:
            block.check_finite(target.arm)
        return (block.weight * weights.norm(dim=0)).cpu().numpy()

    def _predictors(self, block: Block) -> SpreadPredictors:
        in_arm = np.eye(self._n_arms)[block.arm.cpu().numpy()]
        means = [block.means(role).cpu().numpy() for role in block.nuisances.fit.outcome_roles]
        in_own_arm = [(mean * in_arm).sum(axis=1) for mean in means]
        # The mean over arms is the steadier guide where an arm has few labels.
        leading = np.column_stack([in_arm[:, 1:], *in_own_arm, means[0].mean(axis=1)])
        return SpreadPredictors(leading, np.hstack([block.rows.x, block.rows.s]))


def _in_arm(block: Block, arm: int) -> Block:
    """The same rows and predictions, had they all been in one arm."""
    moved = copy.copy(block)
    moved.arm = torch.full_like(block.arm, arm)
    return moved
