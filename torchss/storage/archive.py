"""The saved file: safetensors, with a JSON tree and a checksum in its metadata.

Saving turns a fit's objects into records, by their layouts, and the records into a tree with named tensors.
Loading goes the other way, and migrates the records of an older format before it builds any object.
"""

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
from torchss.storage.layouts import cells, deep, models, study
from torchss.storage.layouts.layout import Layout
from torchss.storage.migrations import VERSION, migrate, unpickle
from torchss.storage.records import Record, TreeWriter, map_leaves, read_tree

FORMAT = "torchss fit"
LAYOUTS = [*study.LAYOUTS, *models.LAYOUTS, *cells.LAYOUTS]
_BY_CLASS = {layout.cls: layout for layout in LAYOUTS + deep.layouts({})}


def write_fit(
    path: str | PathLike[str], study: Study, fits: Sequence[CrossFit], settings: Settings, allow_pickle: bool
) -> None:
    """Save a study, with one cross-fit for each repeated split."""
    write_archive(path, to_records({"study": study, "fits": list(fits), "settings": settings}), allow_pickle)


def read_fit(
    path: str | PathLike[str], allow_pickle: bool, encoders: Mapping[str, Any]
) -> tuple[Study, list[CrossFit], Settings]:
    """Load what `write_fit` saved. `encoders` builds the networks that `Deep` saved as weights."""
    layouts = LAYOUTS + deep.layouts(encoders)
    saved = read_archive(path, allow_pickle, partial(_from_records, layouts=layouts))
    return saved["study"], saved["fits"], saved["settings"]


def write_archive(path: str | PathLike[str], records: dict[str, Any], allow_pickle: bool) -> None:
    """Write records to a file, which is replaced whole or not at all."""
    writer = TreeWriter(allow_pickle)
    tree = json.dumps({"root": writer.write(records), "objects": writer.objects})
    metadata = {"format": FORMAT, "version": str(VERSION), "written_by": __version__, "tree": tree}
    metadata["sha256"] = _digest(tree, writer.tensors)
    write_atomically(path, safetensors.torch.save(writer.tensors, metadata))


def read_archive(path: str | PathLike[str], allow_pickle: bool, build: Callable[[Any], Any]) -> Any:
    """Check a file, and give its records, brought up to date, to `build`.

    `build` runs in here so that a record that cannot be built is reported as damage to the file.
    """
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
    """The SHA-256 checksum of the tree and of every tensor's name, type, shape and values."""
    digest = hashlib.sha256(tree.encode())
    for key in sorted(tensors):
        digest.update(f"{key} {tensors[key].dtype} {list(tensors[key].shape)}".encode())
        digest.update(tensors[key].numpy().reshape(-1).data)
    return digest.hexdigest()


def to_records(root: Any) -> Any:
    """Replace each object that has a layout by its record. An object that is shared gets one record."""
    converted: dict[int, tuple[Any, Record]] = {}  # holds each object, so that its id is not reused

    def convert(value: Any) -> Any:
        layout = _BY_CLASS.get(type(value))
        if layout is None:
            return value
        if id(value) not in converted:
            record = Record(layout.kind, map_leaves(layout.write(value), convert))
            converted[id(value)] = (value, record)
        return converted[id(value)][1]

    return map_leaves(root, convert)


def _from_records(root: Any, layouts: Sequence[Layout]) -> Any:
    """Replace each record by the object that its layout builds, once for a record that is shared."""
    by_kind = {layout.kind: layout for layout in layouts}
    built: dict[Record, Any] = {}

    def build(value: Any) -> Any:
        if not isinstance(value, Record):
            return value
        if value not in built:
            built[value] = by_kind[value.kind].read(**map_leaves(value.fields, build))
        return built[value]

    return map_leaves(root, build)
