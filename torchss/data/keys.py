"""Match the keys of a labels table to the rows of the data, however each file typed them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchss.io.cells import Cells, label
from torchss.io.table import Table

_WHOLE = re.compile(r"\+?0*(\d+?)(?:[.,]0*)?")
_MOST_SHOWN = 5


def key_cells(values: pd.Series, part: str) -> Cells:
    """Apart from their table's reading options: a key of 999 is no code for a missing value."""
    return Cells(values, Table(part, [], []), part)


def written_keys(cells: Cells) -> list[str]:
    """Trimmed text, which is empty for a blank."""
    single = str(cells.values.dtype).lower().startswith(("float32", "float["))
    limit = 2 ** (24 if single else 53)  # past it, a float skips whole numbers
    keys = []
    for row, value in enumerate(cells.values.tolist()):
        if isinstance(value, float) and abs(value) >= limit:
            raise cells.refuse(
                row,
                "a key too long for a floating-point number, so its last digits may be lost. Store the keys as "
                "text, as with pd.read_csv(path, dtype=str).",
            )
        text = "" if pd.isna(value) is True else value if isinstance(value, str) else label(value)
        keys.append(" ".join(unicodedata.normalize("NFKC", text).split()))
    return keys


def loose(key: str) -> str:
    """What is left of a key once a spreadsheet has had its way: 17, 17.0 and 017 meet, as do ab1 and AB1."""
    whole = _WHOLE.fullmatch(key)
    return whole[1] if whole else key.casefold()


def match_keys(wanted: Cells, present: Cells) -> np.ndarray:
    """For each wanted key its row among the present ones, or -1. Text that matches exactly comes first."""
    keys, rows_of = written_keys(present), defaultdict(list)
    for row, key in enumerate(keys):
        if key:
            rows_of[loose(key)].append(row)
    found = np.full(len(wanted.values), -1)
    for index, (key, value) in enumerate(zip(written_keys(wanted), wanted.values, strict=True)):
        rows = rows_of.get(loose(key), [])
        if len(rows) > 1 and isinstance(value, str):
            rows = [row for row in rows if keys[row] == key] or rows
        if len(rows) > 1:
            raise wanted.refuse(
                index,
                f"an ambiguous key: it matches {len(rows):,} rows of {present.part} "
                f"({examples([keys[row] for row in rows])}, in data rows {examples([row + 1 for row in rows])}). "
                "Name a key that is different on every row, or remove the repeated rows.",
            )
        if rows:
            found[index] = rows[0]
    return found


def examples(values: Sequence[object]) -> str:
    return ", ".join(map(repr, values[:_MOST_SHOWN])) + ", ..." * (len(values) > _MOST_SHOWN)
