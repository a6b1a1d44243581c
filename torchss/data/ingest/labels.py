"""Labels: the outcome column as numbers, from the data or from a labels table.

An outcome may be written in numbers, in words or in labelled codes. `read_outcomes` reads it as it is, and
`code_event` turns two named values into 0 and 1. In between, `Labels` merges in the outcomes, the treatments or both
from a table of their own, such as a chart review's sheet. A label that matches no row is an error, and is
never dropped.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchss.data.arms import arm_key, as_code, as_level, coded_label, match_value
from torchss.data.ingest.keys import examples, key_cells, loose, match_keys, written_keys
from torchss.data.ingest.parser import Field, read_columns
from torchss.data.ingest.review import Review
from torchss.data.ingest.spelling import value_labels
from torchss.data.orientation import infer_one
from torchss.data.roles import Roles
from torchss.errors import Finding, InputError, note, warning
from torchss.io.cells.values import TRUTH, Cells, label
from torchss.io.review_sheet import (
    EARLIER,
    REVIEW,
    TAG,
    UNSURE,
    free_name,
    label_column,
    read_tags,
    sheet_labeling,
)
from torchss.io.table import Table

_ANSWERS = TRUTH | {"y": 1.0, "n": 0.0}  # words that need no event= to say which of them is 1
_DIGITS = {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0, "1,0": 1.0, "0,0": 0.0}  # may stand beside those words
_MOST_SHOWN = 6  # of an outcome's values, in a message
_KEY_BATCH_ROWS = 65_536  # of the unlabeled table's keys at a time


@dataclass(frozen=True)
class Outcomes:
    """An outcome column before its event is chosen."""

    values: pd.Series  # numbers, or words in one spelling each; NaN where there is none
    names: dict[str, str]  # what the file calls a number: its value label, or "yes"


def read_outcomes(cells: Cells) -> Outcomes:
    """Read an outcome column as numbers if it can be, and else as words."""
    try:
        numbers = cells.numbers()
    except InputError:
        words = _read_words(cells)
        if words is None:
            raise
        return words
    names = value_labels(cells)
    if not names and np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        texts = [str(value) for value in cells.distinct()[1]]
        names = {label(TRUTH[text.casefold()]): text for text in texts if text.casefold() in TRUTH}
    return Outcomes(pd.Series(numbers), names)


def _read_words(cells: Cells) -> Outcomes | None:
    """An outcome in words, with yes and no as 1 and 0. None if it looks more like numbers with a bad cell."""
    codes, values = cells.distinct()
    spellings: dict[str, str] = {}  # the first one met, by its folded text
    words = []
    for value in values:
        words.append(None if value is None else spellings.setdefault(str(value).casefold(), str(value)))
    answers = _ANSWERS | _DIGITS
    if set(spellings) <= set(answers):
        numbers = pd.Series([answers.get(str(word).casefold(), np.nan) for word in words])
        names = {label(_ANSWERS[folded]): word for folded, word in spellings.items() if folded in _ANSWERS}
        return Outcomes(numbers.take(codes), names)
    if len(spellings) > 2 and any(character.isdigit() for word in spellings for character in word):
        return None
    return Outcomes(pd.Series(words, dtype=object).take(codes), value_labels(cells))


def check_times(cells: Cells) -> None:
    """Refuse a column that does not hold lengths of time."""
    if cells.kind() == "date":
        raise InputError(
            f"The outcome {cells.values.name!r} holds dates, and a censored outcome is a length of time. Subtract "
            "the date on which follow-up began, as in (data['end'] - data['start']).dt.days."
        )
    values = read_outcomes(cells).values
    if values.dtype == object:
        raise cells.refuse(
            int(values.notna().to_numpy().argmax()),
            "and with a status the outcome is the length of follow-up. Name the time as the outcome, and the "
            "column that says how it ended as the status.",
        )
    is_negative = (values < 0).to_numpy()
    if is_negative.any():
        raise cells.refuse(
            int(is_negative.argmax()),
            f"a negative time ({is_negative.sum():,} such rows). Count each time from the start of follow-up. If "
            "this is a code for an unknown time, empty the time and the status.",
        )


def in_common_terms(first: Outcomes, second: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """Two tables' outcomes, so that equal ones compare equal: a word becomes its code, or one spelling."""
    all_names = second.names | first.names
    known: dict[str, Hashable] = {text.casefold(): as_code(code) for code, text in all_names.items()}
    first_codes = {text.casefold(): as_code(code) for code, text in first.names.items()}

    def common(value: Hashable, names: dict[str, str]) -> Hashable:
        if isinstance(value, str):
            return known.setdefault(value.casefold(), value)
        return first_codes.get(names.get(label(value), "").casefold(), value)

    def converted(outcomes: Outcomes) -> np.ndarray:
        return np.array([common(value, outcomes.names) for value in outcomes.values.tolist()], dtype=object)

    return converted(first), converted(second)


