"""Every learner and estimand on a fake GPU, and the choice of a device."""

from functools import cache, partial
from unittest.mock import patch

import numpy as np
import pytest
import torch
from conftest import assert_same, moments_psi, simulated
from fake_device import fake_device, in_worker
from sklearn.linear_model import LogisticRegression, Ridge
from test_protocol import Marginal

import torchss
from torchss.learners import Deep, Forest, KernelSmoother, Learner, Linear, Module, Networks
from torchss.runtime import devices
from torchss.runtime.execution import GPU_SCORED_ROWS, Runtime


def constant(value, inputs):
    return np.tile(value, (len(inputs), 1))


class Average(Learner):
    def fit(self, rows):
        return partial(constant, rows.target.mean(axis=0))


CPU_CONSTANT = torch.tensor([1.0, 2.0], dtype=torch.float64)
FEW = [torchss.ATT(), torchss.QTE(0.5)]
ESTIMANDS = [
    torchss.ATE(),
    torchss.CDF(0),
    torchss.CVaR(0.5),
    torchss.Subgroups("x1", [0]),
    torchss.LinearRegression(["x1"]),
    torchss.QuantileRegression(["x1"]),
    torchss.ZEstimand(moments_psi, [0, 1]),
    torchss.ZEstimand(lambda y, x, theta: y[:, None] * CPU_CONSTANT - theta, [0, 0]),
    torchss.Contrast(torchss.Mean(), lambda treated, control: (treated - control) * CPU_CONSTANT),
]
BINARY = [torchss.LogisticRegression(["x1"]), torchss.RiskRatio(), torchss.OddsRatio(), torchss.QTE(0.2)]
NETWORKS = Networks(0.03)
MODULE = Module(torch.nn.Linear, max_epochs=2)
DEEP = Deep(
    {"x1": lambda: torch.nn.Sequential(torch.nn.Unflatten(0, (-1, 1)), torch.nn.Linear(1, 2))}, max_epochs=1
)
LEARNERS = {
    "networks": (NETWORKS, NETWORKS),
    "module": (MODULE, MODULE),
    "deep": (DEEP, DEEP),
    "linear": (Linear(), Linear(2)),
    "kernel": (Linear(), KernelSmoother()),
    "forest": (Forest(5), Forest(5)),
    "scikit": (LogisticRegression(), Ridge()),
    "user's means": (Average(), Average()),
    "user's distribution": (0.5, Marginal()),
}
LOADING = {"allow_pickle": True, "encoders": DEEP.encoders}
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def fit_with(name, accelerator, data=None, **options):
    propensity, outcome = LEARNERS[name]
    models = {"propensity_model": propensity, "outcome_model": outcome}
    data = simulated(160, 120) if data is None else data
    return torchss.fit(data, "y", "t", n_folds=2, accelerator=accelerator, **models | options)


@cache
def on_the_cpu(name):
    return fit_with(name, "cpu").estimate(FEW)


def assert_all_same(results, expected):
    for result, wanted in zip(results, expected, strict=True):
        assert_same(result, wanted, rtol=1e-4)  # float32 networks may take other kernels


def check_refusals():
    with fake_device("mps") as gpu:
        there = torch.ones(2, device=gpu.device)
        assert (there * torch.tensor(2.0))[torch.tensor([0])].cpu().tolist() == [2]
        for mistake in (lambda: there + torch.ones(2), lambda: torch.ones(2)[there.long()]):
            with pytest.raises(RuntimeError, match="same device"):
                mistake()
        for mistake in (there.double, there.numpy, lambda: np.asarray(there)):
            with pytest.raises(TypeError):
                mistake()


def test_the_fake_device_refuses_what_a_gpu_would():
    in_worker(check_refusals)


def check_learner(name, kind, path):
    with fake_device(kind) as gpu:
        fit = fit_with(name, kind)
        results = fit.estimate(FEW)
        fit.save(path, allow_pickle=True)
        reloaded = torchss.load(path, accelerator=kind, **LOADING).estimate(FEW[:1])
    trains = name in ("networks", "module", "deep")
    assert bool(gpu.trainings) == trains and bool(gpu.operations) == (trains or kind == "cuda")
    assert_all_same(results, on_the_cpu(name))
    assert_all_same(reloaded, results[:1])
    assert_all_same(torchss.load(path, accelerator="cpu", **LOADING).estimate(FEW[:1]), results[:1])


# On MPS only networks leave the CPU, so one learner does for all that have none.
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, "cuda") for name in LEARNERS]
    + [(name, "mps") for name in ("networks", "module", "deep", "kernel")],
)
def test_a_learner_agrees_with_the_cpu_and_saves(name, kind, tmp_path):
    in_worker(check_learner, name, kind, tmp_path / "fit")


