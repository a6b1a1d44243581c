"""The members of the default networks, and the trainer that stacks them."""

import copy

import numpy as np
import pytest
import torch
from conftest import linear_fit
from test_devices import META, OneDevice

import torchss
from torchss.learners import Networks
from torchss.learners.networks import members, shape_training, training
from torchss.learners.networks.members.base import Layer, Member, compute_all
from torchss.learners.networks.members.inputs import MemberInputs


@pytest.mark.parametrize("binary", [False, True])
def test_training_steps_stay_on_the_device(data, monkeypatch, binary):
    checked, train = [], training.train

    def train_and_check(module, batches, runtime):
        twin = copy.deepcopy(module).to(META)
        twin.on_fit_start()
        with OneDevice(), monkeypatch.context() as patch:
            # The one value that a step reads is whether the loss is finite.
            patch.setattr(torch.Tensor, "__bool__", lambda self: True)
            optimizer = twin.configure_optimizers()
            for step in range(2):
                twin.training_step(step).backward()
                optimizer.step()
        checked.append(type(module).__name__)
        train(module, batches, runtime)

    for home in (training, shape_training):
        monkeypatch.setattr(home, "train", train_and_check)
    linear_fit(data.assign(y=np.sign(data.y) if binary else data.y), outcome_model=Networks(0.2))
    assert checked == ["Stack", "Stack", "_Shapes"]


def test_members_that_share_a_pass_over_the_features_keep_their_places():
    random = np.random.default_rng(0)
    features, sizes = random.normal(size=(7, 5)), {"additive": 7, "linear": 3, "lasso": 7}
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
    np.testing.assert_allclose(
        found.squeeze(axis=1), 3 * step[: len(found)], atol=0.5
    )  # about five standard errors


def test_members_left_out_train_in_neither_model(data, monkeypatch):
    trained, train = [], training.train

    def train_and_note(stack, batches, runtime):
        train(stack, batches, runtime)
        trained.append(list(stack.best))

    monkeypatch.setattr(training, "train", train_and_note)
    learner = Networks(0.1, without=["additive", "index", "pairs"])
    torchss.fit(data, "y", "t", propensity_model=learner, outcome_model=learner)
    assert trained == [["linear", "lasso"], ["perceptron"]] * 2


@pytest.mark.parametrize(
    ("without", "message"),
    [
        (["lasso"], "ranks the inputs of the second round"),
        (["tree"], "no member 'tree'"),
        ([["index"]], "no member"),
        (["pairs", "perceptron"], "second round needs a member"),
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
