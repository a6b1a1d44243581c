"""The members of the default networks, and the trainer that stacks them."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchss
from torchss.learners import Networks
from torchss.learners.networks import members, training
from torchss.learners.networks.loss import _excess_line
from torchss.learners.networks.members import Layer, Member, MemberInputs, compute_all


def test_importing_the_learners_does_not_import_lightning(monkeypatch):
    for name in {"lightning", *sys.modules}:
        package = name.partition(".")[0]
        if package == "lightning":
            monkeypatch.setitem(sys.modules, name, None)  # importing it now fails
        elif package == "torchss":
            monkeypatch.delitem(sys.modules, name)
    assert importlib.import_module("torchss.learners").Networks is not Networks  # a fresh import


def test_members_that_share_a_pass_over_the_features_keep_their_places():
    random = np.random.default_rng(0)
    features = random.normal(size=(7, 5))
    sizes = {"additive": 7, "linear": 3, "lasso": 7}
    arrays = {
        name: {"slopes": random.normal(size=(2, size)), "bias": random.normal(size=(2, 1))}
        for name, size in sizes.items()
    }
    weights = {name: {key: torch.tensor(value) for key, value in w.items()} for name, w in arrays.items()}
    found = compute_all(
        [members.BY_NAME[name] for name in sizes], weights, MemberInputs(torch.tensor(features))
    )
    expected = [w["slopes"] @ features[: sizes[name]] + w["bias"] for name, w in arrays.items()]
    np.testing.assert_allclose(found, expected)


class Stump(Member):
    """One split on the first covariate, placed at its weighted mean by `refresh`."""

    name = "stump"

    def start(self, space, generator):
        return {"jump": Layer(torch.zeros(1), 0.0)}

    def start_state(self, space):
        return {"split": torch.full((1,), 100.0)}

    def refresh(self, weights, inputs, batch):
        return {"split": (batch.weight @ inputs.features[0] / batch.weight.sum(1))[:, None]}

    def compute(self, weights, inputs):
        return weights["jump"] * (inputs.features[0] - weights["split"]).sign()

    def importance(self, weights):
        return weights["jump"].abs().sum(0)  # its table has one feature


def test_the_trainer_fits_a_member_it_has_never_seen(data, monkeypatch):
    for name in ("FIRST_ROUND", "SECOND_ROUND"):
        monkeypatch.setattr(training, name, (Stump(),))
    monkeypatch.setitem(members.BY_NAME, "stump", Stump())
    step = np.resize([-1.0, 1.0], len(data))
    noise = np.random.default_rng(0).normal(size=len(data))
    table = data[["y"]].assign(x=step, y=np.where(data.y.notna(), 3 * step + noise, np.nan))
    found = torchss.fit(table, "y", outcome_model=Networks(0.5)).predictions().filter(like="outcome")
    # The tolerance is about five standard errors.
    np.testing.assert_allclose(found.squeeze(axis=1), 3 * step[: len(found)], atol=0.5)


def test_members_left_out_train_in_neither_model(data, monkeypatch):
    trained = []
    train = training.train

    def train_and_note(stack, batches, runtime):
        train(stack, batches, runtime)
        trained.append(list(stack.best))

    monkeypatch.setattr(training, "train", train_and_note)
    monkeypatch.setattr(training, "_SMALL_ROWS", 0)  # on a small sample some would be idle anyway
    learner = Networks(0.1, without=["additive", "index", "kinks"])
    torchss.fit(data, "y", "t", propensity_model=learner, outcome_model=learner, n_folds=2)
    assert trained == [["linear", "lasso"], ["pairs"]] * 2


@pytest.mark.parametrize(
    ("without", "message"),
    [
        (["lasso"], "second round needs it"),
        (["tree"], "no member 'tree'"),
        ([["index"]], "no member"),
        (["perceptron"], "no member 'perceptron'"),
        ("index", "list of members' names"),
        (None, "list of members' names"),
    ],
)
def test_members_that_cannot_be_left_out_are_refused(without, message):
    with pytest.raises(torchss.InputError, match=message):
        Networks(without=without)


def test_the_description_names_members_only_when_some_are_left_out():
    assert repr(Networks(2, without=[])) == "Networks(effort=2)"
    assert repr(Networks(without=["index"])) == "Networks(effort=1, without=('index',))"


def test_trees_look_their_answers_up():
    random = np.random.default_rng(0)
    z = random.normal(size=(4, 9))
    offset = random.normal(size=(2, 9))
    leaves = random.normal(size=(2, 3, 4))
    covariates = random.integers(4, size=(2, 3, 2))
    thresholds = random.normal(size=(2, 3, 2))
    weights = {
        "covariates": covariates,
        "thresholds": thresholds,
        "leaves": leaves,
        "slope": -np.ones((2, 1)),
    }
    expected = -offset
    for network, tree, row in np.ndindex(2, 3, 9):
        first, second = z[covariates[network, tree], row] > thresholds[network, tree]
        expected[network, row] += leaves[network, tree, first + 2 * second]
    inputs = MemberInputs(torch.tensor(z), offset=torch.tensor(offset))
    found = members.BY_NAME["trees"].compute({name: torch.tensor(w) for name, w in weights.items()}, inputs)
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("member", "surface"),
    [
        ("trees", lambda x, t: 4 * (x[0] > 0) * (x[1] > -0.5) * (x[2] < 0.5) * (1 + t)),
        ("kinks", lambda x, t: 3 * np.abs(x[0] - x[1]) + 3 * x[1:].max(0)),
    ],
)
def test_a_member_learns_what_it_is_for(member, surface, monkeypatch):
    for limit in ("_SMALL_ROWS", "_LARGE_ROWS"):  # these members are for large samples
        monkeypatch.setattr(training, limit, 0)
    random = np.random.default_rng(0)
    x = random.normal(size=(4, 700))
    t = random.integers(2, size=700)
    data = pd.DataFrame(x.T).add_prefix("x").assign(t=t, y=surface(x, t) + 0.3 * random.normal(size=700))

    def error(without):
        fit = torchss.fit(
            data, "y", "t", propensity_model=0.5, outcome_model=Networks(without=without), n_folds=3
        )
        return np.mean((fit.predictions()["outcome[1]"] - surface(x, 1)) ** 2)

    assert error([]) < 0.7 * error([member])


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_rare_skewed_costs_are_predicted_without_bias():
    random = np.random.default_rng(0)
    x = random.normal(size=(3, 6000))
    probability = 1 / (1 + np.exp(3 - x[0]))
    cost = np.where(random.random(6000) < probability, random.gamma(0.7, 1 / 0.7, 6000), 0)
    data = pd.DataFrame(x.T).add_prefix("x").assign(y=cost)
    found = torchss.fit(data, "y", outcome_model=Networks(0.5), n_folds=3).predictions()["outcome"]
    assert found.mean() / cost.mean() == pytest.approx(1, abs=0.05)
    high = x[0] > 0.5  # about 280 costs, whose total has a standard error of 9%
    assert found[high].mean() / probability[high].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("sign", [1, -1])
def test_what_the_huber_loss_leaves_out_is_restored_in_either_tail(sign):
    output = np.repeat(np.arange(5.0), 10)
    beyond_threshold = 1 + 2 * output
    residual = 2.5 + beyond_threshold
    line = _excess_line(sign * output, sign * residual, np.ones(50), huber=2.5)
    assert line == pytest.approx((sign * 3.5, 2))
