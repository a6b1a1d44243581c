"""Delimited text: detect the encoding, delimiter and header, then stream the cells as text."""

import csv
import io
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchss.errors import InputError
from torchss.io.file import File, option_hint
from torchss.io.footer import TAIL_ROWS, count_footer
from torchss.io.numbers import decimal_evidence
from torchss.io.quotes import last_records
from torchss.io.table import Table, find_header, header_names
from torchss.io.text import decode, detect_encoding, open_bytes

_ENCODING_BYTES = 1 << 24
_LAYOUT_CHARACTERS = 1 << 20
_LAYOUT_ROWS = 300
_DELIMITERS = ("\t", ";", "|", ",")  # ties go to the character that is rarer inside cells
_SUMMING_ROWS = 65_536


@dataclass
class DelimitedPart:
    name: str
    path: Path
    encoding: str
    delimiter: str
    skip_lines: int
    columns: list[str]
    blank_rows: int = 0
    footer_rows: int = 0  # the last rows, which are as wide as the data but are not data
    footnotes: list[str] = field(default_factory=list)  # lines of another width below the data

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        self.blank_rows = 0
        ragged: list[pyarrow.csv.InvalidRow] = []

        def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip() in self.footnotes:
                return "skip"
            if row.text.strip(f' \t\x1a"{self.delimiter}'):
                ragged.append(row)
                return "error"
            self.blank_rows += 1
            return "skip"

        try:
            with open_bytes(self.path) as stream:
                reader = pyarrow.csv.open_csv(
                    stream,
                    pyarrow.csv.ReadOptions(
                        column_names=self.columns,
                        skip_rows=self.skip_lines,
                        encoding=self.encoding,
                        block_size=1 << 22,
                        use_threads=False,
                    ),
                    pyarrow.csv.ParseOptions(
                        delimiter=self.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
                    ),
                    pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self.columns, pa.string())),
                )
                held = reader.schema.empty_table().select(list(columns))  # rows that may prove to be the last
                for block in reader:
                    fresh = pa.table(self._without_blank_rows(block).select(list(columns)))
                    rows = pa.concat_tables([held, fresh]) if held.num_rows else fresh
                    end = max(rows.num_rows - self.footer_rows, 0)
                    cells, held = rows.slice(0, end), rows.slice(end)
                    for start in range(0, cells.num_rows, size):
                        yield cells.slice(start, size).to_pandas()
        except (pa.ArrowException, OSError, UnicodeError, zipfile.BadZipFile, zlib.error) as error:
            if ragged:
                row = ragged[0]
                raise InputError(
                    f"Row {row.number} of {self.name} has {row.actual_columns} cells where the others have "
                    f"{row.expected_columns}: {row.text[:80]!r}. Mend or remove that row, or quote cells "
                    f"that contain {self.delimiter!r}."
                ) from None
            raise InputError(
                f"Cannot read {self.name}: {error}. If the file is intact, name its encoding: "
                f"{option_hint('encoding', 'cp1252')}."
            ) from None

    def _without_blank_rows(self, block: pa.RecordBatch) -> pa.RecordBatch:
        filled = (pc.not_equal(pc.utf8_trim_whitespace(column), "") for column in block.columns)
        kept = block.filter(reduce(pc.or_, filled))
        self.blank_rows += block.num_rows - kept.num_rows
        return kept


def open_delimited(file: File) -> Table:
    path, name = Path(file.path), str(file.path)
    with open_bytes(path) as stream:
        head = stream.read(_ENCODING_BYTES)
    encoding = file.encoding or detect_encoding(head, name)
    try:
        text = decode(head, encoding)[:_LAYOUT_CHARACTERS].lstrip("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{name} is not {encoding} text ({error}). Name another encoding.") from None
    if "\0" in text:
        raise InputError(f"{name} is not a text table. Save it as CSV, Parquet, Excel or Stata.")

    delimiter = file.delimiter or max(_DELIMITERS, key=lambda mark: _regularity(_split(text, mark)))
    rows = [(line, cells) for line, cells in _split(text, delimiter) if line >= (file.header_row or 1)]
    usual_width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0] if rows else 0
    with open_bytes(path) as stream:
        lines = enumerate(io.TextIOWrapper(stream, encoding, errors="replace", newline=""), 1)
        below = islice(lines, (file.header_row or 1) - 1, None)
        records = last_records(below, delimiter, usual_width, name, TAIL_ROWS)
    if len(rows) < 2:
        raise InputError(f"{name} has no rows below a header. Give a table with column names and data.")
    header = 0 if file.header_row else find_header([cells for _, cells in rows[:-1]])
    (header_line, header_cells), body = rows[header], [cells for _, cells in rows[header + 1 :]]
    width = Counter(map(len, body)).most_common(1)[0][0]
    unnamed_values = any(cell.strip() for cells in body for cell in cells[len(header_cells) : width])
    if unnamed_values or any(cell.strip() for cell in header_cells[width:]):
        raise InputError(
            f"The header on line {header_line} of {name} has {len(header_cells)} names for {width} columns. "
            f"Mend it, or name the delimiter or the header line: {option_hint('delimiter', ';')}; "
            f"{option_hint('header_row', 2)}."
        )

    columns = header_names(header_cells, width)
    notes = [f"{name}: column names taken from line {header_line}."] if header else []
    if file.encoding is None and not encoding.startswith("utf"):
        notes.append(f"{name} is not UTF-8 and was read as {encoding}.")
    evidence = decimal_evidence(cell for cells in body for cell in cells)
    part = DelimitedPart(name, path.resolve(), encoding, delimiter, header_line, columns)
    table = Table(
        name,
        columns,
        [part],
        decimal=file.decimal,
        streamed=True,
        likely_decimal=evidence or ("?" if delimiter == ";" else None),
        notes=notes,
    )
    _set_footer(table, part, records, len(body) if len(rows) < _LAYOUT_ROWS else TAIL_ROWS)
    return table


def _set_footer(table: Table, part: DelimitedPart, records: list[str], most: int) -> None:
    parsed = ((text, row[0][1]) for text in records if (row := _split(text.strip("\x1a"), part.delimiter)))
    tail = list(parsed)[-most:]  # in a short file, the records reach up to the header

    def leaving_out(n: int) -> DelimitedPart:
        footer = tail[len(tail) - n :]
        ragged = [text.strip() for text, cells in footer if len(cells) != len(part.columns)]
        return replace(part, footer_rows=n - len(ragged), footnotes=ragged)

    n = count_footer(
        table, [cells for _, cells in tail], lambda n: leaving_out(n).batches(part.columns, _SUMMING_ROWS)
    )
    table.parts = [leaving_out(n)]


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The first non-blank rows, each with the number of the line it ends on."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    rows: list[tuple[int, list[str]]] = []
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append((reader.line_num, cells))
            if len(rows) == _LAYOUT_ROWS:
                break
    except csv.Error:  # an unclosed quote: `last_records` names the line
        pass
    return rows


def _regularity(rows: list[tuple[int, list[str]]]) -> int:
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    most = max(widths.values(), default=0)
    return most if most > len(rows) / 2 else 0
