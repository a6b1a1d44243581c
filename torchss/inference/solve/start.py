"""The initial estimate θ₀: the root of the inverse-probability-weighted (IPW) estimating equation.

θ₀ solves Σᵢ wᵢ ψ(Yᵢ, Xᵢ, θ) = 0 over an arm's labeled rows, and the one-step estimator goes on from there. `Start`
holds θ₀ with what those rows tell of the equation. A user's ψ may have several roots, or false ones far from the data,
so `_choose_root` compares the roots of several starts. `_find_root` finds each, by damped Newton steps where ψ is
smooth and by bisection where it jumps.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchss.errors import EstimationError, Finding, warning
from torchss.estimands.base import Equation, Sample
from torchss.inference.blocks import Split
from torchss.inference.score.arguments import Argument
from torchss.inference.score.target import Target
from torchss.inference.score.terms import Chord, Conditional, Score
from torchss.inference.solve.redescending import fading_components, support, vanishes
from torchss.inference.solve.weighted import WeightedEquation, solve
from torchss.runtime.execution import Runtime

# Choosing among roots. A root's support is the share of rows that ψ does not discount there as outliers.
_LEAST_SUPPORT = 0.2  # a root that discounts four rows in five describes a clump of outliers
_CLEARLY_MORE = 1.5  # times the support, to overrule the root that init leads to
_KEPT_SUPPORT = 0.5  # of the weighted root's: a step that loses more has left that root's basin
_SEPARATE = 0.25  # probe steps between two roots
_MIRRORED = 1e-3  # probe steps between the absolute values of two roots
_LEVELS = (0.5, 0.3, 0.7, 0.1, 0.9)  # a mode with a fifth of the rows holds one of these quantiles
_REWEIGHTINGS = 10  # bring least squares near enough to the median regression for a start
_SEARCH_ROWS = 2_000  # enough to tell where a guess leads, before all rows are used
_SEARCH_STEPS = 12  # Newton's method needs fewer from inside a root's basin

# Finding one root.
_SOLVED = 1e-7  # of a component's root mean square
_SOLVED_IN_FLOAT32 = 1e-5  # likewise, for a ψ whose rounding keeps it from that
_EXACT = 1e-13  # likewise, and as near as rounding lets a mean come to zero
_SWEEPS = 8  # a triangular system rests after one sweep for each level
_NEWTON_STEPS = 100  # generous: a solvable equation stops long before
_HALVINGS = 20  # which shorten a step to a millionth
_LEAST_GAIN = 1e-3  # of the misfit, for a full step to count as progress (Armijo's rule)
_HUGE_MOVE = 1e20  # crosses any jump, whatever the outcome's unit
_ROUNDED_ZERO = 1e-12  # a mean this small, beside the one at the start, counts as zero
_REACHES = 8.0 ** np.arange(-5, 36)  # multiples of the start, which span every plausible unit
_SMALLEST_START = 1e-8  # replaces a start of zero, which has no multiples
_BISECTIONS = 200  # enough to narrow the widest reach to neighbouring floats


@dataclass(frozen=True)
class Start:
    """Where a target's steps start, and what the labeled rows alone tell of its equation."""

    target: Target
    argument: Argument
    weighted: WeightedEquation
    root: "Root"
    smooth: Tensor  # (d,) bool: the components that autograd sees whole
    chord: Chord

    @staticmethod
    def of(split: Split, equation: Equation, argument: Argument, target: Target) -> "Start":
        """Solve the IPW equation on the target's labeled rows."""
        weighted = WeightedEquation(equation, target.sample(split, argument))
        root = _choose_root(weighted)
        smooth = weighted.smooth_components(root.theta)
        return Start(target, argument, weighted, root, smooth, Chord.of(weighted, root.theta))

    @property
    def theta(self) -> Tensor:
        """θ₀, the root of the weighted equation."""
        return self.root.theta

    def require_near(self, theta: Tensor) -> None:
        """Refuse a step to where ψ has faded. So has H there, and each step would be longer than the last."""
        if not self.root.holds_at(self.weighted, theta):
            raise EstimationError(
                f"A step of the doubly robust equation went from theta={self.theta.tolist()} to {theta.tolist()}, "
                "where psi has faded on most labeled rows. Widen the scale of psi, and check overlap and the "
                "propensity model."
            )

    @property
    def differentiable(self) -> Tensor:
        """The components whose row of H is the exact derivative of the mean of g over all rows."""
        if self.weighted.equation.jacobian is not None:
            return torch.zeros_like(self.smooth)
        return self.chord.linear & self.smooth

    def score(self, split: Split, theta: Tensor, runtime: Runtime) -> Score:
        """The target's AIPW score. An outcome model that is a plain regressor is trained on ψ at this θ."""
        values = self.weighted.values(theta)
        fit = split.nuisances.fit
        models = [fit.models[role][self.target.arm] for role in fit.outcome_roles]
        conditionals = [Conditional.of(model, self.chord, values, runtime) for model in models]
        return Score(self.weighted.equation, self.argument, self.target, conditionals)

    def warnings(self) -> list[Finding]:
        """The estimand's own warnings, and those about jumps in ψ and about a second root."""
        equation = self.weighted.equation
        findings = [] if equation.warnings is None else equation.warnings(self.weighted.sample)
        if (equation.warnings is None or equation.jumps) and not self.smooth.all():
            findings += self.weighted.warnings_about_jumps(self.theta, self.smooth)
        if self.root.rival is not None:
            used = ", ".join(f"{value:.4g}" for value in self.theta.tolist())
            other = ", ".join(f"{value:.4g}" for value in self.root.rival.tolist())
            findings.append(warning("several_roots", used=used, other=other))
        return findings


