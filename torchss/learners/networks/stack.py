"""Stacked training by proximal Adam: every member, fold and group of a round in one LightningModule.

`Stack` runs the training steps and the validation checks, and keeps each member's best weights. The weights lie in a
few large tensors (`Pack`), so that a step costs a few operations in all. `ProximalAdam` applies an L1 penalty that
falls on a `Schedule`, and that `relative_penalty` adapts to each weight.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.learners.lightning.trainer import Scheduled
from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members import (
    InputSpace,
    Layer,
    Member,
    MemberInputs,
    Selection,
    Weights,
    compute_all,
    gather_inputs,
)
from torchss.learners.networks.stacked_rows import Batch, Batches, StackedRows
from torchss.runtime.devices import to_device

_CHECKS = 20  # in a round; more of them place the stop more finely, and each costs a validation pass
_KEPT_CELLS = 40_000_000  # 160 MB of selected inputs, which are otherwise gathered again at each step
_SPARSE_RATE = 1.5  # in units of the penalty, so that steps shrink with the size of the effects still to find
_DENSE_RATE = 0.01  # high for Adam, since a round has only about a hundred steps
_DENSE_REMAINDER = 1.05  # its excess over 1 keeps the cosine decay from stopping the last steps altogether

# A weight this many thresholds large keeps 1/e of its penalty. Less removes shrinkage sooner, from noise too.
_RELAXATION = 2.0
# The share of the penalty that is waived for an active covariate's other shapes. More fits its curve in finer detail.
_HEREDITY = 0.45
# How fast a kind gets cheaper as more of it is in use. At 0.5 the threshold would follow the code length.
_KINSHIP = 0.75

# Adam's two decay rates are below the usual ones, which would average over more steps than a round has.
_MOMENTUM = 0.8  # β₁, for the gradient
_MEMORY = 0.95  # β₂, for its square
_ADAM_FLOOR = 1e-8  # the usual ε, which only prevents a division by zero

Key = tuple[str, str]  # the member, and the layer's name


@dataclass(frozen=True)
class Schedule:
    """The L1 penalty falls geometrically, so stopping early also chooses its strength."""

    steps: int
    first_penalty: float
    last_penalty: float

    def penalty(self, step: int) -> float:
        return self.first_penalty * (self.last_penalty / self.first_penalty) ** (step / self.steps)


class Stack(Scheduled):
    """One round of training.

    Afterwards `best` holds each member's weights at its best check, `curves` the validation losses, and `importance`
    the ranking of the features.
    """

    network_axis = 1

    def __init__(
        self,
        members: Sequence[Member],
        space: InputSpace,
        data: StackedRows,
        batches: Batches,
        schedule: Schedule,
        selection: Selection | None = None,
    ) -> None:
        super().__init__()
        self.members = members
        self.batches = batches
        self.schedule = schedule
        self.selection = selection
        self.n_groups = len(data.groups)
        self.n_folds = data.n_folds
        self.per_fold = data.per_fold
        self.loss = Loss(data)
        # An arm's separate weights see fewer rows, so their gradient is less noisy and their estimate more so.
        self.shares = torch.cat([data.group_share.new_ones(1), data.group_share])  # (1 + groups,)
        generator = torch.Generator().manual_seed(data.folds.seed)
        layers = {member.name: member.start(space, generator) for member in members}
        self.packs = pack_layers(layers, self.n_groups, data.n_networks)
        self.registered = torch.nn.ModuleList(self.packs)  # so that Lightning moves and clips them
        # The state and the best weights are by member, and their tensors are (groups, networks, ...).
        self.state = {
            member.name: {
                name: initial.expand(self.n_groups, data.n_networks, *initial.shape).clone()
                for name, initial in member.start_state(space).items()
            }
            for member in members
        }
        self.best: dict[str, Weights] = {}
        self.least: Tensor | None = None  # (members, groups, folds) validation loss
        self.curves: list[Tensor] = []  # by check, each (groups, folds)
        self.importance: Tensor | float = 0.0  # (networks, features)
        self._gathered: dict[Batch, MemberInputs] = {}
        self._keeps_inputs = data.n_networks * space.n_selected * data.n_rows <= _KEPT_CELLS

    def on_fit_start(self) -> None:
        # The data go to the device once; a step only picks a slice.
        for name in ("batches", "selection", "shares", "state"):
            setattr(self, name, to_device(getattr(self, name), self.device))
        for pack in self.packs:
            pack.layers = to_device(pack.layers, self.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = ProximalAdam({"params": [pack.weight]} for pack in self.packs)
        return self.optimizer

    def training_step(self, step: int) -> Tensor:
        """The sum of all losses on one batch. No two members or networks share a weight, so each trains alone."""
        self._update_averages()
        if step % max(self.schedule.steps // _CHECKS, 1) == 0:
            self._check()
            self._set_rates(step)
            self._refresh_state()
        return self._losses(self.batches.training[step % len(self.batches.training)]).sum()

    def on_train_end(self) -> None:
        self._update_averages()
        self._check()
        self._gathered.clear()

    def _packed(self, averaged: bool) -> list[Tensor]:
        return [pack.by_group(self.n_groups, averaged) for pack in self.packs]

    def _by_member(self, packed: Sequence[Tensor], groups: int | slice) -> dict[str, Weights]:
        """The layers in these packed tensors, together with the state of the groups that they belong to."""
        weights: dict[str, Weights] = {member.name: {} for member in self.members}
        for pack, values in zip(self.packs, packed, strict=True):
            for (member, name), value in pack.unpack(values).items():
                weights[member][name] = value
        for member, state in self.state.items():
            for name, value in state.items():
                weights[member][name] = value[groups]
        return weights

    def _by_group(self, averaged: bool = False) -> list[dict[str, Weights]]:
        groups = zip(*self._packed(averaged), strict=True)
        return [self._by_member(packed, group) for group, packed in enumerate(groups)]

    def _losses(self, batches: Sequence[Batch], averaged: bool = False) -> Tensor:
        """(members, groups, networks), from one batch for each group."""
        losses = []
        for group, (batch, weights) in enumerate(zip(batches, self._by_group(averaged), strict=True)):
            outputs = compute_all(self.members, weights, self._inputs(batch))  # (members, networks, rows)
            by_row = self.loss(group, outputs.float() + batch.offset, batch.target)
            losses.append((by_row * batch.weight).sum(-1))
        return torch.stack(losses, dim=1)

    def _inputs(self, batch: Batch) -> MemberInputs:
        if batch in self._gathered:
            return self._gathered[batch]
        inputs = gather_inputs(batch.features, self.selection, batch.offset)
        if self._keeps_inputs:
            self._gathered[batch] = inputs
        return inputs

    def _update_averages(self) -> None:
        """Averaging over about one pass through the rows removes the noise of single batches."""
        for pack in self.packs:
            pack.average.lerp_(pack.weight.detach(), 1 / len(self.batches.training))

    @torch.no_grad()
    def _check(self) -> None:
        """Validate the averaged weights, keep the best so far, and let the members rank the features."""
        by_network = self._losses(self.batches.validation, averaged=True)
        losses = by_network.unflatten(2, (self.n_folds, -1)).sum(3)  # (members, groups, folds)
        if not losses.isfinite().all():
            raise EstimationError(
                "A network diverged: its loss is NaN or infinite. Train in full precision, and look for "
                "extreme values in the outcome."
            )
        weights = self._by_member(self._packed(averaged=True), slice(None))
        self._keep_best(weights, losses)
        for member in self.members:
            importance = member.importance(weights[member.name])
            if importance is not None:
                self.importance = self.importance + importance.float()
        self.curves.append(losses.amin(0))
        self.trainer.callback_metrics["validation_loss"] = self.curves[-1].mean()  # self.log costs far more
        for logger in self.loggers:
            logger.log_metrics({"validation_loss": float(self.curves[-1].mean())}, step=self.global_step)

    def _keep_best(self, weights: dict[str, Weights], losses: Tensor) -> None:
        """Each member stops separately in each group and fold, with all of the fold's networks."""
        if self.least is None:
            better = torch.ones_like(losses, dtype=torch.bool)
            self.least = losses
        else:
            better = losses < self.least
            self.least = torch.minimum(losses, self.least)
        better = better.repeat_interleave(self.per_fold, 2)  # (members, groups, networks)
        for improved, (member, layers) in zip(better, weights.items(), strict=True):
            kept = self.best.setdefault(member, {})
            for name, value in layers.items():
                mask = improved.reshape(*improved.shape, *[1] * (value.ndim - 2))
                kept[name] = torch.where(mask, value, kept.get(name, value)).float()

    @torch.no_grad()
    def _set_rates(self, step: int) -> None:
        """Set each weight's learning rate and penalty until the next check."""
        penalty = self.schedule.penalty(step)
        dense_rate = _DENSE_RATE * (_DENSE_REMAINDER + math.cos(math.pi * step / self.schedule.steps)) / 2
        for settings, pack in zip(self.optimizer.param_groups, self.packs, strict=True):
            share = self.shares[: len(pack.weight), None, None]  # (copies, 1, 1)
            size = pack.weight.abs() * share.sqrt() / penalty  # (copies, networks, size), in thresholds
            factor, sparse = _penalty_factors(pack, size)
            # A shared weight and an arm's separate one move the same output, so each takes half of the step.
            sparse_rate = _SPARSE_RATE * penalty / min(len(share), 2)
            settings.update(
                lr=dense_rate,
                rates=torch.where(sparse, sparse_rate, dense_rate).to(size),
                floor=torch.where(sparse, penalty * share, _ADAM_FLOOR),
                penalty=factor * (penalty * share.sqrt()),
            )

    @torch.no_grad()
    def _refresh_state(self) -> None:
        """Let the members set what no gradient trains, from the first batch."""
        stateful = [member for member in self.members if self.state[member.name]]
        if not stateful:
            return
        for group, weights in enumerate(self._by_group()):
            batch = self.batches.training[0][group]
            for member in stateful:
                for name, value in member.refresh(weights[member.name], self._inputs(batch), batch).items():
                    self.state[member.name][name][group] = value


