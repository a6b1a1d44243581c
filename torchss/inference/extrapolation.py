"""An allowance for rows that an arm all but never reaches.

There the estimate is the outcome model's extrapolation, and the usual variance, which adds up the residuals that
were seen, knows nothing of its error. The region's mean residual is taken to be as uncertain as a mean of k + 1
residuals, where k is the number of the arm's labeled rows in it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchss.inference.blocks import Block
from torchss.inference.score import Score
from torchss.inference.start import Start
from torchss.nuisance.crossfit import MOST_CLIPPED_SHARE


def extrapolation_cov(start: Start, score: Score, theta: Tensor, labeled: Sequence[Block]) -> Tensor:
    """(d, d) to add to the covariance of the mean score: share² / (k + 1) times that of ψ − φ."""
    arm, among = score.target.arm, score.target.among
    clipped = torch.cat([block.raw_propensity[:, arm] < block.propensity[:, arm] for block in labeled])
    if among == arm or score.target.tilt is not None or clipped.sum() <= MOST_CLIPPED_SHARE * len(clipped):
        return theta.new_zeros(len(theta), len(theta))
    stage = len(score.stages) - 1  # what the surrogates tell is seen on the region's unlabeled rows too
    arms = torch.cat([block.arm for block in labeled])
    population = torch.cat([block.weight / block.labeling for block in labeled])
    if among is not None:
        population = population * (arms == among)
    share = population[clipped].sum() / population.sum()
    residuals = torch.cat([score.psi(block, theta) - score.phi(block, theta, stage) for block in labeled])[
        arms == arm
    ]
    spread = residuals.T @ (start.weighted.sample.weight[:, None] * residuals)
    return share**2 / (1 + (clipped & (arms == arm)).sum()) * spread
