"""Deep's fitted models in which each fold's networks are stacked with the neighbour graphs."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchss.data.inputs import Inputs
from torchss.learners.deep.encoders import NetworkRows
from torchss.learners.deep.graph import Graph, describe
from torchss.learners.deep.models import (
    DeepClassifier,
    OutcomeNetworks,
    PretrainedNetwork,
    Representation,
    by_fold,
    read_rows,
)
from torchss.learners.deep.network import arm_means
from torchss.learners.deep.stacking import LinearScore
from torchss.learners.models import DeviceInputs, Encoded

_MOST_UNITS = 192  # of a network's last ones, which include its trunk; more would slow the ridge


@dataclass(frozen=True)
class Described:
    """Some rows as the networks read them, and as the ridge regressions do."""

    rows: NetworkRows
    blocks: list[np.ndarray]  # the tabular columns, then those of each graph

    @staticmethod
    def of(rows: NetworkRows, n_tabular: int, graphs: list[Graph], device: torch.device) -> "Described":
        tabular = rows.numbers[:, :n_tabular].numpy().copy()  # DDP moves the tensor's memory
        return Described(rows, [tabular, *describe(graphs, rows, device)])

    def __getitem__(self, chosen: np.ndarray) -> "Described":
        return Described(self.rows[chosen], [block[chosen] for block in self.blocks])


@dataclass(frozen=True, eq=False)
class FoldStack:
    """One fold's log odds: a logistic regression on those of its network and of its ridge regressions."""

    ridges: LinearScore
    coefficients: np.ndarray  # (1 + 2 (classes − 1), classes − 1)

    def log_odds(self, network_log_odds: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
        return (
            self.coefficients[0] + np.hstack([network_log_odds, self.ridges(blocks)]) @ self.coefficients[1:]
        )


@dataclass(frozen=True)
class StackedClassifier(DeepClassifier):
    """Class probabilities from each fold's stack."""

    graphs: list[Graph]
    stacks: list[FoldStack]
    missed: np.ndarray  # as in `Encoded`

    def encoded(self) -> Encoded | None:
        encoded = super().encoded()
        return encoded and replace(encoded, missed=self.missed)

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        n_classes = len(self.pretrained[0].calibration)
        total = torch.zeros(share.shape[1], n_classes, dtype=torch.float64)
        for fold, chosen, portion in by_fold(share):
            scores, _ = self.kept_scores(inputs, fold, chosen)
            log_odds = torch.as_tensor(scores[:, : n_classes - 1])
            total[chosen] += portion[:, None] * pad(log_odds, (1, 0)).softmax(1)
        return total.to(inputs.device)

    def kept_scores(
        self, inputs: DeviceInputs, fold: int, chosen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`fold_scores`, which the propensity and the outcome share."""

        def compute() -> tuple[np.ndarray, np.ndarray]:
            rows = _described(self, inputs)[chosen]
            return fold_scores(self.pretrained[fold], self.stacks[fold], rows, inputs.device)

        return inputs.kept((id(self.stacks[fold].coefficients), chosen.tobytes()), compute)


def fold_scores(
    pretrained: PretrainedNetwork, stack: FoldStack, described: Described, device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """The stack's log odds followed by the predicted surrogates, and the network's last units."""
    network = pretrained.network
    units = network.predict(described.rows, represent=True, device=device)
    with torch.no_grad():
        output = network.head(units.to(network.head.weight.device)).cpu().double()
    n_classes = len(pretrained.calibration)
    scores = stack.log_odds((output[:, 1:n_classes] - output[:, :1]).numpy(), described.blocks)
    if output.shape[1] > n_classes:
        scores = np.hstack([scores, arm_means(output[:, n_classes:], n_classes).mean(1).numpy()])
    learned = units[:, described.rows.numbers.shape[1] :]
    return scores, learned[:, -_MOST_UNITS:].double().numpy()


@dataclass(frozen=True)
class StackedRepresentation(Representation):
    """What the heads read, by fold: the tabular columns, the scores of the networks, and the stacked means.

    After pretraining, the outcome trains no network of its own, and `outcomes` lists the pretrained ones.
    """

    graphs: list[Graph]
    classifier: StackedClassifier | None  # if it pretrained the networks
    means: list[LinearScore]

    def __call__(self, inputs: DeviceInputs, fold: int, chosen: np.ndarray) -> DeviceInputs:
        def compute() -> DeviceInputs:
            described = _described(self, inputs)[chosen]
            if self.classifier is None:
                networks: OutcomeNetworks = self.outcomes[fold]
                scores = arm_scores(networks.means(described.rows, self.n_arms, inputs.device).numpy())
                units = scores[:, :0]
            else:
                scores, units = self.classifier.kept_scores(inputs, fold, chosen)
            means = self.means[fold]([scores, *described.blocks, units])
            x = inputs.host.x[chosen][:, self.columns]
            return DeviceInputs(stacked_inputs(x, scores, means, self.classifier is not None), inputs.device)

        return inputs.kept((id(self.means[fold].intercept), chosen.tobytes()), compute)


def arm_scores(means: np.ndarray) -> np.ndarray:
    """The arms' means are nearly the same, and a sparse head does better with their average and their differences."""
    return np.hstack([means.mean(axis=1, keepdims=True), np.diff(means)])


def stacked_inputs(x: np.ndarray, scores: np.ndarray, means: np.ndarray, pretrained: bool) -> Inputs:
    """The inputs of a head. An outcome network's average is in the stacked means already."""
    summary = arm_scores(means)
    # A difference that is constant but for rounding would be standardized into noise.
    summary[:, 1:] = summary[:, 1:].astype(np.float32)
    return Inputs(np.hstack([x, scores if pretrained else scores[:, 1:], summary]), [])


def _described(model: StackedClassifier | StackedRepresentation, inputs: DeviceInputs) -> Described:
    def compute() -> Described:
        rows = read_rows(model.reader, inputs)
        return Described.of(rows, len(model.reader.columns), model.graphs, inputs.device)

    return inputs.kept((id(model.reader.center), *(id(graph.center) for graph in model.graphs)), compute)
