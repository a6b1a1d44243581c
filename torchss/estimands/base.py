"""Z-estimands: parameters that solve an estimating equation, E ψ(Y, X, θ) = 0.

An `Estimand` is the user's request. Given a study's columns it makes an `Equation`, which the engine solves in each
arm with the same AIPW score, whatever ψ is. The estimand then says how two arms' parameters make an effect.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from torchss.errors import Finding, InputError, note
from torchss.estimands.description import CensoredTime, Context, Measure, Profile, Response

if TYPE_CHECKING:
    from torch import Tensor

    from torchss.estimands.columns import Columns
    from torchss.estimands.supplied import LaterEvent, PredictedRank

Psi = Callable[["Tensor", "Tensor", "Tensor"], "Tensor"]  # of y, x and θ


@dataclass(frozen=True)
class Sample:
    """The labeled rows of one arm, weighted by inverse probabilities to stand for the population."""

    y: Tensor
    x: Tensor  # the columns that ψ asked for
    weight: Tensor  # sums to 1

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size, 1 / Σ w²."""
        return float(1 / self.weight.square().sum())

    def distribution(self) -> tuple[Tensor, Tensor, Tensor]:
        """The distinct outcomes in order, the weight of each, and its number of rows."""
        values, index, counts = self.y.unique(return_inverse=True, return_counts=True)
        shares = values.new_zeros(len(values)).index_add_(0, index, self.weight)
        return values, shares, counts


@dataclass(frozen=True)
class Bounds:
    """Confidence limits that are not estimate ± z·se, tabulated over z."""

    Z: ClassVar[np.ndarray] = np.arange(801) / 100

    replaced: np.ndarray  # (d,) bool: the components that these limits are for
    lower: np.ndarray  # (len(Z), d)
    upper: np.ndarray


@dataclass(frozen=True)
class Inversion:
    """A second equation, whose confidence band gives intervals where the first has no Jacobian."""

    equation: Equation
    invert: Callable[[np.ndarray, np.ndarray], Bounds]  # from its estimates and standard errors


def _no_columns(x: Tensor) -> Tensor:
    return x[:, :0]


@dataclass(frozen=True)
class Equation:
    """E ψ(Y, X, θ) = 0, bound to the columns of one study. Only the first three fields are needed."""

    psi: Psi
    names: Sequence[str]
    start: Callable[[Sample], Tensor]
    features: Callable[[Tensor], Tensor] = _no_columns  # from the model matrix to ψ's x
    supplied: LaterEvent | PredictedRank | None = None  # ψ's x, in place of `features`
    start_is_root: bool = False  # whether start solves the weighted equation already
    smooth: bool | None = None  # whether autograd sees all of ψ's dependence on θ; None to find out
    jacobian: Callable[[Sample, Tensor], Tensor] | None = None
    are_risks: bool = False  # whether the parameters are probabilities of an event
    order: Sequence[float] | None = None  # positions along which the parameters never fall
    report: Tensor | None = None  # (len(names), d): reported parameters as a linear map of θ
    by_comparison: bool = False  # whether θ has an equal run of parameters for each treated arm's comparison
    regress_as: Sequence[int] | None = None  # for each component, the one whose fitted φ a regressor reuses
    warnings: Callable[[Sample], list[Finding]] | None = None
    findings: Sequence[Finding] = ()  # about the equation itself, and so the same in every arm
    jumps: bool = False  # look for ties and thin tails at the jumps of ψ, as is done without `warnings`
    inversion: Callable[[Sample], Inversion | None] | None = None
    # The (rows,) c(x, θ), if ψ depends on y only through 1{y < c}. Then φ needs the model's CDF at one point a row.
    threshold: Callable[[Tensor, Tensor], Tensor] | None = None
    censored: CensoredTime | None = None  # of a censored time; `censored.equation_in` fills it in

    def evaluate(self, y: Tensor, x: Tensor, theta: Tensor) -> Tensor:
        """ψ as (rows, d) float64, with its shape checked."""
        import torch

        try:
            values = self.psi(y, x, theta)
        except (IndexError, TypeError, RuntimeError) as error:
            raise InputError(
                f"psi raised {type(error).__name__}: {error}. It must be written with torch, and gets y of "
                f"shape {tuple(y.shape)}, x {tuple(x.shape)} and theta {tuple(theta.shape)}. Check init and columns."
            ) from error
        if isinstance(values, torch.Tensor) and len(theta) == 1 and values.shape == y.shape:
            values = values[:, None]
        if not isinstance(values, torch.Tensor) or values.shape != (len(y), len(theta)):
            found = (
                f"shape {tuple(values.shape)}" if isinstance(values, torch.Tensor) else type(values).__name__
            )
            raise InputError(
                f"psi must return a tensor of shape (rows, d) = {(len(y), len(theta))}, where d is the length "
                f"of init, but returned {found}. Join the components with torch.stack([...], dim=-1)."
            )
        return values.to(torch.float64)


