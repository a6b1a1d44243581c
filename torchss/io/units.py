"""Numbers that carry a currency, a percent sign or a unit."""

import re
from collections.abc import Iterable

from torchss.errors import InputError
from torchss.io.numbers import is_number
from torchss.io.table import Table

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
