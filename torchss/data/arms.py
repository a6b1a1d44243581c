"""Treatment values: which arms there are, and which of them is the control."""

from collections.abc import Hashable, Sequence

from torchss.errors import InputError
from torchss.io.cells import TRUTH, label
from torchss.io.numbers import read_number

MAX_ARMS = 20
CONTROL_WORDS = ("0", "control", "ctrl", "placebo", "untreated", "unexposed", "usual care", "none", "n")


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


def order_arms(levels: Sequence[Hashable], control: Hashable, column: str) -> list[Hashable]:
    """The control first, then the other arms in natural order."""
    ordered = sorted(levels, key=lambda v: (0, v, "") if isinstance(v, int | float) else (1, 0, arm_key(v)))
    if len(ordered) < 2:
        raise InputError(
            f"The treatment column {column!r} has one arm only ({ordered[0]!r}). An effect needs two; for "
            "that group's own mean or quantile, pass treatment=None."
        )
    keys = [arm_key(level) for level in ordered]
    if control is None:
        first = next((keys.index(word) for word in CONTROL_WORDS if word in keys), 0)
    else:
        first = find_arm(ordered, control, "control")
    return [ordered[first], *ordered[:first], *ordered[first + 1 :]]


def find_arm(levels: Sequence[Hashable], value: Hashable, argument: str) -> int:
    keys = [arm_key(level) for level in levels]
    if arm_key(value) not in keys:
        raise InputError(f"{argument}={value!r} is not a treatment value. Choose from {list(levels)}.")
    return keys.index(arm_key(value))
