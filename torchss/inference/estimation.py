"""Solve estimands on every split of a fit, and pool the splits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchss.data.study import Study
from torchss.errors import Finding, InputError, warning
from torchss.estimands.base import Equation, Estimand, Inversion
from torchss.estimands.columns import Columns, LaterEvent, PredictedRank
from torchss.inference.blocks import Split, propensity_overfits
from torchss.inference.score.arguments import Argument, Covariates, ModelledEvent
from torchss.inference.score.ranking import Ranking
from torchss.inference.score.target import Target
from torchss.inference.solve.one_step import ScoreSystem, full_pass
from torchss.inference.solve.start import Start
from torchss.inference.variance.estimate import JointEstimate, pool
from torchss.inference.variance.influence import Solved
from torchss.inference.variance.sandwich import sandwich
from torchss.nuisance.settings import Settings
from torchss.runtime.execution import Runtime

# MERGED: θ̂ = θ₀ − H⁻¹ mean(g(θ₀)), for any scores.


def one_step(
    systems: Sequence[ScoreSystem], steps: int | None, runtime: Runtime
) -> dict[ScoreSystem, JointEstimate]:
    """Only the last step sees every row. Those before it, by default until they settle, use the pilot rows."""
    unsettled = [system for system in systems if steps is not None or not system.steps_are_cheap]
    for system in systems:
        if system not in unsettled:
            system.converge()
        for _ in range((steps or 1) - 1):
            pilot = system.pilot_sums()
            system.step(pilot, system.jacobians(pilot))
            system.refit(runtime)

    sums = dict(zip(systems, full_pass(systems, runtime), strict=True))
    jacobians = {system: system.jacobians(sums[system]) for system in systems}
    for system in systems:
        system.step(sums[system], jacobians[system])
    # A settled system has hardly moved, so the same pass serves for its variance.
    sums.update(zip(unsettled, full_pass(unsettled, runtime), strict=True))
    return {system: sandwich(system, sums[system], jacobians[system]) for system in systems}


# MERGED: Solve estimands on every split of a fit, and pool the splits.


@dataclass(frozen=True)
class Solution:
    """The parameters of an estimand's targets, side by side."""

    estimand: Estimand
    equation: Equation
    targets: list[Target]
    joint: JointEstimate
    labeled_only: JointEstimate | None  # the pseudo-supervised estimator, if there are unlabeled rows
    without_surrogates: JointEstimate | None
    findings: list[Finding]
    averages_outcome: bool  # whether some component is linear in y
    population: Finding
    solved: list[Solved]  # by split
    solved_labeled_only: list[Solved]


def solve_estimands(
    estimands: Sequence[Estimand],
    splits: Sequence[Split],
    only_arm: int | None,
    steps: int | None,
    paper_variance: bool,
    settings: Settings,
    runtime: Runtime,
) -> list[Solution]:
    estimations = [_Estimation(estimand, splits, only_arm, settings, runtime) for estimand in estimands]
    everyone = [system for each in estimations for split in each.everyone for system in split.systems]
    compared = [split for each in estimations for split in each.labeled_only + each.without_surrogates]
    joints = one_step(everyone + [system for split in compared for system in split.systems], steps, runtime)
    if paper_variance and splits[0].study.unlabeled.n_rows:
        joints |= {
            system: replace(joints[system], cov=joints[system].components.labeled_cov) for system in everyone
        }
    return [estimation.solution(joints) for estimation in estimations]


@dataclass(frozen=True)
class _SplitSystems:
    main: ScoreSystem
    bands: dict[int, tuple[Inversion, ScoreSystem]]  # by position among the targets

    @property
    def systems(self) -> list[ScoreSystem]:
        return [self.main, *(system for _, system in self.bands.values())]

    def without_surrogates(self, split: Split) -> "_SplitSystems":
        """The same scores without the surrogates' term, averaged over these rows."""

        def reduced(system: ScoreSystem) -> ScoreSystem:
            return ScoreSystem(split, system.starts, [score.up_to(1) for score in system.scores])

        bands = {
            position: (inversion, reduced(system)) for position, (inversion, system) in self.bands.items()
        }
        return _SplitSystems(reduced(self.main), bands)

    def joint(self, joints: dict[ScoreSystem, JointEstimate]) -> JointEstimate:
        starts = self.main.starts
        joint = starts[0].argument.widened(joints[self.main], [start.target.arm for start in starts])
        if not self.bands:
            return joint
        table, size = joint.tabulated(), len(self.main.thetas[0])
        for position, (inversion, system) in self.bands.items():
            bounds = inversion.invert(joints[system].theta, joints[system].error)
            components = slice(position * size, (position + 1) * size)
            table.replaced[components] = bounds.replaced
            table.lower[:, components], table.upper[:, components] = bounds.lower, bounds.upper
        return joint.with_bounds(table, table.upper[0])


