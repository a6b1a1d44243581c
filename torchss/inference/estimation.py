"""Estimation: solve estimands on every split of a fit, and pool the splits.

An estimand gives an equation and a population. Each arm of that population is a target with a score of its own, and
the targets of one split are solved together, so that their covariance is joint. The same scores are also solved on
the labeled rows alone, and without the surrogates, to show what the unlabeled rows and the surrogates gained.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchss.data.study import Study
from torchss.errors import Finding, InputError, warning
from torchss.estimands.base import Equation, Estimand, Inversion
from torchss.estimands.censored import equation_in
from torchss.estimands.columns import Columns
from torchss.estimands.supplied import LaterEvent, PredictedRank
from torchss.inference.blocks import Split, propensity_overfits
from torchss.inference.score.arguments import Argument, Covariates, ModelledEvent
from torchss.inference.score.ranking import Ranking
from torchss.inference.score.target import Target
from torchss.inference.solve.one_step import ScoreSystem, one_step
from torchss.inference.solve.start import Start
from torchss.inference.variance.estimate import JointEstimate, pool
from torchss.inference.variance.influence import Solved
from torchss.inference.variance.sandwich import joint_estimate
from torchss.nuisance.settings import Settings
from torchss.runtime.execution import Runtime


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
    """A solution for each estimand. All share each pass over the unlabeled rows.

    `paper_variance` keeps only the terms that need a label, as if the unlabeled rows were infinitely many.
    """
    estimations = [_Estimation(estimand, splits, only_arm, settings, runtime) for estimand in estimands]
    main: list[ScoreSystem] = []
    compared: list[ScoreSystem] = []
    for estimation in estimations:
        for split in estimation.all_rows:
            main += split.systems
        for split in estimation.labeled_only + estimation.without_surrogates:
            compared += split.systems

    last_steps = one_step(main + compared, steps, runtime)
    joints = {system: joint_estimate(system, last_step) for system, last_step in last_steps.items()}
    if paper_variance and splits[0].study.unlabeled.n_rows:
        for system in main:
            joints[system] = replace(joints[system], cov=joints[system].components.labeled_cov)
    return [estimation.solution(joints) for estimation in estimations]


@dataclass(frozen=True)
class _SplitSystems:
    """What one estimand solves on one split: its own equation, and any bands that replace a Wald interval."""

    main: ScoreSystem
    bands: dict[int, tuple[Inversion, ScoreSystem]]  # by position among the targets

    @property
    def systems(self) -> list[ScoreSystem]:
        return [self.main, *(system for _, system in self.bands.values())]

    def without_surrogates(self, split: Split) -> "_SplitSystems":
        """The same scores without the surrogates' term, averaged over these rows."""

        def reduced(system: ScoreSystem) -> ScoreSystem:
            return ScoreSystem(split, system.starts, [score.without_surrogates() for score in system.scores])

        bands = {
            position: (inversion, reduced(system)) for position, (inversion, system) in self.bands.items()
        }
        return _SplitSystems(reduced(self.main), bands)

    def joint(self, joints: dict[ScoreSystem, JointEstimate]) -> JointEstimate:
        """The main estimate, widened for any learned argument, and with the limits of the inverted bands."""
        starts = self.main.starts
        joint = starts[0].argument.widened(joints[self.main], [start.target.arm for start in starts])
        if not self.bands:
            return joint
        table = joint.tabulated()
        size = len(self.main.thetas[0])
        for position, (inversion, system) in self.bands.items():
            bounds = inversion.invert(joints[system].theta, joints[system].error)
            components = slice(position * size, (position + 1) * size)
            table.replaced[components] = bounds.replaced
            table.lower[:, components] = bounds.lower
            table.upper[:, components] = bounds.upper
        at_z_zero = table.upper[0]  # where the estimated distribution function itself crosses the level
        return joint.with_bounds(table, at_z_zero)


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
        columns = Columns.of(study)
        self.estimand = estimand
        self.settings = settings
        self.runtime = runtime
        self.targets = _targets(estimand, study, only_arm)
        self.equation = equation_in(estimand, columns)
        self.population = estimand.population(columns)

        if self.equation.supplied is not None:
            splits = [split.with_every_row_in_a_fold() for split in splits]
        # A tilt reads π on the unlabeled rows, where a model that overfits has seen the answer.
        self.drops_unlabeled = estimand.tilt is not None and any(
            split.pilot and propensity_overfits(split, split.pilot) for split in splits
        )
        if self.drops_unlabeled:
            splits = [split.labeled_only() for split in splits]

        self.all_rows = [self._systems(split) for split in splits]
        self.labeled_only: list[_SplitSystems] = []
        self.without_surrogates: list[_SplitSystems] = []
        for systems, split in zip(self.all_rows, splits, strict=True):
            if study.unlabeled.n_rows:
                self.labeled_only.append(systems.without_surrogates(split.labeled_only()))
            if study.uses_surrogates:
                self.without_surrogates.append(systems.without_surrogates(split))

    def _systems(self, split: Split) -> _SplitSystems:
        """The estimand's own system, and a band for each target whose equation has no Jacobian."""
        main = self._system(split, self.equation, self.targets)
        bands = {}
        if self.equation.inversion is not None:
            for position, start in enumerate(main.starts):
                inversion = self.equation.inversion(start.weighted.sample)
                if inversion is not None:
                    bands[position] = (inversion, self._system(split, inversion.equation, [start.target]))
        return _SplitSystems(main, bands)

    def _system(self, split: Split, equation: Equation, targets: Sequence[Target]) -> ScoreSystem:
        argument = self._argument(split, equation)
        starts = [Start.of(split, equation, argument, target) for target in targets]
        scores = [start.score(split, start.theta, self.runtime) for start in starts]
        return ScoreSystem(split, starts, scores)

    def _argument(self, split: Split, equation: Equation) -> Argument:
        if isinstance(equation.supplied, LaterEvent):
            return ModelledEvent.of(split, equation.supplied, self.settings, self.runtime)
        if isinstance(equation.supplied, PredictedRank):
            return Ranking.of(split, equation.supplied)
        return Covariates(equation.features)

    def solution(self, joints: dict[ScoreSystem, JointEstimate]) -> Solution:
        """Pool the splits, once every system has been solved."""

        def pooled(splits: Sequence[_SplitSystems]) -> JointEstimate:
            return self._rearranged(pool([split.joint(joints) for split in splits]))

        return Solution(
            estimand=self.estimand,
            equation=self.equation,
            targets=self.targets,
            joint=pooled(self.all_rows),
            labeled_only=pooled(self.labeled_only) if self.labeled_only else None,
            without_surrogates=pooled(self.without_surrogates) if self.without_surrogates else None,
            findings=self._warnings(),
            averages_outcome=any(start.chord.linear.any() for start in self.all_rows[0].main.starts),
            population=self.population,
            solved=[Solved(split.main, joints[split.main]) for split in self.all_rows],
            solved_labeled_only=[Solved(split.main, joints[split.main]) for split in self.labeled_only],
        )

    def _warnings(self) -> list[Finding]:
        """Splits raise the same warning with slightly different figures, and the first one's are kept."""
        found: dict[tuple[object, ...], Finding] = {}
        for systems in self.all_rows:
            for start in systems.main.starts:
                arm = systems.main.split.study.arms[start.target.arm]
                for finding in start.warnings():
                    key = (arm, finding.code, finding.values.get("at"))
                    found.setdefault(key, finding.with_values(in_arm=arm))
        findings = [*found.values(), *self.all_rows[0].main.starts[0].argument.warnings()]
        findings += self.equation.findings
        if self.drops_unlabeled:
            findings.append(warning("unlabeled_rows_unused"))
        return findings

    def _rearranged(self, joint: JointEstimate) -> JointEstimate:
        """Sort each curve, which leaves its limit law as it is (Chernozhukov, Fernández-Val and Galichon, 2010)."""
        order = self.equation.order
        if order is None:
            return joint
        theta = joint.theta.reshape(len(self.targets), -1).copy()
        theta[:, np.argsort(order, kind="stable")] = np.sort(theta, axis=1)
        return replace(joint, theta=theta.ravel())


def _targets(estimand: Estimand, study: Study, only_arm: int | None) -> list[Target]:
    """The potential outcomes that the estimand compares, each in its population."""
    arms = range(len(study.arms))
    if len(arms) == 1 and estimand.needs_treatment:
        raise InputError(
            f"{type(estimand).__name__} compares arms, and this fit has no treatment. Name a treatment in the "
            "fit, or ask for a parameter such as Mean or Quantile."
        )
    if estimand.among == "treated":  # each treated arm is compared with the control among its own rows
        targets = [Target(arm, among=treated) for treated in arms[1:] for arm in (0, treated)]
    elif estimand.among == "control":
        targets = [Target(arm, among=0) for arm in arms]
    else:
        targets = [Target(arm, tilt=estimand.tilt) for arm in arms]
    return [target for target in targets if only_arm in (None, target.arm)]
