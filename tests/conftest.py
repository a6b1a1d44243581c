import multiprocessing
import os
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

import torchss
from torchss.api.fitted import contents_of
from torchss.learners import Linear


def linear_fit(data, outcome="y", treatment="t", *args, **options):
    models = {"outcome_model": Linear()} | ({"propensity_model": Linear()} if treatment else {})
    return torchss.fit(data, outcome, treatment, *args, **models | options)


def simulated(n=300, n_unlabeled=600, seed=0, **design):
    return torchss.datasets.simulate(n, n_unlabeled, **{"p": 3, "seed": seed} | design).data


def assert_same(result, expected, rtol=1e-9, unit=1.0):
    np.testing.assert_allclose(result.estimate / unit, expected.estimate, rtol=rtol)
    np.testing.assert_allclose(result.std_error / unit, expected.std_error, rtol=rtol)


def codes(result):
    """The codes of the warnings of a fit, a result, its diagnostics or its sensitivity analysis."""
    return [message.code for message in result.warnings]


@contextmanager
def warns(*expected, only=True):
    """Expect warnings with these codes, and no other unless `only` is false. Yields their messages by code."""
    messages = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", torchss.TorchssWarning)
        yield messages
    messages.update({getattr(entry.message, "code", None): str(entry.message) for entry in caught})
    assert set(messages) == set(expected) if only else set(messages) >= set(expected), messages


def moments_psi(y, x, theta):
    return torch.stack([y - theta[0], (y - theta[0]) ** 2 - theta[1]], dim=-1)


def pytest_configure():
    # The tests' tensors are small, so a second thread only adds waiting on a busy machine.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    torch.set_num_threads(1)


@pytest.fixture
def data():
    return simulated()


@pytest.fixture
def ddp(monkeypatch):
    """Keeps DDP on the loopback address, and lists the number of processes that each training spawns.

    The processes are forked from one server, which pays for the imports once. They get their work by pickle, as
    spawned ones do.
    """
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if Path("/sys/class/net/lo").exists() else "lo0")
    preloaded = ["torchss.api.fitting", "torchss.learners.lightning.trainer", "torch._dynamo"]
    multiprocessing.set_forkserver_preload(preloaded)
    start = torch.multiprocessing.start_processes
    launches = []

    def start_cheaply(*arguments, start_method, nprocs, **options):
        assert start_method == "spawn"
        launches.append(nprocs)
        return start(*arguments, start_method="forkserver", nprocs=nprocs, **options)

    monkeypatch.setattr(torch.multiprocessing, "start_processes", start_cheaply)
    return launches


@pytest.fixture(scope="session")
def network_fit():
    return torchss.fit(simulated(400, 4000, seed=1), "y", "t")


def outcome_model(fit, arm):
    return contents_of(fit).fits[0].models["outcome"][arm]


def set_default_learner(monkeypatch, learner):
    fit = torchss.fit

    def fit_by_default(data, outcome, treatment=None, *arguments, **options):
        models = ["outcome_model"] if treatment is None else ["outcome_model", "propensity_model"]
        return fit(data, outcome, treatment, *arguments, **dict.fromkeys(models, learner) | options)

    monkeypatch.setattr(torchss, "fit", fit_by_default)
