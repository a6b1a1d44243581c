"""Views: vectors that describe a column's cells, and that no treatment or outcome has shaped.

A binary treatment teaches an encoder little, but cells have structure of their own. Which view shows it best
differs from task to task, so a column has up to two: its encoder before any training, and for arrays their patches.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchss.learners.deep.encoders import FrozenEncoder, NetworkRows, copied, embed, encode

_ATOMS = 64
_PATCH_SIDE = 5
_SERIES_PATCH = 9  # values; a series has only one direction in which to show a shape
_GRID = 3  # places along each side, within which a pattern may move freely
_SHORTEST_SIDE = 8  # a shorter axis is taken for channels
_LONGEST_SIDE = 32  # larger images are shrunk, which bounds the cost of a row
_LONGEST_SERIES = 512
_MOST_CHANNELS = 32
_SAMPLED_CELLS = 200
_SAMPLED_PATCHES = 10_000
_K_MEANS_STEPS = 10
_PATCHED_ROWS = 32  # at a time, so that their responses stay in the processor's cache


@dataclass(frozen=True, eq=False)
class FrozenView:
    """The embeddings of the frozen encoders, which follow the tabular columns among the rows' numbers."""

    start: int

    def __call__(self, rows: NetworkRows, device: torch.device) -> np.ndarray:
        return rows.numbers[:, self.start :].numpy()


@dataclass(frozen=True, eq=False)
class InitialView:
    """A trainable encoder before training: itself if it is pretrained, and otherwise several random copies."""

    encoders: list[FrozenEncoder]
    batch_size: int

    @torch.no_grad()
    def __call__(self, rows: NetworkRows, device: torch.device) -> np.ndarray:
        cells = rows.cells[self.encoders[0].name]
        if len(self.encoders) == 1:
            return self.encoders[0](cells, device)
        # Copies are small, and caching each one's output would take more memory than the cells do.
        outputs = []
        for encoder in self.encoders:
            module = encoder.module if device.type == "cpu" else copied(encoder.module).to(device)
            outputs.append(embed(encoder.name, module, cells, self.batch_size, device, encoder.examples))
        return np.hstack(outputs)


@torch.no_grad()
def set_batch_statistics(name: str, encoder: nn.Module, cells: np.ndarray, examples: np.ndarray) -> None:
    """Give an untrained encoder's batch-norm layers the statistics of these cells, and leave it in evaluation mode."""
    encoder.eval()
    for layer in encoder.modules():
        if isinstance(layer, nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d) and len(cells) > 1:
            layer.momentum = 1.0
            layer.train()
    encode(name, encoder, cells, torch.device("cpu"), examples)
    encoder.eval()


@dataclass(frozen=True, eq=False)
class PatchView:
    """How strongly each common patch appears in each part of an image or a series (Coates, Lee and Ng, 2011)."""

    name: str
    atoms: np.ndarray  # (atoms, channels, height, width), of unit length

    @staticmethod
    def fit(name: str, cells: Any, random: np.random.Generator) -> "PatchView | None":
        """Spherical k-means on a sample of patches. None if the cells are neither images nor series."""
        if cells.dtype == object or cells.ndim not in (2, 3, 4) or max(cells.shape[1:]) < _SHORTEST_SIDE:
            return None
        images = _as_images(cells[random.permutation(len(cells))[:_SAMPLED_CELLS]])
        _, channels, height, width = images.shape
        size = (_PATCH_SIDE, _PATCH_SIDE) if height > 1 else (1, _SERIES_PATCH)
        if channels > _MOST_CHANNELS or width < size[1] + _GRID or height < size[0]:
            return None
        patches = functional.unfold(images, size).transpose(1, 2).flatten(0, 1).numpy()
        patches = patches[random.permutation(len(patches))[:_SAMPLED_PATCHES]]
        patches = patches - patches.mean(axis=1, keepdims=True)
        patches = patches[patches.std(axis=1) > 0]
        if len(patches) < _ATOMS:
            return None
        atoms = spherical_k_means(patches, _ATOMS, random)
        return PatchView(name, atoms.reshape(_ATOMS, channels, *size))

    def __call__(self, rows: NetworkRows, device: torch.device) -> np.ndarray:
        cells = rows.cells[self.name]
        atoms = torch.tensor(self.atoms).contiguous(memory_format=torch.channels_last)
        pooled = []
        for start in range(0, len(cells), _PATCHED_ROWS):
            responses = functional.conv2d(_as_images(cells[start : start + _PATCHED_ROWS]), atoms)
            responses = responses.contiguous(memory_format=torch.channels_last)  # pooling is far faster so
            grid = (min(_GRID, responses.shape[2]), _GRID)
            pooled.append(functional.adaptive_max_pool2d(responses, grid).flatten(1))
        return torch.cat(pooled).numpy()


def _as_images(cells: np.ndarray) -> Tensor:
    """(rows, channels, height, width) of bounded size. A series has a height of 1."""
    images = torch.tensor(cells.astype(np.float32)).nan_to_num(0, 0, 0)
    if images.ndim == 2:
        images = images[:, None]
    if images.shape[-1] < _SHORTEST_SIDE:  # the channels come last
        images = images.movedim(-1, 1)
    if images.ndim == 3:
        is_series = images.shape[1] < _SHORTEST_SIDE
        images = images[:, :, None] if is_series else images[:, None]
    height, width = images.shape[2:]
    longest = _LONGEST_SIDE if height > 1 else _LONGEST_SERIES
    if max(height, width) > longest:
        images = functional.adaptive_avg_pool2d(images, (min(height, longest), min(width, longest)))
    return images


def spherical_k_means(vectors: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """At most `count` centers of unit length, each the direction of the vectors that are nearest to it in angle."""
    centers = unit_rows(vectors[random.permutation(len(vectors))[:count]])
    for _ in range(_K_MEANS_STEPS):
        nearest = (vectors @ centers.T).argmax(axis=1)
        centers = unit_rows(centers + np.eye(len(centers), dtype=np.float32)[nearest].T @ vectors)
    return centers


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    """Each row at length 1, unless it is zero."""
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-12)


View = FrozenView | InitialView | PatchView
