"""Training a portfolio: size it to the data, run its three rounds, and weight their members.

The first round fits simple networks to all features, and the second fits interactions to selected inputs. The third has
the members that need no gradients: trees, a ridge, a stepwise regression and a Gaussian process. After each round,
`mixture` weights its members. `OUTCOME` and `PROPENSITY` hold the settings of the two nuisance models.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from torchss.learners.lightning.trainer import train
from torchss.learners.networks.boosting import Boosting, grow_trees
from torchss.learners.networks.features import Features
from torchss.learners.networks.loss import Loss
from torchss.learners.networks.members import (
    FIRST_ROUND,
    SECOND_ROUND,
    THIRD_ROUND,
    InputSpace,
    Kinks,
    Member,
    Pairs,
    Process,
    Ridge,
    SparseLinear,
    Stepwise,
    Trees,
    Weights,
    map_weights,
)
from torchss.learners.networks.mixture import Prior, mix_round
from torchss.learners.networks.portfolio import Portfolio, Round
from torchss.learners.networks.process import fit_process
from torchss.learners.networks.ridge import TreatmentScreen, fit_ridge
from torchss.learners.networks.selection import select_inputs
from torchss.learners.networks.stack import Schedule, Stack
from torchss.learners.networks.stacked_rows import Batch, StackedRows, growth
from torchss.learners.networks.stepwise import fit_stepwise
from torchss.learners.networks.working import WorkingRows
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

# A number that goes with a power holds for a small sample, and is multiplied by growth(rows) to that power.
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
_SMALL_ROWS = 1_000  # up to these, the second round and the trees find nothing that the third round misses
_LARGE_ROWS = 5_000  # past these it is the other way round, and the members that are solved for grow slow

_BAGGING = 0.5  # the inner networks' mean is steadier, and the final network has seen more rows

# Rows × features × networks in one step. Below it, launching a step's many small kernels should cost a GPU more
# than their arithmetic costs a CPU.
GPU_STEP_CELLS = 20_000_000
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Population:
    """A sample of all rows, from which the covariates are scaled."""

    x: np.ndarray
    arm: np.ndarray | None = None  # −1 on the rows whose treatment may not be learned from


@dataclass(frozen=True)
class PortfolioSettings:
    """How long each round trains, and how far it is trusted."""

    first_steps: int  # for a small sample; more steps lower the penalty more gently, and take longer
    first_power: float
    second_steps: int
    second_prior: Prior
    trees: Boosting
    third_prior: Prior | None  # None takes the trees whole
    effort: float = 1
    without: Sequence[str] = ()  # names of members
    idle_when_small: Sequence[str] = ()  # members that add nothing to the others on a small sample

    def members(self, candidates: Sequence[Member], data: StackedRows) -> list[Member]:
        """Those of the candidates that are worth their time on these rows."""
        left_out = set(self.without)
        if data.n_rows <= _SMALL_ROWS:
            left_out.update(self.idle_when_small)
            if data.units.binary.any() and Trees.name not in self.without:
                left_out.discard(Trees.name)  # one step of reweighting is too few for sharp log odds
        if data.n_rows > _LARGE_ROWS:
            left_out.update([Ridge.name, Stepwise.name, Process.name])
        return [member for member in candidates if member.name not in left_out]

    def adjusted(self, effort: float, without: Sequence[str]) -> "PortfolioSettings":
        return replace(self, effort=effort, without=(*self.without, *without))

    def first_schedule(self, n_rows: int) -> Schedule:
        steps = self._steps(self.first_steps * growth(n_rows) ** self.first_power)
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
    first_steps=80,
    first_power=0.3,  # on a large sample the networks work without the members that are solved for
    second_steps=100,
    second_prior=Prior(discount=1.0),
    # A rival to the networks, which stops a little late since the mixture shrinks it.
    trees=Boosting(n_trees=50, depth=4, rate=0.2, ridge=3, afresh=True, overshoot=1.5),
    # The networks' stops and weights were chosen on the same validation rows, which therefore flatter them.
    third_prior=Prior(rows=3, optimism=5, pooling=0.5, entry=1),
    idle_when_small=(SparseLinear.name, Pairs.name, Kinks.name, Trees.name),
)
PROPENSITY = PortfolioSettings(
    first_steps=70,  # fewer, since it usually has far more rows to pay for
    first_power=0.2,  # the penalty has only a little further to fall with more rows
    second_steps=30,
    second_prior=Prior(discount=2.0),  # noise in its tails becomes large weights
    # Overfitted on purpose. What shrinkage leaves out of both models biases the estimate, and noise does not.
    trees=Boosting(n_trees=28, depth=3, rate=0.3, ridge=20, afresh=False, overshoot=2, extra=20),
    third_prior=None,
    # Treatments say too little, row for row, to start afresh.
    without=(Kinks.name, Ridge.name, Stepwise.name, Process.name),
)


def train_portfolio(
    data: StackedRows, population: Population, settings: PortfolioSettings, runtime: Runtime
) -> tuple[Portfolio, list[Tensor]]:
    """The portfolio, and by group the (folds, rows) predictions for its rows, validated where possible."""
    input_layer = Features.fit(population.x, _count_ramps(data.n_rows, population.x.shape[1]))
    space = _input_space(input_layer, data.n_rows)
    features = _features_by_group(input_layer, data)
    step_cells = data.n_rows / data.n_batches * len(features[0]) * data.n_networks
    runtime = runtime.for_work(step_cells >= GPU_STEP_CELLS, mps=False)

    offsets = [torch.zeros_like(target) for target in data.target]  # by group, each (networks, rows)
    members = settings.members(FIRST_ROUND, data)
    stack = Stack(members, space, data, data.batches(features, offsets), settings.first_schedule(data.n_rows))
    first = _train_round(stack, data, Prior(), runtime.portion(0, 0.5).named("round1"))
    rounds = [[_bagged(trained, data) for trained in first]]
    offsets = _add_round(rounds[-1], features, offsets)
    curves = stack.curves
    importance = torch.as_tensor(stack.importance).to(_CPU)
    del stack  # frees its batches before the next ones are made

    batches = data.batches(features, offsets)
    selection = select_inputs(importance, input_layer, batches.training, Loss(data), space.growth)
    n_chosen = int((selection.features[0] < input_layer.n_covariates).sum())
    if members := settings.members(SECOND_ROUND, data):
        space = replace(space, n_selected=selection.n_inputs, n_chosen=n_chosen)
        stack = Stack(members, space, data, batches, settings.second_schedule(data.n_rows), selection)
        portion = runtime.portion(0.5, 1).named("round2")
        rounds.append(_train_round(stack, data, settings.second_prior, portion))
        offsets = _add_round(rounds[-1], features, offsets)
        curves = curves + stack.curves
        batches = data.batches(features, offsets)

    third: dict[str, list[Weights]] = {}  # by member, and then by group
    names = [member.name for member in settings.members(THIRD_ROUND, data)]
    if set(names) - {Trees.name}:
        validated = [_validated(output, group, data) for group, output in enumerate(offsets)]
        rows = WorkingRows.of(data, features, validated)
        leading = selection.features[data.final, :n_chosen]  # (folds, covariates)
        by_fold = input_layer.by_covariate(importance).unflatten(0, (data.n_folds, -1)).mean(1)
        third = _solve_members(
            names, rows, input_layer, population, leading, by_fold.gather(1, leading), data.folds.seed
        )
    if Trees.name in names:
        boosting = settings.boosting(data.n_rows)
        third[Trees.name] = grow_trees(data, batches, input_layer.n_covariates, boosting)
    if third:
        rounds.append(_third_round(third, batches.validation, data, settings.third_prior))
        offsets = _add_round(rounds[-1], features, offsets)

    by_group = [[trained.networks(data.final) for trained in each] for each in zip(*rounds, strict=True)]
    portfolio = Portfolio(input_layer, data.units, by_group, torch.stack(curves).to(_CPU))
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
    return mix_round(weights, validation, selection, data, prior)


def _solve_members(
    names: Sequence[str],
    rows: WorkingRows,
    input_layer: Features,
    population: Population,
    leading: Tensor,
    importance: Tensor,
    seed: int,
) -> dict[str, list[Weights]]:
    """By member and then by arm, the weights of the named members that least squares can solve for.

    `leading` lists each fold's leading covariates, and `importance` is how much the lasso used each of those.
    """
    z = input_layer.scaled(population.x)
    solved = {}
    if Ridge.name in names:
        solved[Ridge.name] = fit_ridge(rows, input_layer, _screen(z, population.arm))
    if Stepwise.name in names:
        solved[Stepwise.name] = fit_stepwise(rows, input_layer.n_covariates, leading)
    if Process.name in names:
        solved[Process.name] = fit_process(rows, z, leading, importance, seed)
    return solved


def _screen(z: Tensor, arm: np.ndarray | None) -> TreatmentScreen:
    """From the population's scaled (covariates, rows), on those rows whose arm may be used."""
    if arm is None:
        return TreatmentScreen.empty(len(z))
    is_usable = torch.as_tensor(arm >= 0)
    return TreatmentScreen.fit(z[:, is_usable], torch.as_tensor(arm)[is_usable].long())


def _third_round(
    by_member: dict[str, list[Weights]], validation: list[Batch], data: StackedRows, prior: Prior | None
) -> list[Round]:
    """For each group, the round of the members that were fitted without gradients."""
    by_group = [
        dict(zip(by_member, weights, strict=True)) for weights in zip(*by_member.values(), strict=True)
    ]
    if prior is not None:
        return mix_round(by_group, validation, None, data, prior)
    whole = torch.ones(data.n_networks, len(by_member), dtype=torch.float32)
    return [Round(weights, whole, None) for weights in by_group]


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
