"""Notation: how numbers, missing values, dates and units are written as text.

These functions say what a piece of text can mean. Where it can mean two things, as 1,234 and 01/02/2024 can,
they take the reading as an argument. `values.Cells` chooses that reading from the whole column, or asks the
user.
"""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from torchss.errors import InputError
from torchss.io.table import Table

# Numbers


# Spaces and apostrophes that separate thousands, whichever the decimal mark is.
_GROUPING_SPACES = " \xa0\u202f\u2009'\u2019"
_NORMAL_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-"})  # the minus sign and the en dash


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    """A number with this decimal mark, whose thousands may be separated by `grouping` or by spaces."""
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING_SPACES}]\d{{3}})+"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER_BY_DECIMAL = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("", "", "," + _GROUPING_SPACES),
    ",": str.maketrans(",", ".", "." + _GROUPING_SPACES),
}
_INFINITY = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_DECORATED = re.compile(r"[^\w]{0,3}(?:[A-Z]{3} )?[\d., \xa0]*\d[ \xa0]?[^\d]{0,10}")


def read_number(text: str, decimal: str) -> float | None:
    """The value of a cell under one decimal mark, or None if it is no number that way."""
    text = text.translate(_NORMAL_SIGNS)
    if _NUMBER_BY_DECIMAL[decimal].fullmatch(text):
        return float(text.translate(_TO_PLAIN[decimal]))
    return float(text) if _INFINITY.fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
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


# Marks in place of a number: missing, yes or no, and a spreadsheet's errors


MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n"})
TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
DASHES = frozenset({"-", "--", "\u2013", "\u2014", "\u2212"})
UNCALCULATED = "#UNCALCULATED!"  # our name for a formula whose value the workbook does not hold
ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!", UNCALCULATED}
)


def are_values(texts: list[str]) -> bool:
    """Whether these are numbers, dates or answers. Beside a single value, a dash may well be its opposite."""
    plain = all(is_number(text) or is_date(text) or text.casefold() in TRUTH for text in texts)
    return len(texts) > 1 and plain


def trim(value: Any) -> Any:
    """A cell in its plain form: None if it is missing, text with tidy spaces, and a Decimal as a number."""
    if isinstance(value, Decimal):
        is_whole = value.is_finite() and value == int(value)
        value = int(value) if is_whole else float(value)
    if isinstance(value, bytes):
        with suppress(UnicodeError):
            value = value.decode()
    if isinstance(value, str):
        text = " ".join(unicodedata.normalize("NFC", value).split())  # any run of spaces is one space
        return None if text.casefold() in MISSING else text
    return None if pd.isna(value) is True else value


# Dates


_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_TIME = r"(?:[T ,]+\d{1,2}:\d{2}.*)?"
# 01/02/2024, in which the day or the month may come first.
_NUMERIC_DATE = re.compile(rf"(\d{{1,2}})([-/.])(\d{{1,2}})\2(?:\d{{4}}|\d{{2}}){_TIME}")
# 2024-02-01, 1 Feb 2024 or Feb 1, 2024.
_UNAMBIGUOUS_DATE = re.compile(
    rf"(?:\d{{4}}([-/.])\d{{1,2}}\1\d{{1,2}}|\d{{1,2}}[- ]?{_MONTH}[- ,]*\d{{2,4}}"
    rf"|{_MONTH}\.? \d{{1,2}},? \d{{4}}){_TIME}",
    re.IGNORECASE,
)
_YEAR = re.compile(r"[^:]*?(?<!\d)(\d{4})(?!\d)")  # four digits before any time of day
_CYCLE_YEARS = 400  # after which the Gregorian calendar repeats
_CYCLE_DAYS = 146_097
_FIRST_SAFE_YEAR = 1800  # of a whole cycle that timestamps in nanoseconds can hold


def is_date(text: str) -> bool:
    return bool(_NUMERIC_DATE.fullmatch(text) or _UNAMBIGUOUS_DATE.fullmatch(text))


