"""Errors, warnings and findings.

An error stops the work, and its message names the cause and the fix. A finding does not stop it: it is a
warning if the result may be wrong, and a note if it only records what was done. Findings are kept as a code
and values, so that they can be saved and tested apart from their wording.
"""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class TorchssError(ValueError):
    """Base class of every error that torchss raises on purpose."""


class InputError(TorchssError):
    """The data or an argument cannot be used. The message names the cause and the fix."""


class EstimationError(TorchssError):
    """Training diverged, or an estimating equation has no usable solution."""


class TorchssWarning(UserWarning):
    """The result was computed, but it may be unreliable. ``code`` says why."""

    code: str | None = None  # names the finding, and stays the same when the wording changes


class Message(str):
    """The sentence of a finding, which carries the finding's code."""

    code: str | None = None


@dataclass(frozen=True)
class Finding:
    """A warning or a note, as a code and its values. Only `display` turns it into a sentence."""

    code: str
    values: dict[str, Any]
    warns: bool  # True for a warning, and False for a note

    def with_values(self, **values: Any) -> "Finding":
        return Finding(self.code, self.values | values, self.warns)


def warning(code: str, /, **values: Any) -> Finding:
    """A finding that the result may be unreliable."""
    return Finding(code, values, warns=True)


def note(code: str, /, **values: Any) -> Finding:
    """A finding that only informs."""
    return Finding(code, values, warns=False)


def emit(messages: Iterable[str]) -> None:
    """Warn once per message, pointing at the first caller outside this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("torchss."):
        frame = frame.f_back
        level = level + 1
    for message in messages:
        raised = TorchssWarning(str(message))
        raised.code = getattr(message, "code", None)
        warnings.warn(raised, stacklevel=level)


def require_integer(name: str, value: object, minimum: int) -> None:
    """Refuse an argument unless it is an integer of at least `minimum`. NumPy's count, and booleans do not."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Refuse an argument unless it is one of `choices`, which are strings or None."""
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


NO_HAZARD_RATIO = (
    "torchss estimates no hazard ratio. A hazard compares only those who are still free of the event, and they differ "
    "between the arms even in a randomized trial. Fit with status= and horizon=, and ask for Survival(times), the "
    "difference in survival; RMST(), the event-free time gained; or CDF(times), the difference in risk. None needs "
    "proportional hazards."
)


def asks_for_hazard_ratio(name: str) -> bool:
    """Whether the name of an estimand that does not exist is one for a hazard ratio or a Cox model."""
    folded = name.casefold()
    return folded == "hr" or folded.startswith("cox") or "hazard" in folded
