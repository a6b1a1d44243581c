"""Linear and logistic fits on standardized columns. Coefficients come with the intercept first."""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import torch
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

# MERGED: Facts about columns that several learners need.


def at_most_two_values(x: np.ndarray) -> np.ndarray:
    """For each column, whether every entry is its smallest or its largest."""
    return ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)


def center_and_scale(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Column means and deviations. A constant column gets an infinite scale, which switches it off."""
    return x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)


# MERGED: Linear and logistic fits on standardized columns. Coefficients come with the intercept first.


_CV_FOLDS = 10  # as in the paper
_MOST_NEWTON_STEPS, _MOST_HALVINGS = 60, 30  # separated data use them all; regular data a handful
_MOST_PROXIMAL_STEPS = 300  # for each penalty, which starts from the solution of the last
_SETTLED = 0.05  # of the penalty's own step: finer than the grid of penalties resolves
_PATIENCE = 3  # penalties tried beyond the best one
_RIDGE = 1e-9  # keeps separated or collinear data solvable, and moves a regular fit by less than 1e-9
_PENALTIES = np.geomspace(1, 0.005, 24)  # as shares of the smallest penalty that selects nothing


def least_squares(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    x_mean, y_mean, root = weight @ x / weight.sum(), weight @ y / weight.sum(), np.sqrt(weight)
    slopes = np.linalg.lstsq((x - x_mean) * root[:, None], (y - y_mean) * root, rcond=1e-10)[0]
    return np.r_[y_mean - x_mean @ slopes, slopes]


def validation_folds(group: np.ndarray, seed: int) -> np.ndarray:
    labels, codes = np.unique(group, return_inverse=True)
    return np.random.default_rng(seed).permutation(len(labels))[codes] % _CV_FOLDS


def lasso(x: np.ndarray, y: np.ndarray, weight: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """The lasso at the penalty with the least cross-validated squared error."""
    largest = np.abs(weight * (y - np.average(y, weights=weight)) @ x).max() / weight.sum()
    if largest == 0:
        return np.r_[np.average(y, weights=weight), np.zeros(x.shape[1])]
    penalties = largest * _PENALTIES

    def path(rows: np.ndarray) -> Iterator[np.ndarray]:
        """Coefficients along the penalties, a few at a time."""
        w = weight[rows] / weight[rows].mean()
        x_mean, y_mean = w @ x[rows] / len(w), w @ y[rows] / len(w)
        design = np.asfortranarray((x[rows] - x_mean) * np.sqrt(w)[:, None])
        response, slopes = (y[rows] - y_mean) * np.sqrt(w), np.zeros((x.shape[1], 1))
        options = {"precompute": False, "tol": 1e-3, "check_input": False, "copy_X": False}
        for alphas in np.split(penalties, len(penalties) // _PATIENCE):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                slopes = lasso_path(
                    design, response, alphas=alphas, coef_init=slopes[:, -1].copy(), **options
                )[1]
            yield np.vstack([y_mean - x_mean @ slopes, slopes])

    held = [folds == fold for fold in np.unique(folds)]
    errors, candidates = [], []
    for *fits, whole in zip(*(path(~rows) for rows in held), path(np.ones(len(y), dtype=bool)), strict=True):
        squares = (
            weight[rows] @ (b[0] + x[rows] @ b[1:] - y[rows, None]) ** 2
            for rows, b in zip(held, fits, strict=True)
        )
        errors += np.sum(list(squares), axis=0).tolist()
        candidates += list(whole.T)
        if np.argmin(errors) < len(errors) - _PATIENCE:  # small penalties are slow, and past the minimum
            break
    return candidates[np.argmin(errors)]


def logistic(x: np.ndarray, classes: np.ndarray, n_classes: int, weight: np.ndarray) -> np.ndarray:
    """Maximum likelihood by damped Newton steps; (1 + p, n_classes - 1), against class 0.

    A cross-fit calls this dozens of times on a few hundred rows, where scikit-learn's per-call
    overhead is several times the work.
    """
    design = np.column_stack([np.ones(len(x)), x])
    others = range(n_classes - 1)
    observed = classes[:, None] == np.arange(1, n_classes)

    def evaluate(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logits = design @ coefficients
        normalizer = np.logaddexp(0, logits[:, 0] if n_classes == 2 else logsumexp(logits, axis=1))
        loss = weight @ (normalizer - (logits * observed).sum(axis=1)) + _RIDGE / 2 * (coefficients**2).sum()
        return loss, np.exp(logits - normalizer[:, None])

    coefficients = np.zeros((design.shape[1], n_classes - 1))
    loss, probability = evaluate(coefficients)
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = (design.T @ (weight[:, None] * (probability - observed)) + _RIDGE * coefficients).T.ravel()
        curvature = [
            [weight * probability[:, a] * ((a == b) - probability[:, b]) for b in others] for a in others
        ]
        hessian = np.block([[(design.T * entry) @ design for entry in row] for row in curvature])
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-12
        hessian[np.diag_indices_from(hessian)] += _RIDGE
        step = scipy.linalg.lu_solve(scipy.linalg.lu_factor(hessian, check_finite=False), gradient)
        decrement, step = gradient @ step, step.reshape(n_classes - 1, -1).T
        if decrement < 1e-9:
            return coefficients - step
        for _ in range(_MOST_HALVINGS):
            new_loss, probability = evaluate(coefficients - step)
            if new_loss <= loss + 1e-9:
                break
            step = step / 2
        coefficients, loss = coefficients - step, new_loss
    return coefficients


def l1_logistic(
    x: np.ndarray, classes: np.ndarray, n_classes: int, weight: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """L1-penalized logistic regression at the penalty with the least cross-validated deviance.

    All validation folds and the final fit advance together by accelerated proximal steps (FISTA), and
    the path ends once the deviance has turned up. scikit-learn's solvers run each fold's whole path
    apart, which is too slow for ten-fold validation inside ten-fold cross-fitting.
    """
    design = torch.as_tensor(np.column_stack([np.ones(len(x)), x - x.mean(axis=0)]), dtype=torch.float32)
    held = torch.as_tensor(folds[:, None] == np.arange(_CV_FOLDS + 1))[:, :, None]  # the last holds none out
    weights = torch.as_tensor(weight, dtype=torch.float32)[:, None, None]
    train = weights * ~held / (weights * ~held).sum(0)
    observed = torch.as_tensor(classes[:, None, None] == np.arange(1, n_classes)).float()

    def logits(coefficients: torch.Tensor) -> torch.Tensor:  # (rows, fits, n_classes - 1)
        return (coefficients.flatten(1).T @ design.T).T.unflatten(1, coefficients.shape[1:])

    def gradient(coefficients: torch.Tensor) -> torch.Tensor:
        z = logits(coefficients)
        probability = (
            z.sigmoid() if n_classes == 2 else torch.nn.functional.pad(z, (1, 0)).softmax(-1)[..., 1:]
        )
        return (((probability - observed) * train).flatten(1).T @ design).T.reshape(coefficients.shape)

    current = design.new_zeros(design.shape[1], _CV_FOLDS + 1, n_classes - 1)
    frequency = (train * observed).sum(0).clamp(1e-4, 1 - 1e-4)
    current[0] = frequency.log() - (1 - frequency.sum(-1, keepdim=True)).clamp(min=1e-4).log()
    largest = float(gradient(current)[1:, -1].abs().max())
    gram = design.T @ (design * train.amax(1))
    rate = (4 if n_classes == 2 else 2) / float(torch.linalg.eigvalsh(gram)[-1])

    best, least, worse = current[:, -1], np.inf, 0
    for penalty in largest * _PENALTIES:
        ahead = current
        for iteration in range(_MOST_PROXIMAL_STEPS):
            moved = ahead - rate * gradient(ahead)
            moved[1:] = torch.nn.functional.softshrink(moved[1:], rate * penalty)
            settled = float((moved - ahead).abs().max()) <= _SETTLED * rate * penalty
            current, ahead = moved, moved + iteration / (iteration + 3) * (moved - current)
            if settled:
                break
        z = logits(current)
        normalizer = torch.nn.functional.softplus(z if n_classes == 2 else z.logsumexp(-1, keepdim=True))
        deviance = float(((normalizer - (z * observed).sum(-1, keepdim=True)) * weights * held).sum())
        best, least, worse = (current[:, -1], deviance, 0) if deviance < least else (best, least, worse + 1)
        if worse == _PATIENCE:
            break
    coefficients = best.double().numpy().copy()
    coefficients[0] -= x.mean(axis=0) @ coefficients[1:]
    return coefficients
