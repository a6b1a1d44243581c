"""The interfaces of fitted nuisance models, which hold all folds together and predict on a device.

A `FoldModel` predicts means or class probabilities. An `OutcomeModel` also gives E[ψ(Y) | x], the outcome regression
in the augmented (AIPW) estimating equation. A prediction takes `share`, the (folds, rows) weight of each fold's model
on each row: a cross-fitted row has all its weight on the fold that left it out, and a new row averages the folds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchss.data.inputs import Inputs
from torchss.errors import Finding
from torchss.learners.protocol import Distribution, Predictor
from torchss.runtime.devices import as_tensor
from torchss.runtime.execution import Runtime

T = TypeVar("T")

_VALUE_CELLS = 4_000_000  # 32 MB of a function's values at pairs of a row and a node
# Of a fold's nodes. With more, the weights are cheaper, since all steps and estimands share them.
_FEW_RISES = 0.25


@dataclass(frozen=True)
class DeviceInputs:
    """Inputs that several models will read, so that they go to the device once."""

    host: Inputs
    device: torch.device
    _kept: dict[Hashable, Any] = field(default_factory=dict)

    def kept(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Work that several models share, such as what an encoder reads."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    @cached_property
    def x(self) -> Tensor:
        return as_tensor(self.host.x, self.device)


@dataclass(frozen=True)
class Encoded:
    """What a classifier with encoders tells the checks about the cells that it read."""

    names: list[str]  # of the encoded covariates
    tabular: np.ndarray  # the other columns of x
    # (classes − 1, 2): the variance of the log odds that neighbours show to be missed, and its z statistic.
    missed: np.ndarray | None = None


class FoldModel(ABC):
    """One fitted function per fold."""

    @abstractmethod
    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        """(rows, outputs) in float64: the sum over folds k of share[k] times model k's prediction."""

    def warnings(self) -> list[Finding]:
        """What its training found that the user should know."""
        return []

    def training_curves(self) -> Tensor | None:
        """(checks, folds) validation loss, for models that train by steps."""
        return None

    def encoded(self) -> Encoded | None:
        """None unless the model reads some cells through encoders."""
        return None

    def one_fold(self) -> Predictor:
        """A model of one fold, in the public form."""
        return _OneFold(self.predict)


@dataclass(frozen=True)
class Prediction:
    """Y given x for a chunk of rows."""

    inputs: DeviceInputs
    share: Tensor  # (folds, rows)
    mean: Tensor  # (rows,)
    node_weights: Callable[[], Tensor] | None = None  # (rows, nodes), computed on demand
    # P(Y < c | x) as (k, rows), from (k, rows) or (k, 1) values of c, if the model knows it without those weights.
    probability_below: Callable[[Tensor], Tensor] | None = None


@dataclass(frozen=True)
class Step:
    """An f(y, x) that depends on y only through 1{y < threshold}, so that one probability gives its expectation."""

    f: Callable[[Tensor, Tensor], Tensor]
    threshold: Tensor  # (rows,)

    def __call__(self, y: Tensor, x: Tensor) -> Tensor:
        return self.f(y, x)


# E[f(Y, x) | x] as (rows, d), from a prediction, f, and the (rows, columns) x that f takes.
Expectation = Callable[[Prediction, Callable[[Tensor, Tensor], Tensor], Tensor], Tensor]


class OutcomeModel(ABC):
    """The outcome of one arm given the covariates, one model per fold."""

    retrains: ClassVar[bool]  # whether an expectation holds only for the f that it was made for

    @abstractmethod
    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        """What the model knows of Y on these rows, with the folds mixed by `share`."""

    @staticmethod
    def predict_arms(models: Sequence[Any], inputs: DeviceInputs, share: Tensor) -> list[Prediction]:
        """For models of this class that were fitted together, and so may have work in common."""
        return [model.predict(inputs, share) for model in models]

    @abstractmethod
    def expectation(self, values: Tensor, regress_as: Tensor, runtime: Runtime) -> Expectation:
        """A way to take the expectation of an f with these (training rows, d) values.

        Where a model must be fitted for each component, component j may use that of regress_as[j].
        """

    @abstractmethod
    def one_fold(self) -> Predictor | Distribution:
        """A model of one fold, in the public form."""

    @property
    def n_nodes(self) -> int:
        return 1

    def warnings(self) -> list[Finding]:
        """What its training found that the user should know."""
        return []

    def training_curves(self) -> Tensor | None:
        return None


