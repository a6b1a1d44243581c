"""The planner's law, variance = a / n + b / (n + N) + c / clusters + e / n², against NumPy."""

import re

import numpy as np
import pandas as pd
import pytest
from by_hand import (
    arm_mean,
    fit_study,
    outcome_regression,
    residual_term,
    study,
    variance,
    with_design,
)
from conftest import linear_fit
from scipy.stats import norm

import torchss
from torchss.api.result import unwrap

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def law_of(data):
    """a and b for the treated arm's mean, if the rows were independent."""
    labeled = data.y.notna()
    residuals = residual_term(data, 1, outcome_regression(data, 1))[labeled] / len(data)
    from_labels = np.square(residuals - residuals.mean()).sum()
    errors = arm_mean(data, 1).errors
    return from_labels * labeled.sum(), (errors @ errors - from_labels) * len(data)


def width_of(variance, level=0.95):
    return 2 * norm.ppf((1 + level) / 2) * np.sqrt(variance)


def excess_of(result, n, level=0.95):
    """What the interval adds to the variance, once it has faded from the pilot's labels to n."""
    estimates, _ = unwrap(result)
    z = norm.ppf((1 + level) / 2)
    multiplier = estimates.intervals.multiplier(z) if estimates.sizes.n_clusters else z
    added = (np.ptp(result.conf_int(level), axis=1) / 2 / multiplier) ** 2 - result.std_error**2
    return added * (estimates.sizes.n_labeled / n) ** 2


def test_labels_shrink_the_residuals_part_and_all_rows_the_rest():
    data = study()
    result = fit_study(data).estimate(torchss.Mean(), arm=1)
    a, b = law_of(data)
    assert result.expected_width(1000, 5000, 0.9)[0] == pytest.approx(
        width_of(a / 1000 + b / 6000 + excess_of(result, 1000, 0.9), 0.9)
    )
    assert result.expected_width(100, 0)[0] == pytest.approx(width_of((a + b) / 100 + excess_of(result, 100)))


def test_labels_needed_is_the_least_number_that_reaches_the_width():
    result = fit_study(study()).estimate(torchss.ATE())
    (needed,) = result.labels_needed(0.3, n_unlabeled=5000)
    assert result.expected_width(needed, 5000) <= 0.3 < result.expected_width(needed - 1, 5000)


def test_more_labels_come_out_of_the_cohort():
    data = study()
    result = fit_study(data).estimate(torchss.Mean(), arm=1)
    a, b = law_of(data)
    n = len(data) - 50
    assert result.expected_width(n)[0] == pytest.approx(
        width_of(a / n + b / len(data) + excess_of(result, n))
    )
    assert result.labels_needed(result.expected_width(n)[0]) == [n]
    (best,) = width_of((a + b) / len(data) + excess_of(result, len(data)))
    with pytest.raises(torchss.InputError, match=f"about {best:.3g}.*n_unlabeled"):
        result.labels_needed(0.99 * best)
    assert result.labels_needed(0.99 * best, n_unlabeled=0) > len(data)


def test_a_plan_beyond_the_cohort_says_that_the_study_is_larger():
    data = study()
    partly = fit_study(data).estimate(torchss.Mean(), arm=1)
    wholly = fit_study(study(240, 240)).estimate(torchss.Mean(), arm=1)
    with pytest.warns(torchss.TorchssWarning) as raised:
        width = partly.expected_width(2 * len(data))
        needed = wholly.labels_needed(wholly.expected_width(960, 0)[0])
    assert [each.message.code for each in raised] == ["larger_study"] * 2
    assert width[0] == pytest.approx(
        width_of(sum(law_of(data)) / (2 * len(data)) + excess_of(partly, 2 * len(data)))
    )
    assert needed == [960]


def test_a_stratum_that_is_labeled_whole_gains_no_more():
    random = np.random.default_rng(0)
    is_noisy = np.arange(4000) % 5 == 0
    y = random.normal(size=4000) * np.where(is_noisy, 10, 1)
    rho = np.where(is_noisy, 0.5, 0.1)
    data = pd.DataFrame(
        {"x": is_noisy * 1.0, "y": np.where(random.random(4000) < rho, y, np.nan), "rho": rho}
    )
    result = linear_fit(data, treatment=None, labeling="rho").estimate(torchss.Mean())
    # With 2,400 labels, the noisy stratum is labeled whole and the other by half.
    assert result.expected_width(2400)[0] == pytest.approx(width_of((0.2 * 100 + 0.8 / 0.5) / 4000), rel=0.1)
    assert result.expected_width(4000)[0] == pytest.approx(width_of(y.var() / 4000), rel=0.1)


