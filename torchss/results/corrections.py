"""How far from normal an estimate's error is, where few rows or clusters carry it.

Each correction is used only where the normal interval would lose over half a point of 95% coverage. Clustered
intervals always use t.
"""

from dataclasses import dataclass

import numpy as np

from torchss.results.delta import Derived

_MOST_DF = 50
_LEAST_SKEWNESS = 0.15  # of the estimate; the loss of coverage is about a quarter of its square
_MOST_EVENTS = 20
_FEWEST_EVENTS = 5  # with fewer, a risk's standard error is itself too noisy to say how much was learned


@dataclass(frozen=True)
class Corrections:
    df: np.ndarray  # (d,) of the t distribution; infinite for the normal
    inflation: np.ndarray  # (d,) of the standard error, since a unit pulls the estimate toward itself
    skewness: np.ndarray  # (d,) of the estimate; zero where it is not corrected for
    fewest_units: np.ndarray  # (d,) effective units behind the weakest parameter that a component uses
    trials: np.ndarray  # (D,) for Wilson's interval; NaN unless the parameter is a risk with few events

    @staticmethod
    def none(derived: Derived) -> "Corrections":
        d, n_parameters = derived.gradient.shape
        return Corrections(
            np.full(d, np.inf), np.ones(d), np.zeros(d), np.full(d, np.inf), np.full(n_parameters, np.nan)
        )

    @staticmethod
    def of(derived: Derived, clustered: bool, are_risks: bool) -> "Corrections":
        influence, leverage = derived.source.components.influence, derived.source.components.leverage
        used, error = derived.gradient != 0, np.where(derived.error > 0, derived.error, np.inf)
        slopes = derived.gradient / error[:, None]  # so that every variance below is a share of the whole
        concentration = np.square(leverage).sum(axis=0)  # (D,) one over the effective number of units

        # Welch and Satterthwaite, with each parameter's degrees of freedom from its leverages.
        shares = np.square(slopes) * np.square(influence).sum(axis=0)  # (d, D)
        total = np.square(influence @ slopes.T).sum(axis=0).clip(max=1)
        shares *= (total / shares.sum(axis=1).clip(min=1e-300))[:, None]
        df = 1 / (np.square(shares) @ (1 / (1 / concentration - 1).clip(min=1))).clip(min=1e-300)
        if clustered:  # arms that share their clusters do not add up their degrees of freedom
            df = np.minimum(df, ((leverage > 0) @ used.T).sum(axis=0) - 1)
        df = np.where(clustered | (df < _MOST_DF), df.clip(min=1), np.inf)

        # A weighted mean's residual has 1 − 2h + Σh² times its unit's variance (after Bell and McCaffrey, 2002).
        restored = influence / np.sqrt((1 - 2 * leverage + concentration).clip(1e-2, 1))
        units = (leverage.sum(axis=1) > 0).sum()
        extra = np.square(restored @ slopes.T).sum(axis=0) - total * (units / (units - 1) if clustered else 1)
        inflation = np.where(np.isfinite(df), np.sqrt(1 + extra.clip(min=0)), 1)

        skewness = ((influence @ slopes.T) ** 3).sum(axis=0)
        return Corrections(
            df,
            inflation,
            np.where((np.abs(skewness) > _LEAST_SKEWNESS) & ~derived.inverted, skewness, 0),
            np.where(used, 1 / concentration, np.inf).min(axis=1),
            _trials(derived) if are_risks else Corrections.none(derived).trials,
        )


def _trials(derived: Derived) -> np.ndarray:
    """The size of a simple random sample that would be as precise (Korn and Graubard, 1998)."""
    risk, rows = derived.source.theta.clip(0, 1), derived.source.components.effective_rows
    events, spread = np.minimum(risk, 1 - risk) * rows, risk * (1 - risk)
    trials = np.divide(
        spread, derived.source.cov.diagonal(), out=rows.copy(), where=spread * derived.source.error > 0
    )
    trials = np.where(events < _FEWEST_EVENTS, np.minimum(trials, rows), trials)
    return np.where(events < _MOST_EVENTS, trials, np.nan)
