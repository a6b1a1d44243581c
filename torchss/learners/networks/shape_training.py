"""Train the ordinal networks of all folds and arms together."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchss.errors import EstimationError
from torchss.learners.lightning.trainer import Scheduled, train
from torchss.learners.models import OutcomeModel
from torchss.learners.networks.optimizer import ProximalAdam
from torchss.learners.networks.portfolio import Portfolio
from torchss.learners.networks.shape import FAR, MOST_LOGIT, N_HEADS, NetworkOutcome, heads
from torchss.learners.networks.shape_start import MOST_ROWS, ArmStart, start_arm
from torchss.learners.networks.stacked_rows import StackedRows, growth
from torchss.learners.networks.tails import fit_excess
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

_STEPS, _STEPS_POWER = 60, 0.4  # few, since the start is close and nothing validates; more rows allow more
_RATE = 0.05  # lets a weight travel about one unit in those steps
_RATE_REMAINDER = 1.02  # its excess over 1 keeps the cosine decay from stopping the last steps altogether
_FLOOR = 0.003  # under Adam's divisor, so that a gradient of almost nothing takes no full step
_FEATURE_PACE, _FEATURE_FLOOR = (
    0.5,
    0.05,
)  # the features' weights are many and mostly noise, so they move warily
_ROUGHNESS = 4  # rows' worth of ridge, which pulls sharpness and atom toward not depending on the mean
_LEAST_LIKELIHOOD = 1e-8  # bounds the loss of an outlier
_PENALTY_EVERY = 10  # steps; the penalty changes slowly, and setting it takes time
# The standard deviation of one row's gradient, for each head.
_LOCATION_NOISE = 0.58  # per unit of sharpness: √(1/3), from the information of a logistic location
_SHARPNESS_NOISE = 1.2  # likewise √1.43, for its log scale
_ATOM_NOISE = 0.35  # √(p (1 − p)) for an atom of about one row in seven
_RELAXATION = 2  # a weight this many thresholds large keeps 1/e of its penalty


def _cuts(spacings: Tensor, used: Tensor) -> Tensor:
    """(folds, J + 1), increasing from −FAR to FAR."""
    inner = torch.cat([spacings[:, :1], spacings[:, 1:].exp()], dim=1).cumsum(1)
    return pad(pad(torch.where(used, inner, FAR), (1, 0), value=-FAR), (0, 1), value=FAR)


def _likelihood(arm: ArmStart, cuts: Tensor, location: Tensor, sharpness: Tensor, atom: Tensor) -> Tensor:
    """(folds, rows): the probability of each row's bin."""
    low, high = (
        ((cuts.gather(1, arm.bin + side) - location) * sharpness).clamp(-MOST_LOGIT, MOST_LOGIT)
        for side in (0, 1)
    )
    # This is sigmoid(high) − sigmoid(low), without its cancellation in the upper tail.
    ordinal = high.sigmoid() * (-low).sigmoid() * -(low - high).expm1()
    at_atom = atom.sigmoid() * arm.atom.sum(1, keepdim=True)
    return torch.lerp(ordinal.float(), arm.atom.gather(1, arm.bin), at_atom)


def _feature_penalty(arm: ArmStart, on_features: Tensor, sharpness: Tensor) -> Tensor:
    """(folds, heads, features): the noise level of each head's gradient, fading on clear effects."""
    location = (arm.weight * sharpness.square()).sum(1).sqrt() * _LOCATION_NOISE  # (folds,)
    others = [torch.full_like(location, level) for level in (_SHARPNESS_NOISE, _ATOM_NOISE)]
    noise = torch.stack([location, *others], 1)[:, :, None]  # (folds, heads, 1)
    fading = (-on_features.abs() * noise / (_RELAXATION * arm.penalty)).exp()
    return arm.penalty * noise * fading


class _Shapes(Scheduled):
    def __init__(self, arms: list[ArmStart], n_steps: int) -> None:
        super().__init__()
        self.arms, self.n_steps = arms, n_steps
        self.spacings = torch.nn.ParameterList(arm.spacings.clone() for arm in arms)
        self.on_mean = torch.nn.ParameterList(arm.on_mean.clone() for arm in arms)
        self.on_features = torch.nn.ParameterList(
            arm.spacings.new_zeros(len(arm.spacings), N_HEADS, len(arm.features)) for arm in arms
        )

    def on_fit_start(self) -> None:
        # Training never reads the nodes, whose float64 Apple's MPS would refuse.
        self.arms = to_device([replace(arm, nodes=arm.nodes.float()) for arm in self.arms], self.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The first parameter groups are the arms' weights on the features, in order."""
        self.optimizer = ProximalAdam(
            {"params": [weight]} for weight in (*self.on_features, *self.spacings, *self.on_mean)
        )
        return self.optimizer

    def training_step(self, step: int) -> Tensor:
        self._set_rates(step)
        total = self.spacings[0].new_zeros(())
        for index, arm in enumerate(self.arms):
            on_mean, on_features = self.on_mean[index], self.on_features[index]
            location, sharpness, atom = heads(on_mean, on_features, arm.basis, arm.features)
            likelihood = _likelihood(arm, _cuts(self.spacings[index], arm.used), location, sharpness, atom)
            roughness = on_mean[:, 1:, 1:].square().sum() * _ROUGHNESS / arm.bin.shape[1]
            total = total - (arm.weight * (likelihood + _LEAST_LIKELIHOOD).log()).sum() + roughness
            if step % _PENALTY_EVERY == 0:
                penalty = _feature_penalty(arm, on_features.detach(), sharpness.detach())
                self.optimizer.param_groups[index]["penalty"] = penalty
        return total

    def _set_rates(self, step: int) -> None:
        rate = _RATE * (_RATE_REMAINDER + math.cos(math.pi * step / self.n_steps)) / 2
        for settings in self.optimizer.param_groups[: len(self.arms)]:
            settings.update(lr=rate * _FEATURE_PACE, floor=_FEATURE_FLOOR)
        for settings in self.optimizer.param_groups[len(self.arms) :]:
            settings.update(lr=rate, floor=_FLOOR)


def train_shapes(
    data: StackedRows, portfolio: Portfolio, outputs: list[Tensor], effort: float, runtime: Runtime
) -> list[OutcomeModel]:
    """One model for each arm, around the portfolio's (folds, rows) outputs for that arm's rows."""
    arms = [start_arm(data, portfolio, arm, output) for arm, output in enumerate(outputs)]
    n_steps = max(round(_STEPS * growth(min(data.n_rows, 2 * MOST_ROWS)) ** _STEPS_POWER * effort), 1)
    module = _Shapes(arms, n_steps)
    train(module, range(n_steps), runtime.for_work(heavy=False))
    module = module.cpu().float().requires_grad_(False)
    if not all(weight.isfinite().all() for weight in module.parameters()):
        raise EstimationError("The network for the outcome's distribution diverged. Train in full precision.")
    return [
        NetworkOutcome(
            nodes=arm.nodes.flatten(),
            portfolio=portfolio,
            arm=index,
            knots=arm.knots,
            on_mean=module.on_mean[index].data,
            on_features=module.on_features[index].data,
            cuts=_cuts(module.spacings[index].data, arm.used),
            atom=arm.atom,
            excess=fit_excess(data, index, outputs[index]),
        )
        for index, arm in enumerate(arms)
    ]
