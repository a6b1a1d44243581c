"""Device placement, checked with meta tensors where there is no GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import assert_same, linear_fit, moments_psi, simulated
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torchss
from torchss.api.fitted import contents_of
from torchss.estimands.columns import Columns
from torchss.inference.start import Start
from torchss.inference.system import ScoreSystem
from torchss.inference.target import Target
from torchss.learners import KernelSmoother, Linear, Networks
from torchss.runtime.devices import to_device
from torchss.runtime.execution import Runtime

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
        tensors = [
            each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor) and each.ndim
        ]
        assert len({each.device for each in tensors}) <= 1 or function is torch.Tensor.to, function
        return function(*args, **kwargs or {})


def test_the_guard_notices_a_stray_tensor():
    with pytest.raises(AssertionError), OneDevice():
        torch.ones(2, 2, device=META) @ torch.ones(2, 2)


@pytest.mark.parametrize("learner", [Networks(0.2), Linear(2), KernelSmoother()], ids=repr)
def test_scores_of_unlabeled_rows_stay_on_the_device(data, learner):
    fit = linear_fit(data, outcome_model=learner, propensity_model=Networks(0.2))
    (split,) = contents_of(fit).splits
    study, moved = split.study, replace(to_device(split.nuisances, META), device=META)
    block = next(moved.blocks(study.unlabeled.sample))
    for estimand in ESTIMANDS:
        equation = estimand.equation(Columns.of(study))
        start = Start.of(split, equation, Target(0, 1 if estimand.among_treated else None))
        summands = to_device(
            ScoreSystem(split, [start], [start.score(split, start.theta, Runtime())]).summands, META
        )
        with OneDevice():
            (sums,) = summands.over([block])
            block.propensity.sum()
        assert {(part.device, part.dtype) for part in vars(sums).values()} == {(META, torch.float64)}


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
