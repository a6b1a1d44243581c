"""Effects: from the parameters of an estimand's targets to the result of each arm, and their contrast.

Every result is a function of all the targets' parameters, and gets its covariance by the delta method. The crude
estimate, which the report shows for comparison, is the same function of parameters that ignore the covariates.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.errors import EstimationError, Finding, InputError
from torchss.estimands.base import Equation, Sample
from torchss.estimands.description import Context, Measure
from torchss.estimands.supplied import Cutoff
from torchss.inference.estimation import Solution
from torchss.inference.score.censored import CensoredLabels
from torchss.inference.score.ranking import GroupRanking, ShareRanking
from torchss.inference.variance.estimate import JointEstimate, VarianceComponents
from torchss.results.corrections import Corrections
from torchss.results.delta import Derived
from torchss.results.estimates import Estimates, Subject
from torchss.results.groups import Groups, difference_test, trend_test
from torchss.results.intervals import Intervals, Ratios
from torchss.results.planning import Sizes

Function = Callable[[Tensor], Tensor]  # of all the targets' parameters
# For each comparison, the positions among the targets of (treated, control), or of the only arm.
Comparisons = Sequence[Sequence[int]]


@dataclass(frozen=True)
class Effects:
    """Turns a solution into its results."""

    solution: Solution
    study: Study
    findings: tuple[Finding, ...]
    plain: bool  # whether intervals are the normal ones, whatever the data

    def estimates(self) -> Estimates:
        """The adjusted result."""
        estimates = self._contrast()
        return replace(estimates, groups=self._groups(estimates))

    def crude(self, weight: np.ndarray) -> Estimates | None:
        """The same contrast of the labeled rows as they are, if it has a closed form and is finite."""
        measure = self._measure(self.study.arms[:1])
        if measure.crude is None:
            return None
        try:
            joint = _crude_estimate(self.solution, measure, self.study, weight)
        except InputError:  # a quantile that the crude curve does not reach before the horizon
            return None
        solution = replace(self.solution, joint=joint, labeled_only=None, without_surrogates=None)
        try:
            return Effects(solution, self.study, (), self.plain or not measure.is_average)._contrast()
        except EstimationError:  # a ratio with no events in one arm
            return None

    def _contrast(self) -> Estimates:
        """The contrast of each treated arm with the control, or the parameter itself where there is one arm."""
        arms = self.study.arms
        targets = self.solution.targets
        if len(arms) == 1:
            only = [(0,)]
            return self._build(self._names(only, is_effect=False), partial(self._transformed, only), arms, {})
        by_arm = {arms[arm]: self._arm(arm) for arm in sorted({target.arm for target in targets})}
        if len(by_arm) == 1:
            return next(iter(by_arm.values()))

        pairs = [
            (position, targets.index(replace(target, arm=0)))
            for position, target in enumerate(targets)
            if target.arm != 0
        ]
        suffixes = [f" [{level} vs {arms[0]}]" for level in arms[1:]]
        names = _expand(self._names(pairs, is_effect=True), suffixes)
        function = partial(self._transformed, pairs)
        effect = self._build(
            names, function, arms, by_arm, self.solution.estimand.log_scale, self._ratios(pairs)
        )
        null = self._null(pairs)
        if effect.labeled_only is not None:
            effect = replace(effect, labeled_only=replace(effect.labeled_only, null=null))
        return replace(effect, null=null)

    def _arm(self, arm: int) -> Estimates:
        """One arm's parameters, in each population that they were estimated for."""
        arms = self.study.arms
        targets = self.solution.targets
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
        """The result of a function, and its versions from the labeled rows only and without the surrogates."""
        solution = self.solution
        sizes = Sizes.of(self.study)
        subject = self._subject(levels, sizes, log_scale)
        estimates = Estimates(
            names=tuple(names),
            intervals=self._intervals(solution.joint, function, ratios, log_scale),
            null=np.zeros(len(names)),
            subject=subject,
            arms=arms,
            labeled_only=None,
            sizes=sizes,
            without_surrogates=None,
            inherited=self.findings,
            positions=self.study.positions,
        )
        if solution.labeled_only is None:
            return estimates
        labeled_only = replace(
            estimates,
            intervals=self._intervals(solution.labeled_only, function, ratios, log_scale),
            subject=replace(subject, labeled_only=True),
            arms={level: arm.labeled_only or arm for level, arm in arms.items()},
            sizes=replace(sizes, n_unlabeled=0, spread=1.0),
        )
        without_surrogates = None
        if solution.without_surrogates is not None:
            intervals = self._intervals(solution.without_surrogates, function, ratios, log_scale)
            without_surrogates = replace(estimates, intervals=intervals, arms={})
        return replace(estimates, labeled_only=labeled_only, without_surrogates=without_surrogates)

    def _subject(self, levels: Sequence[Hashable], sizes: Sizes, log_scale: bool) -> Subject:
        """What the result of these arms is about."""
        estimand = self.solution.estimand
        roles = self.study.roles
        population = self.solution.population.with_values(
            rows=sizes.n_labeled + sizes.n_unlabeled, treatment=roles.treatment, weights=roles.weights
        )
        return Subject(
            estimand=type(estimand).__name__,
            outcome=roles.outcome,
            treatment=roles.treatment,
            arms=tuple(levels),
            population=population,
            curve=estimand.curve(),
            measure=self._measure(levels),
            log_scale=log_scale,
        )

    def _measure(self, levels: Sequence[Hashable]) -> Measure:
        """The estimand's own words for the result of these arms."""
        equation = self.solution.equation
        context = Context(
            parameters=tuple(equation.names),
            are_risks=equation.are_risks,
            supplied=equation.supplied,
            censored=equation.censored,
            outcome=self.study.roles.outcome,
            treatment=self.study.roles.treatment,
            arms=tuple(levels),
            cutoffs=self._cutoffs() if len(levels) > 1 else (),
        )
        return self.solution.estimand.measure(context)

    def _cutoffs(self) -> tuple[Cutoff, ...]:
        """The cut-offs that a user would apply, if the equation asked for the top shares of a ranking."""
        systems = [solved.system for solved in self.solution.solved]
        argument = systems[0].starts[0].argument
        if not isinstance(argument, ShareRanking):
            return ()
        return argument.cutoffs([system.split for system in systems])

    def _intervals(
        self,
        joint: JointEstimate,
        function: Function,
        ratios: Function | None = None,
        log_scale: bool = False,
    ) -> Intervals:
        """A function's delta-method estimate, with the small-sample corrections that it needs."""
        derived = Derived.of(joint, function)
        ratio_parts = None if ratios is None else Ratios(Derived.of(joint, ratios))
        if self.plain:
            return Intervals(derived, Corrections.none(derived), are_risks=False, ratios=ratio_parts)
        cluster = self.study.labeled.cluster if self.study.n_clusters else None
        corrections = Corrections.of(derived, cluster, self.solution.equation.are_risks)
        return Intervals(derived, corrections, self.solution.equation.are_risks, ratio_parts, log_scale)

    def _groups(self, estimates: Estimates) -> Groups | None:
        """The groups' sizes and the tests across them, if the components are those of groups."""
        if not estimates.subject.measure.is_grouped:
            return None
        joint = self.solution.joint
        system = self.solution.solved[0].system
        argument = system.starts[0].argument
        levels = estimates.subject.arms[1:] or estimates.subject.arms

        def intervals_of(matrix: np.ndarray) -> Intervals:
            return self._intervals(joint, partial(torch.mv, torch.tensor(matrix)))

        tests = []
        for arm, gradient in zip(levels, np.split(estimates.derived.gradient, len(levels)), strict=True):
            if len(gradient) == 1:
                continue
            if isinstance(argument, GroupRanking) and argument.wanted.ranks_by(arm):
                tests.append(trend_test(arm, gradient, argument, intervals_of))
            else:
                tests.append(difference_test(arm, gradient, joint.cov, intervals_of))
        return Groups.of(system, tuple(tests))

    def _ratios(self, pairs: Comparisons) -> Function | None:
        """The numerators and denominators of the effects, if the estimand says that they are ratios."""

        def parts(theta: Tensor) -> list[Tensor]:
            ratios = [self.solution.estimand.ratio(*arms) for arms in self._compared(pairs, theta)]
            return [ratio for ratio in ratios if ratio is not None]

        if not parts(torch.tensor(self.solution.joint.theta)):
            return None
        return lambda theta: torch.cat(parts(theta))

    def _null(self, pairs: Comparisons) -> np.ndarray:
        """The contrast of two equal arms, such as 1 for a ratio. Zero if that depends on their common value."""
        theta = torch.tensor(self.solution.joint.theta)
        both_treated = [(treated, treated) for treated, _ in pairs]
        both_control = [(control, control) for _, control in pairs]
        at_treated = self._transformed(both_treated, theta).detach().numpy()
        at_control = self._transformed(both_control, theta).detach().numpy()
        return np.where(np.isclose(at_treated, at_control, rtol=1e-9, atol=0), at_control, 0)

    def _names(self, comparisons: Comparisons, is_effect: bool) -> Sequence[str]:
        """The names of one comparison's components."""
        size = len(self._transformed(comparisons[:1], torch.tensor(self.solution.joint.theta)))
        return self.solution.estimand.transformed_names(self.solution.equation.names, size, is_effect)

    def _transformed(self, comparisons: Comparisons, theta: Tensor) -> Tensor:
        """The reported values of all comparisons, end to end."""
        return torch.cat(
            [self.solution.estimand.transform(*arms) for arms in self._compared(comparisons, theta)]
        )

    def _compared(self, comparisons: Comparisons, theta: Tensor) -> list[list[Tensor]]:
        """For each comparison, the parameters of each of its arms."""
        compared = []
        for index, positions in enumerate(comparisons):
            arms = [self._parameters([position], theta) for position in positions]
            if self.solution.equation.by_comparison:
                n_treated = len(self.study.arms) - 1
                arms = [parameters.chunk(n_treated)[index] for parameters in arms]
            compared.append(arms)
        return compared

    def _parameters(self, positions: Sequence[int], theta: Tensor) -> Tensor:
        """The reported parameters of these targets, end to end."""
        chosen = theta.reshape(len(self.solution.targets), -1)[list(positions)]
        report = self.solution.equation.report
        if report is not None:
            chosen = chosen @ report.T
        return chosen.flatten()