class DistributionModel(OutcomeModel):
    """Answers E[f(Y) | x] for every f, as a weighted sum of f over its nodes, which are observed outcomes."""

    retrains = False
    nodes: Tensor

    @property
    def n_nodes(self) -> int:
        return len(self.nodes)

    def expectation(self, values: Tensor, regress_as: Tensor, runtime: Runtime) -> Expectation:
        return _SumOverNodes(self.nodes, n_components=values.shape[1])

    def one_fold(self) -> Distribution:
        return Distribution(self.nodes.numpy(), _OneFold(self._probabilities), _OneFold(self._mean))

    def _probabilities(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        return node_weights(self.predict(inputs, share))

    def _mean(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        return self.predict(inputs, share).mean


@dataclass(frozen=True)
class _SumOverNodes:
    """E[f(Y, x) | x] = Σⱼ wⱼ(x) f(nodeⱼ, x), by the cheapest route that the form of f allows."""

    nodes: Tensor
    n_components: int

    def __call__(self, prediction: Prediction, f: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        if not x.shape[1]:  # f is the same on every row
            return self._by_values(prediction, f(self.nodes, x.new_empty(len(self.nodes), 0)))
        if isinstance(f, Step):
            return self._by_threshold(prediction, f, x)
        return sum_over_nodes(node_weights(prediction), self.nodes, f, x, self.n_components)

    def _by_values(self, prediction: Prediction, values: Tensor) -> Tensor:
        """Summation by parts, if the (nodes, d) values change in few places: E f = f(last) − Σ rise · P(Y < node)."""
        if prediction.probability_below is not None:
            nodes, order = self.nodes.sort()
            rises = values[order].diff(dim=0)
            places = (rises != 0).any(1).nonzero()[:, 0]
            if len(places) * len(prediction.share) <= _FEW_RISES * len(nodes):
                below = prediction.probability_below(nodes[places + 1, None])
                return torch.addmm(values[order[-1:]], below.T, rises[places], alpha=-1)
        return node_weights(prediction) @ values

    def _by_threshold(self, prediction: Prediction, f: Step, x: Tensor) -> Tensor:
        """For a step function, E f = f(above) + P(Y < threshold) · (f(below) − f(above))."""
        if prediction.probability_below is None:
            below = (node_weights(prediction) * (self.nodes < f.threshold[:, None])).sum(1)
        else:
            below = prediction.probability_below(f.threshold[None])[0]
        # If any node is below a row's threshold, the least is; and if any is not, the greatest is not.
        least, greatest = self.nodes.aminmax()
        low = f(least.repeat(len(x)), x)
        high = f(greatest.repeat(len(x)), x)
        return torch.addcmul(high, below[:, None], low - high)


def sum_over_nodes(
    weights: Tensor, nodes: Tensor, f: Callable[[Tensor, Tensor], Tensor], x: Tensor, n_components: int
) -> Tensor:
    """(rows, d) Σⱼ weightsⱼ f(nodeⱼ, x) for any f, from every pair of a row and a node, a chunk of rows at a time."""
    n_nodes = len(nodes)
    if not x.shape[1]:  # f is the same on every row
        return weights @ f(nodes, x.new_empty(n_nodes, 0))
    cells_per_row = n_nodes * max(n_components, x.shape[1])
    size = max(_VALUE_CELLS // cells_per_row, 1)
    pieces = []
    for chunk_weights, chunk in zip(weights.split(size), x.split(size), strict=True):
        # (rows × nodes, d)
        values = f(nodes.repeat(len(chunk)), chunk.repeat_interleave(n_nodes, 0))
        pieces.append((chunk_weights[:, None] @ values.reshape(len(chunk), n_nodes, n_components))[:, 0])
    return torch.cat(pieces)


@dataclass(frozen=True)
class _OneFold:
    """A model with a single fold as a public `Predictor`. Unlike a closure, it can be pickled."""

    predict: Callable[[DeviceInputs, Tensor], Tensor]

    def __call__(self, inputs: Inputs) -> np.ndarray:
        share = torch.ones(1, len(inputs), dtype=torch.float64)
        return self.predict(DeviceInputs(inputs, share.device), share).numpy()


def node_weights(prediction: Prediction) -> Tensor:
    """The (rows, nodes) probabilities of a prediction by a `DistributionModel`."""
    assert prediction.node_weights is not None, "only a DistributionModel has nodes"
    return prediction.node_weights()


def blend(values: Tensor, share: Tensor) -> Tensor:
    """Mix (folds, rows, outputs) by (folds, rows) shares, in float64."""
    return (values * share[:, :, None]).sum(0, dtype=torch.float64)
