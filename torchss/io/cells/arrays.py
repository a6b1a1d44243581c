"""Whole cells: arrays, tensors, lists, text, paths and bytes.

A cell may hold more than one number or label, such as an image, an embedding or a note. This module brings
such cells from pandas, torch and Arrow to a few plain types, and hashes them so that copies of a row can be
found.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchss.io.cells.values import Cells

_NUMERIC_KINDS = "biuf"  # NumPy's booleans, integers and floats
_DIGEST_BYTES = 6  # a float64 holds 48 bits exactly
_FILE_FIELDS = {"bytes", "path"}  # of an image or a sound, as Hugging Face stores it
_OBJECT_BYTES = 64  # roughly what Python adds to each object


def whole_cells(cells: Cells) -> list[Any]:
    """Each cell as a numeric array, str, Path, bytes or a list of those, and None where it is missing."""
    column = cells.values
    result = []
    if isinstance(column.dtype, pd.ArrowDtype) and holds_arrays(column):
        values = arrow_cells(pa.array(column))
    elif isinstance(column.dtype, np.dtype):
        values = column.to_numpy()
    else:
        values = column.to_numpy(dtype=object)
    for row, value in enumerate(values):
        if isinstance(value, Mapping) and set(value) == _FILE_FIELDS:
            value = _file_cell(value)
        try:
            result.append(None if _is_missing(value) else _converted(value))
        except TypeError:
            raise cells.refuse(
                row,
                "which is not an array of real numbers, a list, text, a path or bytes. Convert it to one.",
            ) from None
    return result


def holds_arrays(column: pd.Series) -> bool:
    """Whether a column's cells are arrays or lists, judged by the first that is not missing."""
    if isinstance(column.dtype, pd.ArrowDtype):
        return is_nested(column.dtype.pyarrow_dtype)
    if column.dtype != object:
        return False
    first = next((cell for cell in column if not _is_missing(cell)), None)
    return isinstance(first, list | tuple) or _is_array(first)


def objects(values: Sequence[Any] | np.ndarray) -> np.ndarray:
    """A one-dimensional array with one object for each row, whatever the shapes of those objects."""
    return np.fromiter(values, dtype=object, count=len(values))


def is_numeric(cell: Any) -> bool:
    """Whether a cell that `whole_cells` returned is an array of numbers."""
    return isinstance(cell, np.ndarray)  # `whole_cells` leaves no other arrays


def tensor_values(tensor: Any) -> np.ndarray:
    """A torch tensor on any device, as an array."""
    tensor = tensor.detach().cpu()
    if "bfloat" in str(tensor.dtype):  # NumPy has no such type
        tensor = tensor.float()
    return tensor.numpy()


def _is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or value is pd.NA or value is pd.NaT


def _is_array(value: Any) -> bool:
    has_protocol = hasattr(value, "__array__") or hasattr(value, "__array_interface__")
    return has_protocol and not isinstance(value, np.generic)


def _converted(value: Any) -> Any:
    """One cell as `whole_cells` describes it. Raises TypeError if it is none of those things."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    if isinstance(value, PurePath):
        return Path(value)
    if hasattr(value, "detach"):
        value = tensor_values(value)
    try:
        array = np.asarray(value)
    except (ValueError, RuntimeError, TypeError):  # a list of unequal items, or of tensors
        array = objects(value)
    if array.dtype.kind in _NUMERIC_KINDS:
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    if not array.ndim or array.dtype.kind not in "OUS":
        raise TypeError
    items = [np.array(np.nan) if _is_missing(item) else _converted(item) for item in value]
    uniform = all(is_numeric(item) and item.shape == items[0].shape for item in items)
    return np.array(items) if uniform else items


def digests(values: Sequence[Any]) -> np.ndarray:
    """A 48-bit hash of each cell, as a float. Single precision lets a copy survive a trip through a file."""
    with np.errstate(over="ignore"):
        hashes = [_digest(value)[:_DIGEST_BYTES] for value in values]
    return np.array([int.from_bytes(each, "little") for each in hashes], dtype=float)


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
    """Roughly how many bytes a cell, or an array of cells, takes."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.nbytes
    if isinstance(value, np.ndarray | list):
        return sum(_OBJECT_BYTES + memory_of(item) for item in value)
    return len(value if isinstance(value, bytes) else str(value))


def is_nested(kind: pa.DataType) -> bool:
    """Whether an Arrow type is a list or a tensor."""
    if isinstance(kind, pa.ExtensionType):  # such as Hugging Face's Array2D
        return is_nested(kind.storage_type)
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType | pa.FixedShapeTensorType
    return isinstance(kind, lists) and not pa.types.is_map(kind)


def is_file(kind: pa.DataType) -> bool:
    """Whether an Arrow type holds files, each as its content or its path."""
    return pa.types.is_struct(kind) and {entry.name for entry in kind} == _FILE_FIELDS


def _file_cell(file: Mapping[str, Any] | None) -> bytes | Path | None:
    """The content if it is stored, since the path may then be a bare name. Otherwise the path."""
    if file is None:
        return None
    if file["bytes"] is not None:
        return file["bytes"]
    return Path(file["path"]) if file["path"] else None


def arrow_cells(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """A nested Arrow column as one object for each row, keeping the shapes and the type of the numbers."""
    if is_file(column.type):
        return objects([_file_cell(file) for file in column.to_pylist()])
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if isinstance(column.type, pa.ExtensionType):
        column = column.storage
    result = np.full(len(column), None)
    present = column.drop_null()
    if len(present):
        result[column.is_valid().to_numpy(zero_copy_only=False)] = objects(_arrow_values(present))
    return result


def _arrow_values(column: pa.Array) -> np.ndarray:
    """An Arrow column as an array of shape (rows, ...) if its cells have one shape, and of objects otherwise."""
    if isinstance(column.type, pa.FixedShapeTensorType):
        flat = _arrow_values(column.storage)
        order = column.type.permutation
        stored = flat.reshape(len(column), *column.type.shape)
        return stored.transpose(0, *(axis + 1 for axis in order)) if order else stored
    if is_file(column.type):  # in a list of images
        return arrow_cells(column)
    if not is_nested(column.type) or column.null_count or not len(column):
        return column.to_numpy(zero_copy_only=False)
    lengths = column.value_lengths().to_numpy()
    inner = _arrow_values(column.flatten())
    if lengths.min() != lengths.max():
        return objects(np.split(inner, lengths.cumsum()[:-1]))
    return inner.reshape(len(column), lengths[0], *inner.shape[1:])
