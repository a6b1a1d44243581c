"""Censored times and an expensive treatment, together with other features."""

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same
from fake_device import fake_device, in_worker

import torchss

HORIZON = 2
OPTIONS = {"covariates": ["x"], "propensity_model": "linear", "outcome_model": "linear", "n_folds": 2}
CENSORED = {"status": "died", "horizon": HORIZON, **OPTIONS}


def trial(n=400):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    t = rng.integers(0, 2, n)
    life = rng.exponential(np.exp(0.5 * (t + x)))
    last_contact = rng.uniform(0, 5, n)
    guess = np.where(rng.random(n) < 0.9, t, 1 - t)
    years = np.minimum(life, last_contact)
    return pd.DataFrame(
        {"x": x, "t": t, "guess": guess, "years": years, "died": 1.0 * (life <= last_contact)}
    )


def test_the_restricted_mean_of_an_arm_without_events_comes_with_a_warning():
    data = trial()
    data.loc[data.t == 1, "died"] = 0
    with pytest.warns(torchss.errors.TorchssWarning):
        result = torchss.fit(data, "years", "t", **CENSORED).estimate(torchss.RMST())
    assert result.arms[1].estimate[0] == pytest.approx(HORIZON)
    assert "few_by_horizon" in [message.code for message in result.warnings]


def results_on(accelerator):
    data = trial()
    is_labeled = data.index < 250
    charts = data.assign(years=data.years.where(is_labeled), died=data.died.where(is_labeled))
    censored = torchss.fit(charts, "years", "t", accelerator=accelerator, **CENSORED)
    reviews = data.assign(t=data.t.where(is_labeled))
    expensive = torchss.fit(
        reviews, "years", "t", expensive="treatment", surrogates=["guess"], accelerator=accelerator, **OPTIONS
    )
    return [
        *censored.estimate([torchss.RMST(), torchss.Survival(1), torchss.QTE(0.3)]),
        *expensive.estimate([torchss.ATT(), torchss.ATO(), torchss.QTE(0.5)]),
    ]


def check_on_a_gpu():
    with fake_device("cuda") as gpu:
        results = results_on("cuda")
    assert gpu.operations
    for result, expected in zip(results, results_on("cpu"), strict=True):
        assert_same(result, expected, rtol=1e-6)


def test_a_gpu_gives_the_numbers_of_the_cpu():
    in_worker(check_on_a_gpu)
