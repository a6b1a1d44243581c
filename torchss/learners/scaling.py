"""Facts about columns that several learners need."""

import numpy as np


def at_most_two_values(x: np.ndarray) -> np.ndarray:
    """For each column, whether every entry is its smallest or its largest."""
    return ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)


def center_and_scale(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Column means and deviations. A constant column gets an infinite scale, which switches it off."""
    return x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
