"""Variable screening for the second round: each network's inputs, chosen from its training rows.

A network gets the covariates and shapes that led the first round, covariates whose products stand out in the residuals,
and a sawtooth at each jump that the first round blurred. Products and jumps are found by score tests: a candidate f has
z = Σ r f / √Σ (r f)² on the weighted residuals r. The largest of m such scores reaches about √(2 log m) by chance.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv1d

from torchss.learners.networks.features import Features
from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members import Selection
from torchss.learners.networks.stacked_rows import Batch

# How many inputs of each sort a small sample gets, and the power of the growth that multiplies them. Each input
# adds weights to estimate. Covariates grow fastest, since only they bring what the first round cannot express.
_COVARIATES = 10
_COVARIATES_POWER = 0.5
_SHAPES = 4
_SHAPES_POWER = 0.35
_EDGES = 3
_EDGES_POWER = 0.25

_SCREENED_COVARIATES = 100  # the search for products costs the square of this
_SCREENED_ROWS = 4_000  # more would reveal weaker products, at a proportional cost
_PRODUCT_BAR = 0.95  # of the largest score of noise alone; strict, as a false product displaces a covariate

_ROWS_PER_BIN = 5  # finer bins place a jump more exactly, and give noise more places to try
_FEWEST_BINS = 40  # enough for a sawtooth within a ramp
_MOST_BINS = 1_024  # few enough to scan quickly
_REACH = 0.8  # of a ramp's width, on each side of the jump: about as far as a ramp can blur it
_LEAST_REACH = 2  # bins, the fewest that have a slope
_JUMP_BAR = 0.85  # of the largest score of noise alone; lenient, since validation follows


def select_inputs(
    importance: Tensor, input_layer: Features, batches: list[list[Batch]], loss: Loss, growth: float
) -> Selection:
    """The features of most (networks, features) importance, covariates that act only in pairs, and jumps."""
    p = input_layer.n_covariates
    by_covariate = input_layer.by_covariate(importance)
    covariates = _choose_covariates(
        by_covariate, round(_COVARIATES * growth**_COVARIATES_POWER), batches, loss
    )
    shapes = _ranking(importance[:, p:])[:, : round(_SHAPES * growth**_SHAPES_POWER)]
    edges = _find_edges(covariates, round(_EDGES * growth**_EDGES_POWER), input_layer.n_ramps, batches, loss)
    return Selection(torch.cat([covariates, p + shapes], dim=1), *edges)


def _choose_covariates(importance: Tensor, count: int, batches: list[list[Batch]], loss: Loss) -> Tensor:
    """(networks, count). The leading half stays, the clearest interactions come next, and the ranking fills up."""
    order = _ranking(importance)  # (networks, covariates)
    if order.shape[1] > count:
        screened = order[:, :_SCREENED_COVARIATES]
        priority = _interaction_evidence(screened, batches, loss)
        priority[:, : count // 2] = torch.inf
        order[:, :_SCREENED_COVARIATES] = screened.gather(1, _ranking(priority))
    return order[:, :count]


def _ranking(values: Tensor) -> Tensor:
    return values.argsort(dim=1, descending=True, stable=True)


def _interaction_evidence(screened: Tensor, batches: list[list[Batch]], loss: Loss) -> Tensor:
    """(networks, size): by how much each covariate's best product with another scores above noise."""
    n_networks, size = screened.shape
    sums = torch.zeros(len(batches[0]), n_networks, size, size, dtype=torch.float32)  # by group
    squares = torch.zeros_like(sums)
    rows_per_step = sum(batch.features.shape[1] for batch in batches[0])
    for step in batches[: max(_SCREENED_ROWS // rows_per_step, 1)]:
        for group, batch in enumerate(step):
            z = batch.features[screened]  # (networks, size, rows)
            weighted = z * loss.weighted_residual(group, batch)[:, None]
            sums[group].baddbmm_(weighted, z.mT)
            squares[group].baddbmm_(weighted.square(), z.square().mT)
    in_one_group = (sums.square() / (squares + 1e-20)).amax(0)
    in_all_groups = sums.sum(0).square() / (squares.sum(0) + 1e-20)
    scores = in_one_group.maximum(in_all_groups).sqrt()  # (networks, size, size) absolute z-scores
    scores.diagonal(dim1=1, dim2=2).zero_()
    bar = _PRODUCT_BAR * math.sqrt(2 * math.log(size * size / 2))
    return (scores.amax(2) - bar).clamp(min=0)


def _find_edges(
    covariates: Tensor, count: int, n_ramps: int, batches: list[list[Batch]], loss: Loss
) -> tuple[Tensor, Tensor]:
    """The clearest jumps among (networks, k) covariates: (networks, count) covariates, (networks, count, 4) edges.

    A jump that both the propensity and the outcome model blur leaves errors of like sign in the two, and their product
    biases the estimate. Blurring leaves a sawtooth in the residuals, so the second round gets that shape as an input.
    An edge is its (start, cut, end, height). The height is zero unless the jump is larger than noise would give.
    """
    used, position = covariates.unique(return_inverse=True)  # position is (networks, k), into used
    z = torch.cat([batch.features[used] for step in batches for batch in step], dim=1)  # (used, rows)
    n_bins = min(max(z.shape[1] // _ROWS_PER_BIN, _FEWEST_BINS), _MOST_BINS)
    reach = max(round(_REACH * n_bins / n_ramps), _LEAST_REACH)
    ranks = torch.linspace(0, z.shape[1] - 1, n_bins + 1, dtype=z.dtype).long()
    grid = z.sort(dim=1).values[:, ranks]  # (used, cuts), with one more cut than bins

    scores = _sawtooth_scores(_binned_residuals(z, grid, position, batches, loss), reach)
    around = torch.arange(n_bins + 1)[:, None] + torch.tensor([-reach, 0, reach])
    places = grid[:, around.clamp(0, n_bins)]  # (used, cuts, 3): start, cut and end
    has_room = (places.diff() > 0).all(-1)  # ties may leave none on one side
    scores = torch.where(has_room[position], scores, 0)

    column, cut, clear = _peaks(scores, count, 2 * reach)
    # A tooth has mean square 1/3 on 2 · reach of the bins, so this height gives it unit variance.
    height = clear.to(z) * math.sqrt(1.5 * n_bins / reach)
    edges = torch.cat([places[position.gather(1, column), cut], height[:, :, None]], dim=2)
    return covariates.gather(1, column), edges


def _binned_residuals(
    z: Tensor, grid: Tensor, position: Tensor, batches: list[list[Batch]], loss: Loss
) -> Tensor:
    """(2, groups + 1, networks, k, bins): sums of residuals and of their squares, by group and then over all."""
    pieces = [(group, batch) for step in batches for group, batch in enumerate(step)]
    bins = torch.searchsorted(grid[:, 1:-1].contiguous(), z)  # (used, rows)
    bins_by_piece = bins.split([batch.features.shape[1] for _, batch in pieces], dim=1)
    sums = z.new_zeros(2, len(batches[0]), *position.shape, grid.shape[1] - 1)
    for (group, batch), index in zip(pieces, bins_by_piece, strict=True):
        residual = loss.weighted_residual(group, batch)[:, None]  # (networks, 1, rows)
        for power, total in enumerate(sums[:, group], start=1):
            total.scatter_add_(2, index[position], (residual**power).expand(*position.shape, -1))
    return torch.cat([sums, sums.sum(1, keepdim=True)], dim=1)


def _sawtooth_scores(sums: Tensor, reach: int) -> Tensor:
    """(networks, k, cuts): the absolute z-score of a sawtooth at each cut, in the group where it is largest."""
    slope = (torch.arange(reach, dtype=sums.dtype) + 0.5) / reach
    tooth = torch.cat([-slope, slope.flip(0)])[None, None]  # (1, 1, 2 · reach)
    residuals, squares = sums.reshape(2, -1, 1, sums.shape[-1])
    total = conv1d(residuals, tooth, padding=reach)
    variance = conv1d(squares, tooth**2, padding=reach)
    squared_scores = total.square() / (variance + 1e-20)
    return squared_scores.reshape(*sums.shape[1:-1], -1).amax(0).sqrt()


def _peaks(scores: Tensor, count: int, apart: int) -> tuple[Tensor, Tensor, Tensor]:
    """The column and cut of the highest scores, and whether each is above noise, all (networks, count).

    Each peak erases the scores within `apart` cuts of it, so that no jump is found twice.
    """
    networks = torch.arange(len(scores))
    cuts = torch.arange(scores.shape[2])
    bar = _JUMP_BAR * math.sqrt(2 * math.log(scores[0].numel()))
    peak_columns = []
    peak_cuts = []
    peak_scores = []
    for _ in range(count):
        best, index = scores.flatten(1).max(1)
        column = index // len(cuts)
        cut = index % len(cuts)
        peak_columns.append(column)
        peak_cuts.append(cut)
        peak_scores.append(best)
        is_near = (cuts - cut[:, None]).abs() <= apart
        scores[networks, column] = scores[networks, column].masked_fill(is_near, 0)
    return torch.stack(peak_columns, 1), torch.stack(peak_cuts, 1), torch.stack(peak_scores, 1) > bar
