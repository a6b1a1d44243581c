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

_MOST_DRAWS, _BATCH = 1_000, 25  # enough to resolve p = 0.01 after adjusting for four statistics
_ENOUGH_EXCEEDANCES = 10  # drawing stops here (Besag and Clifford, 1991), so a clean study pays little
_MOST_ROWS, _MOST_CELLS = 5_000, 4_000_000  # for each of the two groups


@dataclass(frozen=True)
class PermutationTest:
    p_value: float
    names: list[str]
    statistics: np.ndarray  # χ² of each column
    degrees_of_freedom: np.ndarray
    means: np.ndarray  # (2, columns): labeled, unlabeled

    @property
    def worst(self) -> str:
        return self.names[int((self.statistics - self.degrees_of_freedom).argmax())]


def compare_labeled_with_unlabeled(
    study: Study, seed: int, scores: Mapping[str, np.ndarray], unlabeled_scores: Mapping[str, np.ndarray]
) -> PermutationTest | None:
    """None if there is nothing to compare. The unlabeled scores, if any, are of the first rows of the sample."""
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
    start = 0 if study.covariates else 1  # past the constant that stands in for them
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
    """Compare the first rows of x with the others."""
    total, ordered = len(x), np.sort(x, axis=0)
    cuts = ordered[[total // 4, total // 2, 3 * total // 4]]
    # A cut at the largest value would separate nothing, so it moves down to the next value.
    cuts = np.minimum(cuts, np.where(ordered < ordered[-1], ordered, ordered[0]).max(axis=0))
    below = (x[:, None] <= cuts).reshape(total, -1).astype(float)
    shares = np.diff(below.mean(axis=0, dtype=float).reshape(3, -1), axis=0, prepend=0, append=1)
    expected, df = shares * n_first, (shares > 0).sum(axis=0) - 1  # (bins, columns), (columns,)

    def pearson(excess: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(draws, columns), from each unit's labels beyond its share and its indicators of the cuts."""
        cumulative = (excess @ values).reshape(len(excess), 3, -1)
        cells = np.diff(cumulative, axis=1, prepend=0, append=0) ** 2 / np.where(
            expected > 0, expected, np.inf
        )
        return cells.sum(axis=1) * total / (total - n_first)

    def p_value(excess: np.ndarray, values: np.ndarray, shuffle: Callable[[np.ndarray], np.ndarray]) -> float:
        def combined(draws: np.ndarray) -> np.ndarray:
            statistics = pearson(draws, values)
            return np.stack([statistics.sum(axis=1), (statistics - df).max(axis=1)])

        observed, reached = combined(excess[None]), np.zeros((2, 0), dtype=bool)
        while reached.shape[1] < _MOST_DRAWS and reached.sum(axis=1).min() < _ENOUGH_EXCEEDANCES:
            draws = combined(shuffle(np.tile(excess, (_BATCH, 1))))
            reached = np.hstack([reached, draws >= observed - 1e-9])
        return 2 * min(map(_sequential_p_value, reached))

    def freely(draws: np.ndarray) -> np.ndarray:
        return random.permuted(draws, axis=1)

    first = np.arange(total) < n_first
    excess = first - n_first / total
    if cluster is None:
        found = p_value(excess, below, freely)
    else:
        order = np.argsort(cluster, kind="stable")
        _, starts, sizes = np.unique(cluster[order], return_index=True, return_counts=True)
        centers = np.add.reduceat(below[order], starts) / sizes[:, None]

        def within(draws: np.ndarray) -> np.ndarray:
            return draws[0][np.argsort(cluster[order] + random.random(draws.shape), axis=1)]

        found = 2 * min(
            p_value(excess[order], below[order] - centers.repeat(sizes, axis=0), within),
            p_value(np.add.reduceat(excess[order], starts), centers, freely),
        )
    means = np.stack([x[first].mean(axis=0), x[~first].mean(axis=0)])
    return PermutationTest(min(found, 1.0), names, pearson(excess[None], below)[0], df, means)


def _sequential_p_value(reached: np.ndarray) -> float:
    hits = np.flatnonzero(reached)
    if len(hits) >= _ENOUGH_EXCEEDANCES:
        return _ENOUGH_EXCEEDANCES / float(hits[_ENOUGH_EXCEEDANCES - 1] + 1)
    return (len(hits) + 1) / (len(reached) + 1)
