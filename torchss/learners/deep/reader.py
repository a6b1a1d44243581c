"""From inputs to what a network reads. No target enters here, so all folds share it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.data.inputs import Inputs, covariates_of
from torchss.learners.deep.encoders import FrozenEncoder
from torchss.learners.scaling import center_and_scale

_SOFT_RANGE = 3.0  # standard deviations, beyond which a number grows logarithmically


@dataclass(frozen=True)
class NetworkRows:
    numbers: Tensor  # (rows, p) float32 on the CPU: the tabular columns, then the frozen embeddings
    cells: dict[str, np.ndarray]  # for the encoders that train

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: np.ndarray) -> "NetworkRows":
        return NetworkRows(self.numbers[rows], {name: cells[rows] for name, cells in self.cells.items()})


@dataclass(frozen=True, eq=False)
class Reader:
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
