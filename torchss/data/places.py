"""Rows of weight zero are left out before anything else is read, and the others keep their row numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchss.errors import InputError
from torchss.io.cells import Cells
from torchss.io.table import Table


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
    return frame if len(places) == len(frame) else frame.iloc[places], places


def read_columns(table: Table, names: list[str]) -> pd.DataFrame:
    names = list(dict.fromkeys(names))
    frames = [frame for part in table.parts for frame in part.batches(names, 2**30)]
    if not frames:
        raise InputError(f"There are no rows in {table.name}, so no labeled rows. Give a table with data.")
    return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