class Pack(torch.nn.Module):
    """Weights of shape (copies, networks, size). The groups share copy 0, and each adds one of the rest."""

    average: Tensor

    def __init__(self, layers: dict[Key, Layer], copies: int, n_networks: int) -> None:
        super().__init__()
        self.layers = layers
        self.sizes = [layer.initial.numel() for layer in layers.values()]
        initial = torch.cat([layer.initial.flatten() for layer in layers.values()])
        weight = initial.new_zeros(copies, n_networks, len(initial))
        weight[0] = initial
        self.weight = torch.nn.Parameter(weight)
        self.register_buffer("average", weight.clone())

    def by_group(self, n_groups: int, averaged: bool) -> Tensor:
        """(groups, networks, size): the weights that each group's networks use, or their moving average."""
        weight = self.average if averaged else self.weight
        if len(weight) == 1:
            return weight.expand(n_groups, -1, -1)
        shared, separate = weight.split([1, n_groups])
        return shared + separate

    def unpack(self, packed: Tensor) -> dict[Key, Tensor]:
        """Views by layer of a tensor whose last axis is laid out like the weights."""
        pieces = zip(self.layers.items(), packed.split(self.sizes, -1), strict=True)
        return {
            key: piece if layer.initial.ndim == 1 else piece.unflatten(-1, layer.initial.shape)
            for (key, layer), piece in pieces
        }


