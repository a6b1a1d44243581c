"""Dimension reduction for the kernel smoother. Each function returns a (p, r) matrix.

An eigenvector with a tied eigenvalue is arbitrary, and would differ between processors. So no direction here rests on
a tie: one that the data do not define is left at zero, and other ties are settled by the order of the columns.
"""

import math

import numpy as np
from scipy.stats import rankdata

from torchss.learners.linear import linear_coefficients
from torchss.learners.stacked import TrainingFolds

_SPARSE_SLICES, _ROWS_PER_SLICE = 4, 5  # the paper's settings
_TIED = 1e-9  # of the largest eigenvalue: far above rounding, and far below sampling error


def principal_components(z: np.ndarray, count: int) -> np.ndarray:
    return _leading_eigenvectors(np.atleast_2d(np.cov(z, rowvar=False)), count)


def sliced_inverse_regression(z: np.ndarray, y: np.ndarray, count: int, n_labeled: int) -> np.ndarray:
    """Li (1991), on ⌈n / 5⌉ slices of equal width.

    With more covariates and slices than rows, some combinations are constant within every slice by algebra alone,
    and tie at the top. A ridge on the covariance then prefers those along which the covariates really vary.
    """
    n_slices = math.ceil(n_labeled / _ROWS_PER_SLICE)
    slices = np.digitize(y, np.linspace(y.min(), y.max(), n_slices + 1)[1:-1])
    centered = z - z.mean(axis=0)
    _, singular, axes = np.linalg.svd(centered, full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    axes, variances = axes[kept].T, singular[kept] ** 2  # (p, rank), (rank,)
    if not kept.any():
        return np.zeros((z.shape[1], count))
    saturated = len(variances) + len(np.unique(slices)) > len(z)
    whiten = axes / np.sqrt(variances + saturated * variances.mean())
    means = _slice_means(centered @ whiten, slices)
    return whiten @ _leading_eigenvectors(means.T @ means, count, axes)


def sparse_sliced_inverse_regression(
    z: np.ndarray, folds: TrainingFolds, rows: np.ndarray, count: int
) -> np.ndarray:
    """Lasso-SIR (Lin, Zhao and Liu, 2019), on four slices of equal size. Tied outcomes share a slice."""
    y = folds.target[rows, 0]
    slices = ((rankdata(y) - 1) * _SPARSE_SLICES // len(y)).astype(int)
    means = _slice_means(z[rows] - z[rows].mean(axis=0), slices)
    responses = np.zeros((len(z), count))
    responses[rows] = means @ _leading_eigenvectors(means.T @ means, count)
    return np.column_stack([linear_coefficients(z, values, folds, rows, "l1")[1:] for values in responses.T])


def _slice_means(z: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """Each row replaced by the mean of its slice."""
    sums = np.zeros((slices.max() + 1, z.shape[1]))
    np.add.at(sums, slices, z)
    return sums[slices] / np.bincount(slices)[slices, None]


def _leading_eigenvectors(matrix: np.ndarray, count: int, axes: np.ndarray | None = None) -> np.ndarray:
    """(size, count). `axes` (p, size) are the matrix's coordinates in terms of the covariates, if they differ."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
    tolerance = _TIED * max(values[0], 0)
    runs = np.r_[0, np.cumsum(-np.diff(values) > tolerance)]  # tied eigenvalues share a number
    leading = np.zeros((len(matrix), count))
    for run in np.unique(runs[:count][values[:count] > tolerance]):
        (tied,) = np.nonzero(runs == run)
        loadings = vectors[:, tied] if axes is None else axes @ vectors[:, tied]
        lateness = loadings.T * np.sqrt(np.arange(len(loadings))) @ loadings
        wanted = tied[tied < count]
        leading[:, wanted] = vectors[:, tied] @ np.linalg.eigh(lateness)[1][:, : len(wanted)]
    return leading
