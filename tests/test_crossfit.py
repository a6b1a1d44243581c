import numpy as np
import pytest
import torch
from conftest import assert_same, linear_fit, outcome_model, simulated
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeRegressor

import torchss
from torchss.api.fitted import contents_of
from torchss.learners import KernelSmoother, Linear, Module, Networks


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize(
    "learner",
    [
        Linear(),
        Linear(penalty="l1"),
        KernelSmoother("sir"),
        DecisionTreeRegressor(),
        Networks(effort=0.2),
        Module(torch.nn.Linear, 3),
    ],
    ids=repr,
)
def test_a_rows_outcome_never_reaches_its_own_prediction(data, learner):
    changed = data.assign(y=data.y.mask(data.index == 7, 500.0))
    fits = [linear_fit(table, outcome_model=learner, n_folds=3) for table in (data, changed)]
    before, after = (fit.predictions() for fit in fits)
    same_fold, column = before.fold == before.fold[7], f"outcome[{data.t[7]}]"
    np.testing.assert_allclose(after[same_fold], before[same_fold], rtol=0, atol=1e-12)
    assert not np.allclose(after[column][~same_fold], before[column][~same_fold])
    if isinstance(learner, Networks):  # the whole distribution, not only its mean
        arm = data.t[7]
        second_moments = [
            contents_of(fit).splits[0].labeled[0].prediction(arm).node_weights()[7]
            @ outcome_model(fit, arm).nodes ** 2
            for fit in fits
        ]
        assert second_moments[0] == second_moments[1]


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize("n_unlabeled", [0, 300, 3000])
def test_a_rows_treatment_never_trains_its_propensity(n_unlabeled):
    data = simulated(300, n_unlabeled)
    memorized = linear_fit(data, propensity_model=KNeighborsClassifier(1)).predictions()["propensity[1]"]
    assert (memorized == data.t[:300]).mean() < 0.75  # a model that had seen the row would score 1


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_folds_are_stratified():
    data = simulated(300, 100).assign(t=lambda d: (d.index % 20 == 0).astype(int))
    folds = linear_fit(data).predictions().fold
    assert folds[data.t[:300] == 1].value_counts().tolist() == [3] * 5


def test_repeats_add_the_spread_between_splits(data):
    repeated = linear_fit(data, n_repeats=3)
    singles = [
        linear_fit(data.assign(fold=repeated.predictions(repeat).fold), folds="fold").estimate(torchss.ATE())
        for repeat in range(3)
    ]
    estimates, result = np.array([single.estimate[0] for single in singles]), repeated.estimate(torchss.ATE())
    assert estimates.std() > 0
    assert result.estimate[0] == pytest.approx(estimates.mean())
    assert result.cov[0, 0] == pytest.approx(np.mean([single.cov for single in singles]) + estimates.var())


def test_the_seed_decides_the_result(data):
    first, again, other = (linear_fit(data, seed=seed).estimate(torchss.ATE()) for seed in (1, 1, 2))
    assert_same(again, first, rtol=0)
    assert other.estimate != first.estimate
