"""The one shape that every input takes once opened: named columns, read in batches from parts."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pandas as pd

from torchss.errors import InputError

UNNAMED = "(unnamed column {})"


class Part(Protocol):
    """A piece of a table that can be read on its own, any number of times."""

    name: str

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]: ...


@dataclass
class FramePart:
    name: str
    frame: pd.DataFrame
    footer_rows: int = 0  # that were taken off its end

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        selected = self.frame[list(columns)]
        for start in range(0, len(selected), size):
            yield selected.iloc[start : start + size]


@dataclass
class Table:
    name: str
    columns: list[str]
    parts: list[Part]
    streamed: bool = False
    decimal: str | None = None  # stated by the user
    likely_decimal: str | None = None  # shown by other cells of the file; "?" if a point cannot be assumed
    day_first: bool | None = None
    notes: list[str] = field(default_factory=list)
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)  # by column and code
    index_columns: list[str] = field(default_factory=list)  # found by name, but not among `columns`
    missing: dict[str, list[str | float]] = field(default_factory=dict)  # by column, stated by the user
    # Settled by the first batch of a column that shows it, so that later batches are read the same way:
    units: dict[str, str] = field(default_factory=dict)  # "" for plain numbers
    dash_is_missing: dict[str, bool] = field(default_factory=dict)

    def __post_init__(self) -> None:
        repeated = [name for name, count in Counter(self.columns).items() if count > 1]
        if repeated:
            raise InputError(
                f"Duplicate column name {repeated[0]!r} in {self.name}. Rename or remove one of the copies."
            )

    def note(self, text: str) -> None:
        """Once, however many batches give cause."""
        if (line := f"{self.name}: {text}") not in self.notes:
            self.notes.append(line)

    def find(self, wanted: Hashable) -> str | None:
        """The column meant by a name: an exact match, else the one that differs in case or spaces."""
        names = self.columns + self.index_columns
        if str(wanted) in names:
            return str(wanted)
        matches = [name for name in names if fold_name(name) == fold_name(str(wanted))]
        if len(matches) > 1:
            raise InputError(f"{wanted!r} could mean any of {matches} in {self.name}. Give the exact name.")
        return matches[0] if matches else None

    def require(self, wanted: Hashable, role: str) -> str:
        found = self.find(wanted)
        if found is None:
            raise InputError(
                f"The {role} column {wanted!r} is not in {self.name}. {suggest(str(wanted), self.columns)}"
            )
        return found


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    names = [str(column) for column in frame.columns]
    return Table(name, names, [FramePart(name, frame.set_axis(names, axis=1))])


def fold_name(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").split()).casefold()


def suggest(wanted: str, names: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(wanted, names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from {', '.join(map(repr, names[:20]))}{', ...' if len(names) > 20 else ''}."


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Index of the first row that is filled like a header: titles and notes above it fill few cells."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    return next(index for index, count in enumerate(filled) if count > max(filled) / 2)


def header_names(cells: Sequence[str], width: int) -> list[str]:
    padded = [*cells, *[""] * width][:width]
    return [cell.strip(" \t\r\n\xa0\ufeff") or UNNAMED.format(index + 1) for index, cell in enumerate(padded)]


def is_unnamed(name: str) -> bool:
    return name.startswith(UNNAMED[:-3])
