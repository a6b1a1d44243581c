"""Unlabeled rows: one checking scan that keeps a bounded random sample, then chunks on demand."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from torchss.data.batch import ParsedBatch, join_batches
from torchss.data.parser import Parser
from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.errors import InputError
from torchss.io.parquet import ParquetPart, start_of
from torchss.io.table import Part, Table

SAMPLE_ROWS = 100_000  # enough for a propensity whose error is small beside that of the labeled rows
_SAMPLE_CELLS = 20_000_000  # 160 MB, which a wide table's sample keeps within
_FEWEST_SAMPLE_ROWS = 20_000
_SAMPLE_BYTES = 500_000_000  # of raw cells: some 3,000 colour images of 224 × 224 pixels
_FEWEST_RAW_SAMPLE_ROWS = 200  # however large the cells
_CHUNK_CELLS = 4_000_000  # 32 MB of encoded covariates at a time
_CACHED_CELLS = 32_768  # few enough to stay in the processor's cache through several operations
_FEW_BLANKS = 0.01  # of the unlabeled rows: leaving out so few treatments cannot move a model
_SLACK = 1.5  # times the sample's size that may pile up, so that sorting is rare


class Shard(Protocol):
    """A share of the unlabeled rows that one worker can read by itself."""

    def chunks(self) -> Iterator[Rows]: ...


@dataclass(frozen=True)
class MemoryShard:
    rows: Rows

    def chunks(self) -> Iterator[Rows]:
        yield self.rows


@dataclass(frozen=True)
class FileShard:
    schema: Schema
    table: Table
    part: Part
    n_rows: int  # of the file, up to this part's end
    checksum: int
    skipped: np.ndarray  # the rows of the file, in this part, that are copies of labeled rows
    first_position: int  # of the file's first row

    def chunks(self) -> Iterator[Rows]:
        if not self.part.path.exists():  # type: ignore[attr-defined]
            raise InputError(
                f"The unlabeled file {self.part.name} is no longer there, and every estimate reads it. Restore "
                "it, or give its new place to torchss.load(path, unlabeled=...) (--unlabeled)."
            )
        n_rows, total = start_of(self.part), 0
        size = _CHUNK_CELLS // self.schema.width
        for batch, numbers, n_read in self.schema.parser.unlabeled_batches(self.table, self.part):
            n_rows, total = n_read, add_checksum(total, batch.matrix)
            if len(self.skipped):
                kept = ~np.isin(numbers, self.skipped)
                batch, numbers = batch[kept], numbers[kept]
            for rows in (slice(start, start + size) for start in range(0, len(batch), size)):
                yield self.schema.rows(batch[rows], self.first_position + numbers[rows])
        if (n_rows, total) != (self.n_rows, self.checksum):
            detail = f"{self.n_rows:,} rows then, {n_rows:,} now"
            if isinstance(self.part, ParquetPart) and not self.part.is_whole:
                detail = f"in data row {self.part.start + 1:,} or later"
            raise InputError(
                f"{self.part.name} has changed since the fit ({detail}). Restore it, or fit again."
            )


def add_checksum(total: int, matrix: np.ndarray) -> int:
    """A sum of the values' bit patterns, which does not depend on how the rows were batched."""
    cells = matrix.ravel(order="K")
    for values in (cells[start : start + _CACHED_CELLS] for start in range(0, len(cells), _CACHED_CELLS)):
        missing = np.isnan(values)
        bits = (np.where(missing, 0.5, values) if missing.any() else values).view(np.uint64)
        mixed = bits >> np.uint64(32)
        total += int(np.bitwise_xor(mixed, bits, out=mixed).sum())
    return total % 2**64


@dataclass(frozen=True)
class Unlabeled:
    n_rows: int
    total_weight: float
    n_with_treatment: int
    sample: Rows  # every row if there are few, else a uniform sample; any prefix is uniform too
    shards: list[Shard]  # every row; empty when the sample holds them all

    @property
    def all_have_treatment(self) -> bool:
        return self.n_with_treatment == self.n_rows

    @property
    def nearly_all_have_treatment(self) -> bool:
        return self.n_with_treatment >= (1 - _FEW_BLANKS) * self.n_rows


