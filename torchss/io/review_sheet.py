"""The review sheet: its columns, the design that it carries, and its design file.

A sheet has a key, a review mark, one or more label columns, each row's labeling probability and a tag. The tag is
text, so it survives CSV and follows its row through any sorting. The design file beside the sheet lists every row of
the data. It supplies the probabilities that a later wave needs, and any rows that a filter took out of the sheet.
"""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from torchss.errors import InputError
from torchss.io.table import Table, fold_name

ROW = "row"  # stands for the key, if the data have none
DIGEST = "digest"  # in the design file of such a sheet: a hash of the table whose rows are numbered
REVIEW = "review"
LABELING = "labeling"
TAG = "torchss_design"
UNSURE = "Unsure"  # the row was reviewed, and its label could not be settled
EARLIER = 0  # the `order` of a row that had its label before this wave. Chosen rows count from 1.
UNCHOSEN = -1  # the `order` of any other row
_NAME_DIGITS = 10  # of a design's hash: enough to keep the designs of a folder apart
_TAG = re.compile(r"torchss:([0-9a-f]+):(\d+):(\d+):(-?\d+):(\d[\d.e+-]*)")


@dataclass(frozen=True)
class Wave:
    """What all the tags of a sheet have in common."""

    name: str  # a hash of the design
    n_chosen: int
    n_earlier: int

    @classmethod
    def of(cls, design: pd.DataFrame) -> "Wave":
        """From a design, with the columns key, order, before and labeling, and one for each label."""
        name = hashlib.sha256(design.to_csv(index=False).encode()).hexdigest()[:_NAME_DIGITS]
        return cls(name, int((design["order"] > 0).sum()), int((design["order"] == EARLIER).sum()))

    @property
    def file_name(self) -> str:
        return f"torchss-{self.name}.design"

    def tag(self, order: int, before: float) -> str:
        """A row's tag, from its place in the order of review and its labeling probability before this wave."""
        return f"torchss:{self.name}:{self.n_chosen}:{self.n_earlier}:{order}:{float(before)!r}"

    def find_design(self, files: Iterable[str]) -> pd.DataFrame | None:
        """The design file, which is Parquet, from beside one of these files or from the working folder."""
        for folder in [*(Path(file).parent for file in files), Path()]:
            path = folder / self.file_name
            if path.is_file():
                try:
                    return pd.read_parquet(path)
                except (ValueError, OSError):
                    raise InputError(
                        f"The design file {path} is damaged. Restore it, or remove it."
                    ) from None
        return None


def label_column(name: str) -> str:
    """What a label column is called in a design."""
    return f"label:{fold_name(name)}"


def read_tags(tags: pd.Series, source: str) -> tuple[Wave | None, pd.DataFrame]:
    """The wave, and each row's order and probability before it. Those are NaN on a row without a tag."""
    parts = tags.astype(str).str.strip().str.extract(f"^{_TAG.pattern}$")
    waves = parts[[0, 1, 2]].dropna().drop_duplicates().to_numpy()
    if len(waves) > 1:
        raise InputError(
            f"{source} mixes rows of {len(waves)} review sheets. Give the latest sheet alone, which lists the "
            "earlier labels too."
        )
    rows = parts[[3, 4]].astype(float).set_axis(["order", "before"], axis=1).reset_index(drop=True)
    if not len(waves):
        return None, rows
    name, n_chosen, n_earlier = waves[0]
    return Wave(name, int(n_chosen), int(n_earlier)), rows


def free_name(name: str, taken: Sequence[str]) -> str:
    """A name for one of our columns that the user's columns do not have."""
    while fold_name(name) in map(fold_name, taken):
        name += "_2"
    return name


def sheet_labeling(table: Table, taken: Sequence[str]) -> str | None:
    """The column of probabilities, if the table is a review sheet. `taken` names its key and its labels."""
    if table.find(TAG) or table.find(free_name(REVIEW, taken)):
        return table.find(free_name(LABELING, taken))
    return None
