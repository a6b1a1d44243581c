"""An allowance for rows that an arm all but never reaches.

There the estimate is the outcome model's extrapolation, and the usual variance, which adds up the residuals that
were seen, knows nothing of its error. The region's mean residual is taken to be as uncertain as a mean of k + 1
residuals, where k is the number of the arm's labeled rows in it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.inference.blocks import Block
from torchss.inference.score.terms import Score
from torchss.inference.solve.one_step import ScoreSystem
from torchss.inference.solve.start import Start
from torchss.inference.solve.sums import Sums
from torchss.inference.solve.weighted import solve
from torchss.inference.variance.estimate import JointEstimate, VarianceComponents
from torchss.nuisance.crossfit import MOST_CLIPPED_SHARE

# MERGED: An allowance for rows that an arm all but never reaches.
# MERGED:
# MERGED: There the estimate is the outcome model's extrapolation, and the usual variance, which adds up the residuals that
# MERGED: were seen, knows nothing of its error. The region's mean residual is taken to be as uncertain as a mean of k + 1
# MERGED: residuals, where k is the number of the arm's labeled rows in it.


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


# MERGED: The covariance of the influence values −H⁻¹ g, and how it is spread over rows and clusters.


def sandwich(system: ScoreSystem, sums: Sums, jacobians: Sequence[Tensor]) -> JointEstimate:
    study, labeled = system.split.study, system.split.labeled
    inverses = [solve(jacobian, torch.eye(len(jacobian)).to(jacobian)) for jacobian in jacobians]
    inverse, targets = (
        torch.block_diag(*inverses),
        zip(system.starts, system.scores, system.thetas, strict=True),
    )
    allowance = torch.block_diag(*(extrapolation_cov(*target, labeled) for target in targets))

    def covariance(scatter: Tensor) -> np.ndarray:
        cov = (inverse @ (scatter / sums.mass.outer(sums.mass) + allowance) @ inverse.T).cpu().numpy()
        return (cov + cov.T) / 2

    def clustered(part: Sums) -> np.ndarray:
        count, totals = len(np.unique(study.labeled.cluster)), part.cluster_totals()
        return covariance(totals.T @ totals) * count / (count - 1)

    summands = replace(system.summands, differentiate=[()] * len(system.scores))
    labeled_terms = replace(summands, labeled_terms_only=True)
    (from_labels,) = labeled_terms.over(labeled)
    row_cov, row_labeled_cov = covariance(sums.row_scatter()), covariance(from_labels.row_scatter())
    loadings = torch.cat(
        [_loadings(system, *target) for target in zip(system.starts, system.thetas, inverses, strict=True)], 1
    )
    if study.n_clusters:
        cov, labeled_cov, totals = clustered(sums), clustered(from_labels), sums.cluster_totals()
        cluster = torch.cat([block.cluster for block in labeled])
        leverage = torch.zeros_like(totals).index_add_(0, cluster, loadings)
    else:
        cov, labeled_cov, leverage = row_cov, row_labeled_cov, loadings
        totals = torch.cat([summands.rows(b, b.weight)[0] - b.weight[:, None] * sums.mean for b in labeled])

    theta = torch.cat(system.thetas).cpu().numpy()
    if not (np.isfinite(theta).all() and np.isfinite(cov).all()):
        raise EstimationError(
            "The estimate or its variance overflowed: psi or H⁻¹ is too large near the solution. Check psi, "
            "look for extreme values, or give the outcome a smaller unit."
        )
    influence, rows = -(totals / sums.mass) @ inverse.T, 1 / loadings.square().sum(0)
    by_label = torch.cat([labeled_terms.rows(block, block.weight)[0] for block in labeled])
    parts = (influence, leverage, rows, -(by_label / sums.mass) @ inverse.T)
    components = VarianceComponents(
        labeled_cov, row_cov, row_labeled_cov, *(part.cpu().numpy() for part in parts)
    )
    return JointEstimate(theta, cov, components, slope=-(inverse / sums.mass).T.cpu().numpy())


def _loadings(system: ScoreSystem, start: Start, theta: Tensor, inverse: Tensor) -> Tensor:
    """(labeled rows, d): each row's share of how far the outcomes can move each parameter, whatever they were."""
    sample, equation = start.weighted.sample, start.weighted.equation
    low, high = (equation.evaluate(end.repeat(len(sample.y)), sample.x, theta) for end in start.chord.ends)
    reach = ((high - low) @ inverse.T).abs().nan_to_num()
    reach = sample.weight[:, None] * torch.where(reach.sum(0) > 0, reach, 1)
    in_arm = torch.cat([block.arm == start.target.arm for block in system.split.labeled])
    return reach.new_zeros(len(in_arm), len(theta)).index_copy_(
        0, in_arm.nonzero()[:, 0], reach / reach.sum(0)
    )
