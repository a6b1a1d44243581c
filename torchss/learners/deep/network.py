"""Deep's network, which is the user's encoders, a trunk and a head, and its training objectives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, huber_loss

from torchss.errors import Finding
from torchss.learners.deep.encoders import Factories, NetworkRows, build, encode

WIDTH = 64  # of the trunk, which only has to mix what the encoders found with a few dozen columns
_DROPOUT = 0.1
_HUBER = 3.0  # standard deviations. These outputs are only features, so robustness costs no bias.


class DeepNetwork(nn.Module):
    """Encoders, a trunk and a head. The head reads the trunk's inputs too, so a linear effect needs no hidden unit."""

    def __init__(
        self, encoders: Mapping[str, nn.Module], n_inputs: int, n_outputs: int, batch_size: int = 64
    ) -> None:
        super().__init__()
        self.batch_size = batch_size
        self.findings: list[Finding] = []  # what its training found
        self.names = list(encoders)
        self.n_inputs = n_inputs
        self.parts = nn.ModuleList(encoders.values())  # a ModuleDict would refuse names with a dot
        self.trunk = nn.Sequential(
            nn.Linear(n_inputs, WIDTH), nn.SiLU(), nn.Dropout(_DROPOUT), nn.Linear(WIDTH, WIDTH), nn.SiLU()
        )
        self.head = nn.Linear(n_inputs + WIDTH, n_outputs)

    @property
    def encoders(self) -> dict[str, nn.Module]:
        return dict(zip(self.names, self.parts, strict=True))

    def represent(self, rows: NetworkRows) -> Tensor:
        """(rows, n_inputs + WIDTH)."""
        device = self.head.weight.device
        encoded = [encode(name, part, rows.cells[name], device) for name, part in self.encoders.items()]
        inputs = torch.cat([rows.numbers.to(device), *encoded], dim=1)
        return torch.cat([inputs, self.trunk(inputs).float()], dim=1)

    def forward(self, rows: NetworkRows) -> Tensor:
        return self.head(self.represent(rows)).float()

    @torch.no_grad()
    def predict(self, rows: NetworkRows, represent: bool = False) -> Tensor:
        """On the CPU, in chunks."""
        self.eval()
        chunks = np.array_split(np.arange(len(rows)), -(-len(rows) // self.batch_size))
        return torch.cat([(self.represent if represent else self)(rows[chunk]).cpu() for chunk in chunks])


def new_network(factories: Factories, rows: NetworkRows, n_outputs: int, batch_size: int) -> DeepNetwork:
    """An untrained network for these rows."""
    encoders = {name: build(factories, name) for name in rows.cells}
    cpu = torch.device("cpu")
    with torch.no_grad():  # this also gives lazy layers their shapes
        sizes = [
            encode(name, part.cpu().eval(), rows.cells[name][:2], cpu).shape[1]
            for name, part in encoders.items()
        ]
    return DeepNetwork(encoders, rows.numbers.shape[1] + sum(sizes), n_outputs, batch_size).float()


def training_warnings(networks: Sequence[DeepNetwork]) -> list[Finding]:
    """What the training of one role's networks found, with each kind said once."""
    return list({finding.code: finding for network in networks for finding in network.findings}.values())


class Objective(Protocol):
    """What a network is trained to predict. Calling it gives a loss for each row from the network's outputs."""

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
        means = arm_means(output, self.n_arms)
        arm = self.arm[rows].to(output.device)
        received = means[torch.arange(len(arm), device=output.device), arm]
        target = self.values[rows].to(output.device)
        return huber_loss(received, target, reduction="none", delta=_HUBER).mean(1)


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
        logits = output[:, : self.n_classes]
        rest = output[:, self.n_classes :]
        loss = cross_entropy(logits, self.classes[rows].to(output.device), reduction="none")
        return loss + self.surrogates(rest, rows) if self.surrogates else loss


def standardized(values: np.ndarray, seen: np.ndarray) -> Tensor:
    """By the rows that may be seen. The others become zero, so that nothing of them can leak."""
    center = values[seen].mean(axis=0)
    spread = values[seen].std(axis=0)
    z = (values - center) / np.where(spread > 0, spread, 1)
    return torch.as_tensor(np.where(seen[:, None], z, 0), dtype=torch.float32)
