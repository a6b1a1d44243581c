"""The paper's designs with their true values, and the oracle that knows their nuisances."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

import torchss
from torchss.learners import Distribution, Inputs, Learner, TrainingSet


def true_mean(q: int, outcome: str) -> float:
    return {"a": 0.0, "b": 1.0, "c": q / 3, "d": 0.0, "e": 1.0}[outcome]


@cache
def true_median(q: int, outcome: str) -> float:
    """Of Y(1), from two million draws of its conditional mean; the Monte Carlo error is about 0.003."""
    if outcome in "ad":
        return 0.0
    draws = [
        torchss.datasets.simulate(250_000, 0, p=q, outcome=outcome, seed=2**30 + i).mean for i in range(8)
    ]
    means = np.concatenate(draws)
    return brentq(lambda value: ndtr(value - means).mean() - 0.5, -5, 15, xtol=1e-4)


def linear_limit(outcome: str) -> float:
    """The mean's large-sample efficiency at n = 500 and p = 10, with propensity (i) known and least squares."""
    draw = torchss.datasets.simulate(1_000_000, 0, outcome=outcome, seed=2**30)
    x = draw.data.filter(like="x").assign(constant=1.0).to_numpy()
    propensity = draw.propensity
    miss = draw.mean - x @ np.linalg.solve(x.T * propensity @ x, x.T @ (propensity * draw.mean))
    variance = np.mean((1 + miss**2) / propensity) - miss.mean() ** 2 + (draw.mean.var() - miss.var()) / 21
    return float((np.mean(1 / propensity) + draw.mean.var()) / variance)


@dataclass(frozen=True)
class _Oracle(Learner):
    """Y is normal with variance 1 around the only covariate."""

    median: float

    def fit(self, rows: TrainingSet) -> Distribution:
        offsets = np.linspace(-1, 1, 100)
        nodes = self.median + offsets + 2 * offsets**3  # dense near the median

        def probabilities(inputs: Inputs) -> np.ndarray:
            return np.diff(ndtr((nodes[1:] + nodes[:-1]) / 2 - inputs.x), prepend=0, append=1)

        return Distribution(nodes, probabilities, mean=lambda inputs: inputs.x[:, 0])


def oracle_fit(draw: "torchss.datasets.Simulation", median: float, labeled_only: bool) -> "torchss.Fit":
    """A fit with the true nuisances, for the mean and the median of the treated arm."""
    data = draw.data[["y", "t"]].assign(mean=draw.mean, propensity=draw.propensity)
    data = data.dropna() if labeled_only else data
    return torchss.fit(
        data, "y", "t", ["mean"], propensity_model="propensity", outcome_model=_Oracle(median), clip=0
    )
