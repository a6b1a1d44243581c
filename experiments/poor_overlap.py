"""Designs in which some rows could hardly have received one of the arms."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

import torchss
from experiments.runner import Record, score

N_ROWS = 4_800
N_LABELED = 500
N_COVARIATES = 24

# What each design adds to log odds that alone would give good overlap. x is (covariates, rows).
DESIGNS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "a region with no treated": lambda x, log_odds: -12 * ((x[3] > -0.3) & (x[4] < 0.4)),
    "two regions with few of an arm": lambda x, log_odds: (
        6 * ((x[5] > 0.6) & (x[6] > 0)) - 6 * ((x[3] > 0) & (x[0] < 0))
    ),
    "steep propensity": lambda x, log_odds: 2.5 * log_odds + x[3] * x[4],
}


def replicate(design: str, seed: int) -> list[Record]:
    """The ATE's error on one draw. A third of the covariates are very skewed, as counts and laboratory values are."""
    random = np.random.default_rng([seed, list(DESIGNS).index(design)])
    x = random.standard_normal((N_COVARIATES, N_ROWS))
    log_odds = 0.7 * x[0] + 0.5 * x[1] - 0.6 * (x[2] > 0) - 0.3
    treated = random.random(N_ROWS) < expit(log_odds + DESIGNS[design](x, log_odds))
    control = 2 * x[0] + x[1] * x[4] + np.abs(x[3]) + 2 * (x[2] > 0) + np.sin(2 * x[5])
    effect = 2 + x[0] + 0.5 * x[3] ** 2 + (x[6] > 0.5)
    y = control + treated * effect + random.standard_normal(N_ROWS)
    y[N_LABELED:] = np.nan
    x[1::3] = np.exp(1.2 * x[1::3])
    data = pd.DataFrame(x.T).add_prefix("x").assign(t=treated.astype(int), y=y)
    result = torchss.fit(data, "y", "t", seed=seed).estimate(torchss.ATE())
    return score(result, effect.mean(), warned=int(bool(result.warnings)))
