"""A Z-estimand whose ψ is written by the user, and the check that it treats each row by itself."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from torchss.errors import InputError
from torchss.estimands.base import Equation, Estimand, Psi, Sample, as_name_list, as_numbers
from torchss.estimands.description import Flag, Profile
from torchss.estimands.regression import COLUMNS

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns

_ROUNDING = 1e-5  # of a component's largest value: a hundred roundings in float32
_FEW_ROWS = 3  # on so few, any statistic of the rows is far from its value on all


class ZEstimand(Estimand):
    """The θ that solves E ψ(Y, X, θ) = 0 for each potential outcome.

    ψ needs no Jacobian and may contain indicators. Its expectation must have one root near which it is
    differentiable in θ, with a non-singular derivative.

    Args:
        psi: A function of float64 tensors y (rows,), x (rows, len(columns)) and theta (d,) that returns
            (rows, d). It must treat each row by itself, which is checked.
        init: A starting value of length d. It need not be close, but ψ must be finite there.
        names: A name for each parameter.
        columns: The covariates that ψ gets as x, in their own units. A category with two levels is 0 or 1, and
            ``"status=enrolled"`` says which level is 1.

    Example:
        >>> def psi(y, x, theta):
        ...     return torch.stack([y - theta[0], (y - theta[0]) ** 2 - theta[1]], dim=-1)
        >>> fit.estimate(torchss.ZEstimand(psi, init=[0, 1], names=["mean", "variance"])).names
        ('mean', 'variance')
    """

    profile = Profile(
        "custom",
        flags=(
            Flag(
                "psi",
                str,
                "FUNCTION",
                "psi(y, x, theta), as module.name or file.py:name",
                required=True,
                refers_to="function",
                selects=True,
                may_go_unused=True,
            ),
            Flag("init", list[float], "X", "the starting value", required=True, may_go_unused=True),
            Flag("names", list[str], "NAME", "the names of the parameters", may_go_unused=True),
            replace(COLUMNS, required=False),
        ),
    )

    def __init__(
        self,
        psi: Psi,
        init: float | Sequence[float],
        names: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        if not callable(psi):
            raise InputError(f"psi must be a function psi(y, x, theta), not {psi!r}.")
        self.psi = psi
        self.init = as_numbers(init, "init")
        self.names = [f"theta[{i}]" for i in range(len(self.init))] if names is None else as_name_list(names)
        self.columns = [] if columns is None else as_name_list(columns)
        if len(self.names) != len(self.init):
            raise InputError(
                f"There are {len(self.names)} names for {len(self.init)} values of init. Give one each."
            )

    def equation(self, columns: Columns) -> Equation:
        def start(sample: Sample) -> Tensor:
            init = sample.y.new_tensor(self.init)
            _require_row_by_row(equation, sample, init)
            return init

        equation = Equation(
            psi=partial(_beside_its_constants, self.psi),
            names=self.names,
            start=start,
            features=columns.select(self.columns),
            findings=columns.orientations(self.columns),
        )
        return equation


def _beside_its_constants(psi: Psi, y: Tensor, x: Tensor, theta: Tensor) -> Tensor:
    """ψ where the rows are, or else on the other device, where the tensors that it closes over may be."""
    import torch

    try:
        values = psi(y, x, theta)
    except (RuntimeError, TypeError):
        if y.is_cpu and not torch.cuda.is_available():
            raise
        other = "cuda" if y.is_cpu else "cpu"
        values = psi(y.to(other), x.to(other), theta.to(other))
    return values.to(y.device) if isinstance(values, torch.Tensor) else values


def _require_row_by_row(equation: Equation, sample: Sample, init: Tensor) -> None:
    """A row's ψ must be the same in any company. At init ψ may be flat, so θ of the data's size are tried too."""
    y = sample.y
    x = sample.x
    order = y.argsort(stable=True)
    lower_half = order[: len(y) // 2 + 1].flip(0)
    upper_half = order[len(y) // 2 :]
    scattered = order[:: max(len(y) // _FEW_ROWS, 1)]
    parts = [lower_half, upper_half, scattered]
    spread = (y - y.median()).abs().mean()
    located = init.clone()
    located[0] = y.mean()
    for theta in (init, located, y.mean().repeat(len(init)), spread.repeat(len(init))):
        differs = False
        with suppress(ValueError):  # outside its domain; the solver reports a ψ that fails at init
            whole = equation.evaluate(y.clone(), x.clone(), theta)
            tolerance = _ROUNDING * whole.nan_to_num(0, 0, 0).abs().amax(0)
            differs = any(
                ((equation.evaluate(y[rows], x[rows], theta) - whole[rows]).abs() > tolerance).any()
                for rows in parts
            )
        if differs:
            raise InputError(
                "psi must treat each row by itself, but a row's value changed when psi was called again with "
                "other rows. Remove random numbers and anything taken across rows, such as y.mean(), x.std(0), "
                "len(y), sorting or cumsum. Make such a statistic a parameter with an equation of its own: for "
                "(y - y.mean())**2 - theta, write torch.stack([y - theta[0], (y - theta[0])**2 - theta[1]], dim=-1)."
            )
