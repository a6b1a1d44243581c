"""A portfolio of small networks in two rounds, combined by inner validation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.features import Features
from torchss.learners.networks.members import BY_NAME
from torchss.learners.networks.members.base import Member, Weights, compute_all, map_weights
from torchss.learners.networks.members.inputs import Selection, gather_inputs
from torchss.learners.networks.units import Units

# Rows are predicted in chunks whose hidden layers stay in the processor's cache.
_CACHED_CELLS, _TYPICAL_WIDTH = 400_000, 32
_FEWEST_CHUNK_ROWS = 64  # below it the overhead of a chunk outweighs the cache


@dataclass(frozen=True)
class Round:
    """One group's trained members. Every tensor has the networks on its first axis."""

    weights: dict[str, Weights]  # by member name, in the order of the mixture
    mixture: Tensor  # (networks, members)
    selection: Selection | None

    @property
    def members(self) -> list[Member]:
        return [BY_NAME[name] for name in self.weights]

    def outputs(self, features: Tensor, offset: Tensor) -> Tensor:
        """(members, networks, rows), from (features, rows) and the (networks, rows) of earlier rounds."""
        return compute_all(self.members, self.weights, gather_inputs(features, self.selection, offset))

    def __call__(self, features: Tensor, offset: Tensor) -> Tensor:
        """(networks, rows): the offset plus this round's contribution."""
        size = max(_CACHED_CELLS // (len(offset) * _TYPICAL_WIDTH), _FEWEST_CHUNK_ROWS)
        mixture = self.mixture.T[:, :, None]  # (members, networks, 1)
        pieces = [
            earlier + (self.outputs(chunk, earlier) * mixture).sum(0)
            for chunk, earlier in zip(features.split(size, 1), offset.split(size, 1), strict=True)
        ]
        return torch.cat(pieces, dim=1)

    def networks(self, index: slice) -> "Round":
        weights = map_weights(lambda value: value[index].clone(), self.weights)
        selection = None if self.selection is None else self.selection.networks(index)
        return Round(weights, self.mixture[index].clone(), selection)


@dataclass(frozen=True)
class Portfolio:
    """The final network of each fold, for each group."""

    features: Features
    units: Units
    rounds: list[list[Round]]  # by group
    curves: Tensor  # (checks, groups, folds) validation loss

    def output(self, group: int, features: Tensor) -> Tensor:
        """(folds, rows), in the standardized units of training."""
        output = features.new_zeros(len(self.units.scale), features.shape[1])
        for trained in self.rounds[group]:
            output = trained(features, output)
        return output
