"""Distributed Fisher scoring of the propensity network's output layer, on every unlabeled row, by Lightning's DDP.

Each process reads some of the sources, and one step uses all of their rows. Shards may therefore differ in size and be
sorted in any way, and the result does not depend on the number of processes. The layer's inputs are whitened by the
Fisher information of the in-memory sample, which makes a plain gradient step one of Fisher scoring.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.learners.lightning.trainer import Scheduled, quiet, train
from torchss.learners.networks.members import SparseLinear
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.stacked import RowReader, TrainingFolds
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

_PASSES = 2  # each reads every file, and Fisher scoring from the sample's fit needs few
_CHUNK_ROWS = 4_096  # bounds the memory of the features
_RIDGE = 100  # rows' worth of information, which damps the steps of weights that few rows inform
_LEAST_DAMPING = 1e-6  # only keeps the information invertible when a member is zero


def train_output_layers(
    portfolio: Portfolio, sample: TrainingFolds, sources: Sequence[RowReader], runtime: Runtime
) -> Portfolio:
    """The portfolio, which was trained on the sample, with its output layers refitted to all rows of the sources."""
    module = _FisherScoring(portfolio, sample, sources)
    # The layer is in float64, and a clipped step would no longer be one of Fisher scoring.
    runtime = runtime.named("all_rows")
    train(module, np.arange(_PASSES), runtime, distributed=True, precision="32-true", gradient_clip_val=None)
    trained: list[Any] = [module.portfolio, module.layers, module.coefficients()]
    portfolio, layers, coefficients = to_device(trained, torch.device("cpu"))
    if not torch.cat(coefficients).isfinite().all():
        raise EstimationError("The propensity network diverged on the unlabeled files. Train on one device.")
    return replace(
        portfolio,
        rounds=[layer.rounds(portfolio, change) for layer, change in zip(layers, coefficients, strict=True)],
    )


@dataclass(frozen=True)
class _OutputLayer:
    """One group's output layer: a constant, the features in use, and the members of every round."""

    group: int
    used: Tensor  # feature numbers

    def inputs(self, portfolio: Portfolio, features: Tensor) -> tuple[Tensor, Tensor]:
        """The (inputs, rows) of the layer, and the log odds that it adds to."""
        offset = torch.zeros_like(features[:1])  # (1, rows)
        members = []
        for trained in portfolio.rounds[self.group]:
            members.append(trained.outputs(features, offset)[:, 0])  # (members, rows)
            offset = offset + trained.mixture @ members[-1]
        logits = portfolio.units.linked(self.group, offset)[0]
        return torch.cat([torch.ones_like(offset), features[self.used], *members]).double(), logits

    def weight(self, classes: Tensor, weight: Tensor) -> Tensor:
        """The rows' weights, and zero for rows of neither this group's class nor the control."""
        return weight * ((classes == 0) | (classes == self.group + 1))

    def rounds(self, portfolio: Portfolio, coefficients: Tensor) -> list[Round]:
        """The group's rounds with the layer's coefficients built in, so that it predicts like any other portfolio."""
        first, *later = portfolio.rounds[self.group]
        change = (coefficients / portfolio.units.scale).float()
        sizes = [len(trained.weights) for trained in (first, *later)]
        bias, on_features, on_first, *on_later = change.split([1, len(self.used), *sizes])
        slopes = bias.new_zeros(len(portfolio.features.parents())).index_copy(0, self.used, on_features)
        direct = Round(
            {SparseLinear.name: {"slopes": slopes[None], "bias": bias[None]}}, bias.new_ones(1, 1), None
        )
        # The second round reads the first one's output, so the change to that is added afterwards.
        later = [
            replace(each, mixture=each.mixture + more) for each, more in zip(later, on_later, strict=True)
        ]
        return [first, *later, replace(first, mixture=on_first[None]), direct]


