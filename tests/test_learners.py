"""The learners against scikit-learn, a few lines of NumPy, and known truths."""

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import linear_fit, outcome_model, simulated
from scipy.stats import norm
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import PredefinedSplit

import torchss
from torchss.learners import Forest, Inputs, KernelSmoother, Linear, Networks, TrainingSet, solvers
from torchss.learners import kernel as directions
from torchss.learners.models import DeviceInputs
from torchss.learners.stacked import TrainingFolds


def predict(fit, x, arm=1):
    """The folds' average prediction at x, and the outcomes that its node weights belong to."""
    model, n_folds = outcome_model(fit, arm), fit.predictions().fold.nunique()
    inputs = DeviceInputs(Inputs(np.asarray(x, dtype=float), []), torch.device("cpu"))
    return model.predict(inputs, torch.full((n_folds, len(x)), 1 / n_folds, dtype=torch.float64)), model.nodes


def cosine(a, b):
    return abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b)


def test_quadratic_basis_matches_scikit_learn():
    data = simulated(300, 3000, outcome="c", propensity="iii")
    found = linear_fit(data, propensity_model=Linear(2), outcome_model=Linear(2)).predictions()
    x = data.filter(like="x").to_numpy()
    basis, train = np.hstack([x, x**2]), np.flatnonzero((found.fold != 0) & (data.t[:300] == 1))
    probability = (
        LogisticRegression(C=1e12, tol=1e-10).fit(basis[300:], data.t[300:]).predict_proba(basis[:300])
    )
    np.testing.assert_allclose(found["propensity[1]"], probability[:, 1], atol=1e-4)
    mean = LinearRegression().fit(basis[train], data.y[train]).predict(basis[:300])
    np.testing.assert_allclose(found["outcome[1]"][found.fold == 0], mean[found.fold == 0], atol=1e-8)


def test_lasso_matches_scikit_learn():
    data, folds = simulated(150, 0, p=60, q=4), np.arange(150) % 10
    x, y = data.filter(like="x").to_numpy(), data.y.to_numpy() - data.t.to_numpy()
    ours = solvers.lasso(x, y, np.ones(150), folds)
    theirs = LassoCV(cv=PredefinedSplit(folds)).fit(x, y)
    np.testing.assert_allclose(ours, np.r_[theirs.intercept_, theirs.coef_], atol=0.03)


def test_l1_logistic_is_a_sparse_optimum():
    data = simulated(1500, 0, p=40, q=3)
    x, t = data.filter(like="x").to_numpy(), data.t.to_numpy()
    ours = solvers.l1_logistic(x, t, 2, np.ones(1500), np.arange(1500) % 10)[:, 0]
    penalty = np.abs(x.T @ (t - 1 / (1 + np.exp(-ours[0] - x @ ours[1:])))).max()
    # Before scikit-learn 1.8, the default penalty ignores l1_ratio.
    lasso = {"penalty": "l1"} if LogisticRegression().get_params().get("penalty") == "l2" else {"l1_ratio": 1}
    theirs = LogisticRegression(C=1 / penalty, solver="saga", tol=1e-8, random_state=0, **lasso).fit(x, t)
    np.testing.assert_allclose(ours[1:], theirs.coef_[0], atol=0.01)
    assert ours[1:4].min() > 0.3 and (ours[4:] == 0).mean() > 0.5


def test_kernel_smoother_matches_numpy_and_picks_a_good_bandwidth():
    draw = torchss.datasets.simulate(400, 0, p=3, outcome="b")
    data = draw.data.assign(known=draw.propensity)
    fit = linear_fit(data, propensity_model="known", outcome_model=KernelSmoother(np.ones(3)))
    found, s = fit.predictions(), data.filter(like="x").sum(axis=1).to_numpy()
    train, held = ((found.fold != 0) & (data.t == 1)).to_numpy(), (found.fold == 0).to_numpy()
    y, weight = data.y.to_numpy()[train], 1 / draw.propensity[train]

    def kernel(points, width):
        return np.exp(-0.5 * ((points[:, None] - s[train]) / width) ** 2) * weight + 1e-300

    def left_out_error(width):
        own = kernel(s[train], width) * (1 - np.eye(len(y)))
        return weight @ (own @ y / own.sum(1) - y) ** 2

    width = 1 / float(outcome_model(fit, 1).projection[0, 0, 0])
    own = kernel(s[held], width)
    np.testing.assert_allclose(found["outcome[1]"][held], own @ y / own.sum(1), atol=1e-3)
    assert left_out_error(width) < 1.05 * min(map(left_out_error, np.geomspace(0.1, 3, 30)))


def test_kernel_smoother_far_from_the_data_takes_the_nearest_rows(data):
    fit = linear_fit(data, outcome_model=KernelSmoother())
    prediction, nodes = predict(fit, [[1e4] * 3, [-1e4] * 3])
    model = outcome_model(fit, 1)
    scores = np.where(model.log_weight.isfinite(), model.scores[:, :, 0], np.nan)
    nearest = [nodes[pick(scores, axis=1)].mean() for pick in (np.nanargmax, np.nanargmin)]
    np.testing.assert_allclose(prediction.mean, nearest, atol=1e-6)
    np.testing.assert_allclose(prediction.node_weights().sum(1), 1)


