"""Small-sample corrections: how far from normal an estimate's error is, where few rows or clusters carry it.

Where a label's error is bounded, as for an event, the errors are counted in place of their skewness. The other
corrections are used only where the normal interval would lose over half a point of 95% coverage, but clustered
intervals always use t.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchss.results.delta import Derived
from torchss.results.rare_errors import RareErrors

_MOST_DF = 50  # with more, t and the normal differ by less than that half point
_LEAST_SKEWNESS = 0.15  # of the estimate; the loss of coverage is about a quarter of its square


@dataclass(frozen=True)
class Corrections:
    """What the intervals of d estimates allow for. A unit is a cluster, or else a labeled row."""

    df: np.ndarray  # (d,) of the t distribution; infinite for the normal
    inflation: np.ndarray  # (d,) of the standard error, since a unit pulls the estimate toward itself
    skewness: np.ndarray  # (d,) of the estimate; zero where it is not corrected for
    fewest_units: np.ndarray  # (d,) effective units behind the weakest parameter that a component uses
    errors: RareErrors | None = None  # of the d estimates, where a label's error is bounded
    parameter_errors: RareErrors | None = None  # of the D parameters, if some estimate is not linear in them

    @staticmethod
    def none(derived: Derived) -> "Corrections":
        """No correction at all, which gives Wald's intervals."""
        d = len(derived.theta)
        return Corrections(
            df=np.full(d, np.inf),
            inflation=np.ones(d),
            skewness=np.zeros(d),
            fewest_units=np.full(d, np.inf),
        )

    @staticmethod
    def of(derived: Derived, cluster: np.ndarray | None, are_risks: bool) -> "Corrections":
        """The corrections that the units' influence values and leverages call for, given each labeled row's cluster."""
        clustered = cluster is not None
        source = derived.source
        effective_units = 1 / np.square(source.components.leverage).sum(axis=0)
        fewest_units = np.where(derived.gradient != 0, effective_units, np.inf).min(axis=1)
        corrections = replace(Corrections.none(derived), fewest_units=fewest_units)

        units_share = _units_share(derived, cluster)
        df = _satterthwaite_df(derived, units_share, clustered)
        inflation = np.where(np.isfinite(df), _leverage_inflation(derived, units_share), 1)
        if not source.components.errors_are_bounded:
            return replace(corrections, df=df, inflation=inflation, skewness=_corrected_skewness(derived))

        if not clustered:  # t grows to its full size at half the largest df, so that the interval never jumps
            share = (_MOST_DF / df - 1).clip(0, 1)
            df = np.divide(df, share, out=np.full_like(df, np.inf), where=share > 0)
            inflation = 1 + share * (inflation - 1)
        errors = RareErrors.of(source, derived.gradient, cluster, are_risks)
        parameter_errors = None
        if not derived.linear.all():
            parameter_errors = RareErrors.of(source, np.eye(len(source.theta)), cluster, are_risks)
        return replace(
            corrections, df=df, inflation=inflation, errors=errors, parameter_errors=parameter_errors
        )


def _corrected_skewness(derived: Derived) -> np.ndarray:
    """(d,) each estimate's skewness, Σ e³ / (Σ e²)^(3/2), or zero where its interval need not allow for it."""
    skewness = (_unit_errors(derived) ** 3).sum(axis=0)
    is_skewed = (np.abs(skewness) > _LEAST_SKEWNESS) & ~derived.inverted
    return np.where(is_skewed, skewness, 0)


def _standardized_slopes(derived: Derived) -> np.ndarray:
    """(d, D) the Jacobian over the standard errors, so that a variance through it is a share of the whole."""
    return derived.gradient / np.where(derived.error > 0, derived.error, np.inf)[:, None]


def _unit_errors(derived: Derived) -> np.ndarray:
    """(units, d) what each unit adds to an estimate's error, in standard errors."""
    return derived.source.components.influence @ _standardized_slopes(derived).T


def _units_share(derived: Derived, cluster: np.ndarray | None) -> np.ndarray:
    """(d,) the share of the variance that the units account for."""
    share = np.square(_unit_errors(derived)).sum(axis=0)
    if cluster is not None:  # the sandwich counts their squares G / (G − 1) times
        n_clusters = len(np.unique(cluster))
        share = share * n_clusters / (n_clusters - 1)
    return share.clip(max=1)


def _satterthwaite_df(derived: Derived, units_share: np.ndarray, clustered: bool) -> np.ndarray:
    """(d,) Welch and Satterthwaite's 1 / Σⱼ (sⱼ² / dfⱼ), or infinity where the normal will do.

    sⱼ is parameter j's share of the variance, and dfⱼ = 1 / Σ h² − 1 comes from its leverages h.
    """
    components = derived.source.components
    shares = np.square(_standardized_slopes(derived)) * np.square(components.influence).sum(axis=0)  # (d, D)
    shares *= (units_share / shares.sum(axis=1).clip(min=1e-300))[:, None]
    effective_units = 1 / np.square(components.leverage).sum(axis=0)
    parameter_df = (effective_units - 1).clip(min=1)
    df = 1 / (np.square(shares) @ (1 / parameter_df)).clip(min=1e-300)
    if not clustered:
        return np.where(df < _MOST_DF, df.clip(min=1), np.inf)
    # Arms that share their clusters do not add up their degrees of freedom.
    contributes = (components.leverage > 0) @ (derived.gradient != 0).T  # (units, d)
    return np.minimum(df, contributes.sum(axis=0) - 1).clip(min=1)


def _leverage_inflation(derived: Derived, units_share: np.ndarray) -> np.ndarray:
    """(d,) the factor by which residuals understate the standard error (after Bell and McCaffrey, 2002).

    The residual of a weighted mean has 1 − 2h + Σ h² times its unit's variance, where h is the unit's leverage.
    """
    components = derived.source.components
    leverage = components.leverage
    shrinkage = (1 - 2 * leverage + np.square(leverage).sum(axis=0)).clip(1e-2, 1)
    restored = (components.influence / np.sqrt(shrinkage)) @ _standardized_slopes(derived).T
    extra = np.square(restored).sum(axis=0) - units_share
    return np.sqrt(1 + extra.clip(min=0))
