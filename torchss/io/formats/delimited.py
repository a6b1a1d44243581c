"""Delimited text: CSV, TSV and their relatives, perhaps compressed.

`open_delimited` detects the encoding, the delimiter and the header from the head of the file. It then passes
over the lines once, to check the quotes and to find any footer. `DelimitedPart` streams the cells as text.
"""

import codecs
import csv
import io
import re
import zipfile
import zlib
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import islice
from pathlib import Path
from statistics import mode

import charset_normalizer
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchss.errors import InputError
from torchss.io.cells.notation import decimal_evidence, is_number
from torchss.io.file import File, option_hint
from torchss.io.formats.containers import ZIP_MAGIC, table_member
from torchss.io.formats.footer import TAIL_ROWS, count_footer
from torchss.io.formats.spaces import RUNS, LineStream, squeezed
from torchss.io.formats.subheader import count_subheader
from torchss.io.table import Table, find_header, header_names

_GUESSING_BYTES = 1 << 20  # given to charset-normalizer, which is slow
_UTF16_BYTES = 2000  # enough to see that every other byte is zero
_GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

_FEWEST_TELLING_COLUMNS = 3  # with fewer, a line of prose has a row's number of commas too often
_QUOTED = r'(?:[^"]++|"")*+"'  # the rest of a quoted cell, in which "" is a quote

_ENCODING_BYTES = 1 << 24  # many, because the first accented letter may come late
_LAYOUT_CHARACTERS = 1 << 20  # of the head, in which the delimiter and the header are looked for
_LAYOUT_ROWS = 300  # enough that rows of data outnumber any titles
_DELIMITERS = ("\t", ";", "|", ",")  # ties go to the character that is rarer inside cells
_ID_NAME = re.compile(r".*(id|no|nr|number)|row|index|obs|case|subject|#", re.IGNORECASE)
_SUMMING_ROWS = 65_536  # in a batch, when columns are added up to recognize a Total row
_BLOCK_BYTES = 1 << 22  # parsed at a time, which bounds both the memory and the length of a row


def open_delimited(file: File) -> Table:
    """Work out a text file's layout, wherever `file` does not state it, and return the table."""
    path = Path(file.path)
    name = str(file.path)
    encoding, text = _read_head(file)
    first_line = file.header_row or 1
    delimiter = file.delimiter or _detect_delimiter(text)
    if delimiter == " ":
        delimiter = _kind_of_spaces(text, first_line)
    rows = [(line, cells) for line, cells in _split(text, delimiter) if line >= first_line]
    usual_width = _usual_width([cells for _, cells in rows])
    with _open_bytes(path) as stream:
        lines = enumerate(_lines(stream, encoding, delimiter, errors="replace"), 1)
        below = islice(lines, first_line - 1, None)
        records = _last_records(below, delimiter[0], usual_width, name, TAIL_ROWS)

    if len(rows) < 2:
        raise InputError(f"{name} has no rows below a header. Give a table with column names and data.")
    header = 0 if file.header_row else find_header([cells for _, cells in rows[:-1]])
    header_line, header_cells = rows[header]
    body = [cells for _, cells in rows[header + 1 :]]
    width = _usual_width(body)
    has_row_names = _has_row_names(header_cells, body, delimiter, text)
    if has_row_names:
        header_cells = ["", *header_cells]
    unnamed_values = any(cell.strip() for cells in body for cell in cells[len(header_cells) : width])
    if unnamed_values or any(cell.strip() for cell in header_cells[width:]):
        raise InputError(
            f"The header on line {header_line} of {name} has {len(header_cells)} names for {width} columns. "
            f"Mend it, or name the delimiter or the header line: {option_hint('delimiter', ';')}; "
            f"{option_hint('header_row', 2)}."
        )

    columns = header_names(header_cells, width)
    notes = []
    if header > 0:
        notes.append(f"{name}: column names taken from line {header_line}.")
    if has_row_names:
        notes.append(f"{name}: the header is one name short, so the first column is taken for row names.")
    if file.encoding is None and not encoding.startswith("utf"):
        notes.append(f"{name} is not UTF-8 and was read as {encoding}.")
    likely_decimal = decimal_evidence(cell for cells in body for cell in cells)
    if likely_decimal is None and delimiter == ";":  # the usual delimiter where the decimal mark is a comma
        likely_decimal = "?"
    part = DelimitedPart(name, path.resolve(), encoding, delimiter, header_line, columns)
    table = Table(
        name,
        columns,
        [part],
        decimal=file.decimal,
        streamed=True,
        likely_decimal=likely_decimal,
        notes=notes,
    )
    n_subheader = count_subheader(table, body, file)
    part.skip_lines = rows[header + n_subheader][0]
    if n_subheader == len(body):
        raise InputError(f"{name} has no rows below a header. Give a table with column names and data.")
    # In a short file the last records reach up to the header, which is no part of the tail.
    tail_rows = len(body) - n_subheader if len(rows) < _LAYOUT_ROWS else TAIL_ROWS
    table.parts = [_without_footer(table, part, records, tail_rows)]
    return table


