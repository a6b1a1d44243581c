"""The score where the treatment is the label, against its formulas in NumPy."""

import numpy as np
import pytest

import torchss
from experiments.expensive_treatment import COVARIATES, draw
from torchss.learners import Linear

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")  # the samples are small

OPTIONS = {"covariates": COVARIATES, "propensity_model": Linear(), "outcome_model": Linear(), "n_folds": 3}


def fitted(data, **options):
    guesses = [name for name in data if name.endswith("guess")]
    options = OPTIONS | {"surrogates": guesses, "labeling": "labeling", "expensive": "treatment"} | options
    return torchss.fit(data, "y", "t", **options)


def by_row(fit, read):
    """Something of each block, for every row in the order of the table."""
    split = fit._contents.splits[0]
    blocks = [*split.labeled, *split.pilot]
    order = np.argsort(np.concatenate([block.rows.position for block in blocks]))
    return np.concatenate([read(block).numpy() for block in blocks])[order]


def nuisances(fit):
    return [by_row(fit, read) for read in (lambda b: b.guess, lambda b: b.propensity, lambda b: b.means())]


def observed(data):
    in_arm = data["t"].to_numpy()[:, None] == [0, 1]
    return (
        in_arm,
        (data["t"].notna() / data["labeling"]).to_numpy()[:, None],
        data[["y"]].fillna(0).to_numpy(),
    )


def assert_is_mean_of(result, scores):
    assert result.estimate[0] == pytest.approx(scores.mean(), rel=1e-8)
    assert result.std_error[0] == pytest.approx(scores.std() / np.sqrt(len(scores)), rel=1e-6)


@pytest.fixture(scope="module")
def data():
    return draw("stratified review", 0, 2_000)


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


def test_the_score_with_every_outcome(data, fit):
    q, propensity, phi = nuisances(fit)
    in_arm, weight, y = observed(data)
    arm = q + weight * (in_arm - q)
    assert_is_mean_of(fit.estimate(torchss.ATE()), (phi + arm / propensity * (y - phi)) @ [-1, 1])

    residual = y[:, 0] - phi[:, 0]
    total = (arm[:, 1] - arm[:, 0] * propensity[:, 1] / propensity[:, 0]) @ residual
    assert fit.estimate(torchss.ATT()).estimate[0] == pytest.approx(total / arm[:, 1].sum(), rel=1e-8)


@pytest.mark.parametrize("expensive", [{}, {"expensive": "outcome"}])
def test_the_score_with_both_expensive(expensive):
    data = draw("both expensive", 0, 2_000)
    fit = fitted(data, **expensive)
    q, propensity, phi = nuisances(fit)
    informed = by_row(fit, lambda block: block.means("with_surrogates"))
    in_arm, weight, y = observed(data)
    guessed = q / propensity * (informed - phi)
    scores = phi + guessed + weight * (in_arm / propensity * (y - phi) - guessed)
    assert_is_mean_of(fit.estimate(torchss.ATE()), scores @ [-1, 1])


def test_every_treatment_seen_changes_nothing(data):
    reviewed = data.dropna(subset="t")
    usual = torchss.fit(reviewed, "y", "t", **OPTIONS).estimate(torchss.ATE())
    result = fitted(reviewed, labeling="random").estimate(torchss.ATE())
    assert np.array_equal(result.estimate, usual.estimate)
    assert np.array_equal(result.conf_int(), usual.conf_int())


def test_no_treatment_reaches_its_own_nuisances(data):
    data = data.assign(fold=np.arange(len(data)) % 3)
    row = data["t"].first_valid_index()
    flipped = data.copy()
    flipped.loc[row, "t"] = 1 - data.loc[row, "t"]
    before = nuisances(fitted(data, folds="fold"))
    after = nuisances(fitted(flipped, folds="fold"))
    for old, new in zip(before, after, strict=True):
        assert new[row] == pytest.approx(old[row], abs=1e-6)
        assert np.abs(new - old).max() > 1e-3


