"""Parquet files and folders, streamed in batches.

Each file is one part of the table. A large file can be cut into pieces, which are ranges of its rows, so that
several workers read it at once.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchss.errors import InputError
from torchss.io.formats.containers import data_files, partition_of
from torchss.io.formats.huggingface import class_names
from torchss.io.formats.memory import apply_metadata, arrow_frame
from torchss.io.table import Part, Table

PIECE_ROWS = 250_000  # about a second's work, beside which sending a piece to a worker costs little
_MOST_PIECES = 256  # of one file, since each of them parses its whole footer
_BUFFER_BYTES = 1 << 18  # a small read buffer keeps a large row group from being loaded whole


def open_parquet(path: Path) -> Table:
    """A file or a folder as a table. Its columns are those of all the parts, so that a lack is noticed."""
    if any(path.glob("data-*-of-*.arrow")) or (path / "dataset_dict.json").is_file():
        raise InputError(
            f"{path} was written by Hugging Face's save_to_disk. Give datasets.load_from_disk(path), or write "
            "the dataset with to_parquet."
        )
    notes: list[str] = []
    files = [path] if path.is_file() else data_files(path, notes)
    parts = [ParquetPart(str(file), file.resolve(), partition_of(file, path)) for file in files]
    if not parts:
        raise InputError(f"The folder {path} holds no Parquet files. Give a folder that does, or a file.")
    columns = parts[0].columns()
    classes = class_names(parts[0].schema())
    for part in parts[1:]:
        for name, names in class_names(part.schema()).items():
            if classes.get(name, names) != names:
                raise InputError(
                    f"The classes of {name!r} are numbered differently in {part.name} and {parts[0].name}. Write "
                    "all the parts with the same ClassLabel."
                )
        columns += [name for name in part.columns() if name not in columns]
    table = Table(str(path), columns, list[Part](parts), streamed=True, notes=notes)
    return apply_metadata(table, parts[0].schema())


@dataclass
class ParquetPart:
    """A Parquet file, or the piece of it from row `start` up to row `stop`."""

    name: str
    path: Path
    partition: dict[str, str | None]  # columns stated by folder names, as in site=north/
    # A piece is a range of rows and not of row groups, so that it means the same in a copy with other groups.
    start: int = 0
    stop: int | None = None  # the last piece runs to the end, where it would meet any rows added since

    @property
    def is_whole(self) -> bool:
        return self.start == 0 and self.stop is None

    def pieces(self) -> list["ParquetPart"]:
        """The file, cut between row groups. The cuts depend on nothing else, and so not on the workers."""
        edges = _group_edges(self._metadata())
        least = max(PIECE_ROWS, edges[-1] / _MOST_PIECES)
        cuts = [0]
        for edge in edges:
            if edge - cuts[-1] >= least and edges[-1] - edge >= least / 2:
                cuts.append(edge)
        stops = [*cuts[1:], None]
        return [replace(self, start=start, stop=stop) for start, stop in zip(cuts, stops, strict=True)]

    def _metadata(self) -> pq.FileMetaData:
        try:
            return pq.read_metadata(self.path)
        except (pa.ArrowException, OSError) as error:
            raise self._corrupt(error) from None

    def schema(self) -> pa.Schema:
        try:
            return pq.read_schema(self.path)
        except (pa.ArrowException, OSError) as error:
            raise self._corrupt(error) from None

    def columns(self) -> list[str]:
        names = self.schema().names
        return names + [name for name in self.partition if name not in names]

    def batches(self, columns: Sequence[str], size: int) -> Iterator[pd.DataFrame]:
        """The rows in batches of at most `size`, with the partition's columns filled in."""
        available = self.columns()
        lacking = [name for name in columns if name not in available]
        if lacking:
            raise InputError(
                f"{self.name} lacks the column {lacking[0]!r}, which the other parts have. "
                "Write that part again, or move it out of the folder."
            )
        stored = [name for name in columns if name not in self.partition]
        constants = {name: value for name, value in self.partition.items() if name in columns}
        try:
            with pq.ParquetFile(
                self.path,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit="us",  # nanoseconds end in the year 2262
            ) as file:
                for batch in self._in_range(file, stored, size):
                    frame = arrow_frame(batch)
                    yield frame.assign(**constants) if constants else frame
        except (pa.ArrowException, OSError) as error:
            raise self._corrupt(error) from None

    def _in_range(self, file: pq.ParquetFile, columns: list[str], size: int) -> Iterator[pa.RecordBatch]:
        """The batches of this piece, read from only the row groups that overlap it."""
        if self.is_whole:
            yield from file.iter_batches(size, columns=columns, use_threads=False)
            return
        edges = _group_edges(file.metadata)
        stop = edges[-1] if self.stop is None else min(self.stop, edges[-1])
        if stop <= self.start:
            return
        groups = [k for k, (low, high) in enumerate(pairwise(edges)) if low < stop and high > self.start]
        # Even batches, since a remainder of a few rows might not show how its dates or numbers are written.
        n_rows = stop - self.start
        n_batches = math.ceil(n_rows / size)
        size = math.ceil(n_rows / n_batches)
        row = edges[groups[0]]
        for batch in file.iter_batches(size, groups, columns, use_threads=False):
            if row + len(batch) > self.start:
                yield batch[max(self.start - row, 0) : stop - row]
            row += len(batch)
            if row >= stop:
                return

    def _corrupt(self, error: Exception) -> InputError:
        return InputError(
            f"{self.name} is not a readable Parquet file ({str(error).strip()}). Write it again or remove it."
        )


def _group_edges(metadata: pq.FileMetaData) -> list[int]:
    """The first row of each row group, and then the number of rows."""
    return [0, *accumulate(metadata.row_group(k).num_rows for k in range(metadata.num_row_groups))]


def pieces_of(part: Part) -> Sequence[Part]:
    """The pieces that workers can read apart. Only Parquet files are cut."""
    return part.pieces() if isinstance(part, ParquetPart) else [part]


def start_of(part: Part) -> int:
    """How many rows of a part's file come before the part."""
    return part.start if isinstance(part, ParquetPart) else 0
