"""What a network is trained to predict. Each gives a loss per row from the network's outputs."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, huber_loss

_HUBER = 3.0  # standard deviations. These outputs are only features, so robustness costs no bias.


class Objective(Protocol):
    @property
    def n_outputs(self) -> int: ...

    def __call__(self, output: Tensor, rows: np.ndarray) -> Tensor: ...


@dataclass(frozen=True)
class ByArm:
    """Standardized values that depend on the arm. The outputs are a shared part, then each arm's difference."""

    values: Tensor  # (rows, q)
    arm: Tensor
    n_arms: int

    @property
    def n_outputs(self) -> int:
        return (1 + self.n_arms) * self.values.shape[1]

    def __call__(self, output: Tensor, rows: np.ndarray) -> Tensor:
        means, arm = arm_means(output, self.n_arms), self.arm[rows].to(output.device)
        received = means[torch.arange(len(arm), device=output.device), arm]
        return huber_loss(received, self.values[rows].to(output.device), reduction="none", delta=_HUBER).mean(
            1
        )


def arm_means(output: Tensor, n_arms: int) -> Tensor:
    """(rows, arms, q). The differences are halved, so that the shared part learns faster."""
    shared, differences = output.unflatten(1, (1 + n_arms, -1)).split([1, n_arms], dim=1)
    return shared + differences / 2


@dataclass(frozen=True)
class Classes:
    """A logit for each class, then the outputs of any surrogates."""

    classes: Tensor
    n_classes: int
    surrogates: ByArm | None

    @property
    def n_outputs(self) -> int:
        return self.n_classes + (self.surrogates.n_outputs if self.surrogates else 0)

    def __call__(self, output: Tensor, rows: np.ndarray) -> Tensor:
        logits, rest = output[:, : self.n_classes], output[:, self.n_classes :]
        loss = cross_entropy(logits, self.classes[rows].to(output.device), reduction="none")
        return loss + self.surrogates(rest, rows) if self.surrogates else loss


def standardized(values: np.ndarray, seen: np.ndarray) -> Tensor:
    """By the rows that may be seen. The others become zero, so that nothing of them can leak."""
    center, spread = values[seen].mean(axis=0), values[seen].std(axis=0)
    return torch.as_tensor(
        seen[:, None] * (values - center) / np.where(spread > 0, spread, 1), dtype=torch.float32
    )
