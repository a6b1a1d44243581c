"""Running float64 sums of the scores, which are all that the estimate and its variance need."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Literal

import torch
from torch import Tensor

from torchss.inference.blocks import Block
from torchss.inference.score import Score

Rows = Literal["all", "labeled"]


@dataclass(frozen=True)
class Sums:
    """Over rows, with u the row's weight. Scores of several targets lie side by side, D columns in all."""

    mass: Tensor  # (D,) Σ u · population membership
    total: Tensor  # (D,) Σ u g
    jacobian: Tensor  # (D, D) Σ u ∂g/∂θ, in the differentiable rows
    outer: Tensor  # (D, D) Σ u² g gᵀ, or (clusters, D) Σ u g by cluster
    lever: Tensor  # (D,) Σ u² g, or (clusters,) Σ u by cluster
    weights: Tensor  # (2,) Σ u and Σ u²

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, entry.name) + getattr(other, entry.name) for entry in fields(self)))

    def scatter(self, clustered: bool) -> Tensor:
        """Σ u² (g − ḡ)(g − ḡ)ᵀ, with whole clusters in place of rows if there are any."""
        mean = self.total / self.weights[0]
        if clustered:
            centered = self.outer - self.lever[:, None] * mean
            return centered.T @ centered
        cross = self.lever.outer(mean)
        return self.outer - cross - cross.T + self.weights[1] * mean.outer(mean)


def sum_block(
    scores: Sequence[Score],
    thetas: Sequence[Tensor],
    block: Block,
    *,
    rows: Rows = "all",
    scale: float = 1.0,
    n_clusters: int = 0,
    spread: Literal["none", "score", "correction"] = "score",
    differentiate: Sequence[Sequence[int]] = (),
) -> Sums:
    """Sums over one block.

    With rows="labeled" the labeled rows stand for everyone, which is the pseudo-supervised estimator.
    `spread` picks what the second moments are of, and `differentiate` lists rows of H for each score.
    """
    weight, inflation = block.weight * scale, torch.ones_like(block.weight)
    if block.is_labeled:
        weight, inflation = (
            (weight / block.labeling, inflation) if rows == "labeled" else (weight, 1 / block.labeling)
        )
    masses, values, jacobians = [], [], []
    for score, theta, wanted in zip(scores, thetas, differentiate or [()] * len(scores), strict=True):
        theta = theta.detach().requires_grad_(bool(wanted))
        terms = score.terms(block, theta)
        g, mass = terms.base, terms.base_mass
        if terms.correction is not None and terms.correction_mass is not None:
            g = inflation[:, None] * terms.correction + (0 if spread == "correction" else g)
            mass = mass + inflation * terms.correction_mass
        jacobian, total = theta.new_zeros(len(theta), len(theta)), weight @ g
        for component in wanted if total.requires_grad else ():
            jacobian[component] = torch.autograd.grad(total[component], theta, retain_graph=True)[0]
        masses.append((weight @ mass).expand(len(theta)))
        values.append(g.detach() * weight[:, None])
        jacobians.append(jacobian)

    weighted = torch.cat(values, dim=1)
    if spread == "none":
        outer = lever = weight.new_zeros(())
    elif n_clusters:
        outer = weighted.new_zeros(n_clusters, weighted.shape[1]).index_add_(0, block.cluster, weighted)
        lever = weight.new_zeros(n_clusters).index_add_(0, block.cluster, weight)
    else:
        outer, lever = weighted.T @ weighted, weight @ weighted
    weights = torch.stack([weight.sum(), weight @ weight])
    return Sums(torch.cat(masses), weighted.sum(0), torch.block_diag(*jacobians), outer, lever, weights)
