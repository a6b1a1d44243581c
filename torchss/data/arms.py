"""Treatment values: which arms there are, and how a user may name one."""

from collections.abc import Hashable, Sequence

from torchss.errors import InputError
from torchss.io.cells import TRUTH, label
from torchss.io.numbers import read_number

MAX_ARMS = 20
TWINS = {"y": "1", "1": "y", "n": "0", "0": "n"}  # keys that mean each other, where only one is in use
GROUP_IT = (
    "A continuous treatment is not supported: group it into a few arms, at cuts that matter, as in "
    "pd.cut(data[{0!r}], [0, 10, 20, 50], include_lowest=True), or of equal size, as in pd.qcut(data[{0!r}], 3). "
    "The lowest is then the control."
)


class CodedLabel(str):
    """A value label of a Stata or SPSS file, which also answers to its code."""

    code: float


def coded_label(text: str, code: float) -> CodedLabel:
    result = CodedLabel(text)
    result.code = code
    return result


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
    key, names = arm_key(value), [arm_key(level) for level in levels]
    codes = [label(level.code) if isinstance(level, CodedLabel) else None for level in levels]
    for keys, wanted in ((codes, label(value)), (names, key), (names, TWINS.get(key))):
        if wanted is not None and wanted in keys:
            return keys.index(wanted)
    return None


def find_arm(levels: Sequence[Hashable], value: Hashable, argument: str) -> int:
    index = match_value(levels, value)
    if index is None:
        raise InputError(f"{argument}={value!r} is not a treatment value. Choose from {list(levels)}.")
    return index
