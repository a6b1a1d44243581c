"""The check behind `predict`: whether the differences between rows' predictions are more than noise.

An estimate stays valid with a useless outcome model, but a prediction rests on that model alone.
"""

import numpy as np

from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, warning


def prediction_checks(evidence: Evidence) -> list[Finding]:
    """A warning if predictions vary although, out of fold, they beat no arm's own mean.

    A model that has shrunk to a constant misleads nobody. So the predictions must also spread by more than the
    standard error of their average.
    """
    arms = evidence.study.arms
    if len(arms) == 1:
        r_squared, error = _fit_and_error(evidence, [0])
        spread = _spread(evidence, evidence.means[:, 0])
        if r_squared <= 0 and spread > error:
            return [warning("predictions_are_noise", columns=["outcome"], r_squared=r_squared, spread=spread)]
        return []

    noisy = {}
    for arm in range(1, len(arms)):
        r_squared, error = _fit_and_error(evidence, [0, arm])
        spread = _spread(evidence, evidence.means[:, arm] - evidence.means[:, 0])
        if r_squared <= 0 and spread > error:
            noisy[f"effect[{arms[arm]}]"] = (spread, r_squared)
    if not noisy:
        return []
    spread, r_squared = max(noisy.values())
    return [warning("effects_are_noise", columns=list(noisy), r_squared=r_squared, spread=spread)]


def _fit_and_error(evidence: Evidence, arms: list[int]) -> tuple[float, float]:
    """The weighted R² of these arms against a constant for each, and the standard error of their means' contrast."""
    weights = evidence.base_weight[:, None] * evidence.members[:, arms]
    weights = weights / weights.sum(axis=0)
    y = evidence.outcome
    squares = np.square(y[:, None] - y @ weights)
    total = float((weights * squares).sum())
    unexplained = float((np.square(evidence.residuals) @ weights).sum())
    r_squared = 1 - unexplained / total if total > 0 else np.nan
    return r_squared, float(np.sqrt((np.square(weights) * squares).sum()))


def _spread(evidence: Evidence, predictions: np.ndarray) -> float:
    """Their standard deviation within folds, since even constant models differ from fold to fold."""
    _, fold = np.unique(evidence.fit.fold, return_inverse=True)
    weight = evidence.base_weight
    fold_means = np.bincount(fold, weight * predictions) / np.bincount(fold, weight)
    return float(np.sqrt(weight @ np.square(predictions - fold_means[fold])))
