"""Train the ordinal networks of all folds and arms together."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import logit, ndtri
from torch import Tensor
from torch.nn.functional import pad

from torchss.errors import EstimationError
from torchss.learners.lightning.trainer import LightningModule, train
from torchss.learners.networks.optimizer import ProximalAdam
from torchss.learners.networks.portfolio import Portfolio
from torchss.learners.networks.problem import Problem
from torchss.learners.networks.shape import FAR, NetworkOutcome, heads, mean_basis
from torchss.learners.stacked import OutcomeModel
from torchss.runtime.execution import Runtime, to_device

_STEPS = 60
_RATE = 0.05
_MOST_ROWS = 8_000  # per arm; the shape has few parameters
_SMALLEST_ATOM = 0.05


@dataclass(frozen=True)
class _Arm:
    """One arm's rows and starting values, with the folds on the first axis."""

    features: Tensor
    knots: Tensor
    basis: Tensor
    weight: Tensor  # (folds, rows), summing to 1
    bin: Tensor  # (folds, rows)
    nodes: Tensor  # (folds, J)
    used: Tensor  # (folds, J − 1): which cuts are real, the rest being padding
    atom: Tensor
    steps: Tensor  # (folds, J − 1): the first cut, then the gaps
    on_mean: Tensor
    penalty: Tensor  # (features,)


