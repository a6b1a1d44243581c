"""Solvers for weighted least squares, logistic regression and their lasso versions.

Each takes standardized (rows, p) columns and returns coefficients with the intercept first. The lasso penalty is
chosen by ten-fold cross-validation, which keeps groups of dependent rows whole.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import scipy.linalg
import torch
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

_CV_FOLDS = 10  # as in the paper
_MOST_NEWTON_STEPS = 60  # separated data use them all; regular data a handful
_MOST_HALVINGS = 30  # of one Newton step, which is then a billionth of its length
_NEGLIGIBLE_LOSS = 1e-9  # a change in the log likelihood that is no more than rounding
_MOST_PROXIMAL_STEPS = 300  # for each penalty, which starts from the solution of the last
_SETTLED = 0.05  # of the penalty's own step: finer than the grid of penalties resolves
_PATIENCE = 3  # penalties tried beyond the best one
_RIDGE = 1e-9  # keeps separated or collinear data solvable, and moves a regular fit by less than 1e-9
_PENALTIES = np.geomspace(1, 0.005, 24)  # as shares of the smallest penalty that selects nothing


def least_squares(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Minimize Σ wᵢ (yᵢ − a − xᵢᵀb)². Collinear columns get the solution of least norm."""
    x_mean = weight @ x / weight.sum()
    y_mean = weight @ y / weight.sum()
    root_weight = np.sqrt(weight)
    slopes = np.linalg.lstsq((x - x_mean) * root_weight[:, None], (y - y_mean) * root_weight, rcond=1e-10)[0]
    return np.r_[y_mean - x_mean @ slopes, slopes]


