"""Intervals for risks with few events, against statsmodels."""

import numpy as np
import pytest
from by_hand import Zero, assert_p_values_agree, fit_study, sample_fit, study
from statsmodels.stats.proportion import proportion_confint

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


@pytest.mark.parametrize("n_events", [3, 18, 182])
def test_wilsons_interval_is_at_the_size_of_an_equally_precise_simple_sample(n_events):
    """Korn and Graubard (1998). With under five effective events, that size is at most Kish's."""
    y = (np.arange(200) < n_events).astype(float)
    weights = np.where((np.arange(200) >= 50) & (np.arange(200) < 150), 2.0, 1.0)
    result = sample_fit(y, weights).estimate(torchss.Mean())
    risk = np.average(y, weights=weights)
    size = risk * (1 - risk) / result.cov[0, 0]
    if n_events < 5:
        size = min(size, weights.sum() ** 2 / (weights @ weights))
    np.testing.assert_allclose(result.conf_int()[0], proportion_confint(risk * size, size, method="wilson"))


def test_the_p_value_follows_the_interval_and_a_log_ratio_keeps_its_own():
    data = study(400, 400).assign(p=0.5, t=lambda rows: rows.index % 2)
    data["y"] = (data.index < np.where(data.t == 1, 36, 24)).astype(float)
    difference, ratio = fit_study(data, outcome_model=Zero()).estimate([torchss.ATE(), torchss.RiskRatio()])
    assert_p_values_agree(difference)
    assert ratio.conf_int().mean() == pytest.approx(ratio.estimate[0])


def test_a_risks_limits_stay_between_zero_and_one():
    result = sample_fit((np.arange(100) < 30).astype(float)).estimate(torchss.Mean())
    assert result.conf_int(1 - 1e-12)[0, 0] == 0
