"""Treatment arms: when two values are the same arm, and which arm is the control.

Files spell one arm in many ways, so values are compared by `arm_key`. Every effect is measured against the control,
so a wrong control reverses its sign. Unless the user names it, it is inferred from the arms' names and order, and a
mere guess gets a warning.
"""

import re
from collections.abc import Hashable, Sequence

import pandas as pd

from torchss.errors import Finding, InputError, warning
from torchss.io.cells.notation import read_number
from torchss.io.cells.values import TRUTH, label

MAX_ARMS = 20  # every arm has its own outcome models, and more values suggest a continuous treatment
TWINS = {"y": "1", "1": "y", "n": "0", "0": "n"}  # keys that mean each other, where only one is in use
GROUP_IT = (
    "A continuous treatment is not supported: group it into a few arms, at cuts that matter, as in "
    "pd.cut(data[{0!r}], [0, 10, 20, 50], include_lowest=True), or of equal size, as in pd.qcut(data[{0!r}], 3). "
    "The lowest is then the control."
)


class CodedLabel(str):
    """A value label of a Stata or SPSS file, which also answers to its code."""

    code: float | str


def coded_label(text: str, code: float | str) -> CodedLabel:
    result = CodedLabel(text)
    result.code = code
    return result


def as_code(text: str) -> float | str:
    """The code that `label` spells so: a number, or else the text, since SPSS labels text codes too."""
    number = read_number(text, ".")
    return number if number is not None and label(number) == text else text


def arm_key(value: Hashable) -> str:
    """The identity of a treatment value: "No ", "no", False and 0.0 are all one arm."""
    text = label(value.strip() if isinstance(value, str) else value).casefold()
    return label(TRUTH[text]) if text in TRUTH else text


def as_level(value: Hashable) -> Hashable:
    """A treatment value as the user knows it: a cell "1" of a text file is the number 1."""
    number = read_number(label(value), ".") if isinstance(value, str) else None
    if number is None or arm_key(number) != arm_key(value):
        return value if isinstance(value, str | int | float) else str(value)
    return int(number) if number.is_integer() else number


def match_value(levels: Sequence[Hashable], value: Hashable) -> int | None:
    """Which level is meant, by its name or its code. A number is a code first: 1 may be the code of "No"."""
    key = arm_key(value)
    names = [arm_key(level) for level in levels]
    codes = [label(level.code) if isinstance(level, CodedLabel) else None for level in levels]
    for keys, wanted in ((codes, label(value)), (names, key), (names, TWINS.get(key))):
        if wanted is not None and wanted in keys:
            return keys.index(wanted)
    return None


def find_arm(levels: Sequence[Hashable], value: Hashable, argument: str) -> int:
    """The level that the user's `argument` names, or an error that lists the choices."""
    index = match_value(levels, value)
    if index is None:
        raise InputError(f"{argument}={value!r} is not a treatment value. Choose from {list(levels)}.")
    return index


# These name the control whatever the order of the arms, and the earlier of two wins.
CONTROL_WORDS = ("0", "control", "ctrl", "placebo", "untreated", "unexposed", "usual care", "none", "n")
# The usual names of a control arm.
_USUAL = re.compile(
    r"(^| )(placebo|sham|vehicle|wait ?list|waiting list|comparator|comparison|usual|untreated|unexposed)( |$)"
    r"|^(active |healthy |historical |matched )?(controls?|ctrl|ctl|baseline|reference|ref|standard|routine|"
    r"conventional)( (group|arm|condition|cohort|diet|dose|care|of care|therapy|treatment|practice))?$"
    r"|^(soc|tau|pbo|saline|mock|holdout|status quo|nothing|nil|never|absent|off|observation)$"
)
# A name that is itself a negation, such as "no statin" or "unvaccinated".
_NEGATED = re.compile(r"^(no|not|non|never|without|w o|did not|didn t) |^un\w{3,}ed$|^non(user|smoker)s?$")
# A negation that says only that the arm is not known.
_NO_ANSWER = re.compile(
    r"^(no|not|un) ?(data|answer|information|known|recorded|reported|stated|specified|determined|"
    r"classified|defined|applicable|available|sure)$"
)
# The part of a name without which it might be another arm's name.
_NEGATION = re.compile(r"(^| )(non? ?|not |never |un ?|in|without )| free$")
# An amount or a range: what comes before its first number, that number, and the rest.
_BAND = re.compile(r"([\[(<>≤≥= ]*)(-?(?:\d+(?:\.\d+)?|inf))(.*)")


