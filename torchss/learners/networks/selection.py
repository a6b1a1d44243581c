"""Choose each network's inputs for the second round, from its training rows."""

import math

import torch
from torch import Tensor

from torchss.learners.networks.edges import find_edges
from torchss.learners.networks.features import Features
from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members.inputs import Selection
from torchss.learners.networks.stacked_rows import Batch

# How many inputs of each sort a small sample gets, and the power of the growth that multiplies them. Each input
# adds weights to estimate. Covariates grow fastest, since only they bring what the first round cannot express.
_COVARIATES, _COVARIATES_POWER = 10, 0.5
_SHAPES, _SHAPES_POWER = 4, 0.35
_EDGES, _EDGES_POWER = 3, 0.25
_SCREENED_COVARIATES = 100  # the search for products costs the square of this
_SCREENED_ROWS = 4_000  # more would reveal weaker products, at a proportional cost
_CHANCE = 0.95  # of the largest score that noise alone tends to reach; a false product displaces a covariate


def select_inputs(
    importance: Tensor, input_layer: Features, batches: list[list[Batch]], loss: Loss, growth: float
) -> Selection:
    """The features of most (networks, features) importance, covariates that act only in pairs, and jumps."""
    p = input_layer.n_covariates
    by_covariate = importance.new_zeros(len(importance), p).index_add_(1, input_layer.parents(), importance)
    covariates = _choose_covariates(
        by_covariate, round(_COVARIATES * growth**_COVARIATES_POWER), batches, loss
    )
    shapes = _ranking(importance[:, p:])[:, : round(_SHAPES * growth**_SHAPES_POWER)]
    edges = find_edges(covariates, round(_EDGES * growth**_EDGES_POWER), input_layer.n_ramps, batches, loss)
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
    """(networks, size): by how much each covariate's best product with another beats chance on the residuals."""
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
    return (scores.amax(2) - _CHANCE * math.sqrt(2 * math.log(size * size / 2))).clamp(min=0)
