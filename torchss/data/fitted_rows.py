"""What the rows of a fit say of each covariate: its range, its median and how common its levels are."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from torchss.data.covariates import Covariate
from torchss.data.study import Study

MOST_STAND_INS = 64  # each costs a prediction, and so many place a share to within 2%


def feature_columns(covariate: Covariate) -> np.ndarray:
    return covariate.start + np.arange(len(covariate.features))


def level_numbers(x: np.ndarray, covariate: Covariate) -> np.ndarray:
    """(rows,) a number for each level of a category, a missing value being one of them."""
    columns = feature_columns(covariate)
    return x[:, columns] @ np.arange(1, len(columns) + 1)


class FittedRows:
    """The labeled rows, and the sample that stands for the unlabeled ones."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._ranges: dict[str, tuple[float, float]] = {}
        self._levels: dict[str, np.ndarray] = {}

    def _columns(self, columns: slice | np.ndarray) -> np.ndarray:
        return np.vstack([self._study.labeled.x[:, columns], self._study.unlabeled.sample.x[:, columns]])

    @cached_property
    def _shares(self) -> np.ndarray:
        unlabeled = self._study.unlabeled
        scale = unlabeled.total_weight / unlabeled.sample.weight.sum() if unlabeled.n_rows else 1.0
        weight = np.r_[self._study.labeled.weight, scale * unlabeled.sample.weight]
        return weight / weight.sum()

    def medians(self, covariate: Covariate) -> np.ndarray:
        return np.median(self._columns(covariate.numbers), axis=0)

    def range(self, covariate: Covariate) -> tuple[float, float]:
        """Of all an array's numbers together."""
        if covariate.name not in self._ranges:
            values = self._columns(covariate.numbers)
            self._ranges[covariate.name] = float(values.min()), float(values.max())
        return self._ranges[covariate.name]

    def labeled_levels(self, covariate: Covariate) -> np.ndarray:
        return np.unique(level_numbers(self._study.labeled.x, covariate))

    def stand_ins(self, categories: Sequence[Covariate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The categories' columns of x, the (k, columns) values that they take together, and the (k,) shares."""
        if not categories:
            return np.empty(0, dtype=np.int64), np.empty((1, 0)), np.ones(1)
        labeled, sample = self._study.labeled.x, self._study.unlabeled.sample.x
        combination = np.zeros(len(self._shares), dtype=np.int64)
        for entry in categories:
            if entry.name not in self._levels:
                self._levels[entry.name] = np.r_[level_numbers(labeled, entry), level_numbers(sample, entry)]
            _, first, combination = np.unique(
                combination * (len(entry.features) + 1) + self._levels[entry.name],
                return_index=True,
                return_inverse=True,
            )
        shares: np.ndarray = np.bincount(combination, self._shares)
        if len(shares) > MOST_STAND_INS:  # a systematic sample
            points = (np.arange(MOST_STAND_INS) + 0.5) / MOST_STAND_INS
            drawn, counts = np.unique(np.searchsorted(shares.cumsum(), points), return_counts=True)
            first, shares = first[drawn], counts / MOST_STAND_INS
        columns = np.concatenate([feature_columns(entry) for entry in categories])
        rows = [labeled[row] if row < len(labeled) else sample[row - len(labeled)] for row in first]
        return columns, np.array(rows)[:, columns], shares
