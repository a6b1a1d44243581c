"""Finding the LightningModule in a user's network, so that it trains by its own steps.

It may be hidden in two ways. A wrapper, such as that of ``torch.compile``, is no LightningModule itself. And the
package ``pytorch_lightning`` has a class of that name which ``lightning`` does not recognize.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchss.errors import InputError
from torchss.learners.lightning.trainer import LightningModule


def find_own_steps(network: nn.Module, x: Tensor) -> nn.Module | None:
    """The LightningModule that holds all the trainable weights, if any. The network is in evaluation mode.

    One that holds only some, such as a backbone under a new head, has steps for another task and is a mere layer.
    """
    for part in network.modules():
        if defines(part, "training_step") and _trainable(part) == _trainable(network):
            if part is not network and not _computes_the_same(part, network, x):
                raise InputError(
                    f"{type(network).__name__} changes the input or output of the {type(part).__name__} inside it, "
                    "whose training_step would therefore train another function than the one that predicts. Move "
                    "the extra steps into its forward, and let the factory return the LightningModule itself."
                )
            return part
    return None


def defines(module: nn.Module, step: str) -> bool:
    """Whether this is a LightningModule, of either package, with such a method of its own."""
    base = _lightning_base(module)
    if base is None:
        return False
    return step in vars(module) or getattr(type(module), step) is not getattr(base, step)


@contextmanager
def as_lightning(module: Any) -> Iterator[LightningModule]:
    """The module as one of ``lightning``'s, detached from its Trainer afterwards.

    The two packages hold the same code. So for this while, ``lightning``'s class is put between the user's class and
    that of ``pytorch_lightning``, whose every method it then overrides.
    """
    original = type(module)
    if not isinstance(module, LightningModule):
        bases: Any = (LightningModule, _lightning_base(module))
        module.__class__ = type(original.__name__, (original, type("Both", bases, {})), {})
    try:
        yield module
    finally:
        module.trainer = None
        module.__class__ = original


def _lightning_base(module: nn.Module) -> type | None:
    for kind in type(module).__mro__:
        package = kind.__module__.partition(".")[0]
        if kind.__name__ == "LightningModule" and package in ("lightning", "pytorch_lightning"):
            return kind
    return None


def _trainable(module: nn.Module) -> set[int]:
    return {id(weight) for weight in module.parameters() if weight.requires_grad}


@torch.no_grad()
def _computes_the_same(part: nn.Module, network: nn.Module, x: Tensor) -> bool:
    whole = network(x).flatten()
    try:
        # Compiled kernels round differently.
        return torch.allclose(part(x).flatten(), whole, rtol=1e-3, atol=1e-5)
    except (RuntimeError, TypeError, AttributeError, ValueError):  # it takes or gives something else
        return False
