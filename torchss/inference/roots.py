"""θ₀, the root of the inverse-probability-weighted equation, from a start that may be far away."""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchss.errors import EstimationError
from torchss.inference.weighted import WeightedEquation, solve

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