def code_event(
    outcomes: Outcomes, event: Hashable, column: str, declared: list[str] | None, source: str = "the data"
) -> tuple[np.ndarray, list[Hashable] | None]:
    """The outcome's numbers, and if it is an event that has a name, the values that became 0 and 1."""
    values = outcomes.values
    names = outcomes.names
    distinct = values.dropna().unique().tolist()
    in_words = any(isinstance(value, str) for value in distinct)
    is_named_pair = len(distinct) == 2 and bool(names)
    may_be_event = event is not None or in_words or is_named_pair
    if not distinct or not may_be_event:
        return values.to_numpy(dtype=float, na_value=np.nan), None
    distinct.sort(key=str if in_words else None)
    levels = [named_level(value, names) for value in distinct]
    if len(levels) != 2:
        shown = examples(levels, _MOST_SHOWN)
        raise InputError(
            f"An outcome in words, or with event=, needs exactly two values, and {column!r} has {len(levels):,}: "
            f"{shown}, in {source}. Recode it to two values or to numbers. If one means that the outcome is not "
            "known, empty those cells or name it in torchss.File(path, missing=[...]) (--missing). If it is a "
            "censored time, name the column that says how follow-up ended as status (--status)."
        )
    keys = [arm_key(level) for level in levels]
    if event is not None:
        index = match_value(levels, event)
        if index is None:
            raise InputError(
                f"event={event!r} is not a value of the outcome {column!r}. Choose from {levels}."
            )
    elif set(keys) in ({"0", "1"}, {"n", "y"}):
        index = keys.index(max(keys))
    elif distinct == [0, 1]:
        index = 1
    elif not in_words and not all(label(value) in names for value in distinct):
        return values.to_numpy(dtype=float, na_value=np.nan), None
    else:
        index, is_sure = infer_one(levels, declared)
        if not is_sure:  # the models are trained on the answer, so a wrong guess would cost a whole fit
            raise InputError(
                f"The outcome {column!r} is {levels[0]!r} or {levels[1]!r}. Say which of them counts as 1: "
                f"event={levels[1]!r} (--event {levels[1]!r}), or event={levels[0]!r}."
            )
    indicator = np.where(values.isna(), np.nan, values == distinct[index])
    return indicator, [levels[1 - index], levels[index]]


def named_level(value: str | float, names: dict[str, str]) -> Hashable:
    """A value as the user knows it: by its value label, if it has one."""
    if label(value) in names:
        return coded_label(names[label(value)], value)
    return value if isinstance(value, str) else as_level(label(value))


def named_values(cells: Cells) -> np.ndarray:
    """(rows,) a treatment column's values, each by its value label if it has one, and None for a blank."""
    codes, values = cells.distinct()
    names = value_labels(cells)
    named = np.full(len(values), None, dtype=object)
    for index, value in enumerate(values):
        if value is not None and label(value) in names:
            named[index] = coded_label(names[label(value)], as_code(label(value)))
        elif value is not None:
            named[index] = as_level(value)
    return named[codes]


