"""The parser, which turns batches of any table into one numeric layout and checks every cell on the way.

A `Parser` is a list of fields, one for each column that is read. A `Field` reads its column as numbers, or as codes
for its levels. A column of whole cells, such as vectors, images or text, has a `Form` that they are held to. The
result is a `ParsedBatch`, which the schema encodes. Rows of weight zero are left out before anything else is read.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchss.data.arms import GROUP_IT, MAX_ARMS, TWINS, CodedLabel, arm_key, as_level
from torchss.data.ingest.spelling import Spelling, value_labels
from torchss.errors import InputError
from torchss.io.cells.arrays import digests, is_numeric, memory_of, objects, whole_cells
from torchss.io.cells.values import Cells, label
from torchss.io.formats.parquet import start_of
from torchss.io.table import Part, Table

DEEP = "learners.Deep(encoders=...)"  # as messages name the learner that reads raw cells
MAX_LEVELS = 1_000  # of a category; more suggest an ID or free text
_BATCH_CELLS = 2_000_000  # 16 MB of parsed numbers at a time
_BATCH_BYTES = 32_000_000  # of raw cells
_FEWEST_BATCH_ROWS = 1_024  # however wide the table, since each column of a batch has a fixed cost
_MOST_BATCH_ROWS = 65_536  # however narrow the table
_CODE = "code:"  # keeps the code 1, which may stand for No, apart from the key of Yes
_ALL_ROWS = 2**30  # a batch size that reads a part whole

FieldKind = Literal[
    "number", "date", "number or date", "category", "arm", "group", "weight", "probability", "array", "raw"
]


@dataclass(frozen=True)
class ParsedBatch:
    """Parsed rows, before the schema encodes them.

    A field of whole cells has their hashes in the matrix, so that checksums and the search for copies see them.
    """

    matrix: np.ndarray  # (rows, fields), NaN where a cell is missing or the table lacks the column
    cells: dict[int, np.ndarray]  # by field, (rows, ...)

    def __len__(self) -> int:
        return len(self.matrix)

    def __getitem__(self, rows: slice | np.ndarray) -> "ParsedBatch":
        return ParsedBatch(self.matrix[rows], {index: cells[rows] for index, cells in self.cells.items()})


def join_batches(batches: Sequence[ParsedBatch]) -> ParsedBatch:
    cells = {index: _join_cells([batch.cells[index] for batch in batches]) for index in batches[0].cells}
    return ParsedBatch(np.concatenate([batch.matrix for batch in batches]), cells)


def as_objects(cells: np.ndarray) -> np.ndarray:
    """The cells as an array of objects. Each is a copy, since a view would keep all the others in memory."""
    return cells if cells.dtype == object else objects([np.array(cell) for cell in cells])


def _join_cells(pieces: list[np.ndarray]) -> np.ndarray:
    ragged = any(piece.dtype == object for piece in pieces)
    return np.concatenate([as_objects(piece) for piece in pieces] if ragged else pieces)


@dataclass
class Form:
    """The shape and type of a column of whole cells, which every batch of every table is held to.

    The main table sets it. Until the fit closes it, the unlabeled rows may widen that of a raw column.
    """

    shape: list[int] | None  # None unless the cells are numeric and have one shape
    dtype: str
    content: str  # in a word, for the summary
    cell_bytes: int  # the largest average of a batch

    @staticmethod
    def of(values: list[Any]) -> "Form":
        """The form of these cells, of which the missing ones are None."""
        present = [value for value in values if value is not None]
        size = memory_of(present) // max(len(present), 1)
        if present and all(is_numeric(cell) and cell.shape == present[0].shape for cell in present):
            shape = list(present[0].shape)
            dtype = np.result_type(*{cell.dtype for cell in present})
            return Form(
                shape, dtype.name, "arrays" if shape else "numbers", math.prod(shape) * dtype.itemsize
            )
        words = {np.ndarray: "ragged arrays", list: "lists", str: "text", bytes: "bytes"}
        content = " and ".join(sorted({words.get(type(cell), "paths") for cell in present}))
        return Form(None, "object", content, size)

    @property
    def length(self) -> int:
        return math.prod(self.shape or [])

    def read_numbers(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Read arrays that expand into columns: their hashes, NaN if incomplete, and (rows, length) numbers."""
        numbers = np.full((len(cells.values), self.length), np.nan)
        for row, cell in enumerate(whole_cells(cells)):
            if cell is None:
                continue
            if not is_numeric(cell) or list(cell.shape) != self.shape:
                raise cells.refuse(
                    row,
                    f"where the other cells are numbers of shape {tuple(self.shape or ())}. Give them all one "
                    f"shape, or read the column with {DEEP}.",
                )
            numbers[row] = cell.ravel()
        infinite = np.isinf(numbers).any(axis=1)
        if infinite.any():
            raise cells.refuse(
                int(infinite.argmax()), "with an infinite value. Correct it or leave it empty."
            )
        hashes = np.where(np.isnan(numbers).any(axis=1), np.nan, digests(list(numbers)))
        return hashes, numbers

    def read_raw(self, cells: Cells, closed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Read cells that a learner takes as they are: their hashes, and the cells."""
        values = whole_cells(cells)
        if self.shape == [] and not all(map(is_numeric, values)):  # numbers, written as text
            values = [None if np.isnan(number) else np.array(number) for number in cells.numbers()]
        for row, cell in enumerate(values):
            if cell is None:
                raise cells.refuse(
                    row,
                    "and a learner reads this column's cells as they are, so none may be missing. Fill it in "
                    "(empty text is fine).",
                )
            if self.shape is not None and not (is_numeric(cell) and list(cell.shape) == self.shape):
                if closed or not is_numeric(cell):
                    raise cells.refuse(
                        row,
                        f"where the other cells are numbers of shape {tuple(self.shape)}. Give it that shape.",
                    )
                self.shape = None
                self.dtype = "object"
                self.content = "ragged arrays"
        if self.shape is None:
            result = objects([cell.copy() if is_numeric(cell) else cell for cell in values])
        elif self.shape and not cells.table.streamed and all(cell.dtype == self.dtype for cell in values):
            return digests(values), objects(values)  # the user's own arrays, which `conformed` copies once
        else:
            result = self._in_dtype(np.array(values), cells, closed)
        if not closed:
            self.cell_bytes = max(self.cell_bytes, memory_of(result) // len(result))
        return digests(values), result

    def _in_dtype(self, stacked: np.ndarray, cells: Cells, closed: bool) -> np.ndarray:
        """The cells in the form's type. Only a column of single numbers may widen its type to hold them."""
        if stacked.dtype == self.dtype or np.dtype(self.dtype).kind == "f":
            return stacked.astype(self.dtype, copy=False)
        with np.errstate(invalid="ignore"):
            cast = stacked.astype(self.dtype)
        changed = (cast != stacked).reshape(len(cast), -1).any(axis=1)
        if not changed.any():
            return cast
        if closed or self.shape:  # as with pixels from 0 to 255 in one table, and from 0 to 1 in another
            raise cells.refuse(
                int(changed.argmax()),
                f"which does not fit the type of the other cells, {self.dtype}. Give them all one type and scale.",
            )
        self.dtype = np.result_type(self.dtype, stacked.dtype).name
        return stacked.astype(self.dtype)

    def conformed(self, cells: np.ndarray) -> np.ndarray:
        """The cells in the final form, for those that were read before it widened."""
        if self.shape is None:
            return as_objects(cells)
        if cells.dtype == object:
            return np.array(list(cells), dtype=self.dtype).reshape(len(cells), *self.shape)
        return cells.astype(self.dtype, copy=False)


@dataclass
class Field:
    """One column of the layout. A category, arm or group is stored as codes, in order of first appearance."""

    name: str
    role: str
    kind: FieldKind
    in_unlabeled: Literal["required", "optional", "ignored"] = "required"
    codes: dict[str, int] = field(default_factory=dict)
    levels: list[Hashable] = field(default_factory=list)  # a treatment's values, or a named event's, by code
    closed: bool = False  # whether a value not seen so far is an error
    form: Form | None = None  # for the kinds "array", which is expanded into numbers, and "raw"
    key: str = ""  # a raw column's name as its learner spells it
    spelling: Spelling | None = None  # without one, values are taken as they are written

    def read(self, cells: Cells) -> np.ndarray:
        """(rows,) the checked numbers or codes, with NaN for a missing cell."""
        if self.kind == "date" or (self.kind == "number or date" and cells.kind() == "date"):
            return cells.days()
        if self.role == "outcome" and self.levels:
            return self._code_event(cells)
        values = self._code(cells) if self.kind in ("category", "arm", "group") else cells.numbers()
        if self.kind == "weight":
            _require(
                cells, values > 0, "and weights must be positive, or zero to leave a row out. Correct it."
            )
        if self.kind == "probability":
            _require(cells, ~((values < 0) | (values > 1)), "which is not a probability. Correct it.")
        if self.role == "cluster":
            _require(cells, ~np.isnan(values), "and every row needs a cluster. Fill it in.")
        return values

    def _code(self, cells: Cells) -> np.ndarray:
        """(rows,) the cells' codes. A value that is new gets the next code, unless that is refused."""
        positions, values = cells.distinct()
        codes = np.full(len(values), np.nan)
        labels = value_labels(cells)
        for index, value in enumerate(values):
            if value is None:
                continue
            value, key = self.identify(value, labels)
            if key not in self.codes:
                problem = self._objection_to_new_level()
                if problem:
                    raise cells.refuse(int((positions == index).argmax()), problem)
                self.codes[key] = len(self.codes)
                if self.kind == "arm":
                    self.levels.append(as_level(value))
            codes[index] = self.codes[key]
        return codes[positions]

    def name_event(self, levels: list[Hashable]) -> None:
        """Have other tables' outcomes read as the main table's were, in which these values are 0 and 1."""
        self.levels = list(levels)
        for number, level in enumerate(levels):
            self.codes[arm_key(level)] = number
            if isinstance(level, CodedLabel):
                self.codes[_CODE + label(level.code)] = number

    def _code_event(self, cells: Cells) -> np.ndarray:
        """(rows,) 0 or 1. A cell is known by its own value label, else as a code, else by its name."""
        positions, values = cells.distinct()
        labels = value_labels(cells)
        numbers = np.full(len(values), np.nan)
        for index, value in enumerate(values):
            if value is None:
                continue
            name = arm_key(labels.get(label(value), value))
            keys = [_CODE + label(value), name, TWINS.get(name, name)]
            if label(value) in labels:
                keys.insert(0, name)
            known = [key for key in keys if key in self.codes]
            if not known:
                raise cells.refuse(
                    int((positions == index).argmax()),
                    f"which is neither of the outcome's values {self.levels}. Recode it.",
                )
            numbers[index] = self.codes[known[0]]
        return numbers[positions]

    def identify(self, value: Hashable, labels: dict[str, str]) -> tuple[Hashable, str]:
        """The value under its name, and its key in `codes`."""
        key_of = arm_key if self.kind == "arm" else label
        if self.spelling is None:
            return value, key_of(value)
        # Where the main table has bare codes, another table's labels for them make no new levels.
        if self.spelling.labels or (labels and key_of(value) not in self.codes):
            named = self.spelling.named(value, labels)
            if self.kind != "group":
                value = named
        elif labels and key_of(labels.get(label(value))) in self.codes:
            value = self.spelling.named(value, labels)
        key = key_of(value)
        if self.kind != "arm":
            return value, self.spelling.unified(key)
        if key not in self.codes and TWINS.get(key) in self.codes:
            return value, TWINS[key]
        return value, key

    def _objection_to_new_level(self) -> str | None:
        """Why a new value cannot be taken, as the end of an error message, or None if it can."""
        if self.closed and self.kind == "arm":
            return f"which is none of the labeled rows' arms {self.levels}. Recode it, or label such rows."
        if self.closed:
            return "which was not there at the time of the fit. The file has changed: fit again."
        if self.kind == "arm" and len(self.codes) == MAX_ARMS:
            return f"which passes the limit of {MAX_ARMS} arms. {GROUP_IT.format(self.name)}"
        if self.kind == "category" and len(self.codes) == MAX_LEVELS:
            return (
                f"which passes the limit of {MAX_LEVELS:,} category levels. Group the levels or drop it. If it is "
                f"free text or paths, read it with {DEEP}."
            )
        return None


def _require(cells: Cells, valid: np.ndarray, problem: str) -> None:
    if not valid.all():
        raise cells.refuse(int(valid.argmin()), problem)


@dataclass
class Parser:
    """The fields of a study, in the order of a parsed batch's columns."""

    fields: list[Field]
    label_role: str = "outcome"  # that of the expensive column

    @property
    def width(self) -> int:
        """Numbers in a parsed row, raw cells aside."""
        return sum(entry.form.length if entry.form and entry.kind == "array" else 1 for entry in self.fields)

    @property
    def extra_indicators(self) -> int:
        """The columns that a row gains when its categories, with the levels seen so far, become indicators."""
        counts = [len(entry.codes) for entry in self.fields if entry.kind == "category"]
        return sum(count - 1 for count in counts if count > 2)

    @property
    def raw_bytes(self) -> int:
        """The size of a row's raw cells, and at least 1."""
        sizes = [entry.form.cell_bytes for entry in self.fields if entry.form and entry.kind == "raw"]
        return max(sum(sizes), 1)

    @property
    def batch_rows(self) -> int:
        """How many rows to parse at a time."""
        rows = int(np.clip(_BATCH_CELLS // max(self.width, 1), _FEWEST_BATCH_ROWS, _MOST_BATCH_ROWS))
        return min(rows, max(_BATCH_BYTES // self.raw_bytes, 1))

    def index(self, role: str) -> list[int]:
        """The columns of a parsed batch that have this role."""
        return [index for index, entry in enumerate(self.fields) if entry.role == role]

    def end_to_end(self, first: ParsedBatch, second: ParsedBatch) -> tuple[ParsedBatch, ParsedBatch]:
        """The batches with each raw column's arrays in one block of memory, so that joining their rows copies none."""
        first_cells = dict(first.cells)
        second_cells = dict(second.cells)
        for index, entry in enumerate(self.fields):
            if entry.form and entry.kind == "raw" and entry.form.shape:
                both = entry.form.conformed(objects([*first.cells[index], *second.cells[index]]))
                first_cells[index] = both[: len(first)]
                second_cells[index] = both[len(first) :]
        return ParsedBatch(first.matrix, first_cells), ParsedBatch(second.matrix, second_cells)

    def is_labeled(self, batch: ParsedBatch) -> np.ndarray:
        """(rows,) whether each row has its label. This is the one place that says what a label is."""
        columns = self.index(self.label_role)
        if not columns:
            return np.zeros(len(batch), dtype=bool)
        return ~np.isnan(batch.matrix[:, columns]).any(axis=1)

    def parse(
        self,
        frame: pd.DataFrame,
        names: dict[int, str],
        table: Table,
        part: str,
        first_row: int = 0,
        places: np.ndarray | None = None,
    ) -> ParsedBatch:
        """Parse a frame, in which `names` gives the column of each field. Any other field is NaN.

        The remaining arguments let an error name its file and row: the frame's rows lie at `places` after `first_row`.
        """
        whole = {}
        matrix = np.empty((len(frame), len(self.fields)), order="F")
        absent = [index for index in range(len(self.fields)) if index not in names]
        matrix[:, absent] = np.nan
        for index, name in names.items():
            entry = self.fields[index]
            cells = PlacedCells(frame[name], table, part, first_row, places=places)
            if entry.form is None:
                matrix[:, index] = entry.read(cells)
            elif entry.kind == "array":
                matrix[:, index], whole[index] = entry.form.read_numbers(cells)
            else:
                matrix[:, index], whole[index] = entry.form.read_raw(cells, entry.closed)
        return ParsedBatch(matrix, whole)

    def unlabeled_names(self, table: Table) -> dict[int, str]:
        """For each field that an unlabeled table supplies, its name there."""
        names = {}
        for index, entry in enumerate(self.fields):
            if entry.in_unlabeled == "required":
                names[index] = table.require(entry.name, entry.role)
            elif entry.in_unlabeled == "optional" and (name := table.find(entry.name)):
                names[index] = name
        return names

    def unlabeled_batches(self, table: Table, part: Part) -> Iterator[tuple[ParsedBatch, np.ndarray, int]]:
        """The rows whose weight is not zero, their places in the file, and the place after the last one read."""
        names = self.unlabeled_names(table)
        first_row = start_of(part)
        weights = next((names[index] for index in self.index("weights")), None)
        columns = list(dict.fromkeys(names.values())) or table.columns[:1]  # one at least, to count the rows
        for frame in part.batches(columns, self.batch_rows):
            if len(frame):
                kept, places = weighted_rows(frame, weights, table, part.name, first_row)
                batch = self.parse(kept, names if len(kept) else {}, table, part.name, first_row, places)
                yield batch, first_row + places, first_row + len(frame)
            first_row += len(frame)


@dataclass(frozen=True)
class PlacedCells(Cells):
    """Cells of some of a table's rows, whose errors count all of its rows."""

    places: np.ndarray | None = None

    def refuse(self, row: int, problem: str) -> InputError:
        shift = 0 if self.places is None else int(self.places[row]) - row
        return Cells(self.values, self.table, self.part, self.first_row + shift).refuse(row, problem)


def weighted_rows(
    frame: pd.DataFrame, weights: str | None, table: Table, part: str, first_row: int = 0
) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows whose weight is not zero, and their places in the frame."""
    if weights is None:
        return frame, np.arange(len(frame))
    places = np.flatnonzero(Cells(frame[weights], table, part, first_row).numbers() != 0)
    if len(places) < len(frame):
        frame = frame.iloc[places]
    return frame, places


def read_columns(table: Table, names: list[str]) -> pd.DataFrame:
    """These columns of a table, whole and in memory."""
    names = list(dict.fromkeys(names))
    frames = [frame for part in table.parts for frame in part.batches(names, _ALL_ROWS)]
    if not frames:
        raise InputError(f"There are no rows in {table.name}, so no labeled rows. Give a table with data.")
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
