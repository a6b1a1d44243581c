"""Where a computation runs: the device, the workers, and whom to tell of progress."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any, ParamSpec, TypeVar

import joblib
import torch

from torchss.errors import TorchssError
from torchss.runtime.devices import first_present, local_rank

# MERGED: The progress bar.


_SECONDS_BEFORE_BAR = 2.0  # a shorter fit is over before a bar could be read


def ignore_progress(fraction: float) -> None:
    pass


@contextmanager
def progress_bar(enabled: bool | None) -> Iterator[Callable[[float], None]]:
    """One bar for a whole fit. By default it appears only for long fits that a person is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if enabled is None else enabled):
        yield ignore_progress
        return
    from tqdm import tqdm

    layout = "torchss {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=100, bar_format=layout, delay=0 if enabled else _SECONDS_BEFORE_BAR, leave=False) as bar:

        def report(done: float) -> None:
            bar.update(max(int(100 * done) - bar.n, 0))

        yield report


# MERGED: Where a computation runs: the device, the workers, and whom to tell of progress.


P = ParamSpec("P")
T = TypeVar("T")

# Fewer rows take a CPU some seconds, which is about what starting CUDA and copying them would cost.
GPU_SCORED_ROWS = 1_000_000
_WAVE_ITEMS = 32  # for each worker: enough that waiting for a wave's last item costs little


@dataclass(frozen=True)
class Runtime:
    accelerator: str = "cpu"  # "auto" stands for the CPU until for_work or for_scoring decides
    trainer: Mapping[str, Any] = field(default_factory=dict)
    n_jobs: int | None = None
    report: Callable[[float], None] = ignore_progress  # takes the finished share of the current piece of work

    def for_work(self, heavy: bool, mps: bool = True) -> "Runtime":
        """Settle "auto" for one piece of work: a GPU if it is heavy, and Apple's only if `mps` allows it."""
        if self.accelerator != "auto":
            return self
        gpus = ("cuda", "mps") if mps and not self.distributed else ("cuda",)
        if self._listed_gpus:  # naming a GPU is asking for it
            return replace(self, accelerator=first_present(*gpus))
        return replace(self, accelerator=first_present(*gpus) if heavy else "cpu")

    def for_scoring(self, n_rows: int, has_encoders: bool = False) -> "Runtime":
        return self.for_work(has_encoders or n_rows >= GPU_SCORED_ROWS, mps=False)

    @property
    def device(self) -> torch.device:
        """Where predictions and scores live. They need float64, which Apple's MPS lacks."""
        return self.network_device if self.accelerator == "cuda" else torch.device("cpu")

    @property
    def network_device(self) -> torch.device:
        """Where a float32 network trains and predicts."""
        kind = "cpu" if self.accelerator == "auto" else self.accelerator
        return torch.device(kind) if self.gpu_index is None else torch.device(kind, self.gpu_index)

    @property
    def gpu_index(self) -> int | None:
        """This process's CUDA device, if the user or a launcher has a say in it."""
        rank, listed = local_rank(), self._listed_gpus
        if self.accelerator != "cuda" or (rank is None and not listed):
            return None
        # The remainder serves a launcher that shows each process its one GPU alone.
        choices = listed or range(max(torch.cuda.device_count(), 1))
        return choices[(rank or 0) % len(choices)]

    @property
    def _listed_gpus(self) -> list[int]:
        devices = self.trainer.get("devices")
        if isinstance(devices, str) and "," in devices:  # Lightning's other way to write a list
            return [int(part) for part in devices.split(",") if part.strip().isdecimal()]
        return list(devices) if isinstance(devices, list | tuple) else []

    @property
    def distributed(self) -> bool:
        """Whether the user asked Lightning for several processes."""
        listed = self._listed_gpus
        several = len(listed) > 1 if listed else self.trainer.get("devices", 1) not in (1, "1")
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

    def stream(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterator[T]:
        """As `map`, holding few results at a time. Of the items with bad input, the first in order raises."""
        size = _WAVE_ITEMS * joblib.effective_n_jobs(self.n_jobs) if self.parallel else 1
        for start in range(0, len(items), size):
            wave = items[start : start + size]
            portion = self.portion(start / len(items), (start + len(wave)) / len(items))
            for result in portion.map(partial(_result_or_error, function), wave):
                if isinstance(result, TorchssError):
                    raise result
                yield result


def _result_or_error(function: Callable[[Any], T], item: Any) -> T | TorchssError:
    try:
        return function(item)
    except TorchssError as error:
        return error


def with_autograd(function: Callable[P, T]) -> Callable[P, T]:
    """Training and Jacobians need gradients, even when the caller has switched them off."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with torch.inference_mode(False), torch.enable_grad():
            return function(*arguments, **options)

    return wrapped
