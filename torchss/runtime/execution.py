"""The runtime of a computation: its device, its workers and its progress bar.

A `Runtime` is passed down to everything that trains or scores. It is immutable: a caller narrows it for one
piece of work, by settling the device or by giving that piece its portion of the progress bar.
"""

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

_SECONDS_BEFORE_BAR = 2.0  # a shorter fit is over before a bar could be read

P = ParamSpec("P")
T = TypeVar("T")

# Fewer rows take a CPU some seconds, which is about what starting CUDA and copying them would cost.
GPU_SCORED_ROWS = 1_000_000
_WAVE_ITEMS = 32  # for each worker: enough that waiting for a wave's last item costs little


def ignore_progress(fraction: float) -> None:
    """The progress callback of work that nobody watches."""


@dataclass(frozen=True)
class Runtime:
    """Where work runs, and whom it tells of its progress.

    `trainer` holds the user's options for Lightning's Trainer, and `n_jobs` is the number of joblib's
    workers.
    """

    accelerator: str = "cpu"  # "auto" means the CPU until for_work or for_scoring decides
    trainer: Mapping[str, Any] = field(default_factory=dict)
    n_jobs: int | None = None
    report: Callable[[float], None] = ignore_progress  # takes the finished share of the current piece of work
    name: tuple[
        str, ...
    ] = ()  # of that piece, for logs and checkpoints, such as ("outcome", "arm1", "fold0")

    def for_work(self, heavy: bool, mps: bool = True) -> "Runtime":
        """Settle "auto" for one piece of work: a GPU if it is heavy, and Apple's only if `mps` allows it."""
        if self.accelerator != "auto":
            return self
        if not heavy and not self._listed_gpus:  # naming a GPU is asking for it
            return replace(self, accelerator="cpu")
        gpus = ("cuda", "mps") if mps and not self.distributed else ("cuda",)
        return replace(self, accelerator=first_present(*gpus))

    def for_scoring(self, n_rows: int, has_encoders: bool = False) -> "Runtime":
        """Settle "auto" for predicting and scoring so many rows, which needs float64."""
        return self.for_work(has_encoders or n_rows >= GPU_SCORED_ROWS, mps=False)

    @property
    def device(self) -> torch.device:
        """Where predictions and scores live. They need float64, which Apple's MPS lacks."""
        return self.network_device if self.accelerator == "cuda" else torch.device("cpu")

    @property
    def network_device(self) -> torch.device:
        """Where a float32 network trains and predicts. A GPU has its index, so it equals its tensors' device."""
        if self.accelerator in ("auto", "cpu"):
            return torch.device("cpu")
        return torch.device(self.accelerator, self.gpu_index or 0)

    @property
    def gpu_index(self) -> int | None:
        """This process's CUDA device: the one that the user or a launcher chose, or else torch's current one."""
        rank = local_rank()
        listed = self._listed_gpus
        if self.accelerator != "cuda":
            return None
        if rank is None and not listed:
            # Asking would start CUDA, after which this process could not fork.
            return torch.cuda.current_device() if torch.cuda.is_initialized() else 0
        # The remainder serves a launcher that shows each process its one GPU alone.
        choices = listed or range(max(torch.cuda.device_count(), 1))
        return choices[(rank or 0) % len(choices)]

    @property
    def _listed_gpus(self) -> list[int]:
        """The GPUs that the user named by index. A mere number of devices names none."""
        devices = self.trainer.get("devices")
        if isinstance(devices, str) and "," in devices:  # Lightning's other way to write a list
            return [int(part) for part in devices.split(",") if part.strip().isdecimal()]
        return list(devices) if isinstance(devices, list | tuple) else []

    @property
    def distributed(self) -> bool:
        """Whether the user asked Lightning for several processes. devices="auto" alone does not."""
        listed = self._listed_gpus
        devices = self.trainer.get("devices", 1)
        several_devices = len(listed) > 1 if listed else devices not in (1, "1", "auto")
        several_nodes = self.trainer.get("num_nodes", 1) != 1
        has_strategy = self.trainer.get("strategy", "auto") != "auto"
        return several_devices or several_nodes or has_strategy

    def portion(self, start: float, stop: float) -> "Runtime":
        """The runtime of a step that takes the work's progress from `start` to `stop`, both in [0, 1]."""
        return replace(self, report=lambda done: self.report(start + done * (stop - start)))

    def named(self, part: str) -> "Runtime":
        """The runtime of a part of this work, such as a role or a fold, which is added to its name."""
        return replace(self, name=(*self.name, part))

    def in_worker(self) -> "Runtime":
        """The runtime to send to a worker, which starts no workers of its own and reports nothing."""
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
    """Return the error, since joblib would raise whichever came first in time rather than first in order."""
    try:
        return function(item)
    except TorchssError as error:
        return error


@contextmanager
def progress_bar(enabled: bool | None) -> Iterator[Callable[[float], None]]:
    """One bar for a whole fit. By default it appears only for long fits that a person is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if enabled is None else enabled
    if not shown:
        yield ignore_progress
        return
    from tqdm import tqdm

    layout = "torchss {percentage:3.0f}%|{bar}| {elapsed}"
    delay = 0 if enabled else _SECONDS_BEFORE_BAR
    with tqdm(total=100, bar_format=layout, delay=delay, leave=False) as bar:

        def report(done: float) -> None:
            bar.update(max(int(100 * done) - bar.n, 0))

        yield report


def with_autograd(function: Callable[P, T]) -> Callable[P, T]:
    """Training and Jacobians need gradients, even when the caller has switched them off."""

    @wraps(function)
    def wrapped(*arguments: P.args, **options: P.kwargs) -> T:
        with torch.inference_mode(False), torch.enable_grad():
            return function(*arguments, **options)

    return wrapped
