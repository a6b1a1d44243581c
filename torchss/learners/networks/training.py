"""Train a portfolio: size it to the data, run its rounds, and weight their members."""

from dataclasses import replace
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from torchss.learners.lightning.trainer import train
from torchss.learners.networks.boosting import grow_trees
from torchss.learners.networks.features import Features
from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members import BY_NAME, FIRST_ROUND, SECOND_ROUND
from torchss.learners.networks.members.base import Weights, compute_all, map_weights
from torchss.learners.networks.members.inputs import InputSpace, Selection, gather_inputs
from torchss.learners.networks.members.trees import Trees
from torchss.learners.networks.mixture import Prior, mix_members
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.networks.selection import select_inputs
from torchss.learners.networks.settings import PortfolioSettings
from torchss.learners.networks.stack import Stack
from torchss.learners.networks.stacked_rows import Batch, Batches, StackedRows, growth
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

# A number that goes with a power holds for a small sample, and is multiplied by growth(rows) to that power.
_RAMPS, _RAMPS_POWER = 8, 0.5  # per covariate; more ramps follow finer detail, with fewer rows under each
_ALL_RAMPS, _ALL_RAMPS_POWER = 1_000, 0.25  # over all covariates, since each is a chance to select noise
_FEATURE_CELLS = 60_000_000  # rows times ramps, which bounds their memory at 240 MB
_FEWEST_RAMPS, _MOST_RAMPS = 2, 64  # two allow one bend; past the most, time grows for little detail
_CHUNK_ROWS = 4_096  # bounds the temporary tensors while features are built

_BAGGING = 0.5  # the inner networks' mean is steadier, and the final network has seen more rows
# Rows × features × networks in one step. Below it, launching a step's many small kernels should cost a GPU more
# than their arithmetic costs a CPU.
GPU_STEP_CELLS = 20_000_000
_CPU = torch.device("cpu")


def train_portfolio(
    data: StackedRows, population: np.ndarray, settings: PortfolioSettings, runtime: Runtime
) -> tuple[Portfolio, list[Tensor]]:
    """The portfolio, and by group the (folds, rows) predictions for its rows, validated where possible."""
    input_layer = Features.fit(population, _count_ramps(data.n_rows, population.shape[1]))
    space, features = _input_space(input_layer, data.n_rows), _features_by_group(input_layer, data)
    step_cells = data.n_rows / data.n_batches * len(features[0]) * data.n_networks
    runtime = runtime.for_work(step_cells >= GPU_STEP_CELLS, mps=False)

    offsets = [torch.zeros_like(target) for target in data.target]  # by group, each (networks, rows)
    members = [member for member in FIRST_ROUND if member.name not in settings.without]
    stack = Stack(members, space, data, data.batches(features, offsets), settings.first_schedule(data.n_rows))
    first = [
        _bagged(trained, data) for trained in _train_round(stack, data, Prior(), runtime.portion(0, 0.5))
    ]
    curves, importance = stack.curves, torch.as_tensor(stack.importance).to(_CPU)
    del stack  # frees its batches before the next ones are made

    offsets = _add_round(first, features, offsets)
    batches = data.batches(features, offsets)
    selection = select_inputs(importance, input_layer, batches.training, Loss(data), space.growth)
    members = [member for member in SECOND_ROUND if member.name not in settings.without]
    n_chosen = int((selection.features[0] < input_layer.n_covariates).sum())
    space = replace(space, n_selected=selection.n_inputs, n_chosen=n_chosen)
    stack = Stack(members, space, data, batches, settings.second_schedule(data.n_rows), selection)
    second = _train_round(stack, data, settings.second_prior, runtime.portion(0.5, 1))

    offsets, rounds = _add_round(second, features, offsets), [first, second]
    if Trees.name not in settings.without:
        batches = data.batches(features, offsets)
        rounds.append(_grow_round(data, batches, input_layer.n_covariates, settings))
        offsets = _add_round(rounds[-1], features, offsets)

    final = slice(data.n_inner, None, data.per_fold)
    by_group = [[trained.networks(final) for trained in each] for each in zip(*rounds, strict=True)]
    portfolio = Portfolio(input_layer, data.units, by_group, torch.stack(curves + stack.curves).to(_CPU))
    return portfolio, [_validated(output, group, data) for group, output in enumerate(offsets)]


