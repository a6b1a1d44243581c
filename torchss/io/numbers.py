"""Numbers written as text, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable

_GROUPING_SPACES = " \xa0\u202f\u2009'\u2019"
_NORMAL_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-"})


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING_SPACES}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _GROUPING_SPACES),
    ",": str.maketrans(",", ".", "." + _GROUPING_SPACES),
}
_INFINITY = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_DECORATED = re.compile(r"[^\w]{0,3}(?:[A-Z]{3} )?[\d., \xa0]*\d[ \xa0]?[^\d]{0,10}")


def read_number(text: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is no number that way."""
    text = text.translate(_NORMAL_SIGNS)
    if _PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_TO_PLAIN[decimal]))
    return float(text) if _INFINITY.fullmatch(text) else None


def is_number(text: str) -> bool:
    return read_number(text, ".") is not None or read_number(text, ",") is not None


def is_decorated_number(text: str) -> bool:
    """Whether a cell is a number with a bound, unit or currency: <0.5, 12 kg, $3."""
    return _DECORATED.fullmatch(text) is not None


def decimal_evidence(cells: Iterable[str]) -> str | None:
    """The decimal mark shown by cells that read one way only; "?" when they disagree."""
    marks = set()
    for cell in {cell.strip() for cell in cells if "," in cell or "." in cell}:
        readable = [mark for mark in ".," if read_number(cell, mark) is not None]
        if len(readable) == 1:
            marks.add(readable[0])
    return "?" if len(marks) == 2 else next(iter(marks), None)
