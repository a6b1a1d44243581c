"""`KernelSmoother`, the paper's inverse-probability-weighted (IPW) kernel smoother.

It is a Nadaraya–Watson estimator on a few linear combinations of the covariates. The learner and its fitted model
come first, then the choice of the bandwidth, and last the dimension reduction that finds the combinations.
"""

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

_BANDWIDTHS = 10 / np.sqrt(2) ** np.arange(13)  # multiples of n^(-1 / (4 + r)), on standardized scores
_VALIDATION_ROWS = 1_000  # the bandwidth's error is flat near its minimum, so more rows would only cost time
_CHUNK_CELLS = 300_000  # small enough to stay in the processor's cache
_SPARSE_SLICES = 4  # the paper's setting for sparse sliced inverse regression
_ROWS_PER_SLICE = 5  # the paper's setting for plain sliced inverse regression
_TIED = 1e-9  # of the largest eigenvalue: far above rounding, and far below sampling error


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
        """One smoother for each arm, with directions and a bandwidth for each fold."""
        center, scale = center_and_scale(outcomes.labeled.x)
        fixed = self._fixed_directions(outcomes, center, scale)

        def fit_arm(arm: int, folds: TrainingFolds, portion: Runtime) -> OutcomeModel:
            """The smoother of one arm, whose rows are weighted by their inverse probabilities."""
            weight = folds.weight * outcomes.inverse_probability[outcomes.arm == arm]
            z = (folds.x - center) / scale
            y = folds.target[:, 0]

            def fit_fold(rows: np.ndarray) -> np.ndarray:
                """P / h, in the covariates' own units."""
                matrix = fixed
                if matrix is None:
                    matrix = self._learned_directions(z, folds, rows, len(outcomes.arm))
                _, score_scale = center_and_scale(z[rows] @ matrix)
                matrix = matrix / score_scale
                bandwidth = _bandwidth(z[rows] @ matrix, y[rows], weight[rows])
                return matrix / bandwidth / scale[:, None]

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
        """Directions for standardized covariates that use no outcome and so serve every fold, or None."""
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
        """Directions for the standardized covariates z, from the outcomes of one fold's training rows."""
        y = folds.target[:, 0]
        count = min(self.n_directions, z.shape[1])
        if self.directions == "linear":
            return linear_coefficients(z, y, folds, rows, self.penalty)[1:, None]
        if np.ptp(y[rows]) == 0:
            return np.zeros((z.shape[1], count))
        if self.penalty is None:
            return sliced_inverse_regression(z[rows], y[rows], count, n_labeled)
        return sparse_sliced_inverse_regression(z, folds, rows, count)


