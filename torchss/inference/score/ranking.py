"""Rankings of the rows, as the x of ψ: groups of predicted effect (GATES), and the top shares of a targeting rule.

A learned ranking is cross-fitted. Each row is ranked within its fold, by the outcome models that left that fold out
(Chernozhukov, Demirer, Duflo and Fernández-Val, 2025). The other folds' outcomes then decide a fold's ranking, which
correlates the folds' errors, so the variance is widened by the share of the ranking that is noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from torch import Tensor

from torchss.estimands.supplied import Cutoff, PredictedRank, RankGroups, TopShares
from torchss.inference.blocks import Block, Split
from torchss.inference.score.arguments import Argument
from torchss.inference.variance.estimate import JointEstimate
from torchss.nuisance.folds import NO_FOLD, fold_shares
from torchss.runtime.devices import as_tensor

_JITTER = 1e-9  # of the predictions' size: it breaks ties at random, and reorders nothing else
_WINDOW = 0.1  # the share of the rows, on each side of a cut-off, whose outcomes tell the mean there
_ROUNDING = 1e-9  # of a sum of shares


class Ranking(Argument):
    """Columns that depend on each row's place among the others."""

    @staticmethod
    def of(split: Split, wanted: PredictedRank) -> "Ranking":
        """Every row of the split must have a fold."""
        if isinstance(wanted, TopShares):
            return ShareRanking.fitted(split, wanted)
        assert isinstance(wanted, RankGroups)
        return GroupRanking.fitted(split, wanted)


@dataclass(frozen=True)
class GroupRanking(Ranking):
    """Equally large groups in each fold, by the predicted effect of one treated arm or the mean of several."""

    wanted: RankGroups
    cuts: Tensor  # (folds, groups − 1)
    jitter: float
    noise: float  # the share of the predictions' variance that comes from their training rows

    @staticmethod
    def fitted(split: Split, wanted: RankGroups) -> "GroupRanking":
        """Cut each fold at the weighted quantiles of its rows, labeled or not."""
        blocks = _blocks(split)
        jitter = _jitter(blocks)
        effect = torch.cat(
            [_mean_effect(block.means(), wanted.arms) + jitter * _uniform(block) for block in blocks]
        )
        values = effect.cpu().numpy()
        fold = torch.cat([block.fold for block in blocks]).cpu().numpy()
        weight = _weights(split).cpu().numpy()
        cuts = [
            _quantile_cuts(values[fold == index], weight[fold == index], wanted.n_groups)
            for index in range(split.nuisances.fit.n_folds)
        ]
        noise = _noise_share(_mean_effect(_means_by_fold(split), wanted.arms))
        return GroupRanking(wanted, as_tensor(np.array(cuts), split.nuisances.device), jitter, noise)

    def observed(self, block: Block) -> Tensor:
        def indicators() -> Tensor:
            effect = _mean_effect(block.means(), self.wanted.arms) + self.jitter * _uniform(block)
            group = (effect[:, None] > self.cuts[block.fold]).sum(dim=1, keepdim=True)
            return (group == torch.arange(self.cuts.shape[1] + 1, device=group.device)).to(self.cuts)

        return block.inputs.kept(self.wanted, indicators)

    def widened(self, joint: JointEstimate, arms: Sequence[int]) -> JointEstimate:
        """Multiply the variance of the ranked effect's trend by 1 + noise.

        A ranking that is all noise makes the trend a degenerate U-statistic, with twice the usual variance.
        """
        ranked = self.wanted.arms
        contrast = np.where(np.array(arms) == 0, -1, np.isin(arms, ranked) / len(ranked))
        if not contrast.any():  # these arms' outcomes had no part in the ranking
            return joint
        direction = np.kron(contrast, trend(self.cuts.shape[1] + 1))
        direction /= np.linalg.norm(direction)
        variance = direction @ joint.cov @ direction
        return joint.plus(self.noise * variance * np.outer(direction, direction))


def trend(n_groups: int) -> np.ndarray:
    """The mean of a standard normal variable in each of its equally likely ranges."""
    return -n_groups * np.diff(norm.pdf(norm.ppf(np.linspace(0, 1, n_groups + 1))))


def _quantile_cuts(values: np.ndarray, weight: np.ndarray, n_groups: int) -> np.ndarray:
    order = np.argsort(values)
    middle = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    return np.interp(np.arange(1, n_groups) / n_groups, middle, values[order])


