"""From each row's importance to its chance of being drawn, and the draw."""

import numpy as np
from scipy.optimize import brentq

_FLOOR = 0.1  # of a random draw's chance, which every row keeps: other estimands need those rows too
_CERTAIN = 1 - 1e-9  # rounding in a running sum could hit a row with a larger chance twice
_LOG_RANGE = 60.0  # of the search for the scale, wider than any ratio of two importances


def draw_chances(importance: np.ndarray, so_far: np.ndarray, is_open: np.ndarray, n: int) -> np.ndarray:
    """q for every row, adding up to n over the open ones, such that ρ₀ + (1 − ρ₀) q follows the importance."""
    if n == is_open.sum():
        return np.ones(len(importance))
    floor, room = _FLOOR * n / is_open.sum(), np.maximum(1 - so_far, 1e-12)
    importance = np.maximum(importance / (importance.max() or 1), 1e-12)

    def chances(log_scale: float) -> np.ndarray:
        return ((np.exp(log_scale) * importance - so_far) / room).clip(floor, 1)

    return chances(brentq(lambda at: chances(at)[is_open].sum() - n, -_LOG_RANGE, _LOG_RANGE, maxiter=500))


def systematic_sample(chance: np.ndarray, n: int, random: np.random.Generator) -> np.ndarray:
    """Exactly n indices, each with its chance: evenly spaced points on the chances, laid out in a random order."""
    certain, others = (
        np.flatnonzero(chance >= _CERTAIN),
        random.permutation(np.flatnonzero(chance < _CERTAIN)),
    )
    left = n - len(certain)
    if not left:
        return certain
    ends = chance[others].cumsum()
    points = (random.random() + np.arange(left)) * ends[-1] / left
    return np.r_[certain, others[np.searchsorted(ends, points).clip(max=len(others) - 1)]]
