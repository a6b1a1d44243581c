"""Stacking (Wolpert, 1992): ridge regressions on blocks of columns, combined by their out-of-fold predictions.

One bit for each row is too little to teach an encoder, but enough to label the clusters that a graph has found.
Every step is linear, so a fold's result is one `LinearScore`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from torchss.learners import solvers

_PENALTIES = np.geomspace(1e-5, 10, 13)  # as shares of a block's total sum of squares
_LEAST_GAIN = 4.0  # rows' worth of squared error that a block must save, which noise seldom does
_LOGIT_SLOPE = 4.0  # of the log odds in a probability near one half
_PRIOR_ROWS = 2.0  # of each class, at each end of each score
_ROWS_PER_FREE_COLUMN = 15  # with fewer, the tabular columns are penalized too


@dataclass(frozen=True, eq=False)
class LinearScore:
    """intercept + Σ block · slopes, over blocks of columns."""

    intercept: np.ndarray  # (outputs,)
    slopes: list[np.ndarray]  # by block, (columns, outputs)

    def __call__(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        return self.intercept + sum(block @ slopes for block, slopes in zip(blocks, self.slopes, strict=True))


@dataclass(frozen=True)
class _Ridge:
    intercept: np.ndarray
    slopes: np.ndarray
    held_out: np.ndarray  # (rows, outputs), each from the parts that its row is not in


def _ridge(block: np.ndarray, target: np.ndarray, weight: np.ndarray, part: np.ndarray) -> _Ridge:
    """The ridge regression of a centered target with the least cross-validated error, or zero if none helps."""
    center = weight @ block / weight.sum()
    nothing = _Ridge(
        np.zeros(target.shape[1]), np.zeros((len(center), target.shape[1])), np.zeros_like(target)
    )
    parts = [part == label for label in np.unique(part)]
    grams = []
    moments = []
    for rows in parts:
        centered = block[rows] - center
        weighted = centered.T * weight[rows]
        grams.append(weighted @ centered)
        moments.append(weighted @ target[rows])
    gram = np.sum(grams, axis=0)
    moment = np.sum(moments, axis=0)
    if len(parts) < 2 or np.trace(gram) <= 1e-12 * weight.sum():
        return nothing
    penalties = _PENALTIES * np.trace(gram)
    held_out = np.zeros((len(penalties), *target.shape))
    for rows, own_gram, own_moment in zip(parts, grams, moments, strict=True):
        values, vectors = np.linalg.eigh(gram - own_gram)
        rotated = vectors.T @ (moment - own_moment) / (values[:, None] + penalties[:, None, None])
        held_out[:, rows] = (block[rows] - center) @ (vectors @ rotated)
    errors = np.square(target - held_out).sum(axis=2) @ weight
    best = int(errors.argmin())
    if errors[best] >= (1 - _LEAST_GAIN / len(weight)) * (weight @ np.square(target).sum(axis=1)):
        return nothing
    slopes = np.linalg.solve(gram + penalties[best] * np.eye(len(gram)), moment)
    return _Ridge(-center @ slopes, slopes, held_out[best])


def stack_classes(
    blocks: Sequence[np.ndarray],
    classes: np.ndarray,
    n_classes: int,
    weight: np.ndarray,
    part: np.ndarray,
) -> tuple[LinearScore, np.ndarray]:
    """The log odds against class 0, and their (rows, classes − 1) out-of-fold values.

    Each block's ridge regression scores the classes, and a logistic regression combines the scores.
    """
    weight = weight / weight.mean()
    target = np.eye(n_classes)[classes, 1:]
    target = _LOGIT_SLOPE * (target - weight @ target / weight.sum())
    ridges = [_ridge(block, target, weight, part) for block in blocks]
    scores = np.hstack([ridge.held_out for ridge in ridges])
    coefficients = steady_logistic(scores, classes, n_classes, weight)
    mixes = list(zip(ridges, np.split(coefficients[1:], len(ridges)), strict=True))
    intercept = coefficients[0] + sum(ridge.intercept @ mix for ridge, mix in mixes)
    score = LinearScore(intercept, [ridge.slopes @ mix for ridge, mix in mixes])
    return score, coefficients[0] + scores @ coefficients[1:]


def steady_logistic(
    scores: np.ndarray, classes: np.ndarray, n_classes: int, weight: np.ndarray
) -> np.ndarray:
    """Logistic coefficients, kept finite by a few made-up rows of every class (a data augmentation prior)."""
    ends = np.vstack([np.eye(scores.shape[1]), -np.eye(scores.shape[1])])
    shares = (np.bincount(classes, weight, n_classes) + 1) / (weight.sum() + n_classes)
    return solvers.logistic(
        np.vstack([scores, np.tile(ends, (n_classes, 1))]),
        np.r_[classes, np.repeat(np.arange(n_classes), len(ends))],
        n_classes,
        np.r_[weight / weight.mean(), np.repeat(_PRIOR_ROWS * shares, len(ends))],
    )


def stack_outcome(
    blocks: Sequence[np.ndarray],
    y: np.ndarray,
    arm: np.ndarray,
    n_arms: int,
    weight: np.ndarray,
    part: np.ndarray,
) -> tuple[LinearScore, np.ndarray]:
    """Each arm's mean, and its (rows, arms) values with the ridge regressions out of fold.

    The first block, which holds the propensity's log odds, is not penalized: what is left of them in the residuals
    becomes bias. Nor is the second, the tabular columns, if they are few. The other blocks then predict the
    residuals, first of all arms together and then of each arm.
    """
    weight = weight / weight.mean()
    n_free = 2 if _ROWS_PER_FREE_COLUMN * blocks[1].shape[1] <= len(y) else 1
    free = np.hstack(blocks[:n_free])
    fitted = solvers.least_squares(np.hstack([np.eye(n_arms)[arm], free]), y, weight)
    intercept = fitted[0] + fitted[1 : 1 + n_arms]
    free_slopes = np.tile(fitted[1 + n_arms :, None], n_arms)
    means = intercept + free @ free_slopes
    slopes = np.split(free_slopes, [blocks[0].shape[1]])[:n_free]
    slopes += [np.zeros((block.shape[1], n_arms)) for block in blocks[n_free:]]

    # What the free columns explain is taken out of the blocks too, as in the Frisch–Waugh theorem.
    design = np.column_stack([np.ones(len(y)), free])
    root_weight = np.sqrt(weight)[:, None]
    solver = np.linalg.pinv(design * root_weight, rcond=1e-8) * root_weight.T
    overlaps = [solver @ block for block in blocks[n_free:]]
    rest = [block - design @ overlap for block, overlap in zip(blocks[n_free:], overlaps, strict=True)]

    each_arm = list(np.eye(n_arms)) if n_arms > 1 else []
    for in_arms in [np.ones(n_arms), *each_arm]:
        rows = in_arms[arm] > 0
        if not rest or not rows.any():
            continue
        residual = (y - means[np.arange(len(y)), arm])[rows, None]
        ridges = [_ridge(block[rows], residual, weight[rows], part[rows]) for block in rest]
        scores = np.hstack([ridge.held_out for ridge in ridges])
        shares = nnls(scores * root_weight[rows], (residual * root_weight[rows])[:, 0])[0]
        shares /= max(shares.sum(), 1)
        for index, (ridge, share) in enumerate(zip(ridges, shares, strict=True)):
            values = ridge.intercept + rest[index] @ ridge.slopes
            values[rows] = ridge.held_out
            means += share * values * in_arms
            step = share * ridge.slopes * in_arms
            taken_out = overlaps[index] @ step
            intercept = intercept + share * ridge.intercept * in_arms - taken_out[0]
            slopes[n_free + index] += step
            for place, piece in enumerate(np.split(taken_out[1:], [blocks[0].shape[1]])[:n_free]):
                slopes[place] = slopes[place] - piece
    return LinearScore(intercept, slopes), means
