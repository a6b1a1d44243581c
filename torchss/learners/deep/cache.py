"""A cache of what a network computed for each distinct row, keyed on the row's whole content."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

_KEY_BYTES = 16  # so that no two of any number of rows collide


class RowCache:
    """Vectors by key, up to `most_bytes`. Rows past that are computed each time that they are asked for."""

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        # Each run has sorted keys and their vectors. Arrays take a tenth of the memory of a dict of small vectors.
        self._runs: list[tuple[np.ndarray, np.ndarray]] = []

    def __deepcopy__(self, copies: dict[int, Any]) -> "RowCache":
        return RowCache(self.most_bytes)  # a copy of a network may come to compute something else

    def __call__(self, keys: list[bytes], compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """(rows, k). `compute` gets the numbers of the rows that are new, with one row for each distinct key."""
        wanted = np.array(keys, dtype=f"S{_KEY_BYTES}")
        runs = list(self._runs)
        is_new = np.ones(len(wanted), dtype=bool)
        for known, _ in runs:
            is_new &= ~_find(known, wanted)[1]
        if is_new.any():
            distinct, first = np.unique(wanted[is_new], return_index=True)
            rows = np.flatnonzero(is_new)[first]
            in_order = np.sort(rows)
            runs.append((distinct, compute(in_order)[np.searchsorted(in_order, rows)]))
            if sum(known.nbytes + vectors.nbytes for known, vectors in runs) <= self.most_bytes:
                self._runs = _merged(runs)
        result = np.empty((len(wanted), runs[0][1].shape[1]), dtype=runs[0][1].dtype)
        for known, vectors in runs:
            places, found = _find(known, wanted)
            result[found] = vectors[places[found]]
        return result


def _find(known: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each wanted key lies among the sorted known ones, and whether it is there."""
    places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return places, known[places] == wanted


def _merged(runs: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Join the last runs while they are of like size, which keeps them few and copies each vector seldom."""
    while len(runs) > 1 and 2 * len(runs[-1][0]) > len(runs[-2][0]):
        keys, vectors = map(np.concatenate, zip(*runs[-2:], strict=True))
        order = np.argsort(keys)
        runs = [*runs[:-2], (keys[order], vectors[order])]
    return runs


def content_key(cell: Any) -> bytes:
    """A hash that two cells share only if they have the same type, shape and values."""
    if isinstance(cell, Tensor):
        return content_key([str(cell.dtype), cell.detach().cpu().double().numpy()])
    kind = type(cell).__name__
    content: Any
    if isinstance(cell, str):
        content = cell.encode(errors="surrogatepass")
    elif isinstance(cell, bytes):
        content = cell
    elif isinstance(cell, Path):
        content = bytes(cell)
        with suppress(OSError):  # a file that was written again is another cell
            status = cell.stat()
            kind = f"{kind} {status.st_size} {status.st_mtime_ns}"
    elif isinstance(cell, dict):
        content = content_key(list(cell.items()))
    elif isinstance(cell, list | tuple):
        content = b"".join(map(content_key, cell))
    else:
        array = np.asarray(cell)
        kind = f"{kind} {array.dtype.str} {array.shape}"
        content = array.tobytes()
        if array.dtype == object:
            content = content_key(array.tolist()) if array.ndim else repr(cell).encode()
    digest = hashlib.sha256(kind.encode() + b"\n")
    digest.update(content)
    return digest.digest()[:_KEY_BYTES]
