"""Sample-size planning: how the variance depends on the numbers of labeled rows, unlabeled rows and clusters.

A pilot's variance is split into the parts that more labels, more rows and more clusters would reduce.
"""

from dataclasses import dataclass

import numpy as np

from torchss.data.study import Study
from torchss.errors import InputError
from torchss.results.delta import Derived


@dataclass(frozen=True)
class Sizes:
    """The size of a study."""

    n_labeled: int
    n_unlabeled: int
    n_clusters: int
    # The probability that two rows share a cluster, over that for two labeled rows. It is 1 if labels are spread
    # over all clusters, and small if whole clusters were labeled, so that more labels would reach more of them.
    spread: float

    @staticmethod
    def of(study: Study) -> "Sizes":
        spread = 1.0
        if study.n_clusters:
            among_labeled = _sharing(study.labeled.cluster)
            among_all = _sharing(np.r_[study.labeled.cluster, study.unlabeled.sample.cluster])
            if among_labeled > 0:
                spread = min(among_all / among_labeled, 1)
        return Sizes(len(study.labeled), study.unlabeled.n_rows, study.n_clusters, spread)


def _sharing(cluster: np.ndarray) -> float:
    """The probability that two different rows are in the same cluster."""
    counts = np.bincount(cluster).astype(float)
    return float(counts @ (counts - 1) / (len(cluster) * (len(cluster) - 1)))


@dataclass(frozen=True)
class VarianceLaw:
    """variance = per_label / n + per_row / (n + N) + floor, for each component."""

    per_label: np.ndarray
    per_row: np.ndarray
    floor: np.ndarray  # what only more clusters reduce

    @staticmethod
    def of(derived: Derived, sizes: Sizes, n_clusters: int | None) -> "VarianceLaw":
        """The law that a pilot of these sizes implies, for `n_clusters` clusters or else as many as it had."""
        if n_clusters is not None and not sizes.n_clusters:
            raise InputError(
                "n_clusters was given, and this fit has no clusters. Drop it, or fit with cluster=."
            )
        components = derived.source.components
        whole = derived.cov.diagonal()
        # These two treat the rows as independent.
        from_rows = derived.carry(components.row_cov).diagonal()
        from_labels = derived.carry(components.row_labeled_cov).diagonal()
        between_clusters = (whole - from_rows).clip(min=0)
        scale = np.divide(whole - between_clusters, from_rows, out=np.ones_like(whole), where=from_rows > 0)
        n_labeled = sizes.n_labeled
        n_rows = sizes.n_labeled + sizes.n_unlabeled
        # What is due to labeling whole clusters falls with 1 / n − 1 / (n + N).
        bunched = between_clusters * (1 - sizes.spread) * n_labeled * n_rows / max(sizes.n_unlabeled, 1)
        floor = between_clusters * sizes.spread
        if n_clusters is not None:
            floor = floor * (sizes.n_clusters / n_clusters)
        return VarianceLaw(
            per_label=scale * from_labels * n_labeled + bunched,
            per_row=scale * (from_rows - from_labels) * n_rows - bunched,
            floor=floor,
        )

    def variance(self, n_labeled: int, n_unlabeled: int) -> np.ndarray:
        """(d,) variances in a study of this size."""
        from_rows = self.per_label / n_labeled + self.per_row / (n_labeled + n_unlabeled)
        return from_rows.clip(min=0) + self.floor

    def labels_for(self, variance: np.ndarray, n_unlabeled: int) -> np.ndarray:
        """(d,) the numbers of labels that give these variances: the larger root of the law, a quadratic in n."""
        if (variance <= self.floor).any():
            raise InputError(
                "No number of labels reaches that width: the differences between the clusters alone make it "
                f"{np.sqrt(self.floor / variance).max():.2g} times as wide. Plan for more of them, with n_clusters."
            )
        variance = variance - self.floor
        half = (self.per_label + self.per_row - variance * n_unlabeled) / (2 * variance)
        return np.ceil(half + np.sqrt(half**2 + self.per_label * n_unlabeled / variance)).astype(np.int64)
