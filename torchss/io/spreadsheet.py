"""Spreadsheet output: a table as CSV or as an Excel workbook.

Text stays text, and numbers keep every digit. That takes care, because spreadsheet programs run text that
starts like a formula, and round long numbers.
"""

import csv
import io
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from torchss.errors import InputError
from torchss.runtime.files import check_writable, write_atomically

_MOST_SHEET_ROWS = 1_048_576  # Excel's limit, which counts the header
_MOST_CELL_CHARACTERS = 32_767  # Excel's limit
_MOST_DIGITS = 15  # of a whole number that Excel does not round
_NARROWEST_COLUMN = 14  # characters: room for a number and its sign
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+([.,]\d+)?")  # starts like a formula, and cannot run
_TO_FILL = "FFF9DB"  # pale yellow
_RULE = "BFBFBF"  # grey
_WIDEST_COLUMN = 60  # characters; longer text wraps
_INSTRUCTIONS_WIDTH = 80  # characters, which fit a printed page
_LINE_POINTS = 15  # the height of a line of text


@dataclass(frozen=True)
class Form:
    """How a workbook presents a table that is to be filled in."""

    n_open: int  # the first rows, which are to be filled in. The others are hidden.
    choices: Mapping[str, Sequence[Any]]  # for each column to fill in, its dropdown, which may be empty
    hidden: Sequence[str]  # columns
    instructions: Sequence[str]  # a title and a few paragraphs


def write_spreadsheet(path: str | PathLike[str], frame: pd.DataFrame, **others: pd.DataFrame) -> int:
    """Write the columns, whole or not at all, and return how many cells were given a leading apostrophe.

    CSV has no types, so there that is the only way to keep text such as ``=A1`` from being run as a formula.
    The other tables that have rows become further worksheets of a workbook. A CSV file holds the first alone.
    """
    check_spreadsheet(path)
    if Path(path).suffix.lower() == ".xlsx":
        write_atomically(path, _workbook(frame, others))
        return 0
    text, n_marked = csv_text(frame)
    encoding = "ascii" if text.isascii() else "utf-8-sig"  # Excel needs the byte order mark
    write_atomically(path, text.encode(encoding))
    return n_marked


def write_form(path: str | PathLike[str], frame: pd.DataFrame, form: Form) -> int:
    """As `write_spreadsheet`. A workbook is laid out as a form, and CSV has the table alone."""
    if Path(path).suffix.lower() != ".xlsx":
        return write_spreadsheet(path, frame)
    from openpyxl import Workbook

    book = Workbook()
    book.active.title = "Review"
    _fill(book.active, frame)
    _lay_out(book.active, frame, form)
    _instruct(book.create_sheet("Instructions"), form.instructions)
    content = io.BytesIO()
    book.save(content)
    write_atomically(path, content.getvalue())
    return 0


def _lay_out(sheet: Any, frame: pd.DataFrame, form: Form) -> None:
    """Mark the cells to fill in, give them their dropdowns, and hide what the reader should not see."""
    from openpyxl.styles import Alignment, Border, PatternFill, Side
    from openpyxl.worksheet.datavalidation import DataValidation

    rule = Border(bottom=Side("thin", color=_RULE), right=Side("thin", color=_RULE))
    for name, (header, *cells) in zip(frame.columns, sheet.iter_cols(max_row=form.n_open + 1), strict=True):
        _embolden(header)
        column = sheet.column_dimensions[header.column_letter]
        column.hidden = name in form.hidden
        longest = max(len(str(cell.value or "")) for cell in cells)
        column.width = max(column.width, min(longest + 2, _WIDEST_COLUMN))
        for cell in cells:
            cell.alignment = Alignment(horizontal="left", vertical="top", wrap_text=name not in form.hidden)
            cell.border = rule  # a fill hides the grid, which does not print either
            if name in form.choices:
                cell.fill = PatternFill("solid", fgColor=_TO_FILL)
        choices = [str(choice).replace('"', '""') for choice in form.choices.get(name, ())]
        if choices and not any("," in choice for choice in choices):  # a comma would split a choice in two
            dropdown = DataValidation(
                type="list", formula1=f'"{",".join(choices)}"', allow_blank=True, showErrorMessage=True
            )
            dropdown.add(f"{cells[0].coordinate}:{cells[-1].coordinate}")
            sheet.add_data_validation(dropdown)
    for row in range(form.n_open + 2, len(frame) + 2):
        sheet.row_dimensions[row].hidden = True
    sheet.print_title_rows = "1:1"
    _print_one_page_wide(sheet)