def _bins(y: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Upper edges of at most `size` bins, finer in the tails and with ties apart; and a node in each."""
    values, counts = np.unique(y, return_counts=True)
    heavy = np.argsort(-counts, kind="stable")[: size // 8]
    heavy = heavy[counts[heavy] > max(len(y) / size, 2)]
    levels = (1 - np.cos(np.linspace(0, np.pi, size - 2 * len(heavy) + 1)[1:])) / 2
    ends = np.r_[np.searchsorted(counts.cumsum(), levels * len(y) - 1e-9), heavy, heavy - 1]
    edges = values if len(values) <= size else values[np.unique(ends.clip(0, len(values) - 1))]
    members = np.split(np.sort(y), np.searchsorted(np.sort(y), edges[:-1], side="right"))
    # The node is the outcome nearest its bin's mean. The nudge settles a two-row bin alike in any unit.
    return edges, np.array([own[np.abs(own - own.mean() + 1e-6 * np.ptp(own)).argmin()] for own in members])


def _prepare(problem: Problem, portfolio: Portfolio, group: int, output: Tensor) -> _Arm:
    rows, task = problem.groups[group][:_MOST_ROWS], problem.task
    output, y, train = output[:, :_MOST_ROWS], task.target[rows, 0], task.train[:, rows]
    size = int(np.clip(2.5 * len(rows) ** 0.5, 48, 96))
    levels = torch.linspace(0, 1, 4 if len(rows) < 1_000 else 9, dtype=torch.float32)
    knots = torch.stack(
        [
            own[torch.as_tensor(seen)].quantile(0.02 + 0.96 * levels)
            for own, seen in zip(output, train, strict=True)
        ]
    )
    basis, columns = mean_basis(output, knots), []
    for seen, design in zip(train, basis.double().numpy(), strict=True):
        edges, nodes = _bins(y[seen], size)
        bins = np.searchsorted(edges, y).clip(max=len(edges) - 1) * seen
        ties = np.bincount(bins[seen], y[seen] == nodes[bins[seen]], minlength=size)
        has_atom = ties.max() > max(_SMALLEST_ATOM * seen.sum(), 4) and len(edges) > 2
        atom = (np.arange(size) == ties.argmax()) & has_atom
        # A tie at either end may be censoring, which the cuts describe. An inner one starts in the atom.
        inner = atom[bins] & (0 < ties.argmax() < len(edges) - 1)
        ordinal = seen * np.where(inner, 0.1, 1)
        shares = np.bincount(bins, ordinal, minlength=size) / ordinal.sum()
        # Start from a regression of normal scores on the mean.
        scores = ndtri((shares.cumsum() - shares / 2)[bins])
        slopes = np.linalg.solve(
            design * ordinal @ design.T + 0.1 * np.eye(len(design)), design * ordinal @ scores
        )
        spread = np.sqrt(np.average((scores - slopes @ design) ** 2, weights=ordinal))
        on_mean = np.zeros((3, len(design)))
        on_mean[0], on_mean[1, 0] = slopes, np.log(1.7 / max(spread, 0.03))
        on_mean[2, 0] = max(logit(1 - ordinal.sum() / seen.sum()), -2)
        used = np.arange(size - 1) < len(edges) - 1
        cuts = ndtri(shares.cumsum()[:-1].clip(1e-6, 1 - 1e-6))
        steps = np.r_[cuts[0], np.log(np.diff(cuts).clip(min=1e-4))]
        columns.append(
            (
                seen * task.weight[rows] / (seen @ task.weight[rows]),
                bins,
                np.pad(nodes, (0, size - len(nodes)), "edge"),
                used,
                atom,
                steps,
                on_mean,
            )
        )
    weight, bins_, nodes_, used_, atom_, steps_, on_mean_ = (
        torch.as_tensor(np.stack(own)) for own in zip(*columns, strict=True)
    )
    features = portfolio.features(torch.as_tensor(task.x[rows]))
    penalty = portfolio.features.penalties() * math.sqrt(2 * math.log(2 * len(features)) / len(rows))
    return _Arm(
        features,
        knots,
        basis,
        weight.float(),
        bins_,
        nodes_,
        used_,
        atom_.float(),
        steps_.float(),
        on_mean_.float(),
        penalty,
    )


def _cuts(steps: Tensor, used: Tensor) -> Tensor:
    inner = torch.cat([steps[:, :1], steps[:, 1:].exp()], dim=1).cumsum(1)
    return pad(pad(torch.where(used, inner, FAR), (1, 0), value=-FAR), (0, 1), value=FAR)


class _Shapes(LightningModule):
    def __init__(self, arms: list[_Arm], n_steps: int) -> None:
        super().__init__()
        self.arms, self.n_steps = arms, n_steps
        self.steps = torch.nn.ParameterList(arm.steps.clone() for arm in arms)
        self.on_mean = torch.nn.ParameterList(arm.on_mean.clone() for arm in arms)
        self.on_features = torch.nn.ParameterList(
            arm.steps.new_zeros(len(arm.steps), 3, len(arm.features)) for arm in arms
        )

    def on_fit_start(self) -> None:
        self.arms = to_device(self.arms, self.device)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.optimizer = ProximalAdam(
            {"params": [w]} for w in (*self.on_features, *self.steps, *self.on_mean)
        )
        return self.optimizer

    def training_step(self, step: int) -> Tensor:
        rate, total = (
            _RATE * (1.02 + math.cos(math.pi * step / self.n_steps)) / 2,
            self.steps[0].new_zeros(()),
        )
        for group in self.optimizer.param_groups:
            group.update(lr=rate, floor=0.003)
        for index, arm in enumerate(self.arms):
            on_mean, on_features = self.on_mean[index], self.on_features[index]
            location, sharpness, atom = heads(on_mean, on_features, arm.basis, arm.features)
            cuts = _cuts(self.steps[index], arm.used)
            low, high = (
                ((cuts.gather(1, arm.bin + side) - location) * sharpness).clamp(-30, 30) for side in (0, 1)
            )
            ordinal = (
                high.sigmoid() * (-low).sigmoid() * -(low - high).expm1()
            )  # sigmoid(high) − sigmoid(low)
            at_atom = atom.sigmoid() * arm.atom.sum(1, keepdim=True)
            likelihood = torch.lerp(ordinal.float(), arm.atom.gather(1, arm.bin), at_atom)
            roughness = on_mean[:, 1:, 1:].square().sum() * 4 / arm.bin.shape[1]
            total = total - (arm.weight * (likelihood + 1e-8).log()).sum() + roughness
            if step % 10 == 0:
                # The penalty is the noise level of each head's gradient, and fades on clear effects.
                typical = (arm.weight * sharpness.detach().square()).sum(1).sqrt() * 0.58
                noise = torch.stack(
                    [typical, torch.full_like(typical, 1.2), torch.full_like(typical, 0.35)], 1
                )[:, :, None]
                fading = (-on_features.detach().abs() * noise / (2 * arm.penalty)).exp()
                self.optimizer.param_groups[index]["penalty"] = arm.penalty * noise * fading
            self.optimizer.param_groups[index].update(lr=rate / 2, floor=0.05)
        return total


def train_shapes(
    problem: Problem, portfolio: Portfolio, outputs: list[Tensor], effort: float, runtime: Runtime
) -> list[OutcomeModel]:
    arms = [_prepare(problem, portfolio, group, output) for group, output in enumerate(outputs)]
    n_steps = max(round(_STEPS * max(min(problem.n_rows, 2 * _MOST_ROWS) / 1_000, 1) ** 0.4 * effort), 1)
    module = _Shapes(arms, n_steps)
    train(module, range(n_steps), runtime)
    module = module.cpu().float().requires_grad_(False)
    if not all(weight.isfinite().all() for weight in module.parameters()):
        raise EstimationError("The network for the outcome's distribution diverged. Train in full precision.")
    return [
        NetworkOutcome(
            arm.nodes.flatten(),
            portfolio,
            index,
            arm.knots,
            on_mean.data,
            on_features.data,
            _cuts(steps.data, arm.used),
            arm.atom,
        )
        for index, (arm, on_mean, on_features, steps) in enumerate(
            zip(arms, module.on_mean, module.on_features, module.steps, strict=True)
        )
    ]