@dataclass(frozen=True)
class KernelModel(DistributionModel):
    """The fitted smoother of one arm: a distribution over that arm's labeled outcomes."""

    nodes: Tensor  # the arm's labeled outcomes
    center: Tensor
    projection: Tensor  # (folds, p, r), in bandwidths
    scores: Tensor  # (folds, nodes, r)
    log_weight: Tensor  # (folds, nodes); -inf where the fold left the row out

    def predict(self, inputs: DeviceInputs, share: Tensor) -> Prediction:
        """Give each node the weight wᵢ K(q − sᵢ) / Σⱼ wⱼ K(q − sⱼ), where q and s are projected covariates."""
        x = inputs.x
        queries = torch.einsum("rp,kpd->krd", x - self.center, self.projection).float()
        # −|q − s|² / 2 = q·s − |s|² / 2 + a constant of the row, which cancels. Subtracting each row's
        # largest term then rules out underflow.
        offset = (self.log_weight - self.scores.square().sum(-1) / 2).clamp(min=-1e30)[:, None]
        size = max(_CHUNK_CELLS // self.log_weight.numel(), 16)
        keys = torch.cat([self.scores.mT, offset], dim=1)  # (folds, r + 1, nodes)
        queries = torch.nn.functional.pad(queries, (0, 1), value=1.0)
        portion = share.float()
        weights = x.new_empty(len(x), len(self.nodes))
        for start in range(0, len(x), size):
            rows = slice(start, start + size)
            kernel = torch.bmm(queries[:, rows], keys)  # (folds, rows, nodes), as logarithms so far
            kernel.sub_(kernel.amax(-1, keepdim=True)).clamp_(min=-60).exp_()  # subnormals are slow
            weights[rows] = kernel.mul_(portion[:, rows, None] / kernel.sum(-1, keepdim=True)).sum(0)
        weights /= weights.sum(1, keepdim=True)
        return Prediction(inputs, share, weights @ self.nodes, lambda: weights)


def _bandwidth(scores: np.ndarray, y: np.ndarray, weight: np.ndarray) -> float:
    """The candidate h with the least leave-one-out error Σ wᵢ (yᵢ − m₋ᵢ(sᵢ; h))², for (rows, r) scores s."""
    if np.ptp(y) == 0 or np.ptp(scores) == 0:
        return 1.0
    candidates = _BANDWIDTHS * len(y) ** (-1 / (4 + scores.shape[1]))
    points = torch.as_tensor(scores, dtype=torch.float32)
    weights = torch.as_tensor(weight, dtype=torch.float32)
    target = torch.as_tensor((y - y.mean()) / y.std(), dtype=torch.float32)
    checked = torch.arange(0, len(y), math.ceil(len(y) / _VALIDATION_ROWS))

    log_kernel = torch.cdist(points[checked], points).square_().mul_(-0.5)
    log_kernel[torch.arange(len(checked)), checked] = -torch.inf  # each row leaves itself out
    log_kernel -= log_kernel.amax(
        1, keepdim=True
    )  # the nearest neighbour's kernel is 1, so sums never vanish
    kernel = log_kernel.div_(candidates[0] ** 2).exp_()
    summands = torch.stack([weights, weights * target])
    sums = []
    for _ in candidates:
        sums.append(summands @ kernel.clamp_(min=1e-15).T)
        kernel.square_()  # the kernel of the next bandwidth, which is √2 times narrower
    denominators, numerators = torch.stack(sums, dim=1)  # each (candidates, checked rows)
    errors = (numerators / denominators - target[checked]) ** 2 @ weights[checked]
    return float(candidates[errors.argmin()])


def principal_components(z: np.ndarray, count: int) -> np.ndarray:
    """The (p, count) leading eigenvectors of the covariance of z."""
    return _leading_eigenvectors(np.atleast_2d(np.cov(z, rowvar=False)), count)


def sliced_inverse_regression(z: np.ndarray, y: np.ndarray, count: int, n_labeled: int) -> np.ndarray:
    """Sliced inverse regression (Li, 1991), on ⌈n / 5⌉ slices of y of equal width.

    The (p, count) directions are the leading eigenvectors of Cov(z)⁻¹ Cov(E[z | slice]).

    With more covariates and slices than rows, some combinations are constant within every slice by algebra alone,
    and tie at the top. A ridge on the covariance then prefers those along which the covariates really vary.
    """
    n_slices = math.ceil(n_labeled / _ROWS_PER_SLICE)
    slices = np.digitize(y, np.linspace(y.min(), y.max(), n_slices + 1)[1:-1])
    centered = z - z.mean(axis=0)
    _, singular, axes = np.linalg.svd(centered, full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    axes = axes[kept].T  # (p, rank)
    variances = singular[kept] ** 2
    if not kept.any():
        return np.zeros((z.shape[1], count))
    saturated = len(variances) + len(np.unique(slices)) > len(z)
    if saturated:
        variances = variances + variances.mean()
    whiten = axes / np.sqrt(variances)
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
    """The (size, count) eigenvectors of a symmetric matrix with the largest eigenvalues.

    An eigenvector with a tied eigenvalue is arbitrary, and would differ between processors. So one with eigenvalue
    zero, which the data do not define, is left at zero, and other ties are settled in favour of the earlier
    covariates. `axes` (p, size) are the matrix's coordinates in terms of the covariates, if they differ.
    """
    values, vectors = np.linalg.eigh(matrix)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    tolerance = _TIED * max(values[0], 0)
    runs = np.r_[0, np.cumsum(-np.diff(values) > tolerance)]  # tied eigenvalues share a number
    leading = np.zeros((len(matrix), count))
    for run in np.unique(runs[:count][values[:count] > tolerance]):
        tied = np.flatnonzero(runs == run)
        loadings = vectors[:, tied] if axes is None else axes @ vectors[:, tied]
        lateness = loadings.T * np.sqrt(np.arange(len(loadings))) @ loadings
        wanted = tied[tied < count]
        leading[:, wanted] = vectors[:, tied] @ np.linalg.eigh(lateness)[1][:, : len(wanted)]
    return leading
