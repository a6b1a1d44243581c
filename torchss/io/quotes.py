"""One pass over the lines of a text table, which checks that its quotes close where they should."""

import re
from collections import deque
from collections.abc import Iterable

from torchss.errors import InputError

_FEWEST_TELLING_COLUMNS = 3  # with fewer, a line of prose has a row's number of commas too often
_QUOTED = r'(?:[^"]++|"")*+"'


def last_records(
    lines: Iterable[tuple[int, str]], delimiter: str, width: int, name: str, n: int
) -> list[str]:
    """The text of the last n rows. A quote that would swallow other rows is refused on the way."""
    mark = re.escape(delimiter)
    cell = rf'(?:"{_QUOTED}|(?!"))[^{mark}]*+'
    complete, closing = re.compile(rf"{cell}(?:{mark}{cell})*+"), re.compile(_QUOTED)
    records: deque[str] = deque(maxlen=n)
    numbered = iter(lines)
    for first, line in numbered:
        if '"' in line and not complete.fullmatch(line):
            spanned = [line]
            for _, following in numbered:
                spanned.append(following)
                if closed := closing.match(following):
                    rest = following[closed.end() :].lstrip(" ")
                    if rest.strip() and not rest.startswith(delimiter):  # it opens another cell
                        raise _unclosed(name, first, line)
                    if complete.fullmatch(rest):
                        break
            else:
                raise _unclosed(name, first, line)
            counts = {text.count(delimiter) + 1 for text in spanned if text.strip()}
            if width >= _FEWEST_TELLING_COLUMNS and counts == {width}:  # each line is a row by itself
                raise _unclosed(name, first, line)
            line = "".join(spanned)
        records.append(line)
    return list(records)


def _unclosed(name: str, number: int, line: str) -> InputError:
    return InputError(
        f"A quote opens on line {number} of {name} and is not closed in its row, so the rows below would be "
        f"read as one cell: {line.strip()[-80:]!r}. Close the quote or remove it."
    )
