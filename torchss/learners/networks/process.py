"""A Gaussian process for the outcome, which learns smooth functions of several covariates at once.

The covariance of two rows is Σ (aₖ + bₖ · 1{same arm}) Bₖ over three kernels Bₖ. The first is the rational quadratic
1 / (1 + r² / 2), where r is the distance between the normal scores of the leading covariates, each with a length scale
of its own. The others are linear, in those scores and in all the scaled covariates. The amplitudes, length scales and
noise maximize the marginal likelihood (Rasmussen and Williams, 2006, chapter 5) under a weak prior, by Newton steps
with the average information (Gilmour, Thompson and Cullis, 1995).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchss.learners.networks.members import Weights, normal_scores, rational_quadratic
from torchss.learners.networks.working import WorkingRows

_KNOTS = torch.linspace(-3.5, 3.5, 15, dtype=torch.float64)  # normal scores at which quantiles are taken
_LEAST_SPREAD = 0.5  # of the scores; a rare indicator must not be magnified
# The rows of each Newton step. A step costs the cube of this, and the first ones need only point the way.
_TUNING_ROWS = (200, 200, 400, 400)
_MOST_ROWS = 1_500  # that the process is conditioned on, for the same reason
_MOST_CENTERS = 400  # that it is stored on; each costs time for every row that it predicts
_LONGEST_STEP = 1.5  # in logarithms, beyond which the quadratic approximation is not trusted
_DAMPING = 0.3  # times a gradient, added to the information, which vanishes with an amplitude
_NUGGET = 1e-4  # of the variance; keeps the matrix well conditioned when the outcome has no noise

# The prior's means and standard deviations, all of logarithms. The outcome has unit variance.
_SHARED_AMPLITUDES = (0.0, -3.0, -3.0)
_OWN_AMPLITUDES = (-3.0, -4.0, -4.0)  # the arms are expected to differ little
_AMPLITUDE_SD = 3.0
_NOISE_SD = 1.0  # around what the earlier rounds left
_SCALE_SD = 1.5
_SCALE_NORM = 0.7  # of the inverse length scales together: two typical rows start with a correlation of 2/3
_LEAST_IMPORTANCE = 0.05  # of the leading covariate's, so that every covariate starts with a gradient
_N_KERNELS = len(_SHARED_AMPLITUDES)


@dataclass(frozen=True)
class _Rows:
    """Some training rows of one fold."""

    scores: Tensor  # (rows, leading covariates)
    z: Tensor  # (rows, covariates), scaled
    in_arm: Tensor  # (rows, arms)
    response: Tensor
    weight: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "_Rows":
        return _Rows(*(values[rows] for values in vars(self).values()))

    def float(self) -> "_Rows":
        return _Rows(*(values.float() for values in vars(self).values()))


@dataclass(frozen=True)
class _Hyperparameters:
    """Their logarithms in one vector: the shared amplitudes, the arms' own, the noise and the inverse length scales."""

    logarithms: Tensor

    @property
    def amplitudes(self) -> Tensor:
        """(2, kernels): the a and the b."""
        return self.logarithms[: 2 * _N_KERNELS].exp().view(2, -1)

    @property
    def noise(self) -> Tensor:
        return self.logarithms[2 * _N_KERNELS].exp()

    @property
    def scales(self) -> Tensor:
        return self.logarithms[2 * _N_KERNELS + 1 :].exp()


def fit_process(
    rows: WorkingRows, population: Tensor, leading: Tensor, importance: Tensor, seed: int
) -> list[Weights]:
    """For each arm, the weights of the member `Process`.

    `population` holds the (covariates, rows) of a sample of all rows. `leading` lists each fold's leading covariates,
    and `importance` is how much the lasso used each of those.
    """
    order = torch.randperm(rows.response.shape[1], generator=torch.Generator().manual_seed(seed))
    n_centers = min(int((rows.weight[:, -1] > 0).sum(1).max()), _MOST_CENTERS)
    z = rows.features[: len(population)]
    used, position = leading.unique(return_inverse=True)
    all_knots, all_scores = _score_tables(population[used])

    by_fold = []
    for fold, covariates in enumerate(leading):
        knots = all_knots[position[fold]]
        at_knots = all_scores[position[fold]]
        scores = normal_scores(z[covariates], knots, at_knots)
        weight = rows.weight[fold]  # (networks of the fold, rows)
        seen = order[weight[-1, order] > 0][:_MOST_ROWS]
        training = _Rows(scores.T, z.T, rows.in_arm.T, rows.response[fold], weight[-1])[seen]
        found = _tune(training, importance[fold].double(), rows.residual_variance[fold])
        dual = _dual_coefficients(training, found, left_out=weight[:, seen] == 0)
        fixed = {"covariates": covariates, "knots": knots.float(), "at_knots": at_knots.float()}
        by_fold.append(_as_weights(training, found, dual, n_centers, fixed))
    by_name = {name: torch.cat([fold[name] for fold in by_fold], 1) for name in by_fold[0]}
    return [{name: values[arm] for name, values in by_name.items()} for arm in range(len(rows.in_arm))]