class Labels:
    """A labels table, with each of its rows matched to a row of the data."""

    def __init__(self, table: Table, roles: Roles, data_keys: Cells, second: Table | None) -> None:
        self._table = table
        self._roles = roles
        self._n_rows = len(data_keys.values)
        # By role, the label columns that this table has.
        self._columns = {role: name for role, name in roles.reviewable.items() if table.find(name)}
        taken = [str(roles.key), *self._columns.values()]
        self._mark = table.find(free_name(REVIEW, taken))
        self._own_labeling = sheet_labeling(table, taken)
        wanted = (*taken, roles.labeling, roles.folds, self._mark, TAG)
        found = [table.find(name) for name in wanted if name]
        self._frame = read_columns(table, [name for name in found if name]).reset_index(drop=True)
        self._key_cells = key_cells(self._frame[table.require(roles.key, "key")], table.name)
        self._keys = written_keys(self._key_cells)
        self._rows = match_keys(self._key_cells, data_keys)  # in the data, or -1
        self._n_listed = len(self._rows)
        tags = self._frame[name] if (name := table.find(TAG)) else pd.Series([""] * self._n_listed)
        self._wave, self._tags = read_tags(tags, table.name)
        self._restore_rows(data_keys)
        self._unsure = self._empty_unsure()
        if roles.status is not None:
            check_times(self._cells(roles.outcome))
        if roles.expensive == "outcome":
            self._filled = read_outcomes(self._cells(roles.label)).values.notna().to_numpy()
        else:
            self._filled = pd.notna(named_values(self._cells(roles.label)))
        self._refuse_unmatched(data_keys, second)

    @property
    def name(self) -> str:
        return self._table.name

    def has(self, role: str) -> bool:
        """Whether this table has the outcome's column, or the treatment's."""
        return role in self._columns

    def cells_of(self, role: str) -> Cells:
        """A label column that this table has."""
        return self._cells(self._columns[role])

    def _restore_rows(self, data_keys: Cells) -> None:
        """Append the rows of the sheet's design file that the sheet does not list."""
        if self._wave is None:
            return
        design = self._wave.find_design([self.name, data_keys.part])
        if design is None:
            n_lost = self._wave.n_earlier - int((self._tags["order"] == EARLIER).sum())
            if n_lost > 0:
                raise InputError(
                    f"{n_lost:,} rows that were labeled earlier have been deleted from {self.name}, and the estimate "
                    f"needs them. Give the whole sheet, or put its design file {self._wave.file_name} beside it."
                )
            return
        design = design[~design["key"].duplicated(keep=False)]  # such a key names no one row
        rows = match_keys(key_cells(design["key"], self._wave.file_name), data_keys)
        is_absent = (rows >= 0) & ~np.isin(rows, self._rows)
        absent = design[is_absent]
        sources = {self._table.find(name): label_column(name) for name in self._columns.values()}
        sources[self._own_labeling] = "labeling"
        added = {name: absent[own] for name, own in sources.items() if name in self._frame and own in absent}
        restored = pd.DataFrame(added, index=absent.index).reindex(columns=self._frame.columns)
        self._frame = pd.concat([self._frame.astype(object), restored.astype(object)], ignore_index=True)
        self._tags = pd.concat([self._tags, absent[["order", "before"]]], ignore_index=True)
        self._keys += absent["key"].tolist()
        self._rows = np.r_[self._rows, rows[is_absent]]

    def _empty_unsure(self) -> np.ndarray:
        """In a review sheet, Unsure in any label column is no label. Empty those rows' labels, and return the rows."""
        if self._own_labeling is None and self._wave is None:
            return np.zeros(len(self._rows), dtype=bool)
        names = [self._table.require(name, role) for role, name in self._columns.items()]
        is_unsure = np.zeros(len(self._rows), dtype=bool)
        for name in names:
            words = self._frame[name].astype(str).str.strip().str.casefold()
            is_unsure |= (words == UNSURE.casefold()).to_numpy(bool)
        if is_unsure.any():
            self._frame[names] = self._frame[names].astype(object)
            self._frame.loc[is_unsure, names] = np.nan
        return is_unsure

    def review(self, labeled_places: np.ndarray) -> Review | None:
        """How far the review got, given the data's labeled rows, if the sheet carries its design."""
        if self._wave is None:
            return None
        return Review(
            self._wave,
            self._keys,
            order=self._tags["order"].to_numpy(),
            before=self._tags["before"].to_numpy(),
            is_listed=np.arange(len(self._rows)) < self._n_listed,
            is_labeled=self._filled | np.isin(self._rows, labeled_places),
            is_unsure=self._unsure,
        )

    def refuse_lacking(self, entry: Field, places: np.ndarray) -> InputError:
        """The error for labeled rows, at these places in the data, to which this table gives no value."""
        problem = f"a labeled row with no {entry.role} value ({len(places):,} such rows)."
        (listed,) = np.nonzero(np.isin(self._rows[: self._n_listed], places))
        if len(listed):
            return self._cells(entry.name).refuse(int(listed[0]), f"{problem} Restore the values.")
        return InputError(
            f"{self.name} does not list data row {places[0] + 1:,}, which is {problem} Give the whole sheet, "
            f"with {entry.name!r} for every labeled row."
        )

    def outcomes(self, given: Outcomes | None, places: np.ndarray, role: str = "outcome") -> Outcomes:
        """The outcomes, or statuses, of the rows at these places in the data, merged with those `given` there."""
        own = read_outcomes(self.cells_of(role))
        values = self._spread(own.values.to_numpy(), role)[places]
        if given is None:
            return Outcomes(pd.Series(values), own.names)
        in_data, in_sheet = in_common_terms(given, Outcomes(pd.Series(values), own.names))
        self._refuse_conflicts(role, in_data, in_sheet, places)
        merged = np.where(pd.notna(in_data), in_data, in_sheet)
        return Outcomes(pd.Series(merged), own.names | given.names)

    def treatments(self, given: Cells | None, places: np.ndarray) -> pd.Series:
        """The treatments of the rows at these places, merged with those `given` in the data, as it spells them."""
        cells = self._cells(self._roles.treatment)
        in_data = np.full(len(places), None) if given is None else named_values(given)
        levels = list(dict.fromkeys(in_data[pd.notna(in_data)]))

        def level_of(value: Hashable) -> Hashable:
            index = match_value(levels, value)
            if index is None:
                levels.append(value)
                return value
            return levels[index]

        def in_one_spelling(values: np.ndarray) -> np.ndarray:
            spelled = {value: level_of(value) for value in dict.fromkeys(values) if value is not None}
            return np.array([spelled.get(value) for value in values], dtype=object)

        in_sheet = self._spread(in_one_spelling(named_values(cells)), "treatment")[places]
        in_data = in_one_spelling(in_data)
        self._refuse_conflicts("treatment", in_data, in_sheet, places)
        merged = pd.Series(np.where(pd.notna(in_data), in_data, in_sheet), dtype=object)
        declared = cells.values.dtype if given is None else given.values.dtype
        if isinstance(declared, pd.CategoricalDtype) and all(
            level in declared.categories for level in levels
        ):
            return merged.astype(declared)  # its order says which arm is the control
        return merged

    def _refuse_conflicts(
        self, role: str, in_data: np.ndarray, in_sheet: np.ndarray, places: np.ndarray
    ) -> None:
        both = np.flatnonzero(pd.notna(in_data) & pd.notna(in_sheet))
        clashes = [row for row in both if not _same(in_data[row], in_sheet[row])]
        if clashes:
            row = clashes[0]
            key = self._keys[int((self._rows == places[row]).argmax())]
            raise InputError(
                f"The {role} {self._columns[role]!r} is in both the data and {self._table.name}, and they conflict "
                f"on {len(clashes):,} rows: the key {key!r} has {in_data[row]!r} in the data and {in_sheet[row]!r} "
                "in the labels. Correct one of them, or remove the column from the data."
            )

    def design_column(self, entry: Field, review: Review | None) -> np.ndarray | None:
        """The labeling probabilities or folds of all the data's rows, if this table has them."""
        if entry.role not in ("labeling", "folds") or not self._table.find(entry.name):
            return None
        cells = self._cells(entry.name)
        if entry.role == "labeling":
            labeling = entry.read(cells)
            if review is not None and cells.values.name == self._own_labeling:
                labeling = review.adjusted(labeling)
            return self._spread(labeling, entry.role).astype(float)
        codes, values = cells.distinct()
        folds = np.array([value if value is None else label(value) for value in values], dtype=object)
        return self._spread(folds[codes], "fold")

    def _cells(self, name: str | None) -> Cells:
        return Cells(self._frame[self._table.require(name, "labels")], self._table, self._table.name)

    def _spread(self, values: np.ndarray, what: str) -> np.ndarray:
        """Place a column of this table on the data's rows. A repeated key must repeat its value."""
        result = np.full(self._n_rows, np.nan, dtype=object)
        first: dict[int, int] = {}
        items = values.tolist()
        for index in np.flatnonzero(pd.notna(values) & (self._rows >= 0)).tolist():
            earlier = first.setdefault(self._rows[index], index)
            if not _same(items[earlier], items[index]):
                raise InputError(
                    f"The key {self._keys[index]!r} is repeated in {self._table.name} with different {what} values: "
                    f"{items[earlier]!r} in data row {earlier + 1:,} and {items[index]!r} in data row "
                    f"{index + 1:,}. Keep one of them."
                )
            result[self._rows[index]] = items[earlier]
        return result

    def _where(self, chosen: np.ndarray) -> list[str]:
        """The keys of the chosen rows of this table."""
        return [self._keys[index] for index in np.flatnonzero(chosen)]

    def _refuse_unmatched(self, data_keys: Cells, second: Table | None) -> None:
        """Refuse labels whose key is blank or is not in the data."""
        lost = self._filled & (self._rows < 0)
        blank = lost & np.array([not key for key in self._keys])
        if blank.any():
            raise self._key_cells.refuse(int(blank.argmax()), "a label with no key. Fill in the key.")
        keys = self._where(lost)
        if not keys:
            return
        usual = examples(written_keys(data_keys)[:3])
        advice = f"The data's keys look like {usual}. Correct the keys, and check that these files belong together."
        if 2 * len(keys) < self._filled.sum():
            advice = f"The data's keys look like {usual}. Correct the keys, or add those rows to the data."
        moved = self._among_unlabeled(keys, second)
        if moved:
            advice = (
                f"{len(moved):,} of them match rows of the unlabeled table ({examples(moved)}), whose rows "
                "cannot take labels. Move those rows into the data."
            )
        raise InputError(
            f"{len(keys):,} labels in {self._table.name} match no row of {data_keys.part} by the key "
            f"{self._roles.key!r}: {examples(keys)}. {advice}"
        )

    def _among_unlabeled(self, keys: list[str], second: Table | None) -> list[str]:
        """Those of the keys that the unlabeled table has."""
        name = None if second is None else second.find(self._roles.key)
        if second is None or not name:
            return []
        wanted = set(map(loose, keys))
        found: set[str] = set()
        for part in second.parts:
            for frame in part.batches([name], _KEY_BATCH_ROWS):
                present = written_keys(key_cells(frame[name], part.name))
                found |= wanted.intersection(map(loose, present))
        return [key for key in keys if loose(key) in found]

    def findings(self, review: Review | None) -> list[Finding]:
        """Notes on repeated and blank rows, and a warning if rows that were marked for review were skipped."""
        findings = []
        matched = self._rows >= 0

        def say(finding: Finding, chosen: np.ndarray) -> None:
            if keys := self._where(chosen):
                findings.append(finding.with_values(table=self.name, rows=len(keys), keys=examples(keys)))

        blank = ~self._filled & ~self._unsure & ~np.isin(self._rows, self._rows[self._filled])
        say(note("labels_repeated"), matched & pd.Series(self._rows).duplicated().to_numpy())
        if review is None:
            say(note("labels_blank"), blank & matched)
        say(note("labels_blank_unmatched"), ~matched)
        say(warning("reviews_unsure"), self._unsure)
        if review is not None:
            findings += review.findings(self.name)
        elif self._mark is not None:
            codes, marks = self._cells(self._mark).distinct()
            asked = np.array([arm_key(mark) in ("1", "y") for mark in marks])[codes]
            say(warning("reviews_skipped"), asked & blank)
        used = self._roles.labeling and self._table.find(self._roles.labeling)
        if self._own_labeling is not None and used != self._own_labeling:
            findings.append(warning("sheet_labeling_unused", table=self.name, column=self._own_labeling))
        if self._roles.expensive != "outcome":
            return [finding.with_values(label=self._roles.expensive) for finding in findings]
        return findings


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return bool(first == second)
    return math.isclose(first, second, rel_tol=1e-7)  # single precision, or a spreadsheet's 15 digits
