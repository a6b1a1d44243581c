"""Each term of the score, against NumPy."""

import numpy as np
import pytest
from by_hand import (
    COVARIATES,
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
    solve,
    study,
    weight_of,
    with_design,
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


def test_labeled_rows_alone_stand_for_everyone_by_their_chance_of_a_label():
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
    """A third of the unlabeled rows are blank, so each of the others counts 1.5 times."""
    data = with_design(study(), "s")
    data["t"] = data.t.where(data.index < 480)
    stands_for = np.where(data.y.notna(), 1, 1.5)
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


@pytest.mark.parametrize("margin", [-0.005, 0.005])
def test_the_ato_drops_unlabeled_rows_whose_treatments_the_propensity_knows_too_well(margin):
    """The limit is a gain in mean log likelihood, over the labeled rows, of 0.03 plus 2.5 standard errors."""
    data = with_design(study(), "rho")
    labeled = data.y.notna()

    def leaking(leak):
        return data.p + leak * ~labeled * (data.t - data.p)

    def excess(leak):
        log_chance = np.log(leaking(leak).where(data.t == 1, 1 - leaking(leak)))
        held_out = log_chance[labeled]
        trained = log_chance[~labeled]
        odds = (1 - data.rho[labeled]) / data.rho[labeled]  # so that labeled rows stand for unlabeled ones
        mean = np.average(held_out, weights=odds)
        variance = np.square(odds * (held_out - mean) / odds.sum()).sum() + trained.var(ddof=0) / len(trained)
        return trained.mean() - mean - 0.03 - 2.5 * np.sqrt(variance)

    data["chance"] = leaking(brentq(lambda leak: excess(leak) - margin, 0, 0.9))
    reader = Fixed(lambda x: np.c_[1 - x[:, 1], x[:, 1]])
    result = fit_study(data, ["x2", "chance"], propensity_model=reader).estimate(torchss.ATO())
    dropped = result.estimate == pytest.approx(result.labeled_only.estimate, rel=1e-9)
    assert dropped == (margin > 0)
