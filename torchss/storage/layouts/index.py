"""The stored form of a pandas index: a range, or its levels as an Arrow stream, which holds no code."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa


def write_index(index: pd.Index) -> dict[str, Any] | None:
    """None for an index that would not come back the same, such as one that mixes numbers and text."""
    names = [name if name is None or isinstance(name, int) else str(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "bounds": [index.start, index.stop, index.step]}
    levels = index.set_names([str(level) for level in range(index.nlevels)]).to_frame(index=False)
    try:
        table = pa.Table.from_pandas(levels, preserve_index=False, nthreads=1)
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        stored = {"names": names, "levels": np.frombuffer(sink.getvalue(), dtype=np.uint8)}
        return stored if read_index(stored).equals(index) else None
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return None


def read_index(stored: dict[str, Any]) -> pd.Index:
    """The index that `write_index` was given."""
    if "bounds" in stored:
        return pd.RangeIndex(*stored["bounds"]).set_names(stored["names"])
    levels = pa.ipc.open_stream(stored["levels"].tobytes()).read_all().to_pandas(use_threads=False)
    if levels.shape[1] > 1:
        return pd.MultiIndex.from_frame(levels, names=stored["names"])
    return pd.Index(levels["0"]).set_names(stored["names"])
