"""Records, which are what is stored, and their form as a JSON tree with named tensors.

A record is a kind and its fields, and knows nothing of the class that it came from. In the tree, plain values
and lists stand for themselves. Anything else is a JSON object with one key: "dict", "path", or "object", which
is a place in the list of arrays, records and pickles.
"""

import io
import json
import pickle
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchss.errors import InputError
from torchss.io.cells.arrays import objects


@dataclass(eq=False)
class Record:
    """Fields hold plain values, arrays, tensors, other records, and users' objects, which are pickled."""

    kind: str
    fields: dict[str, Any]


def map_leaves(value: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to all that lies in nested lists and dicts, and is not a plain value."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float | Path):
        return value
    if type(value) in (list, tuple):
        return [map_leaves(item, function) for item in value]
    if type(value) is dict:
        return {key: map_leaves(item, function) for key, item in value.items()}
    return function(value)


class TreeWriter:
    """Objects are listed once, after those they refer to, so that what was shared stays shared."""

    def __init__(self, allow_pickle: bool) -> None:
        self.allow_pickle = allow_pickle
        self.objects: list[dict[str, Any]] = []
        self.tensors: dict[str, Tensor] = {}
        self._numbers: dict[Hashable, int] = {}

    def write(self, value: Any) -> Any:
        """The value's node in the tree."""
        if value is None or isinstance(value, str | int | float):
            return value
        if type(value) is list:
            return [self.write(item) for item in value]
        if type(value) is dict:
            return {"dict": {key: self.write(item) for key, item in value.items()}}
        if isinstance(value, Path):
            return {"path": str(value)}
        identity = _identity(value)
        if identity not in self._numbers:
            self.objects.append(self._object(value))
            self._numbers[identity] = len(self.objects) - 1
        return {"object": self._numbers[identity]}

    def _object(self, value: Any) -> dict[str, Any]:
        """The entry of a tensor, an array, a record or a user's object in the list of objects."""
        if isinstance(value, Tensor):
            return self._store("tensor", value.detach().cpu().numpy())
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return self._store("cells", _packed(value))
            return self._store("array", value)
        if isinstance(value, Record):
            return {
                "type": value.kind,
                "fields": {name: self.write(item) for name, item in value.fields.items()},
            }
        if not self.allow_pickle:
            raise InputError(
                "This fit has a learner that is not built in, which can be saved only by pickle, and loading a "
                "pickle runs code. Use a built-in learner, or pass allow_pickle=True (--allow-pickle) to both "
                "save and load."
            )
        buffer = io.BytesIO()
        try:
            torch.save(value, buffer)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"Cannot pickle the learner ({error}). Define it at the top of a module."
            ) from None
        return self._store("pickle", np.frombuffer(buffer.getvalue(), dtype=np.uint8))

    def _store(self, kind: str, values: np.ndarray) -> dict[str, Any]:
        key = str(len(self.tensors))
        self.tensors[key] = torch.from_numpy(np.array(values, order="C"))
        return {"type": kind, "key": key}


def _identity(value: Any) -> Hashable:
    """Tensors that show the same memory are one object, as are the weights that several networks share."""
    if isinstance(value, Tensor) and value.is_cpu:
        return (value.data_ptr(), value.dtype, value.shape, value.stride())
    return id(value)


def _packed(cells: np.ndarray) -> np.ndarray:
    """A line of JSON that describes each cell, then their bytes. The file's header is too small to hold text."""
    content: list[bytes] = []

    def describe(cell: Any) -> list[Any]:
        if isinstance(cell, list):
            return ["list", [describe(item) for item in cell]]
        if isinstance(cell, str | Path):
            return ["text" if isinstance(cell, str) else "path", str(cell)]
        if isinstance(cell, bytes):
            content.append(cell)
            return ["bytes", len(cell)]
        content.append(cell.tobytes())
        return ["array", cell.nbytes, cell.dtype.str, cell.shape]

    index = json.dumps([describe(cell) for cell in cells]).encode()
    return np.frombuffer(b"".join([index, b"\n", *content]), dtype=np.uint8)


def _unpacked(packed: bytes) -> np.ndarray:
    """The cells that `_packed` was given."""
    stream = io.BytesIO(packed)

    def build(kind: str, value: Any, *form: Any) -> Any:
        if kind == "list":
            return [build(*item) for item in value]
        if kind in ("text", "path"):
            return value if kind == "text" else Path(value)
        content = stream.read(value)
        if kind == "bytes":
            return content
        dtype, shape = form
        return np.frombuffer(content, dtype).reshape(shape).copy()

    return objects([build(*cell) for cell in json.loads(stream.readline())])


def read_tree(tree: dict[str, Any], tensors: dict[str, Tensor], unpickle: Callable[[bytes], Any]) -> Any:
    """The records that a `TreeWriter` was given."""
    built: list[Any] = []

    def resolve(node: Any) -> Any:
        if isinstance(node, list):
            return [resolve(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "dict" in node:
            return {key: resolve(item) for key, item in node["dict"].items()}
        return Path(node["path"]) if "path" in node else built[node["object"]]

    for entry in tree["objects"]:
        kind = entry["type"]
        if kind == "pickle":
            built.append(unpickle(tensors[entry["key"]].numpy().tobytes()))
        elif kind == "cells":
            built.append(_unpacked(tensors[entry["key"]].numpy().tobytes()))
        elif kind == "tensor":
            built.append(tensors[entry["key"]])
        elif kind == "array":
            built.append(tensors[entry["key"]].numpy())
        else:
            built.append(Record(kind, {name: resolve(item) for name, item in entry["fields"].items()}))
    return resolve(tree["root"])


def each_record(root: Any, kind: str) -> Iterator[Record]:
    """Every record of one kind that can be reached from the root, once. They may be changed on the way."""
    seen: dict[Record, None] = {}

    def visit(value: Any) -> None:
        if isinstance(value, Record) and value not in seen:
            seen[value] = None
            map_leaves(value.fields, visit)

    map_leaves(root, visit)
    return (record for record in seen if record.kind == kind)