def relocate(unlabeled: Unlabeled, table: Table) -> Unlabeled:
    """Point the streamed shards at a copy of their files. Checksums verify it as it is read."""
    streamed = [shard for shard in unlabeled.shards if isinstance(shard, FileShard)]
    if not streamed:
        raise InputError(
            "This saved fit holds all its unlabeled rows, and cannot take others. Leave out unlabeled."
        )
    files = np.cumsum([start_of(shard.part) == 0 for shard in streamed])  # each shard's, counted from 1
    is_cut = len(streamed) > files[-1]
    if (
        not table.streamed
        or files[-1] != len(table.parts)
        or (is_cut and not isinstance(table.parts[0], ParquetPart))
    ):
        raise InputError(
            f"The fit streamed {files[-1]} files from {streamed[0].table.name}, and {table.name} is not a copy of "
            "them. Give the same files, or fit again."
        )
    shards: list[Shard] = [shard for shard in unlabeled.shards if not isinstance(shard, FileShard)]
    for shard, file in zip(streamed, files, strict=True):
        part = table.parts[file - 1]
        if isinstance(part, ParquetPart) and isinstance(shard.part, ParquetPart):
            part = replace(part, start=shard.part.start, stop=shard.part.stop)
        shards.append(replace(shard, part=part))
    return replace(unlabeled, shards=shards)


class Scan:
    """Running totals over parsed batches, and the rows with the smallest random keys."""

    def __init__(self, parser: Parser, empty: ParsedBatch, seed: int, n_before: int = 0) -> None:
        """A row's key follows from the seed and the number of rows before it, whoever scanned those."""
        self._parser, self._weights = parser, parser.index("weights")
        self._empty, self._seed, self.n_before = empty, seed, n_before
        self._threshold = 1.0
        self._keys, self._kept, self._positions = [np.empty(0)], [empty], [np.empty(0, dtype=np.int64)]
        self._batch_weights: list[float] = []  # added up last, so that workers cannot change the rounding
        self.n_rows = 0
        self.missing = np.zeros(len(parser.fields), dtype=np.int64)

    @property
    def total_weight(self) -> float:
        return float(sum(self._batch_weights))

    @property
    def capacity(self) -> int:
        """It falls if later rows have larger cells."""
        by_numbers = max(_SAMPLE_CELLS // self._parser.width, _FEWEST_SAMPLE_ROWS)
        by_cells = max(_SAMPLE_BYTES // self._parser.raw_bytes, _FEWEST_RAW_SAMPLE_ROWS)
        return min(SAMPLE_ROWS, by_numbers, by_cells)

    def add(self, batch: ParsedBatch, position: np.ndarray) -> None:
        stream = np.random.PCG64([self._seed, 0]).advance(self.n_before + self.n_rows)
        self._offer(np.random.Generator(stream).random(len(batch)), batch, position)
        self.n_rows += len(batch)
        self._batch_weights.append(
            float(batch.matrix[:, self._weights].sum()) if self._weights else len(batch)
        )
        self.missing += np.isnan(batch.matrix).sum(axis=0)

    def ahead(self, n_between: int) -> "Scan":
        """An empty scan for the rows that follow so many more."""
        later = Scan(self._parser, self._empty, self._seed, self.n_before + self.n_rows + n_between)
        later._threshold = self._threshold
        return later

    def absorb(self, later: "Scan") -> None:
        for keys, batch, position in zip(later._keys, later._kept, later._positions, strict=True):
            self._offer(keys, batch, position)
        self.n_rows += later.n_rows
        self._batch_weights += later._batch_weights
        self.missing += later.missing

    def _offer(self, keys: np.ndarray, batch: ParsedBatch, position: np.ndarray) -> None:
        kept = np.flatnonzero(keys < self._threshold)
        self._keys.append(keys[kept])
        self._kept.append(batch[kept])
        self._positions.append(position[kept])
        if sum(map(len, self._keys)) > _SLACK * self.capacity:
            self.sample()

    def sample(self) -> tuple[ParsedBatch, np.ndarray]:
        """The rows, and their positions."""
        keys = np.concatenate(self._keys)
        order = np.argsort(keys)[: self.capacity]
        self._kept = [join_batches(self._kept)]  # frees the pieces before the next copy
        self._keys, self._kept = [keys[order]], [self._kept[0][order]]
        self._positions = [np.concatenate(self._positions)[order]]
        if len(order) == self.capacity:
            self._threshold = keys[order[-1]]
        return self._kept[0], self._positions[0]
