"""The default learner's weights where some rows could hardly have received an arm."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

import torchss
from torchss.learners import Linear, Networks
from torchss.learners.networks.members import BY_NAME, MemberInputs
from torchss.nuisance.clipping import raised_bounds

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def study(slope, n_rows=400):
    random = np.random.default_rng(0)
    x = random.normal(size=n_rows)
    t = (random.random(n_rows) < expit(slope * x)).astype(int)
    return pd.DataFrame({"x": x, "t": t, "y": x + t + random.normal(size=n_rows)})


def aipw(fit, data, floor):
    found = fit.predictions()
    means = []
    for arm in (0, 1):
        weight = (data.t == arm) / found[f"propensity[{arm}]"].clip(lower=floor)
        means.append(np.mean(found[f"outcome[{arm}]"] + weight * (data.y - found[f"outcome[{arm}]"])))
    return means[1] - means[0]


@pytest.mark.parametrize(
    ("learner", "clip", "floor"),
    [
        (Networks(0.5), 0.01, 0.04),
        (Networks(0.5), 0.005, 0.02),
        (Networks(0.5), 0, 0),
        (Linear(), 0.01, 0.01),
    ],
)
def test_only_the_default_learner_raises_the_bound_and_says_so(learner, clip, floor):
    data = study(slope=4)
    fit = torchss.fit(data, "y", "t", propensity_model=learner, outcome_model=Linear(), clip=clip, n_folds=3)
    result = fit.estimate(torchss.ATE())
    assert result.estimate[0] == pytest.approx(aipw(fit, data, floor), abs=1e-9)
    assert (f"every propensity under {floor}" in result.summary()) == (floor > clip)


def test_the_raised_bound_follows_the_rows_and_spares_an_arm_with_good_overlap():
    treated = np.r_[np.full(100, 0.001), np.full(900, 0.5)]
    bounds = raised_bounds(np.full(2, 0.01), np.array([0.55, 0.45]), np.column_stack([1 - treated, treated]))
    np.testing.assert_allclose(bounds, [0.01, 5 / (1000**0.5 * np.log(1000))])


def test_an_unusual_row_gets_no_propensity_beyond_those_of_ordinary_rows():
    data = study(slope=0.8, n_rows=1500)
    fit = torchss.fit(data, "y", "t", outcome_model=Linear(), n_folds=2)
    ordinary = fit.predictions()["propensity[1]"]
    unusual = fit.predict(pd.DataFrame({"x": [-50.0, 50.0]}))["propensity[1]"]
    assert unusual.between(ordinary.min() - 1e-6, ordinary.max() + 1e-6).all()
    assert unusual.iloc[0] < 0.25 and unusual.iloc[1] > 0.75


def test_products_read_bounded_inputs_unless_they_were_saved_without_a_bound():
    weights = {"products": torch.ones(1, 1, 1), "slopes": torch.zeros(1, 1, 1), "bias": torch.zeros(1, 1)}
    inputs = MemberInputs(torch.zeros(1, 2), selected=torch.tensor([[[2.0, -30.0]]]))
    assert BY_NAME["pairs"].compute(weights, inputs).tolist() == [[4, 900]]
    assert BY_NAME["pairs"].compute(weights | {"bound": torch.tensor([[[3.0]]])}, inputs).tolist() == [[4, 9]]
