"""Write a table as CSV or as an Excel workbook. Text stays text, and numbers keep every digit."""

import csv
import io
import math
import re
from collections.abc import Iterator
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from torchss.errors import InputError
from torchss.runtime.files import check_writable, write_atomically

_MOST_SHEET_ROWS, _MOST_CELL_CHARACTERS = 1_048_576, 32_767  # Excel's limits
_MOST_DIGITS = 15  # of a whole number that Excel does not round
_NARROWEST_COLUMN = 14  # characters
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+([.,]\d+)?")  # starts like a formula, and cannot run


def check_spreadsheet(path: str | PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .xlsx or .csv.")
    return check_writable(path)


def write_spreadsheet(path: str | PathLike[str], frame: pd.DataFrame, **others: pd.DataFrame) -> int:
    """Write the columns, whole or not at all, and return how many cells were given a leading apostrophe.

    CSV has no types, so there that is the only way to keep text such as ``=A1`` from being run as a formula.
    The other tables that have rows become further worksheets of a workbook. A CSV file holds the first alone.
    """
    check_spreadsheet(path)
    content, marked = _csv(frame) if Path(path).suffix.lower() == ".csv" else (_workbook(frame, others), 0)
    write_atomically(path, content)
    return marked


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    yield [str(name) for name in frame.columns]
    yield from frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


def csv_text(frame: pd.DataFrame, line_end: str = "\r\n") -> tuple[str, int]:
    """Also how many cells were given a leading apostrophe."""
    text, marked = io.StringIO(), 0
    writer = csv.writer(text, lineterminator=line_end)
    for row in _rows(frame):
        for index, value in enumerate(row):
            if isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value):
                row[index], marked = f"'{value}", marked + 1
        writer.writerow(row)
    return text.getvalue(), marked


def _csv(frame: pd.DataFrame) -> tuple[bytes, int]:
    content, marked = csv_text(frame)
    return content.encode("ascii" if content.isascii() else "utf-8-sig"), marked  # Excel needs the mark


def _workbook(frame: pd.DataFrame, others: dict[str, pd.DataFrame]) -> bytes:
    from openpyxl import Workbook

    book, content = Workbook(), io.BytesIO()
    _fill(book.active, frame)
    for title, other in others.items():
        if len(other):
            _fill(book.create_sheet(title), other)
    book.save(content)
    return content.getvalue()


def _fill(sheet: Any, frame: pd.DataFrame) -> None:
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.utils import get_column_letter

    if len(frame) >= _MOST_SHEET_ROWS:
        raise InputError(f"A worksheet cannot hold {len(frame):,} rows. Write a .csv file.")
    for row_number, row in enumerate(_rows(frame), 1):
        for column, value in enumerate(row, 1):
            too_long = isinstance(value, Integral) and len(str(value)) > _MOST_DIGITS
            if too_long or (isinstance(value, float) and math.isinf(value)):  # Excel has no such number
                value = str(value)
            if isinstance(value, str):
                if ILLEGAL_CHARACTERS_RE.search(value) or len(value) > _MOST_CELL_CHARACTERS:
                    raise InputError(f"A worksheet cannot hold the text {value[:80]!r}. Write a .csv file.")
                cell = sheet.cell(row_number, column, value)
                cell.data_type, cell.number_format = "s", "@"
            elif isinstance(value, float):  # openpyxl would round it to 16 digits
                sheet.cell(row_number, column, repr(float(value))).data_type = "n"
            elif value is not None:
                sheet.cell(row_number, column, value)
    for column, name in enumerate(frame.columns, 1):
        sheet.column_dimensions[get_column_letter(column)].width = max(len(str(name)) + 2, _NARROWEST_COLUMN)
    sheet.freeze_panes = "A2"
