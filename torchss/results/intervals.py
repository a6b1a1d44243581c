"""Confidence limits and p-values."""

import numpy as np
from scipy.stats import norm

from torchss.errors import InputError
from torchss.estimands.base import Bounds
from torchss.inference.joint import Joint

_BAND_CHUNKS, _BAND_CHUNK_DRAWS = 10, 10_000  # 100,000 draws put a critical value within 0.01


def critical_value(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"level must lie strictly between 0 and 1, such as 0.95, not {level!r}.")
    return float(norm.isf((1 - level) / 2))


def largest_errors(joint: Joint) -> np.ndarray:
    """Draws of the largest absolute value among correlated standard normal errors."""
    values, vectors = np.linalg.eigh(joint.correlation)
    root = vectors * np.sqrt(values.clip(min=0)) @ vectors.T  # symmetric, so tied eigenvalues do not matter
    random = np.random.default_rng(0)  # a quadrature rule, so the same for every result
    draws = (random.standard_normal((_BAND_CHUNK_DRAWS, len(root))) @ root for _ in range(_BAND_CHUNKS))
    return np.concatenate([np.abs(chunk).max(axis=1) for chunk in draws])


def limits(joint: Joint, z: float) -> np.ndarray:
    """(d, 2) limits that are as sure as ± z normal errors."""
    result = joint.theta[:, None] + z * np.outer(joint.error, [-1, 1])
    if joint.bounds is not None:
        table = joint.tabulated()
        row = min(int(np.searchsorted(Bounds.Z, z)), len(Bounds.Z) - 1)
        result[table.replaced] = np.column_stack([table.lower[row], table.upper[row]])[table.replaced]
    return result


def z_scores(joint: Joint) -> np.ndarray:
    """(d,) the largest z at which the limits exclude zero."""
    exact = np.where(joint.theta == 0, 0, np.inf)
    z = np.divide(np.abs(joint.theta), joint.error, out=exact, where=joint.error > 0)
    if joint.bounds is not None:
        table = joint.tabulated()
        excluded = (table.lower > 0) | (table.upper < 0)
        z = np.where(table.replaced, (excluded * Bounds.Z[:, None]).max(axis=0), z)
    return z
