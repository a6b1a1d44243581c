"""How an interval's width depends on the numbers of labeled rows, unlabeled rows and clusters."""

from dataclasses import dataclass

import numpy as np

from torchss.data.study import Study
from torchss.errors import InputError
from torchss.results.delta import Derived


@dataclass(frozen=True)
class Sizes:
    n_labeled: int
    n_unlabeled: int
    n_clusters: int
    # The chance that two rows share a cluster, over that for two labeled rows. It is 1 if labels are spread over
    # all clusters, and small if whole clusters were labeled, so that more labels would reach more of them.
    spread: float

    @staticmethod
    def of(study: Study) -> "Sizes":
        spread, labeled = 1.0, study.labeled.cluster
        if study.n_clusters and (among_labeled := _sharing(labeled)):
            spread = min(_sharing(np.r_[labeled, study.unlabeled.sample.cluster]) / among_labeled, 1)
        return Sizes(len(study.labeled), study.unlabeled.n_rows, study.n_clusters, spread)


def _sharing(cluster: np.ndarray) -> float:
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
        if n_clusters is not None and not sizes.n_clusters:
            raise InputError(
                "n_clusters was given, and this fit has no clusters. Drop it, or fit with cluster=."
            )
        components, whole = derived.source.components, derived.cov.diagonal()
        rows, labels = (
            derived.carry(cov).diagonal() for cov in (components.row_cov, components.row_labeled_cov)
        )
        between = (whole - rows).clip(min=0)
        scale = np.divide(whole - between, rows, out=np.ones_like(rows), where=rows > 0)
        n_labeled, n_rows = sizes.n_labeled, sizes.n_labeled + sizes.n_unlabeled
        # What is due to labeling whole clusters falls with 1 / n − 1 / (n + N).
        bunched = between * (1 - sizes.spread) * n_labeled * n_rows / max(sizes.n_unlabeled, 1)
        return VarianceLaw(
            scale * labels * n_labeled + bunched,
            scale * (rows - labels) * n_rows - bunched,
            between * sizes.spread * (sizes.n_clusters / n_clusters if n_clusters else 1),
        )

    def variance(self, n_labeled: int, n_unlabeled: int) -> np.ndarray:
        return (self.per_label / n_labeled + self.per_row / (n_labeled + n_unlabeled)).clip(
            min=0
        ) + self.floor

    def labels_for(self, variance: np.ndarray, n_unlabeled: int) -> np.ndarray:
        """The larger root of the quadratic in n."""
        if (variance <= self.floor).any():
            raise InputError(
                "No number of labels reaches that width: the differences between the clusters alone make it "
                f"{np.sqrt(self.floor / variance).max():.2g} times as wide. Plan for more of them, with n_clusters."
            )
        variance = variance - self.floor
        half = (self.per_label + self.per_row - variance * n_unlabeled) / (2 * variance)
        return np.ceil(half + np.sqrt(half**2 + self.per_label * n_unlabeled / variance)).astype(np.int64)
