"""Device placement, checked with meta tensors where there is no GPU."""

import copy

import numpy as np
import pytest
import torch
from conftest import assert_same, linear_fit, moments_psi, simulated
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchss
from torchss.inference.blocks import split_blocks
from torchss.inference.estimation import Question
from torchss.inference.sums import sum_block
from torchss.learners import KernelSmoother, Linear, Networks
from torchss.learners.networks import shape_training, training
from torchss.runtime.execution import Runtime, to_device

META = torch.device("meta")
ESTIMANDS = [
    torchss.ATE(),
    torchss.ATT(),
    torchss.QTE([0.4, 0.6]),
    torchss.CDF(0),
    torchss.CVaR(0.5),
    torchss.Subgroups("x1", [0]),
    torchss.LinearRegression(["x1"]),
    torchss.QuantileRegression(["x1"]),
    torchss.ZEstimand(moments_psi, [0, 1]),
]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class OneDevice(TorchFunctionMode):
    """Fails where a GPU would: on an operation that mixes devices. Copying a meta tensor back fails by itself."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        tensors = [own for own in tree_leaves((args, kwargs)) if isinstance(own, torch.Tensor) and own.ndim]
        assert len({own.device for own in tensors}) <= 1 or function is torch.Tensor.to, function
        return function(*args, **kwargs or {})


def move_attributes(owner):
    vars(owner).update({name: to_device(value, META) for name, value in vars(owner).items()})


def test_the_guard_notices_a_stray_tensor():
    with pytest.raises(AssertionError), OneDevice():
        torch.ones(2, 2, device=META) @ torch.ones(2, 2)


@pytest.mark.parametrize("learner", [Networks(0.2), Linear(2), KernelSmoother()], ids=repr)
def test_scores_of_unlabeled_rows_stay_on_the_device(data, learner):
    fit = linear_fit(data, outcome_model=learner, propensity_model=Networks(0.2))
    block = next(split_blocks(fit._study.unlabeled.sample, to_device(fit._fits[0], META), META))
    for estimand in ESTIMANDS:
        job = Question(estimand, fit._splits, None, Runtime()).jobs["all"][0].main
        for score in job.scores:
            move_attributes(score)
        with OneDevice():
            sums = sum_block(job.scores, to_device(job.thetas, META), block, differentiate=job.differentiate)
            block.propensity.sum()
        assert {(own.device, own.dtype) for own in vars(sums).values()} == {(META, torch.float64)}


@pytest.mark.parametrize("binary", [False, True])
def test_training_steps_stay_on_the_device(data, monkeypatch, binary):
    checked, train = [], training.train

    def train_and_check(module, batches, runtime):
        twin = copy.deepcopy(module).to(META)
        twin.on_fit_start()
        with OneDevice(), monkeypatch.context() as patch:
            patch.setattr(
                torch.Tensor, "__bool__", lambda self: True
            )  # the one value read: is the loss finite?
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


@needs_cuda
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_cuda_agrees_with_the_cpu(tmp_path, precision):
    data = simulated(600, 30_000)
    fit = torchss.fit(data, "y", "t", accelerator="cuda", trainer={"precision": precision})
    fit.save(tmp_path / "fit")
    others = torchss.load(tmp_path / "fit", accelerator="cpu"), torchss.fit(data, "y", "t", accelerator="cpu")
    for result, loaded, retrained in zip(*(own.estimate(ESTIMANDS) for own in (fit, *others)), strict=True):
        assert_same(result, loaded, rtol=1e-3)
        assert (np.abs(result.estimate - retrained.estimate) < retrained.std_error).all()
