"""The inverse-probability-weighted (IPW) estimating equation of one arm, and its Jacobian.

The equation is Σᵢ wᵢ ψ(Yᵢ, Xᵢ, θ) = 0 over the arm's labeled rows, with inverse-probability weights that sum to 1. Its
Jacobian H = ∂ E[ψ] / ∂θ is the bread of the sandwich variance (Stefanski and Boos, 2002). Autograd gives H where ψ is
smooth. Where ψ jumps, as for a quantile, autograd misses the jumps, and H is a slope across a window of θ.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchss.errors import EstimationError, Finding, InputError, warning
from torchss.estimands.base import Equation, Sample
from torchss.estimands.density import FEWEST_TAIL_ROWS, FEWEST_TIED_ROWS, smoothing_radius

_WORST_CONDITION = 1e12  # leaves four of float64's digits
_PROBE_CHANGE = 0.5  # of a component's size: enough to cross many jumps, and still local
_ROUNDING = 1e-15  # of a parameter: the shortest probe is its last digit
_LONGEST_PROBE = 1e30  # beyond any unit
_PROBE_STRIDES = 32  # on a logarithmic scale, from the shortest probe to the longest
_PROBE_BISECTIONS = 5  # within a stride, which find the step to about a tenth
_SMALLEST_SIZE = 1e-150  # keeps a component that is zero on every row from dividing by zero
_JUMP_REACH = 1.5  # probe steps, within which a row's jump counts as beside the root
_JUMP_HEIGHT = 0.5  # of the largest change, which tells a jump from a slope
_HEAVY_TIE = 0.5  # over √n: a tie that holds a standard error of a median's probability
_WINDOW_POINTS = 12  # on each side, which sum a kernel to within a per cent
_WINDOW_ROUNDS = 4  # each brings the window much nearer its fixed point
_QUADRATURE_POINTS = 5  # exact for a ψ that is a polynomial of degree ten in θ
_SEEN_WHOLE = 1e-5  # of a component's size: less than the jump of one row in 100,000
_BALANCING_ROUNDS = 8  # each halves the logarithm of the imbalance between rows and columns


@dataclass(frozen=True)
class WeightedEquation:
    """An estimand's ψ on a weighted sample. Both θ and ψ have d components."""

    equation: Equation
    sample: Sample

    def values(self, theta: Tensor) -> Tensor:
        """(rows, d): ψ on each row."""
        return self.equation.evaluate(self.sample.y, self.sample.x, theta)

    def trial_values(self, theta: Tensor) -> Tensor:
        """ψ at a θ that may lie outside its domain, where it is NaN."""
        try:
            return self.values(theta)
        except ValueError:
            return theta.new_full((len(self.sample.y), len(theta)), torch.nan)

    def thinned(self, most_rows: int) -> "WeightedEquation":
        """The same equation on rows evenly spaced in the order of the outcome."""
        sample = self.sample
        if len(sample.y) <= most_rows:
            return self
        ranks = torch.linspace(0, len(sample.y) - 1, most_rows, dtype=torch.float64).long()
        rows = sample.y.argsort(stable=True)[ranks]
        weight = sample.weight[rows]
        return WeightedEquation(self.equation, Sample(sample.y[rows], sample.x[rows], weight / weight.sum()))

    def mean(self, theta: Tensor) -> Tensor:
        """(d,): the left side of the equation, Σᵢ wᵢ ψᵢ(θ)."""
        return self.sample.weight @ self.values(theta)

    def size(self, values: Tensor) -> Tensor:
        """The root mean square of each component, which is what makes a tolerance free of units."""
        return (self.sample.weight @ values.square()).sqrt().clamp(min=_SMALLEST_SIZE)

    def autograd_jacobian(self, theta: Tensor) -> Tensor:
        """(d, d): the derivative of the mean of ψ, or NaN where autograd cannot follow ψ."""
        try:
            return torch.autograd.functional.jacobian(self.mean, theta)
        except (InputError, RuntimeError):  # ψ leaves torch somewhere; the smoothed Jacobian still works
            return theta.new_full((len(theta), len(theta)), torch.nan)

    def smooth_components(self, theta: Tensor) -> Tensor:
        """Which components autograd sees whole: its derivative must integrate to the actual change."""
        if self.equation.smooth is not None:
            return torch.full_like(theta, self.equation.smooth, dtype=torch.bool)
        # Unequal factors, so that the changes due to two parameters cannot cancel.
        step = self.probe(theta) * theta.new_tensor(np.random.default_rng(0).uniform(0.4, 1, len(theta)))
        points, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
        slopes = torch.stack([self.autograd_jacobian(theta + point * step) @ step for point in points])
        change = self.mean(theta + step) - self.mean(theta - step)
        integral = theta.new_tensor(weights) @ slopes  # by Gauss-Legendre quadrature
        return (change - integral).abs() <= _SEEN_WHOLE * self.size(self.values(theta))

    def jacobian(self, theta: Tensor, smooth: Tensor) -> Tensor:
        """H: the estimand's own if it has one, and otherwise by autograd or by smoothing."""
        if self.equation.jacobian is not None:
            return self.equation.jacobian(self.sample, theta)
        if smooth.all():
            return self.autograd_jacobian(theta)
        return self._smoothed_jacobian(theta, smooth)

    def probe(self, theta: Tensor) -> Tensor:
        """For each parameter, the shortest step that changes some component by about half of its size."""
        values = self.values(theta)
        steps = []
        limit = _PROBE_CHANGE * self.size(values)

        def is_small(step: Tensor) -> bool:
            # Far out on both sides a redescending ψ is the same, so each side is also compared with the middle.
            above = self.trial_values(theta + step)
            below = self.trial_values(theta - step)
            changes = torch.stack([above - below, above - values, below - values])
            return bool((self.size(changes) < limit).all())  # NaN counts as large

        for unit, value in zip(torch.eye(len(theta)).to(theta), theta.tolist(), strict=True):
            shortest = max(abs(value) * _ROUNDING, 1 / _LONGEST_PROBE)
            edges = np.linspace(np.log(shortest), np.log(_LONGEST_PROBE), _PROBE_STRIDES + 1)
            for low, high in pairwise(edges):  # noqa: B007
                if not is_small(np.exp(high) * unit):
                    break
            for _ in range(_PROBE_BISECTIONS):
                middle = (low + high) / 2
                if is_small(np.exp(middle) * unit):
                    low = middle
                else:
                    high = middle
            steps.append(np.exp(high))
        return theta.new_tensor(steps)

    def warnings_about_jumps(self, theta: Tensor, smooth: Tensor) -> list[Finding]:
        """A smoothed H means little where ψ jumps at a tie, or is nearly the same on every row."""
        values = self.values(theta)[:, ~smooth]
        sample = self.sample
        kurtosis = self._kurtosis(values)
        steps = (self.probe(theta) * _JUMP_REACH).diag()
        changes = torch.cat([(self.values(theta + s) - self.values(theta - s))[:, ~smooth] for s in steps], 1)
        jumps = (changes.abs() > _JUMP_HEIGHT * changes.abs().amax(0)).any(1)
        tied, shares, counts = Sample(sample.y[jumps], sample.x[jumps], sample.weight[jumps]).distribution()
        shares = torch.where(counts >= FEWEST_TIED_ROWS, shares, 0)
        if len(tied) and shares.max() > _HEAVY_TIE * sample.effective_size**-0.5:
            return [
                warning("jump_at_point_mass", share=float(shares.max()), value=float(tied[shares.argmax()]))
            ]
        if sample.effective_size / kurtosis.max() < FEWEST_TAIL_ROWS:
            return [warning("jump_in_tail")]
        return []

    def _kurtosis(self, values: Tensor) -> Tensor:
        """The kurtosis of each component. For an indicator of a rare event it is about 1 / its probability."""
        centered = values - self.sample.weight @ values
        return (self.sample.weight @ (centered / self.size(centered)) ** 4).clamp(1, len(values))

    def _smoothed_jacobian(self, theta: Tensor, smooth: Tensor) -> Tensor:
        """Slopes of the mean of ψ across a window a few standard errors wide.

        The window follows the estimate's covariance, which depends on H in turn, so the two are iterated.
        For a quantile the fixed point is the Epanechnikov density of estimands.density.
        """
        steps = self.probe(theta)
        changes = torch.stack(
            [self.values(theta + step) - self.values(theta - step) for step in steps.diag()], -1
        )
        involved = (changes != 0).any(0)  # (component, parameter)
        jacobian = torch.einsum("r,rkj->kj", self.sample.weight, changes) / (2 * steps)
        if smooth.any():
            jacobian[smooth] = self.autograd_jacobian(theta)[smooth]
        centered = self.values(theta) - self.mean(theta)
        kurtosis = self._kurtosis(centered)
        for _ in range(_WINDOW_ROUNDS):
            influence = solve(jacobian, centered.T)  # (parameters, rows)
            # Components that involve the same parameters share a window.
            for parameters in involved[~smooth].unique(dim=0):
                components = ~smooth & (involved == parameters).all(1)
                involved_influence = influence[parameters]
                covariance = (involved_influence * self.sample.weight) @ involved_influence.T
                factor, failed = torch.linalg.cholesky_ex(covariance)
                if failed:  # ψ does not vary here, as at the edge of the data: keep the rough slopes
                    continue
                axes = factor * smoothing_radius(self.sample.effective_size, kurtosis[components].min())
                block = self._window_slopes(theta, axes, components, parameters)
                if block.isfinite().all() and (block != 0).any(1).all():
                    jacobian[components[:, None] & parameters] = block.flatten()
        return jacobian

    def _window_slopes(self, theta: Tensor, axes: Tensor, components: Tensor, parameters: Tensor) -> Tensor:
        """The block of H for these components and parameters, from the window's lower triangular `axes`.

        Along an axis a, the least-squares slope of the mean m is Σ t (m(θ + t a) − m(θ − t a)) / (2 Σ t²), over
        evenly spaced t in (0, 1). That estimates H a.
        """
        offsets = ((torch.arange(_WINDOW_POINTS) + 0.5) / _WINDOW_POINTS).to(theta)
        slopes = []
        for axis in axes.T:
            step = torch.zeros_like(theta).masked_scatter(parameters, axis)
            rises = torch.stack([self.mean(theta + t * step) - self.mean(theta - t * step) for t in offsets])
            slopes.append(offsets @ rises[:, components] / (2 * offsets @ offsets))
        return torch.linalg.solve_triangular(axes, torch.stack(slopes, 1), upper=False, left=False)


