"""Unlabeled rows, held as a sample in memory and as shards that are read on demand.

Models train on the sample, whose size is bounded. Estimates read every row, shard by shard and chunk by chunk,
so memory does not grow with the files. A shard on disk keeps a checksum, so that a changed file is noticed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from torchss.data.covariates import MAX_FEATURES, feature_names
from torchss.data.ingest.parser import ParsedBatch, Parser
from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.errors import InputError
from torchss.io.formats.parquet import ParquetPart, start_of
from torchss.io.table import Part, Table

SAMPLE_ROWS = 100_000  # enough for a propensity whose error is small beside that of the labeled rows
_SAMPLE_CELLS = 20_000_000  # 160 MB, which a wide table's sample keeps within
_FEWEST_SAMPLE_ROWS = 20_000  # however many columns the table has
_SAMPLE_BYTES = 500_000_000  # of raw cells: some 3,000 colour images of 224 × 224 pixels
_FEWEST_RAW_SAMPLE_ROWS = 200  # however large the cells
_CHUNK_CELLS = 4_000_000  # 32 MB of encoded covariates at a time
_CACHED_CELLS = 32_768  # few enough to stay in the processor's cache through several operations
_FEW_BLANKS = 0.01  # of the unlabeled rows: leaving out so few treatments cannot move a model


@dataclass(frozen=True)
class Unlabeled:
    """All the unlabeled rows of a study: their totals, a sample and the shards."""

    n_rows: int
    total_weight: float
    n_with_treatment: int
    sample: Rows  # every row if there are few, else a uniform sample; any prefix is uniform too
    shards: list["Shard"]  # every row; empty when the sample holds them all

    @property
    def all_have_treatment(self) -> bool:
        return self.n_with_treatment == self.n_rows

    @property
    def nearly_all_have_treatment(self) -> bool:
        return self.n_with_treatment >= (1 - _FEW_BLANKS) * self.n_rows


def sample_capacity(parser: Parser, fewest: int) -> int:
    """The most rows that the sample may hold. It falls as the checking pass meets more levels or larger cells.

    Large cells never bring it below `fewest`.
    """
    by_numbers = max(_SAMPLE_CELLS // (parser.width + parser.extra_indicators), _FEWEST_SAMPLE_ROWS)
    by_levels = _SAMPLE_CELLS // int(np.clip(parser.extra_indicators, 1, MAX_FEATURES))
    by_raw_cells = max(_SAMPLE_BYTES // parser.raw_bytes, _FEWEST_RAW_SAMPLE_ROWS, fewest)
    return min(SAMPLE_ROWS, by_numbers, by_levels, by_raw_cells)


class Shard(Protocol):
    """A share of the unlabeled rows that one worker can read by itself."""

    def chunks(self) -> Iterator[Rows]: ...


@dataclass(frozen=True)
class MemoryShard:
    """Rows that were given in memory, and are already encoded."""

    rows: Rows

    @property
    def position(self) -> np.ndarray:
        return self.rows.position

    def chunks(self) -> Iterator[Rows]:
        yield self.rows


@dataclass(frozen=True)
class ParsedShard:
    """Rows that were given in memory, and are encoded at each reading because their indicators would fill it."""

    schema: Schema
    batch: ParsedBatch
    position: np.ndarray

    def chunks(self) -> Iterator[Rows]:
        size = _chunk_rows(self.schema)
        for start in range(0, len(self.batch), size):
            rows = slice(start, start + size)
            yield self.schema.rows(self.batch[rows], self.position[rows])


def shard_in_memory(schema: Schema, batch: ParsedBatch, position: np.ndarray) -> Shard:
    """The rows, encoded once and for all unless that would multiply their size."""
    parser = schema.parser
    if parser.extra_indicators <= parser.width:
        return MemoryShard(schema.rows(batch, position))
    cells = dict(batch.cells)
    for index, entry in enumerate(parser.fields):
        if entry.form and entry.kind == "raw":  # until now these may be the user's own arrays
            cells[index] = entry.form.conformed(cells[index])
    return ParsedShard(schema, ParsedBatch(batch.matrix, cells), position)


def _chunk_rows(schema: Schema) -> int:
    return _CHUNK_CELLS // (schema.width + len(feature_names(schema.surrogates)))


@dataclass(frozen=True)
class FileShard:
    """A file, or a piece of a large Parquet file, which is parsed and encoded each time it is read."""

    schema: Schema
    table: Table
    part: Part
    n_rows: int  # of the file, up to this part's end
    checksum: int
    skipped: np.ndarray  # the rows of the file, in this part, that are copies of labeled rows
    first_position: int  # of the file's first row

    def chunks(self) -> Iterator[Rows]:
        """The part's rows. If they differ from those of the fit, an error follows the last chunk."""
        if not self.part.path.exists():  # type: ignore[attr-defined]
            raise InputError(
                f"The unlabeled file {self.part.name} is no longer there, and every estimate reads it. Restore "
                "it, or give its new place to torchss.load(path, unlabeled=...) (--unlabeled)."
            )
        n_rows = start_of(self.part)
        checksum = 0
        size = _chunk_rows(self.schema)
        for batch, places, end in self.schema.parser.unlabeled_batches(self.table, self.part):
            n_rows = end
            checksum = add_checksum(checksum, batch.matrix)
            if len(self.skipped):
                kept = ~np.isin(places, self.skipped)
                batch = batch[kept]
                places = places[kept]
            for start in range(0, len(batch), size):
                rows = slice(start, start + size)
                yield self.schema.rows(batch[rows], self.first_position + places[rows])
        if n_rows != self.n_rows or checksum != self.checksum:
            raise self._changed(n_rows)

    def _changed(self, n_rows: int) -> InputError:
        if isinstance(self.part, ParquetPart) and not self.part.is_whole:
            detail = f"in data row {self.part.start + 1:,} or later"
        else:
            detail = f"{self.n_rows:,} rows then, {n_rows:,} now"
        return InputError(f"{self.part.name} has changed since the fit ({detail}). Restore it, or fit again.")


