"""Running float64 sums of the scores, which are all that the estimate and its variance need."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import reduce
from operator import add

import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.inference.blocks import Block
from torchss.inference.score.terms import Score


@dataclass(frozen=True)
class Sums:
    """Over rows, with u the row's weight. Scores of several targets lie side by side, D columns in all."""

    mass: Tensor  # (D,) Σ u · population membership
    total: Tensor  # (D,) Σ u g
    jacobian: Tensor  # (D, D) Σ u ∂g/∂θ, in the differentiable rows
    outer: Tensor  # (D, D) Σ u² g gᵀ
    lever: Tensor  # (D,) Σ u² g
    weights: Tensor  # (2,) Σ u and Σ u²
    by_cluster: Tensor  # (clusters, D + 1) Σ u g, then Σ u

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, entry.name) + getattr(other, entry.name) for entry in fields(self)))

    @property
    def mean(self) -> Tensor:
        return self.total / self.weights[0]

    def row_scatter(self) -> Tensor:
        """Σ u² (g − ḡ)(g − ḡ)ᵀ."""
        cross = self.lever.outer(self.mean)
        return self.outer - cross - cross.T + self.weights[1] * self.mean.outer(self.mean)

    def cluster_totals(self) -> Tensor:
        """(clusters, D) Σ u (g − ḡ)."""
        return self.by_cluster[:, :-1] - self.by_cluster[:, -1:] * self.mean


@dataclass(frozen=True)
class Summands:
    """Scores at a point, and which sums of them are wanted. It holds no rows, so it can go to a worker."""

    scores: Sequence[Score]
    thetas: Sequence[Tensor]
    differentiate: Sequence[Sequence[int]]  # for each score, rows of H
    n_clusters: int
    second_moments: bool = True
    labeled_terms_only: bool = False

    def over(self, blocks: Iterable[Block], scale: float = 1.0) -> list[Sums]:
        """One total, or none if there are no blocks."""
        sums = (self._sum(block, block.weight * scale) for block in blocks)
        first = next(sums, None)
        return [] if first is None else [reduce(add, sums, first)]

    def _sum(self, block: Block, weight: Tensor) -> Sums:
        weighted, mass, jacobian = self.rows(block, weight)
        outer = lever = by_cluster = weight.new_zeros(())
        if self.second_moments:
            outer, lever = weighted.T @ weighted, weight @ weighted
        if self.second_moments and self.n_clusters:
            values = torch.column_stack([weighted, weight])
            by_cluster = values.new_zeros(self.n_clusters, values.shape[1]).index_add_(
                0, block.cluster, values
            )
        return Sums(
            mass,
            weighted.sum(0),
            jacobian,
            outer,
            lever,
            torch.stack([weight.sum(), weight @ weight]),
            by_cluster,
        )

    def rows(self, block: Block, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u g as (rows, D), and the block's mass and Jacobian."""
        for stage in range(len(self.scores[0].stages)):
            block.predict_together((score.target.arm for score in self.scores), stage)
        masses, values, jacobians = [], [], []
        for score, theta, wanted in zip(self.scores, self.thetas, self.differentiate, strict=True):
            theta = theta.detach().requires_grad_(bool(wanted))
            terms = score.terms(block, theta)
            g = reduce(add, (term.value for term in terms if term.labeled or not self.labeled_terms_only))
            mass = reduce(add, (term.weight for term in terms if term.lower is None))
            jacobian, total = theta.new_zeros(len(theta), len(theta)), weight @ g
            _check_finite(total, score, block)
            for component in wanted if total.requires_grad else ():
                jacobian[component] = torch.autograd.grad(total[component], theta, retain_graph=True)[0]
            masses.append((weight @ mass).expand(len(theta)))
            values.append(g.detach() * weight[:, None])
            jacobians.append(jacobian)
        return torch.cat(values, dim=1), torch.cat(masses), torch.block_diag(*jacobians)


def _check_finite(total: Tensor, score: Score, block: Block) -> None:
    if total.is_meta or total.isfinite().all():
        return
    block.check_finite(score.target.arm)
    raise EstimationError(
        "psi returned NaN or infinity on some rows. It is evaluated at every row's covariates, unlabeled rows "
        "included, and across the range of observed outcomes. Check its domain."
    )
