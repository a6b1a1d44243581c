"""Subheaders: rows of questions, labels or units between the column names and the data.

Qualtrics writes each question's text below the names, and often a row of import IDs. Other tools write labels or
units. Such a row is left out, with a note, only if nothing in it looks like data. A doubtful row stays, and its
words are then refused where numbers belong.
"""

import re
from collections.abc import Mapping, Sequence

from torchss.io.cells.notation import (
    DASHES,
    ERRORS,
    MISSING,
    TRUTH,
    is_date,
    is_decorated_number,
    is_number,
)
from torchss.io.file import File
from torchss.io.table import Table

_MOST_ROWS = 3  # labels, units and types
_COMPARED_ROWS = 100  # of data, which show what each column holds
_FEWEST_SIGNS = 2  # different words that do not fit their columns; one may be a slip in a row of data
_LABEL_LETTERS = 7  # in an average cell; units and types are shorter, and make poor names for columns
_IMPORT_ID = re.compile(r"""\{\s*["']ImportId["']""")
_RULE = re.compile(r"[-=+_ ]{3,}")
_BRACKETED = re.compile(r"\(\D.*\)|\[\D.*\]")
_NO_ANSWER = re.compile(
    r"\?+|unk(nown)?|refused|declined|missing|unsure|unclear|pending|none|n\.?d\.?|not \w+|don.?t know"
)

Row = Sequence[str]


def count_subheader(table: Table, body: Sequence[Row], file: File) -> int:
    """How many of the first rows of `body` to leave out. The table gets a note, and any variable labels."""
    width = len(table.columns)
    rows = [[" ".join(cell.split()) for cell in row] + [""] * (width - len(row)) for row in body]
    import_rows = [index for index, row in enumerate(rows[:_MOST_ROWS]) if _holds_import_ids(row)]
    if import_rows:
        n = import_rows[0] + 1
        has_labels = n > 1
    else:
        data = rows[_MOST_ROWS : _MOST_ROWS + _COMPARED_ROWS]
        codes = _missing_codes(file)
        n = 0
        while data and n < _MOST_ROWS and _describes_columns(rows[n][:width], data, codes):
            n += 1
        has_labels = n > 0 and _holds_labels(rows[0])
    if has_labels:
        table.describe_columns(rows[0])
    if n:
        subject = (
            "the row below the column names is" if n == 1 else f"the {n} rows below the column names are"
        )
        table.note(f"{subject} left out, as labels or units and not data.")
    return n


def _holds_import_ids(row: Row) -> bool:
    return sum(bool(_IMPORT_ID.match(cell)) for cell in row) > len(row) / 2


def _holds_labels(row: Row) -> bool:
    letters = sum(character.isalpha() for cell in row for character in cell)
    return letters >= _LABEL_LETTERS * len(row)


def _missing_codes(file: File) -> set[str]:
    """The user's words for a missing value, in any column."""
    lists = file.missing.values() if isinstance(file.missing, Mapping) else [file.missing or []]
    return {str(code).strip().casefold() for codes in lists for code in codes}


def _is_blank(text: str) -> bool:
    return text.casefold() in MISSING or text in DASHES


def _is_value(text: str) -> bool:
    return is_number(text) or is_date(text) or is_decorated_number(text) or text.casefold() in TRUTH


def _pattern(text: str) -> str:
    """The text without regard to its case or its digits, so that one ID is like the next."""
    return re.sub(r"\d+", "0", text.casefold())


def _describes_columns(row: Row, data: Sequence[Row], codes: set[str]) -> bool:
    """Whether a row has words where the data have numbers or dates, and no cell like those below it."""
    if all(_RULE.fullmatch(cell) or cell in DASHES for cell in row if cell):  # a rule, or no units at all
        return True
    among_values = set()
    among_levels = set()
    for column, text in enumerate(row):
        if _is_blank(text) or text.casefold() in codes or _NO_ANSWER.fullmatch(text.casefold()):
            continue
        if _is_value(text) or text in ERRORS:
            return False
        below = [other[column] for other in data if not _is_blank(other[column])]
        if _pattern(text) in map(_pattern, below):
            return False
        if sum(map(_is_value, below)) > len(below) / 2:
            among_values.add(text)
        elif len(set(below)) < len(below) / 2:
            among_levels.add(text)
    if any(map(_BRACKETED.fullmatch, among_values)):
        return True
    return bool(among_values) and len(among_values | among_levels) >= _FEWEST_SIGNS