class _FisherScoring(Scheduled):
    """Logistic regression by the steps β ← β − I⁻¹ ∇loss, with one pass over the sources for each.

    I is the sample's Fisher information. The parameters are w = I^½ β, for which this is gradient descent at rate 1.
    """

    step_returns_loss = False

    def __init__(self, portfolio: Portfolio, sample: TrainingFolds, sources: Sequence[RowReader]) -> None:
        super().__init__()
        self.portfolio = portfolio
        self.sources = sources
        self.layers = [
            _OutputLayer(group, _used_features(portfolio, group, len(sample.x)))
            for group in range(len(portfolio.rounds))
        ]
        self.whitening = [self._whitening(layer, sample) for layer in self.layers]
        self.weights = torch.nn.ParameterList(matrix.new_zeros(len(matrix)) for matrix in self.whitening)

    def __setstate__(self, state: dict[str, Any]) -> None:
        quiet()  # a spawned process starts by unpickling this module
        super().__setstate__(state)

    def _whitening(self, layer: _OutputLayer, sample: TrainingFolds) -> Tensor:
        """(inputs, inputs): the inverse square root of the damped information."""
        information = torch.zeros((), dtype=torch.float64)
        arrays = (sample.x, sample.target, sample.weight)
        for x, classes, weight in _in_chunks(arrays, torch.device("cpu")):
            inputs, logits = layer.inputs(self.portfolio, self.portfolio.features(x))
            curvature = layer.weight(classes, weight) * logits.sigmoid() * (-logits).sigmoid()
            information = information + inputs * curvature @ inputs.T / len(sample.x)
        # A feature may rest on a few rows. A member does not, but may be small, so it is hardly damped.
        damping = information.new_full((len(information),), _LEAST_DAMPING)
        damping[1 : 1 + len(layer.used)] = _RIDGE / len(sample.x)
        values, vectors = torch.linalg.eigh(information + damping.diag())
        return vectors / values.sqrt() @ vectors.T

    def coefficients(self) -> list[Tensor]:
        return [
            matrix @ weight.detach().to(matrix)
            for matrix, weight in zip(self.whitening, self.weights, strict=True)
        ]

    def on_fit_start(self) -> None:
        # Processes that a launcher started have each trained different networks. All use the first one's.
        shared: list[Any] = self.trainer.strategy.broadcast([self.portfolio, self.layers, self.whitening])
        self.portfolio, self.layers, self.whitening = to_device(shared, self.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD(self.parameters(), lr=1.0)

    def training_step(self, step: int) -> Tensor:
        """A loss with the gradient of the log loss over this process's rows, which no graph could hold."""
        gradients, total = self._gradients()
        # DDP averages the processes' gradients, so each divides by their average weight.
        average = self.trainer.strategy.reduce(total, reduce_op="mean")
        terms = zip(gradients, self.whitening, self.weights, strict=True)
        return torch.stack([gradient @ matrix @ weight for gradient, matrix, weight in terms]).sum() / average

    @torch.no_grad()
    def _gradients(self) -> tuple[list[Tensor], Tensor]:
        """By group the (inputs,) gradient summed over this process's rows, and the total weight of those."""
        by_group = self.coefficients()
        total = self.weights[0].new_zeros(())
        gradients = [torch.zeros_like(coefficients) for coefficients in by_group]
        for x, classes, weight in self._own_rows():
            features = self.portfolio.features(x)
            total = total + weight.sum()
            for layer, coefficients, gradient in zip(self.layers, by_group, gradients, strict=True):
                inputs, logits = layer.inputs(self.portfolio, features)
                residual = (logits + coefficients @ inputs).sigmoid() - (classes > 0).double()
                gradient += inputs @ (layer.weight(classes, weight) * residual)
        return gradients, total

    def _own_rows(self) -> Iterator[tuple[Tensor, ...]]:
        """This process's covariates, classes and weights."""
        for source in self.sources[self.global_rank :: self.trainer.world_size]:
            for arrays in source():
                yield from _in_chunks(arrays, self.device)


def _in_chunks(arrays: Sequence[np.ndarray], device: torch.device) -> Iterator[tuple[Tensor, ...]]:
    chunks = [torch.as_tensor(array, device=device).split(_CHUNK_ROWS) for array in arrays]
    return zip(*chunks, strict=True)


def _used_features(portfolio: Portfolio, group: int, n_rows: int) -> Tensor:
    """Every covariate, and the shapes whose weight in the first round is above the sample's noise."""
    first = portfolio.rounds[group][0]
    total = torch.zeros_like(portfolio.features.penalties())
    for share, member in zip(first.mixture[0], first.members, strict=True):
        slopes = member.feature_slopes(first.weights[member.name])
        if slopes is not None:
            total[: slopes.shape[1]] += share * slopes[0]
    total[: portfolio.features.n_covariates] = torch.inf
    return (total.abs() > n_rows**-0.5).nonzero()[:, 0]
