"""Parquet files and folders, streamed one file at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchss.errors import InputError
from torchss.io.folders import data_files, partition_of
from torchss.io.memory import arrow_frame, set_index_aside
from torchss.io.table import Part, Table


@dataclass
class ParquetPart:
    name: str
    path: Path
    partition: dict[str, str | None]  # columns stated by folder names, as in site=north/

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
                for batch in file.iter_batches(size, columns=stored, use_threads=False):
                    yield arrow_frame(batch).assign(**constants)
        except (pa.ArrowException, OSError) as error:
            raise self._corrupt(error) from None

    def _corrupt(self, error: Exception) -> InputError:
        return InputError(
            f"{self.name} is not a readable Parquet file ({str(error).strip()}). Write it again or remove it."
        )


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
