"""The paper's inverse-probability-weighted kernel smoother."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from torchss.errors import InputError, require_choice, require_integer
from torchss.learners.linear import linear_coefficients
from torchss.learners.models import DeviceInputs, DistributionModel, OutcomeModel, Prediction
from torchss.learners.solvers import center_and_scale
from torchss.learners.stacked import OutcomeFolds, StackedLearner, TrainingFolds
from torchss.runtime.execution import Runtime

# MERGED: Dimension reduction for the kernel smoother. Each function returns a (p, r) matrix.
# MERGED:
# MERGED: An eigenvector with a tied eigenvalue is arbitrary, and would differ between processors. So no direction here rests on
# MERGED: a tie: one that the data do not define is left at zero, and other ties are settled by the order of the columns.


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


# MERGED: The paper's inverse-probability-weighted kernel smoother.


_BANDWIDTHS = 10 / np.sqrt(2) ** np.arange(13)  # multiples of n^(-1 / (4 + r)), on standardized scores
_VALIDATION_ROWS = 1_000  # the bandwidth's error is flat near its minimum, so more rows would only cost time
_CHUNK_CELLS = 300_000  # small enough to stay in the processor's cache


@dataclass(frozen=True)
class KernelSmoother(StackedLearner):
    """Gaussian kernel smoothing of the outcome on a few linear combinations of the covariates.

    E[f(Y) | x] is estimated by Σ wᵢ f(yᵢ) / Σ wᵢ over the arm's training rows, with
    wᵢ = K(Pᵀ(x − xᵢ) / h) / π(xᵢ). The weights do not involve f, so one fit serves every estimand. The
    bandwidth h minimizes the leave-one-out squared error of the outcome. The model is right when the outcome
    depends on x through Pᵀx alone. Time grows with the product of the labeled and the total rows.

    Args:
        directions: How P is found. ``"linear"`` is the regression slope (the paper's KS1), ``"sir"`` sliced
            inverse regression (KS2), and ``"pca"`` the principal components of the standardized covariates.
            Or a (p, r) matrix in the covariates' own units.
        penalty: ``"l1"`` for the lasso or sparse sliced inverse regression, when p is large.
        n_directions: r, for ``"sir"`` and ``"pca"``.

    Example:
        >>> KernelSmoother(directions="sir", penalty="l1").n_directions
        2
    """

    directions: str | np.ndarray = "linear"
    penalty: str | None = None
    n_directions: int = 2

    def __post_init__(self) -> None:
        require_choice("penalty", self.penalty, (None, "l1"))
        require_integer("n_directions", self.n_directions, 1)
        if isinstance(self.directions, str):
            require_choice("directions", self.directions, ("linear", "sir", "pca"))
            return
        matrix = np.array(self.directions, dtype=float)
        if matrix.ndim not in (1, 2) or not np.isfinite(matrix).all():
            raise InputError("directions must be 'linear', 'sir', 'pca' or a finite (p, r) matrix.")
        object.__setattr__(self, "directions", matrix.reshape(len(matrix), -1))

    def fit_outcome(self, outcomes: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        center, scale = center_and_scale(outcomes.labeled.x)
        fixed = self._fixed_directions(outcomes, center, scale)

        def fit_arm(arm: int, folds: TrainingFolds, portion: Runtime) -> OutcomeModel:
            weight = folds.weight * outcomes.inverse_probability[outcomes.arm == arm]
            z, y = (folds.x - center) / scale, folds.target[:, 0]

            def fit_fold(rows: np.ndarray) -> np.ndarray:
                matrix = (
                    self._learned_directions(z, folds, rows, len(outcomes.arm)) if fixed is None else fixed
                )
                matrix = matrix / center_and_scale(z[rows] @ matrix)[1]
                return matrix / _bandwidth(z[rows] @ matrix, y[rows], weight[rows]) / scale[:, None]

            projection = torch.as_tensor(np.stack(portion.map(fit_fold, folds.train)))
            scores = (torch.as_tensor(folds.x - center) @ projection).float()
            log_weight = torch.as_tensor(np.where(folds.train, np.log(weight), -np.inf)).float()
            return KernelModel(
                torch.as_tensor(y.copy()), torch.as_tensor(center), projection, scores, log_weight
            )

        return [fit_arm(arm, *training) for arm, training in enumerate(outcomes.by_arm(runtime))]

    def _fixed_directions(
        self, outcomes: OutcomeFolds, center: np.ndarray, scale: np.ndarray
    ) -> np.ndarray | None:
        if isinstance(self.directions, np.ndarray):
            if len(self.directions) != len(scale):
                raise InputError(
                    f"directions has {len(self.directions)} rows, and needs one for each of the {len(scale)} "
                    f"encoded covariates, which begin {outcomes.labeled.inputs.names[:10]}."
                )
            return self.directions * np.where(np.isinf(scale), 0, scale)[:, None]
        if self.directions == "pca":
            return principal_components((outcomes.population - center) / scale, self.n_directions)
        return None

    def _learned_directions(
        self, z: np.ndarray, folds: TrainingFolds, rows: np.ndarray, n_labeled: int
    ) -> np.ndarray:
        y, count = folds.target[:, 0], min(self.n_directions, z.shape[1])
        if self.directions == "linear":
            return linear_coefficients(z, y, folds, rows, self.penalty)[1:, None]
        if np.ptp(y[rows]) == 0:
            return np.zeros((z.shape[1], count))
        if self.penalty is None:
            return sliced_inverse_regression(z[rows], y[rows], count, n_labeled)
        return sparse_sliced_inverse_regression(z, folds, rows, count)


def _bandwidth(scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
    if np.ptp(y) == 0 or np.ptp(scores) == 0:
        return 1.0
    candidates = _BANDWIDTHS * len(y) ** (-1 / (4 + scores.shape[1]))
    s, w, target = (
        torch.as_tensor(v, dtype=torch.float32) for v in (scores, weight, (y - y.mean()) / y.std())
    )
    checked = torch.arange(0, len(y), -(-len(y) // _VALIDATION_ROWS))
    closeness = torch.cdist(s[checked], s).square_().mul_(-0.5)
    closeness[torch.arange(len(checked)), checked] = -torch.inf
    closeness -= closeness.amax(1, keepdim=True)  # the nearest neighbour's kernel is 1, so sums never vanish
    kernel, weighted, sums = closeness.div_(candidates[0] ** 2).exp_(), torch.stack([w, w * target]), []
    for _ in candidates:
        sums.append(weighted @ kernel.clamp_(min=1e-15).T)
        kernel.square_()  # the kernel of the next bandwidth, which is √2 times narrower
    totals, weighted_targets = torch.stack(sums, dim=1)
    return float(candidates[((weighted_targets / totals - target[checked]) ** 2 @ w[checked]).argmin()])


@dataclass(frozen=True)
class KernelModel(DistributionModel):
    nodes: Tensor  # the arm's labeled outcomes
    center: Tensor
    projection: Tensor  # (folds, p, r), in bandwidths
    scores: Tensor  # (folds, nodes, r)
    log_weight: Tensor  # (folds, nodes); -inf where the fold left the row out

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        x = inputs.x
        queries = torch.einsum("rp,kpd->krd", x - self.center, self.projection).float()
        # −|q − s|² / 2 = q·s − |s|² / 2 + a constant of the row, which cancels. Subtracting each row's
        # largest term then rules out underflow.
        offset = (self.log_weight - self.scores.square().sum(-1) / 2).clamp(min=-1e30)[:, None]
        size = max(_CHUNK_CELLS // self.log_weight.numel(), 16)
        keys = torch.cat([self.scores.mT, offset], dim=1)  # (folds, r + 1, nodes)
        queries, portion = torch.nn.functional.pad(queries, (0, 1), value=1.0), share.float()
        weights = x.new_empty(len(x), len(self.nodes))
        for start in range(0, len(x), size):
            rows = slice(start, start + size)
            kernel = torch.bmm(queries[:, rows], keys)  # (folds, rows, nodes), as logarithms so far
            kernel.sub_(kernel.amax(-1, keepdim=True)).clamp_(min=-60).exp_()  # subnormals are slow
            weights[rows] = kernel.mul_(portion[:, rows, None] / kernel.sum(-1, keepdim=True)).sum(0)
        weights /= weights.sum(1, keepdim=True)
        return Prediction(inputs, share, weights @ self.nodes, lambda: weights)