@dataclass
class DelimitedPart:
    """A text file with its layout. A saved fit stores this, and so reads the file the same way again."""

    name: str
    path: Path
    encoding: str
    delimiter: str  # one character, or RUNS
    skip_lines: int
    columns: list[str]
    blank_rows: int = 0
    footer_rows: int = 0  # the last rows, which are as wide as the data but are not data
    footnotes: list[str] = field(default_factory=list)  # lines of another width below the data

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        """The cells as text, without blank rows or the footer. A row of another width is refused."""
        self.blank_rows = 0
        ragged: list[pyarrow.csv.InvalidRow] = []

        def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
            if row.text.strip() in self.footnotes:
                return "skip"
            if row.text.strip(f' \t\x1a"{self.delimiter[0]}'):
                ragged.append(row)
                return "error"
            self.blank_rows += 1
            return "skip"

        try:
            with _open_bytes(self.path) as stream:
                reader = self._reader(stream, on_ragged)
                held = reader.schema.empty_table().select(list(columns))  # rows that may prove to be the last
                for block in reader:
                    fresh = pa.table(self._without_blank_rows(block).select(list(columns)))
                    rows = pa.concat_tables([held, fresh]) if held.num_rows else fresh
                    end = max(rows.num_rows - self.footer_rows, 0)
                    cells = rows.slice(0, end)
                    held = rows.slice(end)
                    for start in range(0, cells.num_rows, size):
                        yield cells.slice(start, size).to_pandas()
        except (pa.ArrowException, OSError, UnicodeError, zipfile.BadZipFile, zlib.error) as error:
            if ragged:
                row = ragged[0]
                blanks = " Write NA in an empty cell." if self.delimiter == RUNS else ""
                raise InputError(
                    f"Row {row.number} of {self.name} has {row.actual_columns} cells where the others have "
                    f"{row.expected_columns}: {row.text[:80]!r}. Mend or remove that row, or quote cells "
                    f"that contain {self.delimiter[0]!r}.{blanks}"
                ) from None
            raise InputError(
                f"Cannot read {self.name}: {error}. If the file is intact, name its encoding: "
                f"{option_hint('encoding', 'cp1252')}."
            ) from None

    def _reader(
        self, stream: pa.NativeFile, on_ragged: Callable[[pyarrow.csv.InvalidRow], str]
    ) -> pyarrow.csv.CSVStreamingReader:
        """pyarrow's reader, with its type inference off: it knows neither decimal commas nor units."""
        encoding = self.encoding
        if self.delimiter == RUNS:
            stream = pa.PythonFile(LineStream(_lines(stream, encoding, RUNS, errors="strict")), mode="r")
            encoding = "utf-8"
        reading = pyarrow.csv.ReadOptions(
            column_names=self.columns,
            skip_rows=self.skip_lines,
            encoding=encoding,
            block_size=_BLOCK_BYTES,
            use_threads=False,
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self.delimiter[0], newlines_in_values=True, invalid_row_handler=on_ragged
        )
        as_text = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self.columns, pa.string()))
        return pyarrow.csv.open_csv(stream, reading, parsing, as_text)

    def _without_blank_rows(self, block: pa.RecordBatch) -> pa.RecordBatch:
        filled = (pc.not_equal(pc.utf8_trim_whitespace(column), "") for column in block.columns)
        kept = block.filter(reduce(pc.or_, filled))
        self.blank_rows += block.num_rows - kept.num_rows
        return kept


