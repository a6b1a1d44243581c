"""The outcome as numbers: which of two values is the event."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchss.data.arms import arm_key, as_level, coded_label, match_value
from torchss.data.spelling import value_labels
from torchss.errors import InputError
from torchss.io.cells import TRUTH, Cells, label

_ANSWERS = TRUTH | {"y": 1.0, "n": 0.0}
_MOST_SHOWN = 6


@dataclass(frozen=True)
class Outcomes:
    values: pd.Series  # numbers, or words in one spelling each; NaN where there is none
    names: dict[str, str]  # what the file calls a number: its value label, or "yes"


def read_outcomes(cells: Cells) -> Outcomes:
    try:
        numbers = cells.numbers()
    except InputError:
        codes, values = cells.distinct()
        spelled: dict[str, str] = {}
        words = [None if v is None else spelled.setdefault(str(v).casefold(), str(v)) for v in values]
        answers = {label(_ANSWERS[key]): word for key, word in spelled.items() if key in _ANSWERS}
        if set(spelled) <= set(_ANSWERS):
            return Outcomes(
                pd.Series([_ANSWERS.get(str(w).casefold(), np.nan) for w in words]).take(codes), answers
            )
        if len(spelled) > 2 and any(character.isdigit() for word in spelled for character in word):
            raise
        return Outcomes(pd.Series(words, dtype=object).take(codes), {})
    names = value_labels(cells)
    if not names and np.isin(numbers[~np.isnan(numbers)], (0, 1)).all():
        texts = [str(value) for value in cells.distinct()[1]]
        names = {label(TRUTH[text.casefold()]): text for text in texts if text.casefold() in TRUTH}
    return Outcomes(pd.Series(numbers), names)


def in_common_terms(first: Outcomes, second: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """Two tables' outcomes, so that equal ones compare equal: a word becomes its code, or one spelling."""
    known: dict[str, Hashable] = {t.casefold(): float(c) for c, t in (second.names | first.names).items()}
    first_codes = {text.casefold(): float(code) for code, text in first.names.items()}

    def common(value: Hashable, names: dict[str, str]) -> Hashable:
        if isinstance(value, str):
            return known.setdefault(value.casefold(), value)
        return first_codes.get(names.get(label(value), "").casefold(), value)

    left, right = (
        np.array([common(value, one.names) for value in one.values.tolist()], dtype=object)
        for one in (first, second)
    )
    return left, right


def code_event(outcomes: Outcomes, event: Hashable, column: str) -> tuple[np.ndarray, list[Hashable] | None]:
    """The outcome's numbers, and if it is an event that has a name, the values that became 0 and 1."""
    values, names = outcomes.values, outcomes.names
    distinct = values.dropna().unique().tolist()
    in_words = any(isinstance(value, str) for value in distinct)
    if not distinct or (event is None and not in_words and (len(distinct) != 2 or not names)):
        return values.to_numpy(dtype=float, na_value=np.nan), None
    distinct.sort(key=str if in_words else None)
    levels = [_named(value, names) for value in distinct]
    if len(levels) != 2:
        shown = ", ".join(map(repr, levels[:_MOST_SHOWN])) + ", ..." * (len(levels) > _MOST_SHOWN)
        raise InputError(
            f"An outcome in words, or with event=, needs exactly two values, and {column!r} has {len(levels):,}: "
            f"{shown}. Recode it to two values or to numbers. If one means that the outcome is not known, empty "
            "those cells or name it in torchss.File(path, missing=[...]) (--missing)."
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
        raise InputError(
            f"The outcome {column!r} is {levels[0]!r} or {levels[1]!r}. Say which of them counts as 1: "
            f"event={levels[1]!r} (--event {levels[1]!r}), or event={levels[0]!r}."
        )
    return np.where(values.isna(), np.nan, values == distinct[index]), [levels[1 - index], levels[index]]


def _named(value: str | float, names: dict[str, str]) -> Hashable:
    if isinstance(value, str):
        return value
    return coded_label(names[label(value)], value) if label(value) in names else as_level(label(value))
