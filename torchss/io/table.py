"""`Table`: the one form that every source takes once it is opened.

A table has named columns, and its rows are read in batches from one or more parts. Cells come as they are
stored, and `cells.values` turns them into numbers, dates or categories.
"""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pandas as pd

from torchss.errors import InputError

_UNNAMED = "(unnamed column "  # followed by the column's number
_MOST_LISTED = 20  # names in a message, which should stay readable for a wide table


class Part(Protocol):
    """A piece of a table that can be read on its own, any number of times."""

    name: str

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]: ...


@dataclass
class FramePart:
    """A part that is held in memory."""

    name: str
    frame: pd.DataFrame
    footer_rows: int = 0  # how many rows of totals and footnotes were taken off its end

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        selected = self.frame[list(columns)]
        for start in range(0, len(selected), size):
            yield selected.iloc[start : start + size]


@dataclass
class Table:
    """An opened source: its columns, its parts, and what is known about how its cells are written."""

    name: str
    columns: list[str]
    parts: list[Part]
    streamed: bool = False  # whether the parts are read from the disk on every pass
    decimal: str | None = None  # stated by the user
    likely_decimal: str | None = None  # shown by other cells of the file; "?" if a point cannot be assumed
    day_first: bool | None = None
    notes: list[str] = field(default_factory=list)
    value_labels: dict[str, dict[float | str, str]] = field(default_factory=dict)  # by column and code
    variable_labels: dict[str, str] = field(default_factory=dict)  # by column, what the file says it holds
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
        """Record something that was done in reading, once however many batches give cause."""
        line = f"{self.name}: {text}"
        if line not in self.notes:
            self.notes.append(line)

    def describe_columns(self, texts: Iterable[str | None]) -> None:
        """Take one variable label for each column. One that is blank or repeats the name says nothing."""
        for name, text in zip(self.columns, texts, strict=False):
            tidy = " ".join((text or "").split())
            if tidy and tidy != name:
                self.variable_labels[name] = tidy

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
        """As `find`, with an error that suggests a name if there is no such column."""
        found = self.find(wanted)
        if found is None:
            raise InputError(
                f"The {role} column {wanted!r} is not in {self.name}. {suggest(str(wanted), self.columns)}"
            )
        return found


def frame_table(frame: pd.DataFrame, name: str) -> Table:
    """A DataFrame as a table. Column names become text."""
    names = [str(column) for column in frame.columns]
    return Table(name, names, [FramePart(name, frame.set_axis(names, axis=1))])


def fold_name(name: str) -> str:
    """A column's name without differences of case, spacing, underscores or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").split()).casefold()


def suggest(wanted: str, names: Sequence[str]) -> str:
    """A sentence for an error message, which offers the nearest name or lists the names."""
    nearest = difflib.get_close_matches(wanted, names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    listed = ", ".join(map(repr, names[:_MOST_LISTED]))
    if len(names) > _MOST_LISTED:
        listed += ", ..."
    return f"Choose from {listed}."


def find_header(rows: Sequence[Sequence[str]]) -> int:
    """Index of the first row that is filled like a header: titles and notes above it fill few cells."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    return next(index for index, count in enumerate(filled) if count > max(filled) / 2)


def header_names(cells: Sequence[str], width: int) -> list[str]:
    """Exactly `width` column names from the cells of a header. An empty cell gets a numbered name."""
    names = []
    for index in range(width):
        cell = cells[index] if index < len(cells) else ""
        names.append(cell.strip(" \t\r\n\xa0\ufeff") or f"{_UNNAMED}{index + 1})")
    return names


def is_unnamed(name: str) -> bool:
    return name.startswith(_UNNAMED)
