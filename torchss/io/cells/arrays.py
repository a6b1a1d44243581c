"""Cells that are more than one number or label: arrays, tensors, lists, text, paths and bytes."""

import hashlib
import math
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchss.io.cells.values import Cells

_NUMERIC = "biuf"
_OBJECT_BYTES = 64  # roughly what Python adds to each object


def objects(values: Sequence[Any] | np.ndarray) -> np.ndarray:
    """One object for each row, whatever its shape."""
    return np.fromiter(values, dtype=object, count=len(values))


def is_numeric(cell: Any) -> bool:
    return isinstance(cell, np.ndarray)  # `whole_cells` leaves no other arrays


def holds_arrays(column: pd.Series) -> bool:
    """Judged by the first cell that is there."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return is_nested(column.dtype.pyarrow_dtype)
    first = next((v for v in column if not _is_missing(v)), None) if column.dtype == object else None
    return isinstance(first, list | tuple) or _is_array(first)


def whole_cells(cells: Cells) -> list[Any]:
    """Each cell as a numeric array, str, Path, bytes or a list of those, and None where it is missing."""
    column, result = cells.values, []
    if isinstance(column.dtype, pd.ArrowDtype) and holds_arrays(column):
        values = arrow_cells(pa.array(column))
    else:
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(dtype=object)
    for row, value in enumerate(values):
        try:
            result.append(None if _is_missing(value) else _converted(value))
        except TypeError:
            raise cells.refuse(
                row,
                "which is not an array of real numbers, a list, text, a path or bytes. Convert it to one.",
            ) from None
    return result


def _is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or value is pd.NA or value is pd.NaT


def _is_array(value: Any) -> bool:
    has_protocol = hasattr(value, "__array__") or hasattr(value, "__array_interface__")
    return has_protocol and not isinstance(value, np.generic)


def _converted(value: Any) -> Any:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    if isinstance(value, PurePath):
        return Path(value)
    if hasattr(value, "detach"):  # a tensor, on any device
        value = value.detach().cpu()
        value = (value.float() if "bfloat" in str(value.dtype) else value).numpy()
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError, TypeError):  # a list of unequal items, or of tensors
        array = objects(value)
    if array.dtype.kind in _NUMERIC:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if not array.ndim or array.dtype.kind not in "OUS":
        raise TypeError
    items = [np.array(np.nan) if _is_missing(item) else _converted(item) for item in value]
    uniform = all(is_numeric(item) and item.shape == items[0].shape for item in items)
    return np.array(items) if uniform else items


def digests(values: Sequence[Any]) -> np.ndarray:
    """A 48-bit hash of each cell, as a float. Single precision lets a copy survive a trip through a file."""
    with np.errstate(over="ignore"):
        return np.array([int.from_bytes(_digest(value)[:6], "little") for value in values], dtype=float)


def _digest(value: Any) -> bytes:
    if is_numeric(value):
        single = value.astype("<f4") + np.float32(0)  # −0 becomes 0
        content = str(value.shape).encode() + single.tobytes()
    elif isinstance(value, list):
        content = b"".join(map(_digest, value))
    else:
        content = value if isinstance(value, bytes) else str(value).encode(errors="surrogatepass")
    return hashlib.sha256(content).digest()


def memory_of(value: Any) -> int:
    """Bytes, roughly."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.nbytes
    if isinstance(value, np.ndarray | list):
        return sum(_OBJECT_BYTES + memory_of(item) for item in value)
    return len(value if isinstance(value, bytes) else str(value))


def is_nested(kind: pa.DataType) -> bool:
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.FixedShapeTensorType
    return isinstance(kind, lists) and not pa.types.is_map(kind)


def arrow_cells(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """A nested Arrow column as one object for each row, keeping the shapes and the type of the numbers."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    result, present = np.full(len(column), None), column.drop_null()
    if len(present):
        result[column.is_valid().to_numpy(zero_copy_only=False)] = objects(_arrow_values(present))
    return result


def _arrow_values(column: pa.Array) -> np.ndarray:
    """(rows, ...) if the cells have one shape, and objects otherwise."""
    if isinstance(column.type, pa.FixedShapeTensorType):
        flat, order = _arrow_values(column.storage), column.type.permutation
        stored = flat.reshape(len(column), *column.type.shape)
        return stored.transpose(0, *(axis + 1 for axis in order)) if order else stored
    if not is_nested(column.type) or column.null_count or not len(column):
        return column.to_numpy(zero_copy_only=False)
    lengths, inner = column.value_lengths().to_numpy(), _arrow_values(column.flatten())
    if np.ptp(lengths):
        return objects(np.split(inner, lengths.cumsum()[:-1]))
    return inner.reshape(len(column), lengths[0], *inner.shape[1:])
