"""The saved file: safetensors, with the JSON tree and a checksum in its metadata."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchss import __version__
from torchss.data.study import Study
from torchss.errors import InputError, TorchssError
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.settings import Settings
from torchss.runtime.files import write_atomically
from torchss.storage.layouts import deep, models, study
from torchss.storage.layouts.layout import Layout
from torchss.storage.migrations import VERSION, migrate, unpickle
from torchss.storage.records import Record, TreeWriter, map_leaves, read_tree

# MERGED: The saved file: safetensors, with the JSON tree and a checksum in its metadata.


FORMAT = "torchss fit"


def write_archive(path: str | PathLike[str], records: dict[str, Any], allow_pickle: bool) -> None:
    writer = TreeWriter(allow_pickle)
    tree = json.dumps({"root": writer.write(records), "objects": writer.objects})
    metadata = {"format": FORMAT, "version": str(VERSION), "written_by": __version__, "tree": tree}
    metadata["sha256"] = _digest(tree, writer.tensors)
    write_atomically(path, safetensors.torch.save(writer.tensors, metadata))


def read_archive(path: str | PathLike[str], allow_pickle: bool, build: Callable[[Any], Any]) -> Any:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    damaged = f"{path} is truncated, damaged or not a saved torchss fit"
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata = file.metadata() or {}
            if metadata.get("format") != FORMAT:
                raise InputError(f"{damaged}. Give a file written by fit.save.")
            if int(metadata["version"]) > VERSION:
                raise InputError(
                    f"{path} has format version {metadata['version']}, from a newer torchss; this one "
                    f"({__version__}) reads up to version {VERSION}. Upgrade torchss."
                )
            # Copies, so that the fit does not depend on the file staying as it is.
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        if _digest(metadata["tree"], tensors) != metadata["sha256"]:
            raise InputError(f"{damaged}: its checksum does not match. Copy or save it again.")
        records = read_tree(
            json.loads(metadata["tree"]), tensors, unpickle if allow_pickle else _refuse_pickle
        )
        return build(migrate(records, int(metadata["version"])))
    except TorchssError:
        raise
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"The pickled learner in {path} needs code that is not here ({error}). Install it."
        ) from None
    except (safetensors.SafetensorError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{damaged} ({error}). Copy or save it again.") from None


def _refuse_pickle(content: bytes) -> None:
    raise InputError(
        "This file holds a pickled learner, and loading it runs code. If you trust the file, pass "
        "allow_pickle=True (--allow-pickle)."
    )


def _digest(tree: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(tree.encode())
    for key in sorted(tensors):
        digest.update(f"{key} {tensors[key].dtype} {list(tensors[key].shape)}".encode())
        digest.update(tensors[key].numpy().reshape(-1).data)
    return digest.hexdigest()


# MERGED: Between a fit's working objects and its records.


LAYOUTS = [*study.LAYOUTS, *models.LAYOUTS]
_BY_CLASS = {layout.cls: layout for layout in LAYOUTS + deep.layouts({})}


def write_fit(
    path: str | PathLike[str], study: Study, fits: Sequence[CrossFit], settings: Settings, allow_pickle: bool
) -> None:
    write_archive(path, to_records({"study": study, "fits": list(fits), "settings": settings}), allow_pickle)


def read_fit(
    path: str | PathLike[str], allow_pickle: bool, encoders: Mapping[str, Any]
) -> tuple[Study, list[CrossFit], Settings]:
    saved = read_archive(path, allow_pickle, partial(_from_records, layouts=LAYOUTS + deep.layouts(encoders)))
    return saved["study"], saved["fits"], saved["settings"]


def to_records(root: Any) -> Any:
    converted: dict[int, tuple[Any, Record]] = {}  # holds each object, so that its id is not reused

    def convert(value: Any) -> Any:
        layout = _BY_CLASS.get(type(value))
        if layout is not None and id(value) not in converted:
            converted[id(value)] = value, Record(layout.kind, map_leaves(layout.write(value), convert))
        return value if layout is None else converted[id(value)][1]

    return map_leaves(root, convert)


def _from_records(root: Any, layouts: Sequence[Layout]) -> Any:
    by_kind = {layout.kind: layout for layout in layouts}
    built: dict[Record, Any] = {}

    def build(value: Any) -> Any:
        if not isinstance(value, Record):
            return value
        if value not in built:
            built[value] = by_kind[value.kind].read(**map_leaves(value.fields, build))
        return built[value]

    return map_leaves(root, build)
