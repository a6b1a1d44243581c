"""Standard streams that stay readable on a console with few characters, as on Windows."""

import re
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

_STAND_INS = {
    **dict.fromkeys("−–—‐", "-"),
    **dict.fromkeys("‘’′", "'"),
    **dict.fromkeys("“”", '"'),
    **{"±": "+/-", "×": "x", "·": "*", "⁄": "/", "√": "sqrt", "∞": "inf", "→": "->"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "≠": "!=", "€": "EUR", "£": "GBP", "°": "deg", "ß": "ss"},
}
_EXPONENT = re.compile(r"(?<=\d)[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def readable(text: str, encoding: str) -> str:
    """R² becomes R2, ρ rho and é e, where the encoding lacks them. What has no stand-in is escaped."""

    def fits(part: str) -> bool:
        try:
            part.encode(encoding)
        except UnicodeError:
            return False
        return True

    def stand_in(character: str) -> str:
        if fits(character):
            return character
        if character in _STAND_INS:
            return _STAND_INS[character]
        if (plain := unicodedata.normalize("NFKD", character)) != character:
            return "".join(map(stand_in, plain))
        if unicodedata.combining(character):
            return ""
        if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
            return greek[2].lower() if greek[1] == "SMALL" else greek[2].capitalize()
        return character.encode("ascii", "backslashreplace").decode()

    if fits(text):
        return text
    # Without the caret, 10⁶ would read as 106.
    text = _EXPONENT.sub(lambda m: m[0] if fits(m[0]) else f"^{unicodedata.normalize('NFKD', m[0])}", text)
    return "".join(map(stand_in, text))


class _Readable:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(readable(text, getattr(self._stream, "encoding", None) or "utf-8"))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def readable_streams() -> Iterator[None]:
    out, err = (cast(TextIO, _Readable(stream)) for stream in (sys.stdout, sys.stderr))
    with redirect_stdout(out), redirect_stderr(err):
        yield
