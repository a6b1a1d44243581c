"""The spread of a row's residual, σ²(x) = E[e² | x], learned from a pilot to choose the next labels.

A few hundred squared residuals are too noisy for a flexible model, and a skewed outcome's are mostly small with a few
that are huge. So the covariates are first reduced to a few guides, and log σ² is linear in those:

| Guide | Finds spread that |
| --- | --- |
| The arm, the predicted outcomes and the propensities | follows the outcome's level, as with costs and counts |
| The distance of the mean prediction from its median | peaks at middling predictions, as with a risk |
| The distance of the covariates from their centre | is the outcome model's own error on unusual rows |
| A ridge regression of the outcome's normal scores | follows a level that outliers hid from the outcome model |
| A small forest of the absolute residuals | follows single covariates or surrogates, in any shape |

The slopes are fitted to e² by penalized quasi-likelihood (Wedderburn, 1974). That estimates the mean square itself,
which a regression of log e² or |e| would understate where the tails are heavy.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import RidgeCV, TweedieRegressor

# These were tuned on pilots of 250 labels, from real tables and from simulated costs and counts.
_TREES = 30
_LEAF_ROWS = 8
_SPLIT_SHARE = 0.33  # of the columns, tried at each split
_CAP = 0.99  # the quantile at which the forest's sizes are cut, so that no outlier decides its splits
_LEAST_SIZE = 0.1  # of the mean size, added to the forest's so that a leaf of zeros has a logarithm
_RIDGE_PENALTIES = np.geomspace(10, 10_000, 7)
_PROPENSITY_EMPHASIS = 1.5  # in the ridge, since it sums up many covariates and was learned from every row
_TWEEDIE_POWER = 1.5  # at 2, the gamma loss, one large residual among small ones would set the slopes
# Each guide is multiplied by the size of slope that is plausible for it, and all slopes then have one penalty.
_SCORE_SLOPE = 0.09
_RIDGE_SLOPE = 0.45
_FOREST_SLOPE = 0.6

_CONSTANT_SHARE = 0.03  # of the variance: too small a probability costs far more than too large a one
_DIGITS = 4  # of a relative size, so that rounding error does not decide between tied splits


@dataclass(frozen=True)
class SpreadPredictors:
    """What the spread of a row's residual may depend on."""

    leading: np.ndarray  # (rows, a few) the arm, and the predicted outcomes in it
    level: np.ndarray  # (rows,) the prediction averaged over arms, which is steadier if an arm is small
    propensity: np.ndarray  # (rows, arms)
    covariates: np.ndarray  # (rows, p) surrogates included

    @staticmethod
    def joined(parts: list["SpreadPredictors"]) -> "SpreadPredictors":
        return SpreadPredictors(
            leading=np.vstack([part.leading for part in parts]),
            level=np.concatenate([part.level for part in parts]),
            propensity=np.vstack([part.propensity for part in parts]),
            covariates=np.vstack([part.covariates for part in parts]),
        )

    def __getitem__(self, rows: np.ndarray) -> "SpreadPredictors":
        return SpreadPredictors(
            self.leading[rows], self.level[rows], self.propensity[rows], self.covariates[rows]
        )


class SpreadModel:
    """σ²(x), the mean square of a row's residual relative to that of all rows, cross-fitted."""

    def __init__(
        self, predictors: SpreadPredictors, outcome: np.ndarray, size: np.ndarray, fold: np.ndarray, seed: int
    ) -> None:
        """`size` is the absolute residual of each labeled row."""
        self._predictors = predictors
        self._outcome = outcome
        self._size = size
        self._fold = fold
        self._seed = seed
        self._by_fold: dict[int, _FoldSpread] = {}

    def variance(self, predictors: SpreadPredictors, fold: np.ndarray) -> np.ndarray:
        """(rows,), each from the model that left the row's fold out."""
        variance = np.empty(len(fold))
        for index in np.unique(fold):
            variance[fold == index] = self._without(index).variance(predictors[fold == index])
        return variance

    def _without(self, held_out: int) -> "_FoldSpread":
        """Trained when first needed, since a fold may have no row."""
        if held_out not in self._by_fold:
            train = self._fold != held_out
            self._by_fold[held_out] = _FoldSpread(
                self._predictors[train], self._outcome[train], self._size[train], self._seed
            )
        return self._by_fold[held_out]


