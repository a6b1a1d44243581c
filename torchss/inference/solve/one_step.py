"""The one-step estimator θ̂ = θ₀ − H⁻¹ mean(g(θ₀)), for any scores (Chakrabortty and Dai, 2022).

θ₀ is the inverse-probability-weighted estimate, g the score and H = ∂Eψ/∂θ. This is one step of Newton's method.
From a poor start it leaves some bias, so by default it is repeated on the pilot rows until it settles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from torchss.data.unlabeled.shards import Shard
from torchss.errors import EstimationError
from torchss.inference.blocks import Nuisances, Split
from torchss.inference.score.terms import Score
from torchss.inference.solve.start import Start
from torchss.inference.solve.sums import Summands, Sums
from torchss.inference.solve.weighted import solve
from torchss.runtime.execution import Runtime

_MOST_SMOOTH_STEPS = 30  # steps on a smooth ψ converge fast or never
_MOST_ROUGH_STEPS = 6  # those on a ψ with jumps end by bouncing between neighbouring rows
_SMOOTH_SETTLED = 1e-6  # standard errors
_ROUGH_SETTLED = 0.02  # standard errors, which is about the distance between neighbouring rows
_UNSETTLED = 0.1  # standard errors: a last step this long would change the interval
# Floors for a parameter whose standard error is zero.
_ROUNDING_OF_THETA = 1e-7
_ROUNDING_OF_ERRORS = 1e-9


class ScoreSystem:
    """The scores of one split whose joint covariance is wanted, and the point that they have reached."""

    def __init__(self, split: Split, starts: Sequence[Start], scores: Sequence[Score]) -> None:
        self.split = split
        self.starts = starts
        self.scores = scores
        self.thetas = [start.theta for start in starts]
        self._differentiate = [start.differentiable.nonzero()[:, 0].tolist() for start in starts]

    @property
    def summands(self) -> Summands:
        return Summands(self.scores, self.thetas, self._differentiate, self.split.study.n_clusters)

    @property
    def steps_are_cheap(self) -> bool:
        """Whether θ can move without training any model again."""
        return all(phi.holds_everywhere for score in self.scores for phi in score.conditionals)

    def pilot_sums(self) -> Sums:
        """First moments over the labeled rows and the pilot rows, which stand for all unlabeled ones."""
        summands = replace(self.summands, second_moments=False)
        labeled = summands.over(self.split.labeled)
        unlabeled = summands.over(self.split.pilot, self.split.pilot_scale)
        return reduce(add, labeled + unlabeled)

    def jacobians(self, sums: Sums) -> list[Tensor]:
        """H for each score: exact over all rows where that is possible, else from the weighted labeled rows."""
        exact = sums.jacobian / sums.mass[:, None]
        jacobians = []
        first = 0
        for start, theta in zip(self.starts, self.thetas, strict=True):
            components = slice(first, first + len(theta))
            first = components.stop
            jacobian = exact[components, components]
            if not start.differentiable.all():
                weighted = start.weighted.jacobian(theta, start.smooth)
                jacobian = torch.where(start.differentiable[:, None], jacobian, weighted)
            jacobians.append(jacobian)
        return jacobians

    def step(self, sums: Sums, jacobians: Sequence[Tensor]) -> None:
        """θ ← θ − H⁻¹ mean(g(θ))."""
        self._move(-self._newton_step(sums, jacobians))

    def refit(self, runtime: Runtime) -> None:
        """Regress ψ at the present θ, for outcome models that know only a mean."""
        if self.steps_are_cheap:
            return
        uses_surrogates = self.scores[0].reads_surrogates
        scores = []
        for start, theta in zip(self.starts, self.thetas, strict=True):
            score = start.score(self.split, theta, runtime)
            scores.append(score if uses_surrogates else score.without_surrogates())
        self.scores = scores

    def converge(self) -> None:
        """Repeat the step on the pilot rows, so that the step over all rows starts next to the root."""
        smooth = all(start.smooth.all() for start in self.starts)
        most_steps = _MOST_SMOOTH_STEPS if smooth else _MOST_ROUGH_STEPS
        settled = _SMOOTH_SETTLED if smooth else _ROUGH_SETTLED
        damping = torch.ones_like(torch.cat(self.thetas))
        previous = torch.zeros_like(damping)
        for count in range(most_steps):
            sums = self.pilot_sums()
            if count == 0 or smooth:
                jacobians = self.jacobians(sums)
            if count == 0:
                error = torch.cat([_rough_error(*pair) for pair in zip(self.starts, jacobians, strict=True)])
            step = self._newton_step(sums, jacobians)
            if (step.abs() <= settled * error).all():
                return
            # Across a jump of ψ, full steps would bounce from side to side.
            bounced = (step * previous < 0) & (step.abs() > previous.abs() / 2)
            damping = torch.where(bounced, damping / 2, damping)
            previous = step
            self._move(-damping * step)
        if smooth and not (step.abs() <= _UNSETTLED * error).all():
            raise EstimationError(
                "The doubly robust equation has no root near the weighted one: repeated steps did not settle. "
                "Check overlap and psi, or take a single step with steps=1."
            )

    def _newton_step(self, sums: Sums, jacobians: Sequence[Tensor]) -> Tensor:
        means = self._by_score(sums.total / sums.mass)
        return torch.cat([solve(jacobian, mean) for jacobian, mean in zip(jacobians, means, strict=True)])

    def _move(self, change: Tensor) -> None:
        self.thetas = self._by_score(torch.cat(self.thetas) + change)
        for start, theta in zip(self.starts, self.thetas, strict=True):
            start.require_near(theta)

    def _by_score(self, values: Tensor) -> list[Tensor]:
        return list(values.split([len(theta) for theta in self.thetas]))


def _rough_error(start: Start, jacobian: Tensor) -> Tensor:
    """Standard errors of the weighted estimate, as a yardstick for steps, and never below rounding."""
    influence = solve(jacobian, start.weighted.values(start.theta).T) * start.weighted.sample.weight
    return (
        influence.norm(dim=1)
        + _ROUNDING_OF_THETA * start.theta.abs()
        + _ROUNDING_OF_ERRORS * influence.norm()
    )


@dataclass(frozen=True)
class LastStep:
    """What the variance needs of a solved system: its sums over every row, and H for each score."""

    sums: Sums
    jacobians: list[Tensor]


def one_step(
    systems: Sequence[ScoreSystem], steps: int | None, runtime: Runtime
) -> dict[ScoreSystem, LastStep]:
    """Move each system to its estimate. Only the last step sees every row, and those before it the pilot rows."""
    unsettled = []
    for system in systems:
        if steps is None and system.steps_are_cheap:
            system.converge()
            continue
        unsettled.append(system)
        for _ in range((steps or 1) - 1):
            pilot = system.pilot_sums()
            system.step(pilot, system.jacobians(pilot))
            system.refit(runtime)

    sums = _full_pass(systems, runtime)
    jacobians = {system: system.jacobians(sums[system]) for system in systems}
    for system in systems:
        system.step(sums[system], jacobians[system])
    # A settled system has hardly moved, so the same pass serves for its variance.
    sums |= _full_pass(unsettled, runtime)
    return {system: LastStep(sums[system], jacobians[system]) for system in systems}


def _full_pass(systems: Sequence[ScoreSystem], runtime: Runtime) -> dict[ScoreSystem, Sums]:
    """Each system's sums over every row. All systems share one reading of the streamed rows."""
    sums = {}
    streamed = []
    for system in systems:
        pieces = system.summands.over(system.split.labeled)
        if system.split.shards:
            streamed.append(system)
        else:
            pieces += system.summands.over(system.split.pilot)
        sums[system] = reduce(add, pieces)
    if streamed:
        work = _ShardWork([(system.split.nuisances, system.summands) for system in streamed])
        # Adding in shard order makes the result the same for any number of workers.
        for totals in runtime.stream(work, streamed[0].split.shards):
            for system, total in zip(streamed, totals, strict=True):
                sums[system] = reduce(add, total, sums[system])
    return sums


@dataclass(frozen=True)
class _ShardWork:
    """What a worker needs to sum scores over a shard."""

    wanted: list[tuple[Nuisances, Summands]]

    def __call__(self, shard: Shard) -> list[list[Sums]]:
        """For each entry of `wanted`, one total, or none if the shard is empty."""
        totals: list[list[Sums]] = [[] for _ in self.wanted]
        # Systems with the same nuisances share each block, and so its predictions.
        distinct = {id(nuisances): nuisances for nuisances, _ in self.wanted}.values()
        blocks = (block for chunk in shard.chunks() for each in distinct for block in each.blocks(chunk))
        for block in blocks:
            for index, (nuisances, summands) in enumerate(self.wanted):
                if nuisances is block.nuisances:
                    totals[index] = [reduce(add, totals[index] + summands.over([block]))]
        return totals