def _instruct(sheet: Any, paragraphs: Sequence[str]) -> None:
    from openpyxl.styles import Alignment

    sheet.column_dimensions["A"].width = _INSTRUCTIONS_WIDTH
    for row, text in enumerate(paragraphs, 1):
        cell = sheet.cell(row, 1)
        _set_cell(cell, text)
        cell.alignment = Alignment(vertical="top", wrap_text=True)
        sheet.row_dimensions[row].height = _LINE_POINTS * (len(text) // _INSTRUCTIONS_WIDTH + 2)
    _embolden(sheet["A1"])
    _print_one_page_wide(sheet)


def _embolden(cell: Any) -> None:
    font = copy(cell.font)  # a new font would have no typeface or size
    font.bold = True
    cell.font = font


def _print_one_page_wide(sheet: Any) -> None:
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0


def check_spreadsheet(path: str | PathLike[str]) -> Path:
    """The resolved path, once it is known that a spreadsheet can be written there."""
    if Path(path).suffix.lower() not in (".csv", ".xlsx"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .xlsx or .csv.")
    return check_writable(path)


def csv_text(frame: pd.DataFrame, line_end: str = "\r\n") -> tuple[str, int]:
    """The table as CSV, and how many cells were given a leading apostrophe."""
    text = io.StringIO()
    n_marked = 0
    writer = csv.writer(text, lineterminator=line_end)
    for row in _rows(frame):
        for index, value in enumerate(row):
            if isinstance(value, str) and _FORMULA.match(value) and not _SIGNED_NUMBER.fullmatch(value):
                row[index] = f"'{value}"
                n_marked += 1
        writer.writerow(row)
    return text.getvalue(), n_marked


def _rows(frame: pd.DataFrame) -> Iterator[list[Any]]:
    """The header and then each row, with None for a missing cell."""
    yield [str(name) for name in frame.columns]
    yield from frame.astype(object).where(frame.notna(), None).to_numpy().tolist()


def _workbook(frame: pd.DataFrame, others: dict[str, pd.DataFrame]) -> bytes:
    """The bytes of a workbook, with one worksheet for `frame` and one for each other table that has rows."""
    from openpyxl import Workbook

    book = Workbook()
    content = io.BytesIO()
    _fill(book.active, frame)
    for title, other in others.items():
        if len(other):
            _fill(book.create_sheet(title), other)
    book.save(content)
    return content.getvalue()


def _fill(sheet: Any, frame: pd.DataFrame) -> None:
    """Write a table to a worksheet, under a header that stays in view."""
    from openpyxl.utils import get_column_letter

    if len(frame) >= _MOST_SHEET_ROWS:
        raise InputError(f"A worksheet cannot hold {len(frame):,} rows. Write a .csv file.")
    for row_number, row in enumerate(_rows(frame), 1):
        for column, value in enumerate(row, 1):
            if value is not None:
                _set_cell(sheet.cell(row_number, column), value)
    for column, name in enumerate(frame.columns, 1):
        sheet.column_dimensions[get_column_letter(column)].width = max(len(str(name)) + 2, _NARROWEST_COLUMN)
    sheet.freeze_panes = "A2"


def _set_cell(cell: Any, value: Any) -> None:
    """Store a value with an explicit type, so that text is never a formula and no digit is lost."""
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    too_long = isinstance(value, Integral) and len(str(value)) > _MOST_DIGITS
    infinite = isinstance(value, float) and math.isinf(value)
    if too_long or infinite:  # Excel has no such number
        value = str(value)
    if isinstance(value, str):
        if ILLEGAL_CHARACTERS_RE.search(value) or len(value) > _MOST_CELL_CHARACTERS:
            raise InputError(f"A worksheet cannot hold the text {value[:80]!r}. Write a .csv file.")
        cell.value = value
        cell.data_type = "s"
        cell.number_format = "@"
    elif isinstance(value, float):  # openpyxl would round it to 16 digits
        cell.value = repr(float(value))
        cell.data_type = "n"
    else:
        cell.value = value
