"""Where a target's steps start, and what the labeled rows alone tell of its equation."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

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

# MERGED: θ₀, the root of the inverse-probability-weighted equation, from a start that may be far away.


_SOLVED = 1e-7  # of a component's root mean square
_SOLVED_IN_FLOAT32 = 1e-5  # likewise, for a ψ whose rounding keeps it from that
_EXACT = 1e-13  # likewise, and as near as rounding lets a mean come to zero
_SWEEPS = 8  # a triangular system rests after one sweep for each level
_NEWTON_STEPS, _HALVINGS = 100, 20  # generous: a solvable equation stops long before either
_LEAST_GAIN = 1e-3  # of the misfit, for a full step to count as progress (Armijo's rule)
_HUGE_MOVE = 1e20  # crosses any jump, whatever the outcome's unit
_ROUNDED_ZERO = 1e-12  # a mean this small, beside the one at the start, counts as zero
_REACHES = 8.0 ** np.arange(-5, 36)  # multiples of the start, which span every plausible unit
_SMALLEST_START = 1e-8  # stands in for a start of zero
_BISECTIONS = 200  # enough to narrow the widest reach to neighbouring floats


def checked_start(weighted: WeightedEquation) -> Tensor:
    start = weighted.equation.start(weighted.sample)
    failed = ~weighted.values(start).isfinite().all(1)
    if failed.any():
        raise EstimationError(
            f"psi returned NaN or infinity on {int(failed.sum())} labeled rows at theta={start.tolist()}, for "
            f"example at y={float(weighted.sample.y[failed][0]):g}. Check its domain and init."
        )
    return start


def newton_root(weighted: WeightedEquation, start: Tensor, steps: int = _NEWTON_STEPS) -> Tensor | None:
    """The root that autograd's slopes lead to, if they lead to one."""
    theta = _newton(weighted, start, weighted.autograd_jacobian, steps)
    return theta if _misfit(weighted, theta).max() < _SOLVED else None


def find_root(weighted: WeightedEquation, start: Tensor) -> Tensor:
    equation = weighted.equation
    if equation.start_is_root:
        return start
    if equation.smooth is not False and (root := newton_root(weighted, start)) is not None:
        return root

    # Far from its root an indicator is flat, so only bracketing can make the first moves.
    theta, settled = (start, False) if equation.jacobian else _sweep(weighted, start)
    if not settled:
        smooth = weighted.smooth_components(theta)
        theta = _newton(weighted, theta, lambda at: weighted.jacobian(at, smooth))
        # A step function cannot reach zero; within a standard error, the one step does the rest.
        allowed = torch.where(smooth & smooth.all(), _SOLVED_IN_FLOAT32, weighted.sample.effective_size**-0.5)
        if not (_misfit(weighted, theta) <= allowed).all():
            solve(weighted.jacobian(theta, smooth), theta)  # a singular H is the more useful message
            raise EstimationError(
                f"The estimating equation has no root that could be found: the mean of psi is still "
                f"{weighted.mean(theta).tolist()} at theta={theta.tolist()}. Check that psi can average zero "
                "(a heavily tied or perfectly separated outcome can prevent it), or give a closer init."
            )
    return theta


def _misfit(weighted: WeightedEquation, theta: Tensor) -> Tensor:
    values = weighted.values(theta)
    return ((weighted.sample.weight @ values).abs() / weighted.size(values)).nan_to_num(nan=torch.inf)


def _newton(
    weighted: WeightedEquation,
    theta: Tensor,
    jacobian: Callable[[Tensor], Tensor],
    steps: int = _NEWTON_STEPS,
) -> Tensor:
    """Damped Newton steps, for as long as they help."""
    for _ in range(steps):
        values = weighted.values(theta)
        mean, size = weighted.sample.weight @ values, weighted.size(values)
        if (mean / size).abs().max() < _EXACT:
            break
        try:
            step = solve(jacobian(theta), mean)
        except EstimationError:
            break
        if not step.isfinite().all():
            break
        for halvings in range(_HALVINGS):
            trial = theta - step / 2**halvings
            if (weighted.mean(trial) / size).norm() < (1 - _LEAST_GAIN / 2**halvings) * (mean / size).norm():
                theta = trial
                break
        else:
            break
    return theta


