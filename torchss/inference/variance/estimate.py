"""Estimates with their joint uncertainty, and their pooling over repeated splits."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from torchss.estimands.base import Bounds

_Z_95 = 196  # the row of Bounds.Z that gives 95%
_COVARIANCES = ("labeled_cov", "row_cov", "row_labeled_cov")


@dataclass(frozen=True)
class VarianceComponents:
    """Where the variance of D parameters comes from. A unit is a cluster, or else a labeled row."""

    labeled_cov: np.ndarray  # of the terms that only labeled rows have: the paper's N = ∞ formula
    row_cov: np.ndarray  # the whole covariance, were the rows independent
    row_labeled_cov: np.ndarray
    influence: np.ndarray  # (units, D) what each unit adds to the estimate's error
    leverage: np.ndarray  # (units, D) each unit's share of a parameter's weight
    effective_rows: np.ndarray  # (D,) Kish's number of labeled rows behind each parameter
    labeled_influence: np.ndarray  # (labeled rows, D) what a row adds through the terms that need its label


@dataclass(frozen=True)
class JointEstimate:
    theta: np.ndarray
    cov: np.ndarray
    components: VarianceComponents
    bounds: Bounds | None = None
    slope: np.ndarray | None = (
        None  # (D, D) from a row's weighted score to its error; pooled splits have none
    )

    @property
    def error(self) -> np.ndarray:
        return np.sqrt(self.cov.diagonal().clip(min=0))

    @property
    def correlation(self) -> np.ndarray:
        return correlation_of(self.cov)

    def plus(self, cov: np.ndarray) -> "JointEstimate":
        """With a further error, which comes from the labeled rows."""
        parts = {name: getattr(self.components, name) + cov for name in _COVARIANCES}
        return replace(self, cov=self.cov + cov, components=replace(self.components, **parts))

    def tabulated(self) -> Bounds:
        """Limits for every component, Wald ones included."""
        margin = Bounds.Z[:, None] * self.error
        if self.bounds is None:
            return Bounds(np.zeros(len(self.theta), dtype=bool), self.theta - margin, self.theta + margin)
        replaced = self.bounds.replaced
        lower = np.where(replaced, np.minimum(self.bounds.lower, self.theta), self.theta - margin)
        upper = np.where(replaced, np.maximum(self.bounds.upper, self.theta), self.theta + margin)
        return Bounds(replaced, lower, upper)

    def with_bounds(self, bounds: Bounds, theta: np.ndarray) -> "JointEstimate":
        """Take some components from an inverted band. Their error is the 95% interval's width over 2 × 1.96."""
        width = (bounds.upper[_Z_95] - bounds.lower[_Z_95]) / (2 * Bounds.Z[_Z_95])
        error = np.where(bounds.replaced, width, self.error)
        cov = self.correlation * error * error[:, None]
        return replace(self, theta=np.where(bounds.replaced, theta, self.theta), cov=cov, bounds=bounds)


def pool(splits: Sequence[JointEstimate]) -> JointEstimate:
    """The mean over splits. Its covariance is the mean within splits plus the spread between them."""
    thetas = np.stack([split.theta for split in splits])
    deviations = thetas - thetas.mean(axis=0)
    between = deviations.T @ deviations / len(splits)
    mean = {
        entry.name: np.mean([getattr(s.components, entry.name) for s in splits], axis=0)
        for entry in fields(VarianceComponents)
    }
    mean |= {name: mean[name] + between for name in _COVARIANCES}
    pooled = JointEstimate(
        thetas.mean(axis=0),
        np.mean([split.cov for split in splits], axis=0) + between,
        VarianceComponents(**mean),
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


def correlation_of(cov: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    correlation = cov / scale / scale[:, None]
    np.fill_diagonal(correlation, 1)
    return correlation