def pack_layers(by_member: dict[str, dict[str, Layer]], n_groups: int, n_networks: int) -> list[Pack]:
    """One pack for the layers with separate weights for each group, and one for those that are only shared."""
    by_copies: dict[int, dict[Key, Layer]] = {}
    for member, layers in by_member.items():
        for name, layer in layers.items():
            copies = 1 + n_groups if layer.per_arm and n_groups > 1 else 1
            by_copies.setdefault(copies, {})[member, name] = layer
    return [Pack(layers, copies, n_networks) for copies, layers in by_copies.items()]


def _penalty_factors(pack: Pack, size: Tensor) -> tuple[Tensor, Tensor]:
    """Each weight's (copies, networks, size) relative penalty, and the (size,) mask of the sparse layers."""
    factor = torch.empty_like(pack.weight)
    sparse = torch.empty_like(size[0, 0], dtype=torch.bool)
    sizes = pack.unpack(size)
    factor_views = pack.unpack(factor)
    sparse_views = pack.unpack(sparse)
    for key, layer in pack.layers.items():
        factor_views[key][:] = relative_penalty(layer, sizes[key])
        sparse_views[key].fill_(layer.penalty is not None)
    return factor, sparse


def relative_penalty(layer: Layer, size: Tensor) -> Tensor | float:
    """A layer's adaptive L1 penalty, relative to the schedule's.

    `size` holds the absolute values of its (copies, networks, ...) weights, in thresholds. The penalty fades on a large
    weight, falls for a kind of feature that is much in use, and falls for the other shapes of an active covariate.
    """
    if layer.penalty is None:
        return 0.0
    factor = layer.penalty
    idle = (-size / _RELAXATION).exp()  # 1 at zero, and 0 when large
    if layer.relaxed:
        factor = factor * idle
    if layer.kinds is not None:
        # The code length of one more weight of a kind, relative to that of the first.
        count = layer.kinds.sum(0)  # (kinds,)
        active = (1 - idle) @ layer.kinds  # (copies, networks, kinds)
        surprise = ((count + 1) / (active + 0.5)).log() / (2 * count + 2).log()
        factor = factor * (surprise**_KINSHIP @ layer.kinds.T)
    if layer.parents is not None:
        # (networks, weights): the total size of the weights that share each one's parent.
        activity = torch.zeros_like(size[0]).index_add_(1, layer.parents, size.sum(0))[:, layer.parents]
        factor = factor * (1 - _HEREDITY * (1 - (-activity / _RELAXATION).exp()))
    return factor


