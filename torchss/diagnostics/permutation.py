"""The permutation test that labeled and unlabeled rows share a distribution.

Each column is cut into at most four bins and gets Pearson's χ² statistic. As in Agresti and Klingenberg (2005),
the columns are combined and whole rows are permuted, so their dependence does not matter. The sum of the
statistics finds small shifts in many columns and their maximum a large shift in one; both are tried.
"""

from dataclasses import dataclass

import numpy as np

from torchss.data.covariates import feature_names
from torchss.data.rows import Rows
from torchss.data.study import Study

_MOST_DRAWS, _BATCH = 1_000, 25
_ENOUGH_EXCEEDANCES = 10  # drawing stops here (Besag and Clifford, 1991), so a clean study pays little
_MOST_ROWS, _MOST_CELLS = 5_000, 4_000_000  # for each of the two groups


@dataclass(frozen=True)
class Comparison:
    p_value: float
    names: list[str]
    statistics: np.ndarray  # χ² of each column
    degrees_of_freedom: np.ndarray
    means: np.ndarray  # (2, columns): labeled, unlabeled

    @property
    def worst(self) -> str:
        return self.names[int((self.statistics - self.degrees_of_freedom).argmax())]


def compare_labeled_with_unlabeled(study: Study, seed: int) -> Comparison | None:
    """None if there is nothing to compare."""
    names, random = feature_names(study.covariates), np.random.default_rng([seed, 2])
    size = min(_MOST_ROWS, _MOST_CELLS // max(len(names), 1))
    groups = [_independent(rows, size, random) for rows in (study.labeled, study.unlabeled.sample)]
    x = np.vstack([rows.x[:, : len(names)] for rows in groups])
    if study.unlabeled.all_have_treatment:
        arm = np.concatenate([rows.arm for rows in groups])
        x = np.column_stack([x, arm[:, None] == np.arange(1, len(study.arms))])
        names = names + [f"{study.roles.treatment}={level}" for level in study.arms[1:]]
    return permutation_test(x, len(groups[0]), names, random) if len(groups[1]) and names else None


def _independent(rows: Rows, size: int, random: np.random.Generator) -> Rows:
    """At most `size` random rows, no two from one cluster."""
    order = random.permutation(len(rows))
    if len(rows) and rows.cluster[0] >= 0:
        order = order[np.sort(np.unique(rows.cluster[order], return_index=True)[1])]
    return rows[order[:size]]


def permutation_test(
    x: np.ndarray, n_first: int, names: list[str], random: np.random.Generator
) -> Comparison:
    """Compare the first rows of x with the others."""
    total, ordered = len(x), np.sort(x, axis=0)
    cuts = ordered[[total // 4, total // 2, 3 * total // 4]]
    # A cut at the largest value would separate nothing, so it moves down to the next value.
    cuts = np.minimum(cuts, np.where(ordered < ordered[-1], ordered, ordered[0]).max(axis=0))
    below = (x[:, None] <= cuts).reshape(total, -1).astype(np.float32)

    def bin_counts(chosen: np.ndarray, count: int) -> np.ndarray:  # (draws, bins, columns)
        cumulative = (chosen.astype(np.float32) @ below).reshape(len(chosen), 3, -1).astype(float)
        return np.diff(cumulative, axis=1, prepend=0, append=count)

    expected = bin_counts(np.ones((1, total)), total)[0] * n_first / total
    freedom = (expected > 0).sum(axis=0) - 1

    def pearson(chosen: np.ndarray) -> np.ndarray:
        cells = (bin_counts(chosen, n_first) - expected) ** 2 / np.where(expected > 0, expected, 1)
        return cells.sum(axis=1) * total / (total - n_first)

    def combined(statistics: np.ndarray) -> np.ndarray:
        return np.stack([statistics.sum(axis=1), (statistics - freedom).max(axis=1)])

    first = np.arange(total) < n_first
    observed = pearson(first[None])
    reached = np.zeros((2, 0), dtype=bool)
    while reached.shape[1] < _MOST_DRAWS and reached.sum(axis=1).min() < _ENOUGH_EXCEEDANCES:
        draws = pearson(random.permuted(np.tile(first, (_BATCH, 1)), axis=1))
        reached = np.hstack([reached, combined(draws) >= combined(observed) - 1e-9])
    p_value = min(2 * min(map(_sequential_p_value, reached)), 1.0)
    return Comparison(
        p_value, names, observed[0], freedom, np.stack([x[first].mean(axis=0), x[~first].mean(axis=0)])
    )


def _sequential_p_value(reached: np.ndarray) -> float:
    hits = np.flatnonzero(reached)
    if len(hits) >= _ENOUGH_EXCEEDANCES:
        return _ENOUGH_EXCEEDANCES / float(hits[_ENOUGH_EXCEEDANCES - 1] + 1)
    return (len(hits) + 1) / (len(reached) + 1)
