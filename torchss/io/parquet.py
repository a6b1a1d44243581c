"""Parquet files and folders, streamed one file at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torchss.errors import InputError
from torchss.io.arrays import arrow_cells, is_nested
from torchss.io.table import Part, Table


@dataclass
class ParquetPart:
    name: str
    path: Path
    partition: dict[str, str | None]  # columns stated by folder names, as in site=north/

    def columns(self) -> list[str]:
        try:
            stored = pq.read_schema(self.path).names
        except (pa.ArrowException, OSError) as error:
            raise self._corrupt(error) from None
        names = [name for name in stored if not name.startswith("__index_level_")]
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
                self.path, buffer_size=1 << 18, pre_buffer=False, page_checksum_verification=True
            ) as file:
                for batch in file.iter_batches(size, columns=stored, use_threads=False):
                    yield _as_frame(batch).assign(**constants)
        except (pa.ArrowException, OSError) as error:
            raise self._corrupt(error) from None

    def _corrupt(self, error: Exception) -> InputError:
        return InputError(
            f"{self.name} is not a readable Parquet file ({str(error).strip()}). Write it again or remove it."
        )


def _as_frame(batch: pa.RecordBatch) -> pd.DataFrame:
    nested = [entry.name for entry in batch.schema if is_nested(entry.type)]
    plain = batch.select([name for name in batch.schema.names if name not in nested])
    frame = plain.to_pandas(ignore_metadata=True, use_threads=False)
    for name in nested:
        frame[name] = pd.Series(arrow_cells(batch[name]), dtype=object)
    return frame


def open_parquet(path: Path) -> Table:
    files = [path] if path.is_file() else sorted(filter(Path.is_file, path.rglob("*")))
    parts = []
    for file in files:
        steps = file.relative_to(path).parts
        if any(step.startswith((".", "_")) for step in steps):  # _SUCCESS, .crc and the like
            continue
        pairs = [step.split("=", 1) for step in steps[:-1] if "=" in step]
        partition = {k: None if v == "__HIVE_DEFAULT_PARTITION__" else unquote(v) for k, v in pairs}
        parts.append(ParquetPart(str(file), file.resolve(), partition))
    if not parts:
        raise InputError(f"The folder {path} holds no Parquet files. Give a folder that does, or a file.")
    columns = parts[0].columns()
    for part in parts[1:]:
        columns += [name for name in part.columns() if name not in columns]
    return Table(str(path), columns, list[Part](parts), streamed=True)
