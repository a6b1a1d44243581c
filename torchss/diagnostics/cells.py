"""The confounding in images and text: how much the encoders removed, and whether they left some that shows.

Both rest on γ, the outcome's slope on the propensity's log odds given the arm and the tabular covariates. To first
order, a part of the log odds with variance u that is not adjusted for biases an average effect by γu.
"""

from collections.abc import Iterator

import numpy as np
from scipy.stats import norm

from torchss.diagnostics.evidence import Evidence
from torchss.errors import Finding, warning

_LEVEL = 0.025  # one-sided, for all treated arms together
# In standard errors. The outcome model makes up for some of what the propensity missed, so γu can reach about one
# where the true bias is under 0.4.
_LEAST_BIAS = 1.2
_LEAST_PROBABILITY = 1e-3  # keeps a few extreme log odds from deciding their variance
_ROWS_PER_COVARIATE = 3  # with fewer, the tabular covariates are not taken out, which errs on the safe side


def check_cells(evidence: Evidence) -> Iterator[Finding]:
    """Whether the cells still predict the treatment's residuals, by enough to bias an average effect."""
    model = evidence.fit.models["propensity"].classifier
    encoded = model.encoded() if model else None
    if encoded is None or encoded.missed is None or not len(encoded.missed):
        return
    variance, z = encoded.missed.T
    slope, _ = _slopes_and_variances(evidence, encoded.tabular)
    arm_variances = np.square(evidence.final_residuals) @ np.square(evidence.arm_weights)
    errors = np.sqrt(arm_variances[0] + arm_variances[1:])
    bias = np.abs(slope * variance)
    fails = (z > norm.isf(_LEVEL / len(z))) & (bias > _LEAST_BIAS * errors)
    if fails.any():
        yield warning("confounding_left", columns=encoded.names, bias=float(bias[fails].max()))


def removed_confounding(evidence: Evidence) -> tuple[list[str], np.ndarray] | None:
    """The encoded columns, and for each treated arm γ Var(log odds | tabular covariates): the bias they removed."""
    model = evidence.fit.models["propensity"].classifier
    encoded = model.encoded() if model else None
    if encoded is None:
        return None
    slope, variance = _slopes_and_variances(evidence, encoded.tabular)
    return encoded.names, slope * variance


def _slopes_and_variances(evidence: Evidence, tabular: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each treated arm, γ and the variance of its log odds against the control given the tabular covariates."""
    labeled = evidence.study.labeled
    size = len(labeled)
    root_weight = np.sqrt(evidence.base_weight)[:, None]
    logs = np.log(evidence.fit.propensity.clip(_LEAST_PROBABILITY, 1))
    log_odds = (logs[:, 1:] - logs[:, :1]) * root_weight
    x = labeled.x[:, tabular]
    if _ROWS_PER_COVARIATE * x.shape[1] > size:
        x = x[:, :0]
    x = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)

    def residuals(values: np.ndarray, design: np.ndarray) -> np.ndarray:
        design = design * root_weight
        return values - design @ np.linalg.lstsq(design, values, rcond=None)[0]

    given_tabular = residuals(log_odds, np.column_stack([np.ones(size), x]))
    variance = np.square(given_tabular).sum(axis=0) * size / (size - 1 - x.shape[1])
    given_arm = residuals(log_odds, np.column_stack([evidence.members, x]))
    slope = (
        (evidence.outcome * root_weight[:, 0]) @ given_arm / np.square(given_arm).sum(axis=0).clip(min=1e-12)
    )
    return slope, variance
