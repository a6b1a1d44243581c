"""Parquet files and folders, streamed one piece of a file at a time."""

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
from torchss.io.formats.memory import arrow_frame, set_index_aside
from torchss.io.table import Part, Table

PIECE_ROWS = 250_000  # about a second's work, beside which sending a piece to a worker costs little
_MOST_PIECES = 256  # of one file, since each of them parses its whole footer


@dataclass
class ParquetPart:
    name: str
    path: Path
    partition: dict[str, str | None]  # columns stated by folder names, as in site=north/
    # A piece is a range of rows and not of row groups, so that it means the same in a copy with other groups.
    start: int = 0
    stop: int | None = None  # the last piece runs to the end, where it would meet any rows added since

    @property
    def is_whole(self) -> bool:
        return not self.start and self.stop is None

    def pieces(self) -> list["ParquetPart"]:
        """The file, cut between row groups. The cuts depend on nothing else, and so not on the workers."""
        edges = _group_edges(self._metadata())
        least, cuts = max(PIECE_ROWS, edges[-1] / _MOST_PIECES), [0]
        for edge in edges:
            if edge - cuts[-1] >= least and edges[-1] - edge >= least / 2:
                cuts.append(edge)
        return [replace(self, start=a, stop=b) for a, b in zip(cuts, [*cuts[1:], None], strict=True)]

    def count_rows(self) -> int:
        return (self._metadata().num_rows if self.stop is None else self.stop) - self.start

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
            # A small read buffer keeps a large row group from being loaded whole.
            with pq.ParquetFile(
                self.path,
                buffer_size=1 << 18,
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
        if self.is_whole:
            yield from file.iter_batches(size, columns=columns, use_threads=False)
            return
        edges = _group_edges(file.metadata)
        stop = edges[-1] if self.stop is None else min(self.stop, edges[-1])
        if stop <= self.start:
            return
        groups = [k for k, (low, high) in enumerate(pairwise(edges)) if low < stop and high > self.start]
        # Even batches, since a remainder of a few rows might not show how its dates or numbers are written.
        size = math.ceil((stop - self.start) / math.ceil((stop - self.start) / size))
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
    return part.pieces() if isinstance(part, ParquetPart) else [part]


def start_of(part: Part) -> int:
    """How many rows of its file come before it."""
    return part.start if isinstance(part, ParquetPart) else 0


def open_parquet(path: Path) -> Table:
    notes: list[str] = []
    files = [path] if path.is_file() else data_files(path, notes)
    parts = [ParquetPart(str(file), file.resolve(), partition_of(file, path)) for file in files]
    if not parts:
        raise InputError(f"The folder {path} holds no Parquet files. Give a folder that does, or a file.")
    columns = parts[0].columns()
    for part in parts[1:]:
        columns += [name for name in part.columns() if name not in columns]
    table = Table(str(path), columns, list[Part](parts), streamed=True, notes=notes)
    return set_index_aside(table, parts[0].schema())
