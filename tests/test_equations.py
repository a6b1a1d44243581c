"""Estimating equations written by users."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import assert_same, linear_fit, moments_psi, simulated, warns
from scipy import optimize

import torchss
from torchss import EstimationError, InputError, TorchssWarning, ZEstimand
from torchss.learners import KernelSmoother, Linear, Networks


@pytest.fixture(scope="module")
def fit():
    return linear_fit(simulated())


@pytest.fixture(scope="module")
def kernel_fit():
    return linear_fit(simulated(), outcome_model=KernelSmoother())


def median_psi(y, x, theta):
    return (y <= theta[0]).float()[:, None] - 0.5


@pytest.mark.filterwarnings("ignore:One row dominates")  # true of the mean of this heavy-tailed outcome
@pytest.mark.parametrize(
    ("learner", "unit", "shift"),
    [
        (Linear(), 1e6, 0),
        (Linear(), 1e-6, 0),
        (Linear(), 1, 1e6),
        (KernelSmoother(), 1e-6, 0),
        (KernelSmoother(), 1, 1e6),
    ],
)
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


def test_components_in_any_order_and_psi_outside_torch(fit):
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

    fit = torchss.fit(data, "y", "t", propensity_model=Linear(), outcome_model=Networks(0.3))
    result = fit.estimate(ZEstimand(psi, [0]))
    assert seen <= set(data.y.dropna())
    assert abs(result.estimate[0] - 1) < 3 * result.std_error[0]


def test_smooth_equations_follow_the_unit(data, kernel_fit):
    estimand = ZEstimand(moments_psi, [0, 1])
    expected = kernel_fit.estimate(estimand)
    for unit in (1e-6, 1e6):
        scaled = linear_fit(data.assign(y=data.y * unit), outcome_model=KernelSmoother())
        assert_same(scaled.estimate(estimand), expected, rtol=1e-5, unit=np.array([unit, unit**2]))


def test_more_steps_reach_the_root_of_the_robust_equation(kernel_fit):
    estimand = ZEstimand(moments_psi, [0, 1])
    one = kernel_fit.estimate(estimand, steps=1)
    many = kernel_fit.estimate(estimand, steps=12)
    settled = kernel_fit.estimate(estimand, steps=None)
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
def test_unusable_equations_name_the_cause(fit, psi, init, error, message):
    with pytest.raises(error, match=message):
        fit.estimate(ZEstimand(psi, init))


def test_a_users_indicator_warns_at_a_point_mass_and_in_the_tail(data, fit):
    tied = linear_fit(data.assign(y=data.y.mask(data.y.abs() < 1, 0)))
    with warns("jump_at_point_mass") as messages:
        tied.estimate(ZEstimand(median_psi, [0]))
    assert "tied at 0" in messages["jump_at_point_mass"]
    with warns("jump_in_tail"):
        fit.estimate(ZEstimand(lambda y, x, theta: (y[:, None] < theta).double() - 0.985, [0]))


SCORES = {
    "cauchy": lambda r: r / (1 + r**2),
    "tukey": lambda r: r * (1 - (r / 4) ** 2) ** 2 * (abs(r) < 4),
    "welsch": lambda r: r * np.e ** (-((r / 2) ** 2)),
}


@cache
def contaminated(share=0.08, learner=Linear):
    """Outcomes about 10, and a share of them about 40. With every row labeled, the root is the plain one."""
    random = np.random.default_rng(0)
    x = random.normal(size=300)
    y = 10 + x + 0.5 * random.normal(size=300) + 30 * (random.random(300) < share)
    return x, y, linear_fit(pd.DataFrame({"x": x, "y": y}), treatment=None, outcome_model=learner())


@pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)
@pytest.mark.parametrize(
    ("init", "learner", "steps"),
    [(10, Linear, None), (0, Linear, 3), (40, KernelSmoother, None), (-1e4, KernelSmoother, 1)],
)
def test_a_redescending_score_finds_the_bulk_of_the_data(score, init, learner, steps):
    _, y, fit = contaminated(learner=learner)
    result = fit.estimate(ZEstimand(lambda y, x, theta: score(y - theta), init), steps=steps)
    root = optimize.brentq(lambda at: score(y - at).mean(), 9, 11)
    slope = (score(y - root + 1e-6) - score(y - root - 1e-6)).mean() / 2e-6
    assert result.estimate[0] == pytest.approx(root, abs=1e-4)
    assert result.std_error[0] == pytest.approx(score(y - root).std() / slope / len(y) ** 0.5, rel=0.1)
    assert not result.warnings


@pytest.mark.parametrize(
    ("name", "init", "with_scale"),
    [  # every score meets both far starts, and both kinds of equation
        ("cauchy", [10, 1], True),
        ("cauchy", [40, 9], False),
        ("cauchy", [-50, 20], True),
        ("tukey", [10, 1], False),
        ("tukey", [40, 9], True),
        ("tukey", [-50, 20], False),
        ("welsch", [40, 9], False),
        ("welsch", [-50, 20], True),
    ],
)
def test_redescending_regression_and_scale(name, init, with_scale):
    score = SCORES[name]

    def parts(y, x, theta):
        if with_scale:
            r = (y - theta[0]) / theta[1]
            return [score(r), r**2 / (1 + r**2) - 0.4]
        r = y - theta[0] - theta[1] * x
        return [score(r), score(r) * x]

    def psi(y, x, theta):
        return torch.stack(parts(y, x[:, 0], theta), dim=-1)

    x, y, fit = contaminated()
    result = fit.estimate(ZEstimand(psi, init, columns=["x"]))
    root = optimize.fsolve(lambda at: np.mean(parts(y, x, at), axis=1), [10, 1])
    np.testing.assert_allclose(result.estimate, root, atol=1e-4)


@pytest.mark.parametrize("score", SCORES.values(), ids=SCORES)
def test_a_root_that_few_rows_support_is_refused(score):
    with pytest.raises(EstimationError, match="widen the scale|no root"):
        contaminated()[2].estimate(ZEstimand(lambda y, x, theta: score(200 * (y - theta)), 10))


def test_a_step_that_leaves_the_data_is_refused():
    """The labeled rows lie at low x, so the outcome model pulls the root far beyond them."""
    x, y, _ = contaminated(share=0)
    table = pd.DataFrame({"x": np.r_[x, x + 30], "y": np.r_[y, y * np.nan]})
    with warnings.catch_warnings(), pytest.raises(EstimationError, match="has faded"):
        warnings.simplefilter("ignore", TorchssWarning)
        linear_fit(table, treatment=None).estimate(
            ZEstimand(lambda y, x, theta: SCORES["tukey"](y - theta), 10), steps=1
        )


@pytest.mark.parametrize("score", [*SCORES.values(), lambda r: torch.sin(r / 2)])
def test_several_roots_get_a_warning(score):
    with warns("several_roots"):
        contaminated(share=0.45)[2].estimate(ZEstimand(lambda y, x, theta: score(y - theta), 10))


def test_the_sign_of_a_scale_is_no_second_root():
    def psi(y, x, theta):
        r = (y.float() - theta[0].float()) / theta[1].float()
        return torch.stack([r, r**2 - 1], dim=-1)

    _, y, fit = contaminated(share=0)
    result = fit.estimate(ZEstimand(psi, [0, 1]))
    np.testing.assert_allclose(result.estimate, [y.mean(), y.std()], rtol=1e-4)
    assert not result.warnings


@pytest.mark.parametrize(
    "psi",
    [
        lambda y, x, theta: (y - y.mean()) ** 2 - theta,
        lambda y, x, theta: (y / y.std() < theta).double() - 0.5,
        lambda y, x, theta: y.sort().values - theta,
        lambda y, x, theta: y * len(y) / (len(y) - 1) - theta,
        lambda y, x, theta: y.cumsum(0) - theta,
        lambda y, x, theta: y * (x - x.mean(0))[:, 0] - theta,
        lambda y, x, theta: y + torch.randn_like(y) - theta,
    ],
)
def test_a_psi_that_looks_across_rows_is_refused(psi):
    with pytest.raises(InputError, match=r"each row by itself.*theta\[0\]"):
        contaminated()[2].estimate(ZEstimand(psi, -1e6, columns=["x"]))
