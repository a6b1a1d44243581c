"""σ, the size of a row's residual, learned from a few hundred rows."""

from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import RandomForestRegressor

_CAP = 0.99  # the quantile at which sizes are cut, so that one outlier does not draw labels to its neighbours
_TREES, _LEAF_ROWS, _SPLIT_SHARE = 30, 10, 0.33  # tuned on pilots of 180 to 300 labels
_CONSTANT_SHARE = 0.2  # of the variance: too small a chance costs far more than too large a one
_DIGITS = 4  # of a relative size, so that rounding error does not decide between tied splits
_UNHEEDED = 1e-6  # the scale of a target that the leaves average and the splits ignore


@dataclass(frozen=True)
class Predictors:
    leading: np.ndarray  # (rows, a few) the arm and the predicted outcomes
    covariates: np.ndarray  # (rows, p) surrogates included

    def __getitem__(self, rows: np.ndarray) -> "Predictors":
        return Predictors(self.leading[rows], self.covariates[rows])


class SpreadModel:
    """A small forest, shrunk toward a constant.

    It splits on the absolute residual, as the square is too noisy to split on, and predicts the mean square.
    """

    def __init__(self, predictors: Predictors, size: np.ndarray, seed: int) -> None:
        capped = size.clip(max=np.quantile(size, _CAP) or np.inf)
        relative = capped / np.sqrt(np.mean(capped**2)) if capped.any() else np.ones(len(size))
        relative = relative.round(_DIGITS)
        self._ordered = Predictors(
            np.sort(predictors.leading, axis=0), np.sort(predictors.covariates, axis=0)
        )
        self._forest = RandomForestRegressor(
            _TREES, min_samples_leaf=_LEAF_ROWS, max_features=_SPLIT_SHARE, random_state=seed
        ).fit(self._design(predictors), np.column_stack([relative, _UNHEEDED * relative**2]))

    def _design(self, predictors: Predictors) -> np.ndarray:
        leading = _ranks(predictors.leading, self._ordered.leading)
        # Spread peaks at middling predictions for a risk or a quantile, which one split then finds.
        return np.hstack([leading, np.abs(leading), _ranks(predictors.covariates, self._ordered.covariates)])

    def variance(self, predictors: Predictors) -> np.ndarray:
        """σ², relative to its mean."""
        learned = self._forest.predict(self._design(predictors))[:, 1] / _UNHEEDED
        return _CONSTANT_SHARE + (1 - _CONSTANT_SHARE) * learned


def _ranks(x: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    """Within sorted columns, from −1 to 1. The trees work in single precision, which some units would defeat."""
    ranks = [
        np.searchsorted(known, column, "left") + np.searchsorted(known, column, "right")
        for known, column in zip(ordered.T, x.T, strict=True)
    ]
    return np.column_stack(ranks) / len(ordered) - 1
