"""Choose a device, and move models to it."""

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
    found = first_present("cuda", "mps") if name in ("auto", "gpu") else first_present(name)
    if name == "auto":
        return found if found == "cpu" else name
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
    elif (
        is_dataclass(value) and not isinstance(value, type) and type(value).__module__.startswith("torchss.")
    ):
        moved = replace(value, **{f.name: to_device(getattr(value, f.name), device) for f in fields(value)})
    return moved


def as_tensor(values: np.ndarray, device: torch.device) -> torch.Tensor:
    # Workers get large arrays as read-only maps, which torch will not wrap.
    return torch.as_tensor(values if values.flags.writeable else values.copy(), device=device)
