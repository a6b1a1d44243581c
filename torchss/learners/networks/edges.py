"""Find jumps that the first round smoothed over, from each network's own training rows.

A jump that both the propensity and the outcome model blur leaves errors of like sign in the two, and their product
biases the estimate. Blurring leaves a sawtooth in the residuals, so the second round gets that shape as an input.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torchss.learners.networks.problem import Batch, Loss

_ROWS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 5, 40, 1_024
_REACH = 0.8  # of a ramp's width, on each side of the jump
_CHANCE = 0.85  # of the largest score that noise alone tends to reach


def find_edges(
    covariates: Tensor, count: int, n_ramps: int, batches: list[list[Batch]], loss: Loss
) -> tuple[Tensor, Tensor]:
    """The clearest jumps among each network's covariates, as (networks, count) covariates and their edges.

    An edge is (start, cut, end, height). Its height is zero unless the jump beats chance.
    """
    own = [(group, batch) for step in batches for group, batch in enumerate(step)]
    used, position = covariates.unique(return_inverse=True)
    z = torch.cat([batch.features[used] for _, batch in own], dim=1)
    n_bins = min(max(z.shape[1] // _ROWS_PER_BIN, _FEWEST_BINS), _MOST_BINS)
    reach = max(round(_REACH * n_bins / n_ramps), 2)
    grid = z.sort(dim=1).values[:, torch.linspace(0, z.shape[1] - 1, n_bins + 1, dtype=z.dtype).long()]
    bins = torch.searchsorted(grid[:, 1:-1].contiguous(), z).split(
        [b.features.shape[1] for _, b in own], dim=1
    )

    sums = z.new_zeros(2, len(batches[0]), *covariates.shape, n_bins)  # of residuals, and of their squares
    for (group, batch), index in zip(own, bins, strict=True):
        residual = (batch.weight * loss.residual(group, batch.offset, batch.target))[:, None]
        for power, total in enumerate(sums[:, group], start=1):
            total.scatter_add_(2, index[position], (residual**power).expand(*covariates.shape, -1))
    sums = torch.cat([sums, sums.sum(1, keepdim=True)], dim=1)  # each group, then all together
    slope = (torch.arange(reach, dtype=z.dtype) + 0.5) / reach
    tooth = torch.cat([-slope, slope.flip(0)])[None, None]
    total, noise = (conv1d(sums[k].reshape(-1, 1, n_bins), tooth ** (k + 1), padding=reach) for k in (0, 1))
    scores = (total.square() / (noise + 1e-20)).reshape(*sums.shape[1:-1], -1).amax(0).sqrt()

    cuts, offsets = torch.arange(n_bins + 1), torch.tensor([-reach, 0, reach])
    places = grid[:, (cuts[:, None] + offsets).clamp(0, n_bins)]  # (used, cuts, 3)
    scores = scores * (places.diff() > 0).all(-1)[position]
    bar, networks, found = _CHANCE * math.sqrt(2 * math.log(scores[0].numel())), torch.arange(len(scores)), []
    for _ in range(count):
        best, index = scores.flatten(1).max(1)
        column, cut = index // len(cuts), index % len(cuts)
        height = (best > bar).to(z) * math.sqrt(1.5 * n_bins / reach)  # for unit variance
        edge = torch.column_stack([places[position[networks, column], cut], height])
        found.append((covariates[networks, column], edge))
        scores[networks, column] *= (cuts - cut[:, None]).abs() > 2 * reach
    chosen, edges = (torch.stack(parts, dim=1) for parts in zip(*found, strict=True))
    return chosen, edges
