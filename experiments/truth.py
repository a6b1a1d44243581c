"""The paper's designs with their true values, and the oracle that knows their nuisances."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import ndtr
from torch import Tensor

import torchss
from torchss.learners.stacked import DistributionModel, Learner, OutcomeFolds, OutcomeModel, Prediction
from torchss.runtime.execution import Runtime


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
    x, chance = draw.data.filter(like="x").assign(constant=1.0).to_numpy(), draw.propensity
    miss = draw.mean - x @ np.linalg.solve(x.T * chance @ x, x.T @ (chance * draw.mean))
    variance = np.mean((1 + miss**2) / chance) - miss.mean() ** 2 + (draw.mean.var() - miss.var()) / 21
    return float((np.mean(1 / chance) + draw.mean.var()) / variance)


@dataclass(frozen=True)
class _NormalOutcome(DistributionModel):
    """Y is normal with variance 1 around the only covariate."""

    nodes: Tensor

    def predict(self, x: Tensor, share: Tensor) -> Prediction:
        def weights() -> Tensor:
            below = torch.special.ndtr((self.nodes[1:] + self.nodes[:-1]) / 2 - x)
            return below.diff(dim=1, prepend=0 * x, append=0 * x + 1)

        return Prediction(x[:, 0], weights)


@dataclass(frozen=True)
class _Oracle(Learner):
    median: float

    def fit_outcome(self, task: OutcomeFolds, runtime: Runtime) -> list[OutcomeModel]:
        offsets = torch.linspace(-1, 1, 100, dtype=torch.float64)
        return [_NormalOutcome(self.median + offsets + 2 * offsets**3)] * task.n_arms  # dense near the median


def oracle_fit(draw: "torchss.datasets.Simulation", median: float, labeled_only: bool) -> "torchss.Fit":
    """A fit with the true nuisances, for the mean and the median of the treated arm."""
    data = draw.data[["y", "t"]].assign(mean=draw.mean, chance=draw.propensity)
    data = data.dropna() if labeled_only else data
    return torchss.fit(
        data, "y", "t", ["mean"], propensity_model="chance", outcome_model=_Oracle(median), clip=0
    )
