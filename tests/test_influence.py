"""Per-row influence values, against DoubleML's scores and the standard errors."""

import copy
import pickle

import numpy as np
import pytest
from conftest import linear_fit, moments_psi, simulated
from test_sensitivity import both

import torchss

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


def error_of(values):
    return np.sqrt((values**2).sum()).to_numpy() / len(values)


@pytest.fixture(scope="module")
def fit():
    data = simulated().sample(frac=1, random_state=0)
    return linear_fit(data.assign(w=1 + np.arange(900) % 3), weights="w", n_folds=2)


@pytest.mark.parametrize("estimand", ["ATE", "ATT"])
def test_matches_doubleml(estimand):
    result, peer = both(estimand)
    np.testing.assert_allclose(result.influence()[estimand], peer.psi[:, 0, 0], atol=1e-7)


@pytest.mark.parametrize("steps", [None, 1])
@pytest.mark.parametrize(
    "estimand",
    [
        torchss.ATT(),
        torchss.ATO(),
        torchss.QTE([0.3, 0.6]),
        torchss.LinearRegression(["x1"]),
        torchss.ZEstimand(moments_psi, [0.0, 1.0]),
        torchss.Contrast(torchss.Mean(), lambda a, b: a.exp() - b),
    ],
    ids=lambda estimand: type(estimand).__name__,
)
def test_squares_add_up_to_the_standard_error(fit, estimand, steps):
    result = fit.estimate(estimand, steps=steps)
    for part in (result, result.arms[1], result.labeled_only, result.labeled_only.arms[0]):
        values = part.influence()
        assert tuple(values.columns) == part.names
        np.testing.assert_allclose(error_of(values), part.std_error, rtol=1e-6)
    assert list(result.influence(by_position=True).index) == list(range(900))
    assert list(result.labeled_only.influence().index) == list(fit.predictions().index)


def test_repeats_are_averaged(data):
    fit = linear_fit(data.dropna(), n_repeats=2)
    rows = data.dropna()
    scores = []
    for predicted in map(fit.predictions, (0, 1)):
        mean = predicted["outcome[1]"]
        propensity = predicted["propensity[1]"].clip(lower=0.01)
        score = mean + rows.t * (rows.y - mean) / propensity
        scores.append(score - score.mean())
    values = fit.estimate(torchss.ATE()).arms[1].influence()["mean"]
    np.testing.assert_allclose(values, np.mean(scores, axis=0), atol=1e-7)


def test_streamed_rows_keep_their_values(data, tmp_path, monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 200)
    monkeypatch.setattr("torchss.inference.blocks.PILOT_ROWS", 100)
    data[300:].drop(columns="y").to_parquet(tmp_path / "more.parquet")
    whole = linear_fit(data, propensity_model=0.5).estimate(torchss.ATE())
    streamed = linear_fit(data[:300], unlabeled=tmp_path / "more.parquet", propensity_model=0.5)
    values = streamed.estimate(torchss.ATE()).influence()
    expected = whole.influence()
    assert (len(values), len(expected)) == (500, 900)
    np.testing.assert_allclose(error_of(expected), whole.std_error, rtol=1e-6)
    np.testing.assert_allclose(values, expected.loc[values.index], atol=1e-7)


def test_copies_and_pickles(fit):
    result = fit.estimate(torchss.ZEstimand(lambda y, x, theta: y - theta[0], [0.0]))
    assert copy.deepcopy(result).influence().equals(result.influence())
    restored = pickle.loads(pickle.dumps(result))
    assert restored.summary() == result.summary()
    with pytest.raises(torchss.InputError, match="pickled result"):
        restored.arms[1].influence()
