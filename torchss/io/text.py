"""The bytes of a text file, unpacked, and their encoding."""

import codecs
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import charset_normalizer
import pyarrow as pa

from torchss.errors import InputError
from torchss.io.archive import ZIP_MAGIC, table_member
from torchss.io.file import option_hint

_GUESSING_BYTES = 1 << 20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@contextmanager
def open_bytes(path: Path) -> Iterator[pa.NativeFile]:
    with path.open("rb") as raw:
        magic = raw.read(4)
    if magic == ZIP_MAGIC and (member := table_member(path)):
        with zipfile.ZipFile(path) as archive, archive.open(member) as inner:
            yield pa.PythonFile(inner, mode="r")
        return
    codec = "gzip" if magic[:2] == b"\x1f\x8b" else "detect" if path.suffix in (".bz2", ".zst") else None
    with pa.input_stream(str(path), compression=codec) as stream:
        yield stream


def decode(head: bytes, encoding: str) -> str:
    # Incremental, because the head may end inside a character.
    return codecs.getincrementaldecoder(encoding)().decode(head)


def detect_encoding(head: bytes, name: str) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:2000:2], head[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    try:
        decode(head, "utf-8")
        return "utf-8"
    except UnicodeDecodeError as error:
        text, line = head.decode("utf-8", "replace"), head.count(b"\n", 0, error.start) + 1
        # Mostly UTF-8: any one encoding would spell some label in two ways.
        if len(text) - len(text.encode("ascii", "ignore")) > 3 * text.count("\ufffd"):
            raise InputError(
                f"{name} is UTF-8 text, but line {line} has a byte that is not. Retype that line, or name the "
                f"encoding: {option_hint('encoding', 'cp1252')}."
            ) from None
    with suppress(UnicodeError):  # a wrong single-byte code page misspells labels, but keeps them apart
        decode(head, "cp1252")
        return "cp1252"
    guess = charset_normalizer.from_bytes(head[:_GUESSING_BYTES]).best()
    if guess is None:
        raise InputError(
            f"{name} is not text in an encoding that can be detected. Save it as CSV, Parquet, Excel or "
            f"Stata, or name the encoding: {option_hint('encoding', 'cp1250')}."
        )
    return guess.encoding
