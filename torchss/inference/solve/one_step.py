"""Scores that are solved together, and the step θ ← θ − H⁻¹ mean(g(θ))."""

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

# MERGED: Scores that are solved together, and the step θ ← θ − H⁻¹ mean(g(θ)).


# Steps on a smooth ψ converge fast or never. Those on a ψ with jumps end by bouncing between neighbouring rows.
_MOST_SMOOTH_STEPS, _MOST_ROUGH_STEPS = 30, 6
_SMOOTH_SETTLED, _ROUGH_SETTLED = 1e-6, 0.02  # standard errors
_UNSETTLED = 0.1  # standard errors: a last step this long would change the interval
_ROUNDING_OF_THETA, _ROUNDING_OF_ERRORS = 1e-7, 1e-9  # floors for a parameter whose standard error is zero


class ScoreSystem:
    """The scores of one split whose joint covariance is wanted, and the point that they have reached."""

    def __init__(self, split: Split, starts: Sequence[Start], scores: Sequence[Score]) -> None:
        self.split, self.starts, self.scores = split, starts, scores
        self.thetas = [start.theta for start in starts]
        self._differentiate = [start.differentiable.nonzero()[:, 0].tolist() for start in starts]

    @property
    def summands(self) -> Summands:
        return Summands(self.scores, self.thetas, self._differentiate, self.split.study.n_clusters)

    @property
    def steps_are_cheap(self) -> bool:
        return all(stage.holds_everywhere for score in self.scores for stage in score.stages)

    def pilot_sums(self) -> Sums:
        summands, split = replace(self.summands, second_moments=False), self.split
        return reduce(add, summands.over(split.labeled) + summands.over(split.pilot, split.pilot_scale))

    def jacobians(self, sums: Sums) -> list[Tensor]:
        """H for each score: exact over all rows where that is possible, else from the weighted labeled rows."""
        exact, first, jacobians = sums.jacobian / sums.mass[:, None], 0, []
        for start, theta in zip(self.starts, self.thetas, strict=True):
            components = slice(first, first + len(theta))
            jacobian, first = exact[components, components], components.stop
            if not start.differentiable.all():
                weighted = start.weighted.jacobian(theta, start.smooth)
                jacobian = torch.where(start.differentiable[:, None], jacobian, weighted)
            jacobians.append(jacobian)
        return jacobians

    def step(self, sums: Sums, jacobians: Sequence[Tensor]) -> None:
        self._move(-self._newton_step(sums, jacobians))

    def refit(self, runtime: Runtime) -> None:
        if not self.steps_are_cheap:
            pairs = zip(self.starts, self.thetas, strict=True)
            self.scores = [
                start.score(self.split, theta, runtime).up_to(len(self.scores[0].stages))
                for start, theta in pairs
            ]

    def converge(self) -> None:
        """Repeat the step on the pilot rows, so that the step over all rows starts next to the root."""
        smooth = all(start.smooth.all() for start in self.starts)
        damping, previous, jacobians = 1.0 + 0 * torch.cat(self.thetas), 0 * torch.cat(self.thetas), None
        for _ in range(_MOST_SMOOTH_STEPS if smooth else _MOST_ROUGH_STEPS):
            sums = self.pilot_sums()
            if jacobians is None:
                jacobians = self.jacobians(sums)
                error = torch.cat([_rough_error(*pair) for pair in zip(self.starts, jacobians, strict=True)])
            elif smooth:
                jacobians = self.jacobians(sums)
            step = self._newton_step(sums, jacobians)
            if (step.abs() <= (_SMOOTH_SETTLED if smooth else _ROUGH_SETTLED) * error).all():
                return
            # Across a jump of ψ, full steps would bounce from side to side.
            bounced = (step * previous < 0) & (step.abs() > previous.abs() / 2)
            damping, previous = torch.where(bounced, damping / 2, damping), step
            self._move(-damping * step)
        if smooth and not (step.abs() <= _UNSETTLED * error).all():
            raise EstimationError(
                "The doubly robust equation has no root near the weighted one: repeated steps did not settle. "
                "Check overlap and psi, or take a single step with steps=1."
            )

    def _newton_step(self, sums: Sums, jacobians: Sequence[Tensor]) -> Tensor:
        means = (sums.total / sums.mass).split([len(theta) for theta in self.thetas])
        return torch.cat([solve(jacobian, mean) for jacobian, mean in zip(jacobians, means, strict=True)])

    def _move(self, change: Tensor) -> None:
        self.thetas = list((torch.cat(self.thetas) + change).split([len(theta) for theta in self.thetas]))
        for start, theta in zip(self.starts, self.thetas, strict=True):
            start.require_near(theta)


def _rough_error(start: Start, jacobian: Tensor) -> Tensor:
    """Standard errors of the weighted estimate, as a yardstick for steps, and never below rounding."""
    influence = solve(jacobian, start.weighted.values(start.theta).T) * start.weighted.sample.weight
    return (
        influence.norm(dim=1)
        + _ROUNDING_OF_THETA * start.theta.abs()
        + _ROUNDING_OF_ERRORS * influence.norm()
    )


# MERGED: One pass over every row, shared by all the systems that need one.


def full_pass(systems: Sequence[ScoreSystem], runtime: Runtime) -> list[Sums]:
    pieces = {system: system.summands.over(system.split.labeled) for system in systems}
    streamed = [system for system in systems if system.split.shards]
    for system in pieces.keys() - streamed:
        pieces[system] += system.summands.over(system.split.pilot)
    if streamed:
        work = _ShardWork([(system.split.nuisances, system.summands) for system in streamed])
        # Adding in shard order makes the result the same for any number of workers.
        for totals in runtime.stream(work, streamed[0].split.shards):
            for system, total in zip(streamed, totals, strict=True):
                pieces[system] = [reduce(add, pieces[system] + total)]
    return [reduce(add, pieces[system]) for system in systems]


@dataclass(frozen=True)
class _ShardWork:
    """What a worker needs to sum scores over a shard."""

    wanted: list[tuple[Nuisances, Summands]]

    def __call__(self, shard: Shard) -> list[list[Sums]]:
        totals: list[list[Sums]] = [[] for _ in self.wanted]
        distinct = {id(nuisances): nuisances for nuisances, _ in self.wanted}.values()
        for chunk in shard.chunks():
            for block in (block for nuisances in distinct for block in nuisances.blocks(chunk)):
                for total, (nuisances, summands) in zip(totals, self.wanted, strict=True):
                    if nuisances is block.nuisances:
                        total[:] = [reduce(add, total + summands.over([block]))]
        return totals
