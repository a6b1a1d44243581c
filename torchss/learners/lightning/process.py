"""Containment of Lightning's side effects on the process.

Importing and running Lightning changes environment variables, log levels, signal handlers and torch's flags, and
training draws from the global random generators. `contained` silences Lightning and puts all of these back.
"""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from torchss.runtime.execution import Runtime

_LOGGERS = (
    "lightning",
    "lightning.pytorch",
    "lightning.fabric",
    "lightning.pytorch.utilities.rank_zero",
    "pytorch_lightning.utilities.rank_zero",  # once that package is imported, Lightning logs here
)
# What is saved and restored here belongs to the whole process, so trainings in threads take turns.
_TURN = threading.RLock()


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Put back the environment variables, touching only those that changed."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({name: value for name, value in before.items() if os.environ.get(name) != value})


with _environment_restored(), warnings.catch_warnings():  # importing Lightning changes both
    import lightning.pytorch as pl
    from lightning.pytorch.plugins import environments

__all__ = ["contained", "environments", "pl", "quiet", "seed_generators"]


def quiet() -> None:
    """Silence Lightning for good. Only for use within `contained`, or in a process of our own."""
    warnings.filterwarnings("ignore", module=r"lightning")
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)


def seed_generators(runtime: Runtime, seed: int) -> None:
    """Seed the global generators, from which layers draw weights and dropout. Only for use within `contained`."""
    torch.default_generator.manual_seed(seed)
    if runtime.network_device.type == "cuda":
        with torch.cuda.device(runtime.network_device):
            torch.cuda.manual_seed(seed)
    elif runtime.network_device.type == "mps":
        torch.mps.manual_seed(seed)


@contextmanager
def _generators_restored(device: torch.device) -> Iterator[None]:
    """Put back the random state of the CPU and of this device."""
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        if device.type == "cuda":
            stack.callback(torch.cuda.set_device, torch.cuda.current_device())  # Lightning switches it
            stack.callback(torch.cuda.set_rng_state, torch.cuda.get_rng_state(device), device)
        elif device.type == "mps":
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        yield


@contextmanager
def contained(runtime: Runtime) -> Iterator[None]:
    """Quiet Lightning, then put back the log levels, signal handlers, random state and flags."""
    with (
        _TURN,
        _environment_restored(),
        warnings.catch_warnings(),
        _generators_restored(runtime.network_device),
    ):
        levels = {name: logging.getLogger(name).level for name in _LOGGERS}
        handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
        deterministic = torch.are_deterministic_algorithms_enabled()
        benchmark = torch.backends.cudnn.benchmark
        quiet()
        os.environ.pop("PL_GLOBAL_SEED", None)  # or Lightning would reseed from it
        try:
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
            for number, handler in handlers.items():
                if handler is not None and signal.getsignal(number) is not handler:
                    signal.signal(number, handler)
            if torch.are_deterministic_algorithms_enabled() != deterministic:
                torch.use_deterministic_algorithms(deterministic)
            torch.backends.cudnn.benchmark = benchmark
