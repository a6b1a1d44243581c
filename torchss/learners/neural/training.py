"""Train a portfolio: size it to the data, run both rounds, and weight their members."""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchss.learners.neural import members
from torchss.learners.neural.features import Features
from torchss.learners.neural.penalty import Schedule
from torchss.learners.neural.portfolio import Portfolio, Round
from torchss.learners.neural.problem import Batch, Loss, Problem
from torchss.learners.neural.selection import select_inputs
from torchss.learners.neural.stack import Stack
from torchss.learners.neural.trainer import train
from torchss.runtime import Runtime, to_device

_FEATURE_CELLS = 60_000_000
STEPS = (150, 100)
WIDTH = 24
SKIP: tuple = ()
BAG = 0.5
GATE = 1.0
LAST = (0.2, 0.3)


def _bagged(weight: Tensor, problem: Problem) -> Tensor:
    """Move each final network toward the mean of its inner ones, which steadies its choice of terms."""
    folded = weight.unflatten(0, (problem.n_folds, -1)).clone()
    folded[:, -1].lerp_(folded[:, :-1].mean(1), BAG)
    return folded.flatten(0, 1)


def train_portfolio(
    problem: Problem, population: np.ndarray, effort: float, runtime: Runtime
) -> tuple[Portfolio, list[Tensor]]:
    """The portfolio, and by group the (folds, rows) predictions for its own rows, validated where possible."""
    n, p = problem.n_rows, population.shape[1]
    growth = max(n / 1_000, 1)
    n_ramps = int(np.clip(min(8 * growth**0.35, _FEATURE_CELLS / (n * p), 1_000 * growth**0.25 / p), 2, 32))
    encoder = Features.fit(population, n_ramps)
    x = torch.as_tensor(problem.task.x)
    features = [
        torch.cat([encoder(x[piece]) for piece in torch.as_tensor(rows).split(4_096)], 1)
        for rows in problem.groups
    ]
    offsets = [torch.zeros_like(target) for target in problem.target]
    rounds: list[list[Round]] = [[] for _ in problem.groups]
    curves, selection = [], None
    for number in range(2):
        if number == 0:
            layers = members.first_round(p, encoder.penalties(), encoder.owners(), encoder.kinds())
            schedule = Schedule(max(round(STEPS[0] * growth**0.2 * effort), 1), 0.4, LAST[0] / n**0.5)
        else:
            width = 8 * round(min(WIDTH * growth**0.35, 128) / 8)
            assert selection is not None
            layers = members.second_round(
                selection.shape[1] + 1, width, torch.Generator().manual_seed(problem.task.seed)
            )
            schedule = Schedule(
                max(round(STEPS[1] * growth**0.5 * effort), 1), min(0.2, 6 / n**0.5), LAST[1] / n**0.5
            )
        layers = {k: v for k, v in layers.items() if k not in SKIP}
        if not layers:
            break
        batches = problem.batches(features, offsets)
        stack = Stack(layers, problem, batches, schedule, selection)
        train(stack, range(schedule.steps), runtime.portion(number / 2, (number + 1) / 2))
        cpu = torch.device("cpu")
        for group, batch in enumerate(batches[1]):
            weights = {
                m: {name: value[group].to(cpu) for name, value in own.items()}
                for m, own in stack.best.items()
            }
            mixture = _mixture(Round(weights, torch.empty(0), selection), batch, group, problem)
            if number == 0 and BAG:
                weights = {
                    m: {name: _bagged(value, problem) for name, value in own.items()}
                    for m, own in weights.items()
                }
            trained = Round(weights, mixture.repeat_interleave(problem.per_fold, 0), selection)
            offsets[group] = trained(features[group], offsets[group])
            rounds[group].append(trained.networks(slice(problem.n_inner, None, problem.per_fold)))
        curves += to_device(stack.curves, cpu)
        if number == 0:
            selection = select_inputs(
                torch.as_tensor(stack.importance).to(cpu),
                encoder,
                problem.batches(features, offsets)[0],
                Loss(problem),
                growth,
            )
    portfolio = Portfolio(encoder, problem.units, rounds, torch.stack(curves))
    return portfolio, [
        _validated(own, weight, problem)
        for own, weight in zip(offsets, problem.validation_weight, strict=True)
    ]


def _mixture(trained: Round, batch: Batch, group: int, problem: Problem) -> Tensor:
    """(folds, members): non-negative weights that sum to at most 1, by least squares on validation rows."""
    outputs = trained.outputs(batch.features, batch.offset)
    response, curvature = Loss(problem).linearized(group, batch.offset + outputs.mean(0), batch.target)
    root = (batch.weight * curvature).sqrt()
    design = (outputs * root).reshape(len(outputs), problem.n_folds, -1).double().numpy()
    target = ((response - batch.offset) * root).reshape(problem.n_folds, -1).double().numpy()
    mixtures = []
    for fold in range(problem.n_folds):
        # A column of zeros takes up the slack, and one heavy row holds the sum at 1.
        columns = np.column_stack([design[:, fold].T, np.zeros(target.shape[1])])
        if trained.selection is not None and GATE:
            noise = np.sqrt((columns**2).T @ target[fold] ** 2)
            target[fold] -= GATE * np.linalg.pinv(columns.T, rcond=1e-6) @ noise
        heavy = 100 * (np.linalg.norm(columns) + 1e-12)
        solution = nnls(np.vstack([columns, np.full(columns.shape[1], heavy)]), np.r_[target[fold], heavy])[0]
        mixtures.append(solution[:-1])
    return torch.as_tensor(np.stack(mixtures), dtype=torch.float32)


def _validated(outputs: Tensor, validation_weight: Tensor, problem: Problem) -> Tensor:
    """For each row, the output of the inner network that left it out, or else of the final one."""
    outputs, held = (own.unflatten(0, (problem.n_folds, -1)) for own in (outputs, validation_weight > 0))
    return torch.where(held.any(1), (outputs * held).sum(1), outputs[:, -1])
