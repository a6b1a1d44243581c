"""How a column's cells reach an encoder: in batches, as tensors or lists, and prepared ahead of the device."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import joblib
import numpy as np
import torch
from torch import Tensor, nn

from torchss.errors import InputError
from torchss.learners.deep.cache import content_key
from torchss.runtime.execution import Runtime

T = TypeVar("T")

_MOST_EXAMPLES = 16  # enough to show that an encoder computes something else, and few enough to cost nothing
_EXAMPLE_BYTES = 500_000  # of arrays, since each network keeps and saves its examples
_CANDIDATES = 200  # rows among which distinct examples are sought


@dataclass(frozen=True)
class Selection:
    """Some rows of a column. Their cells are copied only when a batch of them is read."""

    column: np.ndarray
    rows: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> np.ndarray:
        return self.column[self.rows[rows]]


Column = np.ndarray | Selection


def selected(column: Column, rows: np.ndarray) -> Selection:
    if isinstance(column, Selection):
        return Selection(column.column, column.rows[rows])
    return Selection(column, np.arange(len(column))[rows])


def examples_of(column: Column) -> np.ndarray:
    """A few distinct cells from all over the column, which are not empty unless all are."""
    spread = np.linspace(0, len(column) - 1, min(len(column), _CANDIDATES)).astype(int)
    rows: dict[bytes, int] = {}
    size = 0
    for row in (*spread, *range(len(column))):
        if len(rows) == _MOST_EXAMPLES or (len(rows) > 1 and size > _EXAMPLE_BYTES):
            break
        cell = column[row]
        if not _is_empty(cell) and (key := content_key(cell)) not in rows:
            rows[key] = row
            size += len(cell) if isinstance(cell, bytes) else getattr(cell, "nbytes", 0)
    return column[np.array(list(rows.values()) or [0])]


def batches(rows: np.ndarray, batch_size: int) -> list[np.ndarray]:
    return np.array_split(rows, -(-len(rows) // batch_size))


def n_threads(runtime: Runtime) -> int:
    """How many threads prepare cells ahead of the device."""
    return joblib.effective_n_jobs(runtime.n_jobs) if runtime.parallel else 1


def ahead(function: Callable[[Any], T], items: Iterable[Any], n_threads: int) -> Iterator[T]:
    """The function's results in order. With several threads, the next few are computed while one is in use."""
    if n_threads <= 1:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(n_threads) as pool:
        pending: deque[Future[T]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > n_threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@dataclass(frozen=True)
class Batch:
    """What an encoder's `forward` takes, still on the CPU."""

    value: Any
    n_rows: int
    n_empty: int = 0  # rows that all take the first output, if the batch stands for empty cells alone


def prepared(name: str, encoder: nn.Module, cells: np.ndarray, examples: np.ndarray | None = None) -> Batch:
    """Arrays become one tensor and other cells a list, which then pass through any `prepare_cells` of the encoder."""
    value: Any
    n_empty = 0
    if cells.dtype == object:
        known = cells if examples is None else examples
        like = next((cell for cell in known if not _is_empty(cell)), None)
        value = [_empty_like(like, cell) if _is_empty(cell) else cell for cell in cells]
        if like is not None and all(map(_is_empty, cells)):
            # Padding these alone would give a length of zero, which recurrent layers refuse.
            n_empty = len(cells)
            value = [value[0], like]
        value = [_tensor(cell) if isinstance(cell, np.ndarray) else cell for cell in value]
    else:
        value = _tensor(cells)
    prepare = getattr(encoder, "prepare_cells", None)
    batch = Batch(value, len(value), n_empty)
    if prepare is None:
        return batch
    with _blamed(name, batch), torch.no_grad():
        return replace(batch, value=prepare(value))


def encoded(name: str, encoder: nn.Module, batch: Batch, device: torch.device) -> Tensor:
    """(rows, k) in float32 on the device."""
    with _blamed(name, batch):
        output = encoder(_sent(batch.value, device))
    if not isinstance(output, Tensor) or output.ndim != 2 or len(output) != batch.n_rows:
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(
            f"The encoder of {name!r} must return a tensor (rows, k), and returned {found} for {batch.n_rows} "
            "rows. End it with pooling or nn.Flatten()."
        )
    if batch.n_empty:
        output = output[:1].repeat(batch.n_empty, 1)
    return output.float().to(device)  # in this order, since MPS has no float64


@contextmanager
def _blamed(name: str, batch: Batch) -> Iterator[None]:
    """Say which encoder failed, and on what."""
    try:
        yield
    except Exception as error:
        value = batch.value
        given = (
            f"{value.dtype} tensor {tuple(value.shape)}"
            if isinstance(value, Tensor)
            else type(value).__name__
        )
        raise InputError(
            f"The encoder of {name!r} raised {type(error).__name__}: {error}. It was given a {given} with the "
            f"cells of {batch.n_rows} rows."
        ) from error


def _is_empty(cell: Any) -> bool:
    return isinstance(cell, list | np.ndarray) and getattr(cell, "ndim", 1) == 1 and not len(cell)


def _empty_like(like: Any, cell: Any) -> Any:
    """An empty sequence has no type of its own, so it takes that of the column's other cells."""
    if isinstance(like, np.ndarray):
        return np.empty((0, *like.shape[1:]), dtype=like.dtype)
    return [] if isinstance(like, list) else cell


def _tensor(values: np.ndarray) -> Tensor:
    """A copy, so that an encoder that works in place cannot change the study's cells."""
    return torch.from_numpy(np.array(values, np.float32 if values.dtype == np.float64 else None, order="C"))


def _sent(value: Any, device: torch.device) -> Any:
    """The value with its tensors on the device, and float64 made float32."""
    if isinstance(value, Tensor):
        return (value.float() if value.dtype == torch.float64 else value).to(device)
    if type(value) in (list, tuple):
        return type(value)(_sent(item, device) for item in value)
    if isinstance(value, dict):
        return {key: _sent(item, device) for key, item in value.items()}
    return value.to(device) if hasattr(value, "to") else value  # such as a tokenizer's output
