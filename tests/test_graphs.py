"""Deep's neighbour graphs and stacks, its check of the residuals, and the range for what the encoders miss."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import assert_same
from scipy.special import expit

import torchss
from torchss.api.result import unwrap
from torchss.display.export import Answers, as_json
from torchss.learners import Deep, Networks
from torchss.learners.deep.encoders import NetworkRows
from torchss.learners.deep.graph import Graph
from torchss.learners.deep.neighbours import missed_variance, neighbour_sums
from torchss.learners.deep.stacking import LinearScore, stack_outcome
from torchss.learners.deep.views import FrozenView, PatchView

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
CPU = torch.device("cpu")


def clustered(size, random):
    kind = random.integers(12, size=size)
    return (random.normal(size=(12, 40))[kind] + random.normal(size=(size, 40))).astype(np.float32), kind


def clustered_fit(n_arms):
    """Twelve clusters confound, and each arm adds 1 to the one before."""
    random = np.random.default_rng(0)
    cells, kind = clustered(2400, random)
    severity = np.linspace(-1.5, 1.5, 12)[kind]
    t = random.binomial(n_arms - 1, expit(severity))
    y = np.where(np.arange(2400) < 600, t + 2 * severity + random.normal(size=2400), np.nan)
    data = pd.DataFrame({"y": y, "t": t, "cell": list(cells)})
    deep = Deep({"cell": torch.nn.Flatten}, max_epochs=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchss.learners.deep.learner._HEAD", Networks(0.2, without=["trees"]))
        return torchss.fit(data, "y", "t", propensity_model=deep, outcome_model=deep, n_folds=2), data


def test_coordinates_reveal_the_clusters_of_rows_beyond_the_anchors(monkeypatch):
    monkeypatch.setattr("torchss.learners.deep.graph._MOST_ANCHORS", 500)
    cells, kind = clustered(1500, np.random.default_rng(0))
    rows = NetworkRows(torch.tensor(cells), {})
    graph, blocks = Graph.fit(FrozenView(0), rows[np.arange(1000)], True, np.random.default_rng(0), CPU)
    assert len(graph.anchors) == 500
    again = graph.describe(rows, CPU)
    np.testing.assert_allclose(again[1][:1000], blocks[1], atol=1e-3)
    centers = np.stack([blocks[1][kind[:1000] == each].mean(axis=0) for each in range(12)])
    guess = np.square(again[1][1000:, None] - centers).sum(axis=2).argmin(axis=1)
    assert (guess == kind[1000:]).mean() > 0.95


@pytest.mark.parametrize("shape", [(3, 40, 50), (40, 50, 3), (12, 12), (2, 30), (30, 2), (30,)])
def test_patches_read_images_and_series_in_any_layout(shape):
    random = np.random.default_rng(0)
    cells = random.integers(256, size=(20, *shape), dtype=np.uint8)
    values = PatchView.fit("cell", cells, random)(NetworkRows(torch.zeros(20, 0), {"cell": cells}), CPU)
    assert values.shape in [(20, 64 * 9), (20, 64 * 3)] and values.std(axis=0).min() > 0


def test_the_outcomes_stack_recovers_each_arms_mean():
    random = np.random.default_rng(0)
    blocks = [random.normal(size=(2000, width)) for width in (1, 2, 5)]
    blocks[2] += blocks[0]
    arm = random.integers(2, size=2000)
    shared = 2 * blocks[0][:, 0] + blocks[1][:, 1] + blocks[2][:, 0]
    truth = np.column_stack([shared, shared + 1 + blocks[2][:, 1] - blocks[0][:, 0]])
    y = truth[np.arange(2000), arm] + 0.3 * random.normal(size=2000)
    score, held_out = stack_outcome(blocks, y, arm, 2, np.ones(2000), np.arange(2000) % 5)
    assert np.abs(score(blocks) - truth).mean() < 0.08 and np.abs(held_out - truth).mean() < 0.08


def test_neighbours_measure_the_variance_of_the_missed_log_odds():
    random = np.random.default_rng(0)
    cells, kind = clustered(4000, random)
    truth = expit(np.where(kind % 2, 0.8, -0.8))
    t = (random.random(4000) < truth) * 1

    def missed(propensity):
        probability = np.column_stack([1 - propensity, propensity])
        return missed_variance(neighbour_sums([cells], t, probability, np.arange(4000)))[0]

    variance, z = missed(np.full(4000, 0.5))
    assert variance == pytest.approx((4 * (expit(0.8) - 0.5)) ** 2, abs=0.15) and z > 5
    assert abs(missed(truth)[1]) < 3


def test_several_arms_are_adjusted_and_get_their_ranges(tmp_path):
    fit, data = clustered_fit(3)
    result = fit.estimate(torchss.ATE())
    assert (np.abs(result.estimate - [1, 2]) < 3 * result.std_error).all() and result.std_error.max() < 0.25
    # The propensity misses some of the log odds, but the true bias is only a quarter of a standard error.
    assert "confounding_left" not in [message.code for message in result.warnings]

    rows = json.loads(as_json({"rows": Answers([("ate", unwrap(result)[0])], 0.95, False).rows()}))["rows"]
    crude = np.diff(data.groupby("t").y.mean()).cumsum()
    for row, removed in zip(rows, crude - result.estimate, strict=True):
        assert row["encoder_range_upper"] == row["ci_upper"]
        assert 0.25 < (row["ci_lower"] - row["encoder_range_lower"]) / removed < 0.7
    fit.report(tmp_path / "report.html", result)
    assert "three quarters" in result.summary() and "three quarters" in (tmp_path / "report.html").read_text()

    fit.save(tmp_path / "fit")
    loaded = torchss.load(tmp_path / "fit", encoders={"cell": torch.nn.Flatten})
    assert_same(loaded.estimate(torchss.ATE()), result, rtol=1e-6)
    np.testing.assert_allclose(loaded.predict(data[:5]), fit.predict(data[:50])[:5], atol=1e-3)


def test_a_propensity_that_misses_the_clusters_is_warned_of(monkeypatch):
    def weak(blocks, classes, n_classes, weight, part):
        """A score that reads one component alone."""
        slopes = [np.zeros((block.shape[1], 1)) for block in blocks]
        slopes[1][0] = 1
        score = LinearScore(np.zeros(1), slopes)
        return score, score(blocks)

    monkeypatch.setattr("torchss.learners.deep.folds.stack_classes", weak)
    monkeypatch.setattr("torchss.learners.deep.folds.train_network", lambda *_, **__: torch.zeros(1))
    assert "confounding_left" in [message.code for message in clustered_fit(2)[0].warnings]


def test_streamed_rows_of_ragged_cells_get_the_answer_of_rows_in_memory(tmp_path, monkeypatch):
    class Pooled(torch.nn.Linear):
        def __init__(self):
            super().__init__(1, 3)

        def forward(self, series):
            return super().forward(torch.stack([each.mean() for each in series])[:, None])

    random = np.random.default_rng(0)
    severity = random.normal(size=500)
    t = (random.random(500) < expit(severity)) * 1
    cells = [np.full(2 + row % 3, value) for row, value in enumerate(severity)]
    data = pd.DataFrame({"y": t + severity + 0.3 * random.normal(size=500), "t": t, "cell": cells})
    unlabeled = data[150:].drop(columns="y")
    unlabeled.to_parquet(tmp_path / "rows.parquet", index=False)
    monkeypatch.setattr("torchss.learners.deep.learner._HEAD", Networks(0.2, without=["trees"]))
    deep = Deep({"cell": Pooled}, max_epochs=1)
    options = {"propensity_model": deep, "outcome_model": deep, "n_folds": 2}
    in_memory, streamed = (
        torchss.fit(data[:150], "y", "t", unlabeled=source, **options).estimate(torchss.ATE())
        for source in (unlabeled, tmp_path / "rows.parquet")
    )
    assert abs(streamed.estimate[0] - 1) < 3 * streamed.std_error[0] < 0.4
    assert abs(streamed.estimate[0] - in_memory.estimate[0]) < streamed.std_error[0]
