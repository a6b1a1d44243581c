"""Seeding the global generators of torch, NumPy and `random`, from which an encoder's own code may draw."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_TURN = threading.RLock()  # the generators belong to the whole process


def seed_draws(seed: int) -> None:
    """Only for use within `seeded_draws`, or in a process of our own."""
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    random.seed(int(seed))


@contextmanager
def seeded_draws(seed: int) -> Iterator[None]:
    """Seed the CPU's generators, and put them back afterwards."""
    with _TURN:
        torch_state = torch.get_rng_state()
        numpy_state = np.random.get_state()  # noqa: NPY002
        python_state = random.getstate()
        try:
            seed_draws(seed)
            yield
        finally:
            torch.set_rng_state(torch_state)
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)