class _FoldSpread:
    """One fold's model. The ridge and the forest guide a training row by what they predict without that row."""

    def __init__(
        self, predictors: SpreadPredictors, outcome: np.ndarray, size: np.ndarray, seed: int
    ) -> None:
        relative = size / np.sqrt(np.mean(size**2)) if size.any() else np.ones(len(size))
        relative = relative.round(_DIGITS)

        self._scores = _Scores(predictors)
        summaries, covariates = self._scores(predictors)
        outcome_scores = _NormalScores(outcome[:, None])(outcome[:, None])[:, 0]
        self._ridge, level = _fit_ridge(covariates, outcome_scores)
        self._forest, typical = _fit_forest(np.column_stack([summaries, level, covariates]), relative, seed)
        self._regression = TweedieRegressor(
            power=_TWEEDIE_POWER, link="log", alpha=1 / len(size), solver="newton-cholesky"
        )
        self._regression.fit(_guides(summaries, level, typical), relative**2)

    def variance(self, predictors: SpreadPredictors) -> np.ndarray:
        summaries, covariates = self._scores(predictors)
        level = self._ridge.predict(covariates)
        typical = self._forest.predict(np.column_stack([summaries, level, covariates]))
        learned = self._regression.predict(_guides(summaries, level, typical))
        return _CONSTANT_SHARE + (1 - _CONSTANT_SHARE) * learned


def _guides(summaries: np.ndarray, level: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """(rows, guides), from the ridge's `level` and the forest's `typical` size."""
    log_size = np.log(typical + _LEAST_SIZE)
    return np.column_stack([_SCORE_SLOPE * summaries, _RIDGE_SLOPE * level, _FOREST_SLOPE * log_size])


def _fit_ridge(x: np.ndarray, target: np.ndarray) -> tuple[RidgeCV, np.ndarray]:
    """With its leave-one-out predictions. Both sides are centred: an intercept would give the left-out row away."""
    ridge = RidgeCV(
        _RIDGE_PENALTIES, fit_intercept=False, scoring="neg_mean_squared_error", store_cv_results=True
    )
    ridge.fit(x, target)
    best = np.abs(_RIDGE_PENALTIES - ridge.alpha_).argmin()
    return ridge, ridge.cv_results_[:, best]


def _fit_forest(x: np.ndarray, size: np.ndarray, seed: int) -> tuple[RandomForestRegressor, np.ndarray]:
    """With its out-of-bag predictions, in units of the mean size."""
    capped = size.clip(max=np.quantile(size, _CAP) or np.inf)
    forest = RandomForestRegressor(
        _TREES, min_samples_leaf=_LEAF_ROWS, max_features=_SPLIT_SHARE, random_state=seed
    )
    forest.fit(x, capped / capped.mean())
    total = np.zeros(len(size))
    count = np.zeros(len(size))
    for tree, bag in zip(forest.estimators_, forest.estimators_samples_, strict=True):
        is_out = np.bincount(bag, minlength=len(size)) == 0
        total[is_out] += tree.predict(x)[is_out]
        count[is_out] += 1
    # A row that was in every bag gets the mean.
    return forest, np.divide(total, count, out=np.ones(len(size)), where=count > 0)


class _Scores:
    """The predictors as normal scores, so that neither their units nor their tails matter."""

    def __init__(self, training: SpreadPredictors) -> None:
        self._level = _NormalScores(training.level[:, None])
        self._covariates = _NormalScores(training.covariates)
        self._propensity = _NormalScores(training.propensity)
        self._summaries = _NormalScores(self._raw_summaries(training))

    def __call__(self, predictors: SpreadPredictors) -> tuple[np.ndarray, np.ndarray]:
        """The few summaries that guide the regression directly, and the columns that the ridge reads."""
        columns = [
            self._covariates(predictors.covariates),
            _PROPENSITY_EMPHASIS * self._propensity(predictors.propensity),
        ]
        return self._summaries(self._raw_summaries(predictors)), np.hstack(columns)

    def _raw_summaries(self, predictors: SpreadPredictors) -> np.ndarray:
        from_median = np.abs(self._level(predictors.level[:, None]))
        from_centre = np.square(self._covariates(predictors.covariates)).sum(axis=1)
        distances = np.column_stack([from_median, from_centre]).round(_DIGITS)
        propensity = predictors.propensity[:, 1:]  # the control's adds nothing
        return np.column_stack([predictors.leading, predictors.level, propensity, distances])


class _NormalScores:
    """Φ⁻¹ of a value's mid-rank among the training rows, with mean 0 and variance 1 on those rows."""

    def __init__(self, training: np.ndarray) -> None:
        self._ordered = np.sort(training, axis=0)
        scores = self._unscaled(training)
        self._mean = scores.mean(axis=0)
        # A constant column scores 0 on every row.
        self._scale = np.where(np.ptp(scores, axis=0) > 0, scores.std(axis=0), np.inf)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return (self._unscaled(x) - self._mean) / self._scale

    def _unscaled(self, x: np.ndarray) -> np.ndarray:
        ranks = np.empty(x.shape)
        for column, known in enumerate(self._ordered.T):
            below = np.searchsorted(known, x[:, column], "left")
            not_above = np.searchsorted(known, x[:, column], "right")
            ranks[:, column] = (below + not_above) / 2
        return ndtri((ranks + 0.5) / (len(self._ordered) + 1))
