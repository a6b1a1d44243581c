"""One LightningModule that trains every member, fold and arm of a round at once."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.learners.lightning.trainer import Scheduled
from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members.base import Member, Weights, compute_all
from torchss.learners.networks.members.inputs import InputSpace, MemberInputs, Selection, gather_inputs
from torchss.learners.networks.optimizer import ADAM_FLOOR, ProximalAdam
from torchss.learners.networks.packing import Pack, pack_layers
from torchss.learners.networks.penalty import Schedule, relative_penalty
from torchss.learners.networks.stacked_rows import Batch, Batches, StackedRows
from torchss.runtime.devices import to_device

_CHECKS = 25  # in a round; more of them place the stop more finely, and each costs a validation pass
_KEPT_CELLS = 40_000_000  # 160 MB of selected inputs, which are otherwise gathered again at each step
_SPARSE_RATE = 1.5  # in units of the penalty, so that steps shrink with the size of the effects still to find
_DENSE_RATE = 0.01  # high for Adam, since a round has only about a hundred steps
_DENSE_REMAINDER = 1.05  # its excess over 1 keeps the cosine decay from stopping the last steps altogether


class Stack(Scheduled):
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
        self.members, self.batches, self.schedule, self.selection = members, batches, schedule, selection
        self.n_groups, self.n_folds, self.per_fold = len(data.groups), data.n_folds, data.per_fold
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
            outputs = compute_all(
                self.members, weights, self._inputs(batch)
            ).float()  # (members, networks, rows)
            losses.append((self.loss(group, outputs + batch.offset, batch.target) * batch.weight).sum(-1))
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
            if (importance := member.importance(weights[member.name])) is not None:
                self.importance = self.importance + importance.float()
        self.curves.append(losses.amin(0))
        self.trainer.callback_metrics["validation_loss"] = self.curves[-1].mean()  # self.log costs far more
        for logger in self.loggers:
            logger.log_metrics({"validation_loss": float(self.curves[-1].mean())}, step=self.global_step)

    def _keep_best(self, weights: dict[str, Weights], losses: Tensor) -> None:
        """Each member stops separately in each group and fold, with all of the fold's networks."""
        better = torch.ones_like(losses, dtype=torch.bool) if self.least is None else losses < self.least
        self.least = losses if self.least is None else torch.minimum(losses, self.least)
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
                lr=torch.where(sparse, sparse_rate, dense_rate).to(size),
                floor=torch.where(sparse, penalty * share, ADAM_FLOOR),
                penalty=factor * (penalty * share.sqrt()),
            )

    @torch.no_grad()
    def _refresh_state(self) -> None:
        stateful = [member for member in self.members if self.state[member.name]]
        if not stateful:
            return
        for group, (batch, weights) in enumerate(
            zip(self.batches.training[0], self._by_group(), strict=True)
        ):
            for member in stateful:
                for name, value in member.refresh(weights[member.name], self._inputs(batch), batch).items():
                    self.state[member.name][name][group] = value


def _penalty_factors(pack: Pack, size: Tensor) -> tuple[Tensor, Tensor]:
    """Each weight's (copies, networks, size) relative penalty, and the (size,) mask of the sparse layers."""
    factor, sparse = torch.empty_like(pack.weight), torch.empty_like(size[0, 0], dtype=torch.bool)
    views = (pack.unpack(packed).values() for packed in (size, factor, sparse))
    for layer, layer_size, layer_factor, is_sparse in zip(pack.layers.values(), *views, strict=True):
        layer_factor[:] = relative_penalty(layer, layer_size)
        is_sparse.fill_(layer.penalty is not None)
    return factor, sparse
