"""Deep's network, its training objectives and its fitted models.

The network is the user's encoders, a trunk and a head. Each fold has a pretrained one, which gives the propensity,
and outcome networks, whose predictions feed each arm's distribution. A row passes through its own fold's only.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, huber_loss, pad

from torchss.data.inputs import Inputs
from torchss.learners.deep.encoders import NetworkRows, Reader, encode
from torchss.learners.models import DeviceInputs, DistributionModel, FoldModel, Prediction, node_weights

WIDTH = 64  # of the trunk, which only has to mix what the encoders found with a few dozen columns
_DROPOUT = 0.1
_PREDICTED_ROWS = 256  # at a time, which bounds the memory of the encoders
_HUBER = 3.0  # standard deviations. These outputs are only features, so robustness costs no bias.


class DeepNetwork(nn.Module):
    """Encoders, a trunk and a head. The head reads the trunk's inputs too, so a linear effect needs no hidden unit."""

    def __init__(self, encoders: Mapping[str, nn.Module], n_inputs: int, n_outputs: int) -> None:
        super().__init__()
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
        chunks = np.array_split(np.arange(len(rows)), -(-len(rows) // _PREDICTED_ROWS))
        return torch.cat([(self.represent if represent else self)(rows[chunk]).cpu() for chunk in chunks])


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


@dataclass(frozen=True)
class PretrainedNetwork:
    """One fold's network after pretraining on the treatment and any surrogates, with its calibration."""

    network: DeepNetwork
    calibration: Tensor  # (classes, classes − 1): intercepts, then slopes on the log odds against class 0
    curve: Tensor

    def features(self, rows: NetworkRows, device: torch.device) -> Tensor:
        """On the CPU: the calibrated log odds, then the shared part of each surrogate's prediction."""
        output = self.network.to(device).predict(rows).double()
        calibration = self.calibration.cpu()
        n_classes = len(calibration)
        log_odds = calibration[0] + (output[:, 1:n_classes] - output[:, :1]) @ calibration[1:]
        if output.shape[1] == n_classes:
            return log_odds
        return torch.cat([log_odds, arm_means(output[:, n_classes:], n_classes).mean(1)], dim=1)


@dataclass(frozen=True)
class OutcomeNetworks:
    """One fold's outcome networks, each of which left out a different part of its training rows."""

    networks: list[DeepNetwork]
    curves: list[Tensor]

    def means(self, rows: NetworkRows, n_arms: int, device: torch.device) -> Tensor:
        outputs = torch.stack([network.to(device).predict(rows) for network in self.networks])
        return arm_means(outputs.mean(0), n_arms)[:, :, 0].double()


@dataclass(frozen=True)
class DeepClassifier(FoldModel):
    """Class probabilities from each fold's calibrated pretrained network."""

    reader: Reader
    pretrained: list[PretrainedNetwork]  # by fold
    held_out_labeled: (
        bool  # whether no labeled row gave it a gradient, so that outcome heads may learn on top
    )

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        rows = _read(self.reader, inputs)
        n_classes = len(self.pretrained[0].calibration)
        total = torch.zeros(len(rows), n_classes, dtype=torch.float64)
        for fold, chosen, portion in _by_fold(share):
            log_odds = self.pretrained[fold].features(rows[chosen], inputs.device)[:, : n_classes - 1]
            total[chosen] += portion[:, None] * pad(log_odds, (1, 0)).softmax(1)
        return total.to(inputs.device)

    def training_curves(self) -> Tensor:
        return _side_by_side([pretrained.curve for pretrained in self.pretrained])


@dataclass(frozen=True)
class Representation:
    """What the heads of every arm read, by fold: the tabular columns, and what the networks predict."""

    reader: Reader
    columns: np.ndarray  # of x
    pretrained: list[PretrainedNetwork]  # empty if the encoders were not pretrained
    outcomes: list[OutcomeNetworks]
    n_arms: int

    def __call__(self, inputs: DeviceInputs, fold: int, chosen: np.ndarray) -> DeviceInputs:
        def compute() -> DeviceInputs:
            rows = _read(self.reader, inputs)[chosen]
            means = self.outcomes[fold].means(rows, self.n_arms, inputs.device).numpy()
            pretrained = self.pretrained[fold] if self.pretrained else None
            x = head_inputs(inputs.host.x[chosen][:, self.columns], pretrained, rows, means, inputs.device)
            return DeviceInputs(x, inputs.device)

        return inputs.kept((id(self.outcomes[fold].networks[0]), chosen.tobytes()), compute)


def head_inputs(
    x: np.ndarray,
    pretrained: PretrainedNetwork | None,
    rows: NetworkRows,
    means: np.ndarray,
    device: torch.device,
) -> Inputs:
    """The tabular columns, the pretrained network's predictions, and the (rows, arms) predicted outcomes."""
    pretrained_features = [] if pretrained is None else [pretrained.features(rows, device).numpy()]
    # The arms' means are nearly the same, and a sparse head does better with their average and their differences.
    return Inputs(np.hstack([x, *pretrained_features, means.mean(axis=1, keepdims=True), np.diff(means)]), [])


@dataclass(frozen=True)
class DeepOutcome(DistributionModel):
    """One arm's outcome distribution, from each fold's head on that fold's representation."""

    nodes: Tensor  # of all folds' heads, end to end
    representation: Representation
    heads: list[DistributionModel]  # by fold

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        """Predict each row by the folds that have a share in it, and join the node weights only on demand."""
        mean = share.new_zeros(share.shape[1])
        pieces = []
        for fold, chosen, portion in _by_fold(share):
            rows = torch.as_tensor(chosen, device=share.device)
            represented = self.representation(inputs, fold, chosen)
            prediction = self.heads[fold].predict(represented, portion.to(share.device)[None])
            pieces.append((fold, rows, prediction))
            mean.index_add_(0, rows, prediction.mean)

        def weights() -> Tensor:
            by_fold = [share.new_zeros(len(mean), head.n_nodes) for head in self.heads]
            for fold, rows, prediction in pieces:
                by_fold[fold].index_add_(0, rows, node_weights(prediction))
            return torch.cat(by_fold, dim=1)

        return Prediction(inputs, share, mean, weights)

    def training_curves(self) -> Tensor:
        return _side_by_side([_side_by_side(fold.curves).mean(1) for fold in self.representation.outcomes])


def _by_fold(share: Tensor) -> Iterator[tuple[int, np.ndarray, Tensor]]:
    """Each fold that has rows, their numbers, and their shares on the CPU."""
    for fold, portion in enumerate(share.cpu()):
        chosen = np.flatnonzero(portion.numpy())
        if len(chosen):
            yield fold, chosen, portion[chosen]


def _read(reader: Reader, inputs: DeviceInputs) -> NetworkRows:
    """Each arm's model has a copy of the reader on a device, but all share its arrays."""
    return inputs.kept(id(reader.center), lambda: reader(inputs.host, inputs.device))


def _side_by_side(curves: list[Tensor]) -> Tensor:
    """(checks, curves), each continued at its last value."""
    longest = max(map(len, curves))
    return torch.stack(
        [torch.cat([curve, curve[-1:].expand(longest - len(curve))]) for curve in curves], dim=1
    )
