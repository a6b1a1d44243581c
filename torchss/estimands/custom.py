"""An estimating equation written by the user."""

from collections.abc import Sequence

from torchss.data.roles import as_names
from torchss.errors import InputError
from torchss.estimands.base import Equation, Estimand, Psi, as_numbers
from torchss.estimands.columns import Columns


class ZEstimand(Estimand):
    """The θ that solves E ψ(Y, X, θ) = 0 for each potential outcome.

    ψ needs no Jacobian and may contain indicators. Its expectation must have one root near which it is
    differentiable in θ, with a non-singular derivative.

    Args:
        psi: A function of float64 tensors y (rows,), x (rows, len(columns)) and theta (d,) that returns
            (rows, d). It must treat each row by itself.
        init: A starting value of length d. It need not be close, but ψ must be finite there.
        names: A name for each parameter.
        columns: The covariates that ψ gets as x, in their own units.

    Example:
        >>> def psi(y, x, theta):
        ...     return torch.stack([y - theta[0], (y - theta[0]) ** 2 - theta[1]], dim=-1)
        >>> fit.estimate(torchss.ZEstimand(psi, init=[0, 1], names=["mean", "variance"])).names
        ('mean', 'variance')
    """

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
        self.names = [f"theta[{i}]" for i in range(len(self.init))] if names is None else as_names(names)
        self.columns = [] if columns is None else as_names(columns)
        if len(self.names) != len(self.init):
            raise InputError(
                f"There are {len(self.names)} names for {len(self.init)} values of init. Give one each."
            )

    def equation(self, columns: Columns) -> Equation:
        index = columns.numeric(self.columns)
        return Equation(
            psi=self.psi,
            names=self.names,
            start=lambda sample: sample.y.new_tensor(self.init),
            features=lambda x: x[:, index],
        )
