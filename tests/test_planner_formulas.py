"""The planner's law, variance = a / n + b / (n + N) + c / clusters, against NumPy."""

import re

import numpy as np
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
from scipy.stats import norm

import torchss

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


def test_labels_shrink_the_residuals_part_and_all_rows_the_rest():
    data = study()
    result = fit_study(data).estimate(torchss.Mean(), arm=1)
    a, b = law_of(data)
    assert result.expected_width(1000, 5000, 0.9)[0] == pytest.approx(width_of(a / 1000 + b / 6000, 0.9))
    assert result.expected_width(100, 0)[0] == pytest.approx(width_of((a + b) / 100))


def test_labels_needed_is_the_least_number_that_reaches_the_width():
    result = fit_study(study()).estimate(torchss.ATE())
    (needed,) = result.labels_needed(0.3, n_unlabeled=5000)
    assert result.expected_width(needed, 5000) <= 0.3 < result.expected_width(needed - 1, 5000)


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
    found = fit_study(data).estimate(torchss.Mean(), arm=1).expected_width(1000, 2000, n_clusters=90)
    assert found[0] == pytest.approx(width_of(design_effect * (a / 1000 + b / 3000)))


def test_more_labels_shrink_what_repeats_and_learned_groups_add():
    fit = fit_study(study(240, 240, heterogeneity=0.25), folds=None, n_repeats=2)
    for result in fit.estimate([torchss.ATE(), torchss.EffectGroups(2)]):
        np.testing.assert_allclose(result.expected_width(4 * 240), width_of(result.std_error**2 / 4))


@pytest.mark.parametrize("clustered", [False, True])
def test_the_worth_of_surrogates_is_the_labels_that_would_match_their_variance(clustered):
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
    labels = a / (result.cov[0, 0] - between - b / len(data))
    stated = re.search(r"precise\s+as\s+([\d,]+)", result.summary())[1]
    assert int(stated.replace(",", "")) == float(f"{labels:.2g}")  # it is given to two digits