@dataclass(frozen=True)
class _Rule:
    """Takes the rows above a cut-off, and the fraction of those at it that makes up the share exactly.

    That fraction is the mean of breaking the tie at random.
    """

    cuts: Tensor  # (folds, rankings, shares)
    fractions: Tensor

    @staticmethod
    def of(scores: Tensor, fold: Tensor, weight: Tensor, shares: np.ndarray) -> "_Rule":
        """The rule that takes these shares of every fold, for each of the (rows, rankings) scores."""
        folds = fold.cpu().numpy()
        weights = weight.cpu().numpy()
        cuts = np.empty((folds.max() + 1, scores.shape[1], len(shares)))
        fractions = np.empty_like(cuts)
        for ranking, values in enumerate(scores.cpu().numpy().T):
            for index in range(len(cuts)):
                rows = folds == index
                cuts[index, ranking], fractions[index, ranking] = _top_cuts(
                    values[rows], weights[rows], shares
                )
        return _Rule(as_tensor(cuts, scores.device), as_tensor(fractions, scores.device))

    def membership(self, scores: Tensor, fold: Tensor) -> Tensor:
        """(rows, rankings × shares) how much of each row is in the top."""
        cuts = self.cuts[fold]
        is_above = scores[:, :, None] > cuts
        is_tied = scores[:, :, None] == cuts
        return torch.where(is_tied, self.fractions[fold], is_above.to(cuts)).flatten(1)


