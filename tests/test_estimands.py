"""The catalogue against statsmodels, ppi-python and a few lines of NumPy."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from conftest import assert_same, linear_fit, simulated, warns
from scipy.stats import norm

import torchss
from torchss import EstimationError, InputError


@pytest.fixture(scope="module")
def full():
    """Every row labeled, no treatment, and columns far from standard units."""
    data = simulated(2000, 0, outcome="c").drop(columns="t")
    site = np.array(["north", "south", "east"])[data.index % 3]
    return data.assign(y=data.y + (site == "south"), x1=2e9 + 1e6 * data.x1, site=site)


@pytest.fixture(scope="module")
def full_fit(full):
    return linear_fit(full, treatment=None)


@pytest.fixture(scope="module")
def fit():
    return linear_fit(simulated())


@pytest.fixture(scope="module")
def shifted_fit():
    """One arm's mean is positive and the other's negative."""
    data = simulated()
    return linear_fit(data.assign(y=data.y + 0.5))


def design(full):
    return np.column_stack([np.ones(len(full)), full.x1, full.site == "north", full.site == "south"])


def unit_free(model, full, **options):
    """statsmodels on standardized x1, mapped back, since it loses digits on the raw column."""
    back = np.eye(4)
    back[:2, 1] = -2e3, 1e-6
    fitted = model(design(full) @ back).fit(**options)
    return back @ fitted.params, back @ fitted.cov_params() @ back.T


def test_linear_regression_matches_statsmodels(full, full_fit):
    result = full_fit.estimate(torchss.LinearRegression(["x1", "site"]))
    coefficients, cov = unit_free(lambda x: sm.OLS(full.y.to_numpy(), x), full, cov_type="HC0")
    assert result.names == ("intercept", "x1", "site=north", "site=south")
    np.testing.assert_allclose(result.estimate, coefficients, rtol=1e-8)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-7)


def test_logistic_regression_matches_statsmodels(full):
    full = full.assign(y=(full.y > 1) * 1.0)
    result = linear_fit(full, treatment=None).estimate(torchss.LogisticRegression(["x1", "site"]))
    coefficients, cov = unit_free(lambda x: sm.Logit(full.y.to_numpy(), x), full, cov_type="HC0", disp=False)
    np.testing.assert_allclose(result.estimate, coefficients, rtol=1e-7)
    np.testing.assert_allclose(result.cov, cov, rtol=1e-6)


@pytest.mark.parametrize("tau", [0.25, 0.5])
def test_quantile_regression_matches_statsmodels(full, tau):
    """statsmodels takes the errors' density to be the same at every x, so the outcome here is linear."""
    full = full.assign(y=full.y - ((full.x1 - 2e9) / 1e6) ** 2 / 3)
    result = linear_fit(full, treatment=None).estimate(torchss.QuantileRegression(["x1", "site"], tau))
    coefficients, cov = unit_free(lambda x: sm.QuantReg(full.y.to_numpy(), x), full, q=tau)
    assert (np.abs(result.estimate - coefficients) < 0.2 * result.std_error).all()
    np.testing.assert_allclose(result.std_error, np.sqrt(cov.diagonal()), rtol=0.15)


def test_cdf_tail_means_and_subgroups_are_sample_averages(full, full_fit):
    fit = full_fit
    y = full.y
    cdf, groups, bands = fit.estimate(
        [torchss.CDF(1), torchss.Subgroups("site"), torchss.Subgroups("x2", [0, 1])]
    )
    share = (y <= 1).mean()
    np.testing.assert_allclose([cdf.estimate[0], cdf.cov[0, 0]], [share, share * (1 - share) / len(y)])
    np.testing.assert_allclose(groups.estimate, y.groupby(full.site).mean())
    np.testing.assert_allclose(groups.std_error, y.groupby(full.site).sem(ddof=0))
    assert bands.names == ("x2 < 0", "0 <= x2 < 1", "x2 >= 1")
    np.testing.assert_allclose(bands.estimate, y.groupby(np.digitize(full.x2, [0, 1])).mean())
    upper, lower = fit.estimate([torchss.CVaR(0.8), torchss.CVaR(0.2, "lower")])
    assert upper.estimate[0] == pytest.approx(y.nlargest(400).mean(), abs=1e-4)
    assert lower.estimate[0] == pytest.approx(y.nsmallest(400).mean(), abs=1e-4)
    assert upper.std_error[0] == pytest.approx((y - y.quantile(0.8)).clip(lower=0).sem() / 0.2, rel=0.01)


def test_tail_mean_of_a_count(full):
    full = full.assign(y=full.y.round())
    result = linear_fit(full, treatment=None).estimate(torchss.CVaR(0.8))
    assert result.estimate[0] == pytest.approx(full.y.nlargest(400).mean(), abs=1e-6)


