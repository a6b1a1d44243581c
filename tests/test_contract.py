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
    torchss.ATU(),
    torchss.ATO(),
    torchss.TrimmedATE(),
    torchss.EffectGroups(2),
    torchss.TargetingGain(0.5),
    torchss.Mean(),
    torchss.QTE([0.4, 0.6]),
    torchss.Quantile(0.5),
    torchss.CDF([-1, 0]),
    torchss.Survival([-1, 0]),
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


def fit_with(name, data, **options):
    propensity, model = LEARNERS[name]
    return torchss.fit(data, "y", "t", propensity_model=propensity, outcome_model=model, n_folds=2, **options)


@cache
def fitted(name, binary):
    data = simulated(600, 900, seed=5)
    return fit_with(name, data.assign(y=outcome(data.y, binary)))


# The uptake is modelled by the propensity's learner, so each of those is tried once.
@pytest.mark.parametrize("name", ["networks", "linear", "lasso", "scikit"])
def test_contract_of_the_late(name):
    """Half of those offered take part, and taking part adds 2."""
    data = simulated(600, 900, seed=5)
    uptake = data.t * (data.index % 2)
    data = data.assign(d=uptake, y=data.y - data.t + 2 * uptake)
    result = fit_with(name, data, surrogates=["d"]).estimate(torchss.LATE("d"))
    assert abs(result.estimate - 2) < 3.5 * result.std_error < 1.5


def test_every_public_estimand_is_listed():
    public = [getattr(torchss, name) for name in torchss.__all__]
    shared_bases = set.intersection(*(set(type(estimand).__mro__) for estimand in ESTIMANDS))
    estimands = {kind for kind in public if isinstance(kind, type) and shared_bases < set(kind.__mro__)}
    assert estimands == {*map(type, ESTIMANDS), torchss.LATE, torchss.RMST}  # see test_censored_estimands.py


# These ask of a learner only what the ATE, the ATT, the ATO or the QTE asks, so one learner is enough.
REPEATS = {"Mean", "Contrast", "ATU", "TrimmedATE", "Quantile", "OddsRatio", "Survival"}
CASES = [
    pytest.param(estimand, name, id=f"{type(estimand).__name__}-{name}")
    for estimand in ESTIMANDS
    for name in (["linear"] if type(estimand).__name__ in REPEATS else LEARNERS)
]


@pytest.mark.parametrize(("estimand", "name"), CASES)
def test_contract(estimand, name):
    result = fitted(name, estimand in BINARY).estimate(estimand)
    kind = type(estimand).__name__
    d = len(truth(kind))
    assert len(result.names) == d
    assert (result.estimate.shape, result.cov.shape, result.conf_int().shape) == ((d,), (d, d), (d, 2))
    assert result.estimate.dtype == result.cov.dtype == np.float64
    assert np.linalg.eigvalsh(result.cov).min() > 0
    assert list(result.arms) == [0, 1]
    np.testing.assert_array_less(np.abs(result.estimate - truth(kind)), 3.5 * result.std_error)
    # Twenty times fewer labels cost a factor 4.5.
    np.testing.assert_array_less(result.std_error, 12 * trial_std_error(kind, 12_000))
    if name == "linear":  # the wording does not depend on the learner
        assert result.names[0] in result.summary()
