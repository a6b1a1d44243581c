"""A fake device for tests, which computes on the CPU and refuses what a real GPU would.

Its tensors carry torch's spare device type. They cannot meet CPU tensors, except scalars and indices, cannot become
NumPy arrays, and as "mps" cannot be float64. It says nothing of speed, of rounding or of missing kernels.

Registering a device type cannot be undone, so use it in the worker process:

    def check():  # at the top level of a test module
        with fake_device("cuda") as gpu:
            torchss.fit(..., accelerator="cuda")
        assert gpu.trainings

    def test_it():
        in_worker(check)
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from torchss.learners.lightning.process import pl
from torchss.runtime import devices
from torchss.runtime.execution import Runtime

NAME = "fakegpu"
REGISTER = getattr(backend_registration, "_setup_privateuseone_for_python_backend", None)
TRANSFERS = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclass
class Gpu:
    kind: str
    device: torch.device
    trainings: list = field(default_factory=list)  # the `devices` of each Trainer that was given the GPU
    operations: int = 0


class Resident(torch.Tensor):
    """A tensor on the device, whose values are those of `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = cls._make_wrapper_subclass(cls, host.shape, device=torch.device(NAME, 0), **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("A tensor of the fake device was used after its context ended.")

    def __repr__(self):
        return f"Resident({self.host})"

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def tolist(self):
        return self.host.tolist()

    def numpy(self, force=False):
        if not force:
            raise TypeError("A tensor on a GPU cannot become a NumPy array. Use Tensor.cpu() first.")
        return self.host.detach().numpy()


def map_tensors(function, value):
    """Several times quicker than torch's pytrees, and called for every operation."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)([map_tensors(function, item) for item in value])
    return value


def require_one_device(name, args, strays):
    if name in TRANSFERS:
        return
    if name in INDEXING and isinstance(args[0], Resident):
        strays = [each for each in args[2:3] if each.is_cpu]  # the indices may be anywhere
    written = name.endswith("_") and any(each is args[0] for each in strays)
    if written or any(each.ndim or name in ("cat", "stack") for each in strays):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")


class Kernels(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled, and the guard against it is slow

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        residents = {}
        strays = []

        def unwrap(tensor):
            if type(tensor) is not Resident:
                strays.append(tensor)
                return tensor
            residents[id(tensor.host)] = tensor
            return tensor.host

        host_args = map_tensors(unwrap, args)
        host_kwargs = {key: map_tensors(unwrap, value) for key, value in kwargs.items()}
        name = operation.overloadpacket.__name__
        asked = kwargs.get("device")
        if asked:
            stays = asked.type == NAME
        elif name == "copy_":
            stays = isinstance(args[0], Resident)
        else:
            stays = bool(residents)
        if residents and strays:
            require_one_device(name, args, strays)
        if stays and asked:
            host_kwargs["device"] = torch.device("cpu")
        result = operation(*host_args, **host_kwargs)
        if not stays:
            return result
        self.gpu.operations += 1

        def wrap(host):
            if self.gpu.kind == "mps" and host.dtype == torch.float64:
                raise TypeError(f"MPS has no float64, in {name}.")
            known = residents.get(id(host)) if operation._schema.is_mutable else None
            if known is not None and known.shape != host.shape:  # reshaped in place
                with torch._C._DisableTorchDispatch():
                    operation(known, *host_args[1:], **host_kwargs)
            return Resident(host) if known is None else known

        return map_tensors(wrap, result)


class Literals(TorchFunctionMode):
    """torch turns Python values into tensors without calling a kernel, so those are made on the CPU and sent."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = getattr(function, "__name__", "")
        on_device = bool(args) and isinstance(args[0], Resident)
        if name == "new_tensor" and on_device:
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(args[0].device)
        if name in ("tensor", "as_tensor") and NAME in str(kwargs.get("device")):
            device = kwargs.pop("device")
            return function(*args, **kwargs).to(device)
        if name in ("__getitem__", "__setitem__") and on_device:
            tensor, index, *values = args
            parts = index if isinstance(index, tuple) else (index,)
            parts = [torch.tensor(p or [0])[: len(p)] if isinstance(p, list) else p for p in parts]
            values = [
                v if torch.is_tensor(v) else torch.tensor(v, dtype=tensor.dtype).to(tensor.device)
                for v in values
            ]
            args = (tensor, tuple(parts), *values)
        return function(*args, **kwargs)


class Accelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


@cache
def registered_device():
    assert multiprocessing.parent_process(), (
        "The fake device changes its process for good. Call it by in_worker."
    )
    REGISTER(NAME)
    return torch.device(NAME, 0)


@contextmanager
def fake_device(kind):
    """A machine whose one kind of GPU is "cuda" or "mps". torchss chooses its devices as it would there."""
    gpu = Gpu(kind, registered_device())
    chosen = Runtime.network_device.fget
    build = pl.Trainer.__init__

    def network_device(runtime):
        return gpu.device if chosen(runtime).type == kind else chosen(runtime)

    def build_trainer(trainer, **options):
        if options["accelerator"] == kind:
            gpu.trainings.append(options["devices"])
            strategy = pl.strategies.SingleDeviceStrategy(gpu.device)
            options |= {"accelerator": Accelerator(), "strategy": strategy, "devices": 1}
        build(trainer, **options)

    with ExitStack() as stack:
        stack.enter_context(patch.object(devices, "is_present", lambda name: name == kind))
        stack.enter_context(patch.object(Runtime, "network_device", property(network_device)))
        stack.enter_context(patch.object(pl.Trainer, "__init__", build_trainer))
        stack.enter_context(torch.autograd.set_multithreading_enabled(False))  # modes belong to one thread
        stack.enter_context(Kernels(gpu))
        stack.enter_context(Literals())
        yield gpu


@cache
def worker():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,))


def call_quietly(function, args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args)


def in_worker(function, *args):
    """Call a top-level function in the one process that all such calls share. Its exception is raised here."""
    if REGISTER is None:
        import pytest

        pytest.skip("this torch cannot register a device from Python")
    return worker().submit(call_quietly, function, args).result()
