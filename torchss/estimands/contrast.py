"""Contrasts: smooth functions of the arms' parameters, such as ratios, by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from torchss.errors import Finding, InputError
from torchss.estimands.base import Equation, Estimand, Tilt, as_name_list
from torchss.estimands.description import Context, Measure, Profile
from torchss.estimands.mean import Mean
from torchss.estimands.regression import on_unit_interval

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns


class Contrast(Estimand):
    """Any smooth function f of an estimand's parameters, with covariance ∇f Σ ∇fᵀ from autograd.

    The gradient must not vanish at the true value. The p-value tests against f of two equal arms, such as 1
    for a ratio.

    Args:
        estimand: The parameters of each arm.
        function: ``function(treated, control)`` of two float64 tensors (d,), written with torch. Without a
            treatment it takes one.
        names: A name for each value that it returns.

    Example:
        >>> gap = torchss.Contrast(torchss.Quantile([0.25, 0.75]), lambda a, b: a.diff() - b.diff(), ["IQR"])
        >>> fit.estimate(gap).names
        ('IQR',)
    """

    def __init__(
        self, estimand: Estimand, function: Callable[..., Tensor], names: Sequence[str] | None = None
    ) -> None:
        if not isinstance(estimand, Estimand) or not callable(function):
            raise InputError(
                "Contrast takes an estimand, such as torchss.Mean(), and function(treated, control)."
            )
        self.estimand = estimand
        self.function = function
        self.names = None if names is None else as_name_list(names)

    @property
    def among(self) -> str:  # type: ignore[override]
        return self.estimand.among

    @property
    def needs_treatment(self) -> bool:  # type: ignore[override]
        return self.estimand.needs_treatment

    @property
    def response(self) -> str:  # type: ignore[override]
        return self.estimand.response

    @property
    def tilt(self) -> Tilt | None:
        return self.estimand.tilt

    def population(self, columns: Columns) -> Finding:
        return self.estimand.population(columns)

    def equation(self, columns: Columns) -> Equation:
        return self.estimand.equation(columns)

    def transform(self, *arms: Tensor) -> Tensor:
        import torch

        try:
            value = self.function(*arms)
        except (IndexError, TypeError, RuntimeError) as error:
            raise InputError(
                f"The contrast's function raised {type(error).__name__}: {error}. It must be written with torch, "
                f"and gets {len(arms)} tensors of shape {tuple(arms[0].shape)}."
            ) from error
        if not isinstance(value, torch.Tensor) or (arms[0].requires_grad and not value.requires_grad):
            raise InputError(
                "The contrast's function must compute a tensor from its arguments, with torch alone."
            )
        return value.flatten()

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        if self.names is not None and len(self.names) != size:
            raise InputError(
                f"There are {len(self.names)} names for the contrast's {size} values. Give one each."
            )
        return self.names or [f"contrast[{index}]" for index in range(size)]


class RiskRatio(Mean):
    """log(E Y(1) / E Y(0)), for an outcome with positive means. The summary also shows the ratio itself.

    The assumptions are those of :class:`ATE`. For a censored time, the risks are those of the event by the horizon.

    Example:
        >>> binary_fit.estimate(torchss.RiskRatio()).names
        ('log risk ratio',)
    """

    profile = Profile("risk-ratio", "the risk ratio")
    response = "event"
    needs_treatment = True
    log_scale = True

    def equation(self, columns: Columns) -> Equation:
        if len(columns.outcomes) == 2 and 0 not in columns.outcomes:
            low, high = columns.outcomes
            raise InputError(
                f"RiskRatio needs an event coded as 0 and 1, and this outcome is {low:g} or {high:g}. Say which "
                f"is the event, as in fit(..., event={high:g}) (--event {high:g}). For "
                "the ratio of the means of these very values, use Contrast(Mean(), torch.div)."
            )
        return super().equation(columns)

    def transform(self, *arms: Tensor) -> Tensor:
        return arms[0].log() - arms[1].log()

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["log risk ratio"]


class OddsRatio(Mean):
    """logit E Y(1) − logit E Y(0), the marginal log odds ratio of a 0/1 outcome. The summary also shows the ratio.

    The assumptions are those of :class:`ATE`. For a censored time, the odds are those of the event by the horizon.

    Example:
        >>> binary_fit.estimate(torchss.OddsRatio()).names
        ('log odds ratio',)
    """

    profile = Profile("odds-ratio", "the marginal odds ratio")
    response = "event"
    needs_treatment = True
    log_scale = True

    def equation(self, columns: Columns) -> Equation:
        return on_unit_interval(super().equation(columns), "OddsRatio")

    def describe(self, context: Context) -> Measure:
        if not context.is_effect:
            return super().describe(context)
        odds = f"the odds of {context.outcome}"
        return Measure(odds, (odds,), verb="are", crude="average")

    def transform(self, *arms: Tensor) -> Tensor:
        return arms[0].logit() - arms[1].logit()

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        return ["log odds ratio"]
