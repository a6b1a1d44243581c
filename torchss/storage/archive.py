"""The saved file: safetensors, with the JSON tree and a checksum in its metadata."""

import hashlib
import json
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torchss import __version__
from torchss.errors import InputError, TorchssError
from torchss.runtime.files import write_atomically
from torchss.storage.migrations import VERSION, migrate, unpickle
from torchss.storage.records import TreeWriter, read_tree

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
