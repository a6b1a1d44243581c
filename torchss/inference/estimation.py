"""From estimands to results: set up the engine's jobs, then pool and contrast their solutions."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchss.data.arms import find_arm
from torchss.data.study import Study
from torchss.errors import InputError
from torchss.estimands.base import Estimand, Inversion
from torchss.estimands.columns import Columns
from torchss.inference.blocks import Split
from torchss.inference.engine import Job, Solution, one_step
from torchss.inference.joint import Joint, pool
from torchss.inference.score import Score, Target
from torchss.inference.sums import Rows
from torchss.results.result import Arms, Context, Result
from torchss.runtime.execution import Runtime


@dataclass(frozen=True)
class _SplitJobs:
    main: Job
    bands: dict[int, tuple[Inversion, Job]]  # by position among the targets

    def all(self) -> list[Job]:
        return [self.main, *(job for _, job in self.bands.values())]


class Question:
    """One estimand, asked of every split of a fit."""

    def __init__(self, estimand: Estimand, splits: Sequence[Split], arm: Hashable, runtime: Runtime) -> None:
        study = self.study = splits[0].study
        self.estimand = estimand
        self.equation = estimand.equation(
            Columns(study.covariates, study.labeled.x, study.unlabeled.sample.x)
        )
        self.only_arm = None if arm is None else find_arm(study.arms, arm, "arm")
        self.targets = _targets(estimand, study, self.only_arm)
        self.doubts: dict[tuple[int, str], str] = {}
        self.jobs: dict[Rows, list[_SplitJobs]] = {"all": [], "labeled": []}
        for split in splits:
            self._add_split(split, runtime)

    def _add_split(self, split: Split, runtime: Runtime) -> None:
        scores = [Score(split, self.equation, target, runtime) for target in self.targets]
        bands = {}
        for position, score in enumerate(scores):
            level = self.study.arms[score.target.arm]
            for message in score.doubts():
                # Splits word the same doubt with slightly different figures; its opening identifies it.
                key = (score.target.arm, message.split(":")[0])
                self.doubts.setdefault(key, message if level is None else f"Arm {level!r}: {message}")
            inversion = self.equation.inversion and self.equation.inversion(score.weighted.sample)
            if inversion:
                bands[position] = inversion, Score(split, inversion.equation, score.target, runtime)
        for rows in list(self.jobs)[: 2 if self.study.unlabeled.n_rows else 1]:
            own = {key: (inversion, Job(split, [score], rows)) for key, (inversion, score) in bands.items()}
            self.jobs[rows].append(_SplitJobs(Job(split, scores, rows), own))

    def result(self, solutions: dict[Job, Solution], context: Context) -> Result:
        """Pool the splits, and form the effect and the result of each arm."""
        pooled = {
            rows: self._sorted(pool([self._joint(jobs, solutions) for jobs in splits]))
            for rows, splits in self.jobs.items()
            if splits
        }
        study, names = self.study, tuple(self.equation.names)
        context = replace(
            context,
            warnings=(*context.warnings, *self.doubts.values()),
            curve=self.estimand.curve(),
            request=f"{self.estimand!r}{context.request}",
        )

        def build(
            names: Sequence[str],
            function: Callable[[Tensor], Tensor],
            title: str,
            arms: Arms,
            log_scale: bool = False,
        ) -> Result:
            own = replace(context, title=title, log_scale=log_scale)
            comparison = None
            if "labeled" in pooled:
                arms_alone = Arms({level: arm.labeled_only or arm for level, arm in arms.items()})
                alone = replace(own, title=f"{title} (labeled rows only)", n_unlabeled=0)
                comparison = Result(tuple(names), arms_alone, None, pooled["labeled"].apply(function), alone)
            return Result(tuple(names), arms, comparison, pooled["all"].apply(function), own)

        subject = f"{type(self.estimand).__name__} of {study.roles.outcome}"
        if study.roles.treatment is None:
            transform = partial(self._transformed, [(0,)])
            own_names = self.estimand.transformed_names(
                names, len(transform(torch.tensor(pooled["all"].theta))), False
            )
            return build(own_names, transform, subject, Arms())

        arms = {}
        for arm in sorted({target.arm for target in self.targets}):
            positions = [position for position, target in enumerate(self.targets) if target.arm == arm]
            suffixes = [f" among {study.arms[self.targets[position].among or 0]}" for position in positions]
            title = f"{study.roles.outcome} had {study.roles.treatment} been {study.arms[arm]}"
            arms[study.arms[arm]] = build(
                _expand(names, suffixes), partial(self._parameters, positions), title, Arms()
            )
        if self.only_arm is not None:
            return arms[study.arms[self.only_arm]]

        treated = range(1, len(study.arms))
        among = [arm if self.estimand.among_treated else None for arm in treated]
        pairs = [
            (self.targets.index(Target(arm, population)), self.targets.index(Target(0, population)))
            for arm, population in zip(treated, among, strict=True)
        ]
        size = len(self._transformed(pairs[:1], torch.tensor(pooled["all"].theta)))
        suffixes = [f" [{study.arms[arm]} vs {study.arms[0]}]" for arm in treated]
        versus = f"{', '.join(str(study.arms[arm]) for arm in treated)} against {study.arms[0]}"
        return build(
            _expand(self.estimand.transformed_names(names, size, True), suffixes),
            partial(self._transformed, pairs),
            f"{subject}, for {study.roles.treatment} = {versus}",
            arms=Arms(arms),
            log_scale=self.estimand.log_scale,
        )

    def _parameters(self, positions: Sequence[int], theta: Tensor) -> Tensor:
        chosen = theta.reshape(len(self.targets), -1)[list(positions)]
        return (chosen if self.equation.report is None else chosen @ self.equation.report.T).flatten()

    def _transformed(self, groups: Sequence[Sequence[int]], theta: Tensor) -> Tensor:
        parts = ([self._parameters([position], theta) for position in group] for group in groups)
        return torch.cat([self.estimand.transform(*arms) for arms in parts])

    def _joint(self, jobs: _SplitJobs, solutions: dict[Job, Solution]) -> Joint:
        solution = solutions[jobs.main]
        joint = Joint(solution.theta, solution.cov, solution.correction_cov)
        if not jobs.bands:
            return joint
        table, size = joint.tabulated(), len(solution.theta) // len(self.targets)
        for position, (inversion, job) in jobs.bands.items():
            band, own = solutions[job], slice(position * size, (position + 1) * size)
            bounds = inversion.invert(band.theta, np.sqrt(band.cov.diagonal().clip(min=0)))
            table.replaced[own], table.lower[:, own], table.upper[:, own] = (
                bounds.replaced,
                bounds.lower,
                bounds.upper,
            )
        return joint.with_bounds(table, table.upper[0])

    def _sorted(self, joint: Joint) -> Joint:
        """Rearrangement (Chernozhukov, Fernández-Val and Galichon, 2010), which leaves the limit law as it is."""
        curve = self.estimand.curve()
        if curve is None:
            return joint
        theta = joint.theta.reshape(len(self.targets), -1).copy()
        theta[:, np.argsort(curve[1])] = np.sort(theta, axis=1)
        return replace(joint, theta=theta.ravel())


def _targets(estimand: Estimand, study: Study, only_arm: int | None) -> list[Target]:
    arms = range(len(study.arms))
    if len(arms) == 1 and estimand.needs_treatment:
        raise InputError(
            f"{type(estimand).__name__} compares arms, and this fit has no treatment. Name a treatment in the "
            "fit, or ask for a parameter such as Mean or Quantile."
        )
    targets = [Target(arm) for arm in arms]
    if estimand.among_treated:
        targets = [Target(arm, treated) for treated in arms[1:] for arm in (0, treated)]
    return [target for target in targets if only_arm in (None, target.arm)]


def _expand(names: Sequence[str], suffixes: Sequence[str]) -> list[str]:
    return [name + suffix for suffix in (suffixes if len(suffixes) > 1 else [""]) for name in names]


def answer(
    questions: Sequence[Question], context: Context, steps: int | None, paper_variance: bool, runtime: Runtime
) -> list[Result]:
    jobs = [
        job
        for question in questions
        for splits in question.jobs.values()
        for own in splits
        for job in own.all()
    ]
    solutions = dict(zip(jobs, one_step(jobs, steps, runtime), strict=True))
    if paper_variance:
        for job in jobs:
            if job.rows == "all" and job.split.study.unlabeled.n_rows:
                solutions[job] = replace(solutions[job], cov=solutions[job].correction_cov)
    return [question.result(solutions, context) for question in questions]
