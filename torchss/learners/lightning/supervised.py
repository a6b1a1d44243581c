"""Supervised training of a user's network on one fold, for the learner `Module`.

A plain ``nn.Module`` is trained by AdamW with early stopping, and a ``LightningModule`` by its own steps. Frozen
parts, such as an encoder that every fold is given, are copied and kept in evaluation mode.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from torchss.errors import EstimationError, InputError
from torchss.learners.deep.copying import copied
from torchss.learners.lightning.own_steps import as_lightning, defines, find_own_steps
from torchss.learners.lightning.trainer import LightningModule, contained, seed_generators, train
from torchss.learners.protocol import TrainingSet
from torchss.learners.solvers import validation_folds
from torchss.runtime.execution import Runtime

_PATIENCE = 15  # epochs without a better validation loss, which is noisy on few rows
_VALIDATION_PARTS = 5  # one of them is held out, to stop the training
_CHECKED_ROWS = 1_000  # a network that diverged shows it on nearly every row
_DIVERGED = (
    "Your network diverged: its output is NaN or infinite. Lower the learning rate, or check the network."
)


class Recipe(Protocol):
    """What the training needs of the learner."""

    @property
    def factory(self) -> Callable[[int, int], nn.Module]: ...

    @property
    def max_epochs(self) -> int: ...

    @property
    def batch_size(self) -> int: ...

    @property
    def learning_rate(self) -> float: ...


def train_module(
    learner: Recipe,
    x: Tensor,
    target: Tensor,
    training_set: TrainingSet,
    n_outputs: int,
    seed: int,
    runtime: Runtime,
) -> nn.Module:
    """Build and train one network, and return it on the CPU in evaluation mode.

    `x` is standardized. `target` holds (rows,) classes or (rows, outputs) standardized values.
    """
    all_rows = [x, target]
    if np.ptp(training_set.weight) > 0:
        all_rows.append(torch.as_tensor(training_set.weight, dtype=torch.float32))
    held_out = torch.as_tensor(validation_folds(training_set.group, seed) % _VALIDATION_PARTS == 0)
    training = [tensor[~held_out] for tensor in all_rows]
    validation = [tensor[held_out] for tensor in all_rows]

    def batches(tensors: Sequence[Tensor]) -> _ShuffledBatches:
        return _ShuffledBatches(tensors, learner.batch_size, seed)

    runtime = runtime.for_work(heavy=True)
    with contained(runtime):
        seed_generators(runtime, seed)
        network = _build(learner, x, n_outputs)
        own = find_own_steps(network, x[:_CHECKED_ROWS])
        start_training(network)
        if own is not None:
            validates = defines(own, "validation_step")
            with as_lightning(own) as module:
                if validates:
                    train(
                        module, batches(training), runtime, batches(validation), max_epochs=learner.max_epochs
                    )
                else:
                    train(module, batches(all_rows), runtime, max_epochs=learner.max_epochs)
        else:
            wrapper = _Supervised(network, validation, learner.learning_rate)
            train(wrapper, batches(training), runtime, max_epochs=learner.max_epochs)
            network.load_state_dict(wrapper.best_weights)
    network = network.cpu().float().eval()
    network.zero_grad()
    with torch.no_grad():
        if not network(x[:_CHECKED_ROWS]).isfinite().all():
            raise EstimationError(_DIVERGED)
    return network


def _build(learner: Recipe, x: Tensor, n_outputs: int) -> nn.Module:
    """A new network from the user's factory, in evaluation mode, whose shape has been checked on two rows."""
    network = learner.factory(x.shape[1], n_outputs)
    if not isinstance(network, nn.Module):
        raise InputError(
            f"The factory must return an nn.Module or a LightningModule, not {type(network).__name__}."
        )
    network = _with_own_frozen_parts(network)
    with torch.no_grad():  # this also gives lazy layers their shapes
        output = network.float().eval()(x[:2])
    if output.numel() != 2 * n_outputs:
        raise InputError(
            f"The network must return (rows, {n_outputs}) here, and returned {tuple(output.shape)} for 2 rows. "
            "Size its last layer by the factory's second argument."
        )
    return network


class _ShuffledBatches:
    """Shuffled slices of tensors, which cost far less per step than a DataLoader."""

    def __init__(self, tensors: Sequence[Tensor], batch_size: int, seed: int) -> None:
        self.tensors = tensors
        self.n_batches = math.ceil(len(tensors[0]) / batch_size)
        self.generator = torch.Generator().manual_seed(seed)

    def __len__(self) -> int:
        return self.n_batches

    def __iter__(self) -> Iterator[list[Tensor]]:
        order = torch.randperm(len(self.tensors[0]), generator=self.generator)
        for rows in order.tensor_split(self.n_batches):
            yield [tensor[rows] for tensor in self.tensors]


class _Supervised(LightningModule):
    """Trains a plain network, and keeps its weights at the least validation loss."""

    def __init__(self, network: nn.Module, validation: Sequence[Tensor], learning_rate: float) -> None:
        super().__init__()
        self.network = network
        self.validation = validation
        self.learning_rate = learning_rate
        self.best_loss = np.inf
        self.best_epoch = 0
        self.best_weights = network.state_dict()

    def loss(self, x: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        """The weighted mean of the squared error for values, or of the cross-entropy for classes."""
        output = self.network(x).reshape(len(x), -1)
        if target.ndim == 2:
            losses = (output - target).square().mean(1)
        else:
            losses = cross_entropy(output, target, reduction="none")
        if weight is not None:
            losses = losses * weight
        return losses.mean()

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        return self.loss(*batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.network.parameters(), self.learning_rate)

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        """Validate, and stop once the loss has not improved for `_PATIENCE` epochs."""
        self.network.eval()
        loss = float(self.loss(*(tensor.to(self.device) for tensor in self.validation)))
        start_training(self.network)
        self.log("validation_loss", loss)
        if not np.isfinite(loss):
            raise EstimationError(_DIVERGED)
        if loss < self.best_loss:
            self.best_loss = loss
            self.best_epoch = self.current_epoch
            self.best_weights = copy.deepcopy(self.network.state_dict())
        if self.current_epoch - self.best_epoch >= _PATIENCE:
            self.trainer.should_stop = True


def start_training(network: nn.Module) -> nn.Module:
    """Set training mode, except in frozen parts, whose batch statistics must stay as they are."""
    network.train()
    for part in network.modules():
        if list(part.parameters()) and not _trains(part):
            part.eval()
    return network


def _with_own_frozen_parts(network: nn.Module) -> nn.Module:
    """The network, or a copy if it has frozen parts, so that training cannot touch an original that folds share.

    It is copied whole, since a hook or a closure anywhere in it may refer to such a part.
    """
    has_frozen_weight = not all(weight.requires_grad for weight in network.parameters())
    has_frozen_buffer = any(list(part.buffers()) and not _trains(part) for part in network.modules())
    if not (has_frozen_weight or has_frozen_buffer):
        return network
    network = copied(network)
    for weight in network.parameters():
        if not weight.requires_grad and not nn.parameter.is_lazy(weight):
            weight.data = weight.data.clone()  # a callback may unfreeze it
    return network


def _trains(module: nn.Module) -> bool:
    return any(weight.requires_grad for weight in module.parameters())
