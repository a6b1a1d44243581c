"""Learners written by users, for one fold."""

import numpy as np
import pytest
from conftest import assert_same, linear_fit

import torchss
from torchss import InputError
from torchss.learners import Distribution, KernelSmoother, Learner, Linear, Networks

ATE = torchss.ATE()


class LeastSquares(Learner):
    def fit(self, rows):
        slopes = np.linalg.lstsq(np.c_[np.ones(len(rows.inputs)), rows.inputs.x], rows.target)[0]
        return lambda inputs: slopes[0] + inputs.x @ slopes[1:]


class Marginal(Learner):
    def fit(self, rows):
        return Distribution(rows.target, Uniform(len(rows.target)))


class Uniform:
    def __init__(self, size):
        self.size = size

    def __call__(self, inputs):
        return np.full((len(inputs), self.size), 1 / self.size)


class Returning(Learner):
    def __init__(self, function):
        self.function = function

    def fit(self, rows):
        return self.function(rows)


def test_a_learner_of_means_matches_the_built_in_one(data):
    ours, built_in = linear_fit(data, outcome_model=LeastSquares()), linear_fit(data)
    variance = torchss.ZEstimand(lambda y, x, theta: y**2 - theta, [1])  # needs a second regression
    for estimand in (ATE, variance):
        assert_same(ours.estimate(estimand), built_in.estimate(estimand))
    assert "LeastSquares()" in ours.summary()


def test_a_learner_of_means_gives_a_propensity(data):
    found = linear_fit(data.assign(t=data.index % 2), propensity_model=LeastSquares()).predictions()
    x, held = np.c_[np.ones(900), data[["x1", "x2", "x3"]]], np.flatnonzero(found.fold == 0)
    slopes = np.linalg.lstsq(np.delete(x, held, axis=0), np.delete(data.index % 2, held))[0]
    np.testing.assert_allclose(found["propensity[1]"].iloc[held], x[held] @ slopes)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_a_learner_of_distributions_matches_numpy_and_saves(data, tmp_path):
    fit = linear_fit(data[:300].drop(columns="t"), treatment=None, outcome_model=Marginal())
    y, found = data.y[:300], fit.predictions()
    np.testing.assert_allclose(found.outcome, [y[found.fold != fold].mean() for fold in found.fold])
    fit = linear_fit(
        data.assign(fold=data.index % 2), "y", None, ["x1"], outcome_model=Marginal(), folds="fold"
    )
    assert fit.estimate(torchss.CDF(0)).estimate[0] == pytest.approx((y <= 0).mean())
    fit.save(tmp_path / "fit", allow_pickle=True)
    assert_same(torchss.load(tmp_path / "fit", allow_pickle=True).estimate(ATE), fit.estimate(ATE))


def test_built_in_learners_follow_the_protocol_too(data):
    wrapped = Returning(Linear().fit)
    ours, stacked = linear_fit(data, propensity_model=wrapped, outcome_model=wrapped), linear_fit(data)
    for estimand in (ATE, torchss.QTE(0.5)):
        assert_same(ours.estimate(estimand), stacked.estimate(estimand), rtol=1e-6)
    for learner in (KernelSmoother(), Networks(0.3)):
        fit = linear_fit(data, outcome_model=Returning(learner.fit), n_folds=2)
        assert (fit.diagnostics().outcome_fit.r_squared > 0.5).all()  # the truth gives 0.7
        median = fit.estimate(torchss.QTE(0.5))
        assert abs(median.estimate[0] - 1) < 3 * median.std_error[0] < 0.9


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rows: None, "returned a NoneType"),
        (lambda rows: lambda inputs: inputs.x, r"returned shape \(\d+, 3\)"),
        (lambda rows: Distribution([0, 1], lambda inputs: np.ones((len(inputs), 2))), "add up to 1"),
    ],
)
def test_a_faulty_learner_is_told_why(data, function, message):
    with pytest.raises(InputError, match=message):
        linear_fit(data, outcome_model=Returning(function))