def check_estimands(binary):
    data = simulated(160, 120)
    estimands = BINARY if binary else ESTIMANDS
    if binary:
        data["y"] = (data.y > data.y.median()).astype(float).where(data.y.notna())
    expected = fit_with("forest", "cpu", data, propensity_model=Linear()).estimate(estimands)
    with fake_device("cuda"):
        results = fit_with("forest", "cuda", data, propensity_model=Linear()).estimate(estimands)
    for result, wanted in zip(results, expected, strict=True):
        np.testing.assert_allclose(result.estimate, wanted.estimate, atol=1e-7)
        np.testing.assert_allclose(result.conf_int(), wanted.conf_int(), atol=1e-7)


@pytest.mark.parametrize("binary", [False, True])
def test_every_estimand_agrees_with_the_cpu(binary):
    in_worker(check_estimands, binary)


def check_design(design):
    data = simulated(160, 240)
    random = np.random.default_rng(0)
    extra, options = {
        "clusters": ({"site": data.index // 4, "w": 1 + data.index % 3}, {"cluster": "site", "weights": "w"}),
        "surrogates": ({"s": data.x1 + random.normal(size=400)}, {"surrogates": ["s"]}),
        "labeling": ({}, {"labeling": "estimate"}),
    }[design]

    def answers(accelerator):
        with patch("torchss.inference.blocks.PILOT_ROWS", 100):  # so that the rest are streamed
            fit = fit_with("linear", accelerator, data.assign(**extra), **options)
            return fit.estimate(FEW), fit.predictions().join(fit.choose_labels(20), rsuffix="_plan")

    expected, table = answers("cpu")
    with fake_device("cuda"):
        results, found = answers("cuda")
    assert_all_same(results, expected)
    np.testing.assert_allclose(found.select_dtypes("number"), table.select_dtypes("number"), rtol=1e-6)


@pytest.mark.parametrize("design", ["clusters", "surrogates", "labeling"])
def test_designs_and_chosen_labels_agree_with_the_cpu(design):
    in_worker(check_design, design)


def check_auto(kind):
    with fake_device(kind) as gpu:
        fit_with("networks", "auto", propensity_model=0.5).estimate(torchss.ATE())
        assert not gpu.operations
        with patch("torchss.learners.networks.training.GPU_STEP_CELLS", 1):
            fit_with("networks", "auto", outcome_model=Linear())
        assert len(gpu.trainings) == (2 if kind == "cuda" else 0)
        gpu.trainings.clear()
        with patch.dict("os.environ", SLURM_LOCALID="3"), patch("torch.cuda.device_count", lambda: 4):
            fit_with("module", "auto", outcome_model=Linear())
        assert gpu.trainings == [[3] if kind == "cuda" else 1] * 2


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_auto_takes_a_gpu_only_for_heavy_training(kind):
    in_worker(check_auto, kind)


@pytest.mark.parametrize(("kind", "scores_on"), [("cuda", "cuda"), ("mps", "cpu")])
def test_auto_scores_on_cuda_only_for_many_rows_and_a_choice_is_obeyed(kind, scores_on, monkeypatch):
    monkeypatch.setattr(devices, "is_present", lambda name: name == kind)
    auto, chosen = (Runtime(devices.resolve_accelerator(name)) for name in ("auto", "gpu"))
    assert auto.for_scoring(GPU_SCORED_ROWS - 1).device.type == "cpu"
    assert auto.for_scoring(GPU_SCORED_ROWS).device.type == chosen.for_scoring(1).device.type == scores_on
    assert auto.for_work(True).network_device.type == chosen.for_work(False).network_device.type == kind
    assert Runtime("cpu").for_work(True).network_device.type == "cpu"


@pytest.mark.parametrize("variable", ["LOCAL_RANK", "SLURM_LOCALID"])
@pytest.mark.parametrize(
    ("asked", "visible", "index"),
    [(4, 4, 1), (4, 1, 0), ([2, 3], 4, 3), ("2,3", 4, 3), ([2], 4, 2), (1, 4, 1)],
)
def test_each_rank_has_its_gpu(variable, asked, visible, index, monkeypatch):
    monkeypatch.setenv(variable, "1")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    assert Runtime("cuda", {"devices": asked}).device == torch.device("cuda", index)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_gpu_has_its_index_as_its_tensors_do(kind):
    runtime = Runtime(kind, {"devices": "auto"})
    assert runtime.network_device == torch.device(kind, 0) and not runtime.distributed


@needs_cuda
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_cuda_agrees_with_the_cpu(tmp_path, precision):
    data = simulated(600, 30_000)
    fit = torchss.fit(data, "y", "t", accelerator="cuda", trainer={"precision": precision})
    fit.save(tmp_path / "fit")
    others = torchss.load(tmp_path / "fit", accelerator="cpu"), torchss.fit(data, "y", "t", accelerator="cpu")
    for result, loaded, retrained in zip(*(each.estimate(ESTIMANDS) for each in (fit, *others)), strict=True):
        assert_same(result, loaded, rtol=1e-3)
        assert (np.abs(result.estimate - retrained.estimate) < retrained.std_error).all()
