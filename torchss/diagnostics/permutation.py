"""The permutation test that labeled and unlabeled rows share a distribution.

Each column is cut into at most four bins and gets Pearson's χ² statistic. As in Agresti and Klingenberg (2005),
the columns are combined and whole rows are permuted, so their dependence does not matter. The sum of the
statistics finds small shifts in many columns and their maximum a large shift in one; both are tried.

With clusters there are two tests. One permutes rows within each cluster. The other permutes, among the clusters,
how many more labels each has than its size would give it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchss.data.inputs import with_numbers
from torchss.data.rows import join
from torchss.data.study import Study
from torchss.nuisance.labeling import labeling_inputs

_MOST_DRAWS = 1_000  # enough to resolve p = 0.01 after adjusting for four statistics
_BATCH = 25  # draws between looks at the stopping rule; a clean study needs one or two batches
_ENOUGH_EXCEEDANCES = 10  # drawing stops here (Besag and Clifford, 1991), so a clean study pays little
_MOST_ROWS = 5_000  # of each group, which is enough to see any shift that matters
_MOST_CELLS = 4_000_000  # of each group, which bounds the memory for wide tables


@dataclass(frozen=True)
class PermutationTest:
    """The p-value of all columns together, and how each of them differs."""

    p_value: float
    names: list[str]
    statistics: np.ndarray  # χ² of each column
    df: np.ndarray
    means: np.ndarray  # (2, columns): labeled, unlabeled

    @property
    def worst(self) -> str:
        """The column whose statistic is furthest above its expectation."""
        return self.names[int((self.statistics - self.df).argmax())]


def compare_labeled_with_unlabeled(
    study: Study, seed: int, scores: Mapping[str, np.ndarray], unlabeled_scores: Mapping[str, np.ndarray]
) -> PermutationTest | None:
    """Test a sample of each group on the inputs of a labeling model. Return None if there is nothing to compare.

    The learned scores of unlabeled rows, if any, are those of the first rows of the study's sample.
    """
    random = np.random.default_rng([seed, 2])
    # The scores take the place of the cells, which are then never copied.
    labeled = replace(study.labeled, raw={name: scores[name] for name in unlabeled_scores})
    n_scored = min(map(len, unlabeled_scores.values()), default=None)
    sample = replace(study.unlabeled.sample[:n_scored], raw=dict(unlabeled_scores))
    if study.unlabeled.nearly_all_have_treatment and not study.unlabeled.all_have_treatment:
        sample = sample[sample.arm >= 0]
    if not len(sample):
        return None
    size = min(_MOST_ROWS, _MOST_CELLS // study.schema.width)
    groups = [rows[random.permutation(len(rows))[:size]] for rows in (labeled, sample)]
    rows = join(groups)
    inputs = with_numbers(labeling_inputs(study, rows), rows.raw)
    start = 0 if study.covariates else 1  # without covariates, the first column is a constant
    if not inputs.names[start:]:
        return None
    cluster = rows.cluster if study.n_clusters else None
    return permutation_test(inputs.x[:, start:], len(groups[0]), inputs.names[start:], random, cluster)


def permutation_test(
    x: np.ndarray,
    n_first: int,
    names: list[str],
    random: np.random.Generator,
    cluster: np.ndarray | None = None,
) -> PermutationTest:
    """Compare the first `n_first` rows of x with the others."""
    bins = _Bins.of(x, n_first)
    is_first = np.arange(len(x)) < n_first
    excess = is_first - n_first / len(x)

    def shuffle_freely(draws: np.ndarray) -> np.ndarray:
        return random.permuted(draws, axis=1)

    if cluster is None:
        p_value = _p_value(bins, excess, bins.below, shuffle_freely)
    else:
        order = np.argsort(cluster, kind="stable")
        _, starts, sizes = np.unique(cluster[order], return_index=True, return_counts=True)
        cluster_means = np.add.reduceat(bins.below[order], starts) / sizes[:, None]
        deviations = bins.below[order] - cluster_means.repeat(sizes, axis=0)

        def shuffle_within_clusters(draws: np.ndarray) -> np.ndarray:
            # A random fraction added to the cluster's number reorders rows only inside it.
            keys = cluster[order] + random.random(draws.shape)
            return draws[0][np.argsort(keys, axis=1)]

        within = _p_value(bins, excess[order], deviations, shuffle_within_clusters)
        between = _p_value(bins, np.add.reduceat(excess[order], starts), cluster_means, shuffle_freely)
        p_value = 2 * min(within, between)  # Bonferroni's correction

    statistics = bins.pearson(excess[None], bins.below)[0]
    means = np.stack([x[is_first].mean(axis=0), x[~is_first].mean(axis=0)])
    return PermutationTest(min(p_value, 1.0), names, statistics, bins.df, means)


@dataclass(frozen=True)
class _Bins:
    """Columns cut at their quartiles, of which the first rows form one group and the rest another."""

    below: np.ndarray  # (rows, 3 × columns) whether a value is at or below each cut
    expected: np.ndarray  # (4, columns) the first group's counts, were the groups alike
    n_first: int

    @staticmethod
    def of(x: np.ndarray, n_first: int) -> "_Bins":
        """Cut each column of x. Ties leave some bins empty."""
        n_rows = len(x)
        ordered = np.sort(x, axis=0)
        quartiles = ordered[[n_rows // 4, n_rows // 2, 3 * n_rows // 4]]
        # A cut at the largest value would separate nothing, so it moves down to the next value.
        second_largest = np.where(ordered < ordered[-1], ordered, ordered[0]).max(axis=0)
        cuts = np.minimum(quartiles, second_largest)
        below = (x[:, None] <= cuts).reshape(n_rows, -1).astype(float)
        shares = np.diff(below.mean(axis=0).reshape(3, -1), axis=0, prepend=0, append=1)
        return _Bins(below, shares * n_first, n_first)

    @property
    def df(self) -> np.ndarray:
        """(columns,) one less than the number of bins that hold rows."""
        return (self.expected > 0).sum(axis=0) - 1

    def pearson(self, excess: np.ndarray, below: np.ndarray) -> np.ndarray:
        """(draws, columns) χ² = Σ (observed − expected)² / expected, over the bins of both groups.

        A unit is a row or a cluster. `excess` is (draws, units): each one's rows in the first group, beyond its
        share. `below` has the units' indicators of the cuts.
        """
        cumulative = (excess @ below).reshape(len(excess), 3, -1)
        differences = np.diff(cumulative, axis=1, prepend=0, append=0)
        cells = differences**2 / np.where(self.expected > 0, self.expected, np.inf)
        # The second group's differences mirror the first's, so its cells only scale the sum.
        n_rows = len(self.below)
        return cells.sum(axis=1) * n_rows / (n_rows - self.n_first)


def _p_value(
    bins: _Bins, excess: np.ndarray, below: np.ndarray, shuffle: Callable[[np.ndarray], np.ndarray]
) -> float:
    """The smaller p-value of the sum and of the maximum of the columns' statistics, doubled for trying both."""

    def sum_and_maximum(draws: np.ndarray) -> np.ndarray:
        statistics = bins.pearson(draws, below)
        return np.stack([statistics.sum(axis=1), (statistics - bins.df).max(axis=1)])

    observed = sum_and_maximum(excess[None])
    reached = np.zeros((2, 0), dtype=bool)  # whether each draw was as extreme as the data
    while reached.shape[1] < _MOST_DRAWS and reached.sum(axis=1).min() < _ENOUGH_EXCEEDANCES:
        drawn = sum_and_maximum(shuffle(np.tile(excess, (_BATCH, 1))))
        reached = np.hstack([reached, drawn >= observed - 1e-9])
    return 2 * min(map(_sequential_p_value, reached))


def _sequential_p_value(reached: np.ndarray) -> float:
    """Besag and Clifford's h / (draws until the h-th exceedance), or (exceedances + 1) / (draws + 1) short of h."""
    hits = np.flatnonzero(reached)
    if len(hits) >= _ENOUGH_EXCEEDANCES:
        return _ENOUGH_EXCEEDANCES / float(hits[_ENOUGH_EXCEEDANCES - 1] + 1)
    return (len(hits) + 1) / (len(reached) + 1)
