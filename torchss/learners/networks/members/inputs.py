"""What a member reads: every feature, and in the second round a few inputs chosen for each network."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class InputSpace:
    """What a member knows of its inputs before it sees any rows."""

    n_covariates: int
    parents: Tensor  # (features,) the covariate behind each feature
    kinds: Tensor  # (features, kinds), one-hot; the first kind is a scaled covariate
    penalties: Tensor  # (features,)
    growth: float  # the rows in thousands, and at least 1; capacity grows as a power of it
    n_selected: int = 0  # the k of MemberInputs.selected
    n_chosen: int = 0  # how many of those, after the first, are covariates

    @property
    def covariate_kinds(self) -> Tensor:
        """(covariates, 1): `kinds` for a layer that reads the scaled covariates alone."""
        return self.kinds[: self.n_covariates, :1]


@dataclass(frozen=True)
class MemberInputs:
    features: Tensor  # (features, rows); the scaled covariates come first
    selected: Tensor | None = None  # (networks, k, rows), in the second round
    offset: Tensor | float = 0.0  # (networks, rows): what the earlier rounds predict


@dataclass(frozen=True)
class Selection:
    """Each network's inputs for the second round."""

    features: Tensor  # (networks, chosen) feature numbers
    edge_covariates: Tensor  # (networks, edges)
    edges: Tensor  # (networks, edges, 4): a sawtooth's start, cut, end and height

    @property
    def n_inputs(self) -> int:
        return 1 + self.features.shape[1] + self.edges.shape[1]

    def networks(self, index: slice) -> "Selection":
        return Selection(*(part[index].clone() for part in (self.features, self.edge_covariates, self.edges)))


def gather_inputs(features: Tensor, selection: Selection | None, offset: Tensor) -> MemberInputs:
    """In the second round a network reads the first round's (networks, rows) prediction, and its selection."""
    if selection is None:
        return MemberInputs(features, offset=offset)

    def pick(index: Tensor) -> Tensor:
        return features.index_select(0, index.flatten()).unflatten(0, index.shape)  # (*index.shape, rows)

    start, cut, end, height = selection.edges[..., None].unbind(2)  # each (networks, edges, 1)
    gap = pick(selection.edge_covariates) - cut  # (networks, edges, rows)
    teeth = (1 - gap / torch.where(gap > 0, end - cut, start - cut - 1e-12)).clamp(min=0)
    teeth = teeth * torch.where(gap > 0, height, -height)
    selected = torch.cat([offset[:, None].to(features), pick(selection.features), teeth], dim=1)
    return MemberInputs(features, selected, offset)
