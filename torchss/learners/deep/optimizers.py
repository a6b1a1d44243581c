"""The optimizer of one of Deep's networks: each weight's learning rate, and AdamW or the user's own."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchss.errors import InputError
from torchss.learners.deep.network import DeepNetwork

PRETRAINED_RATE = 2e-5  # the low end of what Devlin et al. (2019) advise for fine-tuning BERT
_WEIGHT_DECAY = 0.5  # strong, since a treatment is a noisy target that a network soon memorizes

Group = dict[str, Any]


def parameter_groups(network: DeepNetwork, encoder_rate: float | None, pretrained_rate: float) -> list[Group]:
    """The trainable weights. A group without a rate of its own takes the optimizer's."""
    groups: dict[str, Group] = {
        "new": {"params": []},
        "encoders": {"params": [], "lr": encoder_rate},
        "pretrained": {"params": [], "lr": encoder_rate or pretrained_rate},
    }
    pretrained = network.pretrained_weights()
    for name, weight in network.named_parameters():
        kind = "new"
        if name in pretrained:
            kind = "pretrained"
        elif encoder_rate and name.startswith("parts."):
            kind = "encoders"
        if weight.requires_grad:
            groups[kind]["params"].append(weight)
    return [group | {"name": kind} for kind, group in groups.items() if group["params"]]


def default_optimizer(groups: list[Group], rate: float, may_fuse: bool) -> Optimizer:
    """AdamW. Pretrained weights do not decay, so the embeddings of words that never occur stay as they are."""
    fused = None
    for group in groups:
        if group["name"] == "pretrained":
            group["weight_decay"] = 0.0
            fused = may_fuse or None  # which needs no temporary copies of a large weight
    return torch.optim.AdamW(groups, rate, weight_decay=_WEIGHT_DECAY, fused=fused)


def users_optimizer(factory: Callable[..., Any], groups: list[Group], rate: float) -> dict[str, Any]:
    """What the user's function builds, as Lightning takes it. It gets the rate if it has an argument `lr`."""
    is_bound = isinstance(factory, partial) and "lr" in factory.keywords
    takes_rate = "lr" in inspect.signature(factory).parameters and not is_bound
    try:
        built = factory(groups, lr=rate) if takes_rate else factory(groups)
    except TypeError as error:
        raise InputError(
            f"optimizer raised TypeError: {error}. Write it as make_optimizer(groups, lr), where groups is a list "
            "of parameter groups."
        ) from error
    if isinstance(built, Optimizer):
        return {"optimizer": built}
    if isinstance(built, tuple | list) and len(built) == 2:
        optimizer, scheduler = (part[0] if isinstance(part, list) and part else part for part in built)
        built = {"optimizer": optimizer, "lr_scheduler": scheduler}
    if not isinstance(built, dict) or not isinstance(built.get("optimizer"), Optimizer):
        raise InputError(
            f"optimizer must return an optimizer, or an optimizer and a scheduler, not a {type(built).__name__}."
        )
    if isinstance(built.get("lr_scheduler"), ReduceLROnPlateau):
        return {"monitor": "validation_loss"} | built
    return built