def test_the_plan_starts_from_the_interval_and_what_it_adds_fades():
    random = np.random.default_rng(0)
    y = np.where(np.arange(2000) < 40, random.lognormal(sigma=1.5, size=2000), np.nan)
    data = pd.DataFrame({"x": random.normal(size=2000), "y": y})
    result = linear_fit(data, treatment=None).estimate(torchss.Mean())
    width = np.ptp(result.conf_int(0.9))
    wald = width_of(result.cov[0, 0], 0.9)
    assert width > 1.05 * wald
    assert result.expected_width(level=0.9)[0] == pytest.approx(width)
    expected = np.sqrt(wald**2 / 4 + (width**2 - wald**2) / 16)
    assert result.expected_width(4 * 40, 4 * 1960, 0.9)[0] == pytest.approx(expected)


def probability_of_sharing(wards):
    counts = wards.value_counts()
    return (counts * (counts - 1)).sum() / (len(wards) * (len(wards) - 1))


def test_labeling_whole_clusters_adds_a_part_that_more_labels_remove():
    data = with_design(study(600, 600), "ward")
    data["y"] += 2 * np.sin(data.ward)
    # Every ward has a few labels, and six of them are labeled whole.
    data["y"] = data.y.where((data.ward < 6) | ~data.duplicated(["ward", "t"]))
    labeled = data.y.notna()
    a, b = law_of(data)
    errors = arm_mean(data, 1).errors
    between = variance(data, errors) - errors @ errors
    spread = probability_of_sharing(data.ward) / probability_of_sharing(data.ward[labeled])
    assert between > 0 and spread < 0.6

    bunching = (1 / 1000 - 1 / 3000) / (1 / labeled.sum() - 1 / len(data))
    expected = a / 1000 + b / 3000 + between * ((1 - spread) * bunching + spread * 30 / 90)
    result = fit_study(data).estimate(torchss.Mean(), arm=1)
    assert result.expected_width(1000, 2000, n_clusters=90)[0] == pytest.approx(width_of(expected))


def test_clusters_that_lower_the_variance_scale_the_whole_law():
    data = study(600, 900)
    data["ward"] = data.fold + 3 * (data.groupby("fold").x1.rank().astype(int) % 10)  # alike in x1
    a, b = law_of(data)
    errors = arm_mean(data, 1).errors
    design_effect = variance(data, errors) / (errors @ errors)
    assert design_effect < 1
    result = fit_study(data).estimate(torchss.Mean(), arm=1)
    found = result.expected_width(1000, 2000, n_clusters=90)
    assert found[0] == pytest.approx(
        width_of(design_effect * (a / 1000 + b / 3000) + excess_of(result, 1000))
    )


def test_more_labels_shrink_what_repeats_and_learned_groups_add():
    fit = fit_study(study(240, 240, heterogeneity=0.25), folds=None, n_repeats=2)
    for result in fit.estimate([torchss.ATE(), torchss.EffectGroups(2)]):
        np.testing.assert_allclose(
            result.expected_width(4 * 240), width_of(result.std_error**2 / 4 + excess_of(result, 4 * 240))
        )


@pytest.mark.parametrize("clustered", [False, True])
def test_the_worth_of_surrogates_is_the_labels_that_would_match_their_interval(clustered):
    data = study(1500, 1500)
    if clustered:  # the labels are spread evenly over the wards
        data["ward"] = data.index % 30
        data["y"] += np.sin(data.ward)
    data = with_design(data, "s")
    data["y"] = data.y.where(data.index < 240)
    result = fit_study(data).estimate(torchss.Mean(), arm=1)
    a, b = law_of(data)
    errors = arm_mean(data, 1).errors
    between = variance(data, errors) - errors @ errors
    plain = fit_study(data.drop(columns="s")).estimate(torchss.Mean(), arm=1)
    (errors_in_width,) = 2 * unwrap(plain)[0].intervals.multiplier(1.959964) if clustered else [width_of(1)]
    room = (np.ptp(result.conf_int()) / errors_in_width) ** 2 - between - b / len(data)
    labels = np.roots([room, -a, -excess_of(plain, 1)[0]]).max()
    stated = re.search(r"precise\s+as\s+([\d,]+)", result.summary())[1]
    assert int(stated.replace(",", "")) == float(f"{labels:.2g}")  # it is given to two digits
