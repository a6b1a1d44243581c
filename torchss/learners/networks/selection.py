"""Choose each network's inputs for the second round, from its own training rows."""

import math

import torch
from torch import Tensor

from torchss.learners.networks.edges import find_edges
from torchss.learners.networks.features import Features
from torchss.learners.networks.members import Selection
from torchss.learners.networks.problem import Batch, Loss

_COVARIATES, _SHAPES, _EDGES = 10, 4, 3  # at up to a thousand rows
_SCREENED_COVARIATES = 100
_SCREENED_ROWS = 4_000
_CHANCE = 0.95  # of the largest score that noise alone tends to reach


def select_inputs(
    importance: Tensor, encoder: Features, batches: list[list[Batch]], loss: Loss, growth: float
) -> Selection:
    """The features that the first round used most, covariates that act only in pairs, and jumps."""
    p = encoder.n_covariates
    by_covariate = importance.new_zeros(len(importance), p).index_add_(1, encoder.owners(), importance)
    order = _ranking(by_covariate)
    n_covariates, n_shapes = round(_COVARIATES * growth**0.5), round(_SHAPES * growth**0.35)
    if p > n_covariates:
        screened = order[:, :_SCREENED_COVARIATES]
        # The leading covariates stay, the clearest interactions come next, and the ranking fills the rest.
        priority = _interaction_evidence(screened, batches, loss)
        priority[:, : n_covariates // 2] = torch.inf
        order[:, :_SCREENED_COVARIATES] = screened.gather(1, _ranking(priority))
    shapes = _ranking(importance[:, p:])[:, :n_shapes]
    covariates, n_ramps = order[:, :n_covariates], len(encoder.knots) - 1
    edges = find_edges(covariates, round(_EDGES * growth**0.25), n_ramps, batches, loss)
    return Selection(torch.cat([covariates, p + shapes], dim=1), *edges)


def _ranking(values: Tensor) -> Tensor:
    return values.argsort(dim=1, descending=True, stable=True)


def _interaction_evidence(screened: Tensor, batches: list[list[Batch]], loss: Loss) -> Tensor:
    """For each screened covariate, by how much its best product with another beats chance on the residuals."""
    n_networks, size = screened.shape
    sums, squares = (
        torch.zeros(len(batches[0]), n_networks, size, size, dtype=torch.float32) for _ in range(2)
    )
    rows_per_step = sum(batch.features.shape[1] for batch in batches[0])
    for step in batches[: max(_SCREENED_ROWS // rows_per_step, 1)]:
        for group, batch in enumerate(step):
            z = batch.features[screened]  # (networks, size, rows)
            weighted = z * (batch.weight * loss.residual(group, batch.offset, batch.target))[:, None]
            sums[group].baddbmm_(weighted, z.mT)
            squares[group].baddbmm_(weighted.square(), z.square().mT)
    own = (sums.square() / (squares + 1e-20)).amax(0)
    scores = own.maximum(sums.sum(0).square() / (squares.sum(0) + 1e-20)).sqrt()
    scores.diagonal(dim1=1, dim2=2).zero_()
    return (scores.amax(2) - _CHANCE * math.sqrt(2 * math.log(size * size / 2))).clamp(min=0)
