"""The parts of a user's network that do not train, such as an encoder that every fold is given."""

import copy
from collections.abc import Sequence
from typing import Any

from torch.nn import Module

from torchss.errors import InputError


def _trains(module: Module) -> bool:
    return any(weight.requires_grad for weight in module.parameters())


def copy_fixed_parts(network: Module, copies: dict[int, Any] | None = None) -> None:
    """Give the network copies of what no optimizer updates, so that training cannot touch a shared original."""
    copies = {} if copies is None else copies  # one for the whole network keeps tied weights tied
    for name, tensor in (*network.named_parameters(recurse=False), *network.named_buffers(recurse=False)):
        if not tensor.requires_grad:
            setattr(network, name, copy.deepcopy(tensor, copies))
    for name, child in list(network.named_modules(remove_duplicate=False)):
        if not name or "." in name:
            continue
        if _trains(child):
            copy_fixed_parts(child, copies)
        elif child.state_dict():
            setattr(network, name, copy.deepcopy(child, copies))


def start_training(network: Module) -> Module:
    """Training mode, except in frozen parts, whose batch statistics must stay as they are."""
    network.train()
    for part in network.modules():
        if list(part.parameters()) and not _trains(part):
            part.eval()
    return network


def refuse_shared_weights(networks: Sequence[Module]) -> None:
    places = [
        {w.data_ptr() for w in network.parameters() if w.requires_grad and w.numel()} for network in networks
    ]
    if len(set().union(*places)) < sum(map(len, places)):
        raise InputError(
            "The factory reused weights between folds, which leaks outcomes. Build a new network, or freeze the "
            "shared part with requires_grad_(False)."
        )
