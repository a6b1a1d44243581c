"""Estimating equations written by users."""

import numpy as np
import pytest
import torch
from conftest import assert_same, linear_fit, moments_psi, simulated

import torchss
from torchss import EstimationError, InputError, TorchssWarning, ZEstimand
from torchss.learners import KernelSmoother, Linear


def median_psi(y, x, theta):
    return (y <= theta[0]).float()[:, None] - 0.5


@pytest.mark.filterwarnings("ignore:One row dominates")  # true of the mean of this heavy-tailed outcome
@pytest.mark.parametrize("learner", [Linear(), KernelSmoother()])
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e6, 0), (1e-6, 0), (1, 1e6)])
def test_a_users_median_agrees_with_the_qte(learner, unit, shift):
    data = simulated(600, 600)
    fit = linear_fit(data.assign(y=np.sinh(data.y / 2) * unit + shift), outcome_model=learner)
    built_in, own = fit.estimate([torchss.QTE(0.5), ZEstimand(median_psi, [0.0])])
    assert own.estimate == pytest.approx(built_in.estimate, abs=0.1 * built_in.std_error[0])
    assert own.std_error == pytest.approx(built_in.std_error, rel=0.05)


def test_a_users_median_agrees_on_the_networks(network_fit):
    built_in, own = network_fit.estimate([torchss.QTE(0.5), ZEstimand(median_psi, [100.0])])
    assert own.estimate == pytest.approx(built_in.estimate, abs=0.1 * built_in.std_error[0])
    assert own.std_error == pytest.approx(built_in.std_error, rel=0.05)


def test_indicator_and_smooth_terms_in_one_component():
    """ψ = 1{y < θ} − 1/2 + (θ − y) / 5 on a standard normal has H = φ(0) + 1/5, of which autograd sees a third."""
    data = simulated(4000, 0, outcome="d", effect=0).drop(columns="t")

    def psi(y, x, theta):
        return ((y < theta[0]).double() - 0.5 + (theta[0] - y) / 5)[:, None]

    result = linear_fit(data, treatment=None).estimate(ZEstimand(psi, [3.0]))
    density = 1 / np.sqrt(2 * np.pi)
    expected = np.sqrt((0.25 + 1 / 25 + 2 * density / 5) / 4000) / (density + 0.2)
    assert result.std_error[0] == pytest.approx(expected, rel=0.08)


def test_components_in_any_order_and_psi_outside_torch(data):
    fit = linear_fit(data)

    def psi(y, x, theta):
        outside = torch.from_numpy(y.numpy() - theta.detach().numpy()[1])
        return torch.stack([outside, (y < theta[0]).double() - 0.5], dim=-1)

    own, median, mean = fit.estimate([ZEstimand(psi, [0, 0]), torchss.QTE(0.5), torchss.ATE()])
    np.testing.assert_allclose(own.estimate, [median.estimate[0], mean.estimate[0]], atol=0.02)
    np.testing.assert_allclose(own.std_error, [median.std_error[0], mean.std_error[0]], rtol=0.05)


def test_columns_arrive_in_their_own_units(data):
    data["x1"] = 50 + 10 * data.x1
    estimand = ZEstimand(lambda y, x, theta: x - theta, [0], columns=["x1"])
    assert linear_fit(data).estimate(estimand).arms[1].estimate[0] == pytest.approx(data.x1.mean())


def test_psi_is_only_called_on_observed_outcomes():
    data = simulated(300, 300)
    data["y"] = np.exp(data.y)
    seen = set()

    def psi(y, x, theta):
        seen.update(y.tolist())
        return y.log()[:, None] - theta

    result = torchss.fit(data, "y", "t", propensity_model=Linear()).estimate(ZEstimand(psi, [0]))
    assert seen <= set(data.y.dropna())
    assert abs(result.estimate[0] - 1) < 3 * result.std_error[0]


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_smooth_equations_follow_the_unit(data, unit):
    results = [
        linear_fit(table, outcome_model=KernelSmoother()).estimate(ZEstimand(moments_psi, [0, 1]))
        for table in (data.assign(y=data.y * unit), data)
    ]
    assert_same(*results, rtol=1e-5, unit=np.array([unit, unit**2]))


def test_more_steps_reach_the_root_of_the_robust_equation(data):
    fit, estimand = linear_fit(data, outcome_model=KernelSmoother()), ZEstimand(moments_psi, [0, 1])
    one, many, settled = (fit.estimate(estimand, steps=steps) for steps in (1, 12, None))
    np.testing.assert_allclose(many.estimate, settled.estimate, atol=1e-6)
    assert abs(one.estimate[1] - settled.estimate[1]) > 1e-4


@pytest.mark.parametrize(
    ("psi", "init", "error", "message"),
    [
        (lambda y, x, theta: y - theta[0], [0, 0], InputError, r"shape \(rows, d\)"),
        (lambda y, x, theta: (y[:, None] - theta).T, [0, 0], InputError, r"shape \(rows, d\)"),
        (lambda y, x, theta: x[:, 2] - theta, [0], InputError, "columns"),
        (lambda y, x, theta: y.log()[:, None] - theta, [0], EstimationError, "NaN"),
        (lambda y, x, theta: 1 + y[:, None] ** 2 + theta.exp(), [0], EstimationError, "no root|singular"),
        (
            lambda y, x, theta: 5 + y[:, None] ** 2 + (theta - 1) ** 2,
            [0],
            EstimationError,
            "no root|singular",
        ),
        (lambda y, x, theta: (y[:, None] < theta) + 0.5, [0], EstimationError, "no root|singular"),
        (lambda y, x, theta: (y - theta.sum())[:, None].expand(-1, 2), [0, 0], EstimationError, "singular"),
    ],
)
def test_unusable_equations_name_the_cause(data, psi, init, error, message):
    with pytest.raises(error, match=message):
        linear_fit(data).estimate(ZEstimand(psi, init))


def test_a_users_indicator_warns_at_a_point_mass_and_in_the_tail(data):
    with pytest.warns(TorchssWarning, match="point mass.*tied at 0"):
        linear_fit(data.assign(y=data.y.where(~(data.y.abs() < 1), 0))).estimate(ZEstimand(median_psi, [0]))
    with pytest.warns(TorchssWarning, match="tail"):
        linear_fit(data).estimate(ZEstimand(lambda y, x, theta: (y[:, None] < theta).double() - 0.985, [0]))
