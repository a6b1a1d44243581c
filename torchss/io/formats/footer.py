"""Footers: the totals and footnotes below a table, which are not rows of data.

A Total row that is read as data is a huge outlier, and a row of data that is dropped is a lost observation.
So a row is left out, with a note, only on good evidence from its wording or its arithmetic. A row that could
be either is refused. Throughout, `body` is the last rows that are surely data, against which the others are
judged.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Number

import numpy as np
import pandas as pd

from torchss.errors import InputError
from torchss.io.cells.notation import (
    DASHES,
    MISSING,
    is_date,
    is_decorated_number,
    is_number,
    read_number,
    split_unit,
)
from torchss.io.cells.values import Cells
from torchss.io.table import FramePart, Table

TAIL_ROWS = 60  # room for the longest footer, and for enough rows above it to show what data looks like
_LONGEST_FOOTER = 20  # rows; a longer run of sparse rows is data
_SUMMED_COLUMNS = 50  # the first so many settle whether a row holds sums, however wide the table
_FEWEST_TERMS = 5  # a sum of fewer numbers other than zero may equal the next cell by chance
_STANDS_OUT = 2  # times the largest number nearby, which a sum of many rows passes and data seldom does
_PROSE_WORDS = 4  # a label seldom has so many
_TOTAL = r"(?:(?:grand|overall|column|sub)[ -]?)?(?:totals?|totale|sums?|summe|gesamt|mean|average|avg)"
_TOTAL_LABEL = re.compile(rf"{_TOTAL}(?: (?:of|all|for) .*)?\W*(?:\(.*\))?:?", re.IGNORECASE)
_OTHER_LABEL = re.compile(r"(?:all|overall|n|count|median|sd|std|st\.? ?dev|min|max)\W*", re.IGNORECASE)
_FOOTNOTE = re.compile(
    r"(?:(?:data )?sources?|(?:foot)?notes?|abbreviations?|legend|quelle) ?:|[*†‡§©¹²³]+ ?[^\W\d]|# "
    r"|(?:generated|exported|printed|downloaded|extracted) (?:on|by|at|from) |\(?\d+ (?:rows?|records?)\b",
    re.IGNORECASE,
)

Row = Sequence[str]


def count_footer(table: Table, tail: Sequence[Row], above: Callable[[int], Iterable[pd.DataFrame]]) -> int:
    """How many of the last rows to leave out, with a note on each. `above(n)` reads all but the last n."""
    width = len(table.columns)
    rows = [[_tidy(cell) for cell in row] for row in tail]
    n_sure = max(len(rows) - _LONGEST_FOOTER, len(rows) // 2)  # rows too high up to be in a footer
    body = [row for row in rows[:n_sure] if len(row) == width]
    if width < 2 or not body:
        return 0

    # Summary rows are rows[start:end], and footnotes are rows[end:].
    end = len(rows)
    while end > len(body) and _is_footnote(rows[end - 1], body, table.name):
        end -= 1
    start = end
    while start > len(body) and _label(rows[start - 1], body):
        start -= 1
    if start == end and _stands_out(rows[end - 1], rows[: end - 1], table):
        start -= 1
    if start < end:
        found = [_label(row, body) for row in rows[start:end]]
        labels = {label for label in found if label is not None}
        sums = _add_up(table, above(len(rows) - start), labels)
        while start < end and not _is_total(rows[start], body, sums, table):
            start += 1
    for index in range(start, len(rows)):
        kind = "summary row" if index < end else "footnote"
        table.notes.append(f"{table.name}: the {kind} {_quoted(rows[index])} at the end is left out.")
    return len(rows) - start


def without_footer(table: Table, frame: pd.DataFrame) -> Table:
    """The table without its footer, for a table whose one part is this frame."""
    named = frame.set_axis(table.columns, axis=1)
    tail = [list(map(_as_text, row)) for row in named.tail(TAIL_ROWS).to_numpy(dtype=object)]
    n = count_footer(table, tail, lambda n: [named.iloc[:-n]])
    if n == 0:
        return table
    data = named.iloc[:-n].infer_objects()  # a footer's text may have hidden a column's type
    return replace(table, parts=[FramePart(table.name, data, footer_rows=n)])


def _as_text(cell: object) -> str:
    if isinstance(cell, str | Number):
        return str(cell)
    return "" if pd.isna(cell) is True else type(cell).__name__


def _tidy(cell: str) -> str:
    """A cell's text with single spaces, and empty if it marks a missing value."""
    text = " ".join(cell.split())
    return "" if text.casefold() in MISSING or text in DASHES else text


def _quoted(row: Row) -> str:
    return repr(", ".join(filter(None, row))[:80])


def _is_value(text: str) -> bool:
    return is_number(split_unit(text)[0]) or is_date(text)


def _holds_values(body: Sequence[Row], column: int) -> bool:
    """Whether a column of the body holds only numbers and dates."""
    cells = [row[column] for row in body if row[column]]
    return bool(cells) and all(map(_is_value, cells))


