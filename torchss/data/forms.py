"""The form of a column of whole cells, which every batch of every table is held to."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchss.data.batch import as_objects
from torchss.io.arrays import digests, is_numeric, memory_of, objects, whole_cells
from torchss.io.cells import Cells

DEEP = "learners.Deep(encoders=...)"


@dataclass
class Form:
    """The main table sets it. Until the fit closes it, the unlabeled rows may widen that of a raw column."""

    shape: list[int] | None  # None unless the cells are numeric and have one shape
    dtype: str
    content: str  # in a word, for the summary
    cell_bytes: int  # the largest average of a batch

    @staticmethod
    def of(values: list[Any]) -> "Form":
        present = [value for value in values if value is not None]
        size = memory_of(present) // max(len(present), 1)
        if present and all(is_numeric(cell) and cell.shape == present[0].shape for cell in present):
            shape, dtype = list(present[0].shape), np.result_type(*{cell.dtype for cell in present})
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
        """Hashes, NaN where any number is missing, and the (rows, length) numbers."""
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
        return np.where(np.isnan(numbers).any(axis=1), np.nan, digests(list(numbers))), numbers

    def read_raw(self, cells: Cells, closed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Hashes, and the cells."""
        values = whole_cells(cells)
        if self.shape == [] and not all(map(is_numeric, values)):  # numbers, written as text
            values = [None if np.isnan(number) else np.array(number) for number in cells.numbers()]
        for row, cell in enumerate(values):
            if cell is None:
                raise cells.refuse(
                    row,
                    "and a learner reads this column's cells as they are, so none may be missing. Fill it in "
                    "(empty text is fine), or remove the row.",
                )
            if self.shape is not None and not (is_numeric(cell) and list(cell.shape) == self.shape):
                if closed or not is_numeric(cell):
                    raise cells.refuse(
                        row,
                        f"where the other cells are numbers of shape {tuple(self.shape)}. Give it that shape.",
                    )
                self.shape, self.dtype, self.content = None, "object", "ragged arrays"
        if self.shape is None:
            result = objects([cell.copy() if is_numeric(cell) else cell for cell in values])
        else:
            result = self._in_dtype(np.array(values), cells, closed)
        if not closed:
            self.cell_bytes = max(self.cell_bytes, memory_of(result) // len(result))
        return digests(values), result

    def _in_dtype(self, stacked: np.ndarray, cells: Cells, closed: bool) -> np.ndarray:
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
        """For cells that were read before the form widened."""
        return as_objects(cells) if self.shape is None else cells.astype(self.dtype, copy=False)