def test_ratios_follow_the_delta_method(data):
    fit = linear_fit(data.assign(y=(data.y > 0).where(data.y.notna()).astype(float)))
    ate, risk, odds = fit.estimate([torchss.ATE(), torchss.RiskRatio(), torchss.OddsRatio()])
    means = np.array([ate.arms[arm].estimate[0] for arm in (0, 1)])
    variances = [ate.arms[arm].cov[0, 0] for arm in (0, 1)]
    between = (sum(variances) - ate.cov[0, 0]) / 2
    cov = np.array([[variances[0], between], [between, variances[1]]])
    for result, values, slopes in [
        (risk, means, 1 / means),
        (odds, means / (1 - means), 1 / means / (1 - means)),
    ]:
        assert result.estimate[0] == pytest.approx(np.log(values[1] / values[0]))
        assert result.cov[0, 0] == pytest.approx(slopes * [-1, 1] @ cov @ (slopes * [-1, 1]))
    assert f"Risk ratio: {means[1] / means[0]:.3g} (" in risk.summary()
    assert_same(fit.estimate(torchss.Contrast(torchss.Mean(), lambda a, b: torch.log(a / b))), risk)
    assert_same(fit.estimate(torchss.Contrast(torchss.ATT(), torch.sub)), fit.estimate(torchss.ATT()))


@pytest.mark.parametrize("treatment_seen", [True, False])
def test_att_differs_from_the_ate_where_it_should(treatment_seen):
    draw = torchss.datasets.simulate(3000, 20_000, p=1)
    data = draw.data.assign(y=draw.data.y + 2 * draw.data.t * draw.data.x1)
    rest = data[3000:].drop(columns=["y"] if treatment_seen else ["y", "t"])
    result = linear_fit(data[:3000], unlabeled=rest).estimate(torchss.ATT())
    x = norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    truth = 1 + 2 * np.average(x, weights=1 / (1 + np.exp(-x)))
    assert abs(result.estimate[0] - truth) < 3 * result.std_error[0] < 0.25


def test_agrees_with_prediction_powered_inference():
    """Given the same predictions, PPI is the same estimator but for the labeled rows' share of the average."""
    ppi = pytest.importorskip("ppi_py")
    data = simulated(500, 20_000, outcome="b").drop(columns="t")
    fit, labeled = linear_fit(data, treatment=None), data.y.notna()
    x = sm.add_constant(data[["x1", "x2", "x3"]]).to_numpy()
    y, predicted = data.y[labeled].to_numpy(), fit.predictions().outcome.to_numpy()
    rest = x[~labeled] @ np.linalg.lstsq(x[labeled], y)[0]
    mean, line = fit.estimate([torchss.Mean(), torchss.LinearRegression(["x1"])])
    for ours, theirs in [
        (mean, ppi.ppi_mean_ci(y, predicted, rest, alpha=0.05, lam=1)),
        (line, ppi.ppi_ols_ci(x[labeled, :2], y, predicted, x[~labeled, :2], rest, alpha=0.05, lam=1)),
    ]:
        assert (np.abs(ours.conf_int() - np.column_stack(theirs)) < 0.2 * ours.std_error[:, None]).all()


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: torchss.LogisticRegression(["x1"]), InputError, "between 0 and 1"),
        (torchss.OddsRatio, InputError, "between 0 and 1"),
        (lambda: torchss.LinearRegression(["x11"]), InputError, "Did you mean 'x1'"),
        (lambda: torchss.LinearRegression(["x1", "x1"]), InputError, "'x1' is constant or collinear"),
        (lambda: torchss.QuantileRegression(["x1"], [0.2, 0.5]), InputError, "one quantile"),
        (lambda: torchss.Subgroups("x1"), InputError, "Give cuts"),
        (lambda: torchss.Subgroups("x1", [9]), InputError, "'x1 >= 9' has 0 labeled rows"),
        (torchss.RiskRatio, EstimationError, "positive means"),
        (lambda: torchss.Contrast(torchss.Mean(), lambda a, b: 1.0), InputError, "must compute a tensor"),
        (lambda: torchss.Contrast(torchss.Mean(), torch.sub, ["a", "b"]), InputError, "2 names"),
    ],
)
def test_refusals(shifted_fit, make, error, message):
    with pytest.raises(error, match=message):
        shifted_fit.estimate(make())


def test_separation_is_an_error(data):
    with warns("outcome_leak", only=False):
        fit = linear_fit(data.assign(y=(data.x1 > 0).where(data.y.notna()).astype(float)))
    with pytest.raises(EstimationError, match="no root|singular"):
        fit.estimate(torchss.LogisticRegression(["x1"]))


@pytest.mark.parametrize(
    ("estimand", "code"),
    [
        (torchss.Subgroups("x1", [1.3]), "small_group"),
        (torchss.CVaR(0.99), "thin_tail"),
    ],
)
def test_thin_data_warn(fit, estimand, code):
    with warns(code, only=False):
        fit.estimate(estimand)


def test_quantile_regression_on_ties_warns(data):
    with warns("jump_at_point_mass", only=False):
        linear_fit(data.assign(y=data.y.clip(lower=1))).estimate(torchss.QuantileRegression(["x1"], 0.3))
