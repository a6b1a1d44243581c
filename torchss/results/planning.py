"""Sample-size planning: how the variance depends on the numbers of labeled rows, unlabeled rows and clusters.

A pilot's variance is split into the parts that more labels, more rows and more clusters would reduce.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchss.data.study import Study
from torchss.errors import InputError
from torchss.results.intervals import Intervals

MOST_LABELS = 2**62  # the search for a number of labels ends here, before an int64 overflows


@dataclass(frozen=True)
class Sizes:
    """The size of a study."""

    n_labeled: int
    n_unlabeled: int
    n_clusters: int
    # The probability that two rows share a cluster, over that for two labeled rows. It is 1 if labels are spread
    # over all clusters, and small if whole clusters were labeled, so that more labels would reach more of them.
    spread: float

    @property
    def n_rows(self) -> int:
        return self.n_labeled + self.n_unlabeled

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
    """width = errors × √(per_label / n + per_row / (n + N) + floor + excess / n²), for each component.

    The last term makes the law give the pilot's own interval. It is what that interval adds to its standard error for
    thin information, such as unseen errors, few effective rows or skewness, and it fades faster than the variance.
    """

    pilot: Sizes
    errors: np.ndarray  # standard errors in a width: 2 z, or 2 t with clusters
    per_label: np.ndarray
    per_row: np.ndarray
    bunched: np.ndarray  # what is due to labeling whole clusters, which falls with 1 / n − 1 / (n + N)
    floor: np.ndarray  # what only more clusters reduce
    excess: np.ndarray
    squares: np.ndarray  # (labeled rows, d) each row's part of the labels' variance
    labeling: np.ndarray | None  # (labeled rows,) their probabilities of a label, if those differ

    @staticmethod
    def of(
        intervals: Intervals,
        sizes: Sizes,
        z: float,
        n_clusters: int | None = None,
        labeling: np.ndarray | None = None,
    ) -> "VarianceLaw":
        """The law that a pilot of these sizes implies, for `n_clusters` clusters or else as many as it had."""
        if n_clusters is not None and not sizes.n_clusters:
            raise InputError(
                "n_clusters was given, and this fit has no clusters. Drop it, or fit with cluster=."
            )
        derived = intervals.derived
        components = derived.source.components
        whole = derived.cov.diagonal()
        # These two treat the rows as independent.
        from_rows = derived.carry(components.row_cov).diagonal()
        from_labels = derived.carry(components.row_labeled_cov).diagonal()
        between_clusters = (whole - from_rows).clip(min=0)
        scale = np.divide(whole - between_clusters, from_rows, out=np.ones_like(whole), where=from_rows > 0)
        n_labeled = sizes.n_labeled
        bunched = between_clusters * (1 - sizes.spread) * n_labeled * sizes.n_rows / max(sizes.n_unlabeled, 1)
        floor = between_clusters * sizes.spread

        normal_errors = np.full(len(whole), 2 * z)
        errors = 2 * intervals.multiplier(z) if sizes.n_clusters else normal_errors
        width = np.ptp(intervals.limits(z), axis=1)
        # An unbounded interval says nothing of how long a bounded one will be.
        excess = np.where(np.isfinite(width), (width / errors) ** 2 - whole, 0).clip(min=0)
        if n_clusters is not None:
            floor = floor * (sizes.n_clusters / n_clusters)
            if n_clusters > sizes.n_clusters:
                errors = normal_errors

        is_unequal = labeling is not None and sizes.n_unlabeled > 0 and np.ptp(labeling) > 0
        return VarianceLaw(
            pilot=sizes,
            errors=errors,
            per_label=scale * from_labels * n_labeled,
            per_row=scale * (from_rows - from_labels) * sizes.n_rows,
            bunched=bunched,
            floor=floor,
            excess=excess * n_labeled**2,
            squares=np.square(components.labeled_influence @ derived.gradient.T),
            labeling=labeling if is_unequal else None,
        )

    def width(self, n_labeled: int, n_unlabeled: int) -> np.ndarray:
        """(d,) widths in a study of this size, with labels drawn as the pilot's were."""
        n_rows = float(n_labeled + n_unlabeled)
        from_labels = self._labels_variance(n_labeled, n_rows)
        return self.width_from(from_labels, self.excess / float(n_labeled) ** 2, n_labeled, n_rows)

    def width_from(
        self, from_labels: np.ndarray, excess: np.ndarray, n_labeled: int, n_rows: float
    ) -> np.ndarray:
        """(d,) widths, given the two parts of the variance that depend on which rows are labeled."""
        variance = from_labels + self.per_row / n_rows + self.bunched * (1 / n_labeled - 1 / n_rows)
        return self.errors * np.sqrt(variance.clip(min=0) + self.floor + excess)

    def labels_for(self, width: np.ndarray, unlabeled: Callable[[int], int], most: int) -> np.ndarray:
        """(d,) the fewest labels that give these widths, by bisection, or `most` if no fewer do.

        `unlabeled` gives the number of unlabeled rows that go with a number of labels.
        """
        needed = np.empty(len(width), dtype=np.int64)
        for component, wanted in enumerate(width):
            too_few = 0
            enough = most
            while enough - too_few > 1:
                middle = (too_few + enough) // 2
                if self.width(middle, unlabeled(middle))[component] <= wanted:
                    enough = middle
                else:
                    too_few = middle
            needed[component] = enough
        return needed

    def _labels_variance(self, n_labeled: int, n_rows: float) -> np.ndarray:
        """(d,) per_label / n, unless the probabilities of a label differ and are to grow.

        Then each ρ becomes min(c ρ, 1). A stratum that is labeled whole gains no more, and its share of the new labels
        goes to the others.
        """
        pilot = self.pilot
        labeled_share = n_labeled / n_rows
        if self.labeling is None or labeled_share <= pilot.n_labeled / pilot.n_rows:
            return self.per_label / n_labeled
        # A labeled row stands for 1 / ρ rows, of which min(c, 1 / ρ) get a label. The count is piecewise linear in c.
        knots = np.r_[1, np.sort(1 / self.labeling)]
        counts = knots.cumsum() - 1 + knots * np.arange(len(knots))[::-1]
        reached = (labeled_share * pilot.n_rows - pilot.n_labeled) / pilot.n_unlabeled
        factor = np.interp(counts[0] + reached * (counts[-1] - counts[0]), counts, knots)
        left = share_left(self.squares, np.maximum(self.labeling, 1 / factor))
        return self.per_label / pilot.n_labeled * left * pilot.n_rows / n_rows


def share_left(squares: np.ndarray, shrinkage: np.ndarray) -> np.ndarray:
    """(d,) what is left of a variance, as a share, once each row's part of it is multiplied by its shrinkage."""
    total = squares.sum(axis=0)
    return np.divide(shrinkage @ squares, total, out=np.full(len(total), shrinkage.mean()), where=total > 0)
