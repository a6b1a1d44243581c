"""Values that the user declares to be missing."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from torchss.io.file import Code
from torchss.io.numbers import read_number
from torchss.io.table import Table
from torchss.io.units import split_unit


def declare_missing(table: Table, missing: Sequence[Code] | Mapping[str, Sequence[Code]]) -> None:
    if isinstance(missing, Mapping):
        by_column = {table.require(name, "missing="): list(codes) for name, codes in missing.items()}
        shown = "; ".join(f"{codes} in {name!r}" for name, codes in by_column.items())
    else:
        by_column = {name: list(missing) for name in table.columns + table.index_columns}
        shown = f"{list(missing)} in every column"
    for name, codes in by_column.items():
        if labels := table.value_labels.get(name):  # a label stands for its code
            texts = set(map(_folded, codes))
            codes += [code for code, text in labels.items() if _folded(text) in texts]
            gone = is_declared(pd.Series(list(labels)), codes, ".")
            table.value_labels[name] = {c: labels[c] for c, out in zip(labels, gone, strict=True) if not out}
    table.missing = by_column
    table.notes.append(f"{table.name}: read as missing: {shown}.")


def is_declared(values: pd.Series, codes: Sequence[Code], decimal: str) -> np.ndarray:
    """Which cells equal a code, as numbers or as trimmed text in any letter case."""
    texts = set(map(_folded, codes))
    numbers = {read_number(text, ".") for text in texts} - {None}
    if values.dtype.kind in "iuf":
        precision = np.float32 if "32" in str(values.dtype) and values.dtype.kind == "f" else np.float64
        return np.isin(values.to_numpy(dtype=precision, na_value=np.nan), np.array(list(numbers), precision))
    try:
        positions, distinct = pd.factorize(values)
    except TypeError:  # cells that are arrays
        return np.zeros(len(values), dtype=bool)
    found = [
        _folded(value) in texts or read_number(split_unit(str(value).strip())[0], decimal) in numbers
        for value in distinct
    ]
    return np.array([*found, False])[positions]  # −1 marks a cell that is missing already


def _folded(value: object) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return " ".join(text.split()).casefold().removesuffix(" 00:00:00")
