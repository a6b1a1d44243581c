"""Confidence limits, p-values and tests of groups, against closed forms."""

import html
import re

import numpy as np
import pytest
from by_hand import (
    N_FOLDS,
    Zero,
    arm_mean,
    assert_p_values_agree,
    fit_study,
    label_weight,
    propensity,
    sample_fit,
    scores_of,
    study,
    variance,
    weight_of,
    with_design,
)
from scipy import stats

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
Z = stats.norm.ppf(0.975)


def skew_multiplier(skewness, z):
    """Hall's (1992) transformation, inverted to second order."""
    shifted = z + abs(skewness) / 6
    return shifted + abs(skewness) * shifted**2 / 3 + 5 * skewness**2 * shifted**3 / 27


def test_a_small_sample_gets_students_interval():
    y = 0.2 + scores_of(stats.norm, 48)
    result = sample_fit(y).estimate(torchss.Mean())
    student = stats.ttest_1samp(y, 0)
    np.testing.assert_allclose(result.conf_int(0.9)[0], student.confidence_interval(0.9), rtol=1e-8)
    assert result.to_frame().p_value.iloc[0] == pytest.approx(student.pvalue)


def test_over_fifty_degrees_of_freedom_give_the_normal_interval():
    y = 0.2 + scores_of(stats.norm, 52)
    result = sample_fit(y).estimate(torchss.Mean())
    error = stats.sem(y, ddof=0)
    np.testing.assert_allclose(result.conf_int()[0], stats.norm.interval(0.95, 0.2, error))
    assert result.to_frame().p_value.iloc[0] == pytest.approx(2 * stats.norm.sf(0.2 / error))


