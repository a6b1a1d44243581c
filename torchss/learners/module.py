"""Train one of the user's networks on one fold."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from torchss.errors import EstimationError, InputError, require_integer
from torchss.learners.frozen import copy_fixed_parts, refuse_shared_weights, start_training
from torchss.learners.lightning.trainer import LightningModule, contained, seed_generators, train
from torchss.learners.models import DeviceInputs, FoldModel, blend
from torchss.learners.protocol import TrainingSet
from torchss.learners.solvers import center_and_scale, validation_folds
from torchss.learners.stacked import Regressor, TrainingFolds
from torchss.runtime.execution import Runtime

# MERGED: Train one of the user's networks on one fold.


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


# MERGED: The user's network as a learner.


@dataclass(frozen=True)
class Module(Regressor):
    """Your ``nn.Module`` or ``LightningModule``, built afresh and trained for each fold and arm.

    The network maps standardized float32 covariates (rows, n_inputs) to (rows, n_outputs). For a propensity
    the outputs are one logit per arm. For an outcome they are conditional means of standardized targets; an
    estimand that is not linear in y trains new networks on ψ.

    An ``nn.Module`` is trained by AdamW, and stopped early on a fifth of its training rows. A
    ``LightningModule`` brings its ``training_step`` and optimizer. Its batches are ``(x, target)``, with
    a weight as third item if the fit has survey weights, and it gets validation batches if it has a
    ``validation_step``.

    The networks may share a part that is frozen by ``requires_grad_(False)``. Each gets a copy of it, which runs
    in evaluation mode.

    Args:
        factory: ``factory(n_inputs, n_outputs)`` returns a new network.
        max_epochs: The most passes over the training rows.
        batch_size: Rows per step.
        learning_rate: For an ``nn.Module``.

    Example:
        >>> Module(torch.nn.Linear, max_epochs=50).max_epochs
        50
    """

    factory: Callable[[int, int], torch.nn.Module]
    max_epochs: int = 100
    batch_size: int = 256
    learning_rate: float = 0.01

    def __post_init__(self) -> None:
        if isinstance(self.factory, torch.nn.Module) or not callable(self.factory):
            raise InputError(
                "Module takes a function factory(n_inputs, n_outputs) that builds a new network."
            )
        require_integer("max_epochs", self.max_epochs, 1)
        require_integer("batch_size", self.batch_size, 1)

    def __repr__(self) -> str:
        name = getattr(self.factory, "__name__", type(self.factory).__name__)
        return f"Module({name}, {self.max_epochs}, {self.batch_size}, {self.learning_rate})"

    def fit_classes(self, folds: TrainingFolds, n_classes: int, runtime: Runtime) -> FoldModel:
        return self._fit(folds, n_classes, True, runtime)

    def regress(self, folds: TrainingFolds, runtime: Runtime) -> FoldModel:
        return self._fit(folds, folds.target.shape[1], False, runtime)

    def _fit(self, folds: TrainingFolds, n_outputs: int, classify: bool, runtime: Runtime) -> "ModuleModel":
        center, scale = center_and_scale(folds.x)
        x, inner = torch.as_tensor((folds.x - center) / scale, dtype=torch.float32), runtime.in_worker()

        def fit_fold(fold: int) -> tuple[torch.nn.Module, np.ndarray, np.ndarray]:
            rows, level, spread = folds.one_fold(fold), np.zeros(n_outputs), np.ones(n_outputs)
            target = torch.as_tensor(rows.target)
            if not classify:
                level, spread = rows.target.mean(axis=0), rows.target.std(axis=0)
                target = torch.as_tensor(
                    (rows.target - level) / np.where(spread > 0, spread, 1), dtype=torch.float32
                )
            return (
                train_module(self, x[folds.train[fold]], target, rows, n_outputs, folds.seed + fold, inner),
                level,
                spread,
            )

        networks, levels, spreads = zip(*runtime.map(fit_fold, range(len(folds.train))), strict=True)
        refuse_shared_weights(networks)
        tensors = (torch.as_tensor(values) for values in (center, scale, np.stack(levels), np.stack(spreads)))
        return ModuleModel(list(networks), classify, *tensors)


@dataclass(frozen=True)
class ModuleModel(FoldModel):
    networks: list[torch.nn.Module]
    classify: bool
    center: Tensor
    scale: Tensor
    level: Tensor  # (folds, outputs)
    spread: Tensor

    @cached_property
    def _by_device(self) -> dict[torch.device, list[torch.nn.Module]]:
        """A GPU gets copies, so that a saved fit opens on a machine without one."""
        return {torch.device("cpu"): self.networks}

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    @torch.no_grad()
    def predict(self, inputs: DeviceInputs, share: Tensor) -> Tensor:
        x = inputs.x
        if x.device not in self._by_device:
            self._by_device[x.device] = [copy.deepcopy(network).to(x.device) for network in self.networks]
        z = ((x - self.center) / self.scale).float()
        outputs = torch.stack(
            [network(z).reshape(len(z), -1) for network in self._by_device[x.device]]
        ).double()
        return blend(
            outputs.softmax(-1) if self.classify else self.level[:, None] + self.spread[:, None] * outputs,
            share,
        )
