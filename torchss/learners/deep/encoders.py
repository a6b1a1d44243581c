"""The user's encoders, and the reading of inputs into the rows that Deep's networks take.

An encoder maps the cells of one column, such as images or text, to vectors. A frozen one runs once for each distinct
cell, and its embeddings join the tabular columns. No target enters here, so all folds share this work.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchss.data.inputs import Inputs, covariates_of
from torchss.errors import InputError
from torchss.learners.deep.cache import RowCache, content_key
from torchss.learners.deep.cells import (
    Batch,
    Column,
    ahead,
    batches,
    encoded,
    examples_of,
    prepared,
    selected,
)
from torchss.learners.deep.copying import copied
from torchss.learners.deep.draws import seeded_draws
from torchss.learners.deep.weights import Factories, build
from torchss.learners.solvers import center_and_scale

__all__ = [
    "Factories",
    "FrozenEncoder",
    "NetworkRows",
    "Reader",
    "build",
    "copied",
    "embed",
    "encode",
    "is_frozen",
    "tabular_columns",
]

CPU = torch.device("cpu")
_CACHED_BYTES = 400_000_000  # of embeddings; streamed rows past that are encoded once in each pass
_SOFT_RANGE = 3.0  # standard deviations, beyond which a number grows logarithmically


def is_frozen(module: nn.Module) -> bool:
    return not any(weight.requires_grad for weight in module.parameters())


def is_on(module: nn.Module, device: torch.device) -> bool:
    """Whether all its tensors are there. An empty tensor gives "cuda" its index, so that it equals "cuda:0"."""
    device = torch.empty(0, dtype=torch.float32, device=device).device
    return all(tensor.device == device for tensor in (*module.parameters(), *module.buffers()))


def encode(
    name: str, encoder: nn.Module, cells: np.ndarray, device: torch.device, examples: np.ndarray | None = None
) -> Tensor:
    """(rows, k) for one batch of cells."""
    return encoded(name, encoder, prepared(name, encoder, cells, examples), device)


@torch.no_grad()
def embed(
    name: str,
    encoder: nn.Module,
    cells: Column,
    batch_size: int,
    device: torch.device = CPU,
    examples: np.ndarray | None = None,
    n_threads: int = 1,
) -> np.ndarray:
    """(rows, k) from an encoder that is on the device, in evaluation mode."""

    def read(rows: np.ndarray) -> Batch:
        return prepared(name, encoder, cells[rows], examples)

    encoder.eval()
    pending = ahead(read, batches(np.arange(len(cells)), batch_size), n_threads)
    with seeded_draws(0):  # an encoder may draw even when it does not train
        return np.concatenate(
            [encoded(name, encoder, batch, device).cpu().numpy().copy() for batch in pending]
        )


class FrozenEncoder:
    """An encoder with no trainable weights. It caches each distinct cell's embedding for the whole fit."""

    # Defaults, which also serve the pickles of earlier releases.
    batch_size = 64
    n_threads = 1
    examples: np.ndarray | None = None
    _cache: RowCache | None = None

    def __init__(
        self, name: str, module: nn.Module, batch_size: int = 64, examples: np.ndarray | None = None
    ) -> None:
        """`module` must be a copy of the user's, since it is moved in place."""
        self.name = name
        self.module = module.eval()
        self.batch_size = batch_size
        self.examples = examples

    def __call__(self, cells: Column, device: torch.device) -> np.ndarray:
        """The (rows, k) embeddings, of which only those not yet cached are computed."""
        if self.examples is None:
            self.examples = examples_of(cells)
        if self._cache is None:
            self._cache = RowCache(_CACHED_BYTES)
        keys = [content_key(cells[row]) for row in range(len(cells))]
        return self._cache(keys, lambda rows: self._embeddings(selected(cells, rows), device))

    def _embeddings(self, cells: Column, device: torch.device) -> np.ndarray:
        if any(".quantized" in type(part).__module__ for part in self.module.modules()):
            device = CPU  # torch's quantized layers run nowhere else
        if not is_on(self.module, device):
            self.module.to(device)
        vectors = embed(self.name, self.module, cells, self.batch_size, device, self.examples, self.n_threads)
        if not np.isfinite(vectors).all():
            raise InputError(
                f"The encoder of {self.name!r} returned NaN or infinity. Check it, and its cells."
            )
        return vectors


@dataclass(frozen=True)
class NetworkRows:
    """Rows as a `DeepNetwork` takes them."""

    numbers: Tensor  # (rows, p) float32 on the CPU: the tabular columns, then the frozen embeddings
    cells: dict[str, Column]  # for the encoders that train

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray) -> "NetworkRows":
        return NetworkRows(
            self.numbers[rows], {name: selected(cells, rows) for name, cells in self.cells.items()}
        )

    def keys(self) -> list[bytes]:
        """A hash of each row's numbers and cells."""
        return [
            content_key([numbers.tobytes(), *(cells[row] for cells in self.cells.values())])
            for row, numbers in enumerate(self.numbers.numpy())
        ]


@dataclass(frozen=True, eq=False)
class Reader:
    """Turns inputs into `NetworkRows`, with the numbers standardized and their tails compressed."""

    columns: np.ndarray  # of x: those that no encoder reads
    frozen: list[FrozenEncoder]
    trained: list[str]
    center: np.ndarray
    scale: np.ndarray

    @staticmethod
    def fit(
        inputs: Inputs, frozen: list[FrozenEncoder], trained: list[str], device: torch.device
    ) -> "Reader":
        columns = tabular_columns(inputs, [*trained, *(encoder.name for encoder in frozen)])
        numbers = _numbers(inputs, columns, frozen, device)
        return Reader(columns, frozen, trained, *center_and_scale(numbers))

    def __call__(self, inputs: Inputs, device: torch.device) -> NetworkRows:
        z = (_numbers(inputs, self.columns, self.frozen, device) - self.center) / self.scale
        numbers = torch.as_tensor(_SOFT_RANGE * np.arcsinh(z / _SOFT_RANGE), dtype=torch.float32)
        return NetworkRows(numbers, {name: inputs.raw[name] for name in self.trained})


def tabular_columns(inputs: Inputs, encoded: Sequence[str]) -> np.ndarray:
    """A vector column is in x as well, and is left to its encoder."""
    kept = np.ones(inputs.x.shape[1], dtype=bool)
    for covariate in covariates_of(inputs):
        kept[covariate.start : covariate.start + len(covariate.features)] = covariate.name not in encoded
    return np.flatnonzero(kept)


def _numbers(
    inputs: Inputs, columns: np.ndarray, frozen: list[FrozenEncoder], device: torch.device
) -> np.ndarray:
    return np.hstack(
        [inputs.x[:, columns], *(encoder(inputs.raw[encoder.name], device) for encoder in frozen)]
    )
