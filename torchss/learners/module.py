"""`Module`, the learner that trains a user's PyTorch network for each fold and arm.

This file standardizes the inputs and targets, and predicts. The training is in `lightning.supervised`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.errors import InputError, require_integer
from torchss.learners.deep.copying import copied
from torchss.learners.models import DeviceInputs, FoldModel, blend
from torchss.learners.solvers import center_and_scale
from torchss.learners.stacked import Regressor, TrainingFolds
from torchss.runtime.execution import Runtime


@dataclass(frozen=True)
class Module(Regressor):
    """Your ``nn.Module`` or ``LightningModule``, built afresh and trained for each fold and arm.

    The network maps standardized float32 covariates (rows, n_inputs) to (rows, n_outputs). For a propensity
    the outputs are one logit per arm. For an outcome they are conditional means of standardized targets; an
    estimand that is not linear in y trains new networks on ψ.

    An ``nn.Module`` is trained by AdamW, and stopped early on a fifth of its training rows. A
    ``LightningModule`` brings its ``training_step`` and optimizer. Its batches are ``(x, target)``, with
    a weight as third item if the fit has survey weights, and it gets validation batches if it has a
    ``validation_step``. It may be compiled, or come from ``pytorch_lightning``.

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
        """Train one network for each fold."""
        from torchss.learners.lightning.supervised import train_module  # Lightning takes seconds to import

        center, scale = center_and_scale(folds.x)
        x = torch.as_tensor((folds.x - center) / scale, dtype=torch.float32)
        worker = runtime.in_worker()

        def fit_fold(fold: int) -> tuple[torch.nn.Module, np.ndarray, np.ndarray]:
            """The network, and the mean and standard deviation by which its targets were standardized."""
            rows = folds.one_fold(fold)
            if classify:
                level = np.zeros(n_outputs)
                spread = np.ones(n_outputs)
                target = torch.as_tensor(rows.target)
            else:
                level = rows.target.mean(axis=0)
                spread = rows.target.std(axis=0)
                standardized = (rows.target - level) / np.where(spread > 0, spread, 1)
                target = torch.as_tensor(standardized, dtype=torch.float32)
            seed = folds.seed + fold
            named = worker.named(f"fold{fold}")
            network = train_module(self, x[folds.train[fold]], target, rows, n_outputs, seed, named)
            return network, level, spread

        networks, levels, spreads = zip(*runtime.map(fit_fold, range(len(folds.train))), strict=True)
        _refuse_shared_weights(networks)
        return ModuleModel(
            list(networks),
            classify,
            center=torch.as_tensor(center),
            scale=torch.as_tensor(scale),
            level=torch.as_tensor(np.stack(levels)),
            spread=torch.as_tensor(np.stack(spreads)),
        )


def _refuse_shared_weights(networks: Sequence[torch.nn.Module]) -> None:
    """A trainable weight that two folds share has seen the rows that each of them must leave out."""
    seen: set[int] = set()
    for network in networks:
        addresses = {w.data_ptr() for w in network.parameters() if w.requires_grad and w.numel()}
        if addresses & seen:
            raise InputError(
                "The factory reused weights between folds, which leaks outcomes. Build a new network, or freeze "
                "the shared part with requires_grad_(False)."
            )
        seen |= addresses


@dataclass(frozen=True)
class ModuleModel(FoldModel):
    """Each fold's trained network, with the standardization of its inputs and outputs."""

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
        """Class probabilities, or conditional means in the target's own units."""
        x = inputs.x
        if x.device not in self._by_device:
            self._by_device[x.device] = [copied(network).to(x.device) for network in self.networks]
        z = ((x - self.center) / self.scale).float()
        outputs = [network(z).reshape(len(z), -1) for network in self._by_device[x.device]]
        by_fold = torch.stack(outputs).double()  # (folds, rows, outputs)
        if self.classify:
            return blend(by_fold.softmax(-1), share)
        return blend(self.level[:, None] + self.spread[:, None] * by_fold, share)