class _Estimation:
    """One estimand, asked of every split."""

    def __init__(
        self,
        estimand: Estimand,
        splits: Sequence[Split],
        only_arm: int | None,
        settings: Settings,
        runtime: Runtime,
    ) -> None:
        study = splits[0].study
        self.estimand, self.settings, self.runtime = estimand, settings, runtime
        self.targets, columns = _targets(estimand, study, only_arm), Columns.of(study)
        self.equation, self.population = estimand.equation(columns), estimand.population(columns)
        if self.equation.supplied is not None:
            splits = [split.with_every_row_in_a_fold() for split in splits]
        # A tilt reads π on the unlabeled rows, where such a model has seen the answer.
        self.drops_unlabeled = estimand.tilt is not None and any(
            split.pilot and propensity_overfits(split, split.pilot) for split in splits
        )
        if self.drops_unlabeled:
            splits = [split.labeled_only() for split in splits]
        self.everyone = [self._systems(split) for split in splits]
        pairs = list(zip(self.everyone, splits, strict=True))
        self.labeled_only = [
            full.without_surrogates(split.labeled_only()) for full, split in pairs if study.unlabeled.n_rows
        ]
        self.without_surrogates = [
            full.without_surrogates(split) for full, split in pairs if study.uses_surrogates
        ]

    def _systems(self, split: Split) -> _SplitSystems:
        main, bands = self._system(split, self.equation, self.targets), {}
        for position, start in enumerate(main.starts):
            inversion = self.equation.inversion and self.equation.inversion(start.weighted.sample)
            if inversion:
                bands[position] = inversion, self._system(split, inversion.equation, [start.target])
        return _SplitSystems(main, bands)

    def _system(self, split: Split, equation: Equation, targets: Sequence[Target]) -> ScoreSystem:
        argument = self._argument(split, equation)
        starts = [Start.of(split, equation, argument, target) for target in targets]
        return ScoreSystem(split, starts, [start.score(split, start.theta, self.runtime) for start in starts])

    def _argument(self, split: Split, equation: Equation) -> Argument:
        if isinstance(equation.supplied, LaterEvent):
            return ModelledEvent.of(split, equation.supplied, self.settings, self.runtime)
        if isinstance(equation.supplied, PredictedRank):
            return Ranking.of(split, equation.supplied)
        return Covariates(equation.features)

    def solution(self, joints: dict[ScoreSystem, JointEstimate]) -> Solution:
        def pooled(splits: Sequence[_SplitSystems]) -> JointEstimate:
            return self._sorted(pool([split.joint(joints) for split in splits]))

        labeled_only = pooled(self.labeled_only) if self.labeled_only else None
        return Solution(
            self.estimand,
            self.equation,
            self.targets,
            pooled(self.everyone),
            labeled_only,
            pooled(self.without_surrogates) if self.without_surrogates else None,
            self._warnings(),
            any(start.chord.linear.any() for start in self.everyone[0].main.starts),
            self.population,
            [Solved(split.main, joints[split.main]) for split in self.everyone],
            [Solved(split.main, joints[split.main]) for split in self.labeled_only],
        )

    def _warnings(self) -> list[Finding]:
        """Splits raise the same doubt with slightly different figures, and the first one's are kept."""
        found: dict[tuple[object, ...], Finding] = {}
        for systems in self.everyone:
            for start in systems.main.starts:
                arm = systems.main.split.study.arms[start.target.arm]
                for finding in start.warnings():
                    found.setdefault(
                        (arm, finding.code, finding.values.get("at")), finding.with_values(in_arm=arm)
                    )
        dropped = [warning("unlabeled_rows_unused")] * self.drops_unlabeled
        return [*found.values(), *self.everyone[0].main.starts[0].argument.warnings(), *dropped]

    def _sorted(self, joint: JointEstimate) -> JointEstimate:
        """Rearrangement (Chernozhukov, Fernández-Val and Galichon, 2010), which leaves the limit law as it is."""
        order = self.equation.order
        if order is None:
            return joint
        theta = joint.theta.reshape(len(self.targets), -1).copy()
        theta[:, np.argsort(order, kind="stable")] = np.sort(theta, axis=1)
        return replace(joint, theta=theta.ravel())


def _targets(estimand: Estimand, study: Study, only_arm: int | None) -> list[Target]:
    arms = range(len(study.arms))
    if len(arms) == 1 and estimand.needs_treatment:
        raise InputError(
            f"{type(estimand).__name__} compares arms, and this fit has no treatment. Name a treatment in the "
            "fit, or ask for a parameter such as Mean or Quantile."
        )
    targets = [Target(arm, tilt=estimand.tilt) for arm in arms]
    if estimand.among == "control":
        targets = [Target(arm, 0) for arm in arms]
    if estimand.among == "treated":
        targets = [Target(arm, treated) for treated in arms[1:] for arm in (0, treated)]
    return [target for target in targets if only_arm in (None, target.arm)]
