"""In-memory tables: pandas, Arrow, polars, Hugging Face datasets, dicts of columns and NumPy arrays.

Each becomes a table with one DataFrame as its part. The Parquet and Feather readers use the conversions from
Arrow too.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchss.errors import InputError
from torchss.io.cells.arrays import arrow_cells, is_file, is_nested, objects, tensor_values
from torchss.io.formats.footer import without_footer
from torchss.io.formats.huggingface import class_names, dataset_rows, is_dataset, without_absent_labels
from torchss.io.table import FramePart, Table, frame_table

_UNNAMED_INDEX = ("__index_level_", "__null_dask_index__")  # how pandas and Dask store an index with no name


def open_memory(source: Any, name: str) -> Table:
    """Any supported object as a table. polars is recognized without importing it."""
    if is_dataset(source):
        source = dataset_rows(source, name)
    if type(source).__module__.startswith("polars.") and hasattr(source, "collect_schema"):
        source = source.lazy().collect().to_arrow()
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {column: source[column] for column in source.dtype.names}
    if isinstance(source, pd.DataFrame):
        frame = source
    elif isinstance(source, Mapping):
        frame = from_columns(source, name)
    elif isinstance(source, np.ndarray) and source.ndim == 2:
        frame = pd.DataFrame(source).infer_objects()
    elif hasattr(source, "__arrow_c_stream__") and not hasattr(source, "dtype"):
        return arrow_table(source if isinstance(source, pa.Table) else pa.table(source), name)
    else:
        raise InputError(
            f"{name.capitalize()} must be a pandas DataFrame or a path, a polars or Arrow table, a Hugging "
            f"Face Dataset, a dict of columns or a 2-D array, not {type(source).__name__}. Convert it, for "
            "example with pandas.DataFrame(values, columns=names)."
        )
    return without_footer(frame_table(frame, name), frame)


def arrow_table(source: pa.Table, name: str) -> Table:
    """An Arrow table as a table, without its footer or its stored index."""
    frame_table(pd.DataFrame(columns=source.schema.names), name)  # refuses duplicate names
    frame = arrow_frame(source)
    return apply_metadata(without_footer(frame_table(frame, name), frame), source.schema)


def arrow_frame(batch: pa.RecordBatch | pa.Table) -> pd.DataFrame:
    """Arrow columns as a DataFrame, in which a list or a tensor becomes one array in each cell."""
    batch = without_absent_labels(batch)
    nested = [entry.name for entry in batch.schema if is_nested(entry.type) or is_file(entry.type)]
    plain = batch.select([name for name in batch.schema.names if name not in nested])
    frame = plain.to_pandas(ignore_metadata=True, use_threads=False, date_as_object=False)
    for name in nested:
        frame[name] = pd.Series(arrow_cells(batch[name]), dtype=object)
    return frame[batch.schema.names] if nested else frame


def apply_metadata(table: Table, schema: pa.Schema) -> Table:
    """Take the names of Hugging Face's classes as value labels, and set aside an index that pandas or Dask stored.

    Such an index is no column of data, though one with a name can be asked for.
    """
    table.value_labels |= class_names(schema)
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    kept = [name for name in table.columns if not name.startswith(_UNNAMED_INDEX)]
    table.columns = [name for name in kept if name not in stored]
    table.index_columns = [name for name in kept if name in stored]
    table.notes += [
        f"{table.name}: {name!r} is the index, and is read only if you name it."
        for name in table.index_columns
    ]
    return table


def has_index(source: Any) -> bool:
    """Whether the source is a DataFrame, or a dict with a pandas column."""
    if isinstance(source, Mapping):
        return any(isinstance(values, pd.Series | pd.DataFrame) for values in source.values())
    return isinstance(source, pd.DataFrame)


def index_of(source: Any, name: str) -> pd.Index | None:
    """The index of the rows that are read from a source, if it has one."""
    if not has_index(source):
        return None
    (part,) = open_memory(source, name).parts
    assert isinstance(part, FramePart)
    return part.frame.index


def from_columns(columns: Mapping[Any, Any], name: str) -> pd.DataFrame:
    """A dict of columns as a DataFrame. Series are aligned by index, and an array's rows become its cells."""
    index = _common_index(columns, name)
    series = {}
    for key, values in columns.items():
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(index):
            values = values.reindex(index)
        if isinstance(values, str | bytes | Mapping | set) or not hasattr(values, "__len__"):
            raise InputError(
                f"Column {key!r} of {name} is a {type(values).__name__}. Give a list or an array."
            )
        if hasattr(values, "detach"):
            values = tensor_values(values)
        elif isinstance(values, pa.Array | pa.ChunkedArray):
            values = arrow_frame(pa.table({"cells": values}))["cells"]
        if getattr(values, "ndim", 1) > 1:
            values = objects(np.asarray(values))
        series[key] = pd.Series(values).reset_index(drop=True)
    lengths = {len(values): key for key, values in series.items()}
    if len(lengths) > 1:
        shown = ", ".join(f"{key!r} has {length:,}" for length, key in lengths.items())
        raise InputError(
            f"The columns of {name} differ in length: {shown}. Give each one value for every row."
        )
    frame = pd.DataFrame(series)
    return frame if index is None else frame.set_axis(index)


def _common_index(columns: Mapping[Any, Any], name: str) -> pd.Index | None:
    """The index of the first of the longest Series. A shorter one is blank in the rows that it lacks."""
    indexes = {key: one.index for key, one in columns.items() if isinstance(one, pd.Series | pd.DataFrame)}
    if not indexes:
        return None
    longest = max(indexes, key=lambda key: len(indexes[key]))
    common = indexes[longest]
    plain = [key for key in columns if key not in indexes]
    for key, index in indexes.items():
        if index.equals(common):
            continue
        if not (index.is_unique and common.is_unique):
            problem = "their indexes differ and repeat values"
        elif index.nlevels != common.nlevels or not index.isin(common).all():
            problem = "each has index values that the other lacks"
        elif plain and len(index) == len(common):
            problem = f"they are in different orders, and {plain[0]!r} has no index to say which it follows"
        else:
            continue
        raise InputError(
            f"The columns {longest!r} and {key!r} of {name} cannot be aligned: {problem}. Give every column "
            "the same index, or pass arrays (.to_numpy()) if the rows are in the same order."
        )
    return common
