"""The writing of a review sheet and its design file, from a draw."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torchss.cli.options import ChooseOptions
from torchss.data.ingest.keys import key_cells, read_column, refuse_repeats, written_keys
from torchss.data.ingest.row_numbers import table_digest
from torchss.data.protection import refuse_to_lose_labels
from torchss.errors import InputError
from torchss.io.review_sheet import (
    DIGEST,
    EARLIER,
    LABELING,
    REVIEW,
    ROW,
    TAG,
    UNCHOSEN,
    UNSURE,
    Wave,
    free_name,
    label_column,
)
from torchss.io.spreadsheet import Form, write_form
from torchss.io.table import Table, fold_name
from torchss.runtime.files import write_atomically


@dataclass(frozen=True)
class LabelColumn:
    """A column that the reviewers fill in."""

    name: str
    values: np.ndarray  # (rows,) the labels so far, with NaN for none
    choices: Sequence[Hashable] = ()  # for a dropdown
    instruction: str = ""  # what to write, where the name does not say it


@dataclass(frozen=True)
class Written:
    """The names that the user needs for the next step."""

    key: str
    review: str
    labeling: str
    design_file: Path
    n_marked: int  # cells that were given a leading apostrophe


def shown_columns(tables: Sequence[Table], names: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of --show, for every row."""
    shown = {}
    for name in names:
        parts = [read_column(table, name, "--show").astype(object) for table in tables]
        shown[str(parts[0].name)] = pd.concat(parts).to_numpy()
    return shown


def write_review(
    options: ChooseOptions,
    plan: pd.DataFrame,
    keys: pd.Series | None,
    labels: Sequence[LabelColumn],
    shown: dict[str, np.ndarray],
    tables: Sequence[Table],
) -> Written:
    """Write the chosen rows in random order, then the labeled ones. `plan` has chosen, before and labeling."""
    assert options.output is not None
    names = [column.name for column in labels]
    chosen = plan["chosen"].to_numpy()
    if keys is None:
        keys = pd.Series(np.arange(1, len(plan) + 1), name=free_name(ROW, names))
    else:
        refuse_repeats(keys, chosen)
    key = str(keys.name)
    if fold_name(key) in map(fold_name, names):
        raise InputError(f"{key!r} is both the key and a label. Name two columns.")
    review = free_name(REVIEW, [key, *names])
    labeling = free_name(LABELING, [key, *names])

    is_labeled = np.all([pd.notna(column.values) for column in labels], axis=0)
    to_review = np.random.default_rng([options.seed, 3, is_labeled.sum()]).permutation(np.flatnonzero(chosen))
    order = np.where(is_labeled, EARLIER, UNCHOSEN)
    order[to_review] = np.arange(1, len(to_review) + 1)
    design = _design(plan, keys, order, labels)
    if options.key is None and options.load is None and len(tables) == 1:
        design[DIGEST] = table_digest(tables[0])
    wave = Wave.of(design)

    rows = np.r_[to_review, np.flatnonzero(order == EARLIER)]
    if options.all_rows:
        rows = np.r_[rows, np.flatnonzero(order == UNCHOSEN)]
    columns = {key: keys.to_numpy(), review: np.where(chosen, "yes", "no")}
    columns |= {column.name: column.values for column in labels}
    columns[labeling] = plan["labeling"].to_numpy()
    sheet = pd.DataFrame({name: values[rows] for name, values in columns.items()})
    sheet[TAG] = list(map(wave.tag, order[rows], plan["before"].to_numpy()[rows]))
    for name, values in shown.items():
        if fold_name(name) in map(fold_name, sheet.columns):
            raise InputError(
                f"The sheet has a column {name!r} of its own. Leave it out of --show, or rename it."
            )
        sheet[name] = np.where(chosen[rows], values[rows], None)

    form = Form(
        n_open=len(to_review),
        choices={column.name: [*column.choices, UNSURE] if column.choices else [] for column in labels},
        hidden=[labeling, TAG],  # a probability can give away the arm or the surrogate
        instructions=_instructions(labels, options.display_names or {}),
    )
    refuse_to_lose_labels(options.output, key, names, sheet)
    n_marked = write_form(options.output, sheet, form)
    design_file = Path(options.output).with_name(wave.file_name)
    write_atomically(design_file, design.to_parquet(index=False))
    return Written(key, review, labeling, design_file, n_marked)


def _design(
    plan: pd.DataFrame, keys: pd.Series, order: np.ndarray, labels: Sequence[LabelColumn]
) -> pd.DataFrame:
    """The contents of the design file."""
    design = plan[["before", "labeling"]].reset_index(drop=True)
    design.attrs = {}
    design["key"] = written_keys(key_cells(keys, "the data"))
    design["order"] = order
    for column in labels:
        values = pd.Series(column.values).infer_objects()
        if values.dtype == object:
            values = values.map(str, na_action="ignore")
        design[label_column(column.name)] = values
    return design


def _instructions(labels: Sequence[LabelColumn], display_names: Mapping[str, str]) -> list[str]:
    listed = " and ".join(f"'{column.name}'" for column in labels)
    first = [f"1. On the Review tab, fill in the yellow cells under {listed}."]
    for column in labels:
        if display_names.get(column.name):
            first.append(f"'{column.name}' stands for: {display_names[column.name]}.")
        if column.instruction:
            first.append(column.instruction)
        if column.choices:
            first.append(f"Under '{column.name}', choose {' or '.join(map(str, column.choices))}.")
    return [
        "How to fill in this review",
        " ".join(first),
        "2. Work from the top down, and skip no row. The rows are in random order, so you may stop at any row if "
        "time runs out. Do not stop because of what you have found.",
        f"3. If you have looked and cannot decide, write {UNSURE}. A blank means that you have not looked yet.",
        "4. Do not delete rows, and do not sort them before you finish. Leave the hidden rows and columns hidden "
        "and unchanged: the analysis needs them, and they could sway your judgment.",
        "5. You may add a column for your notes. Save the file, and send all of it back.",
    ]