@dataclass(frozen=True)
class Root:
    """A root of the IPW equation, with the evidence that it is not a false one."""

    theta: Tensor
    fading: Tensor  # (d,) bool: the components that redescend
    support: float = 1.0
    guesses: Sequence[Tensor] = ()  # the starts taken from the data
    rival: Tensor | None = None  # another root that the rows support

    def holds_at(self, weighted: WeightedEquation, theta: Tensor) -> bool:
        """Whether θ is still among the rows that support this root."""
        return support(weighted, theta, self.fading, self.guesses) >= _KEPT_SUPPORT * self.support


def _choose_root(weighted: WeightedEquation) -> Root:
    """The root that the start leads to, unless starts taken from the data find one with clearly more support."""
    equation = weighted.equation
    start = _checked_start(weighted)
    if equation.start_is_root or equation.smooth is not None:  # the estimand knows the shape of its ψ
        return Root(_find_root(weighted, start), torch.zeros_like(start, dtype=torch.bool))
    roots = _search_roots(weighted, start)
    best = max(root.support for root in roots)
    if best < _LEAST_SUPPORT:
        raise EstimationError(
            f"psi fades far from theta, and no root was found that the data support: at the best one, psi is "
            f"zero or dying away on {1 - best:.0%} of the labeled rows. Give an init near the bulk of the data, "
            "such as a median or a least-squares fit, or widen the scale of psi."
        )
    roots = [root for root in roots if root.support >= _LEAST_SUPPORT]
    chosen = next(root for root in roots if root.support * _CLEARLY_MORE >= best)
    # A scale that enters through its square has two signs, and init says which is meant.
    tolerance = _MIRRORED * weighted.probe(chosen.theta)
    for root in roots:
        mirrored = ((root.theta.abs() - chosen.theta.abs()).abs() <= tolerance).all()
        flipped = (root.theta - chosen.theta).abs() > tolerance
        if mirrored and flipped.any() and (root.theta * start > 0)[flipped].all():
            chosen = root
    return replace(chosen, rival=_rival(chosen.theta, roots, start, tolerance))


def _search_roots(weighted: WeightedEquation, start: Tensor) -> list[Root]:
    """The distinct roots that the start and the guesses lead to, with that of the start first."""
    few = weighted.thinned(_SEARCH_ROWS)
    guesses = _guesses(few.sample, start)
    roots = []
    failure = None
    try:
        roots.append(_judged(weighted, _find_root(weighted, start), guesses))
    except EstimationError as error:
        failure = error
    for guess in guesses:
        with suppress(ValueError):  # a guess may lie outside the domain of ψ
            rough = _newton_root(few, guess, _SEARCH_STEPS)
            if rough is None or not _is_new(few, rough, roots):
                continue
            theta = _newton_root(weighted, rough)
            if theta is not None and _is_new(weighted, theta, roots):
                roots.append(_judged(weighted, theta, guesses))
    if failure is not None and not roots:
        raise failure
    return roots


def _rival(theta: Tensor, roots: list[Root], start: Tensor, tolerance: Tensor) -> Tensor | None:
    """Another root to warn of. A mirror image of θ counts only where a start of zero leaves the sign open."""
    for root in roots:
        if ((root.theta.abs() - theta.abs()).abs() > tolerance).any():
            return root.theta
    for root in roots:
        flipped = (root.theta - theta).abs() > tolerance
        if flipped[start == 0].any():
            return root.theta
    return None


