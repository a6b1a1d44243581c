"""The delta method: estimates that are smooth functions of the solved parameters.

An effect is a function f of the D parameters of all arms, such as a difference or a log ratio. With G the (d, D)
Jacobian of f, its covariance is G Σ Gᵀ, and a row's influence value is G times that of the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.inference.variance.estimate import JointEstimate
from torchss.inference.variance.influence import Solved

_LINEAR_TOLERANCE = 1e-6  # relative to the tangent's change: above rounding, and below curvature that matters
_NUDGE = 1e-3  # standard errors, for a second difference: far above rounding, and still local
_NEAR_POLE = 1 - 1e-5  # of the way to a pole, which the second difference places no more exactly


@dataclass(frozen=True)
class Derived:
    """d functions of the D solved parameters, with their Jacobian."""

    theta: np.ndarray  # (d,)
    gradient: np.ndarray  # (d, D)
    linear: np.ndarray  # (d,) whether a component is linear in the parameters, within about a standard error
    source: JointEstimate
    curvature: np.ndarray  # (d, D) ∂²f/∂θⱼ², found only where an interval follows it

    @staticmethod
    def of(source: JointEstimate, function: Callable[[Tensor], Tensor]) -> "Derived":
        """Evaluate the function at the estimate, and differentiate it by autograd."""
        theta = torch.tensor(source.theta)
        value = function(theta).detach().numpy().astype(float)
        gradient = torch.autograd.functional.jacobian(function, theta).numpy()
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise EstimationError(
                f"The function of the arms' parameters is not finite at {source.theta.tolist()}. A ratio needs "
                "positive means, and an odds ratio means strictly between 0 and 1."
            )
        # A component is linear if it follows its tangent. The shifts are unequal, so as not to cancel.
        shift = source.error * np.sqrt(np.arange(1, len(theta) + 1) / len(theta))
        moved = function(theta + torch.tensor(shift)).detach().numpy()
        linear = np.abs(moved - value - gradient @ shift) <= _LINEAR_TOLERANCE * np.abs(gradient) @ shift
        curvature = np.zeros_like(gradient)
        if source.components.errors_are_bounded and not linear.all():
            curvature = _curvature(function, source)
        return Derived(value, gradient, linear, source, curvature)

    @property
    def cov(self) -> np.ndarray:
        """(d, d) covariance."""
        return self.carry(self.source.cov)

    @property
    def error(self) -> np.ndarray:
        """(d,) standard errors."""
        return np.sqrt(self.cov.diagonal().clip(min=0))

    @property
    def inverted(self) -> np.ndarray:
        """(d,) bool: whether a component rests on a quantile at a point mass."""
        bounds = self.source.bounds
        if bounds is None:
            return np.zeros(len(self.theta), dtype=bool)
        return np.count_nonzero(self.gradient[:, bounds.replaced], axis=1) > 0

    def change(self, component: int, steps: np.ndarray, is_logarithm: bool) -> np.ndarray:
        """(D,) how a component changes when each parameter alone moves by its step, which may be long.

        With slope g and curvature h, the change is taken to be g log(1 + c δ) / c for a logarithm, where c = −h / g,
        and g δ / (1 + c δ / 2) otherwise. The first is exact for a log ratio, and the second for a ratio. Past the
        pole, as when a risk falls to zero, the change is infinite.
        """
        slopes = self.gradient[component]
        bend = np.divide(-self.curvature[component], slopes, out=np.zeros_like(slopes), where=slopes != 0)
        relative = bend * steps
        with np.errstate(divide="ignore", invalid="ignore"):
            if is_logarithm:
                factor = np.log1p(relative.clip(min=-_NEAR_POLE)) / relative
                is_past_pole = relative <= -_NEAR_POLE
            else:
                factor = 1 / (1 + relative / 2)
                is_past_pole = relative / 2 <= -_NEAR_POLE
        factor = np.where(relative == 0, 1, factor)
        return slopes * steps * np.where(is_past_pole, np.inf, factor)

    def carry(self, cov: np.ndarray) -> np.ndarray:
        """G Σ Gᵀ, for a covariance Σ of the parameters or a part of it."""
        return self.gradient @ cov @ self.gradient.T

    def influence(self, splits: Sequence[Solved]) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the rows in memory, and their (rows, d) influence values averaged over the splits."""
        total = np.zeros(1)
        for solved in splits:
            position, values = solved.influence()
            total = total + values @ self.gradient.T / len(splits)
        total[:, self.inverted] = np.nan  # a quantile at a point mass has no influence function
        return position, total


def _curvature(function: Callable[[Tensor], Tensor], source: JointEstimate) -> np.ndarray:
    """(d, D) the second derivatives along each parameter, by central differences."""
    theta = torch.tensor(source.theta)
    value = function(theta)
    columns = []
    for step in torch.tensor(_NUDGE * source.error).diag():
        difference = function(theta + step) - 2 * value + function(theta - step)
        columns.append((difference / step.square().sum()).nan_to_num(0, 0, 0))
    return torch.stack(columns, dim=1).detach().numpy()
