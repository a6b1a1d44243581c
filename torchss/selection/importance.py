"""Neyman allocation: a row's label is worth |w| σ to an estimand.

Here w is the row's inverse probability weight in the estimand, and σ the standard deviation of its residual. The
labels' part of the variance, Σ w² σ² / ρ, is least for a given number of labels when ρ is proportional to |w| σ
(Neyman, 1934). Where the label is the treatment alone, |w| σ is the spread of the labeled term over the arms that the
row may be in, which needs no model but q.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchss.inference.blocks import Block, Split
from torchss.inference.score.target import Target
from torchss.inference.variance.influence import Solved
from torchss.nuisance.folds import random_folds
from torchss.nuisance.spread import SpreadModel, SpreadPredictors

# The spread model is short of rows, so it leaves out only a part of a fold at a time, until labels are ample.
_FOLD_PARTS = 2
_AMPLE_LABELS = 2_000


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
        self._seed = seed
        self._n_parts = _FOLD_PARTS if len(split.study.labeled) < _AMPLE_LABELS else 1

        fit = split.nuisances.fit
        predictors = SpreadPredictors.joined([self._predictors(block) for block in split.labeled])
        outcome = torch.cat([block.response for block in split.labeled]).cpu().numpy()
        weight = np.concatenate([self._weight(block) for block in split.labeled])
        # Each component counts equally, whatever its unit.
        scale = np.linalg.norm(influence, axis=0)
        standardized = influence / np.where(scale > 0, scale, np.inf)
        # A row's influence is w / ρ times its residual.
        weighted_residual = np.linalg.norm(standardized, axis=1) * fit.labeling
        counts = weight > 0
        residual = weighted_residual[counts] / weight[counts]
        fold = np.concatenate([self._spread_fold(block) for block in split.labeled])
        self._spread = SpreadModel(predictors[counts], outcome[counts], residual, fold[counts], seed)

    def by_arm(self, block: Block) -> Worth:
        """What the rows would add to each arm's variance, as far as an unlabeled row shows it."""
        if self._sees_treatment:
            return self.in_own_arm(block)
        # A probability must be the same function of every row, so no row's treatment may count.
        moved = [block.moved_to(arm) for arm in range(self._n_arms)]
        membership = block.propensity
        if block.nuisances.seen_share == 0 and block.guess is not None:
            membership = block.guess
        return Worth(
            membership=membership.cpu().numpy(),
            weight=np.column_stack([self._weight(each) for each in moved]),
            spread=np.column_stack([self._spread_of(each) for each in moved]),
        )

    def in_own_arm(self, block: Block) -> Worth:
        """The same, for rows whose treatment is known."""
        in_arm = np.eye(self._n_arms)[block.arm.cpu().numpy()]
        return Worth(in_arm, in_arm * self._weight(block)[:, None], in_arm * self._spread_of(block)[:, None])

    def _spread_of(self, block: Block) -> np.ndarray:
        return self._spread.variance(self._predictors(block), self._spread_fold(block))

    def _spread_fold(self, block: Block) -> np.ndarray:
        """(rows,) a part of the row's fold. A cluster, or a fold that the user gave, stays whole."""
        part = random_folds(block.rows, self._n_parts, self._seed) % self._n_parts
        return block.fold.cpu().numpy() * self._n_parts + part

    def _weight(self, block: Block) -> np.ndarray:
        return _row_weight(block, self._targets)

    def _predictors(self, block: Block) -> SpreadPredictors:
        in_arm = np.eye(self._n_arms)[block.arm.cpu().numpy()]
        means = [block.means(role).cpu().numpy() for role in block.nuisances.fit.outcome_roles]
        in_own_arm = [(mean * in_arm).sum(axis=1) for mean in means]
        return SpreadPredictors(
            leading=np.column_stack([in_arm[:, 1:], *in_own_arm]),
            level=means[0].mean(axis=1),
            propensity=block.propensity.cpu().numpy(),
            covariates=np.hstack([block.rows.x, block.rows.s]),
        )


class TreatmentImportance:
    """|w| σ for rows that lack only their treatment: the root of Σₐ qₐ eₐ², with eₐ the labeled term in arm a."""

    def __init__(self, solved: Solved, gradient: np.ndarray, influence: np.ndarray) -> None:
        """`gradient` is (components, D), and `influence` is as for `Importance`."""
        assert solved.joint.slope is not None
        self._targets = [score.target for score in solved.system.scores]
        self._labeled_terms = replace(solved.system.summands.without_jacobians(), labeled_terms_only=True)
        # Each component counts equally, whatever its unit.
        scale = np.linalg.norm(influence, axis=0)
        self._slope = solved.joint.slope @ gradient.T / np.where(scale > 0, scale, np.inf)

    def by_arm(self, block: Block) -> Worth:
        """What the rows would add to the variance in each arm. No row's own treatment counts."""
        assert block.guess is not None
        weights = []
        squares = []
        for arm in range(block.guess.shape[1]):
            reviewed = block.moved_to(arm)
            reviewed.is_labeled = True
            reviewed.labeling = torch.ones_like(block.weight)
            errors = self._labeled_terms.weighted_scores(reviewed).cpu().numpy() @ self._slope
            weights.append(_row_weight(reviewed, self._targets))
            squares.append(np.square(errors).sum(axis=1))
        weight = np.column_stack(weights)
        spread = np.column_stack(squares) / np.where(weight > 0, weight**2, np.inf)
        return Worth(block.guess.cpu().numpy(), weight, spread)

    def in_own_arm(self, block: Block) -> Worth:
        """The same, for rows whose treatment is known."""
        return replace(self.by_arm(block), membership=block.in_arm.cpu().numpy())


def _row_weight(block: Block, targets: Sequence[Target]) -> np.ndarray:
    """(rows,) |w|, over all the targets."""
    weights = torch.stack([target.inverse_propensity(block) for target in targets])
    for target in targets:
        block.check_finite(target.arm)
    return (block.weight * weights.norm(dim=0)).cpu().numpy()