def _judged(weighted: WeightedEquation, theta: Tensor, guesses: Sequence[Tensor]) -> Root:
    """The root with its support, which is zero where ψ vanishes on every row."""
    if vanishes(weighted, theta):
        return Root(theta, torch.ones_like(theta, dtype=torch.bool), support=0.0)
    fading = fading_components(weighted, theta)
    return Root(theta, fading, support(weighted, theta, fading, guesses), guesses)


def _is_new(weighted: WeightedEquation, theta: Tensor, roots: list[Root]) -> bool:
    """Whether θ is a real root, and apart from all of these."""
    if vanishes(weighted, theta) or any(torch.allclose(theta, root.theta, atol=0) for root in roots):
        return False
    apart = _SEPARATE * weighted.probe(theta)
    return all(((theta - root.theta).abs() > apart).any() for root in roots)


def _guesses(sample: Sample, start: Tensor) -> list[Tensor]:
    """Starts in the usual layouts: a location first or last, or an intercept and slopes, then perhaps a scale."""
    levels = sample.y.quantile(sample.y.new_tensor(_LEVELS))
    design = torch.cat([torch.ones_like(sample.y)[:, None], sample.x], 1)
    fitted = _median_regression(design, sample.y)
    spread = (sample.y - design @ fitted).abs().median()
    guesses = []
    fillers = [start]  # for the parameters that a guess does not set
    if len(start) > 1:
        fillers.append(spread.expand_as(start))
    for rest in fillers:
        if 1 < len(fitted) <= len(start):
            guesses.append(torch.cat([fitted, rest[len(fitted) :]]))
        guesses.append(torch.cat([rest[:-1], levels[:1]]))
    return guesses + [torch.cat([level[None], start[1:]]) for level in levels]


def _median_regression(design: Tensor, y: Tensor) -> Tensor:
    """Roughly, by reweighted least squares, so that outliers do not pull the start out of the root's basin."""
    weight = torch.ones_like(y)
    for _ in range(_REWEIGHTINGS):
        fitted = torch.linalg.pinv(design * weight[:, None]) @ (y * weight)
        gaps = (y - design @ fitted).abs()
        if not gaps.median() > 0:
            break
        weight = (gaps / gaps.median()).clamp(min=1).rsqrt()
    return fitted


def _checked_start(weighted: WeightedEquation) -> Tensor:
    """The estimand's starting value, once ψ is known to be finite there."""
    start = weighted.equation.start(weighted.sample)
    failed = ~weighted.values(start).isfinite().all(1)
    if failed.any():
        raise EstimationError(
            f"psi returned NaN or infinity on {int(failed.sum())} labeled rows at theta={start.tolist()}, for "
            f"example at y={float(weighted.sample.y[failed][0]):g}. Check its domain and init."
        )
    return start


def _find_root(weighted: WeightedEquation, start: Tensor) -> Tensor:
    """A root from a start that may be far away: by Newton's method, or else by bisection and smoothed slopes."""
    equation = weighted.equation
    if equation.start_is_root:
        return start
    if equation.smooth is not False:
        root = _newton_root(weighted, start)
        if root is not None:
            return root

    # Far from its root an indicator is flat, so only bracketing can make the first moves.
    theta = start
    if equation.jacobian is None:
        theta, settled = _sweep(weighted, start)
        if settled:
            return theta

    smooth = weighted.smooth_components(theta)
    theta = _newton(weighted, theta, lambda at: weighted.jacobian(at, smooth))
    # A step function cannot reach zero; within a standard error, the one step does the rest.
    allowed = _SOLVED_IN_FLOAT32 if smooth.all() else weighted.sample.effective_size**-0.5
    if not (_misfit(weighted, theta) <= allowed).all():
        solve(weighted.jacobian(theta, smooth), theta)  # a singular H is the more useful message
        raise EstimationError(
            f"The estimating equation has no root that could be found: the mean of psi is still "
            f"{weighted.mean(theta).tolist()} at theta={theta.tolist()}. Check that psi can average zero "
            "(a heavily tied or perfectly separated outcome can prevent it), or give a closer init."
        )
    return theta


def _newton_root(weighted: WeightedEquation, start: Tensor, steps: int = _NEWTON_STEPS) -> Tensor | None:
    """The root that autograd's slopes lead to, if they lead to one."""
    theta = _newton(weighted, start, weighted.autograd_jacobian, steps)
    return theta if _misfit(weighted, theta).max() < _SOLVED else None