class Tilt(ABC):
    """A population in which each row counts in proportion to a smooth h of its (rows, arms) propensities."""

    @abstractmethod
    def __call__(self, propensity: Tensor) -> Tensor:
        """(rows,) h."""

    @abstractmethod
    def gradient(self, propensity: Tensor) -> Tensor:
        """(rows, arms) ∂h/∂π."""


class Estimand(ABC):
    """A parameter of a potential outcome, and how two arms' parameters make an effect.

    Only `equation` is needed. A `profile` adds a name in the command, and `describe` the words of the report.
    """

    profile: ClassVar[Profile]
    among: Literal["everyone", "treated", "control"] = "everyone"  # the rows that the population is made of
    needs_treatment: bool = False
    log_scale: bool = False  # whether the effect is the log of a ratio
    response: Response = "time"  # what ψ takes as y when the outcome is a censored time

    @abstractmethod
    def equation(self, columns: Columns) -> Equation:
        """The equation in this study. Raises InputError, with the reason, if the study cannot answer it."""

    @classmethod
    def own_profile(cls) -> Profile | None:
        """The profile of this very class. A user's subclass may compute something else, and so has none."""
        profile = vars(cls).get("profile")
        return profile if isinstance(profile, Profile) else None

    @property
    def has_sensitivity_bounds(self) -> bool:
        """Whether the effect can be bounded under unmeasured confounding."""
        profile = self.own_profile()
        return profile is not None and profile.has_sensitivity_bounds

    def describe(self, context: Context) -> Measure | None:
        """The result in words, or None to call its components by their names alone."""
        return None

    def measure(self, context: Context) -> Measure:
        """What `describe` says, if this class has a profile of its own, and otherwise the names alone."""
        name = type(self).__name__
        profile = self.own_profile()
        if context.censored is not None:
            context = context.censored.in_words(context, self.response)
        described = None if profile is None else self.describe(context)
        phrase = name if profile is None or profile.phrase is None else profile.phrase
        if described is None:
            return Measure(topic=f"the {name} of {context.outcome}", phrase=phrase)
        return replace(described, phrase=described.phrase or phrase, are_risks=context.are_risks)

    @property
    def tilt(self) -> Tilt | None:
        """How much each row counts, if the population is defined by the propensity."""
        return None

    def population(self, columns: Columns) -> Finding:
        """Whom the result describes."""
        return note("everyone")

    def ratio(self, *arms: Tensor) -> Tensor | None:
        """The numerator and denominator of a `transform` whose denominator may be near zero."""
        return None

    def transformed_names(self, names: Sequence[str], size: int, is_effect: bool) -> Sequence[str]:
        """Names for the `size` values of transform, given the names of the parameters."""
        return names

    def transform(self, *arms: Tensor) -> Tensor:
        """The reported quantity, from (treated, control), or from the one parameter without a treatment."""
        return arms[0] - arms[1] if len(arms) == 2 else arms[0]

    def curve(self) -> tuple[str, np.ndarray] | None:
        """The axis label and positions, if the components are points of a curve."""
        return None

    def __repr__(self) -> str:
        settings = []
        for name, value in vars(self).items():
            shown = getattr(value, "__name__", None) or repr(value)
            settings.append(f"{name}={shown}")
        return f"{type(self).__name__}({', '.join(settings)})"


def as_name_list(names: Any) -> list[str]:
    """An argument that is one name or several, read as `fit` reads its own."""
    from torchss.data.roles import as_names

    return as_names(names)


def as_numbers(values: float | Sequence[float], name: str) -> list[float]:
    """An argument that is one finite number or several."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim != 1 or not len(array) or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or a non-empty list of them, not {values!r}.")
    return array.tolist()


def as_probabilities(values: float | Sequence[float], name: str) -> list[float]:
    """An argument that is one quantile's level or several."""
    numbers = as_numbers(values, name)
    for number in numbers:
        if not 0 < number < 1:
            raise InputError(f"{name} must lie strictly between 0 and 1, not {number:g}. The median is 0.5.")
    return numbers


def minus_identity(sample: Sample, theta: Tensor) -> Tensor:
    """H for any ψ of the form f(y) − θ."""
    return -theta.new_ones(len(theta)).diag()