@contextmanager
def _open_bytes(path: Path) -> Iterator[pa.NativeFile]:
    """The bytes of a file, unpacked if it is a zip archive or is compressed."""
    with path.open("rb") as raw:
        magic = raw.read(4)
    member = table_member(path) if magic == ZIP_MAGIC else None
    if member:
        with zipfile.ZipFile(path) as archive, archive.open(member) as inner:
            yield pa.PythonFile(inner, mode="r")
        return
    codec = None
    if magic.startswith(_GZIP_MAGIC):
        codec = "gzip"
    elif path.suffix in (".bz2", ".zst"):
        codec = "detect"
    with pa.input_stream(str(path), compression=codec) as stream:
        yield stream


def _lines(stream: pa.NativeFile, encoding: str, delimiter: str, errors: str) -> Iterator[str]:
    """The file's lines, with one character between cells."""
    lines = io.TextIOWrapper(stream, encoding, errors=errors, newline="")
    if delimiter == RUNS:
        return squeezed(line.lstrip("\ufeff") for line in lines)
    return lines


def _read_head(file: File) -> tuple[str, str]:
    """The file's encoding, and the start of its text."""
    name = str(file.path)
    with _open_bytes(Path(file.path)) as stream:
        head = stream.read(_ENCODING_BYTES)
    encoding = file.encoding or _detect_encoding(head, name)
    try:
        text = _decode(head, encoding)[:_LAYOUT_CHARACTERS].lstrip("\ufeff")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{name} is not {encoding} text ({error}). Name another encoding.") from None
    if "\0" in text:
        raise InputError(f"{name} is not a text table. Save it as CSV, Parquet, Excel or Stata.")
    return encoding, text


def _decode(head: bytes, encoding: str) -> str:
    """Decode the start of a file, which may end inside a character."""
    return codecs.getincrementaldecoder(encoding)().decode(head)