def lasso(x: np.ndarray, y: np.ndarray, weight: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """The lasso (Tibshirani, 1996), at the penalty λ with the least cross-validated squared error.

    It minimizes Σ wᵢ (yᵢ − a − xᵢᵀb)² / (2 Σ wᵢ) + λ ‖b‖₁. `folds` gives each row's validation fold.
    """
    largest = np.abs(weight * (y - np.average(y, weights=weight)) @ x).max() / weight.sum()
    if largest == 0:
        return np.r_[np.average(y, weights=weight), np.zeros(x.shape[1])]
    penalties = largest * _PENALTIES

    def path(rows: np.ndarray) -> Iterator[np.ndarray]:
        """Coefficients along the penalties, a few at a time."""
        w = weight[rows] / weight[rows].mean()
        x_mean = w @ x[rows] / len(w)
        y_mean = w @ y[rows] / len(w)
        design = np.asfortranarray((x[rows] - x_mean) * np.sqrt(w)[:, None])
        response = (y[rows] - y_mean) * np.sqrt(w)
        slopes = np.zeros((x.shape[1], 1))
        options = {"precompute": False, "tol": 1e-3, "check_input": False, "copy_X": False}
        for alphas in np.split(penalties, len(penalties) // _PATIENCE):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                slopes = lasso_path(
                    design, response, alphas=alphas, coef_init=slopes[:, -1].copy(), **options
                )[1]
            yield np.vstack([y_mean - x_mean @ slopes, slopes])

    held_out = [folds == fold for fold in np.unique(folds)]
    fold_paths = [path(~rows) for rows in held_out]
    errors: list[float] = []
    candidates: list[np.ndarray] = []
    for on_all_rows in path(np.ones(len(y), dtype=bool)):
        squared_errors = []
        for rows, fold_path in zip(held_out, fold_paths, strict=True):
            coefficients = next(fold_path)  # (1 + p, penalties)
            residuals = coefficients[0] + x[rows] @ coefficients[1:] - y[rows, None]
            squared_errors.append(weight[rows] @ residuals**2)
        errors.extend(np.sum(squared_errors, axis=0))
        candidates.extend(on_all_rows.T)
        if np.argmin(errors) < len(errors) - _PATIENCE:  # small penalties are slow, and past the minimum
            break
    return candidates[np.argmin(errors)]


def logistic(x: np.ndarray, classes: np.ndarray, n_classes: int, weight: np.ndarray) -> np.ndarray:
    """Multinomial logistic regression by damped Newton steps; (1 + p, n_classes - 1), against class 0.

    It maximizes Σ wᵢ log P(classᵢ | xᵢ), where log P(k | x) / P(0 | x) = aₖ + xᵀbₖ.

    A cross-fit calls this dozens of times on a few hundred rows, where scikit-learn's per-call
    overhead is several times the work.
    """
    design = np.column_stack([np.ones(len(x)), x])
    observed = classes[:, None] == np.arange(1, n_classes)

    def evaluate(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log likelihood, and the probabilities of all classes but the first."""
        logits = design @ coefficients
        normalizer = np.logaddexp(0, logits[:, 0] if n_classes == 2 else logsumexp(logits, axis=1))
        loss = weight @ (normalizer - (logits * observed).sum(axis=1)) + _RIDGE / 2 * (coefficients**2).sum()
        return loss, np.exp(logits - normalizer[:, None])

    coefficients = np.zeros((design.shape[1], n_classes - 1))
    loss, probability = evaluate(coefficients)
    for _ in range(_MOST_NEWTON_STEPS):
        gradient = (design.T @ (weight[:, None] * (probability - observed)) + _RIDGE * coefficients).T.ravel()
        hessian = _information(design, probability, weight)
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-12
        hessian[np.diag_indices_from(hessian)] += _RIDGE
        step = scipy.linalg.lu_solve(scipy.linalg.lu_factor(hessian, check_finite=False), gradient)
        newton_decrement = gradient @ step
        step = step.reshape(n_classes - 1, -1).T
        if newton_decrement < _NEGLIGIBLE_LOSS:
            return coefficients - step
        for _ in range(_MOST_HALVINGS):
            new_loss, probability = evaluate(coefficients - step)
            if new_loss <= loss + _NEGLIGIBLE_LOSS:
                break
            step = step / 2
        coefficients = coefficients - step
        loss = new_loss
    return coefficients


def _information(design: np.ndarray, probability: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The Fisher information, whose block for classes a and b is Σ wᵢ pᵢₐ (1{a = b} − pᵢᵦ) xᵢ xᵢᵀ."""
    identity = np.eye(probability.shape[1])

    def block(a: int, b: int) -> np.ndarray:
        curvature = weight * probability[:, a] * (identity[a, b] - probability[:, b])
        return (design.T * curvature) @ design

    classes = range(len(identity))
    return np.block([[block(a, b) for b in classes] for a in classes])


def l1_logistic(
    x: np.ndarray, classes: np.ndarray, n_classes: int, weight: np.ndarray, folds: np.ndarray
) -> np.ndarray:
    """L1-penalized logistic regression at the penalty with the least cross-validated deviance.

    All validation folds and the final fit advance together by accelerated proximal steps (FISTA; Beck and
    Teboulle, 2009), and the path ends once the deviance has turned up. scikit-learn's solvers run each
    fold's whole path apart, which is too slow for ten-fold validation inside ten-fold cross-fitting.
    """
    design = torch.as_tensor(np.column_stack([np.ones(len(x)), x - x.mean(axis=0)]), dtype=torch.float32)
    held = torch.as_tensor(folds[:, None] == np.arange(_CV_FOLDS + 1))[:, :, None]  # the last holds none out
    weights = torch.as_tensor(weight, dtype=torch.float32)[:, None, None]
    train = torch.where(held, 0, weights)  # (rows, fits, 1)
    train = train / train.sum(0)
    validation = torch.where(held, weights, 0)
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
    # The step is one over a bound on the curvature of every fit.
    gram = design.T @ (design * train.amax(1))
    largest_eigenvalue = torch.linalg.eigvalsh(gram.double())[-1]  # float32 can fail on repeated columns
    rate = (4 if n_classes == 2 else 2) / float(largest_eigenvalue)

    best = current[:, -1]
    least_deviance = np.inf
    n_worse = 0
    for penalty in largest * _PENALTIES:
        ahead = current
        for iteration in range(_MOST_PROXIMAL_STEPS):
            moved = ahead - rate * gradient(ahead)
            moved[1:] = torch.nn.functional.softshrink(moved[1:], rate * penalty)
            settled = float((moved - ahead).abs().max()) <= _SETTLED * rate * penalty
            momentum = iteration / (iteration + 3)
            ahead = moved + momentum * (moved - current)
            current = moved
            if settled:
                break
        z = logits(current)
        normalizer = torch.nn.functional.softplus(z if n_classes == 2 else z.logsumexp(-1, keepdim=True))
        deviance = float(((normalizer - (z * observed).sum(-1, keepdim=True)) * validation).sum())
        if deviance < least_deviance:
            best = current[:, -1]
            least_deviance = deviance
            n_worse = 0
        else:
            n_worse += 1
        if n_worse == _PATIENCE:
            break
    coefficients = best.double().numpy().copy()
    coefficients[0] -= x.mean(axis=0) @ coefficients[1:]
    return coefficients


def validation_folds(group: np.ndarray, seed: int) -> np.ndarray:
    """A random fold from 0 to 9 for each row, the same for all rows of a group."""
    labels, codes = np.unique(group, return_inverse=True)
    return np.random.default_rng(seed).permutation(len(labels))[codes] % _CV_FOLDS


def center_and_scale(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Column means and standard deviations. A constant column gets an infinite scale, which switches it off."""
    return x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)


def at_most_two_values(x: np.ndarray) -> np.ndarray:
    """For each column, whether every entry is its smallest or its largest."""
    return ((x == x.min(axis=0)) | (x == x.max(axis=0))).all(axis=0)
