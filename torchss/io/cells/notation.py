"""Numbers written as text, with a decimal point or a decimal comma."""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from torchss.errors import InputError
from torchss.io.table import Table

# MERGED: Numbers written as text, with a decimal point or a decimal comma.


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


# MERGED: What a single cell may say in place of a value: nothing, yes or no, or a spreadsheet's error.


MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n"})
TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
DASHES = frozenset({"-", "--", "\u2013", "\u2014", "\u2212"})
UNCALCULATED = "#UNCALCULATED!"  # stands in for a formula whose value the workbook does not hold
ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!", UNCALCULATED}
)


def are_values(texts: list[str]) -> bool:
    """Whether these are numbers, dates or answers. Beside a single value, a dash may well be its opposite."""
    plain = all(is_number(text) or is_date(text) or text.casefold() in TRUTH for text in texts)
    return len(texts) > 1 and plain


def trim(value: Any) -> Any:
    if isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, bytes):
        with suppress(UnicodeError):
            value = value.decode()
    if isinstance(value, str):
        text = " ".join(unicodedata.normalize("NFC", value).split())  # any run of spaces is one space
        return None if text.casefold() in MISSING else text
    return None if pd.isna(value) is True else value


# MERGED: Dates, as days since 1970.


_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = r"(?:[T ,]+\d{1,2}:\d{2}.*)?"
_NUMERIC = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(?:\d{{4}}|\d{{2}}){_TIME}")
_ONE_READING = re.compile(
    rf"(?:\d{{4}}([-/.])\d{{1,2}}\1\d{{1,2}}|\d{{1,2}}[- ]?{_MONTH}[- ,]*\d{{2,4}}"
    rf"|{_MONTH}\.? \d{{1,2}},? \d{{4}}){_TIME}",
    re.IGNORECASE,
)


def is_date(text: str) -> bool:
    return bool(_NUMERIC.fullmatch(text) or _ONE_READING.fullmatch(text))


def days(moments: pd.Series) -> np.ndarray:
    elapsed = pd.to_datetime(moments, utc=True) - pd.Timestamp(0, unit="s", tz="UTC")
    return (elapsed / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)


def possible_orders(texts: list[str]) -> list[bool]:
    """The values of day_first under which every cell is a date. One value if they give the same dates."""
    pairs = [(int(m[1]), int(m[3])) for m in map(_NUMERIC.fullmatch, texts) if m]
    if all(first == second for first, second in pairs):
        return [False]
    return [day_first for day_first in (False, True) if all(pair[day_first] <= 12 for pair in pairs)]


def read_dates(texts: list[str], day_first: bool) -> np.ndarray:
    """Days for each cell, NaN where it is no date."""
    result = np.full(len(texts), np.nan)
    cells = pd.Series(texts, dtype=object)
    for pattern, order in ((_NUMERIC, day_first), (_ONE_READING, False)):
        chosen = np.array([bool(pattern.fullmatch(text)) for text in texts], dtype=bool)
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(cells[chosen], format="mixed", dayfirst=order, errors="coerce", utc=True)
        result[chosen] = days(moments)
    return result


# MERGED: Numbers that carry a currency, a percent sign or a unit.


_CURRENCY = (
    r"[A-Z]{0,2}[$£¥\u20a0-\u20bf]|kr\.?|Rs\.?|Fr\."
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|KRW|SGD|HKD"
)
_DIGITS = r"[.,]?\d(?:[\d.,' \u2019]*\d)?(?:[eE][+-]?\d+)?"
_SIGN = r"[-+\u2212\u2013]?"
_UNIT = rf"{_CURRENCY}|[%‰]|mm Hg|(?:° ?)?[^\W\d_]+[23]?\.?(?:(?:/| per )[\w.^]+)*|°|(?:/|per )[\w.^]+"
_BEFORE = re.compile(rf"(?P<sign>{_SIGN}) ?(?P<unit>{_CURRENCY}) ?(?P<number>{_SIGN}{_DIGITS})")
_AFTER = re.compile(rf"(?P<sign>)(?P<number>{_SIGN}{_DIGITS}) ?(?P<unit>{_UNIT})")
_BRACKETED = re.compile(r"([^\d(]*)\((.+)\)")  # an accountant's minus: ($5) or $(5)
_LABEL_ENDING = re.compile(r"\d(?:[A-Za-z]|st|nd|rd|th)$")  # ward 3B, the 40s, 5th


def split_unit(text: str) -> tuple[str, str]:
    """The number as written, and its unit in one spelling. Any other cell comes back whole, with no unit."""
    bracketed = _BRACKETED.fullmatch(text)
    inner = bracketed[1] + bracketed[2] if bracketed else text
    match = _BEFORE.fullmatch(inner) or _AFTER.fullmatch(inner)
    if match is None or is_number(inner) or (bracketed and not re.fullmatch(f"{_CURRENCY}|%", match["unit"])):
        return text, ""
    number, unit = ("-" if bracketed else "") + match["sign"] + match["number"], match["unit"]
    if not is_number(number):
        return text, ""
    if len(unit) > 2 and unit.isalpha():  # 1 year and 2 years, but not m and ms
        unit = unit.removesuffix("s")
    return number, unit.lower() if len(unit) > 1 else unit


def share_a_unit(texts: Iterable[str]) -> bool:
    """Whether every cell is plainly an amount of one thing, and not a label that starts with a digit."""
    units = set()
    for text in texts:
        units.add("" if _LABEL_ENDING.search(text) else split_unit(text)[1])
        if "" in units or len(units) > 1:
            return False
    return bool(units)


def describe_unit(unit: str) -> str:
    return f"the unit {unit!r}" if unit else "no unit"


def require_same_units(first: Table, second: Table) -> None:
    """To be called once both tables have been read."""
    for name, unit in first.units.items():
        other = second.units.get(second.find(name) or name, unit)
        if other != unit:
            raise InputError(
                f"Column {name!r} has {describe_unit(unit)} in {first.name} and {describe_unit(other)} in "
                f"{second.name}. Write it the same way in both, converting the numbers if the units differ."
            )