def solve(jacobian: Tensor, right: Tensor) -> Tensor:
    """H⁻¹ times a vector or matrix. Rows and columns are scaled first, so that units cannot look singular."""
    if not jacobian.isfinite().all():
        raise EstimationError("The Jacobian H of psi is NaN or infinite. Check psi near the solution.")
    is_diagonal = jacobian.count_nonzero() == jacobian.diagonal().count_nonzero() == len(jacobian)
    if is_diagonal:
        by_row = right.reshape(len(right), -1) / jacobian.diagonal()[:, None]
        return by_row.reshape(right.shape)

    # Equilibration (Ruiz, 2001) brings the largest entry of each row and column near 1.
    rows = torch.ones_like(jacobian[:, :1])
    columns = torch.ones_like(jacobian[:1])
    for _ in range(_BALANCING_ROUNDS):
        rows = rows * (jacobian / rows / columns).abs().amax(1, keepdim=True).sqrt()
        columns = columns * (jacobian / rows / columns).abs().amax(0, keepdim=True).sqrt()
    scaled = jacobian / rows / columns
    if not scaled.isfinite().all() or not torch.linalg.cond(scaled) < _WORST_CONDITION:
        raise EstimationError(
            "The Jacobian H of the estimating equation is singular, so the parameters are not identified. "
            "Look for a parameter that psi does not use, two that do the same job, or collinear columns."
        )
    solution = torch.linalg.solve(scaled, right.reshape(len(right), -1) / rows) / columns.T
    return solution.reshape(right.shape)
