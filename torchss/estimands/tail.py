"""Conditional value at risk, also called expected shortfall: the mean of a tail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from torchss.errors import Finding, require_choice
from torchss.estimands.base import Equation, Estimand, Sample, as_probabilities
from torchss.estimands.censored import require_crossing
from torchss.estimands.description import Context, Flag, Measure, Profile
from torchss.estimands.quantile import (
    QUANTILES,
    THIN_TAIL,
    point_masses,
    weighted_density,
    weighted_quantiles,
)

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns

_FEWEST_ROWS = 20  # effective ones in the tail, which is a small and skewed sample of its own
_POINT_MASS_STEEPNESS = 1e9  # times the density: a point mass is an unbounded one, which holds q in place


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

    profile = Profile(
        "cvar", "tail means", flags=(QUANTILES, Flag("tail", str, "SIDE", "upper or lower", default="upper"))
    )

    def __init__(self, quantiles: float | Sequence[float] = 0.5, tail: str = "upper") -> None:
        require_choice("tail", tail, ("upper", "lower"))
        self.quantiles = as_probabilities(quantiles, "A quantile's tau")
        self.tail = tail

    def equation(self, columns: Columns) -> Equation:
        """θ holds the quantiles and then the tail means. Only the means are reported."""
        import torch

        taus = self.quantiles
        size = len(taus)

        def tail_values(y: Tensor, q: Tensor) -> Tensor:
            gap = y[:, None] - q
            tau = y.new_tensor(taus)
            if self.tail == "upper":
                return q + gap.clamp(min=0) / (1 - tau)
            return q + gap.clamp(max=0) / tau

        def psi(y: Tensor, x: Tensor, theta: Tensor) -> Tensor:
            q, mean = theta.split(size)
            return torch.cat([(y[:, None] < q).to(y) - y.new_tensor(taus), tail_values(y, q) - mean], dim=1)

        def start(sample: Sample) -> Tensor:
            if columns.censored is not None and self.tail == "lower":
                require_crossing(columns.censored, sample, taus)
            q = weighted_quantiles(sample, taus)
            return torch.cat([q, sample.weight @ tail_values(sample.y, q)])

        def jacobian(sample: Sample, theta: Tensor) -> Tensor:
            # The tail mean is flat in q at the solution.
            tied = {mass.tau for mass in point_masses(sample, taus)}
            steepness = theta.new_tensor([_POINT_MASS_STEEPNESS if tau in tied else 1 for tau in taus])
            density = weighted_density(sample, taus, theta[:size]) * steepness
            return torch.cat([density, -torch.ones_like(density)]).diag()

        def warnings(sample: Sample) -> list[Finding]:
            findings = []
            for tau in taus:
                rows = self._share_in_tail(tau) * sample.effective_size
                if rows < _FEWEST_ROWS:
                    findings.append(THIN_TAIL.warning(at=tau, rows=rows))
            return findings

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

    def describe(self, context: Context) -> Measure:
        end = "highest" if self.tail == "upper" else "lowest"
        quantities = tuple(
            f"the mean of the {end} {self._share_in_tail(tau) * 100:g}% of {context.outcome}"
            for tau in self.quantiles
        )
        return Measure(f"the {self.tail} tail of {context.outcome}", quantities, crude="point")

    def _share_in_tail(self, tau: float) -> float:
        return 1 - tau if self.tail == "upper" else tau