def _sweep(weighted: WeightedEquation, theta: Tensor) -> tuple[Tensor, bool]:
    """Solve one component for one parameter at a time. Also tells whether that came to rest on a root."""
    pairs = _pair_components(weighted, theta)
    for _ in range(_SWEEPS):
        before, bracketed = theta, True
        for component, parameter in pairs:

            def mean_at(value: float, at: Tensor = theta, k: int = component, j: int = parameter) -> float:
                moved = at.clone()
                moved[j] = value
                return float(weighted.mean(moved)[k])

            root = _crossing(mean_at, float(theta[parameter]))
            bracketed &= root is not None
            if root is not None:
                theta = theta.clone()
                theta[parameter] = root
        if torch.allclose(theta, before, rtol=_EXACT, atol=0):
            # Coupled step functions can block each other away from the root, so there rest proves nothing.
            return theta, bracketed and (len(theta) == 1 or _is_triangular(weighted, theta))
    return theta, False


def _dependence(weighted: WeightedEquation, theta: Tensor) -> np.ndarray:
    """(component, parameter): whether moving the parameter, by however much, changes the component."""
    base, found = weighted.values(theta), []
    for unit in torch.eye(len(theta)).to(theta):
        moves = [weighted.values(theta + step * unit) for step in (-_HUGE_MOVE, -1.0, 1.0, _HUGE_MOVE)]
        found.append((torch.stack(moves) != base).any(0).any(0))
    return torch.stack(found, 1).cpu().numpy()


def _pair_components(weighted: WeightedEquation, theta: Tensor) -> list[tuple[int, int]]:
    preference = _dependence(weighted, theta) * (len(theta) + np.eye(len(theta)))
    components, parameters = linear_sum_assignment(preference, maximize=True)
    return list(zip(components.tolist(), parameters.tolist(), strict=True))


def _is_triangular(weighted: WeightedEquation, theta: Tensor) -> bool:
    """Whether the components can be solved one after another."""
    remaining = _dependence(weighted, theta)
    for _ in range(len(theta)):
        remaining[:, remaining[remaining.sum(axis=1) == 1].any(axis=0)] = False
    return not remaining.any()


