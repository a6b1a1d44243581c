"""Adam with an L1 proximal step, which sets unneeded weights to exactly zero."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

# Adam's two decay rates. Both are below the usual ones, which would remember more steps than a round has.
_MOMENTUM, _MEMORY = 0.8, 0.95
ADAM_FLOOR = 1e-8  # the usual ε, which only prevents a division by zero


class ProximalAdam(torch.optim.Optimizer):
    """Each group has one tensor, a learning rate `lr`, a `floor` under the step's divisor, and a `penalty`.

    Every operation is elementwise, so networks stacked in one tensor never affect each other, and each
    weight's step is bounded by itself in place of a shared gradient clip.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {"lr": 0.0, "floor": ADAM_FLOOR, "penalty": None})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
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
            rate = state["square"].sqrt().add_(group["floor"]).reciprocal_().mul_(group["lr"])
            weight.addcmul_(state["mean"], rate, value=-1)
            if group["penalty"] is not None:
                threshold = rate.mul_(group["penalty"])
                weight.sub_(torch.clamp(weight, -threshold, threshold))
        return loss
