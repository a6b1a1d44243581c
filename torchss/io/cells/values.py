"""`Cells`: type inference and parsing for one column.

`Cells.kind` decides whether a column holds numbers, dates or categories, and `numbers`, `days` and `distinct`
read it as such. Nothing is guessed: a cell that does not fit its column, or that reads two ways, is refused
with its row. Text is parsed once for each distinct value, and `codes` maps the results back to the rows.
"""

from dataclasses import dataclass
from numbers import Number
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from torchss.errors import InputError
from torchss.io.cells import notation
from torchss.io.cells.notation import (
    DASHES,
    ERRORS,
    MISSING,
    TRUTH,
    UNCALCULATED,
    are_values,
    decimal_evidence,
    describe_unit,
    is_decorated_number,
    is_number,
    read_number,
    share_a_unit,
    split_unit,
    trim,
)
from torchss.io.file import is_declared, option_hint
from torchss.io.table import Table

Kind = Literal["number", "date", "category"]

_MOST_BANDS = 20  # distinct cells such as 65+ or <5 that are still taken for categories


@dataclass(frozen=True)
class Cells:
    """One batch of one column, with what an error message needs to point at a cell."""

    values: pd.Series
    table: Table
    part: str
    first_row: int = 0

    def __post_init__(self) -> None:
        """Empty the cells that hold one of the user's missing-value codes."""
        table = self.table
        name = str(self.values.name)
        codes = table.missing.get(name)
        if not codes:
            return
        decimal = "," if (table.decimal or table.likely_decimal) == "," else "."
        declared = is_declared(self.values, codes, decimal)
        if not declared.any():
            return
        object.__setattr__(self, "values", self.values.mask(declared))
        in_first_part = self.part == table.name or any(self.part == part.name for part in table.parts[:1])
        if in_first_part and self.first_row == 0:
            table.note(
                f"missing= empties {declared.sum():,} of the first {len(declared):,} cells of {name!r}."
            )

    def refuse(self, row: int, problem: str) -> InputError:
        """The error for a bad cell, by its row in this batch. `problem` completes the sentence."""
        value = self.values.iloc[row]
        shown = repr(value.item() if isinstance(value, np.generic) else value)[:80]
        if getattr(value, "ndim", 0):
            shown = f"an array of shape {tuple(value.shape)}"
        return InputError(
            f"Column {self.values.name!r} of {self.part} has {shown} in data row "
            f"{self.first_row + row + 1}, {problem}"
        )

    def distinct(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's index into the distinct values, and those values, trimmed and None where missing."""
        try:
            codes, uniques = pd.factorize(self.values, use_na_sentinel=False)
        except TypeError:
            raise self.refuse(0, "and cells must be single values. Split or drop the column.") from None
        values = [trim(value) for value in uniques.tolist()]
        texts = {value for value in values if isinstance(value, str)}
        errors = texts & ERRORS
        if errors:
            index = min(map(values.index, errors))
            if values[index] == UNCALCULATED:
                problem = (
                    "a formula with no stored value. Open the workbook in a spreadsheet program and "
                    "save it again."
                )
            else:
                problem = (
                    "a spreadsheet's error. Mend the formula, or empty the cell if the value is missing."
                )
            raise self.refuse(int((codes == index).argmax()), problem)
        if texts & DASHES:
            others = [str(value) for value in values if value is not None and value not in DASHES]
            if self.table.dash_is_missing.setdefault(str(self.values.name), are_values(others)):
                values = self._without_dashes(values)
        return codes, values

    def _without_dashes(self, values: list[Any]) -> list[Any]:
        if not DASHES.isdisjoint(values):
            self.table.note(f"a dash in {self.values.name!r} is read as missing.")
        return [None if value in DASHES else value for value in values]

    def kind(self) -> Kind:
        """What the column holds, by its dtype or else by most of its text.

        A majority is enough, so that a stray word among numbers is refused by `numbers` and does not turn the
        column into categories.
        """
        dtype = self.values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            return "category"
        if types.is_datetime64_any_dtype(dtype) or isinstance(dtype, pd.PeriodDtype):
            return "date"
        if (
            types.is_numeric_dtype(dtype)
            or types.is_timedelta64_dtype(dtype)
            or self._plain_numbers() is not None
        ):
            return "number"
        codes, values = self.distinct()
        present = [index for index, value in enumerate(values) if value is not None and value not in DASHES]
        texts = [str(values[index]) for index in present]
        if all(text.casefold() in TRUTH for text in texts):
            return "number"
        rows_per_value = np.bincount(codes)[present]

        def mostly(matches: list[bool]) -> bool:
            """Whether half of the distinct values match, or half of the rows."""
            return bool(np.mean(matches) >= 0.5 or np.average(matches, weights=rows_per_value) >= 0.5)

        if mostly([is_number(text) for text in texts]):
            return "number"
        if mostly([notation.is_date(text) for text in texts]):
            return "date"
        # numbers() refuses mixed units and bounds.
        many_decorated = len(texts) > _MOST_BANDS and mostly(
            [is_decorated_number(text) or bool(split_unit(text)[1]) for text in texts]
        )
        return "number" if many_decorated or share_a_unit(texts) else "category"

    def numbers(self) -> np.ndarray:
        """The column as finite floats, with NaN where a cell is missing. Yes is 1, and a duration is in days."""
        dtype = self.values.dtype
        if types.is_timedelta64_dtype(dtype):
            return (self.values / pd.Timedelta(days=1)).to_numpy(dtype=float, na_value=np.nan)
        if types.is_complex_dtype(dtype):
            raise self.refuse(0, "a complex number. Give real numbers.")
        unit = ""
        if types.is_numeric_dtype(dtype):
            result = self.values.to_numpy(dtype=float, na_value=np.nan)
        else:
            plain = self._plain_numbers()
            if plain is None:
                result, unit = self._written_numbers()
            else:
                result = plain
        missing = np.isnan(result)
        if not missing.all():
            self._hold_to_one_unit(unit, int(missing.argmin()))
        infinite = np.isinf(result)
        if infinite.any():
            raise self.refuse(int(infinite.argmax()), "an infinite value. Correct it or leave it empty.")
        return result

    def days(self) -> np.ndarray:
        """The column's dates as days since 1970, with NaN where a cell is missing."""
        dtype = self.values.dtype
        if types.is_datetime64_any_dtype(dtype) or isinstance(dtype, pd.PeriodDtype):
            return notation.days(self.values)
        codes, values = self.distinct()
        texts = ["" if value is None else str(value) for value in self._without_dashes(values)]
        orders = notation.possible_orders(texts)
        if self.table.day_first is not None and len(orders) == 2:
            orders = [self.table.day_first]
        if len(orders) != 1:
            is_date = np.array([notation.is_date(text) for text in texts])[codes]
            raise self.refuse(
                int(is_date.argmax()),
                "and the column does not settle whether the day or the month comes first. Write dates as "
                f"2024-01-31, or say which: {option_hint('day_first', True)}.",
            )
        result = notation.read_dates(texts, orders[0])
        filled = np.array([bool(text) for text in texts])
        stray = (np.isnan(result) & filled)[codes]
        if stray.any():
            raise self.refuse(int(stray.argmax()), "which is not a date. Correct it or leave it empty.")
        return result[codes]

    def _plain_numbers(self) -> np.ndarray | None:
        """The fast path for text that pyarrow reads as numbers, where a point must be a decimal point."""
        if (self.table.decimal or self.table.likely_decimal or ".") != ".":
            return None
        try:
            text = pc.utf8_trim_whitespace(pa.array(self.values, type=pa.string(), from_pandas=True))
            missing = pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING)))
            return pc.if_else(missing, None, text).cast(pa.float64()).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            return None

    def _hold_to_one_unit(self, unit: str, row: int) -> None:
        """Refuse a batch whose unit differs from that of the column's earlier batches."""
        earlier = self.table.units.setdefault(str(self.values.name), unit)
        if earlier != unit:
            raise self.refuse(
                row, f"where earlier rows have {describe_unit(earlier)}. Write them all one way."
            )
        if unit:
            self.table.note(f"the unit {unit!r} is taken off the numbers of {self.values.name!r}.")

    def _written_numbers(self) -> tuple[np.ndarray, str]:
        """The numbers that the text stands for, and the unit that all of them carry.

        The decimal mark is the user's, or else the one that this column shows, or else the one that the rest
        of the file shows. If none of these settles it, every cell must read the same under both marks.
        """
        codes, values = self.distinct()
        values, unit = self._without_units(codes, self._without_dashes(values))
        present = [value for value in values if value is not None]
        if all(str(value).casefold() in TRUTH for value in present):
            return np.array([TRUTH.get(str(value).casefold(), np.nan) for value in values])[codes], unit

        evidence = decimal_evidence(value for value in present if isinstance(value, str))
        decimal = self.table.decimal or evidence or self.table.likely_decimal
        if decimal is None and not any("," in str(value) for value in present):
            decimal = "."
        result = _read_numbers(values, "," if decimal == "," else ".")
        filled = np.array([value is not None for value in values])
        stray = (np.isnan(result) & filled)[codes]
        if stray.any():
            raise self.refuse(
                int(stray.argmax()),
                "which is not a number like the rest. Replace it with a number, or leave the cell empty if "
                "it is missing. If this is a covariate of labels, list it in categorical (--categorical).",
            )
        if decimal not in (".", ","):
            two_ways = (~np.isnan(result) & (result != _read_numbers(values, ",")))[codes]
            if two_ways.any():
                raise self.refuse(
                    int(two_ways.argmax()),
                    "which reads two ways: the mark may be a decimal mark or separate thousands. Name the "
                    f"decimal mark: {option_hint('decimal', '.')}.",
                )
        return result[codes], unit

    def _without_units(self, codes: np.ndarray, values: list[Any]) -> tuple[list[Any], str]:
        """The distinct values with their common unit taken off, and that unit. Mixed units are refused."""
        pairs = [split_unit(value) if isinstance(value, str) else (value, "") for value in values]
        units = np.array([unit for _, unit in pairs])
        if not any(units):
            return values, ""
        present = np.array([value is not None for value in values])[codes]
        usual = str(pd.Series(units[codes][present]).mode()[0])
        if not usual:
            return values, ""  # the few with a unit are stray text
        odd = present & (units != usual)[codes]
        if odd.any():
            raise self.refuse(
                int(odd.argmax()),
                f"where other cells are numbers with {describe_unit(usual)}. Write them all one way, or leave the "
                "cell empty if it is missing. If this is a covariate of labels, list it in categorical "
                "(--categorical).",
            )
        return [number for number, _ in pairs], usual


def _read_numbers(values: list[Any], decimal: str) -> np.ndarray:
    """Each value as a float under one decimal mark, and NaN if it is missing or no number that way."""
    numbers = []
    for value in values:
        number = value if isinstance(value, Number | None) else read_number(str(value), decimal)
        numbers.append(np.nan if number is None else number)
    return np.array(numbers, dtype=float)


def label(value: Any) -> str:
    """One spelling for a category, so that 1, 1.0 and "1" from different tables meet."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    text = str(value)
    whole, _, fraction = text.replace(",", ".").partition(".")
    return whole if fraction in ("0", "00") and whole.lstrip("-").isdigit() else text
