"""Dimension reduction for the kernel smoother. Each function returns a (p, r) matrix."""

import math

import numpy as np

from torchss.learners.linear import linear_coefficients
from torchss.learners.stacked import TrainingFolds

_SPARSE_SLICES = 4
_ROWS_PER_SLICE = 5


def principal_components(z: np.ndarray, count: int) -> np.ndarray:
    return _leading_eigenvectors(np.atleast_2d(np.cov(z, rowvar=False)), count)


def sliced_inverse_regression(z: np.ndarray, y: np.ndarray, count: int, n_labeled: int) -> np.ndarray:
    """Li (1991), on ⌈n / 5⌉ slices of equal width."""
    n_slices = math.ceil(n_labeled / _ROWS_PER_SLICE)
    slices = np.digitize(y, np.linspace(y.min(), y.max(), n_slices + 1)[1:-1])
    centered = z - z.mean(axis=0)
    _, singular, axes = np.linalg.svd(centered, full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    whiten = axes[kept].T / singular[kept]
    means = _slice_means(centered @ whiten, slices)
    leading = whiten @ _leading_eigenvectors(means.T @ means, count)
    return np.pad(leading, ((0, 0), (0, count - leading.shape[1])))


def sparse_sliced_inverse_regression(
    z: np.ndarray, task: TrainingFolds, rows: np.ndarray, count: int
) -> np.ndarray:
    """Lasso-SIR (Lin, Zhao and Liu, 2019), on four slices of equal size."""
    y = task.target[rows, 0]
    slices = np.argsort(np.argsort(y, kind="stable")) * _SPARSE_SLICES // len(y)
    means = _slice_means(z[rows] - z[rows].mean(axis=0), slices)
    responses = np.zeros((len(z), count))
    responses[rows] = means @ _leading_eigenvectors(means.T @ means, count)
    return np.column_stack([linear_coefficients(z, values, task, rows, "l1")[1:] for values in responses.T])


def _slice_means(z: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """Each row replaced by the mean of its slice."""
    sums = np.zeros((slices.max() + 1, z.shape[1]))
    np.add.at(sums, slices, z)
    return sums[slices] / np.bincount(slices)[slices, None]


def _leading_eigenvectors(matrix: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :count]
