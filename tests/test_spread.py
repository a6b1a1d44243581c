"""The spread model, against known spreads."""

import numpy as np
import pytest

from torchss.nuisance.spread import SpreadModel, SpreadPredictors

PILOT = 250
ROWS = 4000


def learned(x, outcome, level, propensity=None):
    """σ² of every row, from the residuals of the first rows about `level`."""
    propensity = np.full(ROWS, 0.5) if propensity is None else propensity
    predictors = SpreadPredictors(level[:, None], level, np.column_stack([1 - propensity, propensity]), x)
    fold = np.arange(ROWS) % 5
    size = np.abs(outcome - level)
    model = SpreadModel(predictors[:PILOT], outcome[:PILOT], size[:PILOT], fold[:PILOT], seed=0)
    return model.variance(predictors, fold)


def cost(guess, sigma):
    """Σ σ² / ρ with ρ proportional to the root of the guess, over that with equal probabilities."""
    return np.mean(sigma**2 / np.sqrt(guess)) * np.mean(np.sqrt(guess)) / np.mean(sigma**2)


@pytest.mark.parametrize("seen_by", ["level", "propensity", "outcome", "covariate"])
def test_it_gains_most_of_what_known_spreads_would(seen_by):
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, 8))
    sigma = np.exp(0.35 * x[:, :4].sum(axis=1))
    outcome = sigma * random.gamma(1, size=ROWS)
    level = np.full(ROWS, outcome.mean())
    propensity = None
    if seen_by == "level":
        level = sigma
    if seen_by == "propensity":
        propensity = sigma / (1 + sigma)
    if seen_by == "covariate":
        sigma = np.where(x[:, 5] > 0.5, 4.0, 1.0)
        outcome = level + sigma * random.normal(size=ROWS)
    gain = 1 - cost(learned(x, outcome, level, propensity), sigma)
    assert gain > 0.5 * (1 - cost(sigma**2, sigma))


def test_a_constant_spread_costs_little():
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, 8))
    assert cost(learned(x, x[:, 0] + random.normal(size=ROWS), x[:, 0]), np.ones(ROWS)) < 1.03


def test_no_row_is_judged_by_its_own_outcome():
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, 8))
    outcome = x[:, 0] + random.normal(size=ROWS)
    before = learned(x, outcome, x[:, 0])
    outcome[0] = 100
    after = learned(x, outcome, x[:, 0])
    assert after[0] == before[0] and after[1] != before[1]


def test_residuals_of_zero_and_no_covariates_give_equal_spreads():
    np.testing.assert_allclose(learned(np.empty((ROWS, 0)), np.ones(ROWS), np.ones(ROWS)), 1, rtol=1e-4)
