"""Many small weight tensors kept in one, so that an optimizer step costs a few operations in all."""

import torch
from torch import Tensor

from torchss.learners.networks.members.base import Layer

Key = tuple[str, str]  # the member, and the layer's name


class Pack(torch.nn.Module):
    """Weights of shape (copies, networks, size). The groups share copy 0, and each adds one of the rest."""

    average: Tensor

    def __init__(self, layers: dict[Key, Layer], copies: int, n_networks: int) -> None:
        super().__init__()
        self.layers, self.sizes = layers, [layer.initial.numel() for layer in layers.values()]
        initial = torch.cat([layer.initial.flatten() for layer in layers.values()])
        weight = initial.new_zeros(copies, n_networks, len(initial))
        weight[0] = initial
        self.weight = torch.nn.Parameter(weight)
        self.register_buffer("average", weight.clone())

    def by_group(self, n_groups: int, averaged: bool) -> Tensor:
        """(groups, networks, size): the weights that each group's networks use, or their moving average."""
        weight = self.average if averaged else self.weight
        if len(weight) == 1:
            return weight.expand(n_groups, -1, -1)
        shared, separate = weight.split([1, n_groups])
        return shared + separate

    def unpack(self, packed: Tensor) -> dict[Key, Tensor]:
        """Views by layer of a tensor whose last axis is laid out like the weights."""
        pieces = zip(self.layers.items(), packed.split(self.sizes, -1), strict=True)
        return {
            key: piece if layer.initial.ndim == 1 else piece.unflatten(-1, layer.initial.shape)
            for (key, layer), piece in pieces
        }


def pack_layers(by_member: dict[str, dict[str, Layer]], n_groups: int, n_networks: int) -> list[Pack]:
    """One pack for the layers with separate weights for each group, and one for those that are only shared."""
    by_copies: dict[int, dict[Key, Layer]] = {}
    for member, layers in by_member.items():
        for name, layer in layers.items():
            copies = 1 + n_groups if layer.per_arm and n_groups > 1 else 1
            by_copies.setdefault(copies, {})[member, name] = layer
    return [Pack(layers, copies, n_networks) for copies, layers in by_copies.items()]