def order_arms(
    levels: Sequence[Hashable], control: Hashable, column: pd.Series
) -> tuple[list[Hashable], list[Finding]]:
    """The control first, then the other arms in their declared or natural order."""
    if len(levels) < 2:
        raise InputError(
            f"The treatment column {column.name!r} has one arm only ({levels[0]!r}). An effect needs two; for "
            "that group's own mean or quantile, pass treatment=None."
        )
    ordered, first, is_sure = infer_control(levels, declared_order(column))
    if control is not None:
        first = find_arm(ordered, control, "control")
        is_sure = True
    arms = [ordered[first], *ordered[:first], *ordered[first + 1 :]]
    if is_sure:
        return arms, []
    return arms, [warning("control_guessed", column=column.name, control=repr(arms[0]), other=repr(arms[1]))]


def declared_order(column: pd.Series) -> list[str] | None:
    """The keys of an ordered categorical's categories, or None for any other column."""
    if not isinstance(column.dtype, pd.CategoricalDtype) or not column.dtype.ordered:
        return None
    return [arm_key(" ".join(str(value).split())) for value in column.dtype.categories]


def infer_control(
    levels: Sequence[Hashable], declared: Sequence[str] | None
) -> tuple[list[Hashable], int, bool]:
    """The levels in their declared or natural order, the control's place there, and whether that is sure."""
    ranks, order_outweighs_names = _ranks(levels, declared)
    if ranks is None:
        ordered = sorted(levels, key=_numbers_then_names)
    else:
        ordered = [levels[index] for index in sorted(range(len(levels)), key=ranks.__getitem__)]
    return ordered, *_control_among(ordered, ranks is not None, order_outweighs_names)


def _numbers_then_names(level: Hashable) -> tuple[int, float, str]:
    if isinstance(level, int | float):
        return 0, level, ""
    return 1, 0, arm_key(level)


def _control_among(
    ordered: Sequence[Hashable], is_ranked: bool, order_outweighs_names: bool
) -> tuple[int, bool]:
    """Which of the ordered arms is the control, and whether that is sure enough to need no warning."""
    keys = [arm_key(level) for level in ordered]
    for word in CONTROL_WORDS:
        if word in keys:
            return keys.index(word), True
    hinted = _hinted(keys)
    if not hinted:
        return 0, is_ranked or keys == ["f", "t"]
    if order_outweighs_names:
        return 0, 0 in hinted
    return hinted[0], len(hinted) == 1


def _ranks(levels: Sequence[Hashable], declared: Sequence[str] | None) -> tuple[list[float] | None, bool]:
    """The order that the data give, and whether it outweighs the arms' names. Codes from 1 only list the arms."""
    if declared is not None and all(arm_key(level) in declared for level in levels):
        return [declared.index(arm_key(level)) for level in levels], True
    codes = [level.code if isinstance(level, CodedLabel) else level for level in levels]
    numbers = [float(code) for code in codes if isinstance(code, int | float)]
    if len(numbers) == len(levels):
        return numbers, min(numbers) == 0
    return _band_starts([arm_key(level) for level in levels]), False


def _band_starts(keys: Sequence[str]) -> list[float] | None:
    """The lower ends of amounts in one unit, such as "5 mg" and "10 mg", "<5" and "5-9", or "(5, 10]"."""
    bands = [band for band in map(_BAND.fullmatch, keys) if band]
    units = {re.sub(r"inf|s\b|[\W\d]", "", band[3]) for band in bands}
    if len(bands) < len(keys) or len(units) > 1:
        return None
    starts = [float("-inf") if set(band[1]) & set("<≤") else float(band[2]) for band in bands]
    return starts if len(set(starts)) == len(starts) else None


def _hinted(keys: Sequence[str]) -> list[int]:
    """The arms that the strongest kind of hint points to: another arm's negation, a usual word, any negation."""
    names = [" ".join(re.findall(r"[^\W_]+", key)) for key in keys]

    def negates_another(name: str) -> bool:
        for negation in _NEGATION.finditer(name):
            rest = f"{name[: negation.start()]} {name[negation.end() :]}".strip()
            if len(rest) > 2 and (rest in names or f"with {rest}" in names):
                return True
        return False

    def is_usual(name: str) -> bool:
        return bool(_USUAL.search(name))

    def is_negated(name: str) -> bool:
        return bool(_NEGATED.search(name)) and not _NO_ANSWER.search(name)

    for test in (negates_another, is_usual, is_negated):
        if found := [index for index, name in enumerate(names) if test(name)]:
            return found
    return []