def _top_cuts(values: np.ndarray, weight: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each share, the lowest value that it reaches, and the fraction of that value's weight that it takes."""
    negated, index = np.unique(-values, return_inverse=True)  # so that the highest comes first
    mass = np.bincount(index, weight) / weight.sum()
    reached = mass.cumsum()
    last = np.searchsorted(reached, shares - _ROUNDING)
    left_over = (reached[last] - shares).clip(min=0)
    return -negated[last], 1 - left_over / mass[last]


@dataclass(frozen=True)
class ShareRanking(Ranking):
    """The top shares of a covariate, or of each treated arm's predicted effect, with the means at their cut-offs.

    A cut-off is estimated, and moving it changes an arm's total by that arm's mean outcome there. A ψ that subtracts
    this mean from y is insensitive to the cut-off, so its sandwich variance includes the cut-off's error.
    """

    wanted: TopShares
    jitter: float
    rule: _Rule
    means_at_cutoffs: Tensor  # (arms, rankings × shares)
    noise: np.ndarray  # (rankings,) as for groups; zero for a covariate

    @staticmethod
    def fitted(split: Split, wanted: TopShares) -> "ShareRanking":
        """Find the cut-offs among all rows, labeled or not, and the arms' means in a window around each."""
        blocks = _blocks(split)
        jitter = _jitter(blocks)
        ranked = [_scores_and_folds(block, wanted, jitter) for block in blocks]
        scores, fold = map(torch.cat, zip(*ranked, strict=True))
        weight = _weights(split)
        shares = np.array(wanted.shares)

        # The window is symmetric, so that a trend across it cancels, and stays clear of the extreme rows.
        half_width = np.minimum(_WINDOW, np.minimum(shares, 1 - shares) / 2)
        wider = _Rule.of(scores, fold, weight, shares + half_width).membership(scores, fold)
        narrower = _Rule.of(scores, fold, weight, shares - half_width).membership(scores, fold)
        means = _local_means(split, weight[:, None] * (wider - narrower))

        noise = np.zeros(1)
        if wanted.column is None:
            effects = _effects(_means_by_fold(split))
            noise = np.array([_noise_share(effect) for effect in effects.unbind(-1)])
        return ShareRanking(wanted, jitter, _Rule.of(scores, fold, weight, shares), means, noise)

    def observed(self, block: Block) -> Tensor:
        # A row counts only in the score of its own arm, and in none if its treatment is blank.
        means = self.means_at_cutoffs[block.arm.clamp(min=0)]
        return torch.cat([self._membership(block), means], dim=1)

    def observed_in(self, block: Block, arm: int) -> Tensor:
        return self.expected(block, arm)

    def expected(self, block: Block, arm: int) -> Tensor:
        membership = self._membership(block)
        return torch.cat([membership, self.means_at_cutoffs[arm].expand_as(membership)], dim=1)

    def widened(self, joint: JointEstimate, arms: Sequence[int]) -> JointEstimate:
        """Multiply the variance of each ranking's parameters by 1 + noise, since all of them are trends along it."""
        in_one_arm = np.repeat(np.sqrt(self.noise), len(self.wanted.shares))
        scale = np.tile(in_one_arm, len(arms))
        return joint.plus(np.outer(scale, scale) * joint.cov)

    def cutoffs(self, splits: Sequence[Split]) -> tuple[Cutoff, ...]:
        """The cut-offs that a user would apply, ranking by ranking.

        For a learned ranking they are on the scale of `predict`, which averages the models of all folds and splits.
        That average is less spread out than one fold's predictions, so the folds' own cut-offs would not do.
        """
        if self.wanted.column is None:
            means = [torch.cat([_fold_means(block, NO_FOLD) for block in _blocks(split)]) for split in splits]
            scores = _effects(torch.stack(means).mean(dim=0))
        else:
            scores = torch.cat([self.wanted.column(block.inputs.x) for block in _blocks(splits[0])])
        weight = _weights(splits[0]).cpu().numpy()
        found = []
        for values in scores.cpu().numpy().T:
            cuts, fractions = _top_cuts(values, weight, np.array(self.wanted.shares))
            for cut, fraction in zip(cuts.tolist(), fractions.tolist(), strict=True):
                splits_a_tie = (values == cut).sum() > 1 and fraction < 1 - _ROUNDING
                found.append(Cutoff(cut, fraction if splits_a_tie else 1.0))
        return tuple(found)

    def _membership(self, block: Block) -> Tensor:
        def membership() -> Tensor:
            return self.rule.membership(*_scores_and_folds(block, self.wanted, self.jitter))

        return block.inputs.kept(self.wanted, membership)


def _scores_and_folds(block: Block, wanted: TopShares, jitter: float) -> tuple[Tensor, Tensor]:
    """(rows, rankings) scores, and the fold within which each row is ranked. A covariate needs no folds."""
    if wanted.column is not None:
        return wanted.column(block.inputs.x), torch.zeros_like(block.fold)
    return _effects(block.means()) + jitter * _uniform(block)[:, None], block.fold


def _local_means(split: Split, windows: Tensor) -> Tensor:
    """(arms, windows) AIPW means of the outcome, where `windows` holds each row's weight in each.

    The labeled rows' residuals correct the outcome model, which under a noisy ranking is furthest off at its ends.
    """
    predicted = torch.cat([block.means() for block in _blocks(split)])
    means = predicted.T @ windows / windows.sum(dim=0)

    y = torch.cat([block.response for block in split.labeled])
    arms = torch.cat([block.arm for block in split.labeled])
    probability = torch.cat([block.propensity * block.labeling[:, None] for block in split.labeled])
    for arm in range(len(means)):
        rows = (arms == arm).nonzero()[:, 0]  # the labeled rows come first
        weight = windows[rows] / probability[rows, arm, None]
        total = weight.sum(dim=0)
        residuals = y[rows] - predicted[rows, arm]
        means[arm] += residuals @ weight / torch.where(total > 0, total, 1.0)
    return means


def _blocks(split: Split) -> list[Block]:
    """The rows that place the cut-offs: the labeled ones, then the sample of the others."""
    return [*split.labeled, *split.pilot]


def _weights(split: Split) -> Tensor:
    """How much of the population each of those rows stands for."""
    labeled = [block.weight for block in split.labeled]
    unlabeled = [block.weight * split.pilot_scale for block in split.pilot]
    return torch.cat(labeled + unlabeled)


def _effects(means: Tensor) -> Tensor:
    """From (..., arms) means to (..., treated arms) effects."""
    return means[..., 1:] - means[..., :1]


def _mean_effect(means: Tensor, arms: Sequence[int]) -> Tensor:
    """From (..., arms) means to the average effect of these treated arms."""
    return means[..., list(arms)].mean(dim=-1) - means[..., 0]


def _jitter(blocks: Sequence[Block]) -> float:
    """A size just above the rounding error of the predicted effects."""
    size = 0.0
    for block in blocks:
        means = block.means()
        size = max(size, float(means[:, 0].abs().max() + _effects(means).mean(dim=-1).abs().max()))
    return _JITTER * (size or 1)


def _uniform(block: Block) -> Tensor:
    """A number in [0, 1) for each row, which is the same whenever the row is read."""
    hashed = pd.util.hash_array(~block.rows.serial)  # complemented, to be unlike the folds' hash
    return as_tensor(hashed / 2.0**64, block.inputs.device)


def _fold_means(block: Block, fold: int) -> Tensor:
    """(rows, arms) predictions of one fold's models for all of these rows."""
    fit = block.nuisances.fit
    models = fit.models["outcome"]
    shares = fold_shares(torch.full_like(block.fold, fold), fit.n_folds)
    return torch.stack([arm.mean for arm in models[0].predict_arms(models, block.inputs, shares)], dim=1)


def _means_by_fold(split: Split) -> Tensor:
    """(folds, rows, arms) predictions of every fold's models, on one block of rows, unlabeled if there are any."""
    block = (split.pilot or split.labeled)[0]
    return torch.stack([_fold_means(block, fold) for fold in range(split.nuisances.fit.n_folds)])


def _noise_share(effects: Tensor) -> float:
    """The share of the variance of (folds, rows) predictions that is due to the training rows.

    It is the jackknife's estimate, since each fold's model leaves one fold out.
    """
    centred = effects - effects.mean(dim=1, keepdim=True)
    noise = (len(effects) - 1) * float(centred.var(dim=0, correction=0).mean())
    whole = float(centred.mean(dim=0).square().mean())
    return noise / whole if noise < whole else 1.0
