"""Text whose cells are parted by runs of spaces, as in aligned columns and R's write.table.

Each run outside quotes is squeezed to one space as the file is read. The result is ordinary delimited text with
the same line numbers, so it is checked and streamed like any other.
"""

import io
import re
from collections.abc import Iterable, Iterator
from typing import Any

RUNS = " +"  # stands in the place of a delimiter, for any run of spaces and tabs

_GAP = re.compile(r"[ \t]+")
_INSIDE = r'(?:\\"(?![ \t]*$)|""|[^"])*+'  # a quoted cell's text, in which R writes a quote as \"
_CELL = re.compile(rf'"({_INSIDE})("[^ \t]*|$)|[^ \t]+')


def squeezed(lines: Iterable[str]) -> Iterator[str]:
    """The lines with one space between their cells, and with quotes inside a cell doubled."""
    in_quotes = False  # whether a cell runs on from the line before
    for line in lines:
        text = line.rstrip("\r\n")
        if not in_quotes and '"' not in text:
            yield _GAP.sub(" ", text).strip(" ") + "\n"
            continue
        reopening = '"' if in_quotes else ""
        cells = []
        for cell in _CELL.finditer(reopening + text):
            in_quotes = cell[2] == ""
            if cell[1] is None:
                cells.append(cell[0])
            else:
                cells.append('"' + cell[1].replace('\\"', '""') + cell[2])
        yield " ".join(cells).removeprefix(reopening) + "\n"


class LineStream(io.RawIOBase):
    """Lines of text as a file of UTF-8 bytes, which is what pyarrow reads."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines
        self._pending = bytearray()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        for line in self._lines:
            self._pending += line.encode()
            if len(self._pending) >= len(buffer):
                break
        size = min(len(buffer), len(self._pending))
        buffer[:size] = self._pending[:size]
        del self._pending[:size]
        return size
