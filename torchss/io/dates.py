"""Dates, as days since 1970."""

import re
import warnings

import numpy as np
import pandas as pd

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
