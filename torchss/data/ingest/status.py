"""The status of a follow-up time: which of its values is the event, and which mean that a row was censored.

A value that is neither is a competing event. What the user does not say is inferred from the values and from the
column's name, and a mere guess gets a warning.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from torchss.data.arms import CodedLabel, arm_key, match_value
from torchss.data.censoring import CENSORED, COMPETING, EVENT
from torchss.data.ingest.keys import examples
from torchss.data.ingest.labels import Outcomes, named_level
from torchss.data.orientation import infer_one
from torchss.errors import Finding, InputError, warning

_MOST_STATUSES = 12  # more suggest a measurement, or the time's own column
_CENSORED_WORD = re.compile(
    r"\b(cens|censor(ed|ing)?|alive|living|survived|survivor|lost|ltfu|withdr[ae]wn?|withdrawal|ongoing|free|"
    r"end of (study|follow ?up))\b|^(no|not|none)\b"
)
_EVENT_WORD = re.compile(
    r"\b(event|dead|died|death|deceased|expired|relapsed?|recurred|recurrence|progress(ed|ion)|fail(ed|ure)|"
    r"uncensored|not censored)\b"
)
# In a column so named, 1 or yes usually says that there was no event. CNSR is the name in CDISC's ADaM standard.
_NAMES_CENSORING = re.compile(r"\b(censored|cnsr|alive|living|survived|free)\b")
# Published tables use these names both ways round, and more often with 1 for the event.
_NAMES_EITHER = re.compile(r"\bcens")


@dataclass(frozen=True)
class Statuses:
    """A status column in the library's codes, with the user's values for each."""

    codes: np.ndarray  # (rows,) NaN where there is no status
    written: np.ndarray  # (rows,) the user's own values
    event: Hashable
    censored: list[Hashable]
    competing: list[Hashable]
    findings: list[Finding]


def code_status(statuses: Outcomes, column: str, event: Hashable, censored: object) -> Statuses:
    """Code a status column. `event` and `censored` are the arguments of `fit`."""
    values = statuses.values
    distinct = values.dropna().unique().tolist()
    distinct.sort(key=str if any(isinstance(value, str) for value in distinct) else None)
    levels = [named_level(value, statuses.names) for value in distinct]
    if len(levels) > _MOST_STATUSES:
        raise InputError(
            f"The status {column!r} has {len(levels):,} values ({examples(levels)}). Name the column that says how "
            "follow-up ended, such as 1 for the event and 0 for a censored row. The time is the outcome."
        )

    named_event = None if event is None else _find(levels, event, "event", column)
    named_ends = None
    if censored is not None:
        wanted = censored if isinstance(censored, list | tuple | set) else [censored]
        present = [value for value in wanted if match_value(levels, value) is not None]
        if len(present) == len(levels) - 1:  # only the event is left, so the absent ones are no misspellings
            wanted = present
        named_ends = sorted({_find(levels, value, "censored", column) for value in wanted})
        if named_event in named_ends:
            raise InputError(f"event and censored both name {event!r} of {column!r}. Name different values.")
    chosen, ends, is_sure = _orient(levels, column, named_event, named_ends)

    codes = np.where(values.isna(), np.nan, COMPETING)
    codes[(values == distinct[chosen]).to_numpy()] = EVENT
    codes[values.isin([distinct[index] for index in ends]).to_numpy()] = CENSORED
    censored_levels = [levels[index] for index in ends]
    competing = [level for index, level in enumerate(levels) if index != chosen and index not in ends]
    findings = []
    if not is_sure:
        reading = [f"{levels[chosen]!r} was taken for the event"]
        reading += [f"{level!r} for censoring" for level in censored_levels]
        reading += [f"{level!r} for a competing event" for level in competing]
        findings.append(warning("status_guessed", column=column, reading=reading))
    written = np.full(len(values), None, dtype=object)
    for value, level in zip(distinct, levels, strict=True):
        written[(values == value).to_numpy()] = [level]
    return Statuses(codes, written, levels[chosen], censored_levels, competing, findings)


def name_words(name: Hashable) -> str:
    """A name or a value as words in lower case: "isCensored" and "is_censored" are both "is censored"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return " ".join(re.findall(r"[^\W\d_]+", spaced.casefold()))


def _find(levels: Sequence[Hashable], value: object, argument: str, column: str) -> int:
    index = match_value(levels, value) if isinstance(value, Hashable) else None
    if index is None:
        raise InputError(
            f"{argument}={value!r} is not a value of the status {column!r} on any labeled row. Choose one from "
            f"{list(levels)}."
        )
    return index


def _orient(
    levels: Sequence[Hashable], column: str, event: int | None, ends: list[int] | None
) -> tuple[int, list[int], bool]:
    """The event's level, the censored ones, and whether that is more than a guess. None is yet to be inferred."""
    is_sure = True
    if ends is None:
        ends, is_sure = _infer_censored(levels, column, event)
    if event is not None:
        return event, ends, is_sure
    others = [index for index in range(len(levels)) if index not in ends]
    if not others:
        raise InputError(
            f"There are no events: every labeled row of the status {column!r} is censored ({examples(levels)}). "
            "If one of those values is the event, name it with event= (--event). Otherwise label more rows."
        )
    if len(others) == 1:
        return others[0], ends, is_sure
    if any(isinstance(levels[index], str) for index in others):
        raise InputError(
            f"The status {column!r} has several kinds of event: {[levels[index] for index in others]}. Name the one "
            f"of interest, as in event={levels[others[0]]!r} (--event). The others are then competing events."
        )
    return others[0], ends, False


def _infer_censored(levels: Sequence[Hashable], column: str, event: int | None) -> tuple[list[int], bool]:
    """The levels that mean censoring, and whether that is sure."""
    candidates = [index for index in range(len(levels)) if index != event]
    if not candidates:
        return [], True
    # The words of yes and no answer the column's name, so they say nothing themselves.
    keys = [{"y": "1", "n": "0"}.get(arm_key(level), arm_key(level)) for level in levels]
    words = [name_words(key) for key in keys]
    by_word = [index for index in candidates if _means_censored(words[index])]
    if by_word:
        return by_word, True
    are_events = [bool(_EVENT_WORD.search(word)) for word in words]
    if all(are_events):
        return [], True
    if len(levels) == 2 and event is not None:
        return candidates, not are_events[candidates[0]]
    if len(levels) == 2 and any(are_events):
        return [are_events.index(False)], True

    name = name_words(column)
    if "0" in keys and _NAMES_CENSORING.search(name) and event in (None, keys.index("0")):
        return [index for index in candidates if keys[index] != "0"], False
    is_plain_name = not _NAMES_EITHER.search(name) and not _NAMES_CENSORING.search(name)
    for index in candidates:
        level = levels[index]
        if keys[index] == "0":
            return [index], is_plain_name
        if isinstance(level, CodedLabel) and level.code == 0:
            return [index], False
    if len(levels) == 1:
        return [], keys == ["1"] and is_plain_name
    if len(levels) == 2:  # 1 and 2 are used both ways round
        return [1 - infer_one(levels, None)[0]], False
    raise InputError(
        f"The status {column!r} has the values {list(levels)}. Say which is the event, with event= (--event), and "
        "which mean that follow-up ended without one, with censored= (--censored). Any other is a competing event."
    )


def _means_censored(words: str) -> bool:
    return bool(_CENSORED_WORD.search(words)) and words != "not censored" and words != "not alive"
