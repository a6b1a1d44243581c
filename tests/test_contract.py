"""What every estimand owes with every type of learner."""

from functools import cache

import numpy as np
import pytest
import torch
from conftest import moments_psi, simulated
from sklearn.linear_model import LogisticRegression, Ridge
from truths import trial_std_error, truth

import torchss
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
    torchss.ATO(),
    torchss.TrimmedATE(),
    torchss.EffectGroups(2),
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


@pytest.mark.parametrize("name", LEARNERS)
def test_contract_of_the_late(name):
    """Half of those offered take part, and taking part adds 2."""
    data, (propensity, model) = simulated(600, 900, seed=5), LEARNERS[name]
    uptake = data.t * (data.index % 2)
    data = data.assign(d=uptake, y=data.y - data.t + 2 * uptake)
    options = {"propensity_model": propensity, "outcome_model": model, "n_folds": 2, "surrogates": ["d"]}
    result = torchss.fit(data, "y", "t", **options).estimate(torchss.LATE("d"))
    assert abs(result.estimate - 2) < 3.5 * result.std_error < 1.5


def test_every_public_estimand_is_listed():
    public = [getattr(torchss, name) for name in torchss.__all__]
    shared_bases = set.intersection(*(set(type(estimand).__mro__) for estimand in ESTIMANDS))
    estimands = {kind for kind in public if isinstance(kind, type) and shared_bases < set(kind.__mro__)}
    assert estimands == {*map(type, ESTIMANDS), torchss.LATE}


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.parametrize("estimand", ESTIMANDS, ids=lambda estimand: type(estimand).__name__)
def test_contract(estimand, name):
    result, kind = fitted(name, estimand in BINARY).estimate(estimand), type(estimand).__name__
    d = len(truth(kind))
    assert len(result.names) == d
    assert (result.estimate.shape, result.cov.shape, result.conf_int().shape) == ((d,), (d, d), (d, 2))
    assert result.estimate.dtype == result.cov.dtype == np.float64
    assert np.linalg.eigvalsh(result.cov).min() > 0
    assert list(result.arms) == [0, 1]
    np.testing.assert_array_less(np.abs(result.estimate - truth(kind)), 3.5 * result.std_error)
    # Twenty times fewer labels cost a factor 4.5.
    np.testing.assert_array_less(result.std_error, 12 * trial_std_error(kind, 12_000))
    assert result.names[0] in result.summary()
