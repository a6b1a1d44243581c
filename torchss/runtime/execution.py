"""Where a computation runs: the device, the workers and the progress bar."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any, TypeVar

import joblib
import torch

from torchss.errors import InputError, require_choice

T = TypeVar("T")

_SECONDS_BEFORE_BAR = 2.0


def _ignore(fraction: float) -> None:
    pass


@dataclass(frozen=True)
class Runtime:
    accelerator: str = "cpu"
    trainer: Mapping[str, Any] = field(default_factory=dict)
    n_jobs: int | None = None
    report: Callable[[float], None] = _ignore  # takes the finished share of the current piece of work

    @property
    def device(self) -> torch.device:
        """Where predictions and scores live. Apple's MPS has no float64, so it only trains."""
        if self.accelerator == "mps":
            return torch.device("cpu")
        chosen = self.trainer.get("devices")
        if self.accelerator == "cuda" and isinstance(chosen, list | tuple):
            return torch.device("cuda", chosen[0])
        return torch.device(self.accelerator)

    @property
    def distributed(self) -> bool:
        """Whether the user asked Lightning for several processes."""
        devices = self.trainer.get("devices", 1)
        several = len(devices) > 1 if isinstance(devices, list | tuple) else devices not in (1, "1")
        return (
            several or self.trainer.get("num_nodes", 1) != 1 or self.trainer.get("strategy", "auto") != "auto"
        )

    def portion(self, start: float, stop: float) -> "Runtime":
        return replace(self, report=lambda done: self.report(start + done * (stop - start)))

    def in_worker(self) -> "Runtime":
        return replace(self, n_jobs=1, report=_ignore)

    @property
    def parallel(self) -> bool:
        return self.n_jobs not in (None, 1)

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """Apply a function to each item, in order, on joblib's current backend if workers were asked for."""
        items = list(items)
        if self.parallel and len(items) > 1:
            results = joblib.Parallel(self.n_jobs)(joblib.delayed(function)(item) for item in items)
            self.report(1.0)
            return list(results)
        results = []
        for item in items:
            results.append(function(item))
            self.report(len(results) / len(items))
        return results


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
    """A copy of nested dataclasses, lists and dicts with every tensor on the device."""
    moved: Any = value
    if isinstance(value, torch.Tensor):
        moved = value.to(device)
    elif isinstance(value, list):
        moved = [to_device(item, device) for item in value]
    elif isinstance(value, dict):
        moved = {key: to_device(item, device) for key, item in value.items()}
    elif is_dataclass(value) and not isinstance(value, type):
        moved = replace(value, **{f.name: to_device(getattr(value, f.name), device) for f in fields(value)})
    return moved


@contextmanager
def progress_bar(enabled: bool | None) -> Iterator[Callable[[float], None]]:
    """One bar for a whole fit. By default it appears only for long fits that a person is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if enabled is None else enabled):
        yield _ignore
        return
    from tqdm import tqdm

    layout = "torchss {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=100, bar_format=layout, delay=0 if enabled else _SECONDS_BEFORE_BAR, leave=False) as bar:

        def report(done: float) -> None:
            bar.update(max(int(100 * done) - bar.n, 0))

        yield report
