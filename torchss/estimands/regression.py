"""Linear, logistic and quantile regression of a potential outcome on chosen covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torchss.errors import EstimationError, Finding, InputError
from torchss.estimands.base import Equation, Estimand, Psi, Sample, as_name_list, as_probabilities
from torchss.estimands.density import bandwidth, window_mass
from torchss.estimands.description import Context, Flag, Measure, Profile, Sentence, percentile
from torchss.estimands.quantile import QUANTILES

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns

_ROWS_PER_COEFFICIENT = 10  # the usual rule of thumb

COLUMNS = Flag("columns", list[str], "COLUMN", "the covariates", required=True, refers_to="covariate")
_SMALL_REGRESSION = Sentence(
    "small_regression",
    "Too few rows for this regression: {rows:.0f} effective labeled rows for {coefficients} coefficients, so "
    "intervals may be too short. Use fewer columns, or label more rows.",
)


class LinearRegression(Estimand):
    """The least-squares coefficients of each potential outcome on columns: ψ = x (y − xᵀθ), with an intercept.

    The line need not be the true regression. The difference between arms is the best linear predictor of the
    individual effect. A categorical column becomes indicators, against its first level in sorted order. To
    choose the level that counts as 1, name it, as in ``"status=enrolled"``.

    Example:
        >>> fit.estimate(torchss.LinearRegression(["x1"])).names
        ('intercept', 'x1')
    """

    profile = Profile("linear-regression", "linear regression coefficients", flags=(COLUMNS,))
    response = "restricted"

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = as_name_list(columns)

    def equation(self, columns: Columns) -> Equation:
        equation = _regression(columns, self.columns, lambda y, x, theta: x * (y - x @ theta)[:, None])
        return replace(equation, smooth=True)

    def describe(self, context: Context) -> Measure:
        return _coefficients(context, "linear", "the mean")


class LogisticRegression(Estimand):
    """Logistic coefficients of each potential outcome on columns: ψ = x (y − expit(xᵀθ)), with an intercept.

    The outcome must lie between 0 and 1, and must not be perfectly separated. The model need not be true.

    Example:
        >>> binary_fit.estimate(torchss.LogisticRegression(["x1"])).names
        ('intercept', 'x1')
    """

    profile = Profile("logistic-regression", "logistic regression coefficients", flags=(COLUMNS,))
    response = "event"

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = as_name_list(columns)

    def equation(self, columns: Columns) -> Equation:
        equation = _regression(
            columns, self.columns, lambda y, x, theta: x * (y - (x @ theta).sigmoid())[:, None]
        )
        return on_unit_interval(replace(equation, smooth=True), "LogisticRegression")

    def describe(self, context: Context) -> Measure:
        return _coefficients(context, "logistic", "the log odds")


class QuantileRegression(Estimand):
    """Quantile regression of each potential outcome on columns: ψ = x (1{y < xᵀθ} − τ), with an intercept.

    H is the kernel-weighted mean of x xᵀ near the fitted plane (Powell, 1991), so the outcome needs a density
    there. The model need not be true.

    Example:
        >>> fit.estimate(torchss.QuantileRegression(["x1"], quantile=0.5)).names
        ('intercept', 'x1')
    """

    profile = Profile("quantile-regression", "quantile regression coefficients", flags=(COLUMNS, QUANTILES))

    def __init__(self, columns: Sequence[str], quantile: float | Sequence[float] = 0.5) -> None:
        self.columns = as_name_list(columns)
        self.quantile, *others = as_probabilities(quantile, "quantile")
        if others:
            raise InputError(
                "QuantileRegression takes one quantile. Ask for a list of estimands to get several."
            )

    def equation(self, columns: Columns) -> Equation:
        import torch

        tau = self.quantile
        equation = _regression(
            columns, self.columns, lambda y, x, theta: x * ((y < x @ theta).to(y) - tau)[:, None]
        )

        def start(sample: Sample) -> Tensor:
            return equation.start(sample) + _check_loss_minimizer(sample, tau)

        def jacobian(sample: Sample, theta: Tensor) -> Tensor:
            residuals = (sample.y - sample.x @ theta)[:, None]
            # Each coefficient needs its own share of neighbours, so the window is that of a smaller sample.
            mass = window_mass(theta.new_tensor([tau]), sample.effective_size / len(theta))
            width = bandwidth(residuals, sample.weight, mass)
            kernel = 0.75 * (1 - (residuals / width).square()).clamp(min=0) / width
            return sample.x.T @ (sample.weight[:, None] * kernel * sample.x)

        return replace(
            equation,
            start=start,
            start_is_root=True,
            smooth=False,
            jacobian=jacobian,
            jumps=True,
            threshold=torch.matmul,
        )

    def describe(self, context: Context) -> Measure:
        return _coefficients(context, "quantile", percentile(self.quantile))


def _regression(columns: Columns, chosen: Sequence[str], psi: Psi) -> Equation:
    """ψ sees an intercept and standardized columns, so that units cannot spoil the arithmetic."""
    import torch

    selection = columns.design(chosen)
    index = selection.index
    names = selection.names
    labeled = selection(torch.tensor(columns.x)).numpy()
    center = labeled.mean(axis=0)
    scale = labeled.std(axis=0)
    # From the coefficients of the standardized columns to those in the user's units.
    report = np.diag(np.r_[1, 1 / np.where(scale > 0, scale, 1)])
    report[0, 1:] = -center * report.diagonal()[1:]

    def features(x: Tensor) -> Tensor:
        z = (selection(x) - x.new_tensor(center)) * x.new_tensor(report.diagonal()[1:].copy())
        return torch.nn.functional.pad(z, (1, 0), value=1.0)

    def start(sample: Sample) -> Tensor:
        for count, name in enumerate(names, start=2):
            if torch.linalg.matrix_rank(sample.x[:, :count], rtol=1e-7) < count:
                raise InputError(
                    f"Among an arm's labeled rows, {name!r} is constant or collinear with the columns before it, "
                    "so its coefficient is not identified. Leave it out, or merge rare levels."
                )
        return sample.y.new_zeros(1 + len(index))

    def warnings(sample: Sample) -> list[Finding]:
        if sample.effective_size >= _ROWS_PER_COEFFICIENT * (1 + len(index)):
            return []
        return [_SMALL_REGRESSION.warning(rows=sample.effective_size, coefficients=1 + len(index))]

    return Equation(
        psi, ["intercept", *names], start, features, report=torch.as_tensor(report), warnings=warnings
    )


def _coefficients(context: Context, kind: str, modelled: str) -> Measure:
    """The words for a kind of regression, of something such as "the mean"."""
    response = f"{modelled} of {context.outcome}"
    slopes = [f"the change in {response} per unit of {name}" for name in context.parameters[1:]]
    return Measure(f"the {kind} regression of {context.outcome}", (f"the intercept of {response}", *slopes))


def on_unit_interval(equation: Equation, name: str) -> Equation:
    """The same equation, refusing an outcome outside [0, 1]."""

    def start(sample: Sample) -> Tensor:
        if sample.y.min() < 0 or sample.y.max() > 1:
            raise InputError(
                f"{name} needs an outcome between 0 and 1, and this one runs from {float(sample.y.min()):g} to "
                f"{float(sample.y.max()):g}. Recode it as 0 and 1."
            )
        return equation.start(sample)

    return replace(equation, start=start)


def _check_loss_minimizer(sample: Sample, tau: float) -> Tensor:
    """The minimizer of Koenker and Bassett's (1978) check loss.

    It comes from the dual linear program, which has one constraint per coefficient rather than one per row.
    """
    from scipy.optimize import linprog

    y = sample.y.cpu().numpy()
    x = sample.x.cpu().numpy()
    weight = sample.weight.cpu().numpy() * len(y)
    center = np.median(y)
    spread = np.abs(y - center).mean() or 1.0
    bounds = np.outer(weight, [tau - 1, tau])
    solution = linprog(
        (center - y) / spread, A_eq=x.T, b_eq=np.zeros(x.shape[1]), bounds=bounds, method="highs-ipm"
    )
    if not solution.success:
        raise EstimationError(
            f"Quantile regression found no starting value ({solution.message}). Check the columns."
        )
    theta = -spread * solution.eqlin.marginals
    # The plane passes through some rows; rounding must not pick their side.
    theta[0] += center - 1e-7 * spread
    return sample.y.new_tensor(theta)
