"""θ̂ = θ₀ − H⁻¹ mean(g(θ₀)), and the covariance of its influence values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.data.unlabeled import MemoryShard, Shard
from torchss.errors import EstimationError
from torchss.inference.blocks import Block, Split, split_blocks
from torchss.inference.overlap import extrapolation_cov
from torchss.inference.score import Score
from torchss.inference.sums import Rows, Sums, sum_block
from torchss.inference.weighted import solve
from torchss.nuisance.crossfit import CrossFit
from torchss.runtime.execution import Runtime

_MOST_SMOOTH_STEPS = 30
_MOST_ROUGH_STEPS = 6


@dataclass(frozen=True)
class Solution:
    """The parameters of several targets side by side."""

    theta: np.ndarray
    cov: np.ndarray
    correction_cov: np.ndarray  # from the labeled rows' residual term alone: the paper's N = ∞ formula


class Job:
    """Scores of one split whose joint covariance is wanted, and the point that they have reached."""

    def __init__(self, split: Split, scores: Sequence[Score], rows: Rows = "all") -> None:
        self.split, self.scores, self.rows = split, scores, rows
        self.thetas = [score.start for score in scores]
        self.differentiate = [score.differentiable.nonzero()[:, 0].tolist() for score in scores]

    def sum_over(self, blocks: Iterable[Block], **options: Any) -> list[Sums]:
        options.setdefault("differentiate", self.differentiate)
        sums = None
        for block in blocks:
            own = sum_block(
                self.scores,
                self.thetas,
                block,
                rows=self.rows,
                n_clusters=self.split.study.n_clusters,
                **options,
            )
            _check_finite(own, self.scores, block)
            sums = own if sums is None else sums + own
        return [] if sums is None else [sums]

    def jacobians(self, sums: Sums) -> list[Tensor]:
        """H for each score: exact over all rows where that is possible, else from the weighted labeled rows."""
        exact, start, jacobians = sums.jacobian / sums.mass[:, None], 0, []
        for score, theta in zip(self.scores, self.thetas, strict=True):
            own = slice(start, start + len(theta))
            jacobian, start = exact[own, own], own.stop
            if not score.differentiable.all():
                weighted = score.weighted.jacobian(theta, score.smooth)
                jacobian = torch.where(score.differentiable[:, None], jacobian, weighted)
            jacobians.append(jacobian)
        return jacobians

    def steps(self, sums: Sums, jacobians: Sequence[Tensor]) -> list[Tensor]:
        means = (sums.total / sums.mass).split([len(theta) for theta in self.thetas])
        return [solve(jacobian, mean) for jacobian, mean in zip(jacobians, means, strict=True)]

    def step(self, sums: Sums, jacobians: Sequence[Tensor]) -> None:
        self.thetas = [
            theta - step for theta, step in zip(self.thetas, self.steps(sums, jacobians), strict=True)
        ]

    def pilot_sums(self) -> Sums:
        pieces = self.sum_over(self.split.labeled, spread="none")
        if self.rows == "all":
            pieces += self.sum_over(self.split.pilot, scale=self.split.pilot_scale, spread="none")
        return reduce(add, pieces)

    def converge(self) -> None:
        """Repeat the step on the pilot rows, so that the step over all rows starts next to the root."""
        smooth = all(score.smooth.all() for score in self.scores)
        damping, previous, jacobians = 1.0 + 0 * torch.cat(self.thetas), 0 * torch.cat(self.thetas), None
        for _ in range(_MOST_SMOOTH_STEPS if smooth else _MOST_ROUGH_STEPS):
            sums = self.pilot_sums()
            if jacobians is None:
                jacobians = self.jacobians(sums)
                error = torch.cat([_rough_error(s, h) for s, h in zip(self.scores, jacobians, strict=True)])
            elif smooth:
                jacobians = self.jacobians(sums)
            step = torch.cat(self.steps(sums, jacobians))
            if (step.abs() <= (1e-6 if smooth else 0.02) * error).all():
                return
            # Across a jump of ψ, full steps would bounce from side to side.
            damping = torch.where(
                (step * previous < 0) & (step.abs() > previous.abs() / 2), damping / 2, damping
            )
            moved = torch.cat(self.thetas) - damping * step
            self.thetas, previous = list(moved.split([len(theta) for theta in self.thetas])), step
        if smooth and not (step.abs() <= 0.1 * error).all():
            raise EstimationError(
                "The doubly robust equation has no root near the weighted one: repeated steps did not settle. "
                "Check overlap and psi, or take a single step with steps=1."
            )


def _rough_error(score: Score, jacobian: Tensor) -> Tensor:
    """Standard errors of the weighted estimate, as a yardstick for steps."""
    influence = solve(jacobian, score.weighted.values(score.start).T) * score.weighted.sample.weight
    return influence.norm(dim=1) + 1e-7 * score.start.abs() + 1e-9 * influence.norm()


def _check_finite(sums: Sums, scores: Sequence[Score], block: Block) -> None:
    if sums.total.is_meta or sums.total.isfinite().all():
        return
    for score in scores:
        block.check_finite(score.target.arm)
    raise EstimationError(
        "psi returned NaN or infinity on some rows. It is evaluated at every row's covariates, unlabeled rows "
        "included, and across the range of observed outcomes. Check its domain."
    )


def one_step(jobs: Sequence[Job], steps: int | None, runtime: Runtime) -> list[Solution]:
    """Solve the jobs, sharing each pass over the unlabeled rows among them."""
    converged = []
    for job in jobs:
        converged.append(steps is None and not any(score.needs_refit for score in job.scores))
        if converged[-1]:
            job.converge()
        for _ in range((steps or 1) - 1):
            pilot = job.pilot_sums()
            job.step(pilot, job.jacobians(pilot))
            for score, theta in zip(job.scores, job.thetas, strict=True):
                score.refit(job.split, theta, runtime)

    sums = _full_pass(jobs, runtime)
    jacobians = [job.jacobians(own) for job, own in zip(jobs, sums, strict=True)]
    for job, own, jacobian in zip(jobs, sums, jacobians, strict=True):
        job.step(own, jacobian)
    # A converged job has hardly moved, so the same pass serves for its variance.
    moved = [index for index, done in enumerate(converged) if not done]
    for index, own in zip(moved, _full_pass([jobs[index] for index in moved], runtime), strict=True):
        sums[index] = own
    return [_solution(*arguments) for arguments in zip(jobs, sums, jacobians, strict=True)]


def _solution(job: Job, sums: Sums, jacobians: Sequence[Tensor]) -> Solution:
    study = job.split.study
    identities = [torch.eye(len(jacobian)).to(jacobian) for jacobian in jacobians]
    inverse = torch.block_diag(*map(solve, jacobians, identities))
    clusters = len(np.unique(study.labeled.cluster))

    allowance = torch.block_diag(
        *(extrapolation_cov(*own, job.split.labeled) for own in zip(job.scores, job.thetas, strict=True))
    )

    def sandwich(own: Sums) -> np.ndarray:
        scatter = own.scatter(study.n_clusters > 0) / sums.mass.outer(sums.mass)
        cov = (inverse @ (scatter + allowance) @ inverse.T).cpu().numpy()
        return (cov + cov.T) / 2 * (clusters / (clusters - 1) if study.n_clusters else 1)

    (correction,) = job.sum_over(job.split.labeled, spread="correction", differentiate=())
    return Solution(torch.cat(job.thetas).cpu().numpy(), sandwich(sums), sandwich(correction))


def _full_pass(jobs: Sequence[Job], runtime: Runtime) -> list[Sums]:
    pieces = [job.sum_over(job.split.labeled) for job in jobs]
    streamed = []
    for job, own in zip(jobs, pieces, strict=True):
        if job.rows == "all" and job.split.pilot_is_whole:
            own += job.sum_over(job.split.pilot)
        elif job.rows == "all":
            streamed.append((job, own))
    if streamed:
        split = streamed[0][0].split
        work = _ShardWork(
            [(job.split.fit, job.scores, job.thetas, job.differentiate) for job, _ in streamed],
            split.study.n_clusters,
            split.device,
        )
        # Adding in shard order makes the result the same for any number of workers.
        for totals in runtime.map(
            work, split.study.unlabeled.shards or [MemoryShard(split.study.unlabeled.sample)]
        ):
            for (_, own), total in zip(streamed, totals, strict=False):
                own.append(total)
    return [reduce(add, own) for own in pieces]


@dataclass(frozen=True)
class _ShardWork:
    """What a worker needs to sum scores over a shard. It holds no unlabeled rows."""

    jobs: list[tuple[CrossFit, Sequence[Score], list[Tensor], list[list[int]]]]
    n_clusters: int
    device: torch.device

    def __call__(self, shard: Shard) -> list[Sums]:
        totals: dict[int, Sums] = {}
        fits = {id(fit): fit for fit, *_ in self.jobs}
        for chunk in shard.chunks():
            for block in (block for fit in fits.values() for block in split_blocks(chunk, fit, self.device)):
                for index, (fit, scores, thetas, differentiate) in enumerate(self.jobs):
                    if fit is block.fit:
                        own = sum_block(
                            scores, thetas, block, n_clusters=self.n_clusters, differentiate=differentiate
                        )
                        _check_finite(own, scores, block)
                        totals[index] = totals[index] + own if index in totals else own
        return [totals[index] for index in sorted(totals)]
