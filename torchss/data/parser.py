"""Turn batches of any table into one numeric layout, checking every cell on the way."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from torchss.data.arms import GROUP_IT, MAX_ARMS, TWINS, arm_key, as_level
from torchss.data.batch import ParsedBatch
from torchss.data.forms import DEEP, Form
from torchss.data.places import PlacedCells, weighted_rows
from torchss.data.spelling import Spelling, value_labels
from torchss.io.cells import Cells, label
from torchss.io.parquet import start_of
from torchss.io.table import Part, Table

MAX_LEVELS = 1_000
_BATCH_CELLS = 2_000_000
_BATCH_BYTES = 32_000_000  # of raw cells

FieldKind = Literal[
    "number", "date", "number or date", "category", "arm", "group", "weight", "probability", "array", "raw"
]


@dataclass
class Field:
    """One column of the layout. Labels are stored as codes, in order of first appearance."""

    name: str
    role: str
    kind: FieldKind
    in_unlabeled: Literal["required", "optional", "ignored"] = "required"
    codes: dict[str, int] = field(default_factory=dict)
    levels: list[Hashable] = field(default_factory=list)
    closed: bool = False  # whether a label not seen so far is an error
    form: Form | None = None  # for the kinds "array", which is expanded into numbers, and "raw"
    key: str = ""  # a raw column's name as its learner spells it
    spelling: Spelling | None = None  # without one, labels are taken as they are written

    def read(self, cells: Cells) -> np.ndarray:
        if self.kind == "date" or (self.kind == "number or date" and cells.kind() == "date"):
            return cells.days()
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
        positions, values = cells.distinct()
        codes = np.full(len(values), np.nan)
        labels = value_labels(cells)
        for index, value in enumerate(values):
            if value is None:
                continue
            value, key = self.identify(value, labels)
            if key not in self.codes:
                problem = self._objection_to_new_label()
                if problem:
                    raise cells.refuse(int((positions == index).argmax()), problem)
                self.codes[key] = len(self.codes)
                if self.kind == "arm":
                    self.levels.append(as_level(value))
            codes[index] = self.codes[key]
        return codes[positions]

    def identify(self, value: Hashable, labels: dict[str, str]) -> tuple[Hashable, str]:
        """The value under its name, and its key in `codes`."""
        key_of = arm_key if self.kind == "arm" else label
        if self.spelling is None:
            return value, key_of(value)
        # Where the main table has bare codes, another table's labels for them make no new levels.
        if self.spelling.labels or (labels and key_of(value) not in self.codes):
            named = self.spelling.named(value, labels)
            value = named if self.kind != "group" else value
        elif labels and key_of(labels.get(label(value))) in self.codes:
            value = self.spelling.named(value, labels)
        key = key_of(value)
        if self.kind != "arm":
            return value, self.spelling.unified(key)
        return value, TWINS[key] if key not in self.codes and TWINS.get(key) in self.codes else key

    def _objection_to_new_label(self) -> str | None:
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
    fields: list[Field]

    @property
    def width(self) -> int:
        """Numbers in a parsed row, raw cells aside."""
        return sum(entry.form.length if entry.form and entry.kind == "array" else 1 for entry in self.fields)

    @property
    def raw_bytes(self) -> int:
        """Of a row's raw cells, and at least 1."""
        return sum(entry.form.cell_bytes for entry in self.fields if entry.form and entry.kind == "raw") or 1

    @property
    def batch_rows(self) -> int:
        rows = int(np.clip(_BATCH_CELLS // max(self.width, 1), 1_024, 65_536))
        return min(rows, max(_BATCH_BYTES // self.raw_bytes, 1))

    def index(self, role: str) -> list[int]:
        return [index for index, entry in enumerate(self.fields) if entry.role == role]

    def parse(
        self,
        frame: pd.DataFrame,
        names: dict[int, str],
        table: Table,
        part: str,
        first_row: int = 0,
        places: np.ndarray | None = None,
    ) -> ParsedBatch:
        whole = {}
        matrix = np.empty((len(frame), len(self.fields)), order="F")
        matrix[:, [index for index in range(len(self.fields)) if index not in names]] = np.nan
        for index, name in names.items():
            entry, cells = self.fields[index], PlacedCells(frame[name], table, part, first_row, places=places)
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
        names, first_row = self.unlabeled_names(table), start_of(part)
        weights = next((names[index] for index in self.index("weights")), None)
        for frame in part.batches(list(dict.fromkeys(names.values())) or table.columns[:1], self.batch_rows):
            if len(frame):
                kept, places = weighted_rows(frame, weights, table, part.name, first_row)
                batch = self.parse(kept, names if len(kept) else {}, table, part.name, first_row, places)
                yield batch, first_row + places, first_row + len(frame)
            first_row += len(frame)
