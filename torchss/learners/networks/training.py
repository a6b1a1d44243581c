"""Train a portfolio: size it to the data, run both rounds, and weight their members."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchss.learners.lightning.trainer import train
from torchss.learners.networks import members
from torchss.learners.networks.features import Features
from torchss.learners.networks.penalty import Schedule
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.networks.problem import Batch, Loss, Problem
from torchss.learners.networks.selection import select_inputs
from torchss.learners.networks.stack import Stack
from torchss.runtime.execution import Runtime, to_device

_FEATURE_CELLS = 60_000_000
_WIDTH = 24  # of the perceptron, at up to a thousand rows
_BAGGING = 0.5
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Plan:
    first_steps: int  # at up to a thousand rows
    second_steps: int
    doubt: float  # standard errors taken off the evidence for each second-round member


OUTCOME = Plan(120, 100, 1.0)
PROPENSITY = Plan(100, 55, 2.0)  # more doubt, since noise in its tails becomes large weights


def train_portfolio(
    problem: Problem, population: np.ndarray, plan: Plan, effort: float, runtime: Runtime
) -> tuple[Portfolio, list[Tensor]]:
    """The portfolio, and by group the (folds, rows) predictions for its own rows, validated where possible."""
    n, p = problem.n_rows, population.shape[1]
    growth = max(n / 1_000, 1)
    n_ramps = int(np.clip(min(8 * growth**0.5, _FEATURE_CELLS / (n * p), 1_000 * growth**0.25 / p), 2, 64))
    encoder, x = Features.fit(population, n_ramps), torch.as_tensor(problem.task.x)
    features = [
        torch.cat([encoder(x[piece]) for piece in torch.as_tensor(rows).split(4_096)], 1)
        for rows in problem.groups
    ]

    offsets = [torch.zeros_like(target) for target in problem.target]
    layers = members.first_round(p, encoder.penalties(), encoder.owners(), encoder.kinds())
    schedule = Schedule(max(round(plan.first_steps * growth**0.2 * effort), 1), 0.4, 0.2 / n**0.5)
    stack = Stack(layers, problem, problem.batches(features, offsets), schedule)
    first = [_bagged(own, problem) for own in _train_round(stack, problem, 0, runtime.portion(0, 0.5))]
    curves, importance = stack.curves, torch.as_tensor(stack.importance).to(_CPU)
    del stack

    offsets = [own(*inputs) for own, *inputs in zip(first, features, offsets, strict=True)]
    batches = problem.batches(features, offsets)
    selection = select_inputs(importance, encoder, batches[0], Loss(problem), growth)
    width = 8 * round(min(_WIDTH * growth**0.35, 128) / 8)
    layers = members.second_round(selection.n_inputs, width, torch.Generator().manual_seed(problem.task.seed))
    steps = max(round(plan.second_steps * growth**0.5 * effort), 1)
    stack = Stack(layers, problem, batches, Schedule(steps, min(0.2, 6 / n**0.5), 0.3 / n**0.5), selection)
    second = _train_round(stack, problem, plan.doubt, runtime.portion(0.5, 1))

    final = slice(problem.n_inner, None, problem.per_fold)
    rounds = [[own.networks(final) for own in both] for both in zip(first, second, strict=True)]
    return Portfolio(encoder, problem.units, rounds, torch.stack(curves + stack.curves).to(_CPU)), [
        _validated(own(*inputs), weight, problem)
        for own, weight, *inputs in zip(second, problem.validation_weight, features, offsets, strict=True)
    ]


def _train_round(stack: Stack, problem: Problem, doubt: float, runtime: Runtime) -> list[Round]:
    """For each group, the members at their best checks, with their mixture."""
    validation, selection = stack.validation_batches, stack.selection  # training moves both to the device
    train(stack, range(stack.schedule.steps), runtime)
    best, rounds = to_device(stack.best, _CPU), []
    for group, batch in enumerate(validation):
        weights = {m: {name: value[group] for name, value in own.items()} for m, own in best.items()}
        outputs = members.forward(weights, members.gather_inputs(batch.features, selection, batch.offset))
        mixture = _mixture(outputs, batch, group, problem, doubt)
        rounds.append(Round(weights, mixture.repeat_interleave(problem.per_fold, 0), selection))
    return rounds


def _mixture(outputs: Tensor, batch: Batch, group: int, problem: Problem, doubt: float) -> Tensor:
    """(folds, members): non-negative weights that sum to at most 1, by least squares on validation rows."""
    response, curvature = Loss(problem).linearized(group, batch.offset + outputs.mean(0), batch.target)
    root = (batch.weight * curvature).sqrt()
    design = (outputs * root).reshape(len(outputs), problem.n_folds, -1).double().numpy()
    target = ((response - batch.offset) * root).reshape(problem.n_folds, -1).double().numpy()
    mixtures = []
    for fold in range(problem.n_folds):
        # A column of zeros takes up the slack, and one heavy row holds the sum at 1.
        columns = np.column_stack([design[:, fold].T, np.zeros(target.shape[1])])
        if doubt:
            noise = np.sqrt((columns**2).T @ target[fold] ** 2)
            z = columns.T @ target[fold] / noise.clip(min=1e-300)
            # Clear evidence is hardly discounted, so that a real effect is not shrunk.
            target[fold] -= np.linalg.pinv(columns.T, rcond=1e-6) @ (noise * doubt**2 / z.clip(min=doubt))
        heavy = 100 * (np.linalg.norm(columns) + 1e-12)
        solution = nnls(np.vstack([columns, np.full(columns.shape[1], heavy)]), np.r_[target[fold], heavy])[0]
        mixtures.append(solution[:-1])
    return torch.as_tensor(np.stack(mixtures), dtype=torch.float32)


def _bagged(trained: Round, problem: Problem) -> Round:
    """Move each final network toward the mean of its inner ones, which steadies its choice of terms."""

    def moved(weight: Tensor) -> Tensor:
        folded = weight.unflatten(0, (problem.n_folds, -1)).clone()
        folded[:, -1].lerp_(folded[:, :-1].mean(1), _BAGGING)
        return folded.flatten(0, 1)

    weights = {m: {name: moved(value) for name, value in own.items()} for m, own in trained.weights.items()}
    return Round(weights, trained.mixture, trained.selection)


def _validated(outputs: Tensor, validation_weight: Tensor, problem: Problem) -> Tensor:
    """For each row, the output of the inner network that left it out, or else of the final one."""
    outputs, held = (own.unflatten(0, (problem.n_folds, -1)) for own in (outputs, validation_weight > 0))
    return torch.where(held.any(1), (outputs * held).sum(1), outputs[:, -1])
