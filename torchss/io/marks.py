"""What a single cell may say in place of a value: nothing, yes or no, or a spreadsheet's error."""

import unicodedata
from contextlib import suppress
from decimal import Decimal
from typing import Any

import pandas as pd

from torchss.io import dates
from torchss.io.numbers import is_number

MISSING = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n"})
TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
DASHES = frozenset({"-", "--", "\u2013", "\u2014", "\u2212"})
UNCALCULATED = "#UNCALCULATED!"  # stands in for a formula whose value the workbook does not hold
ERRORS = frozenset(
    {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!", "#ERROR!", UNCALCULATED}
)


def are_values(texts: list[str]) -> bool:
    """Whether these are numbers, dates or answers. Beside a single value, a dash may well be its opposite."""
    plain = all(is_number(text) or dates.is_date(text) or text.casefold() in TRUTH for text in texts)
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