def _expand(names: Sequence[str], suffixes: Sequence[str]) -> list[str]:
    """Each name with each suffix, unless there is only one, which would tell nothing apart."""
    if len(suffixes) <= 1:
        return list(names)
    return [name + suffix for suffix in suffixes for name in names]


@dataclass(frozen=True)
class _CrudeArm:
    """One arm's parameters on its labeled rows, with no adjustment for the covariates."""

    theta: Tensor  # (d,)
    influence: Tensor  # (rows, d)
    loadings: Tensor  # (rows, d) each row's share of the weight


def _crude_estimate(solution: Solution, measure: Measure, study: Study, weight: np.ndarray) -> JointEstimate:
    """The unadjusted parameters of all targets. Averages get a sandwich covariance, and points a zero one."""
    equation = solution.equation
    rows = study.labeled
    y = torch.tensor(rows.y)
    x = equation.features(torch.tensor(rows.x))
    solve = _crude_average if measure.is_average else _crude_point
    arms = []
    for target in solution.targets:
        share = torch.tensor(np.where(rows.arm == target.arm, weight, 0))
        sample = Sample(y, x, share / share.sum())
        if study.censoring is None:
            arms.append(solve(equation, sample))
        else:
            solve_censored = _censored_average if measure.is_average else _censored_point
            arms.append(solve_censored(equation, sample, rows, study.censoring.horizon))
    theta = torch.cat([arm.theta for arm in arms]).numpy()
    by_row = torch.cat([arm.influence for arm in arms], dim=1).numpy()
    loadings = torch.cat([arm.loadings for arm in arms], dim=1).numpy()

    influence = by_row
    leverage = loadings
    small_sample_factor = 1.0
    if rows.cluster.min() >= 0:
        clusters, index = np.unique(rows.cluster, return_inverse=True)
        influence = np.zeros((len(clusters), len(theta)))
        leverage = np.zeros_like(influence)
        np.add.at(influence, index, by_row)
        np.add.at(leverage, index, loadings)
        small_sample_factor = len(clusters) / (len(clusters) - 1)
    cov = small_sample_factor * influence.T @ influence
    row_cov = by_row.T @ by_row
    possible = np.zeros((0, *by_row.shape))
    if measure.is_average and equation.are_risks:
        possible = np.stack([loadings * (0 - theta), loadings * (1 - theta)])
    components = VarianceComponents(cov, row_cov, row_cov, influence, leverage, by_row, possible)
    return JointEstimate(theta, cov, components)


