"""Estimates with their joint uncertainty: pooling over repeated splits, and functions of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError
from torchss.estimands.base import Bounds

_Z_95 = 196  # the row of Bounds.Z that gives 95%


@dataclass(frozen=True)
class Joint:
    theta: np.ndarray
    cov: np.ndarray
    labeled_cov: np.ndarray  # the part of cov that only more labeled rows reduce
    bounds: Bounds | None = None

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal().clip(min=0))

    @property
    def correlation(self) -> np.ndarray:
        scale = np.where(self.error > 0, self.error, np.inf)
        correlation = self.cov / scale / scale[:, None]
        np.fill_diagonal(correlation, 1)
        return correlation

    def tabulated(self) -> Bounds:
        """Limits for every component, Wald ones included."""
        margin = Bounds.Z[:, None] * self.error
        if self.bounds is None:
            return Bounds(np.zeros(len(self.theta), dtype=bool), self.theta - margin, self.theta + margin)
        replaced = self.bounds.replaced
        lower = np.where(replaced, np.minimum(self.bounds.lower, self.theta), self.theta - margin)
        upper = np.where(replaced, np.maximum(self.bounds.upper, self.theta), self.theta + margin)
        return Bounds(replaced, lower, upper)

    def with_bounds(self, bounds: Bounds, theta: np.ndarray) -> "Joint":
        """Take some components from an inverted band. Their error is the 95% interval's width over 2 × 1.96."""
        width = (bounds.upper[_Z_95] - bounds.lower[_Z_95]) / (2 * Bounds.Z[_Z_95])
        error = np.where(bounds.replaced, width, self.error)
        cov = self.correlation * error * error[:, None]
        return replace(self, theta=np.where(bounds.replaced, theta, self.theta), cov=cov, bounds=bounds)

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Joint":
        """The delta method. Inverted limits combine by their distances from the estimate (MOVER)."""
        theta = torch.tensor(self.theta)
        value = function(theta).detach().numpy().astype(float)
        gradient = torch.autograd.functional.jacobian(function, theta).numpy()
        if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
            raise EstimationError(
                f"The function of the arms' parameters is not finite at {self.theta.tolist()}. A ratio needs "
                "positive means, and an odds ratio means strictly between 0 and 1."
            )
        result = Joint(value, gradient @ self.cov @ gradient.T, gradient @ self.labeled_cov @ gradient.T)
        if self.bounds is None or not gradient[:, self.bounds.replaced].any():
            return result
        table, correlation = self.tabulated(), self.correlation
        below, above = self.theta - table.lower, table.upper - self.theta  # (z, inputs)

        def reach(if_rising: np.ndarray, if_falling: np.ndarray) -> np.ndarray:
            parts = (np.where(row > 0, if_rising, if_falling) * row for row in gradient)
            return np.sqrt(
                np.column_stack([(part @ correlation * part).sum(axis=1) for part in parts]).clip(min=0)
            )

        replaced = gradient[:, table.replaced].any(axis=1)
        return replace(
            result, bounds=Bounds(replaced, value - reach(below, above), value + reach(above, below))
        )


def pool(splits: Sequence[Joint]) -> Joint:
    """The mean over splits. Its covariance is the mean within splits plus the spread between them."""
    thetas = np.stack([split.theta for split in splits])
    deviations = thetas - thetas.mean(axis=0)
    between = deviations.T @ deviations / len(splits)
    pooled = Joint(
        thetas.mean(axis=0),
        np.mean([split.cov for split in splits], axis=0) + between,
        np.mean([split.labeled_cov for split in splits], axis=0) + between,
    )
    if all(split.bounds is None for split in splits):
        return pooled
    tables = [split.tabulated() for split in splits]
    widest = Bounds(
        np.any([table.replaced for table in tables], axis=0),
        np.min([table.lower for table in tables], axis=0),
        np.max([table.upper for table in tables], axis=0),
    )
    return pooled.with_bounds(widest, np.quantile(thetas, 0.5, axis=0, method="lower"))