def _count_ramps(n_rows: int, n_covariates: int) -> int:
    wanted = _RAMPS * growth(n_rows) ** _RAMPS_POWER
    fit_in_memory = _FEATURE_CELLS / (n_rows * n_covariates)
    selectable = _ALL_RAMPS * growth(n_rows) ** _ALL_RAMPS_POWER / n_covariates
    return int(np.clip(min(wanted, fit_in_memory, selectable), _FEWEST_RAMPS, _MOST_RAMPS))


def _input_space(input_layer: Features, n_rows: int) -> InputSpace:
    kinds = torch.nn.functional.one_hot(input_layer.kinds()).float()
    return InputSpace(
        input_layer.n_covariates, input_layer.parents(), kinds, input_layer.penalties(), growth(n_rows)
    )


def _features_by_group(input_layer: Features, data: StackedRows) -> list[Tensor]:
    """Each (features, rows of the group)."""
    x = torch.as_tensor(data.folds.x)
    return [
        torch.cat([input_layer(x[chunk]) for chunk in torch.as_tensor(rows).split(_CHUNK_ROWS)], 1)
        for rows in data.groups
    ]


def _train_round(stack: Stack, data: StackedRows, prior: Prior, runtime: Runtime) -> list[Round]:
    """For each group, the members at their best checks, with their mixture."""
    validation, selection = stack.batches.validation, stack.selection  # training moves both to the device
    train(stack, range(stack.schedule.steps), runtime)
    best = to_device(stack.best, _CPU)
    weights = [map_weights(itemgetter(group), best) for group in range(len(validation))]
    return _mixed(weights, validation, selection, data, prior)


def _grow_round(
    data: StackedRows, batches: Batches, n_covariates: int, settings: PortfolioSettings
) -> list[Round]:
    trees = grow_trees(data, batches, n_covariates, settings.boosting(data.n_rows))
    if settings.tree_prior is None:
        return [
            Round({Trees.name: weights}, torch.ones(data.n_networks, 1, dtype=torch.float32), None)
            for weights in trees
        ]
    return _mixed(
        [{Trees.name: weights} for weights in trees], batches.validation, None, data, settings.tree_prior
    )


def _mixed(
    by_group: list[dict[str, Weights]],
    validation: list[Batch],
    selection: Selection | None,
    data: StackedRows,
    prior: Prior,
) -> list[Round]:
    rounds = []
    for group, (weights, batch) in enumerate(zip(by_group, validation, strict=True)):
        inputs = gather_inputs(batch.features, selection, batch.offset)
        outputs = compute_all([BY_NAME[name] for name in weights], weights, inputs)
        mixture = mix_members(outputs, batch, group, data, prior)  # (folds, members)
        rounds.append(Round(weights, mixture.repeat_interleave(data.per_fold, 0), selection))
    return rounds


def _add_round(by_group: list[Round], features: list[Tensor], offsets: list[Tensor]) -> list[Tensor]:
    return [trained(*inputs) for trained, *inputs in zip(by_group, features, offsets, strict=True)]


def _bagged(trained: Round, data: StackedRows) -> Round:
    """Move each final network toward the mean of its inner ones, which steadies its choice of terms."""

    def moved(weight: Tensor) -> Tensor:
        folded = weight.unflatten(0, (data.n_folds, -1)).clone()  # (folds, networks of a fold, ...)
        folded[:, -1].lerp_(folded[:, :-1].mean(1), _BAGGING)
        return folded.flatten(0, 1)

    return replace(trained, weights=map_weights(moved, trained.weights))


def _validated(outputs: Tensor, group: int, data: StackedRows) -> Tensor:
    """(folds, rows): for each row, the output of the inner network that left it out, or else of the final one."""
    outputs = outputs.unflatten(0, (data.n_folds, -1))  # (folds, networks of a fold, rows)
    held = (data.validation_weight[group] > 0).unflatten(0, (data.n_folds, -1))
    return torch.where(held.any(1), (outputs * held).sum(1), outputs[:, -1])
