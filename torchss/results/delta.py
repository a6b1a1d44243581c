"""Functions of the solved parameters, by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.inference.variance.estimate import JointEstimate


@dataclass(frozen=True)
class Derived:
    theta: np.ndarray  # (d,)
    gradient: np.ndarray  # (d, D)
    linear: np.ndarray  # (d,) bool
    source: JointEstimate

    @staticmethod
    def of(source: JointEstimate, function: Callable[[Tensor], Tensor]) -> "Derived":
        theta = torch.tensor(source.theta)
        value = function(theta).detach().numpy().astype(float)
        gradient = torch.autograd.functional.jacobian(function, theta).numpy()
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise EstimationError(
                f"The function of the arms' parameters is not finite at {source.theta.tolist()}. A ratio needs "
                "positive means, and an odds ratio means strictly between 0 and 1."
            )
        # The shifts are unequal, so as not to cancel.
        shift = source.error * np.sqrt(np.arange(1, len(theta) + 1) / len(theta))
        moved = function(theta + torch.tensor(shift)).detach().numpy()
        linear = np.abs(moved - value - gradient @ shift) <= 1e-6 * np.abs(gradient) @ shift
        return Derived(value, gradient, linear, source)

    @property
    def cov(self) -> np.ndarray:
        return self.carry(self.source.cov)

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal().clip(min=0))

    @property
    def inverted(self) -> np.ndarray:
        """(d,) bool: whether a component rests on a quantile at a point mass."""
        bounds = self.source.bounds
        return np.count_nonzero(self.gradient[:, bounds.replaced if bounds else slice(0)], axis=1) > 0

    def carry(self, cov: np.ndarray) -> np.ndarray:
        return self.gradient @ cov @ self.gradient.T