def _score_tables(z: Tensor) -> tuple[Tensor, Tensor]:
    """(covariates, knots) quantiles of the (covariates, rows), and the standardized normal scores of their midranks."""
    ordered = z.sort(1).values.double()
    n_rows = ordered.shape[1]
    knots = ordered[:, (torch.special.ndtr(_KNOTS) * (n_rows - 1)).round().long()].contiguous()
    midrank = (torch.searchsorted(ordered, knots) + torch.searchsorted(ordered, knots, right=True)) / 2
    at_knots = torch.special.ndtri(midrank.double() / n_rows)
    scores = normal_scores(ordered[:, :: math.ceil(n_rows / _MOST_ROWS)], knots, at_knots)
    spread = scores.std(1, keepdim=True, correction=0).clamp(min=_LEAST_SPREAD)
    return knots, (at_knots - scores.mean(1, keepdim=True)) / spread


def _tune(rows: _Rows, importance: Tensor, residual_variance: Tensor) -> _Hyperparameters:
    """The mode of the hyperparameters' posterior, or a few steps toward it."""
    relevance = importance / importance.max().clamp(min=1e-30) + _LEAST_IMPORTANCE
    scales = _SCALE_NORM * (relevance / relevance.sum()).sqrt()
    amplitudes = scales.new_tensor([*_SHARED_AMPLITUDES, *_OWN_AMPLITUDES])
    prior_mean = torch.cat([amplitudes, (residual_variance[None] + _NUGGET).log(), scales.log()])
    spreads = [*[_AMPLITUDE_SD] * len(amplitudes), _NOISE_SD, *[_SCALE_SD] * len(scales)]
    precision = scales.new_tensor(spreads) ** -2

    logarithms = prior_mean
    for step_number, n_rows in enumerate(_TUNING_ROWS):
        # The steps take turns among the rows.
        turn = (step_number * n_rows + torch.arange(min(n_rows, len(rows.weight)))) % len(rows.weight)
        gradient, information = _likelihood_derivatives(
            rows[turn].float(), _Hyperparameters(logarithms.float())
        )
        gradient = gradient - precision * (logarithms - prior_mean)
        information = information + torch.diag(precision + _DAMPING * gradient.abs())
        step = torch.linalg.solve(information, gradient)
        logarithms = logarithms + step.clamp(-_LONGEST_STEP, _LONGEST_STEP)
    return _Hyperparameters(logarithms)


def _linear_features(rows: _Rows) -> list[Tensor]:
    """For each linear kernel, the (rows, columns) F with B = F Fᵀ."""
    return [columns / columns.shape[1] ** 0.5 for columns in (rows.scores, rows.z)]


def _covariance(rows: _Rows, found: _Hyperparameters) -> tuple[Tensor, Tensor, Tensor]:
    """The responses' (rows, rows) covariance C, the smooth kernel B₁, and the indicator of the same arm."""
    shared, own = found.amplitudes
    points = (rows.scores * found.scales).T
    smooth = rational_quadratic(points, points)
    same_arm = rows.in_arm @ rows.in_arm.T
    columns = _linear_features(rows)
    features = torch.cat(columns, 1)
    sizes = torch.tensor([part.shape[1] for part in columns])
    in_all_arms = torch.addmm(
        smooth, features * shared[1:].repeat_interleave(sizes), features.T, beta=shared[0]
    )
    in_one_arm = torch.addmm(smooth, features * own[1:].repeat_interleave(sizes), features.T, beta=own[0])
    covariance = in_all_arms.addcmul_(same_arm, in_one_arm.add_(1))  # the 1 frees each arm's intercept
    covariance.diagonal().mul_(1 + _NUGGET).add_(found.noise / rows.weight)
    return covariance, smooth, same_arm


