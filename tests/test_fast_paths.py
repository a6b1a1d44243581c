"""Each shortcut in prediction, against the plain computation that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import linear_fit, outcome_model

import torchss
from torchss.api.fitted import contents_of
from torchss.learners import KernelSmoother
from torchss.learners.models import Step
from torchss.learners.networks.features import Features
from torchss.runtime.execution import Runtime

FLOAT32 = 1e-6


@pytest.fixture(params=["labeled", "pilot"])  # one fold's model for each row, and the average of all
def block(network_fit, request):
    return getattr(contents_of(network_fit).splits[0], request.param)[0]


@pytest.fixture(params=["no atom", "atom"])
def model(network_fit, request):
    model = outcome_model(network_fit, 1)
    atom = torch.zeros_like(model.atom)
    if request.param == "atom":
        atom[1:, 9] = 1  # the first fold has none
    return replace(model, atom=atom)


def predicted(model, block):
    return model.predict(block.inputs, block.prediction(1).share)


def test_the_probability_below_a_threshold_is_the_weight_of_the_nodes_below_it(model, block):
    prediction = predicted(model, block)
    nodes = model.nodes
    on_and_off_nodes = torch.cat([nodes, nodes + 1e-9, nodes.new_tensor([-np.inf, np.inf])])
    expected = (nodes < on_and_off_nodes[:, None]).double() @ prediction.node_weights().T
    torch.testing.assert_close(
        prediction.probability_below(on_and_off_nodes[:, None]), expected, rtol=0, atol=FLOAT32
    )


def test_steps_need_no_node_weights(model, block):
    prediction = predicted(model, block)
    x = block.inputs.x[:, :2]
    nodes = model.nodes
    weights = prediction.node_weights()
    lazy = replace(prediction, node_weights=None)
    expect = model.expectation(x, torch.arange(2), Runtime())

    def stairs(y, x):
        return torch.stack([(y <= nodes[9]).double() - 0.3, 2.0 * (y > 1) + (y < nodes[30])], 1).double()

    def constant(y, x):
        return torch.ones(len(y), 2, dtype=y.dtype)

    for f in (stairs, constant):
        torch.testing.assert_close(
            expect(lazy, f, x[:, :0]), weights @ f(nodes, None), rtol=0, atol=3 * FLOAT32
        )

    threshold = 9 * x[:, 0]
    assert threshold.min() < nodes.min() and threshold.max() > nodes.max()
    step = Step(lambda y, x: x * ((y < 9 * x[:, 0]).double() - 0.3)[:, None], threshold)
    expected = x * (weights * ((nodes < threshold[:, None]).double() - 0.3)).sum(1, keepdim=True)
    torch.testing.assert_close(expect(lazy, step, x), expected, rtol=0, atol=3 * FLOAT32)


class Undeclared(torchss.QuantileRegression):
    def equation(self, columns):
        return replace(super().equation(columns), threshold=None)


def test_a_declared_threshold_leaves_quantile_regression_as_it_is(network_fit, data):
    for fit in (network_fit, linear_fit(data, outcome_model=KernelSmoother())):
        declared, plain = fit.estimate([torchss.QuantileRegression(["x1"], 0.3), Undeclared(["x1"], 0.3)])
        np.testing.assert_allclose(declared.estimate, plain.estimate, atol=10 * FLOAT32)
        np.testing.assert_allclose(declared.std_error, plain.std_error, rtol=10 * FLOAT32)


def test_arms_share_their_features_and_keep_their_predictions(network_fit, block, monkeypatch):
    models = [outcome_model(network_fit, arm) for arm in (0, 1)]
    share = block.prediction(0).share
    apart = [model.predict(block.inputs, share) for model in models]
    calls = []
    compute_features = Features.__call__

    def counted(features, x):
        calls.append(len(x))
        return compute_features(features, x)

    monkeypatch.setattr(Features, "__call__", counted)
    fresh = next(block.nuisances.blocks(contents_of(network_fit).study.labeled, labeled=True))
    fresh.predict_together([0, 1], "outcome")
    assert fresh.prediction(0) is not fresh.prediction(1) and len(calls) == 1
    for together, alone in zip(models[0].predict_arms(models, block.inputs, share), apart, strict=True):
        assert torch.equal(together.mean, alone.mean)
        assert torch.equal(together.node_weights(), alone.node_weights())


@pytest.mark.parametrize("number", [0, 1])
def test_a_round_is_the_mixture_of_all_its_members(network_fit, block, number):
    portfolio = outcome_model(network_fit, 1).portfolio
    random = torch.Generator().manual_seed(0)
    trained = portfolio.rounds[1][number]
    features = portfolio.features(block.inputs.x)
    offset = torch.randn(len(trained.mixture), features.shape[1], generator=random)
    mixture = torch.rand(trained.mixture.shape, generator=random)
    mixture[0] = 0
    mixture[1, -1] = 0
    for weights in (mixture, mixture * (torch.arange(mixture.shape[1]) > 0), 0 * mixture):
        expected = offset + torch.einsum("mnr,nm->nr", trained.outputs(features, offset), weights)
        torch.testing.assert_close(replace(trained, mixture=weights)(features, offset), expected)
