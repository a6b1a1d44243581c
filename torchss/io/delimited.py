"""Delimited text: detect the encoding, delimiter and header, then stream the cells as text."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path

import charset_normalizer
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchss.errors import InputError
from torchss.io.file import File, option_hint
from torchss.io.numbers import decimal_evidence
from torchss.io.table import Table, find_header, header_names

_ENCODING_BYTES = 1 << 24
_LAYOUT_CHARACTERS = 1 << 20
_LAYOUT_ROWS = 300
_DELIMITERS = ("\t", ";", "|", ",")  # ties go to the character that is rarer inside cells
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass
class DelimitedPart:
    name: str
    path: Path
    encoding: str
    delimiter: str
    skip_lines: int
    columns: list[str]
    blank_rows: int = 0

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        self.blank_rows = 0
        ragged: list[pyarrow.csv.InvalidRow] = []

        def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip(f' \t\x1a"{self.delimiter}'):
                ragged.append(row)
                return "error"
            self.blank_rows += 1
            return "skip"

        try:
            with _open_bytes(self.path) as stream:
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
                for block in reader:
                    cells = self._without_blank_rows(block).select(list(columns))
                    for start in range(0, cells.num_rows, size):
                        yield cells.slice(start, size).to_pandas()
        except (pa.ArrowException, OSError, UnicodeError) as error:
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
    with _open_bytes(path) as stream:
        head = stream.read(_ENCODING_BYTES)
    encoding = file.encoding or _detect_encoding(head, name)
    try:
        text = _decode(head, encoding)[:_LAYOUT_CHARACTERS].lstrip("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{name} is not {encoding} text ({error}). Name another encoding.") from None
    if "\0" in text:
        raise InputError(f"{name} is not a text table. Save it as CSV, Parquet, Excel or Stata.")

    delimiter = file.delimiter or max(_DELIMITERS, key=lambda mark: _regularity(_split(text, mark)))
    rows = [(line, cells) for line, cells in _split(text, delimiter) if line >= (file.header_row or 1)]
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
    return Table(
        name,
        columns,
        [DelimitedPart(name, path.resolve(), encoding, delimiter, header_line, columns)],
        streamed=True,
        likely_decimal=evidence or ("?" if delimiter == ";" else None),
        notes=notes,
    )


def _open_bytes(path: Path) -> pa.NativeFile:
    with path.open("rb") as raw:
        magic = raw.read(4)
    codec = "gzip" if magic[:2] == b"\x1f\x8b" else "detect" if path.suffix in (".bz2", ".zst") else None
    return pa.input_stream(str(path), compression=codec)


def _decode(head: bytes, encoding: str) -> str:
    # Incremental, because the head may end inside a character.
    return codecs.getincrementaldecoder(encoding)().decode(head)


def _detect_encoding(head: bytes, name: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:2000:2], head[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        _decode(head, "utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        text, line = head.decode("utf-8", "replace"), head.count(b"\n", 0, error.start) + 1
        # Mostly UTF-8: any one encoding would spell some label in two ways.
        if len(text) - len(text.encode("ascii", "ignore")) > 3 * text.count("\ufffd"):
            raise InputError(
                f"{name} is UTF-8 text, but line {line} has a byte that is not. Retype that line, or name the "
                f"encoding: {option_hint('encoding', 'cp1252')}."
            ) from None
    with suppress(UnicodeError):  # a wrong single-byte code page misspells labels, but keeps them apart
        _decode(head, "cp1252")
        return "cp1252"
    guess = charset_normalizer.from_bytes(head[:_LAYOUT_CHARACTERS]).best()
    if guess is None:
        raise InputError(
            f"{name} is not text in an encoding that can be detected. Save it as CSV, Parquet, Excel or "
            f"Stata, or name the encoding: {option_hint('encoding', 'cp1250')}."
        )
    return guess.encoding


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
    except csv.Error:  # an unclosed quote: the full read names the row
        pass
    return rows


def _regularity(rows: list[tuple[int, list[str]]]) -> int:
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    most = max(widths.values(), default=0)
    return most if most > len(rows) / 2 else 0
