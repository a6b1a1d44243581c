"""Bring the records of an older format up to date. A step works on records alone, and is never changed."""

import io
import pickle
from types import SimpleNamespace
from typing import Any

import torch

from torchss.storage import version_1
from torchss.storage.records import Record

VERSION = 2

# Version 1 pickled these classes of ours along with the users' objects in them.
_PICKLED_IN_VERSION_1 = {
    ("torchss.learners.scikit", "Scikit"): "scikit",
    ("torchss.learners.neural.module", "Module"): "module",
    ("torchss.learners.neural.module", "ModuleModel"): "module_model",
}


def migrate(root: dict[str, Any], version: int) -> dict[str, Any]:
    for step in [version_1.upgrade][version - 1 :]:
        step(root)
    return root


class _PickledRecord(Record):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.fields = state


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        kind = _PICKLED_IN_VERSION_1.get((module, name))
        return (
            super().find_class(module, name)
            if kind is None
            else type(name, (_PickledRecord,), {"kind": kind})
        )


def unpickle(content: bytes) -> Any:
    module = SimpleNamespace(__name__="pickle", Unpickler=_Unpickler, load=pickle.load)
    return torch.load(io.BytesIO(content), map_location="cpu", pickle_module=module, weights_only=False)
