"""What every estimand owes with every type of learner."""

from functools import cache

import numpy as np
import pytest
import torch
from conftest import moments_psi, simulated
from sklearn.linear_model import LogisticRegression, Ridge

import torchss
from torchss.estimands.base import Estimand
from torchss.learners import Forest, KernelSmoother, Linear, Module, Networks

LEARNERS = {
    "networks": (Networks(0.5), Networks(0.5)),
    "linear": (Linear(), Linear()),
    "lasso": (Linear(penalty="l1"), Linear(penalty="l1")),
    "kernel": (Linear(), KernelSmoother()),
    "forest": (Linear(), Forest(10)),
    "scikit": (LogisticRegression(), Ridge()),
    "module": (Linear(), Module(torch.nn.Linear, max_epochs=8, learning_rate=0.1)),
}
BINARY = [torchss.LogisticRegression(["x1"]), torchss.RiskRatio(), torchss.OddsRatio()]
ESTIMANDS = [
    torchss.ATE(),
    torchss.ATT(),
    torchss.Mean(),
    torchss.QTE([0.4, 0.6]),
    torchss.Quantile(0.5),
    torchss.CDF([-1, 0]),
    torchss.CVaR(0.5),
    torchss.Subgroups("x1", [0]),
    torchss.LinearRegression(["x1"]),
    torchss.QuantileRegression(["x1"]),
    torchss.Contrast(torchss.Mean(), lambda treated, control: treated.exp() - control.exp()),
    torchss.ZEstimand(moments_psi, [0, 1]),
    *BINARY,
]


def outcome(y, binary):
    return (y > 0).astype(float).where(y.notna()) if binary else y


@cache
def fitted(name, binary):
    data, (propensity, model) = simulated(600, 900, seed=5), LEARNERS[name]
    data = data.assign(y=outcome(data.y, binary))
    return torchss.fit(data, "y", "t", propensity_model=propensity, outcome_model=model, n_folds=2)


@cache
def population(estimand):
    """The answer from a large randomized trial of the same outcomes, in which no model matters."""
    data = simulated(12_000, 0, seed=99)
    t = data.index % 2
    data = data.assign(t=t, y=outcome(data.y - data.t + t, estimand in BINARY))
    return torchss.fit(data, "y", "t", propensity_model=0.5, outcome_model=Linear(), n_folds=2).estimate(
        estimand
    )


def test_every_public_estimand_is_listed():
    public = [getattr(torchss, name) for name in torchss.__all__]
    assert {own for own in public if isinstance(own, type) and issubclass(own, Estimand)} == set(
        map(type, ESTIMANDS)
    )


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("estimand", ESTIMANDS, ids=lambda estimand: type(estimand).__name__)
def test_contract(estimand, name):
    result, truth = fitted(name, estimand in BINARY).estimate(estimand), population(estimand)
    d = len(result.names)
    assert (result.estimate.shape, result.cov.shape, result.conf_int().shape) == ((d,), (d, d), (d, 2))
    assert result.estimate.dtype == result.cov.dtype == np.float64
    assert np.linalg.eigvalsh(result.cov).min() > 0
    assert list(result.arms) == [0, 1]
    assert (np.ptp(result.conf_int(simultaneous=True), axis=1) >= np.ptp(result.conf_int(), axis=1)).all()
    assert (
        np.abs(result.estimate - truth.estimate) < 3.5 * np.hypot(result.std_error, truth.std_error)
    ).all()
    assert (result.std_error < 12 * truth.std_error).all()  # twenty times fewer labels cost a factor 4.5
    assert result.names[0] in result.summary()