def test_labels_are_chosen_by_the_spread_of_the_labeled_term(data, fit):
    q, propensity, phi = nuisances(fit)
    step = ((observed(data)[2] - phi) / propensity).sum(axis=1)
    spread = np.sqrt(q[:, 0] * q[:, 1]) * np.abs(step)
    labeling = fit.choose_labels(400)["labeling"]
    is_free = (labeling > data["labeling"] + 0.05) & (labeling < 0.99)  # of the floor and the cap
    ratio = (labeling / spread)[is_free]
    assert len(ratio) > 300
    assert ratio.max() == pytest.approx(ratio.min(), rel=1e-6)


def test_a_perfect_guess_still_allows_for_unseen_errors(data):
    guess = data["t"].fillna(data["guess"])
    result = fitted(data.assign(guess=guess)).estimate(torchss.ATE())
    assert np.ptp(result.conf_int()) > 1.05 * 2 * 1.96 * result.std_error[0]


def test_a_saved_fit_gives_the_same_interval(fit, tmp_path):
    fit.save(tmp_path / "fit.torchss")
    loaded = torchss.load(tmp_path / "fit.torchss")
    assert np.array_equal(loaded.estimate(torchss.ATE()).conf_int(), fit.estimate(torchss.ATE()).conf_int())


def test_streamed_rows_give_the_same_interval(data, tmp_path, monkeypatch):
    monkeypatch.setattr("torchss.inference.blocks.PILOT_ROWS", 500)
    is_reviewed = data["t"].notna()
    rest = data[~is_reviewed].drop(columns="t")
    rest.to_parquet(tmp_path / "rest.parquet")
    streamed = fitted(data[is_reviewed], unlabeled=tmp_path / "rest.parquet")
    assert streamed._contents.splits[0].shards
    interval = streamed.estimate(torchss.ATE()).conf_int()
    monkeypatch.undo()
    assert interval == pytest.approx(
        fitted(data[is_reviewed], unlabeled=rest).estimate(torchss.ATE()).conf_int()
    )


def test_three_arms_with_weights_and_clusters(data):
    row = np.arange(len(data))
    data = data.assign(t=data["t"] * (1 + row % 2), weight=1.0 + row % 3, cluster=row // 5)
    fit = fitted(data, weights="weight", cluster="cluster")
    q, propensity, phi = nuisances(fit)
    _, inverse_labeling, y = observed(data)
    in_arm = data["t"].to_numpy()[:, None] == [0, 1, 2]
    scores = phi + (q + inverse_labeling * (in_arm - q)) / propensity * (y - phi)
    effects = scores[:, 1:] - scores[:, :1]
    share = (data["weight"] / data["weight"].sum()).to_numpy()
    totals = (share[:, None] * (effects - share @ effects)).reshape(-1, 5, 2).sum(axis=1)
    n_clusters = data.dropna(subset="t")["cluster"].nunique()
    result = fit.estimate(torchss.ATE())
    assert result.estimate == pytest.approx(share @ effects, rel=1e-8)
    assert result.std_error**2 == pytest.approx(
        (totals**2).sum(axis=0) * n_clusters / (n_clusters - 1), rel=1e-6
    )


def test_the_gain_of_the_guess_is_against_a_fit_without_it(data, fit):
    in_arm, weight, y = observed(data)
    _, propensity, phi = nuisances(fit)
    q = by_row(fit, lambda block: block.plain_guess)
    scores = (phi + (q + weight * (in_arm - q)) / propensity * (y - phi)) @ [-1, 1]
    assert_is_mean_of(fitted(data, surrogates=None).estimate(torchss.ATE()), scores)


def test_estimated_labeling_reads_the_outcome(data):
    estimated = fitted(data, labeling="estimate").predictions()["labeling"]
    reviewed = data.dropna(subset="t")
    is_high = (reviewed["y"] > 0.5).to_numpy()
    unflagged = (reviewed["guess"] == 0).to_numpy()
    assert estimated[is_high & unflagged].mean() > 1.2 * estimated[~is_high & unflagged].mean()