def days(moments: pd.Series) -> np.ndarray:
    """Timestamps as days since the start of 1970 in UTC, with NaN where they are missing."""
    # NumPy keeps the timestamps' own unit. pandas 2 would go through nanoseconds, which overflow after 2262.
    if isinstance(moments.dtype, pd.PeriodDtype):
        stamps = moments.array.asfreq("s", how="start").asi8.view("datetime64[s]")
    else:
        stamps = pa.array(moments, from_pandas=True).to_numpy(zero_copy_only=False)
    return (stamps - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def possible_orders(texts: list[str]) -> list[bool]:
    """The values of day_first under which every cell is a date. One value if they give the same dates."""
    matches = [match for match in map(_NUMERIC_DATE.fullmatch, texts) if match]
    firsts = [int(match[1]) for match in matches]
    seconds = [int(match[3]) for match in matches]
    if firsts == seconds:
        return [False]
    orders = []
    if max(firsts) <= 12:
        orders.append(False)
    if max(seconds) <= 12:
        orders.append(True)
    return orders


def read_dates(texts: list[str], day_first: bool) -> np.ndarray:
    """Days since 1970 for each cell, and NaN where it is no date."""
    result = np.full(len(texts), np.nan)
    moved = [_in_safe_years(text) for text in texts]
    cells = pd.Series([text for text, _ in moved], dtype=object)
    for pattern, order in ((_NUMERIC_DATE, day_first), (_UNAMBIGUOUS_DATE, False)):
        chosen = np.array([bool(pattern.fullmatch(text)) for text in texts], dtype=bool)
        with warnings.catch_warnings(action="ignore"):
            moments = pd.to_datetime(cells[chosen], format="mixed", dayfirst=order, errors="coerce", utc=True)
        result[chosen] = days(moments)
    return result + _CYCLE_DAYS * np.array([cycles for _, cycles in moved])


def _in_safe_years(text: str) -> tuple[str, int]:
    """The date moved back by whole cycles of the calendar to a year that pandas 2 reads, and how many cycles."""
    year = _YEAR.match(text)
    if year is None or pd.Timestamp.min.year < int(year[1]) < pd.Timestamp.max.year:
        return text, 0
    cycles, offset = divmod(int(year[1]) - _FIRST_SAFE_YEAR, _CYCLE_YEARS)
    return f"{text[: year.start(1)]}{_FIRST_SAFE_YEAR + offset}{text[year.end(1) :]}", cycles


# Units, currencies and percent signs


_CURRENCY = (
    r"[A-Z]{0,2}[$£¥\u20a0-\u20bf]|kr\.?|Rs\.?|Fr\."
    r"|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR|KRW|SGD|HKD"
)
_DIGITS = r"[.,]?\d(?:[\d.,' \u2019]*\d)?(?:[eE][+-]?\d+)?"
_SIGN = r"[-+\u2212\u2013]?"
# A currency, %, or a word with an optional power and denominators: kg, °C, m2, mg/dL, per day.
_UNIT = rf"{_CURRENCY}|[%‰]|mm Hg|(?:° ?)?[^\W\d_]+[23]?\.?(?:(?:/| per )[\w.^]+)*|°|(?:/|per )[\w.^]+"
_UNIT_BEFORE = re.compile(rf"(?P<sign>{_SIGN}) ?(?P<unit>{_CURRENCY}) ?(?P<number>{_SIGN}{_DIGITS})")
_UNIT_AFTER = re.compile(rf"(?P<sign>)(?P<number>{_SIGN}{_DIGITS}) ?(?P<unit>{_UNIT})")
_BRACKETED = re.compile(r"([^\d(]*)\((.+)\)")  # an accountant's minus: ($5) or $(5)
_LABEL_ENDING = re.compile(r"\d(?:[A-Za-z]|st|nd|rd|th)$")  # ward 3B, the 40s, 5th


def split_unit(text: str) -> tuple[str, str]:
    """The number as written, and its unit in one spelling. Any other cell comes back whole, with no unit."""
    bracketed = _BRACKETED.fullmatch(text)
    inner = bracketed[1] + bracketed[2] if bracketed else text
    match = _UNIT_BEFORE.fullmatch(inner) or _UNIT_AFTER.fullmatch(inner)
    if match is None or is_number(inner):
        return text, ""
    unit = match["unit"]
    number = match["sign"] + match["number"]
    if bracketed:
        if not re.fullmatch(f"{_CURRENCY}|%", unit):  # only money and percentages are negated so
            return text, ""
        number = "-" + number
    if not is_number(number):
        return text, ""
    if len(unit) > 2 and unit.isalpha():  # 1 year and 2 years, but not m and ms
        unit = unit.removesuffix("s")
    if len(unit) > 1:  # the case of one letter matters, as in m and M
        unit = unit.lower()
    return number, unit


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
    """Refuse a column whose unit differs between two tables. Units are known once both have been read."""
    for name, unit in first.units.items():
        other = second.units.get(second.find(name) or name, unit)
        if other != unit:
            raise InputError(
                f"Column {name!r} has {describe_unit(unit)} in {first.name} and {describe_unit(other)} in "
                f"{second.name}. Write it the same way in both, converting the numbers if the units differ."
            )
