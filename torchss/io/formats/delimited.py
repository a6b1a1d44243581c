"""Delimited text: detect the encoding, delimiter and header, then stream the cells as text."""

import codecs
import csv
import io
import re
import zipfile
import zlib
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import islice
from pathlib import Path

import charset_normalizer
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchss.errors import InputError
from torchss.io.cells.notation import decimal_evidence
from torchss.io.file import File, option_hint
from torchss.io.formats.containers import ZIP_MAGIC, table_member
from torchss.io.formats.footer import TAIL_ROWS, count_footer
from torchss.io.table import Table, find_header, header_names

# MERGED: The bytes of a text file, unpacked, and their encoding.


_GUESSING_BYTES = 1 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@contextmanager
def open_bytes(path: Path) -> Iterator[pa.NativeFile]:
    with path.open("rb") as raw:
        magic = raw.read(4)
    if magic == ZIP_MAGIC and (member := table_member(path)):
        with zipfile.ZipFile(path) as archive, archive.open(member) as inner:
            yield pa.PythonFile(inner, mode="r")
        return
    codec = "gzip" if magic[:2] == b"\x1f\x8b" else "detect" if path.suffix in (".bz2", ".zst") else None
    with pa.input_stream(str(path), compression=codec) as stream:
        yield stream


def decode(head: bytes, encoding: str) -> str:
    # Incremental, because the head may end inside a character.
    return codecs.getincrementaldecoder(encoding)().decode(head)


def detect_encoding(head: bytes, name: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:2000:2], head[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        decode(head, "utf-8")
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
        decode(head, "cp1252")
        return "cp1252"
    guess = charset_normalizer.from_bytes(head[:_GUESSING_BYTES]).best()
    if guess is None:
        raise InputError(
            f"{name} is not text in an encoding that can be detected. Save it as CSV, Parquet, Excel or "
            f"Stata, or name the encoding: {option_hint('encoding', 'cp1250')}."
        )
    return guess.encoding


# MERGED: One pass over the lines of a text table, which checks that its quotes close where they should.


_FEWEST_TELLING_COLUMNS = 3  # with fewer, a line of prose has a row's number of commas too often
_QUOTED = r'(?:[^"]++|"")*+"'


def last_records(
    lines: Iterable[tuple[int, str]], delimiter: str, width: int, name: str, n: int
) -> list[str]:
    """The text of the last n rows. A quote that would swallow other rows is refused on the way."""
    mark = re.escape(delimiter)
    cell = rf'(?:"{_QUOTED}|(?!"))[^{mark}]*+'
    complete, closing = re.compile(rf"{cell}(?:{mark}{cell})*+"), re.compile(_QUOTED)
    records: deque[str] = deque(maxlen=n)
    numbered = iter(lines)
    for first, line in numbered:
        if '"' in line and not complete.fullmatch(line):
            spanned = [line]
            for _, following in numbered:
                spanned.append(following)
                if closed := closing.match(following):
                    rest = following[closed.end() :].lstrip(" ")
                    if rest.strip() and not rest.startswith(delimiter):  # it opens another cell
                        raise _unclosed(name, first, line)
                    if complete.fullmatch(rest):
                        break
            else:
                raise _unclosed(name, first, line)
            counts = {text.count(delimiter) + 1 for text in spanned if text.strip()}
            if width >= _FEWEST_TELLING_COLUMNS and counts == {width}:  # each line is a row by itself
                raise _unclosed(name, first, line)
            line = "".join(spanned)
        records.append(line)
    return list(records)


def _unclosed(name: str, number: int, line: str) -> InputError:
    return InputError(
        f"A quote opens on line {number} of {name} and is not closed in its row, so the rows below would be "
        f"read as one cell: {line.strip()[-80:]!r}. Close the quote or remove it."
    )


# MERGED: Delimited text: detect the encoding, delimiter and header, then stream the cells as text.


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