def _is_footnote(row: Row, body: Sequence[Row], name: str) -> bool:
    """Whether a row is a remark: it is marked as one ("Source:", "*"), or is prose where data has none."""
    text = row[0]
    words = " ".join(row).split()
    if not text or any(text == other[0] for other in body):
        return False
    marked = bool(_FOOTNOTE.match(text))
    full_width = len(row) == len(body[0])
    if not full_width and marked:
        return True
    if any(map(_is_value, row[1:])):
        return False
    if any(row[1:]) and full_width and not marked:
        return False
    if _holds_values(body, 0):
        return marked or (len(words) > 1 and not _is_value(text) and not is_decorated_number(text))
    if any(len(other[0].split()) >= _PROSE_WORDS for other in body):  # a column of free text
        return False
    if not marked and len(words) >= _PROSE_WORDS and full_width:
        raise InputError(
            f"The row {_quoted(row)} at the end of {name} looks like a footnote. Remove it, or fill in its "
            "other cells if it is data."
        )
    return marked or (len(row) == 1 and len(words) >= _PROSE_WORDS)


def _label(row: Row, body: Sequence[Row]) -> tuple[int, str] | None:
    """The column and text of a cell such as Total, unless rows of data have it too."""
    for column, text in enumerate(row[: len(body[0])]):
        named = _TOTAL_LABEL.fullmatch(text) or _OTHER_LABEL.fullmatch(text)
        if named and all(text.casefold() != other[column].casefold() for other in body):
            return column, text
    return None


def _numbers(row: Row, table: Table) -> dict[int, float]:
    """The finite numbers in a row, by column. The table's likelier decimal mark is tried first."""
    marks = ",." if (table.decimal or table.likely_decimal) == "," else ".,"
    found = {}
    for column, text in enumerate(row[: min(len(table.columns), _SUMMED_COLUMNS)]):
        number, _ = split_unit(text)
        value = read_number(number, marks[0])
        if value is None:
            value = read_number(number, marks[1])
        if value is not None and np.isfinite(value):
            found[column] = value
    return found


def _stands_out(row: Row, before: Sequence[Row], table: Table) -> bool:
    """Whether some number dwarfs those just above it. Only then are the columns added up."""
    others = [_numbers(other, table) for other in before]
    for column, value in _numbers(row, table).items():
        largest = max((abs(other[column]) for other in others if column in other), default=0)
        if abs(value) > _STANDS_OUT * largest:
            return True
    return False


@dataclass
class _Sums:
    """What the columns add up to, over the rows above a possible footer."""

    total: np.ndarray  # by column, NaN unless it holds numbers
    count: np.ndarray
    nonzero: np.ndarray
    levels: set[tuple[int, str]]  # the labels that rows of data have too


def _add_up(table: Table, frames: Iterable[pd.DataFrame], labels: set[tuple[int, str]]) -> _Sums:
    """Sum the numeric columns in one pass, and see which of the labels occur in rows of data."""
    names = table.columns[:_SUMMED_COLUMNS]
    # A copy, so that this trial reading leaves no notes or units in the table.
    scratch = replace(table, notes=[], units={}, dash_is_missing={})
    sums = _Sums(np.zeros(len(names)), np.zeros(len(names)), np.zeros(len(names)), set())
    for frame in frames:
        sums.levels |= {(column, text) for column, text in labels if frame.iloc[:, column].isin([text]).any()}
        for column in np.flatnonzero(~np.isnan(sums.total)):
            try:
                values = Cells(frame[names[column]], scratch, table.name).numbers()
            except InputError:
                sums.total[column] = np.nan
                continue
            sums.total[column] += np.nansum(values)
            sums.count[column] += (~np.isnan(values)).sum()
            sums.nonzero[column] += (np.abs(values) > 0).sum()
    return sums


def _agrees(value: float, exact: float) -> bool:
    """Whether a value equals the exact one, to the digits that it shows."""
    digits = len(np.format_float_positional(value).partition(".")[2])
    return bool(abs(value - exact) <= 0.5 * 10.0**-digits + 1e-9 * abs(exact))


def _is_total(row: Row, body: Sequence[Row], sums: _Sums, table: Table) -> bool:
    """Whether a row is a summary, by its label and by whether its numbers are the columns' sums or means.

    Evidence that suggests a total without settling it raises an error, which leaves the choice to the user.
    """
    label = _label(row, body)
    if label in sums.levels:
        return False
    numbers = {
        column: value
        for column, value in _numbers(row, table).items()
        if sums.nonzero[column] >= _FEWEST_TERMS and not np.isnan(sums.total[column])
    }
    summed = set()
    averaged = set()
    for column, value in numbers.items():
        # A sum of 0 or 1, or a whole-number mean, too easily equals a cell of data.
        if abs(value) > 1 and _agrees(value, sums.total[column]):
            summed.add(column)
        if not value.is_integer() and _agrees(value, sums.total[column] / sums.count[column]):
            averaged.add(column)

    says_total = False
    matched = summed
    if label is not None:
        label_column, text = label
        says_total = bool(_TOTAL_LABEL.fullmatch(text))
        if says_total and (summed or _holds_values(body, label_column)):
            return True
        matched = summed | averaged
    fewest_matches = 1 if says_total else 2
    if len(matched) >= fewest_matches and len(matched) > len(numbers) / 2:
        return True
    has_blanks = not all(row)
    if says_total or len(summed) > 1 or (summed and has_blanks):
        raise InputError(
            f"The row {_quoted(row)} at the end of {table.name} looks like a Total row, which is not data. Remove "
            "it. If it is data, move it to the top."
        )
    return False
