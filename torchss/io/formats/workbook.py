"""Excel workbooks.

One worksheet is read whole, without any titles above its header or totals below its data. Errors such as
#DIV/0! are kept as text, so that they are refused later and not taken for missing values.
"""

import re
import zipfile
from contextlib import closing
from io import BytesIO

import pandas as pd

from torchss.errors import InputError
from torchss.io.cells.notation import UNCALCULATED, decimal_evidence
from torchss.io.file import File, option_hint
from torchss.io.formats.containers import ZIP_MAGIC
from torchss.io.formats.footer import without_footer
from torchss.io.formats.subheader import count_subheader
from torchss.io.table import FramePart, Table, find_header, frame_table, header_names

_SMALLEST_DATA_SHEET = 10  # rows; anything shorter is a cover or a legend
_LAYOUT_ROWS = 300  # in which the header and the decimal mark are looked for
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")  # the tag of a formula in a worksheet's XML


def open_workbook(content: bytes, file: File) -> Table:
    """The worksheet that holds the data, as a table."""
    name = str(file.path)
    sheets = pd.read_excel(
        BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
    )
    title = _choose_sheet(sheets, file)
    cells = _with_errors(sheets[title], content, title)
    if file.header_row:
        cells = cells.iloc[file.header_row - 1 :]
    text = cells.astype(str).fillna("")
    filled = text.apply(lambda column: column.str.strip() != "").any(axis=1)
    cells = cells[filled]
    head = text[filled].head(_LAYOUT_ROWS).to_numpy().tolist()
    if len(head) < 2:
        raise InputError(f"{name} has no rows below a header. Give a table with column names and data.")
    header = 0 if file.header_row else find_header(head)
    body = cells.iloc[header + 1 :].set_axis(header_names(head[header], cells.shape[1]), axis=1)
    table = frame_table(body, name)
    body = body.iloc[count_subheader(table, head[header + 1 :], file) :]
    table.parts = [FramePart(name, body)]
    table.decimal = file.decimal
    first_cells = body.head(_LAYOUT_ROWS).to_numpy().flat
    table.likely_decimal = decimal_evidence(cell for cell in first_cells if isinstance(cell, str))
    if header or len(sheets) > 1 or not filled.all():
        table.notes.append(
            f"{name}: read sheet {title!r}, with column names from row {cells.index[header] + 1} "
            f"and {int((~filled).sum())} blank rows skipped."
        )
    return without_footer(table, body)


def _choose_sheet(sheets: dict[str, pd.DataFrame], file: File) -> str:
    """The title of the sheet that the user named, or else of the only one that is long enough to be data."""
    if file.sheet is not None:
        candidates = [title for title in sheets if title == file.sheet]
    else:
        candidates = [title for title, cells in sheets.items() if len(cells) >= _SMALLEST_DATA_SHEET]
        candidates = candidates or [title for title in sheets if title != "Instructions"] or list(sheets)
    if len(candidates) != 1:
        raise InputError(
            f"{file.path} has the sheets {list(sheets)}. Name the one that holds the data: "
            f"{option_hint('sheet', (candidates or list(sheets))[0])}."
        )
    return candidates[0]


def _with_errors(cells: pd.DataFrame, content: bytes, title: str) -> pd.DataFrame:
    """pandas reads an error as NaN and a formula with no stored value as empty. Both get their names back."""
    if not content.startswith(ZIP_MAGIC):
        return cells.fillna("#ERROR!")  # the old format's reader does not say which
    with zipfile.ZipFile(BytesIO(content)) as archive:
        sheets = [name for name in archive.namelist() if name.startswith("xl/worksheets/")]
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in sheets)
    if not sheets or not (has_formulas or cells.isna().any(axis=None)):
        return cells.fillna("#ERROR!")
    from openpyxl import load_workbook  # slow to import

    found = {}
    with (
        closing(load_workbook(BytesIO(content), read_only=True, data_only=True)) as values,
        closing(load_workbook(BytesIO(content), read_only=True)) as formulas,
    ):
        values[title].reset_dimensions()
        formulas[title].reset_dimensions()
        for row, pair in enumerate(zip(values[title].rows, formulas[title].rows, strict=True)):
            for column, (stored, written) in enumerate(zip(*pair, strict=True)):
                if stored.data_type == "e":
                    found[row, column] = stored.value
                elif written.data_type == "f" and stored.value is None and stored.data_type == "n":
                    found[row, column] = UNCALCULATED
    height = max([len(cells), *(row + 1 for row, _ in found)])
    width = max([cells.shape[1], *(column + 1 for _, column in found)])
    grid = cells.reindex(index=range(height), columns=range(width), fill_value="").to_numpy(object, copy=True)
    for place, text in found.items():
        grid[place] = text
    return pd.DataFrame(grid, dtype=object)
