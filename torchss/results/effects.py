"""From the parameters of an estimand's targets to the result of each arm, and their contrast."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.errors import EstimationError, Finding
from torchss.estimands.base import Equation, Sample
from torchss.inference.estimation import Solution
from torchss.inference.score.ranking import Ranking
from torchss.inference.variance.estimate import JointEstimate, VarianceComponents
from torchss.results.corrections import Corrections
from torchss.results.delta import Derived
from torchss.results.estimates import Estimates, Subject
from torchss.results.groups import Groups, difference_test, trend_test
from torchss.results.intervals import Intervals, Ratios
from torchss.results.measures import Measure
from torchss.results.planning import Sizes

# MERGED: The arms' parameters as observed on the labeled rows, with no adjustment for the covariates.


def crude_joint(solution: Solution, measure: Measure, rows: Rows, weight: np.ndarray) -> JointEstimate | None:
    """Averages get a sandwich covariance, and quantiles and tail means a zero one. Other kinds get None."""
    if not measure.is_average and measure.kind not in ("quantile", "tail"):
        return None
    equation = solution.equation
    y, x = torch.tensor(rows.y), equation.features(torch.tensor(rows.x))
    parts = []
    for target in solution.targets:
        share = torch.tensor(weight * (rows.arm == target.arm))
        sample = Sample(y, x, share / share.sum())
        parts.append(_average(equation, sample) if measure.is_average else _point(equation, sample))
    theta, by_row, loadings = (torch.cat(part, dim=-1).numpy() for part in zip(*parts, strict=True))
    influence, leverage, scale = by_row, loadings, 1.0
    if rows.cluster.min() >= 0:
        clusters, index = np.unique(rows.cluster, return_inverse=True)
        influence, leverage = np.zeros((2, len(clusters), len(theta)))
        np.add.at(influence, index, by_row)
        np.add.at(leverage, index, loadings)
        scale = len(clusters) / (len(clusters) - 1)
    cov, row_cov = scale * influence.T @ influence, by_row.T @ by_row
    effective_rows = 1 / np.square(loadings).sum(axis=0)
    return JointEstimate(
        theta, cov, VarianceComponents(cov, row_cov, row_cov, influence, leverage, effective_rows, by_row)
    )


def _average(equation: Equation, sample: Sample) -> tuple[torch.Tensor, ...]:
    """θ (d,), and each row's influence and share of the weight (rows, d)."""
    zero = sample.y.new_zeros(len(equation.names))
    values = equation.evaluate(sample.y, sample.x, zero)
    member = (values - equation.evaluate(sample.y, sample.x, zero + 1)).round()
    loadings = sample.weight[:, None] * member / (sample.weight @ member)
    theta = (loadings * values).sum(0)
    return theta, loadings * (values - theta), loadings


def _point(equation: Equation, sample: Sample) -> tuple[torch.Tensor, ...]:
    kept = sample.weight > 0
    theta = equation.start(Sample(sample.y[kept], sample.x[kept], sample.weight[kept]))
    loadings = sample.weight[:, None].expand(-1, len(theta))
    return theta, torch.zeros_like(loadings), loadings


# MERGED: From the parameters of an estimand's targets to the result of each arm, and their contrast.


Function = Callable[[Tensor], Tensor]  # of all the targets' parameters


