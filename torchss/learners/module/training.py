"""Train one of the user's networks on one fold."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torchss.errors import EstimationError, InputError
from torchss.learners.lightning.trainer import LightningModule, contained, seed_generators, train
from torchss.learners.module.frozen import copy_fixed_parts, start_training
from torchss.learners.protocol import TrainingSet
from torchss.learners.solvers import validation_folds
from torchss.runtime.execution import Runtime

_PATIENCE = 15  # epochs without a better validation loss, which is noisy on few rows
_DIVERGED = (
    "Your network diverged: its output is NaN or infinite. Lower the learning rate, or check the network."
)


class ModuleOptions(Protocol):
    @property
    def factory(self) -> Callable[[int, int], torch.nn.Module]: ...
    @property
    def max_epochs(self) -> int: ...
    @property
    def batch_size(self) -> int: ...
    @property
    def learning_rate(self) -> float: ...


class ShuffledSlices:
    """Shuffled slices of tensors, which cost far less per step than a DataLoader."""

    def __init__(self, tensors: Sequence[Tensor], size: int, seed: int) -> None:
        self.tensors, self.count = tensors, -(-len(tensors[0]) // size)
        self.generator = torch.Generator().manual_seed(seed)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[list[Tensor]]:
        for rows in torch.randperm(len(self.tensors[0]), generator=self.generator).tensor_split(self.count):
            yield [tensor[rows] for tensor in self.tensors]


class _Supervised(LightningModule):
    def __init__(self, network: torch.nn.Module, validation: Sequence[Tensor], learning_rate: float) -> None:
        super().__init__()
        self.network, self.validation, self.learning_rate = network, validation, learning_rate
        self.least, self.best_epoch, self.best = np.inf, 0, network.state_dict()

    def loss(self, x: Tensor, target: Tensor, weight: Tensor | None = None) -> Tensor:
        output = self.network(x).reshape(len(x), -1)
        rows = (
            (output - target).square().mean(1)
            if target.ndim == 2
            else cross_entropy(output, target, reduction="none")
        )
        return (rows if weight is None else rows * weight).mean()

    def training_step(self, batch: Sequence[Tensor]) -> Tensor:
        return self.loss(*batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.network.parameters(), self.learning_rate)

    @torch.no_grad()
    def on_train_epoch_end(self) -> None:
        self.network.eval()
        loss = float(self.loss(*(tensor.to(self.device) for tensor in self.validation)))
        start_training(self.network)
        self.log("validation_loss", loss)
        if not np.isfinite(loss):
            raise EstimationError(_DIVERGED)
        if loss < self.least:
            self.least, self.best_epoch, self.best = (
                loss,
                self.current_epoch,
                copy.deepcopy(self.network.state_dict()),
            )
        if self.current_epoch - self.best_epoch >= _PATIENCE:
            self.trainer.should_stop = True


def train_module(
    learner: ModuleOptions,
    x: Tensor,
    target: Tensor,
    training_set: TrainingSet,
    n_outputs: int,
    seed: int,
    runtime: Runtime,
) -> torch.nn.Module:
    tensors = [x, target] + [torch.as_tensor(training_set.weight, dtype=torch.float32)] * bool(
        np.ptp(training_set.weight)
    )
    held = torch.as_tensor(validation_folds(training_set.group, seed) % 5 == 0)
    training, validation = ([tensor[rows] for tensor in tensors] for rows in (~held, held))
    runtime = runtime.for_work(heavy=True)
    with contained(runtime):
        seed_generators(runtime, seed)
        network = _build(learner, x, n_outputs)
        if not isinstance(network, LightningModule):
            wrapper = _Supervised(network, validation, learner.learning_rate)
            train(
                wrapper,
                ShuffledSlices(training, learner.batch_size, seed),
                runtime,
                max_epochs=learner.max_epochs,
            )
            network.load_state_dict(wrapper.best)
        else:
            validates = type(network).validation_step is not LightningModule.validation_step
            batches = ShuffledSlices(training if validates else tensors, learner.batch_size, seed)
            checks = ShuffledSlices(validation, learner.batch_size, seed) if validates else None
            train(network, batches, runtime, checks, max_epochs=learner.max_epochs)
            network.trainer = None  # type: ignore[assignment]
    network = network.cpu().float().eval()
    if not network(x[:1_000]).isfinite().all():
        raise EstimationError(_DIVERGED)
    return network


def _build(learner: ModuleOptions, x: Tensor, n_outputs: int) -> torch.nn.Module:
    network = learner.factory(x.shape[1], n_outputs)
    if not isinstance(network, torch.nn.Module):
        raise InputError(
            f"The factory must return an nn.Module or a LightningModule, not {type(network).__name__}."
        )
    copy_fixed_parts(network)
    output = network.float().eval()(x[:2])
    if output.numel() != 2 * n_outputs:
        raise InputError(
            f"The network must return (rows, {n_outputs}) here, and returned {tuple(output.shape)} for 2 rows. "
            "Size its last layer by the factory's second argument."
        )
    return start_training(network)
