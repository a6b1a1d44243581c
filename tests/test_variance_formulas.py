"""What is added to the sandwich variance, against NumPy: for poor overlap, learned groups and repeated splits."""

import re

import numpy as np
import pytest
from by_hand import (
    COVARIATES,
    N_FOLDS,
    THIRDS,
    arm_mean,
    arm_mean_among_treated,
    assert_matches,
    fit_study,
    label_weight,
    outcome_regression,
    predictions_by_fold,
    propensity,
    residual_term,
    sample_fit,
    scores_of,
    solve,
    study,
    weight_of,
    with_design,
    with_three_arms,
)
from scipy.stats import norm, truncnorm

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
CLIP = 0.03


def with_poor_overlap(data, arm, region, n_reached):
    """The arm has a probability of 1% in the region, and only its first few rows received it."""
    data = data.copy()
    data.loc[region, "p"] = 0.01 if arm == 1 else 0.99
    data.loc[region, "t"] = 1 - arm
    data.loc[data.index[region][:n_reached], "t"] = arm
    return data


def allowance(data, arm, region, n_reached, prediction, among_treated=False):
    """s² σ² / (k + 1), for the region's share s of the population and the arm's residual variance σ²."""
    weight = weight_of(data) * label_weight(data)
    share = np.average(region, weights=weight * data.t if among_treated else weight)
    arm_weight = weight * (data.t == arm) / propensity(data, arm, CLIP)
    if among_treated:
        arm_weight = arm_weight * propensity(data, 1, CLIP)
    residual_variance = np.average((data.y - prediction).fillna(0) ** 2, weights=arm_weight)
    return share**2 * residual_variance / (n_reached + 1)


@pytest.mark.parametrize("n_reached", [0, 3])
def test_extrapolation_is_as_uncertain_as_a_mean_of_k_plus_one_residuals(n_reached):
    data = with_design(study(), "w", "rho")
    region = data.x1 < -1.2
    data = with_poor_overlap(data, 1, region, n_reached)
    result = fit_study(data, clip=CLIP).estimate(torchss.ATE())
    added = allowance(data, 1, region, n_reached, outcome_regression(data, 1))
    assert_matches(result, data, arm_mean(data, 1, CLIP) - arm_mean(data, 0, CLIP), added)
    assert_matches(result.arms[0], data, arm_mean(data, 0, CLIP))


def test_a_subgroup_is_allowed_for_by_its_own_share_of_the_region():
    data = study()
    region = data.x1 < -1.2
    data = with_poor_overlap(data, 1, region, 3)
    result = fit_study(data, clip=CLIP).estimate(torchss.Subgroups("x1", cuts=[-1.2]), arm=1)
    added = result.cov.diagonal() - np.square(result.influence() / len(data)).sum()
    residuals = (data.y - outcome_regression(data, 1))[region & (data.t == 1)]
    share_of_labeled = region[data.y.notna()].mean() / region.mean()  # the whole subgroup, but for sampling
    np.testing.assert_allclose(added, [share_of_labeled**2 * np.mean(residuals**2) / 4, 0], atol=1e-9)


def test_the_att_allows_only_for_treated_rows_that_lack_controls():
    data = study()
    no_controls = data.x1 > 1.2
    data = with_poor_overlap(data, 0, no_controls, 2)
    data = with_poor_overlap(data, 1, data.x1 < -1.2, 2)
    result = fit_study(data, clip=CLIP).estimate(torchss.ATT())
    added = allowance(data, 0, no_controls, 2, outcome_regression(data, 0), among_treated=True)
    assert_matches(result.arms[0], data, arm_mean_among_treated(data, 0, data.t, CLIP), added)
    assert_matches(result.arms[1], data, arm_mean_among_treated(data, 1, data.t, CLIP))


@pytest.mark.parametrize(("n_clipped", "is_allowed_for"), [(2, False), (3, True)])
def test_the_allowance_starts_above_one_per_cent_of_the_labeled_rows(n_clipped, is_allowed_for):
    data = study(n_labeled=240)
    region = data.index < n_clipped
    data = with_poor_overlap(data, 1, region, 0)
    added = allowance(data, 1, region, 0, outcome_regression(data, 1)) if is_allowed_for else 0
    result = fit_study(data, clip=CLIP).estimate(torchss.Mean(), arm=1)
    assert_matches(result, data, arm_mean(data, 1, CLIP), added)


def test_the_allowance_leaves_out_what_surrogates_explain():
    data = with_design(study(), "s")
    region = data.x1 < -1.2
    data = with_poor_overlap(data, 1, region, 2)
    result = fit_study(data, clip=CLIP).estimate(torchss.Mean(), arm=1)
    sandwich = np.square(result.influence()["mean"] / len(data)).sum()
    informed = outcome_regression(data, 1, [*COVARIATES, "s"])
    assert result.cov[0, 0] - sandwich == pytest.approx(allowance(data, 1, region, 2, informed))


def test_the_overlap_population_needs_no_clipping_and_no_allowance():
    data = study()
    data = with_poor_overlap(data, 1, data.x1 < -1.2, 2)
    tilt = data.p * (1 - data.p)
    mean = outcome_regression(data, 1)
    expected = solve(data, tilt * (mean + residual_term(data, 1, mean, clip=0)), tilt)
    assert_matches(fit_study(data, clip=CLIP).estimate(torchss.ATO()).arms[1], data, expected)