@dataclass(frozen=True)
class Effects:
    solution: Solution
    study: Study
    findings: tuple[Finding, ...]
    plain: bool  # whether intervals are the normal ones, whatever the data

    def estimates(self) -> Estimates:
        estimates = self._contrast()
        return replace(estimates, groups=self._groups(estimates))

    def crude(self, weight: np.ndarray) -> Estimates | None:
        """The same contrast of the labeled rows as they are, if it has a closed form and is finite."""
        measure = Measure.of(self.solution.estimand, self.solution.equation)
        joint = crude_joint(self.solution, measure, self.study.labeled, weight)
        if joint is None:
            return None
        solution = replace(self.solution, joint=joint, labeled_only=None, without_surrogates=None)
        try:
            return Effects(solution, self.study, (), self.plain or not measure.is_average)._contrast()
        except EstimationError:  # a ratio with no events in one arm
            return None

    def _groups(self, estimates: Estimates) -> Groups | None:
        if estimates.subject.measure.kind not in ("group", "rank"):
            return None
        joint, levels = self.solution.joint, estimates.subject.arms[1:] or estimates.subject.arms

        def intervals_of(matrix: np.ndarray) -> Intervals:
            return self._intervals(joint, partial(torch.mv, torch.tensor(matrix)))

        blocks = zip(levels, np.split(estimates.derived.gradient, len(levels)), strict=True)
        system = self.solution.solved[0].system
        argument = system.starts[0].argument
        tests = (
            trend_test(arm, rows, argument, intervals_of)
            if isinstance(argument, Ranking)
            else difference_test(arm, rows, joint.cov, intervals_of)
            for arm, rows in blocks
            if len(rows) > 1
        )
        return Groups.of(system, tuple(tests))

    def _contrast(self) -> Estimates:
        """The contrast of each treated arm with the control, or the parameter itself where there is one arm."""
        arms, targets, estimand = self.study.arms, self.solution.targets, self.solution.estimand
        if len(arms) == 1:
            return self._build(self._names([(0,)], False), partial(self._transformed, [(0,)]), arms, {})
        by_arm = {arms[arm]: self._arm(arm) for arm in sorted({target.arm for target in targets})}
        if len(by_arm) == 1:
            return next(iter(by_arm.values()))
        pairs = [
            (position, targets.index(replace(target, arm=0)))
            for position, target in enumerate(targets)
            if target.arm
        ]
        names = _expand(self._names(pairs, True), [f" [{level} vs {arms[0]}]" for level in arms[1:]])
        function = partial(self._transformed, pairs)
        effect = self._build(names, function, arms, by_arm, estimand.log_scale, self._ratios(pairs))
        null = self._null(pairs)
        return replace(
            effect, null=null, labeled_only=effect.labeled_only and replace(effect.labeled_only, null=null)
        )

    def _ratios(self, pairs: Sequence[tuple[int, int]]) -> Function | None:
        def parts(theta: Tensor) -> list[Tensor]:
            arms = ([self._parameters([position], theta) for position in pair] for pair in pairs)
            return [ratio for pair in arms if (ratio := self.solution.estimand.ratio(*pair)) is not None]

        return (
            (lambda theta: torch.cat(parts(theta)))
            if parts(torch.tensor(self.solution.joint.theta))
            else None
        )

    def _null(self, pairs: Sequence[tuple[int, int]]) -> np.ndarray:
        """The contrast of two equal arms, such as 1 for a ratio. Zero if that depends on their common value."""
        theta = torch.tensor(self.solution.joint.theta)
        treated, control = (
            self._transformed([(pair[side], pair[side]) for pair in pairs], theta).detach().numpy()
            for side in (0, 1)
        )
        return np.where(np.isclose(treated, control, rtol=1e-9, atol=0), control, 0)

    def _arm(self, arm: int) -> Estimates:
        arms, targets = self.study.arms, self.solution.targets
        positions = [position for position, target in enumerate(targets) if target.arm == arm]
        suffixes = [f" among {arms[targets[position].among or 0]}" for position in positions]
        names = _expand(self.solution.equation.names, suffixes)
        return self._build(names, partial(self._parameters, positions), [arms[arm]], {})

    def _build(
        self,
        names: Sequence[str],
        function: Function,
        levels: Sequence[Hashable],
        arms: dict[Hashable, Estimates],
        log_scale: bool = False,
        ratios: Function | None = None,
    ) -> Estimates:
        solution, study, estimand = self.solution, self.study, self.solution.estimand
        roles, sizes = study.roles, Sizes.of(study)
        population = solution.population.with_values(
            rows=sizes.n_labeled + sizes.n_unlabeled,
            treatment=roles.treatment,
            weights=roles.weights,
        )
        subject = Subject(
            type(estimand).__name__,
            roles.outcome,
            roles.treatment,
            tuple(levels),
            population,
            estimand.curve(),
            Measure.of(estimand, solution.equation),
            log_scale,
        )
        intervals, null = self._intervals(solution.joint, function, ratios), np.zeros(len(names))
        estimates = Estimates(tuple(names), intervals, null, subject, arms, None, sizes, None, self.findings)
        if solution.labeled_only is None:
            return estimates
        alone = replace(
            estimates,
            intervals=self._intervals(solution.labeled_only, function, ratios),
            subject=replace(subject, labeled_only=True),
            arms={level: arm.labeled_only or arm for level, arm in arms.items()},
            sizes=replace(sizes, n_unlabeled=0, spread=1.0),
        )
        plain = None
        if solution.without_surrogates is not None:
            plain = replace(
                estimates, intervals=self._intervals(solution.without_surrogates, function, ratios), arms={}
            )
        return replace(estimates, labeled_only=alone, without_surrogates=plain)

    def _intervals(
        self, joint: JointEstimate, function: Function, ratios: Function | None = None
    ) -> Intervals:
        derived, are_risks = Derived.of(joint, function), self.solution.equation.are_risks and not self.plain
        clustered = self.study.n_clusters > 0
        corrections = (
            Corrections.none(derived) if self.plain else Corrections.of(derived, clustered, are_risks)
        )
        return Intervals(
            derived, corrections, are_risks, None if ratios is None else Ratios(Derived.of(joint, ratios))
        )

    def _names(self, groups: Sequence[Sequence[int]], is_effect: bool) -> Sequence[str]:
        size = len(self._transformed(groups[:1], torch.tensor(self.solution.joint.theta)))
        return self.solution.estimand.transformed_names(self.solution.equation.names, size, is_effect)

    def _parameters(self, positions: Sequence[int], theta: Tensor) -> Tensor:
        chosen, report = (
            theta.reshape(len(self.solution.targets), -1)[list(positions)],
            self.solution.equation.report,
        )
        return (chosen if report is None else chosen @ report.T).flatten()

    def _transformed(self, groups: Sequence[Sequence[int]], theta: Tensor) -> Tensor:
        parts = ([self._parameters([position], theta) for position in group] for group in groups)
        return torch.cat([self.solution.estimand.transform(*arms) for arms in parts])


def _expand(names: Sequence[str], suffixes: Sequence[str]) -> list[str]:
    return [name + suffix for suffix in (suffixes if len(suffixes) > 1 else [""]) for name in names]
