"""Each term of the score, against NumPy."""

import numpy as np
import pytest
import torch
from by_hand import (
    COVARIATES,
    THIRDS,
    Estimate,
    Fixed,
    arm_mean,
    arm_mean_among_treated,
    assert_matches,
    fit_study,
    label_weight,
    outcome_regression,
    propensity,
    residual_term,
    sample_fit,
    solve,
    study,
    weight_of,
    with_design,
    with_three_arms,
)
from scipy.optimize import brentq

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
DESIGNS = [(), ("w", "rho"), ("w", "ward")]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_the_ate_and_the_att(design):
    data = with_design(study(), *design)
    ate, att = fit_study(data).estimate([torchss.ATE(), torchss.ATT()])
    assert_matches(ate, data, arm_mean(data, 1) - arm_mean(data, 0))
    assert_matches(ate.arms[0], data, arm_mean(data, 0))
    treated = arm_mean_among_treated(data, 1, data.t)
    control = arm_mean_among_treated(data, 0, data.t)
    assert_matches(att, data, treated - control)


def test_clusters_without_labels_do_not_count_as_degrees_of_freedom():
    data = with_design(study(), "ward")
    data.loc[400:, "ward"] += 30
    assert_matches(fit_study(data).estimate(torchss.ATE()), data, arm_mean(data, 1) - arm_mean(data, 0))


def test_each_treated_arm_is_compared_with_controls_that_stand_for_its_own_rows():
    data = with_three_arms(study())
    result = fit_study(data, propensity_model=THIRDS).estimate(torchss.ATT())
    for arm in (1, 2):
        members = data.t == arm
        expected = arm_mean_among_treated(data, arm, members) - arm_mean_among_treated(data, 0, members)
        assert result.estimate[arm - 1] == pytest.approx(expected.value)
        assert result.std_error[arm - 1] == pytest.approx(np.linalg.norm(expected.errors))


def test_the_jacobian_is_exact_over_all_rows_and_need_not_be_symmetric():
    """ψ = z (y − x'θ), with z unlike x and in another unit, has H = −mean(z x')."""
    data = study()

    def psi(y, x, theta):
        residual = y - theta[0] - theta[1] * 100 * x[:, 0]
        return torch.stack([residual, (1 + x[:, 0] + x[:, 1]) * residual], dim=-1)

    x = np.c_[np.ones(len(data)), 100 * data.x1]
    z = np.c_[np.ones(len(data)), 1 + data.x1 + data.x2]
    mean = outcome_regression(data, 1)
    outcome = (mean + residual_term(data, 1, mean)).to_numpy()
    theta = np.linalg.solve(z.T @ x, z.T @ outcome)
    errors = np.linalg.solve(z.T @ x, z.T * (outcome - x @ theta)).T
    result = fit_study(data).estimate(torchss.ZEstimand(psi, [0, 0], columns=COVARIATES), arm=1)
    np.testing.assert_allclose(result.estimate, theta, rtol=1e-7)
    np.testing.assert_allclose(result.cov, errors.T @ errors, rtol=1e-7)
    np.testing.assert_allclose(result.influence(), len(data) * errors, rtol=1e-5)


def test_a_linear_component_keeps_its_exact_jacobian_beside_a_curved_one():
    data = study()

    def psi(y, x, theta):
        return torch.stack([x[:, 0] * (y - theta[0] * x[:, 0]), y**2 - theta[1]], dim=-1)

    mean = outcome_regression(data, 1)
    slope = solve(data, data.x1 * (mean + residual_term(data, 1, mean)), data.x1**2)
    result = fit_study(data).estimate(torchss.ZEstimand(psi, [0, 1], columns=["x1"]), arm=1)
    assert result.estimate[0] == pytest.approx(slope.value)
    assert result.std_error[0] == pytest.approx(np.linalg.norm(slope.errors))


def test_a_second_step_fits_the_regression_of_psi_again():
    data = study()
    second_moment = torchss.ZEstimand(lambda y, x, theta: y**2 - theta, [1])
    result = fit_study(data).estimate(second_moment, arm=1, steps=2)
    assert_matches(result, data, arm_mean(data.assign(y=data.y**2), 1))


def test_a_parameter_that_enters_by_its_square_takes_the_sign_of_init():
    y = np.linspace(1, 3, 60)
    result = sample_fit(y).estimate(torchss.ZEstimand(lambda y, x, theta: y - theta**2, [-1]))
    assert result.estimate[0] == pytest.approx(-np.sqrt(y.mean()))


def test_a_distribution_function_keeps_the_order_of_its_points():
    data = study()
    points = [2, 0, 1]
    expected = [
        arm_mean(data.assign(y=(data.y <= c).where(data.y.notna()).astype(float)), 1).value for c in points
    ]
    np.testing.assert_allclose(fit_study(data).estimate(torchss.CDF(points), arm=1).estimate, expected)


