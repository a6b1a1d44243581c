"""Devices: finding a GPU, and moving tensors to it.

The two kinds of GPU are "cuda" (NVIDIA) and "mps" (Apple). This module says which are present. `Runtime`
decides which one a piece of work uses.
"""

import os
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch

from torchss.errors import InputError, require_choice

T = TypeVar("T")


def is_present(gpu: str) -> bool:
    return torch.cuda.is_available() if gpu == "cuda" else torch.backends.mps.is_available()


def first_present(*gpus: str) -> str:
    """The first of these kinds of GPU that the machine has, or else "cpu"."""
    return next((gpu for gpu in gpus if is_present(gpu)), "cpu")


def local_rank() -> int | None:
    """This process's number on its machine, if torchrun or srun started it."""
    ranks = (os.environ.get(name, "") for name in ("LOCAL_RANK", "SLURM_LOCALID"))
    return next((int(rank) for rank in ranks if rank.isdecimal()), None)


def resolve_accelerator(name: str) -> str:
    """One of "cpu", "cuda" and "mps", or "auto" if there is a GPU to choose for each piece of work."""
    require_choice("accelerator", name, ("auto", "cpu", "gpu", "cuda", "mps"))
    if name == "cpu":
        return name
    if name == "auto":
        return "cpu" if first_present("cuda", "mps") == "cpu" else "auto"
    found = first_present("cuda", "mps") if name == "gpu" else first_present(name)
    if found != "cpu":
        return found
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
    elif _is_our_dataclass(moved):
        members = {field.name: to_device(getattr(moved, field.name), device) for field in fields(moved)}
        moved = replace(moved, **members)
    return moved


def _is_our_dataclass(value: object) -> bool:
    return is_dataclass(value) and type(value).__module__.startswith("torchss.")


def as_tensor(values: np.ndarray, device: torch.device) -> torch.Tensor:
    """The array as a tensor, sharing its memory where that is possible."""
    if not values.flags.writeable:  # workers get large arrays as read-only maps, which torch will not wrap
        values = values.copy()
    return torch.as_tensor(values, device=device)
