"""A portfolio of small networks in two rounds, combined by inner validation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.features import Features
from torchss.learners.networks.members import Selection, Weights, forward, gather_inputs
from torchss.learners.networks.problem import Units


@dataclass(frozen=True)
class Round:
    """One group's trained members. Every tensor has the networks on its first axis."""

    weights: dict[str, Weights]
    mixture: Tensor  # (networks, members)
    selection: Selection | None

    def outputs(self, features: Tensor, offset: Tensor) -> Tensor:
        return forward(self.weights, gather_inputs(features, self.selection, offset))

    def __call__(self, features: Tensor, offset: Tensor) -> Tensor:
        """(networks, rows): the offset plus this round's contribution."""
        size = max(400_000 // (len(offset) * 32), 64)  # keeps hidden layers in the processor's cache
        pieces = [
            own + (self.outputs(chunk, own) * self.mixture.T[:, :, None]).sum(0)
            for chunk, own in zip(features.split(size, 1), offset.split(size, 1), strict=True)
        ]
        return torch.cat(pieces, dim=1)

    def networks(self, index: slice) -> "Round":
        weights = {
            m: {name: value[index].clone() for name, value in own.items()} for m, own in self.weights.items()
        }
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
        for own in self.rounds[group]:
            output = own(features, output)
        return output