class ProximalAdam(torch.optim.Optimizer):
    """Adam (Kingma and Ba, 2015) followed by soft thresholding, which sets unneeded weights to exactly zero.

    Each group has one tensor, a learning rate `lr`, a `floor` under the step's divisor, and an L1 `penalty`. With the
    moving averages m of the gradient and v of its square, and rate = lr / (√v + floor), a step is
    w ← soft(w − rate · m, rate · penalty). A group may give each weight its own `rates` in place of `lr`, which stays
    one number since Lightning's callbacks log it.

    Every operation is elementwise, so networks stacked in one tensor never affect each other, and each
    weight's step is bounded by itself in place of a shared gradient clip.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        # There is no weight decay, but LearningRateMonitor may ask for it.
        super().__init__(groups, {"lr": 0.0, "floor": _ADAM_FLOOR, "penalty": None, "weight_decay": 0.0})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Take one step. The averages start at the first gradient, so they need no bias correction."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            (weight,) = group["params"]
            if weight.grad is None:
                continue
            state = self.state[weight]
            if not state:
                state.update(mean=weight.grad.clone(), square=weight.grad.square())
            state["mean"].lerp_(weight.grad, 1 - _MOMENTUM)
            state["square"].mul_(_MEMORY).addcmul_(weight.grad, weight.grad, value=1 - _MEMORY)
            rate = (
                state["square"]
                .sqrt()
                .add_(group["floor"])
                .reciprocal_()
                .mul_(group.get("rates", group["lr"]))
            )
            weight.addcmul_(state["mean"], rate, value=-1)
            if group["penalty"] is not None:
                threshold = rate.mul_(group["penalty"])
                weight.sub_(torch.clamp(weight, -threshold, threshold))
        return loss
