"""The correlation of the treatment's residuals between rows whose cells are alike.

If the propensity has found all that the cells say, neighbours' residuals are unrelated. This is Moran's test.
"""

from collections.abc import Sequence

import numpy as np

from torchss.learners.deep.graph import nearest, points

_NEIGHBOURS = 10  # fewer leave the estimate noisy, and more are too unlike the row to share what was missed


def neighbour_sums(
    spaces: Sequence[np.ndarray], classes: np.ndarray, probability: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """(classes − 1, 3): Σ eᵢeⱼ, Σ (eᵢeⱼ)² and Σ vᵢvⱼ, over pairs of one fold's held-out rows.

    Here e = t − π and v = π (1 − π). A pair are neighbours in any of the spaces, and lie in different groups.
    """
    size = len(classes)
    pairs = [np.zeros((0, 2), dtype=np.int64)]
    for space in spaces:
        index, _ = nearest(points(space), points(space), min(_NEIGHBOURS + 1, size))
        pairs.append(np.column_stack([np.repeat(np.arange(size), index.shape[1]), index.ravel()]))
    first, second = np.unique(np.sort(np.vstack(pairs), axis=1), axis=0).T
    apart = group[first] != group[second]
    residual = (np.eye(probability.shape[1])[classes] - probability)[:, 1:]
    variance = (probability * (1 - probability))[:, 1:]
    products = (residual[first] * residual[second])[apart]
    scales = (variance[first] * variance[second])[apart]
    return np.column_stack([products.sum(axis=0), np.square(products).sum(axis=0), scales.sum(axis=0)])


def missed_variance(sums: np.ndarray) -> np.ndarray:
    """(classes − 1, 2): Σ eᵢeⱼ / Σ vᵢvⱼ, which estimates the variance of the missed log odds, and its z statistic."""
    products, squares, scales = sums.T
    return np.column_stack([products / scales.clip(min=1e-12), products / np.sqrt(squares.clip(min=1e-24))])