def _likelihood_derivatives(rows: _Rows, found: _Hyperparameters) -> tuple[Tensor, Tensor]:
    """The gradient of the log marginal likelihood in the logarithms, and its average information.

    With α = C⁻¹y and Cᵢ the derivative of C, they are Σ (ααᵀ − C⁻¹) ∘ Cᵢ / 2 and (Cᵢα)ᵀ C⁻¹ (Cⱼα) / 2.
    """
    covariance, smooth, same_arm = _covariance(rows, found)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(covariance))
    alpha = inverse @ rows.response
    surprise = torch.addr(inverse, alpha, alpha, beta=-1)  # ααᵀ − C⁻¹
    gradients = []
    directions = []  # each Cᵢα

    # A shared amplitude treats all rows as one set, and an arm's own amplitude each arm as a set.
    one_set = torch.ones_like(rows.in_arm[:, :1])
    for amplitudes, in_set, within in zip(
        found.amplitudes, (one_set, rows.in_arm), (surprise, surprise * same_arm), strict=True
    ):
        by_set = in_set * alpha[:, None]  # (rows, sets)
        gradients.append(amplitudes[0] * (within * smooth).sum())
        directions.append(amplitudes[0] * (smooth @ by_set * in_set).sum(1))
        for amplitude, features in zip(amplitudes[1:], _linear_features(rows), strict=True):
            gradients.append(amplitude * (within @ features * features).sum())
            directions.append(amplitude * (features @ (features.T @ by_set) * in_set).sum(1))

    noise = found.noise / rows.weight
    gradients.append(surprise.diagonal() @ noise)
    directions.append(noise * alpha)

    # For a length scale, Cᵢ = −slope ∘ (u − u′)², where u is the covariate's scaled score. Expanding the square
    # turns its sums into products of matrices.
    shared, own = found.amplitudes[:, 0]
    slope = smooth.square().mul_(same_arm.mul(own).add_(shared))
    u = rows.scores * found.scales  # (rows, leading covariates)
    weighted = slope * surprise
    scale_gradients = 2 * (u * (weighted @ u - u * weighted.sum(1, keepdim=True))).sum(0)
    plain, first, second = (slope @ (power * alpha[:, None]) for power in (one_set, u, u.square()))
    scale_directions = 2 * u * first - u.square() * plain - second

    gradient = torch.cat([torch.stack(gradients), scale_gradients])
    direction = torch.cat([torch.stack(directions, 1), scale_directions], 1)  # (rows, hyperparameters)
    return gradient / 2, direction.T @ inverse @ direction / 2


def _dual_coefficients(rows: _Rows, found: _Hyperparameters, left_out: Tensor) -> Tensor:
    """(networks, rows): C⁻¹y for each network of the fold, as if the rows that it leaves out were not there.

    With P = C⁻¹, leaving out the set V takes P[:, V] P[V, V]⁻¹ α[V] off α, so that one inverse serves all networks.
    """
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(_covariance(rows, found)[0]))
    alpha = inverse @ rows.response
    by_network = []
    for held in left_out:
        of_held = inverse[held]
        by_network.append(alpha - torch.linalg.solve(of_held[:, held], alpha[held]) @ of_held)
    return torch.stack(by_network).masked_fill(left_out, 0)


def _as_weights(
    rows: _Rows, found: _Hyperparameters, dual: Tensor, n_centers: int, fixed: Weights
) -> Weights:
    """One fold's posterior means, with every tensor as (arms, networks of the fold, ...)."""
    shared, own = found.amplitudes
    in_arm = rows.in_arm.T[:, None]  # (arms, 1, rows)
    on_smooth, on_scores, on_covariates = (dual * (a + b * in_arm) for a, b in zip(shared, own, strict=True))
    points = (rows.scores * found.scales).T
    centers, heights = _on_centers(points, on_smooth, n_centers)
    fixed = fixed | {"scales": found.scales.float(), "centers": centers.float()}
    return {name: value.expand(*heights.shape[:2], *value.shape) for name, value in fixed.items()} | {
        "heights": heights.float(),
        "on_scores": (on_scores @ rows.scores / rows.scores.shape[1]).float(),
        "slopes": (on_covariates @ rows.z / rows.z.shape[1]).float(),
        "bias": (dual * in_arm).sum(2, keepdim=True).float(),
    }


def _on_centers(points: Tensor, heights: Tensor, n_centers: int) -> tuple[Tensor, Tensor]:
    """A sum of kernels at (covariates, rows) points, as one with exactly `n_centers` of them.

    Too few are padded with zeros. Too many are replaced by the first ones, with the heights that give the same sum at
    those (Nyström's approximation).
    """
    n_missing = n_centers - points.shape[1]
    if n_missing >= 0:
        pad = torch.nn.functional.pad
        return pad(points, (0, n_missing)), pad(heights, (0, n_missing))
    centers = points[:, :n_centers]
    kernel = rational_quadratic(points, centers)  # (rows, centers)
    factor = torch.linalg.cholesky(kernel[:n_centers] + _NUGGET * torch.eye(n_centers, dtype=kernel.dtype))
    return centers, torch.cholesky_solve((heights @ kernel).mT, factor).mT
