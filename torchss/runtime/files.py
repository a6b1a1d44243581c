"""Atomic file writing: a file is written whole or not at all.

A failed save must not destroy the file that was there, and a bad path is better refused before a long fit
than after it.
"""

import os
import uuid
from pathlib import Path

from torchss.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """The resolved path, once it is known that a file can be written there."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(
            f"Cannot write {path}: its folder is missing or read-only. Create it, or choose another."
        )
    return target


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a draft beside the target, flush it to the disk, and rename it over the target."""
    target = check_writable(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():  # it may have been restricted because it holds patient data
                draft.chmod(target.stat().st_mode)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
