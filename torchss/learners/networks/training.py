"""Training a portfolio: size it to the data, run its three rounds, and weight their members.

The first round fits simple members to all features. The second fits interactions to selected inputs, and the third
grows trees. After each, the members are weighted by non-negative least squares on the validation rows, which is the
stacked regression of Breiman (1996). `OUTCOME` and `PROPENSITY` hold the settings of the two nuisance models.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchss.learners.lightning.trainer import train
from torchss.learners.networks.boosting import Boosting, grow_trees
from torchss.learners.networks.features import Features
from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members import (
    BY_NAME,
    FIRST_ROUND,
    SECOND_ROUND,
    InputSpace,
    Kinks,
    Selection,
    Trees,
    Weights,
    compute_all,
    gather_inputs,
    map_weights,
)
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.networks.selection import select_inputs
from torchss.learners.networks.stack import Schedule, Stack
from torchss.learners.networks.stacked_rows import Batch, Batches, StackedRows, growth
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

# A number that goes with a power holds for a small sample, and is multiplied by growth(rows) to that power.
_FIRST_STEPS_POWER = 0.2  # the penalty has only a little further to fall with more rows
_SECOND_STEPS_POWER = 0.4  # a hidden layer keeps gaining from steps when there are rows to support it
_TREES_POWER = 0.2  # each tree costs more with more rows, and the ramps have grown finer too
_RAMPS = 8  # per covariate; more ramps follow finer detail, with fewer rows under each
_RAMPS_POWER = 0.5  # so that the ramps and the rows under each grow alike
_ALL_RAMPS = 1_000  # over all covariates, since each may be selected by chance
_ALL_RAMPS_POWER = 0.25  # more rows tell more ramps from noise
_FEWEST_RAMPS = 2  # which allow one bend
_MOST_RAMPS = 64  # past these, time grows for little detail
_FEATURE_CELLS = 60_000_000  # rows times ramps, which bounds their memory at 240 MB
_CHUNK_ROWS = 4_096  # bounds the temporary tensors while features are built

# A gradient's noise is about 1 / √rows, so a penalty in those units says how much noise may enter.
_FIRST_START = 0.4  # in standardized units: only a dominant effect enters at once
_FIRST_END = 0.2  # in noise units: well into overfitting, so that validation chooses the stop
_SECOND_START = 6  # in noise units: the large effects are gone
_SECOND_HIGHEST_START = 0.2  # in standardized units, for a sample so small that noise is large
_SECOND_END = 0.3  # in noise units, as for the first round
_EXTRA_TREES_ROWS = 5_000  # with fewer rows the extra trees are cut in proportion, to keep their noise small

_BAGGING = 0.5  # the inner networks' mean is steadier, and the final network has seen more rows
_CONSTRAINT_WEIGHT = 100  # times the design's norm: heavier holds the sum more exactly, but conditions worse
_RANK_TOLERANCE = 1e-6  # outputs are float32, so members that differ by less are the same

# Rows × features × networks in one step. Below it, launching a step's many small kernels should cost a GPU more
# than their arithmetic costs a CPU.
GPU_STEP_CELLS = 20_000_000
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Prior:
    """What is believed of a round's members before validation."""

    discount: float = 0.0  # standard errors taken off the evidence for each
    weight: float = 0.0  # what their weights are expected to add up to
    rows: float = 0.0  # the strength of that belief
    least: float = 0.0  # a smaller weight is not worth the member's time