def _misfit(weighted: WeightedEquation, theta: Tensor) -> Tensor:
    """(d,): the absolute mean of each component of ψ, over its root mean square."""
    values = weighted.values(theta)
    return ((weighted.sample.weight @ values).abs() / weighted.size(values)).nan_to_num(nan=torch.inf)


def _newton(
    weighted: WeightedEquation,
    theta: Tensor,
    jacobian: Callable[[Tensor], Tensor],
    steps: int = _NEWTON_STEPS,
) -> Tensor:
    """Newton steps θ ← θ − H⁻¹ mean(ψ), each halved until it helps (Armijo's rule), for as long as one does."""
    for _ in range(steps):
        values = weighted.values(theta)
        mean = weighted.sample.weight @ values
        size = weighted.size(values)
        if (mean / size).abs().max() < _EXACT:
            break
        try:
            step = solve(jacobian(theta), mean)
        except EstimationError:
            break
        if not step.isfinite().all():
            break
        misfit = (mean / size).norm()
        for halvings in range(_HALVINGS):
            trial = theta - step / 2**halvings
            if (weighted.mean(trial) / size).norm() < (1 - _LEAST_GAIN / 2**halvings) * misfit:
                theta = trial
                break
        else:
            break
    return theta


def _sweep(weighted: WeightedEquation, theta: Tensor) -> tuple[Tensor, bool]:
    """Nonlinear Gauss-Seidel: solve one component for one parameter at a time.

    It also tells whether that came to rest on a root.
    """
    pairs = _pair_components(weighted, theta)
    for _ in range(_SWEEPS):
        before = theta
        bracketed = True
        for component, parameter in pairs:
            mean_at = partial(_component_mean, weighted, theta, component, parameter)
            root = _crossing(mean_at, float(theta[parameter]))
            if root is None:
                bracketed = False
            else:
                theta = theta.clone()
                theta[parameter] = root
        if torch.allclose(theta, before, rtol=_EXACT, atol=0):
            # Coupled step functions can block each other away from the root, so there rest proves nothing.
            return theta, bracketed and (len(theta) == 1 or _is_triangular(weighted, theta))
    return theta, False


def _component_mean(
    weighted: WeightedEquation, theta: Tensor, component: int, parameter: int, value: float
) -> float:
    """The mean of one component of ψ, with one parameter of θ set to this value."""
    moved = theta.clone()
    moved[parameter] = value
    return float(weighted.mean(moved)[component])


def _dependence(weighted: WeightedEquation, theta: Tensor) -> np.ndarray:
    """(component, parameter): whether moving the parameter, by however much, changes the component."""
    base = weighted.values(theta)
    found = []
    for unit in torch.eye(len(theta)).to(theta):
        moves = [weighted.values(theta + step * unit) for step in (-_HUGE_MOVE, -1.0, 1.0, _HUGE_MOVE)]
        found.append((torch.stack(moves) != base).any(0).any(0))
    return torch.stack(found, 1).cpu().numpy()


def _pair_components(weighted: WeightedEquation, theta: Tensor) -> list[tuple[int, int]]:
    """Give each component a parameter that it depends on, and the one of its own number where there is a choice."""
    preference = np.where(_dependence(weighted, theta), len(theta) + np.eye(len(theta)), 0)
    components, parameters = linear_sum_assignment(preference, maximize=True)
    return list(zip(components.tolist(), parameters.tolist(), strict=True))


def _is_triangular(weighted: WeightedEquation, theta: Tensor) -> bool:
    """Whether the components can be solved one after another."""
    remaining = _dependence(weighted, theta)
    for _ in range(len(theta)):
        solvable = remaining.sum(axis=1) == 1  # the components with one unknown left
        solved = remaining[solvable].any(axis=0)
        remaining[:, solved] = False
    return not remaining.any()


def _crossing(function: Callable[[float], float], start: float) -> float | None:
    """The last floating-point number before the function changes sign, searching outward from the start."""

    def side(value: float) -> float:
        result = function(value)
        return np.nan if np.isnan(result) else float(result >= -_ROUNDED_ZERO * abs(reference))

    reference = min(abs(function(start)), 1.0)
    start_side = side(start)
    reaches = max(abs(start), _SMALLEST_START) * _REACHES
    candidates = (value for reach in reaches for value in (start + reach, start - reach))
    other = next((value for value in candidates if side(value) == 1 - start_side), None)
    if other is None:
        return None
    low, high = sorted((start, other))
    low_side = side(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if middle in (low, high):
            break
        if side(middle) == low_side:
            low = middle
        else:
            high = middle
    return float(low)
