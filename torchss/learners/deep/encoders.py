"""The user's encoders, and the reading of inputs into the rows that Deep's networks take.

An encoder maps the cells of one column, such as images or text, to vectors. A frozen one runs once for each distinct
cell, and its embeddings join the tabular columns. No target enters here, so all folds share this work.
"""

import copy
import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchss.data.inputs import Inputs, covariates_of
from torchss.errors import InputError
from torchss.learners.solvers import center_and_scale

Factories = Mapping[str, Callable[[], nn.Module]]
M = TypeVar("M", bound=nn.Module)

_MOST_KEPT_VALUES = 100_000_000  # 400 MB of embeddings; streamed rows past that are encoded once in each pass
_SOFT_RANGE = 3.0  # standard deviations, beyond which a number grows logarithmically


def build(factories: Factories, name: str) -> nn.Module:
    """A copy, so that training never changes a module that the factory hands out again."""
    encoder = factories[name]()
    if not isinstance(encoder, nn.Module):
        raise InputError(f"The factory of {name!r} must return an nn.Module, not a {type(encoder).__name__}.")
    return copied(encoder)


def copied(module: M) -> M:
    """Frozen weights are shared, since they never change and may be large."""
    frozen = {id(weight): weight for weight in module.parameters() if not weight.requires_grad}
    return copy.deepcopy(module, frozen)


def is_frozen(module: nn.Module) -> bool:
    return not any(weight.requires_grad for weight in module.parameters())


def encode(name: str, encoder: nn.Module, cells: np.ndarray, device: torch.device) -> Tensor:
    """(rows, k). Arrays arrive as one tensor, with float64 made float32, and other cells as a list."""
    batch: Any = cells.tolist() if cells.dtype == object else _tensor(cells, device)
    if cells.dtype == object and isinstance(batch[0], np.ndarray):
        batch = [_tensor(cell, device) for cell in batch]
    try:
        output = encoder(batch)
    except Exception as error:
        given = f"a {batch.dtype} tensor {tuple(batch.shape)}" if isinstance(batch, Tensor) else "a list"
        raise InputError(
            f"The encoder of {name!r} raised {type(error).__name__}: {error}. It was given {given} with the cells "
            f"of {len(cells)} rows."
        ) from error
    if not isinstance(output, Tensor) or output.ndim != 2 or len(output) != len(cells):
        found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(
            f"The encoder of {name!r} must return a tensor (rows, k), and returned {found} for {len(cells)} rows. "
            "End it with pooling or nn.Flatten()."
        )
    return output.to(device).float()


def _tensor(values: np.ndarray, device: torch.device) -> Tensor:
    return torch.tensor(values, dtype=torch.float32 if values.dtype == np.float64 else None).to(device)


class FrozenEncoder:
    """An encoder with no trainable weights. It caches each distinct cell's embedding for the whole fit."""

    def __init__(self, name: str, module: nn.Module, batch_size: int = 64) -> None:
        self.name = name
        self.batch_size = batch_size
        self.module = module.eval()
        self._known: dict[bytes, np.ndarray] = {}

    @torch.no_grad()
    def __call__(self, cells: np.ndarray, device: torch.device) -> np.ndarray:
        """The (rows, k) embeddings, of which only those not yet cached are computed."""
        keys = [_key(cell) for cell in cells]
        new = np.array(list({key: row for row, key in enumerate(keys) if key not in self._known}.values()))
        found: dict[bytes, np.ndarray] = {}
        if len(new):
            # Moving a module changes its weights in place, and these are the user's.
            stays = all(weight.device == device for weight in self.module.state_dict().values())
            self.module = self.module if stays else copy.deepcopy(self.module).to(device)
        for start in range(0, len(new), self.batch_size):
            rows = new[start : start + self.batch_size]
            vectors = encode(self.name, self.module, cells[rows], device).cpu().numpy()
            found.update(zip((keys[row] for row in rows), vectors, strict=True))
        embeddings = np.stack([found[key] if key in found else self._known[key] for key in keys])
        if not np.isfinite(embeddings).all():
            raise InputError(
                f"The encoder of {self.name!r} returned NaN or infinity. Check it, and its cells."
            )
        if (len(self._known) + len(found)) * embeddings.shape[1] <= _MOST_KEPT_VALUES:
            self._known |= found
        return embeddings


def _key(cell: Any) -> bytes:
    content = (
        repr(cell.shape).encode() + cell.tobytes() if isinstance(cell, np.ndarray) else repr(cell).encode()
    )
    return hashlib.blake2b(content, digest_size=16).digest()


@dataclass(frozen=True)
class NetworkRows:
    """Rows as a `DeepNetwork` takes them."""

    numbers: Tensor  # (rows, p) float32 on the CPU: the tabular columns, then the frozen embeddings
    cells: dict[str, np.ndarray]  # for the encoders that train

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray) -> "NetworkRows":
        return NetworkRows(self.numbers[rows], {name: cells[rows] for name, cells in self.cells.items()})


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