def add_checksum(total: int, matrix: np.ndarray) -> int:
    """Add a batch to a checksum: the sum of b xor (b >> 32) over the cells' bit patterns b, modulo 2⁶⁴.

    A sum does not depend on how the rows were batched. Saved fits hold it, so the formula is fixed.
    """
    cells = matrix.ravel(order="K")
    for start in range(0, len(cells), _CACHED_CELLS):
        values = cells[start : start + _CACHED_CELLS]
        missing = np.isnan(values)
        if missing.any():  # NaN has many bit patterns
            values = np.where(missing, 0.5, values)
        bits = values.view(np.uint64)
        mixed = bits >> np.uint64(32)
        mixed ^= bits
        total += int(mixed.sum())
    return total % 2**64


def relocate(unlabeled: Unlabeled, table: Table) -> Unlabeled:
    """Point the streamed shards at a copy of their files. Checksums verify it as it is read."""
    streamed = [shard for shard in unlabeled.shards if isinstance(shard, FileShard)]
    if not streamed:
        raise InputError(
            "This saved fit holds all its unlabeled rows, and cannot take others. Leave out unlabeled."
        )
    file_of_shard = np.cumsum([start_of(shard.part) == 0 for shard in streamed]) - 1
    n_files = file_of_shard[-1] + 1
    has_pieces = len(streamed) > n_files
    is_copy = table.streamed and len(table.parts) == n_files
    if not is_copy or (has_pieces and not isinstance(table.parts[0], ParquetPart)):
        raise InputError(
            f"The fit streamed {n_files} files from {streamed[0].table.name}, and {table.name} is not a copy of "
            "them. Give the same files, or fit again."
        )
    shards: list[Shard] = [shard for shard in unlabeled.shards if not isinstance(shard, FileShard)]
    for shard, file in zip(streamed, file_of_shard, strict=True):
        part = table.parts[file]
        if isinstance(part, ParquetPart) and isinstance(shard.part, ParquetPart):
            part = replace(part, start=shard.part.start, stop=shard.part.stop)
        shards.append(replace(shard, part=part))
    return replace(unlabeled, shards=shards)
