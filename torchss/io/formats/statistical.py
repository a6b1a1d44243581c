"""The files of statistical packages: Stata, SPSS and SAS.

These store a category as a code with a value label. Cells stay the stored codes, and the table
carries the labels, so that a user can name an arm by either. A variable label describes a whole column.
"""

from io import BytesIO
from typing import Any

import pandas as pd

from torchss.errors import InputError
from torchss.io.table import Table, frame_table

_TRANSPORT_ZERO = 16.0**-65  # what pandas makes of a zero in IBM's floating point


def open_stata(content: bytes, name: str) -> Table:
    """A .dta file as a table, with its value labels."""
    with pd.read_stata(BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        variable_labels = reader.variable_labels()
    table = frame_table(frame, name)
    table.describe_columns(map(variable_labels.get, table.columns))
    if not label_sets:
        return table
    for column, shown in _labelled_columns(content, table.columns).items():
        codes = frame[column].dropna().drop_duplicates()
        if shown is None:
            labels = _repeating_labels(column, codes, label_sets)
            if not labels:
                table.notes.append(f"{name}: the value labels of {column!r} repeat, and are not used.")
        else:
            labels = {code: shown[row] for row, code in codes.items() if isinstance(shown[row], str)}
        if labels:
            table.value_labels[column] = {float(code): text for code, text in labels.items()}
    return table


def _repeating_labels(column: str, codes: pd.Series, label_sets: dict[str, Any]) -> dict[Any, str]:
    """The label set of a column in which two codes share a label, or nothing if it cannot be told.

    pandas does not say which set a column has. It must be one that repeats a label among these codes.
    """
    candidates = {}
    for set_name, labels in label_sets.items():
        shown = {labels.get(code, code) for code in codes}
        if len(shown) < len(codes):
            candidates[set_name] = labels
    if column in candidates:
        return candidates[column]
    return next(iter(candidates.values())) if len(candidates) == 1 else {}


def _labelled_columns(content: bytes, columns: list[str]) -> dict[str, pd.Series | None]:
    """The columns that have value labels: each as its labels, or None if two of its codes share one.

    pandas refuses to read shared labels and does not say in which column, so those are found by bisection.
    """
    try:
        return dict(pd.read_stata(BytesIO(content), columns=columns).select_dtypes("category").items())
    except ValueError:
        if len(columns) == 1:
            return {columns[0]: None}
    half = len(columns) // 2
    return _labelled_columns(content, columns[:half]) | _labelled_columns(content, columns[half:])


def open_spss(content: bytes, name: str, encoding: str | None) -> Table:
    """A .sav file as a table, with its value labels. Values that it declares missing are emptied, with a note."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{name} is an SPSS file. To read it: pip install 'torchss[spss]'.") from None
    frame, metadata = pyreadstat.read_sav(BytesIO(content), encoding=encoding, user_missing=True)
    notes = []
    missing: dict[str, list[Any]] = metadata.missing_ranges
    for column, ranges in missing.items():
        for bounds in ranges:
            low = bounds["lo"]
            high = bounds["hi"]
            cells = frame[column]
            declared = cells == low if low == high else cells.between(low, high)
            if declared.any():
                frame[column] = cells.mask(declared)
                codes = repr(low) if low == high else f"{low!r} to {high!r}"
                notes.append(f"{name} declares {codes} missing in {column!r} ({declared.sum():,} cells).")
    table = frame_table(frame, name)
    table.notes = notes
    table.describe_columns(metadata.column_labels)
    for column, labels in metadata.variable_value_labels.items():
        ranges = missing.get(column, [])
        kept: dict[float | str, str] = {
            code if isinstance(code, str) else float(code): text
            for code, text in labels.items()
            if not any(bounds["lo"] <= code <= bounds["hi"] for bounds in ranges)
        }
        if kept:
            table.value_labels[column] = kept
    return table


def open_sas(content: bytes, name: str, transport: bool, encoding: str | None) -> Table:
    """A .sas7bdat file, or a transport (.xpt) file, as a table."""
    encoding = encoding or "latin-1"
    kind = "xport" if transport else "sas7bdat"
    with pd.read_sas(BytesIO(content), format=kind, encoding=encoding, iterator=True) as reader:
        frame = reader.read()
        if transport:
            labels = [entry["label"] for entry in reader.fields]
        else:
            labels = [column.label for column in reader.columns]
    if transport:
        for column, values in frame.select_dtypes("float").items():
            frame[column] = values.mask(values.abs() == _TRANSPORT_ZERO, 0.0)
    table = frame_table(frame, name)
    table.describe_columns(
        text.decode(encoding, errors="replace") if isinstance(text, bytes) else text for text in labels
    )
    return table
