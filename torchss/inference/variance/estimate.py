"""A joint estimate: parameters with their covariance, and its pooling over repeated splits."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from torchss.estimands.base import Bounds

_Z_95 = 196  # the row of Bounds.Z that gives 95%


@dataclass(frozen=True)
class VarianceComponents:
    """Where the variance of D parameters comes from. A unit is a cluster, or else a labeled row."""

    labeled_cov: np.ndarray  # of the terms that only labeled rows have: the paper's N = ∞ formula
    row_cov: np.ndarray  # the whole covariance, were the rows independent
    row_labeled_cov: np.ndarray  # that of the labeled terms, were the rows independent
    influence: np.ndarray  # (units, D) what each unit adds to the estimate's error
    leverage: np.ndarray  # (units, D) each unit's share of a parameter's weight
    labeled_influence: np.ndarray  # (labeled rows, D) what a row adds through the terms that need its label
    # (labels, labeled rows, D) the same under each label that a row could have had. There are no such labels if
    # nothing bounds an error.
    possible_influence: np.ndarray
    label_is_outcome: bool = True  # or else those labels range over the arms

    @property
    def errors_are_bounded(self) -> bool:
        return len(self.possible_influence) > 0

    def plus(self, cov: np.ndarray) -> "VarianceComponents":
        """With a further error, which comes from the labeled rows and so enters every covariance."""
        return replace(
            self,
            labeled_cov=self.labeled_cov + cov,
            row_cov=self.row_cov + cov,
            row_labeled_cov=self.row_labeled_cov + cov,
        )


@dataclass(frozen=True)
class JointEstimate:
    """The D parameters of all an estimand's targets, side by side."""

    theta: np.ndarray
    cov: np.ndarray
    components: VarianceComponents
    bounds: Bounds | None = None  # limits from an inverted band, for quantiles at a point mass
    # (D, D) from a row's weighted score to its error. Pooled splits have none.
    slope: np.ndarray | None = None

    @property
    def error(self) -> np.ndarray:
        """(D,) standard errors."""
        return np.sqrt(self.cov.diagonal().clip(min=0))

    @property
    def correlation(self) -> np.ndarray:
        return correlation_of(self.cov)

    def plus(self, cov: np.ndarray) -> "JointEstimate":
        """With a further error, which comes from the labeled rows."""
        return replace(self, cov=self.cov + cov, components=self.components.plus(cov))

    def tabulated(self) -> Bounds:
        """Limits at each z for every component: Wald's θ ± z · error, unless a band has replaced them."""
        margin = Bounds.Z[:, None] * self.error
        lower = self.theta - margin
        upper = self.theta + margin
        if self.bounds is None:
            return Bounds(np.zeros(len(self.theta), dtype=bool), lower, upper)
        replaced = self.bounds.replaced
        lower = np.where(replaced, np.minimum(self.bounds.lower, self.theta), lower)
        upper = np.where(replaced, np.maximum(self.bounds.upper, self.theta), upper)
        return Bounds(replaced, lower, upper)

    def with_bounds(self, bounds: Bounds, theta: np.ndarray) -> "JointEstimate":
        """Take some components from an inverted band. Their error is the 95% interval's width over 2 × 1.96.

        An upper limit that is open, as past the horizon of a censored time, counts as far away as the lower one.
        """
        lower = bounds.lower[_Z_95]
        upper = np.where(np.isinf(bounds.upper[_Z_95]), 2 * theta - lower, bounds.upper[_Z_95])
        band_error = (upper - lower) / (2 * Bounds.Z[_Z_95])
        error = np.where(bounds.replaced, band_error, self.error)
        cov = self.correlation * error * error[:, None]
        return replace(self, theta=np.where(bounds.replaced, theta, self.theta), cov=cov, bounds=bounds)


def pool(splits: Sequence[JointEstimate]) -> JointEstimate:
    """The mean over S splits, θ̄, with covariance Σₛ (covₛ + (θₛ − θ̄)(θₛ − θ̄)ᵀ) / S (Chernozhukov et al., 2018).

    A component from an inverted band takes the splits' median, and the widest of their limits.
    """
    thetas = np.stack([split.theta for split in splits])
    deviations = thetas - thetas.mean(axis=0)
    between = deviations.T @ deviations / len(splits)
    within = np.mean([split.cov for split in splits], axis=0)
    components = {
        entry.name: np.mean([getattr(split.components, entry.name) for split in splits], axis=0)
        for entry in fields(VarianceComponents)
        if entry.name != "label_is_outcome"
    }
    pooled = JointEstimate(thetas.mean(axis=0), within, replace(splits[0].components, **components)).plus(
        between
    )
    if all(split.bounds is None for split in splits):
        return pooled
    tables = [split.tabulated() for split in splits]
    widest = Bounds(
        replaced=np.any([table.replaced for table in tables], axis=0),
        lower=np.min([table.lower for table in tables], axis=0),
        upper=np.max([table.upper for table in tables], axis=0),
    )
    return pooled.with_bounds(widest, np.quantile(thetas, 0.5, axis=0, method="lower"))


def correlation_of(cov: np.ndarray) -> np.ndarray:
    """The correlation matrix, in which a parameter with no variance is uncorrelated with the others."""
    scale = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), np.inf))
    correlation = cov / scale / scale[:, None]
    np.fill_diagonal(correlation, 1)
    return correlation
