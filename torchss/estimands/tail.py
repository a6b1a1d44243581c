"""The mean of a tail."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchss.errors import Finding, require_choice, warning
from torchss.estimands.base import Equation, Estimand, Sample, as_probabilities
from torchss.estimands.columns import Columns
from torchss.estimands.quantile import point_masses, weighted_density, weighted_quantiles

_FEWEST_ROWS = 20  # effective ones in the tail, which is a small and skewed sample of its own


class CVaR(Estimand):
    """The mean of each potential outcome beyond its τ-quantile q (conditional value at risk).

    For the upper tail ψ = (1{y < q} − τ, q + (y − q)₊ / (1 − τ) − θ), after Rockafellar and Uryasev (2000).
    The tail needs a finite variance, and a few dozen labeled rows. Ties at q do no harm.

    Args:
        quantiles: One τ in (0, 1), or several.
        tail: ``"upper"`` for the mean above q, or ``"lower"`` for the mean below it.

    Example:
        >>> fit.estimate(torchss.CVaR(0.75)).names
        ('upper CVaR(0.75)',)
    """

    def __init__(self, quantiles: float | Sequence[float] = 0.5, tail: str = "upper") -> None:
        require_choice("tail", tail, ("upper", "lower"))
        self.quantiles, self.tail = as_probabilities(quantiles, "A quantile's tau"), tail

    def equation(self, columns: Columns) -> Equation:
        taus, size = self.quantiles, len(self.quantiles)

        def tail_values(y: Tensor, q: Tensor) -> Tensor:
            gap, tau = y[:, None] - q, y.new_tensor(taus)
            return q + (gap.clamp(min=0) / (1 - tau) if self.tail == "upper" else gap.clamp(max=0) / tau)

        def psi(y: Tensor, x: Tensor, theta: Tensor) -> Tensor:
            q, mean = theta.split(size)
            return torch.cat([(y[:, None] < q).to(y) - y.new_tensor(taus), tail_values(y, q) - mean], dim=1)

        def start(sample: Sample) -> Tensor:
            q = weighted_quantiles(sample, taus)
            return torch.cat([q, sample.weight @ tail_values(sample.y, q)])

        def jacobian(sample: Sample, theta: Tensor) -> Tensor:
            # The tail mean is flat in q at the solution. A point mass is an unbounded density, which holds q.
            tied = {mass.tau for mass in point_masses(sample, taus)}
            steepness = theta.new_tensor([1e9 if tau in tied else 1 for tau in taus])
            density = weighted_density(sample, taus, theta[:size]) * steepness
            return torch.cat([density, -torch.ones_like(density)]).diag()

        def warnings(sample: Sample) -> list[Finding]:
            rows = {tau: (1 - tau if self.tail == "upper" else tau) * sample.effective_size for tau in taus}
            return [
                warning("thin_tail", at=tau, rows=count)
                for tau, count in rows.items()
                if count < _FEWEST_ROWS
            ]

        return Equation(
            psi=psi,
            names=[f"{self.tail} CVaR({tau:g})" for tau in taus],
            start=start,
            start_is_root=True,
            smooth=False,
            jacobian=jacobian,
            report=torch.eye(2 * size, dtype=torch.float64)[size:],
            warnings=warnings,
        )
