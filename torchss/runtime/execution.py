"""Where a computation runs: the device, the workers, and whom to tell of progress."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import joblib
import torch

from torchss.runtime.progress import ignore_progress

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Runtime:
    accelerator: str = "cpu"
    trainer: Mapping[str, Any] = field(default_factory=dict)
    n_jobs: int | None = None
    report: Callable[[float], None] = ignore_progress  # takes the finished share of the current piece of work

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
        return replace(self, n_jobs=1, report=ignore_progress)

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


def with_autograd(function: Callable[P, T]) -> Callable[P, T]:
    """Training and Jacobians need gradients, even when the caller has switched them off."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with torch.inference_mode(False), torch.enable_grad():
            return function(*arguments, **options)

    return wrapped