@dataclass(frozen=True)
class PortfolioSettings:
    """How long each round trains, and how far it is trusted."""

    first_steps: int  # for a small sample; more steps lower the penalty more gently, and take longer
    second_steps: int
    second_prior: Prior
    trees: Boosting
    tree_prior: Prior | None  # None takes the trees whole
    effort: float = 1
    without: Sequence[str] = ()  # names of members

    def adjusted(self, effort: float, without: Sequence[str]) -> "PortfolioSettings":
        return replace(self, effort=effort, without=(*self.without, *without))

    def first_schedule(self, n_rows: int) -> Schedule:
        steps = self._steps(self.first_steps * growth(n_rows) ** _FIRST_STEPS_POWER)
        return Schedule(steps, _FIRST_START, _FIRST_END / n_rows**0.5)

    def second_schedule(self, n_rows: int) -> Schedule:
        steps = self._steps(self.second_steps * growth(n_rows) ** _SECOND_STEPS_POWER)
        start = min(_SECOND_HIGHEST_START, _SECOND_START / n_rows**0.5)
        return Schedule(steps, start, _SECOND_END / n_rows**0.5)

    def boosting(self, n_rows: int) -> Boosting:
        n_trees = self._steps(self.trees.n_trees * growth(n_rows) ** _TREES_POWER)
        return replace(
            self.trees, n_trees=n_trees, extra=self.trees.extra * min(n_rows / _EXTRA_TREES_ROWS, 1)
        )

    def _steps(self, usual: float) -> int:
        return max(round(usual * self.effort), 1)


OUTCOME = PortfolioSettings(
    first_steps=120,
    second_steps=100,
    second_prior=Prior(discount=1.0),
    # A rival to the networks, which stops a little late since the mixture shrinks it.
    trees=Boosting(n_trees=50, depth=4, rate=0.2, ridge=3, afresh=True, overshoot=1.5),
    # The networks have been chosen on the same validation rows, which therefore flatter them.
    tree_prior=Prior(weight=0.6, rows=30, least=0.08),
)
PROPENSITY = PortfolioSettings(
    first_steps=70,  # fewer, since it usually has far more rows to pay for
    second_steps=35,
    second_prior=Prior(discount=2.0),  # noise in its tails becomes large weights
    # Overfitted on purpose. What shrinkage leaves out of both models biases the estimate, and noise does not.
    trees=Boosting(n_trees=28, depth=3, rate=0.3, ridge=20, afresh=False, overshoot=2, extra=20),
    tree_prior=None,
    without=(Kinks.name,),  # treatments say too little, row for row, to start afresh
)


def train_portfolio(
    data: StackedRows, population: np.ndarray, settings: PortfolioSettings, runtime: Runtime
) -> tuple[Portfolio, list[Tensor]]:
    """The portfolio, and by group the (folds, rows) predictions for its rows, validated where possible."""
    input_layer = Features.fit(population, _count_ramps(data.n_rows, population.shape[1]))
    space = _input_space(input_layer, data.n_rows)
    features = _features_by_group(input_layer, data)
    step_cells = data.n_rows / data.n_batches * len(features[0]) * data.n_networks
    runtime = runtime.for_work(step_cells >= GPU_STEP_CELLS, mps=False)

    offsets = [torch.zeros_like(target) for target in data.target]  # by group, each (networks, rows)
    members = [member for member in FIRST_ROUND if member.name not in settings.without]
    stack = Stack(members, space, data, data.batches(features, offsets), settings.first_schedule(data.n_rows))
    first = _train_round(stack, data, Prior(), runtime.portion(0, 0.5).named("round1"))
    first = [_bagged(trained, data) for trained in first]
    curves = stack.curves
    importance = torch.as_tensor(stack.importance).to(_CPU)
    del stack  # frees its batches before the next ones are made

    offsets = _add_round(first, features, offsets)
    batches = data.batches(features, offsets)
    selection = select_inputs(importance, input_layer, batches.training, Loss(data), space.growth)
    members = [member for member in SECOND_ROUND if member.name not in settings.without]
    n_chosen = int((selection.features[0] < input_layer.n_covariates).sum())
    space = replace(space, n_selected=selection.n_inputs, n_chosen=n_chosen)
    stack = Stack(members, space, data, batches, settings.second_schedule(data.n_rows), selection)
    second = _train_round(stack, data, settings.second_prior, runtime.portion(0.5, 1).named("round2"))

    offsets = _add_round(second, features, offsets)
    rounds = [first, second]
    if Trees.name not in settings.without:
        batches = data.batches(features, offsets)
        rounds.append(_grow_round(data, batches, input_layer.n_covariates, settings))
        offsets = _add_round(rounds[-1], features, offsets)

    final = slice(data.n_inner, None, data.per_fold)
    by_group = [[trained.networks(final) for trained in each] for each in zip(*rounds, strict=True)]
    portfolio = Portfolio(input_layer, data.units, by_group, torch.stack(curves + stack.curves).to(_CPU))
    return portfolio, [_validated(output, group, data) for group, output in enumerate(offsets)]


