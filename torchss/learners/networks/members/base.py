"""What the trainer asks of a member."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchss.learners.networks.members.inputs import InputSpace, MemberInputs
from torchss.learners.networks.stacked_rows import Batch

Weights = dict[str, Tensor]  # by layer, each (networks, *the layer's shape)

UNPENALIZED = 0.0  # a penalty for a layer that moves at the pace of the sparse ones, but is never shrunk
FULL_PENALTY = 1.0  # the unit of all other penalties: that of a covariate's slope


@dataclass(frozen=True)
class Layer:
    """How one weight tensor starts and is trained."""

    initial: Tensor  # for one network
    penalty: Tensor | float | None = None  # L1, relative to the falling penalty; None for plain Adam
    relaxed: bool = True  # whether the penalty fades on large weights, which removes their shrinkage
    parents: Tensor | None = None  # (weights,): weights with the same parent lower each other's penalty
    kinds: Tensor | None = None  # (weights, kinds), one-hot: weights in use lower the penalty of their kind
    per_arm: bool = True  # whether each arm adds separate weights to the shared ones


class Member(ABC):
    """One kind of small network. It holds no tensors: it is a function of the weights of many networks at once.

    Networks must not affect each other, since they belong to different folds.
    """

    name: ClassVar[str]  # saved fits store the weights under this name and those of the layers
    required: ClassVar[bool] = False  # whether the second round cannot do without it
    # Whether it computes bias + slopes · features over all features, so that it can share one pass over them.
    linear_in_all_features: ClassVar[bool] = False

    def start(self, space: InputSpace, generator: torch.Generator) -> dict[str, Layer]:
        """The layers that gradients train."""
        return {}

    @abstractmethod
    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        """(networks, rows). The weights include the state."""

    def start_state(self, space: InputSpace) -> dict[str, Tensor]:
        """For one network, the tensors that `refresh` sets in place of gradients."""
        return {}

    def refresh(self, weights: Weights, inputs: MemberInputs, batch: Batch) -> Weights:
        """New values for the state, from a batch of training rows. Called after each validation check."""
        return {}

    def importance(self, weights: Weights) -> Tensor | None:
        """(networks, features) from (groups, networks, ...) weights. The sum over checks ranks the features."""
        return None

    def feature_slopes(self, weights: Weights) -> Tensor | None:
        """(networks, leading features): the part of the output that is linear in the features, if any."""
        return None


class LinearMember(Member):
    """bias + slopes · features, over as many leading features as it has slopes."""

    def compute(self, weights: Weights, inputs: MemberInputs) -> Tensor:
        return _affine(weights["bias"], weights["slopes"], inputs.features)

    def feature_slopes(self, weights: Weights) -> Tensor:
        return weights["slopes"]


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float32)


def map_weights(function: Callable[[Tensor], Tensor], weights: dict[str, Weights]) -> dict[str, Weights]:
    """Apply a function to every tensor of every member."""
    return {
        member: {name: function(value) for name, value in layers.items()}
        for member, layers in weights.items()
    }


def compute_all(members: Sequence[Member], weights: dict[str, Weights], inputs: MemberInputs) -> Tensor:
    """(members, networks, rows), from weights by member name."""
    outputs = {
        member.name: member.compute(weights[member.name], inputs)
        for member in members
        if not member.linear_in_all_features
    }
    # The features are many, so read them once for all members that are linear in them.
    wide = [member.name for member in members if member.linear_in_all_features]
    if wide:
        slopes, bias = (torch.cat([weights[name][layer] for name in wide]) for layer in ("slopes", "bias"))
        outputs |= zip(wide, _affine(bias, slopes, inputs.features).chunk(len(wide)), strict=True)
    return torch.stack([outputs[member.name] for member in members])


def _affine(bias: Tensor, slopes: Tensor, features: Tensor) -> Tensor:
    return torch.addmm(bias, slopes, features[: slopes.shape[1]])