def test_directions_find_the_index():
    random = np.random.default_rng(0)
    z, index = random.standard_normal((600, 30)), np.r_[1, -1, 1, np.zeros(27)]
    y = np.tanh(z @ index / 2) + 0.1 * random.standard_normal(600)
    rows = np.ones(600, dtype=bool)
    task = TrainingFolds(Inputs(z, []), y[:, None], rows[None], np.ones(600), np.arange(600), 0, "outcome")
    assert cosine(directions.sliced_inverse_regression(z, y, 2, 600)[:, 0], index) > 0.98
    assert cosine(directions.sparse_sliced_inverse_regression(z, task, rows, 2)[:, 0], index) > 0.99
    stretched = z + np.outer(random.standard_normal(600), 2 * index)
    assert cosine(directions.principal_components(stretched, 1)[:, 0], index) > 0.98


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
@pytest.mark.parametrize(
    ("learner", "change"),
    [
        (KernelSmoother("sir"), lambda data: simulated(60, 100, p=80, q=2)),
        (KernelSmoother("sir"), lambda data: data.assign(y=np.sign(data.y))),
        (KernelSmoother("sir", "l1", 3), lambda data: data.assign(y=np.sign(data.y))),
        (KernelSmoother("pca"), lambda data: data.assign(x2=2 * data.x1, x3=-data.x1)),
        (
            KernelSmoother("pca"),
            lambda data: data.assign(x1=data.index % 2, x2=data.index % 3, x3=data.index % 5),
        ),
    ],
    ids=["wide", "two slices", "two sparse slices", "one component", "equal components"],
)
def test_no_direction_hangs_on_a_tie(data, learner, change):
    """A change of units disturbs only the rounding, which is what differs between processors."""
    data = change(data)
    moved = data.assign(**{name: data[name] * 3.7 + 0.1 for name in data.columns[2:]})
    first, second = (
        linear_fit(rows, propensity_model=0.5, outcome_model=learner, n_folds=2) for rows in (data, moved)
    )
    np.testing.assert_allclose(first.predictions(), second.predictions(), atol=1e-3)


def test_forests_have_the_papers_settings():
    fit = linear_fit(simulated(p=10), outcome_model=Forest(7), n_folds=2)
    forest = fit.models()["outcome[0]"][0].model
    assert (forest.n_estimators, forest.max_features, Forest().n_trees) == (7, 4, 500)


def one_network(data):
    """The default networks' distribution of y, from one training on all rows."""
    x = data.filter(like="x").to_numpy(copy=True)
    y = data[["y"]].to_numpy(copy=True)
    size = len(data)
    rows = TrainingSet(Inputs(x, []), y, np.ones(size), np.arange(size), 0, "outcome")
    return Networks().fit(rows)


def test_networks_find_a_sparse_curved_outcome_among_many_covariates():
    draw = torchss.datasets.simulate(500, 1000, p=100, q=4, outcome="c")
    fit = linear_fit(draw.data.assign(known=draw.propensity), propensity_model="known", outcome_model=None)
    error = fit.predictions()["outcome[1]"] - draw.mean[:500]
    assert np.mean(error**2) < 0.3  # the best linear function leaves 8/9


def test_networks_follow_unequal_spread_and_a_point_mass():
    random = np.random.default_rng(0)
    data = simulated(3000, 0)
    y = (3 + np.exp(data.x1 / 2) * random.standard_normal(3000)) * (
        random.random(3000) > norm.cdf(data.x2 - 0.5)
    )
    model = one_network(data.assign(y=y))
    x = np.array([[-1, -1, 0], [1, -1, 0], [0, 1, 0]])
    nodes = model.nodes
    weights = model.probabilities(Inputs(x.astype(float), []))
    at_zero = norm.cdf(x[:, 1] - 0.5)
    assert np.isin(nodes, y).all()
    np.testing.assert_allclose(weights[:, nodes == 0].sum(1), at_zero, atol=0.08)
    np.testing.assert_allclose(
        weights[:, nodes > 4].sum(1), (1 - at_zero) * norm.sf(np.exp(-x[:, 0] / 2)), atol=0.08
    )


def test_networks_put_a_jump_where_it_is():
    random = np.random.default_rng(0)
    data = simulated(800, 0).drop(columns="t")
    data["y"] = 4 * (data.x1 > 0.15) + data.x2 + random.standard_normal(800)
    either_side = Inputs(np.array([[0.1, 0, 0], [0.2, 0, 0]]), [])
    np.testing.assert_allclose(one_network(data).mean(either_side), [0, 4], atol=0.6)


def test_the_lasso_propensity_copes_with_many_copies_of_a_few_columns():
    random = np.random.default_rng(0)
    kind = random.integers(6, size=2000)
    x = np.zeros((2000, 256))
    x[:, random.permutation(256)[:15]] = np.eye(6)[kind][:, np.arange(15) % 6]
    t = random.random(2000) < np.where(kind < 3, 0.7, 0.3)
    data = pd.DataFrame({"t": t.astype(int), "y": random.normal(size=2000), "vector": list(x)})
    lasso = Linear(penalty="l1")
    fit = torchss.fit(data, "y", "t", propensity_model=lasso, outcome_model=lasso, n_folds=2)
    np.testing.assert_allclose(fit.predictions()["propensity[1]"], np.where(kind < 3, 0.7, 0.3), atol=0.1)