def _count_ramps(n_rows: int, n_covariates: int) -> int:
    """Ramps per covariate: as many as the rows support, that memory holds and that selection can sort out."""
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
    # These two are read first, since training moves the stack's own to the device.
    validation = stack.batches.validation
    selection = stack.selection
    train(stack, range(stack.schedule.steps), runtime)
    best = to_device(stack.best, _CPU)
    weights = [map_weights(itemgetter(group), best) for group in range(len(validation))]
    return _mixed(weights, validation, selection, data, prior)


def _grow_round(
    data: StackedRows, batches: Batches, n_covariates: int, settings: PortfolioSettings
) -> list[Round]:
    """For each group, the round of boosted trees."""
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
    """For each group, the round that weights these trained members on its validation rows."""
    rounds = []
    for group, (weights, batch) in enumerate(zip(by_group, validation, strict=True)):
        inputs = gather_inputs(batch.features, selection, batch.offset)
        outputs = compute_all([BY_NAME[name] for name in weights], weights, inputs)
        mixture = _mix_members(outputs, batch, group, data, prior)  # (folds, members)
        rounds.append(Round(weights, mixture.repeat_interleave(data.per_fold, 0), selection))
    return rounds


def _mix_members(outputs: Tensor, batch: Batch, group: int, data: StackedRows, prior: Prior) -> Tensor:
    """(folds, members) weights, non-negative and summing to at most 1, for (members, networks, rows) outputs."""
    response, curvature = Loss(data).linearized(group, batch.offset + outputs.mean(0), batch.target)
    root = (batch.weight * curvature).sqrt()  # (networks, rows)
    # A fold's networks are laid end to end: (members, folds, cases) and (folds, cases).
    design = (outputs * root).reshape(len(outputs), data.n_folds, -1).double().numpy()
    target = ((response - batch.offset) * root).reshape(data.n_folds, -1).double().numpy()
    mixtures = [_stacking_weights(design[:, fold].T, target[fold], prior) for fold in range(data.n_folds)]
    return torch.as_tensor(np.stack(mixtures), dtype=torch.float32)


def _stacking_weights(design: np.ndarray, target: np.ndarray, prior: Prior) -> np.ndarray:
    """The w ≥ 0 with Σ w ≤ 1 that minimizes ‖target − design · w‖², with the prior as extra rows."""
    # A column of zeros takes up the slack, and one heavy row holds the sum at 1.
    columns = np.column_stack([design, np.zeros(len(target))])  # (cases, members + 1)
    if prior.discount:
        target = _discounted(columns, target, prior.discount)
    if prior.rows:
        size = design.shape[1]
        noise = np.sqrt(prior.rows * (target @ target) / max(np.count_nonzero(target), 1))
        columns = np.vstack([columns, noise * np.eye(size, size + 1)])
        target = np.r_[target, np.full(size, noise * prior.weight / size)]
    heavy = _CONSTRAINT_WEIGHT * (np.linalg.norm(columns) + 1e-12)
    columns = np.vstack([columns, np.full(columns.shape[1], heavy)])
    solution, _ = nnls(columns, np.r_[target, heavy])
    weights = solution[:-1]
    return np.where(weights >= prior.least, weights, 0)


def _discounted(columns: np.ndarray, target: np.ndarray, discount: float) -> np.ndarray:
    """The target, with up to `discount` standard errors taken off its product with each column."""
    noise = np.sqrt((columns**2).T @ target**2)
    z = columns.T @ target / noise.clip(min=1e-300)
    # Clear evidence is hardly discounted, so that a real effect is not shrunk.
    taken_off = noise * discount**2 / z.clip(min=discount)
    return target - np.linalg.pinv(columns.T, rcond=_RANK_TOLERANCE) @ taken_off


def _add_round(by_group: list[Round], features: list[Tensor], offsets: list[Tensor]) -> list[Tensor]:
    """By group, the (networks, rows) predictions once this round is added."""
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
    held_out = torch.where(held, outputs, 0).sum(1)  # at most one network left each row out
    return torch.where(held.any(1), held_out, outputs[:, -1])
