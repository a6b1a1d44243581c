"""What torchss raises, what it finds and how it warns."""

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
    """The result was computed, but there is a reason to doubt it."""

    code: str | None = None  # of the finding, which stays the same when its wording changes


class Message(str):
    """A finding's sentence, which remembers the finding's code."""

    code: str | None = None


@dataclass(frozen=True)
class Finding:
    """Something that a reader should know, as a code and its values. Only `display` turns it into a sentence."""

    code: str
    values: dict[str, Any]
    warns: bool  # whether it is a reason to doubt the result

    def with_values(self, **values: Any) -> "Finding":
        return Finding(self.code, self.values | values, self.warns)


def warning(code: str, /, **values: Any) -> Finding:
    return Finding(code, values, warns=True)


def note(code: str, /, **values: Any) -> Finding:
    return Finding(code, values, warns=False)


def emit(messages: Iterable[str]) -> None:
    """Warn once per message, pointing at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("torchss."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        raised = TorchssWarning(str(message))
        raised.code = getattr(message, "code", None)
        warnings.warn(raised, stacklevel=level)


def require_integer(name: str, value: object, minimum: int) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
