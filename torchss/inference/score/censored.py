"""ψ of a censored label: ψ* = Σ masses × ψ(nodes), which takes the place of ψ in the score.

`nuisance.censoring` defines the masses. ψ* can leave the range of ψ, and is never clipped.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.learners.models import sum_over_nodes
from torchss.nuisance.censoring import FollowUp, fit_follow_up
from torchss.runtime.devices import as_tensor

Psi = Callable[[Tensor, Tensor], Tensor]  # of y and x, at some θ


@dataclass(frozen=True)
class _Masses:
    rows: Tensor  # those of one arm, by their place among these labels
    nodes: Tensor
    masses: Tensor  # (rows, nodes)


class CensoredLabels:
    """The follow-up of some labeled rows, as tensors. An arm's masses are made when first needed, and kept."""

    def __init__(self, follow_up: FollowUp, index: slice, device: torch.device) -> None:
        self._follow_up = follow_up
        self._index = index
        self._device = device
        self._by_arm: dict[int, _Masses] = {}
        self.y = as_tensor(follow_up.y[index], device)
        self.weight = as_tensor(follow_up.weight[index], device)
        self.restricted = as_tensor(follow_up.restricted[index], device)

    @staticmethod
    def unadjusted(rows: Rows, horizon: float, weight: np.ndarray) -> "CensoredLabels":
        """The rows as one arm with no covariates. The mean of ψ* is then Kaplan-Meier's or Aalen-Johansen's."""
        fitted = fit_follow_up(replace(rows, arm=np.zeros_like(rows.arm)), horizon, weight)
        return CensoredLabels(fitted.follow_up, slice(0, len(rows)), torch.device("cpu"))

    def expected(self, psi: Psi, x: Tensor, arm: int) -> Tensor:
        """(rows, d) ψ* on the rows of this arm, and zero on the others."""
        of_arm = self._masses(arm)
        rows = of_arm.rows
        own = self.weight[rows, None] * psi(self.y[rows], x[rows])
        passed_on = sum_over_nodes(of_arm.masses, of_arm.nodes, psi, x[rows], own.shape[1])
        return own.new_zeros(len(x), own.shape[1]).index_copy(0, rows, own + passed_on)

    def weight_at_change(self, psi: Psi, x: Tensor) -> Tensor:
        """(rows, d) each row's weight A, averaged over the times at which ψ changes. An unseen event counts with it.

        For a risk that is A at about the time of the step, and for a restricted mean it is the mean of A.
        """
        follow_up = self._follow_up
        weights = as_tensor(follow_up.at_checkpoints[self._index], self._device)
        times = [*follow_up.checkpoints, np.nextafter(follow_up.horizon, np.inf)]
        values = torch.stack([psi(torch.full_like(self.y, time), x) for time in times])
        changes = values.diff(dim=0).abs()  # (checkpoints, rows, d)
        total = changes.sum(dim=0)
        return torch.where(total > 0, (weights.T[:, :, None] * changes).sum(dim=0) / total, 1)

    def _masses(self, arm: int) -> _Masses:
        if arm not in self._by_arm:
            follow_up = self._follow_up
            rows = np.flatnonzero(follow_up.arm[self._index] == arm)
            self._by_arm[arm] = _Masses(
                rows=as_tensor(rows, self._device),
                nodes=as_tensor(follow_up.arms[arm].nodes, self._device),
                masses=as_tensor(follow_up.masses(arm, rows + self._index.start), self._device),
            )
        return self._by_arm[arm]