def _crossing(function: Callable[[float], float], start: float) -> float | None:
    """The last floating-point number before the function changes sign, searching outward from the start."""

    def side(value: float) -> float:
        result = function(value)
        return np.nan if np.isnan(result) else float(result >= -_ROUNDED_ZERO * abs(reference))

    reference = min(abs(function(start)), 1.0)
    start_side = side(start)
    reaches = max(abs(start), _SMALLEST_START) * _REACHES
    other = next(
        (v for reach in reaches for v in (start + reach, start - reach) if side(v) == 1 - start_side), None
    )
    if other is None:
        return None
    low, high = sorted((start, other))
    low_side = side(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if middle in (low, high):
            break
        low, high = (middle, high) if side(middle) == low_side else (low, middle)
    return float(low)


# MERGED: The choice of a root for a ψ of unknown shape, which may have false roots or several true ones.


_LEAST_SUPPORT = 0.2  # a root that discounts four rows in five describes a clump of outliers
_CLEARLY_MORE = 1.5  # times the support, to overrule the root that init leads to
_KEPT_SUPPORT = 0.5  # of the weighted root's: a step that loses more has left that root's basin
_SEPARATE = 0.25  # probe steps between two roots
_MIRRORED = 1e-3  # probe steps between the absolute values of two roots
_LEVELS = (0.5, 0.3, 0.7, 0.1, 0.9)  # a mode with a fifth of the rows holds one of these quantiles
_REWEIGHTINGS = 10  # bring least squares near enough to the median regression for a start
_SEARCH_ROWS, _SEARCH_STEPS = 2_000, 12  # Newton's method needs fewer steps from inside a root's basin


@dataclass(frozen=True)
class Root:
    theta: Tensor
    fading: Tensor  # (d,) bool: the components that redescend
    support: float = 1.0
    guesses: Sequence[Tensor] = ()  # the starts taken from the data
    rival: Tensor | None = None  # another root that the rows support

    def holds_at(self, weighted: WeightedEquation, theta: Tensor) -> bool:
        """Whether θ is still among the rows that support this root."""
        return support(weighted, theta, self.fading, self.guesses) >= _KEPT_SUPPORT * self.support


def choose_root(weighted: WeightedEquation) -> Root:
    """The root that the start leads to, unless starts taken from the data find one with clearly more support."""
    equation = weighted.equation
    start = checked_start(weighted)
    if equation.start_is_root or equation.smooth is not None:  # the estimand knows the shape of its ψ
        return Root(find_root(weighted, start), torch.zeros_like(start, dtype=torch.bool))
    few = weighted.thinned(_SEARCH_ROWS)
    guesses, roots, failure = _guesses(few.sample, start), [], None
    try:
        roots.append(_judged(weighted, find_root(weighted, start), guesses))
    except EstimationError as error:
        failure = error
    for guess in guesses:
        with suppress(ValueError):  # a guess may lie outside the domain of ψ
            theta = newton_root(few, guess, _SEARCH_STEPS)
            if theta is not None and _is_new(few, theta, roots):
                theta = newton_root(weighted, theta)
                if theta is not None and _is_new(weighted, theta, roots):
                    roots.append(_judged(weighted, theta, guesses))
    if failure is not None and not roots:
        raise failure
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
    rivals = [
        root.theta for root in roots if ((root.theta.abs() - chosen.theta.abs()).abs() > tolerance).any()
    ] or [root.theta for root in roots if ((root.theta - chosen.theta).abs() > tolerance)[start == 0].any()]
    return replace(chosen, rival=rivals[0] if rivals else None)


def _judged(weighted: WeightedEquation, theta: Tensor, guesses: Sequence[Tensor]) -> Root:
    if vanishes(weighted, theta):
        return Root(theta, torch.ones_like(theta, dtype=torch.bool), support=0.0)
    fading = fading_components(weighted, theta)
    return Root(theta, fading, support(weighted, theta, fading, guesses), guesses)


def _is_new(weighted: WeightedEquation, theta: Tensor, roots: list[Root]) -> bool:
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
    for rest in (start, spread.expand_as(start))[: len(start)]:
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


# MERGED: Where a target's steps start, and what the labeled rows alone tell of its equation.


@dataclass(frozen=True)
class Start:
    target: Target
    argument: Argument
    weighted: WeightedEquation
    root: Root
    smooth: Tensor  # (d,) bool: the components that autograd sees whole
    chord: Chord

    @staticmethod
    def of(split: Split, equation: Equation, argument: Argument, target: Target) -> "Start":
        weighted = WeightedEquation(equation, target.sample(split, argument))
        root = choose_root(weighted)
        smooth = weighted.smooth_components(root.theta)
        return Start(target, argument, weighted, root, smooth, Chord.of(weighted, root.theta))

    @property
    def theta(self) -> Tensor:
        """θ₀, the root of the weighted equation."""
        return self.root.theta

    def require_near(self, theta: Tensor) -> None:
        """Where ψ has faded, so has H, and each step would be longer than the last."""
        if not self.root.holds_at(self.weighted, theta):
            raise EstimationError(
                f"A step of the doubly robust equation went from theta={self.theta.tolist()} to {theta.tolist()}, "
                "where psi has faded on most labeled rows. Widen the scale of psi, and check overlap and the "
                "propensity model."
            )

    @property
    def differentiable(self) -> Tensor:
        """The components whose row of H is the exact derivative of the mean of g over all rows."""
        return self.chord.linear & self.smooth & (self.weighted.equation.jacobian is None)

    def score(self, split: Split, theta: Tensor, runtime: Runtime) -> Score:
        """A plain regressor is trained on ψ at this θ."""
        values, models = self.weighted.values(theta), split.nuisances.fit.outcome_models
        stages = [Conditional.of(stage[self.target.arm], self.chord, values, runtime) for stage in models]
        return Score(self.weighted.equation, self.argument, self.target, stages)

    def warnings(self) -> list[Finding]:
        equation = self.weighted.equation
        findings = [] if equation.warnings is None else equation.warnings(self.weighted.sample)
        if (equation.warnings is None or equation.jumps) and not self.smooth.all():
            findings += self.weighted.warnings_about_jumps(self.theta, self.smooth)
        if self.root.rival is not None:
            used, other = (", ".join(f"{v:.4g}" for v in at.tolist()) for at in (self.theta, self.root.rival))
            findings.append(warning("several_roots", used=used, other=other))
        return findings
