"""One LightningModule that trains every member, fold and arm of a round at once."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.learners.lightning.trainer import LightningModule
from torchss.learners.networks.members import Layer, Selection, Weights, forward, gather_inputs
from torchss.learners.networks.optimizer import ProximalAdam
from torchss.learners.networks.packing import Pack
from torchss.learners.networks.penalty import Schedule, relative_penalty
from torchss.learners.networks.problem import Batch, Loss, Problem
from torchss.runtime.execution import to_device

_CHECKS = 25
_SPARSE_RATE = 1.5  # the learning rate of penalized weights, in units of the penalty
_DENSE_RATE = 0.01


class Stack(LightningModule):
    def __init__(
        self,
        members: dict[str, dict[str, Layer]],
        problem: Problem,
        batches: tuple[list[list[Batch]], list[Batch]],
        schedule: Schedule,
        selection: Selection | None = None,
    ) -> None:
        super().__init__()
        self.names, self.schedule, self.selection = list(members), schedule, selection
        self.training_batches, self.validation_batches = batches
        self.n_groups, self.n_folds, self.per_fold = len(problem.groups), problem.n_folds, problem.per_fold
        self.loss = Loss(problem)
        # An arm's own weights see fewer rows, so their gradient is less noisy and their estimate more so.
        self.shares = torch.cat([problem.group_share.new_ones(1), problem.group_share])
        by_copies: dict[int, dict[tuple[str, str], Layer]] = {}
        for member, layers in members.items():
            for name, layer in layers.items():
                copies = 1 + self.n_groups * (layer.per_arm and self.n_groups > 1)
                by_copies.setdefault(copies, {})[member, name] = layer
        self.packs = [Pack(layers, copies, problem.n_networks) for copies, layers in by_copies.items()]
        self.registered = torch.nn.ModuleList(self.packs)
        self.spread = torch.ones(self.n_groups, problem.n_networks, 1, dtype=torch.float32)
        self.best: dict[str, Weights] = {}  # each (groups, networks, ...)
        self.least: Tensor | None = None  # (members, groups, folds)
        self.curves: list[Tensor] = []
        self.importance: Tensor | float = 0.0

    def on_fit_start(self) -> None:
        # The data go to the device once; a step only picks a slice.
        for name in ("training_batches", "validation_batches", "selection", "shares", "spread"):
            setattr(self, name, to_device(getattr(self, name), self.device))
        for pack in self.packs:
            pack.layers = to_device(pack.layers, self.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = ProximalAdam({"params": [pack.weight]} for pack in self.packs)
        return self.optimizer

    def packed(self, averaged: bool = False) -> list[Tensor]:
        return [pack.by_group(self.n_groups, averaged) for pack in self.packs]

    def by_member(self, packed: Iterable[Tensor], spread: Tensor) -> dict[str, Weights]:
        weights: dict[str, Weights] = {member: {} for member in self.names}
        for pack, own in zip(self.packs, packed, strict=True):
            for (member, name), value in pack.unpack(own).items():
                weights[member][name] = value
        if "index" in weights:
            weights["index"]["spread"] = spread
        return weights

    def losses(self, batches: Sequence[Batch], averaged: bool = False) -> Tensor:
        """(members, groups, networks)."""
        result = []
        for group, (batch, spread, *packed) in enumerate(
            zip(batches, self.spread, *self.packed(averaged), strict=True)
        ):
            inputs = gather_inputs(batch.features, self.selection, batch.offset)
            outputs = forward(self.by_member(packed, spread), inputs).float()
            result.append((self.loss(group, outputs + batch.offset, batch.target) * batch.weight).sum(-1))
        return torch.stack(result, dim=1)

    def training_step(self, step: int) -> Tensor:
        self.update_averages()
        if step % max(self.schedule.steps // _CHECKS, 1) == 0:
            self.check()
            self.reweight(step)
        return self.losses(self.training_batches[step % len(self.training_batches)]).sum()

    def on_train_end(self) -> None:
        self.update_averages()
        self.check()

    def update_averages(self) -> None:
        """Averaging over about one pass through the rows removes the noise of single batches."""
        for pack in self.packs:
            pack.average.lerp_(pack.weight.detach(), 1 / len(self.training_batches))

    @torch.no_grad()
    def check(self) -> None:
        """Keep, for each member, group and fold, the weights at the least validation loss so far."""
        weights = self.by_member(self.packed(averaged=True), self.spread)
        losses = self.losses(self.validation_batches, averaged=True).unflatten(2, (self.n_folds, -1)).sum(3)
        if not losses.isfinite().all():
            raise EstimationError(
                "A network diverged: its loss is NaN or infinite. Train in full precision, and look for "
                "extreme values in the outcome."
            )
        better = torch.ones_like(losses, dtype=torch.bool) if self.least is None else losses < self.least
        self.least = losses if self.least is None else torch.minimum(losses, self.least)
        for improved, (member, own) in zip(
            better.repeat_interleave(self.per_fold, 2), weights.items(), strict=True
        ):
            kept = self.best.setdefault(member, {})
            for name, value in own.items():
                mask = improved.reshape(*improved.shape, *[1] * (value.ndim - 2))
                kept[name] = torch.where(mask, value, kept.get(name, value)).float()
        if "lasso" in weights:  # the area under its path ranks the inputs for the second round
            self.importance = self.importance + weights["lasso"]["slopes"].abs().sum(0).float()
        self.curves.append(losses.amin(0))
        for logger in self.loggers:
            logger.log_metrics({"validation_loss": float(self.curves[-1].mean())}, step=self.global_step)

    @torch.no_grad()
    def reweight(self, step: int) -> None:
        """Set each weight's learning rate and penalty until the next check."""
        penalty = self.schedule.penalty(step)
        dense_rate = _DENSE_RATE * (1.05 + math.cos(math.pi * step / self.schedule.steps)) / 2
        for group, pack in zip(self.optimizer.param_groups, self.packs, strict=True):
            share = self.shares[: len(pack.weight), None, None]
            size, factor = pack.weight.abs() * share.sqrt() / penalty, torch.empty_like(pack.weight)
            sparse = torch.empty_like(size[0, 0], dtype=torch.bool)
            views = (pack.unpack(own).values() for own in (size, factor, sparse))
            for layer, own_size, own_factor, is_sparse in zip(pack.layers.values(), *views, strict=True):
                own_factor[:] = relative_penalty(layer, own_size)
                is_sparse.fill_(layer.penalty is not None)
            group.update(
                lr=torch.where(sparse, _SPARSE_RATE * penalty / min(len(share), 2), dense_rate).to(size),
                floor=torch.where(sparse, penalty * share, 1e-8),
                penalty=factor * (penalty * share.sqrt()),
            )
        if "index" in self.names:
            slopes = self.by_member(self.packed(), self.spread)["index"]["slopes"]
            for own, batch, spread in zip(slopes, self.training_batches[0], self.spread, strict=True):
                squares = (own @ batch.features[: own.shape[1]].to(own)).square() * batch.weight
                spread[:, 0] = (squares.sum(1) / batch.weight.sum(1).clamp(min=1e-30)).sqrt().clamp(min=0.2)
