"""Excel workbooks."""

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
from torchss.io.table import Table, find_header, frame_table, header_names

_SMALLEST_DATA_SHEET = 10  # rows; anything shorter is a cover or a legend
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def open_workbook(content: bytes, file: File) -> Table:
    name = str(file.path)
    sheets = pd.read_excel(
        BytesIO(content), sheet_name=None, header=None, dtype=object, keep_default_na=False
    )
    if file.sheet is not None:
        candidates = [title for title in sheets if title == file.sheet]
    else:
        candidates = [title for title, cells in sheets.items() if len(cells) >= _SMALLEST_DATA_SHEET]
        candidates = candidates or list(sheets)
    if len(candidates) != 1:
        raise InputError(
            f"{name} has the sheets {list(sheets)}. Name the one that holds the data: "
            f"{option_hint('sheet', (candidates or list(sheets))[0])}."
        )
    cells = _with_errors(sheets[candidates[0]], content, candidates[0]).iloc[(file.header_row or 1) - 1 :]
    text = cells.astype(str).fillna("")
    filled = text.apply(lambda column: column.str.strip() != "").any(axis=1)
    cells, head = cells[filled], text[filled].head(300).to_numpy().tolist()
    if len(head) < 2:
        raise InputError(f"{name} has no rows below a header. Give a table with column names and data.")
    header = 0 if file.header_row else find_header(head)
    body = cells.iloc[header + 1 :].set_axis(header_names(head[header], cells.shape[1]), axis=1)
    table = frame_table(body, name)
    table.decimal = file.decimal
    table.likely_decimal = decimal_evidence(c for c in body.head(300).to_numpy().flat if isinstance(c, str))
    if header or len(sheets) > 1 or not filled.all():
        table.notes.append(
            f"{name}: read sheet {candidates[0]!r}, with column names from row {cells.index[header] + 1} "
            f"and {int((~filled).sum())} blank rows skipped."
        )
    return without_footer(table, body)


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