def effect_groups(data, n_groups):
    """Each group's effect, the covariance of those, and the share of the ranking that is noise."""
    arms = range(data.t.max() + 1)
    by_fold = [predictions_by_fold(data, arm) for arm in arms]
    means = [predictions[data.fold, data.index] for predictions in by_fold]
    ranked = data.assign(effect=np.mean(means[1:], axis=0) - means[0], weight=weight_of(data)).sort_values(
        "effect"
    )
    in_fold = ranked.groupby("fold").weight
    rank = (in_fold.cumsum() - ranked.weight / 2) / in_fold.transform("sum")
    group = np.floor(n_groups * rank).sort_index()

    estimates = []
    for arm in arms:
        score = means[arm] + residual_term(data, arm, means[arm])
        estimates += [solve(data, (group == g) * score, group == g) for g in range(n_groups)]
    theta = np.array([estimate.value for estimate in estimates])
    errors = np.array([estimate.errors for estimate in estimates])
    contrast = np.kron(np.eye(len(arms))[1:] - np.eye(len(arms))[0], np.eye(n_groups))

    # Each fold's model leaves one fold out, so their spread gives the jackknife variance of a predicted effect.
    effects = (np.mean(by_fold[1:], axis=0) - by_fold[0])[:, data.y.isna()]
    effects -= effects.mean(axis=1, keepdims=True)
    jackknife = (N_FOLDS - 1) * effects.var(axis=0).mean()
    noise = min(jackknife / effects.mean(axis=0).var(), 1)
    return contrast @ theta, contrast @ errors @ errors.T @ contrast.T, noise


def normal_trend(n_groups):
    """The means of a standard normal variable in its equally likely ranges, scaled to a length of one."""
    edges = norm.ppf(np.linspace(0, 1, n_groups + 1))
    means = truncnorm.mean(edges[:-1], edges[1:])
    return means / np.linalg.norm(means)


@pytest.mark.parametrize("all_noise", [False, True])
def test_effect_groups_widen_their_trend_by_the_share_of_noise(all_noise):
    data = with_design(study(600, 900, heterogeneity=0.25), "w")
    if all_noise:  # the folds disagree about who gains, and their models cancel
        data["y"] += data.t * data.x2 * (data.fold - 1.25)
    result = fit_study(data).estimate(torchss.EffectGroups(4))
    theta, cov, noise = effect_groups(data, 4)
    assert noise == 1 if all_noise else 0.05 < noise < 0.95

    trend = normal_trend(4)
    trend_variance = trend @ cov @ trend
    np.testing.assert_allclose(result.estimate, theta, rtol=1e-8)
    np.testing.assert_allclose(result.cov, cov + noise * trend_variance * np.outer(trend, trend), atol=1e-10)

    # With no heterogeneity the ranking is all noise, so the test always doubles the variance.
    p_value = float(re.search(r"groups:\s+p\s+=\s+([\d.]+)", result.summary())[1])
    assert p_value == pytest.approx(norm.sf(trend @ theta / np.sqrt(2 * trend_variance)), abs=1e-4)


def test_with_three_arms_the_mean_effect_is_ranked_and_its_trend_widened():
    data = with_design(with_three_arms(study(600, 900, heterogeneity=0.25)), "w")
    result = fit_study(data, propensity_model=THIRDS).estimate(torchss.EffectGroups(3))
    theta, cov, noise = effect_groups(data, 3)
    trend = np.tile(normal_trend(3), 2)
    trend_variance = (trend / 2) @ cov @ (trend / 2)
    np.testing.assert_allclose(result.estimate, theta, rtol=1e-8)
    np.testing.assert_allclose(result.cov, cov + noise * trend_variance * np.outer(trend, trend), atol=1e-10)


def test_effect_groups_are_equally_large_when_a_sample_of_the_unlabeled_rows_places_the_cuts():
    """The labeled rows weigh as much as all others together, and have the higher effects."""
    data = study(600, 40_600)
    labeled = data.y.notna()
    data["x2"] += 1.5 * labeled
    data["w"] = np.where(labeled, 40_000 / 600, 1)
    result = fit_study(data, ["x2"]).estimate(torchss.EffectGroups(2))
    in_upper_group = result.influence().iloc[:, 1].abs() > 1e-9
    assert np.average(in_upper_group, weights=data.w) == pytest.approx(0.5, abs=0.01)


def test_the_smoothed_jacobian_of_a_users_quantile_is_the_built_in_density():
    """In a tail and with unequal weights, both of which set the window's width."""
    y = scores_of(norm, 2000)
    fit = sample_fit(y, weights=np.exp(y))
    indicator = torchss.ZEstimand(lambda y, x, theta: (y < theta[0]).double() - 0.05, [0])
    users, built_in = fit.estimate([indicator, torchss.Quantile(0.05)])
    assert users.std_error == pytest.approx(built_in.std_error, rel=0.003)


def test_repeats_add_the_spread_between_their_estimates():
    data = study(120, 120)
    fit = fit_study(data, folds=None, n_folds=N_FOLDS, n_repeats=3)
    splits = [data.assign(fold=fit.predictions(repeat).fold) for repeat in range(3)]
    effects = [arm_mean(split, 1) - arm_mean(split, 0) for split in splits]
    values = [effect.value for effect in effects]
    within = np.mean([effect.errors @ effect.errors for effect in effects])
    result = fit.estimate(torchss.ATE())
    assert result.estimate[0] == pytest.approx(np.mean(values))
    assert result.cov[0, 0] == pytest.approx(within + np.var(values))