def test_labeled_rows_alone_stand_for_everyone_by_their_probability_of_a_label():
    data = with_design(study(), "w", "rho")
    rows = data.dropna()
    reweighted = rows.assign(w=rows.w / rows.rho).drop(columns="rho")
    result = fit_study(data).estimate(torchss.ATE()).labeled_only
    assert_matches(result, reweighted, arm_mean(reweighted, 1) - arm_mean(reweighted, 0))


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_labeled_rows_correct_the_att_for_unseen_treatments(design):
    """π stands in for an unseen T, and (R / ρ) (T − π) repairs the population when π is wrong, as it is here."""
    data = with_design(study(), *design)
    data["t"] = data.t.where(data.y.notna())
    data["p"] = 0.45 + 0.1 * data.x2
    membership = data.p + label_weight(data) * (data.t - data.p).fillna(0)
    treated = arm_mean_among_treated(data, 1, membership)
    control = arm_mean_among_treated(data, 0, membership)
    fit = fit_study(data)
    assert_matches(fit.estimate(torchss.ATT()), data, treated - control)

    # The paper's variance keeps the terms that need a labeled row, and the correction is one of them.
    mean = outcome_regression(data, 0)
    terms = (membership - data.p) * (mean - control.value) + data.p * residual_term(data, 0, mean)
    labeled = data.y.notna()
    weight = weight_of(data)
    centered = terms - np.average(terms[labeled], weights=weight[labeled])
    errors = labeled * weight * centered / (weight * membership).sum()
    paper = fit.estimate(torchss.ATT(), arm=0, variance="paper")
    assert_matches(paper, data, Estimate(control.value, errors))


def test_unlabeled_rows_with_a_treatment_stand_for_the_few_blanks():
    """Three of the 360 unlabeled rows are blank, so each of the others counts 360 / 357 times."""
    data = study()
    data["t"] = data.t.where(data.index < 597)
    stands_for = np.where(data.y.notna(), 1, 360 / 357)
    membership = data.p + stands_for * (data.t - data.p).fillna(0)
    treated = arm_mean_among_treated(data, 1, membership)
    control = arm_mean_among_treated(data, 0, membership)
    assert_matches(fit_study(data).estimate(torchss.ATT()), data, treated - control)


def test_the_surrogates_term_weights_seen_treatments_by_one_over_their_share():
    """Twelve blanks in 360 unlabeled rows are too few to model, so each of the others counts 360 / 348 times."""
    data = with_design(study(), "s")
    data["t"] = data.t.where(data.index < 588)
    stands_for = np.where(data.y.notna(), 1, 360 / 348)
    result = fit_study(data).estimate(torchss.ATE())
    for arm in (0, 1):
        plain = outcome_regression(data, arm)
        informed = outcome_regression(data, arm, [*COVARIATES, "s"])
        surrogates_term = stands_for * (data.t == arm) / propensity(data, arm) * (informed - plain)
        expected = solve(data, plain + surrogates_term + residual_term(data, arm, informed))
        assert_matches(result.arms[arm], data, expected)


def test_every_row_counts_when_there_are_too_many_for_the_first_steps():
    data = with_design(study(n_rows=24_000), "w")
    result = fit_study(data).estimate(torchss.ATE())
    expected = arm_mean(data, 1) - arm_mean(data, 0)
    assert_matches(result, data, expected)
    np.testing.assert_allclose(result.influence()["ATE"], len(data) * expected.errors, atol=1e-8)


@pytest.mark.parametrize("margin", [-1e-4, 1e-4])
def test_the_ato_drops_unlabeled_rows_whose_treatments_the_propensity_knows_too_well(margin):
    """The limit is a gain in mean log likelihood, over the labeled rows, of 0.03 plus 2.5 standard errors."""
    data = with_design(study(), "rho")
    labeled = data.y.notna()

    def leaking(leak):
        return data.p + leak * ~labeled * (data.t - data.p)

    def excess(leak):
        log_probability = np.log(leaking(leak).where(data.t == 1, 1 - leaking(leak)))
        held_out = log_probability[labeled]
        trained = log_probability[~labeled]
        odds = (1 - data.rho[labeled]) / data.rho[labeled]  # so that labeled rows stand for unlabeled ones
        mean = np.average(held_out, weights=odds)
        variance = np.square(odds * (held_out - mean) / odds.sum()).sum() + trained.var(ddof=0) / len(trained)
        return trained.mean() - mean - 0.03 - 2.5 * np.sqrt(variance)

    data["probability"] = leaking(brentq(lambda leak: excess(leak) - margin, 0, 0.9))
    reader = Fixed(lambda x: np.c_[1 - x[:, 1], x[:, 1]])
    result = fit_study(data, ["x2", "probability"], propensity_model=reader).estimate(torchss.ATO())
    dropped = result.estimate == pytest.approx(result.labeled_only.estimate, rel=1e-9)
    assert dropped == (margin > 0)