def _detect_encoding(head: bytes, name: str) -> str:
    """The encoding of a file that starts with these bytes.

    The evidence, in order: a byte order mark, the zero bytes of UTF-16, valid UTF-8, valid Windows-1252, and
    last the guess of charset-normalizer.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even = head[:_UTF16_BYTES:2]
    odd = head[1:_UTF16_BYTES:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        _decode(head, "utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        text = head.decode("utf-8", "replace")
        line = head.count(b"\n", 0, error.start) + 1
        # Mostly UTF-8: any one encoding would spell some label in two ways.
        n_non_ascii = len(text) - len(text.encode("ascii", "ignore"))
        n_invalid = text.count("\ufffd")
        if n_non_ascii > 3 * n_invalid:
            raise InputError(
                f"{name} is UTF-8 text, but line {line} has a byte that is not. Retype that line, or name the "
                f"encoding: {option_hint('encoding', 'cp1252')}."
            ) from None
    with suppress(UnicodeError):  # a wrong single-byte code page misspells labels, but keeps them apart
        _decode(head, "cp1252")
        return "cp1252"
    guess = charset_normalizer.from_bytes(head[:_GUESSING_BYTES]).best()
    if guess is None:
        raise InputError(
            f"{name} is not text in an encoding that can be detected. Save it as CSV, Parquet, Excel or "
            f"Stata, or name the encoding: {option_hint('encoding', 'cp1250')}."
        )
    return guess.encoding


def _split(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The first non-blank rows, each with the number of the line it ends on."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(squeezed(lines) if delimiter == RUNS else lines, delimiter=delimiter[0])
    rows: list[tuple[int, list[str]]] = []
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                rows.append((reader.line_num, cells))
            if len(rows) == _LAYOUT_ROWS:
                break
    except csv.Error:  # an unclosed quote: `_last_records` names the line
        pass
    return rows


def _detect_delimiter(text: str) -> str:
    """The character that parts the rows most evenly. Spaces are common inside cells, so they need more evidence."""
    best = max(_DELIMITERS, key=lambda mark: _regularity(_split(text, mark)))
    best_fit = _regularity(_split(text, best))
    spaced = _split(text, _kind_of_spaces(text, 1))
    if not _regularity(spaced):
        return best
    rows = [cells for _, cells in spaced]
    header = rows[find_header(rows)]
    has_numbers = any(is_number(cell) for cells in rows[1:] for cell in cells)
    if not has_numbers or len(header) < 2:
        return best
    if not best_fit:
        return " "
    # Decimal commas part the rows evenly too, but they leave the header whole.
    names_only = not any(best in cell or is_number(cell) for cell in header)
    header_fits = _usual_width(rows) - len(header) in (0, 1)
    is_title = any(not any(map(is_number, cells)) for _, cells in _split(text, best)[1:2])
    if best == "," and names_only and header_fits and not is_title and _regularity(spaced) >= best_fit:
        return " "
    return best


def _kind_of_spaces(text: str, first_line: int) -> str:
    """A single space if that parts the rows evenly, so that two in a row enclose an empty cell. Otherwise RUNS."""
    single = [row for row in _split(text, " ") if row[0] >= first_line]
    runs = [row for row in _split(text, RUNS) if row[0] >= first_line]
    if not single:
        return " "
    rows = [cells for _, cells in single]
    is_padded = not all(rows[find_header(rows)][1:])
    if is_padded or '\\"' in text or _regularity(runs) > _regularity(single):
        return RUNS
    has_empty_column = any(not any(column) for column in zip(*rows[1:], strict=False))
    if has_empty_column and len(rows[0]) != _usual_width(rows):
        return RUNS
    return " "


def _has_row_names(header: list[str], body: list[list[str]], delimiter: str, text: str) -> bool:
    """Whether the first column holds row names, for which R's write.table puts no name in the header.

    They are distinct, and are either quoted like the header or, in a file parted by spaces or tabs, row numbers.
    """
    rows = [cells for cells in body if len(cells) == len(header) + 1]
    names = [cells[0] for cells in rows]
    if len(rows) <= len(body) / 2 or len(set(names)) < len(names) or not any(cells[-1] for cells in rows):
        return False
    starts = (rf'^"{re.escape(cell)}"' for cell in (header[0], names[0]))
    if all(re.search(start, text, re.MULTILINE) for start in starts):
        return True
    # Under a name such as "id", the numbers are a column of the data and some other name is lacking.
    are_row_numbers = all(map(str.isdigit, names)) and not _ID_NAME.fullmatch(header[0])
    return delimiter[0].isspace() and are_row_numbers


def _regularity(rows: list[tuple[int, list[str]]]) -> int:
    """How well a delimiter fits: the number of rows of the commonest width, or 0 if they are no majority."""
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    most = max(widths.values(), default=0)
    return most if most > len(rows) / 2 else 0


def _usual_width(rows: list[list[str]]) -> int:
    return mode(map(len, rows)) if rows else 0


def _last_records(
    lines: Iterable[tuple[int, str]], delimiter: str, width: int, name: str, n: int
) -> list[str]:
    """The text of the last n rows. A quote that would swallow other rows is refused on the way."""
    mark = re.escape(delimiter)
    cell = rf'(?:"{_QUOTED}|(?!"))[^{mark}]*+'
    complete = re.compile(rf"{cell}(?:{mark}{cell})*+")
    closing = re.compile(_QUOTED)
    records: deque[str] = deque(maxlen=n)
    numbered = iter(lines)
    for first, line in numbered:
        if '"' in line and not complete.fullmatch(line):
            spanned = [line]
            for _, following in numbered:
                spanned.append(following)
                closed = closing.match(following)
                if closed:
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


def _without_footer(table: Table, part: DelimitedPart, records: list[str], tail_rows: int) -> DelimitedPart:
    """The part, told to leave out any totals and footnotes among its last records."""
    tail = []
    for text in records:
        rows = _split(text.strip("\x1a"), part.delimiter[0])  # old programs end a file with Ctrl-Z
        if rows:
            _, cells = rows[0]
            tail.append((text, cells))
    tail = tail[-tail_rows:]

    def leaving_out(n: int) -> DelimitedPart:
        footer = tail[len(tail) - n :]
        ragged = [text.strip() for text, cells in footer if len(cells) != len(part.columns)]
        return replace(part, footer_rows=n - len(ragged), footnotes=ragged)

    def rows_above(n: int) -> Iterator[pd.DataFrame]:
        return leaving_out(n).batches(part.columns, _SUMMING_ROWS)

    return leaving_out(count_footer(table, [cells for _, cells in tail], rows_above))
