"""The weights that an encoder starts from: which are pretrained, and how all folds share one copy of them.

A weight is taken as pretrained if the user's function returns the same values under two seeds, and the encoder's
matrices do not look random. A finished network keeps only its change from such a weight.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchss.errors import InputError
from torchss.learners.deep.copying import copied
from torchss.learners.deep.draws import seeded_draws

Factories = Mapping[str, Callable[[], nn.Module]]

_SMALLEST_SIDE = 8  # of a matrix whose singular values say anything
_MOST_ROWS = 2048  # of a matrix that are looked at, which bounds the time for a table of word embeddings
_ABOVE_EDGE = 1.2  # random matrices stay below it, and most trained ones are far above
_TRAINED_SHARE = 0.25  # of the matrices; one alone may be a fixed pattern, such as a table of positions
_POWER_STEPS = 15
_LEVELS = 127  # of a change on either side of zero, so that it fits in a byte


@dataclass(frozen=True, eq=False)
class Start:
    """An encoder's frozen and pretrained weights by name, which no training changes in place."""

    weights: dict[str, Tensor] = field(default_factory=dict)
    pretrained: frozenset[str] = frozenset()  # those of them that are fine-tuned

    def __deepcopy__(self, copies: dict[int, Any]) -> "Start":
        return self


@dataclass(frozen=True, eq=False)
class EncoderSource:
    """The user's function that builds one encoder, with what all its builds in one fit have in common."""

    name: str
    factory: Callable[[], nn.Module]

    @staticmethod
    def of(factories: Factories, name: str) -> "EncoderSource":
        factory = factories[name]
        return factory if isinstance(factory, EncoderSource) else EncoderSource(name, factory)

    def __call__(self) -> nn.Module:
        """The module as the user's function returns it, which may be one that they still use."""
        module = self.factory()
        if not isinstance(module, nn.Module):
            raise InputError(
                f"The factory of {self.name!r} must return an nn.Module, not a {type(module).__name__}."
            )
        return module

    @cached_property
    def start(self) -> Start:
        with seeded_draws(0):
            first = _weights(self())
        with seeded_draws(1):
            second = _weights(self())
        fixed = {name: weight for name, weight in first.items() if _equal(weight, second.get(name))}
        pretrained = _pretrained(fixed)
        weights = {}
        for name, weight in fixed.items():
            if name in pretrained or not weight.requires_grad:
                dtype = torch.float32 if weight.is_floating_point() else weight.dtype
                weights[name] = weight.detach().to("cpu", dtype, copy=name in pretrained)
        return Start(weights, pretrained)

    def untrained(self) -> nn.Module:
        """A copy on the CPU that will never train, and so can share the starting weights."""
        module = copied(self()).cpu().float()
        for name, weight in _weights(module).items():
            if _equal(weight, self.start.weights.get(name)):
                weight.requires_grad_(False).data = self.start.weights[name]
        return module


def build(factories: Factories, name: str) -> nn.Module:
    """A copy, so that training never changes a module that the factory hands out again."""
    return copied(EncoderSource.of(factories, name)())


def _weights(module: nn.Module) -> dict[str, Tensor]:
    """Lazy weights have no values yet, and other subclasses store theirs in ways of their own."""
    return {name: weight for name, weight in module.named_parameters() if type(weight) is nn.Parameter}


def _equal(weight: Tensor, other: Tensor | None) -> bool:
    return other is not None and torch.equal(weight, other)


def _pretrained(fixed: dict[str, Tensor]) -> frozenset[str]:
    """Of the weights that do not depend on the seed, the trainable ones that hold something learned.

    `lambda: module` fixes a new module's weights too, and a new adapter's, so the values have to decide.
    """
    trainable = {
        name: w for name, w in fixed.items() if w.requires_grad and w.is_floating_point() and w.numel()
    }
    varied = {name: weight for name, weight in trainable.items() if weight.min() < weight.max()}
    if _look_trained(list(varied.values())):
        return frozenset(varied)
    vectors = frozenset(name for name, weight in varied.items() if weight.ndim == 1)
    frozen = [weight for weight in fixed.values() if not weight.requires_grad]
    # The biases and scales of a pretrained model whose matrices are frozen.
    return vectors if vectors and _look_trained(frozen) else frozenset()


def _look_trained(weights: list[Tensor]) -> bool:
    matrices = [weight.detach().flatten(1) for weight in weights if weight.ndim > 1]
    ratios = [_edge_ratio(matrix) for matrix in matrices if min(matrix.shape) >= _SMALLEST_SIDE]
    return bool(ratios) and sum(ratio > _ABOVE_EDGE for ratio in ratios) >= _TRAINED_SHARE * len(ratios)


def _edge_ratio(matrix: Tensor) -> float:
    """The largest singular value over σ(√m + √n), which is its limit for independent entries (Geman, 1980)."""
    matrix = matrix[:_MOST_ROWS].cpu().float()
    matrix = matrix - matrix.mean()
    vector = torch.randn(matrix.shape[1], generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    for _ in range(_POWER_STEPS):
        vector = nn.functional.normalize(matrix.T @ (matrix @ vector), dim=0)
    edge = matrix.std() * (matrix.shape[0] ** 0.5 + matrix.shape[1] ** 0.5)
    return float((matrix @ vector).norm() / edge)


@dataclass(frozen=True, eq=False)
class Change:
    """What fine-tuning added to a weight: a byte for each value, in the rows that moved.

    The rounding is at most 0.4% of a row's largest change, which is far below the noise of the steps. It is made
    before the network predicts anything, so a saved fit predicts exactly as the original does.
    """

    rows: Tensor
    levels: Tensor  # (rows, values) int8
    step: Tensor  # (rows, 1)

    @staticmethod
    def between(start: Tensor, weight: Tensor) -> "Change":
        before = _as_rows(start)
        after = _as_rows(weight.detach().cpu().float())
        rows = (after != before).any(dim=1).nonzero()[:, 0]
        difference = after[rows].sub_(before[rows])
        step = (difference.abs().amax(dim=1, keepdim=True) / _LEVELS).clamp(
            min=torch.finfo(torch.float32).tiny
        )
        return Change(rows, difference.div_(step).round_().to(torch.int8), step)

    def added_to(self, start: Tensor) -> Tensor:
        weight = _as_rows(start).clone()
        weight.index_add_(0, self.rows, self.levels * self.step)
        return weight.reshape(start.shape)

    def __deepcopy__(self, copies: dict[int, Any]) -> "Change":
        return self


def _as_rows(weight: Tensor) -> Tensor:
    return weight.flatten(1) if weight.ndim > 1 else weight.reshape(1, -1)
