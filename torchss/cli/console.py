"""Console output in any encoding.

Our text has Greek letters and mathematical signs, which some consoles cannot show, as on Windows. There each is
replaced by the nearest plain characters.
"""

import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

_REPLACEMENTS = {
    **dict.fromkeys("−–—‐", "-"),
    **dict.fromkeys("‘’′", "'"),
    **dict.fromkeys("“”", '"'),
    **{"±": "+/-", "×": "x", "·": "*", "⁄": "/", "√": "sqrt", "∞": "inf", "→": "->"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "€": "EUR", "£": "GBP", "°": "deg", "ß": "ss"},
}
_EXPONENT = re.compile(r"(?<=\d)[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def readable(text: str, encoding: str) -> str:
    """R² becomes R2, ρ rho and é e, where the encoding lacks them. What has no replacement is escaped."""

    def fits(part: str) -> bool:
        try:
            part.encode(encoding)
        except UnicodeError:
            return False
        return True

    def replacement(character: str) -> str:
        """The character itself, its listed replacement, its unaccented form, its name, or an escape."""
        if fits(character):
            return character
        if character in _REPLACEMENTS:
            return _REPLACEMENTS[character]
        plain = unicodedata.normalize("NFKD", character)
        if plain != character:
            return "".join(map(replacement, plain))
        if unicodedata.combining(character):
            return ""
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        if greek:
            case, letter = greek.groups()
            return letter.lower() if case == "SMALL" else letter.capitalize()
        return character.encode("ascii", "backslashreplace").decode()

    if fits(text):
        return text
    # Without the caret, 10⁶ would read as 106.
    text = _EXPONENT.sub(lambda m: m[0] if fits(m[0]) else f"^{unicodedata.normalize('NFKD', m[0])}", text)
    return "".join(map(replacement, text))


class _Readable:
    """A text stream that passes what is written through `readable`."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(readable(text, getattr(self._stream, "encoding", None) or "utf-8"))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def readable_streams() -> Iterator[None]:
    """Make standard output and standard error readable, for the length of the block."""
    out = cast(TextIO, _Readable(sys.stdout))
    err = cast(TextIO, _Readable(sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
