"""Sufficient statistics: running float64 sums of the scores, which are all that an estimate and its variance need.

They add up over blocks, so the unlabeled rows can be streamed and shared among workers.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.inference.blocks import Block
from torchss.inference.score.terms import Score


@dataclass(frozen=True)
class Sums:
    """Sums over rows, with u the row's weight. Scores of several targets lie side by side, D columns in all."""

    mass: Tensor  # (D,) Σ u m, the size of each column's population
    total: Tensor  # (D,) Σ u g
    jacobian: Tensor  # (D, D) Σ u ∂g/∂θ, in the differentiable rows
    outer: Tensor  # (D, D) Σ u² g gᵀ
    cross: Tensor  # (D,) Σ u² g
    weights: Tensor  # (2,) Σ u and Σ u²
    by_cluster: Tensor  # (clusters, D + 1) Σ u g, then Σ u

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(getattr(self, entry.name) + getattr(other, entry.name) for entry in fields(self)))

    @property
    def mean(self) -> Tensor:
        """(D,) ḡ."""
        return self.total / self.weights[0]

    def row_scatter(self) -> Tensor:
        """(D, D) Σ u² (g − ḡ)(g − ḡ)ᵀ."""
        mixed = self.cross.outer(self.mean)
        return self.outer - mixed - mixed.T + self.weights[1] * self.mean.outer(self.mean)

    def cluster_totals(self) -> Tensor:
        """(clusters, D) Σ u (g − ḡ)."""
        return self.by_cluster[:, :-1] - self.by_cluster[:, -1:] * self.mean


@dataclass(frozen=True)
class Summands:
    """Scores at a point, and which sums of them are wanted. It holds no rows, so it can go to a worker."""

    scores: Sequence[Score]
    thetas: Sequence[Tensor]
    differentiate: Sequence[Sequence[int]]  # for each score, the rows of H to take from autograd
    n_clusters: int
    second_moments: bool = True
    labeled_terms_only: bool = False

    def without_jacobians(self) -> "Summands":
        return replace(self, differentiate=[() for _ in self.scores])

    def over(self, blocks: Iterable[Block], scale: float = 1.0) -> list[Sums]:
        """One total, or none if there are no blocks. Each row's weight is multiplied by `scale`."""
        sums = (self._sum(block, block.weight * scale) for block in blocks)
        first = next(sums, None)
        return [] if first is None else [reduce(add, sums, first)]

    def weighted_scores(self, block: Block) -> Tensor:
        """(rows, D) u g."""
        return self.rows(block, block.weight)[0]

    def _sum(self, block: Block, weight: Tensor) -> Sums:
        """The sums over one block. Those that are not wanted are zero."""
        weighted, mass, jacobian = self.rows(block, weight)
        zero = weight.new_zeros(())
        sums = Sums(
            mass=mass,
            total=weighted.sum(0),
            jacobian=jacobian,
            outer=zero,
            cross=zero,
            weights=torch.stack([weight.sum(), weight @ weight]),
            by_cluster=zero,
        )
        if self.second_moments:
            sums = replace(sums, outer=weighted.T @ weighted, cross=weight @ weighted)
        if self.second_moments and self.n_clusters:
            values = torch.column_stack([weighted, weight])
            by_cluster = values.new_zeros(self.n_clusters, values.shape[1])
            sums = replace(sums, by_cluster=by_cluster.index_add_(0, block.cluster, values))
        return sums

    def rows(self, block: Block, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """u g as (rows, D), and the block's mass and Jacobian."""
        for role in self.scores[0].roles:
            block.predict_together((score.target.arm for score in self.scores), role)
        values = []
        masses = []
        jacobians = []
        for score, theta, wanted in zip(self.scores, self.thetas, self.differentiate, strict=True):
            theta = theta.detach().requires_grad_(bool(wanted))
            terms = score.terms(block, theta)
            membership = reduce(add, (term.membership for term in terms))
            if self.labeled_terms_only:
                terms = [term for term in terms if term.needs_label]
            g = reduce(add, (term.value for term in terms))
            total = weight @ g
            _check_finite(total, score, block)
            values.append(g.detach() * weight[:, None])
            masses.append((weight @ membership).expand(len(theta)))
            jacobians.append(_jacobian(total, theta, wanted))
        return torch.cat(values, dim=1), torch.cat(masses), torch.block_diag(*jacobians)


def _jacobian(total: Tensor, theta: Tensor, components: Sequence[int]) -> Tensor:
    """(d, d) ∂total/∂θ in the rows of these components, and zero in the others."""
    jacobian = theta.new_zeros(len(theta), len(theta))
    if total.requires_grad:
        for component in components:
            jacobian[component] = torch.autograd.grad(total[component], theta, retain_graph=True)[0]
    return jacobian


def _check_finite(total: Tensor, score: Score, block: Block) -> None:
    if total.is_meta or total.isfinite().all():
        return
    block.check_finite(score.target.arm)
    raise EstimationError(
        "psi returned NaN or infinity on some rows. It is evaluated at every row's covariates, unlabeled rows "
        "included, and across the range of observed outcomes. Check its domain."
    )
