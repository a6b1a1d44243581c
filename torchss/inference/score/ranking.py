"""The x of ψ(y, x, θ): covariates, or columns that the fit supplies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.stats import norm
from torch import Tensor

from torchss.estimands.columns import PredictedRank
from torchss.inference.blocks import Block, Split
from torchss.inference.score.arguments import Argument
from torchss.inference.variance.estimate import JointEstimate
from torchss.nuisance.folds import fold_shares
from torchss.runtime.devices import as_tensor

# MERGED: Groups of rows, by the effect that their fold's outcome models predict.


_JITTER = 1e-9  # of the predictions' size: it breaks ties at random, and reorders nothing else


def trend(n_groups: int) -> np.ndarray:
    """The mean of a standard normal variable in each of its equally likely ranges."""
    return -n_groups * np.diff(norm.pdf(norm.ppf(np.linspace(0, 1, n_groups + 1))))


@dataclass(frozen=True)
class Ranking(Argument):
    cuts: Tensor  # (folds, groups − 1)
    jitter: float
    noise: float  # the share of the predictions' variance that comes from their training rows

    @staticmethod
    def of(split: Split, wanted: PredictedRank) -> "Ranking":
        """Every row of the split must have a fold."""
        blocks, device = [*split.labeled, *split.pilot], split.nuisances.device
        size = max(
            float(block.prediction(0).mean.abs().max() + _effect(block).abs().max()) for block in blocks
        )
        jitter = _JITTER * (size or 1)
        effect = np.concatenate([_jittered(block, jitter).cpu().numpy() for block in blocks])
        fold = np.concatenate([block.fold.cpu().numpy() for block in blocks])
        weight = np.concatenate(
            [b.weight.cpu().numpy() * (b.is_labeled or split.pilot_scale) for b in blocks]
        )
        members = (fold == index for index in range(split.nuisances.fit.n_folds))
        cuts = np.array([_cuts(effect[rows], weight[rows], wanted.n_groups) for rows in members])
        return Ranking(as_tensor(cuts, device), jitter, _noise_share((split.pilot or split.labeled)[0]))

    def observed(self, block: Block) -> Tensor:
        def indicators() -> Tensor:
            group = (_jittered(block, self.jitter)[:, None] > self.cuts[block.fold]).sum(dim=1, keepdim=True)
            return (group == torch.arange(self.cuts.shape[1] + 1, device=group.device)).to(self.cuts)

        return block.inputs.kept((Ranking, self.cuts.shape), indicators)

    def widened(self, joint: JointEstimate, arms: Sequence[int]) -> JointEstimate:
        """Each fold is ranked by the others' outcomes, so the folds' errors are correlated along the trend.

        A ranking that is all noise makes the trend a degenerate U-statistic, with twice the usual variance.
        """
        contrast = np.where(np.array(arms) == 0, -1, 1 / max(len(arms) - 1, 1))
        direction = np.kron(contrast, trend(self.cuts.shape[1] + 1))
        direction /= np.linalg.norm(direction)
        return joint.plus(self.noise * (direction @ joint.cov @ direction) * np.outer(direction, direction))


def _contrast(means: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(means[1:])).mean(dim=0) - means[0]


def _effect(block: Block) -> Tensor:
    return _contrast(block.means().unbind(1))


def _jittered(block: Block, jitter: float) -> Tensor:
    uniform = pd.util.hash_array(~block.rows.serial) / 2.0**64  # complemented, to be unlike the folds' hash
    return _effect(block) + jitter * as_tensor(uniform, block.inputs.device)


def _cuts(values: np.ndarray, weight: np.ndarray, n_groups: int) -> np.ndarray:
    order = np.argsort(values)
    middle = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    return np.interp(np.arange(1, n_groups) / n_groups, middle, values[order])


def _noise_share(block: Block) -> float:
    """By the jackknife, since each fold's model leaves one fold out."""
    fit = block.nuisances.fit
    shares = (fold_shares(torch.full_like(block.fold, index), fit.n_folds) for index in range(fit.n_folds))
    models = fit.outcome_models[0]
    by_fold = (models[0].predict_arms(models, block.inputs, share) for share in shares)
    effects = torch.stack([_contrast([arm.mean for arm in arms]) for arms in by_fold])
    effects = effects - effects.mean(dim=1, keepdim=True)
    noise = (fit.n_folds - 1) * float(effects.var(dim=0, correction=0).mean())
    whole = float(effects.mean(dim=0).square().mean())
    return noise / whole if noise < whole else 1.0