@pytest.mark.parametrize("clustered", [False, True])
def test_welchs_degrees_of_freedom_and_the_leverage_correction(clustered):
    data = with_design(study(n_labeled=240 if clustered else 42, n_rows=300), "w")
    if clustered:
        data["ward"] = N_FOLDS * (data.index // N_FOLDS % 3 + 3 * data.t) + data.fold  # nine to an arm
    unit = data.ward if clustered else data.index.to_series()[data.y.notna()]
    whole = variance(data, (arm_mean(data, 1) - arm_mean(data, 0)).errors)

    errors = []
    restored = []
    freedoms = []
    for arm in (0, 1):
        weight = weight_of(data) * label_weight(data) * (data.t == arm) / propensity(data, arm)
        leverage = weight.groupby(unit).sum() / weight.sum()
        errors.append(arm_mean(data, arm).errors.groupby(unit).sum())
        shrinkage = 1 - 2 * leverage + leverage @ leverage
        restored.append(errors[arm] / np.sqrt(shrinkage.clip(upper=1)))
        freedoms.append(1 / (leverage @ leverage) - 1)

    # The units' part of the variance is divided between the arms. The rest of it counts as known.
    difference = errors[1] - errors[0]
    by_arm = np.array([error @ error for error in errors])
    counted = whole if clustered else difference @ difference
    shares = by_arm / by_arm.sum() * counted / whole
    freedom = 1 / (shares**2 / freedoms).sum()
    error = np.sqrt(whole + max(np.square(restored[1] - restored[0]).sum() - counted, 0))

    result = fit_study(data).estimate(torchss.ATE())
    margins = np.abs(result.conf_int()[0] - result.estimate)
    assert margins.min() == pytest.approx(stats.t.ppf(0.975, freedom) * error)
    assert_p_values_agree(result)


def test_arms_in_clusters_of_their_own_get_welchs_test_of_the_cluster_means():
    data = study(240, 240).assign(p=0.5, ward=lambda rows: rows.index % 12, t=lambda rows: rows.index % 2)
    data["y"] = (1 + 2 * data.t) * scores_of(stats.norm, 6)[data.ward // 2]
    result = fit_study(data, outcome_model=Zero()).estimate(torchss.ATE())
    means = data.groupby(["t", "ward"]).y.mean()
    welch = stats.ttest_ind(means[1], means[0], equal_var=False)
    np.testing.assert_allclose(result.conf_int()[0], welch.confidence_interval(), rtol=1e-8)


def test_arms_in_the_same_clusters_get_the_paired_t_test():
    data = study(240, 240).assign(
        p=0.5, t=lambda rows: rows.index // 12 % 2, ward=lambda rows: rows.index % 12
    )
    data["y"] = data.x2 + data.t * scores_of(stats.norm(0.3), 12)[data.ward]
    result = fit_study(data, outcome_model=Zero()).estimate(torchss.ATE())
    means = data.groupby(["t", "ward"]).y.mean()
    assert result.to_frame().p_value.iloc[0] == pytest.approx(stats.ttest_rel(means[1], means[0]).pvalue)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_skewed_error_lengthens_one_side_by_halls_transformation(sign):
    y = sign * (scores_of(stats.expon, 100) - 1.2)
    skewness = stats.skew(y) / np.sqrt(100)
    assert 0.15 < abs(skewness) < 0.2
    result = sample_fit(y).estimate(torchss.Mean())
    multipliers = np.sort(sign * np.array([-Z, skew_multiplier(skewness, Z)]))
    np.testing.assert_allclose(result.conf_int()[0], y.mean() + multipliers * stats.sem(y, ddof=0))
    assert_p_values_agree(result)


def test_a_slightly_skewed_error_is_left_alone():
    y = scores_of(stats.expon, 200)
    assert 0.1 < stats.skew(y) / np.sqrt(200) < 0.15
    limits = sample_fit(y).estimate(torchss.Mean()).conf_int()[0]
    np.testing.assert_allclose(limits, stats.norm.interval(0.95, y.mean(), stats.sem(y, ddof=0)))


def test_skewness_never_shortens_a_t_interval():
    y = scores_of(stats.gamma(4), 12)
    assert stats.skew(y) / np.sqrt(12) > 0.15
    limits = sample_fit(y).estimate(torchss.Mean()).conf_int(0.999)[0]
    np.testing.assert_allclose(limits, stats.ttest_1samp(y, 0).confidence_interval(0.999))


def grouped_fit(means, sizes, scales=(1, 1, 1)):
    samples = [scores_of(stats.norm(*law), n) for *law, n in zip(means, scales, sizes, strict=True)]
    return sample_fit(np.concatenate(samples), g=np.repeat(np.arange(len(sizes)), sizes)), samples


def test_simultaneous_p_values_of_independent_groups_are_sidaks_and_then_bonferronis():
    fit, _ = grouped_fit([0.1, 0.2, 0.45], [100, 100, 100])
    result = fit.estimate(torchss.Subgroups("g"))
    single = result.to_frame().p_value.to_numpy()
    adjusted = result.to_frame(simultaneous=True).p_value.to_numpy()
    # The library's integral is a sum over 100,000 points, so its error is at most about 0.002.
    np.testing.assert_allclose(adjusted[:2], 1 - (1 - single[:2]) ** 3, atol=0.005)
    assert adjusted[2] == pytest.approx(3 * single[2])
    margins = np.ptp(result.conf_int(1 - 1e-6, simultaneous=True), axis=1) / 2
    np.testing.assert_allclose(margins, stats.norm.isf(1e-6 / 6) * result.std_error)


def p_value_of_groups(result):
    return float(re.search(r"subgroup:\s+p\s+=\s+([\d.]+)", result.summary())[1])


def test_two_small_groups_are_compared_by_welchs_test():
    fit, samples = grouped_fit([0, 0.7], [20, 20], scales=[1, 2])
    welch = stats.ttest_ind(*samples, equal_var=False)
    assert p_value_of_groups(fit.estimate(torchss.Subgroups("g"))) == pytest.approx(welch.pvalue, abs=1e-4)


def test_large_groups_are_compared_by_cochrans_q():
    fit, samples = grouped_fit([0, 0.1, 0.3], [80, 100, 120], scales=[1, 2, 1])
    means = np.array([sample.mean() for sample in samples])
    precisions = np.array([len(sample) / sample.var() for sample in samples])
    q = precisions @ (means - np.average(means, weights=precisions)) ** 2
    found = p_value_of_groups(fit.estimate(torchss.Subgroups("g")))
    assert found == pytest.approx(stats.chi2.sf(q, 2), abs=1e-4)


def test_small_groups_are_compared_by_hotellings_f_with_the_harmonic_mean_of_welchs_degrees_of_freedom():
    fit, samples = grouped_fit([0, 0.3, 1.2], [30, 30, 8], scales=[1, 1, 2])
    means = np.array([sample.mean() for sample in samples])
    sizes = np.array([len(sample) for sample in samples])
    variances = np.array([sample.var() for sample in samples]) / sizes
    # The first two groups are alike in variance, so these contrasts are uncorrelated.
    contrasts = np.array([[1, -1, 0], [1, 1, -2]])
    parts = contrasts**2 * variances
    freedoms = parts.sum(axis=1) ** 2 / (parts**2 / (sizes - 1)).sum(axis=1)
    assert freedoms[0] > 50 > freedoms[1]  # so the first contrast counts as normal
    errors = np.sqrt([parts[0].sum(), parts[1] @ (sizes / (sizes - 1))])
    eta = 2 * freedoms[1]
    statistic = np.square(contrasts @ means / errors).sum() * (eta - 1) / (2 * eta)
    found = p_value_of_groups(fit.estimate(torchss.Subgroups("g")))
    assert found == pytest.approx(stats.f.sf(statistic, 2, eta - 1), abs=1e-4)


@pytest.mark.parametrize(("compliers", "is_strong"), [(0.3, False), (0.5, True)])
def test_anderson_and_rubins_interval_gives_way_to_walds_at_a_first_stage_f_of_105(compliers, is_strong):
    data = study(600, 900)
    data["s"] = (data.index % 10 < 10 * (0.2 + compliers * data.t)).astype(int)
    data["y"] = 10 * (data.y - 0.8 * data.t)
    late = torchss.LATE("s")
    result, parts = fit_study(data).estimate([late, torchss.Contrast(late, lambda a, b: a - b)])
    first_stage = (parts.estimate[1] / parts.std_error[1]) ** 2
    assert 104.7 < first_stage < 300 if is_strong else 10 < first_stage < 104.7
    for limit in result.conf_int()[0]:
        at_limit = np.array([1, -limit])
        anderson_rubin = abs(at_limit @ parts.estimate) / np.sqrt(at_limit @ parts.cov @ at_limit)
        wald = abs(limit - result.estimate[0]) / result.std_error[0]
        assert (wald if is_strong else anderson_rubin) == pytest.approx(Z)
    assert_p_values_agree(result)


def test_p_values_at_point_masses_agree_with_the_lopsided_intervals():
    taus = np.linspace(0.3, 0.6, 13).tolist()
    result = sample_fit(scores_of(stats.poisson(3), 200) - 2).estimate(torchss.Quantile(taus))
    excludes_zero = result.conf_int().prod(axis=1) > 0
    assert excludes_zero.any() and not excludes_zero.all()
    np.testing.assert_array_equal(result.to_frame().p_value < 0.05, excludes_zero)


def test_repeats_at_point_masses_take_the_median_estimate_and_the_widest_limits():
    data = study(240, 240).assign(y=lambda rows: rows.y.round())
    quantiles = torchss.Quantile(np.linspace(0.3, 0.7, 41).tolist())
    fit = fit_study(data, folds=None, n_folds=N_FOLDS, n_repeats=3)
    splits = [fit_study(data.assign(fold=fit.predictions(repeat).fold)) for repeat in range(3)]
    singles = [split.estimate(quantiles, arm=1) for split in splits]
    estimates = np.array([single.estimate for single in singles])
    lower, upper = np.array([single.conf_int().T for single in singles]).swapaxes(0, 1)
    assert all(np.ptp(values, axis=0).any() for values in (estimates, lower, upper))
    result = fit.estimate(quantiles, arm=1)
    np.testing.assert_array_equal(result.estimate, np.median(estimates, axis=0))
    np.testing.assert_array_equal(result.conf_int().T, [lower.min(axis=0), upper.max(axis=0)])


def test_a_quantile_at_a_point_mass_takes_its_standard_error_from_its_interval():
    result = sample_fit(scores_of(stats.poisson(30), 200)).estimate(torchss.Quantile([0.3, 0.5]))
    widths = np.ptp(result.conf_int(), axis=1)
    assert (widths > 0).all()
    np.testing.assert_allclose(result.std_error, widths / (2 * 1.96))
    assert result.influence().isna().all().all()


def test_correlated_limits_at_point_masses_are_combined_by_their_distances():
    """The method of variance estimates recovery (Zou and Donner, 2008), for an interquartile range."""
    fit = sample_fit(scores_of(stats.poisson(20), 200) ** 2)  # squared, so that the limits are lopsided
    quartiles = torchss.Quantile([0.25, 0.75])
    each, spread = fit.estimate([quartiles, torchss.Contrast(quartiles, lambda theta: theta.diff())])
    below, above = np.abs(each.conf_int().T - each.estimate)
    correlation = each.cov[0, 1] / each.std_error.prod()
    assert correlation == pytest.approx(1 / 3, abs=0.1)  # the value for a continuous law

    def combined(first, second):
        return np.sqrt(first**2 + second**2 - 2 * correlation * first * second)

    reach = [-combined(below[1], above[0]), combined(above[1], below[0])]
    np.testing.assert_allclose(spread.conf_int()[0], np.diff(each.estimate) + reach)


def crude_figures(page, name):
    """The numbers in the last cell of a row of the report's tables of estimates."""
    row = re.search(rf">{re.escape(name)}</t[hd]>(.*?)</tr>", page[page.index("Crude") :], re.DOTALL)[1]
    cell = re.findall(r"<td[^>]*>(.*?)</td>", row)[-1]
    return [float(number) for number in re.findall(r"-?[\d.]+", cell.replace("−", "-"))]


def test_crude_effects_are_the_paired_t_interval_of_a_subgroup_and_the_difference_of_medians(tmp_path):
    data = study(480, 480)
    data = data.assign(p=0.5, t=data.index // 6 % 2, ward=data.index % 6, g=data.index // 240)
    data["y"] = data.g + data.x2 + data.t * scores_of(stats.norm(2, 0.7), 6)[data.ward]
    estimands = [torchss.Subgroups("g"), torchss.QTE(0.5)]
    fit_study(data, ["x1", "g"]).report(tmp_path / "report.html", estimands, level=0.9)
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))

    means = data[data.g == 1].groupby(["t", "ward"]).y.mean()
    expected = [(means[1] - means[0]).mean(), *stats.ttest_rel(means[1], means[0]).confidence_interval(0.9)]
    assert crude_figures(page, "g=1") == pytest.approx(expected, abs=0.0051)
    medians = data.groupby("t").y.quantile(0.5, interpolation="lower")
    assert crude_figures(page, "QTE(0.5)") == pytest.approx([medians[1] - medians[0]], abs=0.0051)