def _crude_average(equation: Equation, sample: Sample) -> _CrudeArm:
    """For ψ = m(x) (f(y) − θ): ψ at θ = 0 is m f, and its fall from there to θ = 1 is the indicator m."""
    zero = sample.y.new_zeros(len(equation.names))
    values = equation.evaluate(sample.y, sample.x, zero)
    member = (values - equation.evaluate(sample.y, sample.x, zero + 1)).round()
    loadings = sample.weight[:, None] * member / (sample.weight @ member)
    theta = (loadings * values).sum(0)
    return _CrudeArm(theta, loadings * (values - theta), loadings)


def _censored_average(equation: Equation, sample: Sample, rows: Rows, horizon: float) -> _CrudeArm:
    """The same for a censored time: Kaplan-Meier's or Aalen-Johansen's estimate among each component's rows."""
    loadings = _crude_average(equation, replace(sample, y=sample.y.clamp(max=horizon))).loadings
    psi = partial(equation.evaluate, theta=sample.y.new_zeros(len(equation.names)))
    values = torch.zeros_like(loadings)
    groups: dict[bytes, list[int]] = {}
    for component, is_member in enumerate((loadings > 0).T.numpy()):
        if is_member.any():
            groups.setdefault(is_member.tobytes(), []).append(component)
    for components in groups.values():
        members = (loadings[:, components[0]] > 0).nonzero()[:, 0]
        labels = CensoredLabels.unadjusted(rows[members.numpy()], horizon, sample.weight[members].numpy())
        values[members[:, None], components] = labels.expected(psi, sample.x[members], arm=0)[:, components]
    theta = (loadings * values).sum(0)
    return _CrudeArm(theta, loadings * (values - theta), loadings)


def _censored_point(equation: Equation, sample: Sample, rows: Rows, horizon: float) -> _CrudeArm:
    """The root on the arm's Kaplan-Meier or Aalen-Johansen distribution."""
    in_arm = sample.weight > 0
    labels = CensoredLabels.unadjusted(rows[in_arm.numpy()], horizon, sample.weight[in_arm].numpy())
    y = torch.zeros_like(sample.y).masked_scatter(in_arm, labels.y)
    weight = sample.weight * torch.zeros_like(y).masked_scatter(in_arm, labels.weight)
    return _crude_point(equation, Sample(y, sample.x, weight / weight.sum()))


def _crude_point(equation: Equation, sample: Sample) -> _CrudeArm:
    """For an equation whose starting value is its root."""
    kept = sample.weight > 0
    theta = equation.start(Sample(sample.y[kept], sample.x[kept], sample.weight[kept]))
    loadings = sample.weight[:, None].expand(-1, len(theta))
    return _CrudeArm(theta, torch.zeros_like(loadings), loadings)
