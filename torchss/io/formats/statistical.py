"""The files of Stata, SPSS and SAS. Cells stay the stored codes, and the table carries their labels."""

from io import BytesIO
from numbers import Real
from typing import Any

import pandas as pd

from torchss.errors import InputError
from torchss.io.table import Table, frame_table

_TRANSPORT_ZERO = 16.0**-65  # what pandas makes of a zero in IBM's floating point


def open_stata(content: bytes, name: str) -> Table:
    with pd.read_stata(BytesIO(content), iterator=True, convert_categoricals=False) as reader:
        frame, label_sets = reader.read(), reader.value_labels()
    table = frame_table(frame, name)
    if not label_sets:
        return table
    for column, shown in _labelled_columns(content, table.columns).items():
        codes = frame[column].dropna().drop_duplicates()
        if shown is None:
            # pandas does not say which set a column has, but this one's set repeats a label.
            fitting = {
                key: labels
                for key, labels in label_sets.items()
                if len({labels.get(code, code) for code in codes}) < len(codes)
            }
            labels = fitting.get(column) or (next(iter(fitting.values())) if len(fitting) == 1 else {})
            if not labels:
                table.notes.append(f"{name}: the value labels of {column!r} repeat, and are not used.")
        else:
            labels = {code: shown[row] for row, code in codes.items() if isinstance(shown[row], str)}
        if labels:
            table.value_labels[column] = {float(code): text for code, text in labels.items()}
    return table


def _labelled_columns(content: bytes, columns: list[str]) -> dict[str, pd.Series | None]:
    """Each as its labels, or None if they repeat. pandas refuses those, so they are found by halving."""
    try:
        return dict(pd.read_stata(BytesIO(content), columns=columns).select_dtypes("category").items())
    except ValueError:
        if len(columns) == 1:
            return {columns[0]: None}
    half = len(columns) // 2
    return _labelled_columns(content, columns[:half]) | _labelled_columns(content, columns[half:])


def open_spss(content: bytes, name: str, encoding: str | None) -> Table:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f"{name} is an SPSS file. To read it: pip install 'torchss[spss]'.") from None
    frame, about = pyreadstat.read_sav(BytesIO(content), encoding=encoding, user_missing=True)
    notes = []
    missing: dict[str, list[Any]] = about.missing_ranges
    for column, ranges in missing.items():
        for bounds in ranges:
            low, high, cells = bounds["lo"], bounds["hi"], frame[column]
            declared = cells == low if low == high else cells.between(low, high)
            if declared.any():
                frame[column] = cells.mask(declared)
                codes = repr(low) if low == high else f"{low!r} to {high!r}"
                notes.append(f"{name} declares {codes} missing in {column!r} ({declared.sum():,} cells).")
    table = frame_table(frame, name)
    table.notes = notes
    for column, labels in about.variable_value_labels.items():
        ranges = missing.get(column, [])
        if kept := {
            float(code): text
            for code, text in labels.items()
            if isinstance(code, Real) and not any(bounds["lo"] <= code <= bounds["hi"] for bounds in ranges)
        }:
            table.value_labels[column] = kept
    return table


def open_sas(content: bytes, name: str, transport: bool, encoding: str | None) -> Table:
    frame = pd.read_sas(
        BytesIO(content), format="xport" if transport else "sas7bdat", encoding=encoding or "latin-1"
    )
    if transport:
        for column, values in frame.select_dtypes("float").items():
            frame[column] = values.mask(values.abs() == _TRANSPORT_ZERO, 0.0)
    return frame_table(frame, name)
