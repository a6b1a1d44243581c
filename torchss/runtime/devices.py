"""Choose a device, and move models to it."""

from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch

from torchss.errors import InputError, require_choice

T = TypeVar("T")


def resolve_accelerator(name: str) -> str:
    require_choice("accelerator", name, ("auto", "cpu", "gpu", "cuda", "mps"))
    present = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    candidates = {"auto": ["cuda", "mps", "cpu"], "gpu": ["cuda", "mps"]}.get(name, [name])
    for candidate in candidates:
        if present[candidate]:
            return candidate
    raise InputError(
        f"accelerator={name!r} is not available: this build of torch sees no such GPU. "
        "Use accelerator='cpu' or 'auto', or install torch with GPU support."
    )


def to_device(value: T, device: torch.device) -> T:
    """A copy of nested lists, dicts and our dataclasses, with every tensor on the device. Users' objects are kept."""
    moved: Any = value
    if isinstance(value, torch.Tensor):
        moved = value.to(device)
    elif isinstance(value, list):
        moved = [to_device(item, device) for item in value]
    elif isinstance(value, dict):
        moved = {key: to_device(item, device) for key, item in value.items()}
    elif (
        is_dataclass(value) and not isinstance(value, type) and type(value).__module__.startswith("torchss.")
    ):
        moved = replace(value, **{f.name: to_device(getattr(value, f.name), device) for f in fields(value)})
    return moved


def as_tensor(values: np.ndarray, device: torch.device) -> torch.Tensor:
    # Workers get large arrays as read-only maps, which torch will not wrap.
    return torch.as_tensor(values if values.flags.writeable else values.copy(), device=device)
