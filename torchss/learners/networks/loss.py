"""The loss that the portfolio's members train on."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, huber_loss

from torchss.learners.networks.stacked_rows import Batch, StackedRows
from torchss.learners.networks.tails import huber_threshold

_LEAST_CHANCE = 1e-3  # bounds the working response of a row that was confidently mispredicted


class Loss(torch.nn.Module):
    """Huber or logistic loss per row. Both have unit curvature and unit gradient noise at the start.

    Outputs and targets are (networks, rows). Whether the target is binary may differ between folds.
    """

    binary: Tensor  # (networks, 1)
    center: Tensor  # (groups, networks, 1)
    scale: Tensor  # (networks, 1)

    def __init__(self, data: StackedRows) -> None:
        super().__init__()
        units, self.huber = data.units, huber_threshold(data.n_rows)
        self.any_binary, self.all_binary = bool(units.binary.any()), bool(units.binary.all())
        self.register_buffer("binary", units.binary.repeat_interleave(data.per_fold)[:, None])
        for name, values in (("center", units.center), ("scale", units.scale)):
            by_fold = torch.where(units.binary, values, 1).float()
            self.register_buffer(name, by_fold.repeat_interleave(data.per_fold, -1)[..., None])

    def by_row(self, group: Tensor) -> "Loss":
        """The loss of rows from these (rows,) groups, as that of one group."""
        pooled = copy.deepcopy(self)
        pooled.center = self.center[group].transpose(0, 2).contiguous()
        return pooled

    def logits(self, group: int, output: Tensor) -> Tensor:
        return torch.addcmul(self.center[group], self.scale, output)

    def forward(self, group: int, output: Tensor, target: Tensor) -> Tensor:
        """The output may have a leading axis of members."""
        target = target.expand_as(output)
        if not self.any_binary:
            return huber_loss(output, target, reduction="none", delta=self.huber)
        logistic = binary_cross_entropy_with_logits(self.logits(group, output), target, reduction="none")
        if self.all_binary:
            return logistic
        return torch.where(
            self.binary, logistic, huber_loss(output, target, reduction="none", delta=self.huber)
        )

    def newton(self, group: int, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the gradient, and the curvature."""
        bounded = (target - output).clamp(-self.huber, self.huber)
        if not self.any_binary:
            return bounded, torch.ones_like(bounded)
        chance = self.logits(group, output).sigmoid()
        return (
            torch.where(self.binary, self.scale * (target - chance), bounded),
            torch.where(self.binary, self.scale.square() * chance * (1 - chance), 1),
        )

    def weighted_residual(self, group: int, batch: Batch) -> Tensor:
        """(networks, rows): what the earlier rounds left unexplained, times each row's weight."""
        return batch.weight * self.newton(group, batch.offset, batch.target)[0]

    def linearized(self, group: int, output: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The response and weight of the least-squares problem that matches the loss near this output."""
        chance = self.logits(group, output).sigmoid().clamp(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
        variance, residual = chance * (1 - chance), target - output
        response = torch.where(self.binary, output + (target - chance) / (variance * self.scale), target)
        return response, torch.where(self.binary, variance, (self.huber / residual.abs()).clamp(max=1))
