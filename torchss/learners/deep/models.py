"""Deep's fitted models.

The network is the user's encoders, a trunk and a head. Each fold has a pretrained one, which gives the propensity,
and outcome networks, whose predictions feed each arm's distribution. A row passes through its own fold's only.
A fit of format version 2 predicts by these alone, and `stacked_models` extends them with the neighbour graphs.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchss.data.inputs import Inputs
from torchss.errors import Finding
from torchss.learners.deep.encoders import NetworkRows, Reader
from torchss.learners.deep.network import DeepNetwork, arm_means, training_warnings
from torchss.learners.models import (
    DeviceInputs,
    DistributionModel,
    Encoded,
    FoldModel,
    Prediction,
    node_weights,
)


@dataclass(frozen=True)
class PretrainedNetwork:
    """One fold's network after pretraining on the treatment and any surrogates, with its calibration."""

    network: DeepNetwork
    calibration: Tensor  # (classes, classes − 1): intercepts, then slopes on the log odds against class 0
    curve: Tensor

    def features(self, rows: NetworkRows, device: torch.device) -> Tensor:
        """On the CPU: the calibrated log odds, then the shared part of each surrogate's prediction."""
        output = self.network.predict(rows, device=device).double()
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
        outputs = torch.stack([network.predict(rows, device=device) for network in self.networks])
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
        rows = read_rows(self.reader, inputs)
        n_classes = len(self.pretrained[0].calibration)
        total = torch.zeros(len(rows), n_classes, dtype=torch.float64)
        for fold, chosen, portion in by_fold(share):
            log_odds = self.pretrained[fold].features(rows[chosen], inputs.device)[:, : n_classes - 1]
            total[chosen] += portion[:, None] * pad(log_odds, (1, 0)).softmax(1)
        return total.to(inputs.device)

    def training_curves(self) -> Tensor:
        return _side_by_side([pretrained.curve for pretrained in self.pretrained])

    def encoded(self) -> Encoded | None:
        names = [*self.reader.trained, *(encoder.name for encoder in self.reader.frozen)]
        return Encoded(names, self.reader.columns) if names else None

    def warnings(self) -> list[Finding]:
        return training_warnings([pretrained.network for pretrained in self.pretrained])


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
            rows = read_rows(self.reader, inputs)[chosen]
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
        for fold, chosen, portion in by_fold(share):
            rows = torch.as_tensor(chosen, device=share.device)
            represented = self.representation(inputs, fold, chosen)
            prediction = self.heads[fold].predict(represented, portion.to(share.device)[None])
            pieces.append((fold, rows, prediction))
            mean.index_add_(0, rows, prediction.mean)

        def weights() -> Tensor:
            columns = [share.new_zeros(len(mean), head.n_nodes) for head in self.heads]
            for fold, rows, prediction in pieces:
                columns[fold].index_add_(0, rows, node_weights(prediction))
            return torch.cat(columns, dim=1)

        return Prediction(inputs, share, mean, weights)

    def training_curves(self) -> Tensor:
        return _side_by_side([_side_by_side(fold.curves).mean(1) for fold in self.representation.outcomes])

    def warnings(self) -> list[Finding]:
        return training_warnings([each for fold in self.representation.outcomes for each in fold.networks])


def by_fold(share: Tensor) -> Iterator[tuple[int, np.ndarray, Tensor]]:
    """Each fold that has rows, their numbers, and their shares on the CPU."""
    for fold, portion in enumerate(share.cpu()):
        chosen = np.flatnonzero(portion.numpy())
        if len(chosen):
            yield fold, chosen, portion[chosen]


def read_rows(reader: Reader, inputs: DeviceInputs) -> NetworkRows:
    """Each arm's model has a copy of the reader on a device, but all share its arrays."""
    return inputs.kept(id(reader.center), lambda: reader(inputs.host, inputs.device))


def _side_by_side(curves: list[Tensor]) -> Tensor:
    """(checks, curves), each continued at its last value."""
    longest = max(map(len, curves))
    return torch.stack(
        [torch.cat([curve, curve[-1:].expand(longest - len(curve))]) for curve in curves], dim=1
    )
