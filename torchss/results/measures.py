"""What kind of quantity an estimand is, so that it can be put in words and on its own scale."""

from dataclasses import dataclass

from torchss.estimands.base import Equation, Estimand
from torchss.estimands.contrast import OddsRatio, RiskRatio
from torchss.estimands.distribution import CDF
from torchss.estimands.instrument import LATE
from torchss.estimands.mean import ATE, ATT, Mean
from torchss.estimands.overlap import ATO, TrimmedATE
from torchss.estimands.quantile import QTE, Quantile
from torchss.estimands.regression import LinearRegression, LogisticRegression, QuantileRegression
from torchss.estimands.subgroups import EffectGroups, Subgroups
from torchss.estimands.tail import CVaR

# By exact class: a subclass may compute something else, and is then called by its names alone.
_KINDS: dict[type, str] = {
    Mean: "mean",
    ATE: "mean",
    ATT: "mean",
    ATO: "mean",
    TrimmedATE: "mean",
    LATE: "uptake",
    EffectGroups: "rank",
    RiskRatio: "mean",
    OddsRatio: "odds",
    Subgroups: "group",
    CDF: "share",
    Quantile: "quantile",
    QTE: "quantile",
    CVaR: "tail",
    LinearRegression: "linear",
    LogisticRegression: "logistic",
    QuantileRegression: "quantile_regression",
}


@dataclass(frozen=True)
class Measure:
    kind: str  # a value of _KINDS, or "other"
    parameters: tuple[str, ...]  # the names of one arm's parameters
    points: tuple[float, ...]  # the τ or the threshold of each, where they have one
    are_risks: bool
    tail: str | None

    @staticmethod
    def of(estimand: Estimand, equation: Equation) -> "Measure":
        kind, points = _KINDS.get(type(estimand), "other"), []
        if isinstance(estimand, Quantile | CVaR):
            points = estimand.quantiles
        elif isinstance(estimand, CDF):
            points = estimand.points
        elif isinstance(estimand, QuantileRegression):
            points = [estimand.quantile] * len(equation.names)
        tail = estimand.tail if isinstance(estimand, CVaR) else None
        return Measure(
            kind, tuple(equation.names), tuple(points), equation.are_risks and kind != "other", tail
        )

    @property
    def is_average(self) -> bool:
        """Whether ψ = m(x) (f(y) − θ), so that each parameter is a mean over rows that the covariates pick."""
        return self.kind in ("mean", "odds", "group", "share")
