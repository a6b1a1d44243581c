"""σ, the size of a row's residual, learned from a few hundred rows."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import PoissonRegressor

_CAP = 0.99  # the quantile at which sizes are cut, so that one outlier does not draw labels to its neighbours
_PENALTY = 20.0  # in rows: the evidence that a leading input needs to get half of its slope
_COVARIATE_SCALE = 1.0  # the covariates together get as much room as one leading input
_TREES, _LEAF_ROWS, _SPLIT_SHARE = 30, 5, 0.33
_CONSTANT_SHARE = 0.1  # of the variance, so that a row which the models call certain still counts
_MOST_RATIO = 6.0  # to the mean size, which bounds what a slope can do far from the labeled rows


@dataclass(frozen=True)
class Predictors:
    leading: np.ndarray  # (rows, a few) the arm and the predicted outcomes
    covariates: np.ndarray  # (rows, p) surrogates included

    def __getitem__(self, rows: np.ndarray) -> "Predictors":
        return Predictors(self.leading[rows], self.covariates[rows])


@dataclass(frozen=True)
class _Scores:
    """Columns as standardized normal scores of their ranks, which no unit or heavy tail can upset."""

    ordered: np.ndarray
    center: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(x: np.ndarray) -> "_Scores":
        ordered = np.sort(x, axis=0)
        scores = _Scores(ordered, np.zeros(1), np.ones(1))(x)
        return _Scores(ordered, scores.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, scores.std(axis=0), np.inf))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        ranks = [
            np.searchsorted(known, column, "left") + np.searchsorted(known, column, "right")
            for known, column in zip(self.ordered.T, x.T, strict=True)
        ]
        return (ndtri((np.column_stack(ranks) + 1) / (2 * len(self.ordered) + 2)) - self.center) / self.scale


class SpreadModel:
    """The mean of a log-linear ridge and a small forest, shrunk toward a constant.

    Both learn the absolute residual, as its square is too noisy to learn from so few rows.
    """

    def __init__(self, predictors: Predictors, size: np.ndarray, seed: int) -> None:
        capped = size.clip(max=np.quantile(size, _CAP) or None)
        relative = capped / capped.mean() if capped.any() else np.ones(len(size))
        self._leading, self._covariates = _Scores.of(predictors.leading), _Scores.of(predictors.covariates)
        design = self._design(predictors)
        self._ridge = PoissonRegressor(alpha=_PENALTY / len(size), max_iter=1_000).fit(design, relative)
        self._forest = ExtraTreesRegressor(
            _TREES, min_samples_leaf=_LEAF_ROWS, max_features=_SPLIT_SHARE, random_state=seed
        ).fit(design, relative)

    def _design(self, predictors: Predictors) -> np.ndarray:
        leading, covariates = self._leading(predictors.leading), self._covariates(predictors.covariates)
        # Spread peaks at middling predictions for a risk or a quantile, hence a term that can bend.
        return np.hstack([leading, np.abs(leading), covariates * _COVARIATE_SCALE / np.sqrt(covariates.shape[1])])

    def variance(self, predictors: Predictors) -> np.ndarray:
        """σ², relative to that of a typical row."""
        design = self._design(predictors)
        size = (self._ridge.predict(design).clip(max=_MOST_RATIO) + self._forest.predict(design)) / 2
        return _CONSTANT_SHARE + (1 - _CONSTANT_SHARE) * size**2
