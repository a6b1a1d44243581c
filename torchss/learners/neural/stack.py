"""One LightningModule that trains every member, fold and arm of a round at once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.learners.neural.members import FORWARD, Layer, Weights, gather_inputs
from torchss.learners.neural.optimizer import ProximalAdam
from torchss.learners.neural.problem import Batch, Loss, Problem
from torchss.learners.neural.trainer import LightningModule
from torchss.runtime import to_device

CHECKS = 25
STEP = 1.5  # the learning rate of penalized weights, in units of the penalty
DENSE_RATE = 0.01
RELAX = 2.0  # a weight this many thresholds large keeps 1/e of its penalty
HEREDITY = 0.35  # the share of the penalty that an active covariate's other shapes are spared
OWN = 1.0
ADAPT = 0.5
MARGIN = 0.0


@dataclass(frozen=True)
class Schedule:
    """The L1 penalty falls geometrically, so stopping early also chooses its strength."""

    steps: int
    first_penalty: float
    last_penalty: float

    def penalty(self, step: int) -> float:
        return self.first_penalty * (self.last_penalty / self.first_penalty) ** (step / self.steps)


class Stack(LightningModule):
    """Weights have shape (1 + groups, networks, ...): those shared by the groups, then each group's own."""

    def __init__(
        self,
        members: dict[str, dict[str, Layer]],
        problem: Problem,
        batches: tuple[list[list[Batch]], list[Batch]],
        schedule: Schedule,
        selection: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.members, self.schedule, self.selection = members, schedule, selection
        self.training_batches, self.validation_batches = batches
        self.n_groups, self.n_folds, self.per_fold = len(problem.groups), problem.n_folds, problem.per_fold
        self.loss, self.n_rows = Loss(problem), problem.n_rows
        # An arm's own weights see fewer rows, so their gradient is less noisy and their estimate more so.
        self.shares = torch.cat([problem.group_share.new_ones(1), problem.group_share])
        self.layers = {
            f"{member}/{name}": layer for member, own in members.items() for name, layer in own.items()
        }
        self.weights = torch.nn.ParameterDict()
        for key, layer in self.layers.items():
            copies = 1 + self.n_groups * (layer.per_arm and self.n_groups > 1)
            weight = layer.initial.new_zeros(copies, problem.n_networks, *layer.initial.shape)
            weight[0] = layer.initial
            self.weights[key] = torch.nn.Parameter(weight)
        self.spread = torch.ones(self.n_groups, problem.n_networks, 1, dtype=torch.float32)
        self.best: dict[str, Weights] = {}  # each (groups, networks, ...)
        self.least: Tensor | None = None  # (members, groups, folds)
        self.curves: list[Tensor] = []
        self.importance: Tensor | float = 0.0

    def on_fit_start(self) -> None:
        # The data go to the device once; a step only picks a slice.
        for name in ("training_batches", "validation_batches", "selection", "shares", "spread"):
            setattr(self, name, to_device(getattr(self, name), self.device))
        self.layers = {key: to_device(layer, self.device) for key, layer in self.layers.items()}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = ProximalAdam({"params": [weight]} for weight in self.weights.values())
        return self.optimizer

    def effective(self) -> dict[str, Weights]:
        """By member, the weights that each group's networks use."""
        result: dict[str, Weights] = {member: {} for member in self.members}
        for key, weight in self.weights.items():
            member, name = key.split("/")
            if len(weight) > 1:
                shared, own = weight.split([1, self.n_groups])
                result[member][name] = shared + own
            else:
                result[member][name] = weight.expand(self.n_groups, *weight.shape[1:])
        if "index" in result:
            result["index"]["spread"] = self.spread
        return result

    def losses(self, weights: dict[str, Weights], batches: list[Batch]) -> Tensor:
        """(members, groups, networks)."""
        by_group = {
            member: {name: value.unbind() for name, value in own.items()} for member, own in weights.items()
        }
        result = []
        for group, batch in enumerate(batches):
            inputs = gather_inputs(batch.features, self.selection, batch.offset)
            outputs = [
                FORWARD[m]({name: v[group] for name, v in own.items()}, inputs) for m, own in by_group.items()
            ]
            rows = self.loss(group, torch.stack(outputs).float() + batch.offset, batch.target)
            result.append((rows * batch.weight).sum(-1))
        return torch.stack(result, dim=1)

    def training_step(self, step: int) -> Tensor:
        if step % max(self.schedule.steps // CHECKS, 1) == 0:
            self.check()
            self.reweight(step)
        return self.losses(self.effective(), self.training_batches[step % len(self.training_batches)]).sum()

    def on_train_end(self) -> None:
        self.check()

    @torch.no_grad()
    def check(self) -> None:
        """Keep, for each member, group and fold, the weights at the least validation loss so far."""
        weights = self.effective()
        losses = self.losses(weights, self.validation_batches).unflatten(2, (self.n_folds, -1)).sum(3)
        if not losses.isfinite().all():
            raise EstimationError(
                "A network diverged: its loss is NaN or infinite. Train in full precision, and look for "
                "extreme values in the outcome."
            )
        losses = losses * (1 + MARGIN * len(self.curves) / self.n_rows)
        better = torch.ones_like(losses, dtype=torch.bool) if self.least is None else losses < self.least
        self.least = losses if self.least is None else torch.minimum(losses, self.least)
        for improved, (member, own) in zip(
            better.repeat_interleave(self.per_fold, 2), weights.items(), strict=True
        ):
            kept = self.best.setdefault(member, {})
            for name, value in own.items():
                mask = improved.reshape(*improved.shape, *[1] * (value.ndim - 2))
                kept[name] = torch.where(mask, value, kept.get(name, value)).float()
        if "lasso" in weights:
            self.importance = self.importance + weights["lasso"]["slopes"].abs().sum(0).float()
        self.curves.append(losses.amin(0))
        for logger in self.loggers:
            logger.log_metrics({"validation_loss": float(self.curves[-1].mean())}, step=self.global_step)

    @torch.no_grad()
    def reweight(self, step: int) -> None:
        penalty = self.schedule.penalty(step)
        for group, (key, layer) in zip(self.optimizer.param_groups, self.layers.items(), strict=True):
            weight = self.weights[key]
            if layer.penalty is None:
                group["lr"] = DENSE_RATE * (1.05 + math.cos(math.pi * step / self.schedule.steps)) / 2
                continue
            share = self.shares[: len(weight)].reshape(-1, *[1] * (weight.ndim - 1))
            factor = layer.penalty * share.sqrt() * torch.where(share < 1, OWN, 1.0)
            size = weight.abs() * share.sqrt() / penalty  # in thresholds
            if layer.relaxed:
                factor = factor * (-size / RELAX).exp()
            if layer.kinds is not None:
                member = torch.nn.functional.one_hot(layer.kinds).to(size)  # (weights, kinds)
                count, active = member.sum(0), (1 - (-size / RELAX).exp()) @ member
                surprise = ((count + 1) / (active + 0.5)).log() / (2 * count + 2).log()
                factor = factor * (surprise**ADAPT)[..., layer.kinds]
            if layer.owners is not None:
                activity = torch.zeros_like(size[0]).index_add_(1, layer.owners, size.sum(0))[:, layer.owners]
                factor = factor * (1 - HEREDITY * (1 - (-activity / RELAX).exp()))
            group.update(
                lr=STEP * penalty / (1 + (len(weight) > 1)), floor=penalty * share, penalty=penalty * factor
            )
        if "index" in self.members:
            slopes = self.effective()["index"]["slopes"]
            for own, batch, spread in zip(slopes, self.training_batches[0], self.spread, strict=True):
                squares = (own @ batch.features[: own.shape[1]].to(own)).square() * batch.weight
                spread[:, 0] = (squares.sum(1) / batch.weight.sum(1).clamp(min=1e-30)).sqrt().clamp(min=0.2)
