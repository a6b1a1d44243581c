"""Unlabeled rows: one checking scan that keeps a bounded random sample, then chunks on demand."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, islice
from typing import Any, Protocol, TypeAlias

import numpy as np

from torchss.data.ingest.parser import ParsedBatch, Parser, join_batches, weighted_rows
from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.data.unlabeled.copies import Copies, Matches
from torchss.errors import Finding, InputError, TorchssError, warning
from torchss.io.formats.parquet import ParquetPart, pieces_of, start_of
from torchss.io.table import Part, Table

# MERGED: Unlabeled rows: one checking scan that keeps a bounded random sample, then chunks on demand.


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


class ReservoirSample:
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

    def ahead(self, n_between: int) -> "ReservoirSample":
        """An empty scan for the rows that follow so many more."""
        later = ReservoirSample(
            self._parser, self._empty, self._seed, self.n_before + self.n_rows + n_between
        )
        later._threshold = self._threshold
        return later

    def absorb(self, later: "ReservoirSample") -> None:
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


# MERGED: What a run of unlabeled rows has shown. The tallies of successive runs add up to that of all.


@dataclass
class Tally:
    parser: Parser
    scan: ReservoirSample
    watcher: Matches | Copies
    first: int  # the position of the first row that it reads from a table
    n_read: int = 0  # from the table, with the rows of weight zero
    in_memory: list[tuple[ParsedBatch, np.ndarray]] = field(default_factory=list)  # rows and their positions
    on_disk: list[tuple[Part, int, int, np.ndarray, int]] = field(default_factory=list)  # see FileShard
    weightless: list[np.ndarray] = field(default_factory=list)  # positions of rows of weight zero

    def add(self, batch: ParsedBatch, position: np.ndarray, keep: bool) -> np.ndarray:
        """Returns the rows of the batch that are left out as copies."""
        skipped = np.empty(0, dtype=np.int64)
        if isinstance(self.watcher, Matches):
            self.watcher.add(batch.matrix)
        else:
            skipped = self.watcher.take(batch.matrix)
            kept = np.delete(np.arange(len(batch)), skipped)
            batch, position = batch[kept], position[kept]
        self.scan.add(batch, position)
        if keep and len(batch):
            self.in_memory.append((batch, position))
        return skipped

    def read(self, table: Table, part: Part) -> None:
        row, checksum, skipped = start_of(part), 0, [np.empty(0, dtype=np.int64)]
        first = self.first + self.n_read - row  # the position of the file's first row
        for batch, numbers, end in self.parser.unlabeled_batches(table, part):
            if len(batch) < end - row:
                self.weightless.append(first + np.setdiff1d(np.arange(row, end), numbers))
            row = end
            if len(batch):
                skipped.append(numbers[self.add(batch, first + numbers, keep=not table.streamed)])
            if table.streamed:
                checksum = add_checksum(checksum, batch.matrix)
        if table.streamed:
            self.on_disk.append((part, row, checksum, np.concatenate(skipped), first))
        self.n_read += row - start_of(part)

    def ahead(self, n_read: int, n_weighted: int) -> "Tally":
        """An empty tally for the rows that follow `n_read` more, of which `n_weighted` have a weight."""
        assert isinstance(self.watcher, Matches), "which row is a copy depends on all the rows before it"
        first = self.first + self.n_read + n_read
        return Tally(self.parser, self.scan.ahead(n_weighted), self.watcher.ahead(), first)

    def is_followed_by(self, later: "Tally") -> bool:
        return (later.first, later.scan.n_before) == (self.first + self.n_read, self.scan.n_rows)

    def absorb(self, later: "Tally") -> None:
        assert isinstance(self.watcher, Matches) and isinstance(later.watcher, Matches)
        self.scan.absorb(later.scan)
        self.watcher.absorb(later.watcher)
        self.n_read += later.n_read
        self.on_disk += later.on_disk
        self.weightless += later.weightless


# MERGED: Workers share the checking pass, and the outcome is that of one process.
# MERGED:
# MERGED: Reading teaches the parser and the table things that bear on later rows: new levels, spellings and units. So a
# MERGED: worker's tally counts only if its piece, and those before it in the wave, taught nothing and raised no error. Any
# MERGED: other piece is read again here, in its turn. Waves grow while nothing is learned, which bounds the work lost.


# A map that keeps the order.
Workers: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

_GROWTH = 2  # a wave's pieces for each one so far; it sends back about so many samples' worth of rows
_WEIGHT_ROWS = 1_000_000  # of one column at a time


def read_table(tally: Tally, table: Table, workers: Workers | None) -> None:
    pieces = [piece for part in table.parts for piece in pieces_of(part)]
    parquet = [piece for piece in pieces if isinstance(piece, ParquetPart)]
    if workers is not None and len(parquet) > 1 and isinstance(tally.watcher, Matches):
        sizes = [piece.count_rows() for piece in parquet]
        if sum(sizes) > tally.scan.capacity:  # fewer rows are read before a worker has started
            _in_waves(tally, table, deque(zip(parquet, sizes, strict=True)), workers)
            return
    for piece in pieces:
        tally.read(table, piece)


def _in_waves(tally: Tally, table: Table, waiting: deque[tuple[ParquetPart, int]], workers: Workers) -> None:
    tally.read(table, waiting.popleft()[0])  # the first piece always teaches something
    n_steady = 1
    while waiting:
        wave = list(islice(waiting, _GROWTH * n_steady))
        for later in _read_wave(tally, replace(table, parts=[]), wave, workers) if wave else [None]:
            piece, _ = waiting.popleft()
            n_steady += 1
            if later is not None and tally.is_followed_by(later):
                tally.absorb(later)
                continue
            known = deepcopy((tally.parser, replace(table, parts=[])))
            tally.read(table, piece)
            if known != (tally.parser, replace(table, parts=[])):
                n_steady = 0
                break


def _read_wave(
    tally: Tally, table: Table, wave: Sequence[tuple[ParquetPart, int]], workers: Workers
) -> Iterable[Tally | None]:
    pieces, sizes = zip(*wave, strict=True)
    weighted: Iterable[int] = sizes
    if weights := tally.parser.index("weights"):  # rows of weight zero draw no random key
        column = tally.parser.unlabeled_names(table)[weights[0]]
        weighted = workers(partial(_count_weighted, table, column), pieces)
    tallies = map(tally.ahead, accumulate(sizes, initial=0), accumulate(weighted, initial=0))
    return workers(partial(_read_piece, table), list(zip(pieces, tallies, strict=False)))


def _count_weighted(table: Table, column: str, piece: ParquetPart) -> int:
    table, frames = deepcopy(table), piece.batches([column], _WEIGHT_ROWS)
    try:
        return sum(len(weighted_rows(frame, column, table, piece.name)[1]) for frame in frames)
    except TorchssError:  # it is raised again when the piece has its turn
        return 0


def _read_piece(table: Table, job: tuple[ParquetPart, Tally]) -> Tally | None:
    """None if the piece raises an error or teaches something. It works on copies, as a worker may be a thread."""
    piece, empty = job
    tally, copy = deepcopy((empty, table))
    try:
        tally.read(copy, piece)
    except TorchssError:
        return None
    return tally if (tally.parser, copy) == (empty.parser, table) else None


# MERGED: The pass over the unlabeled rows of both tables, and a second one if they hold copies of labeled rows.


def read_unlabeled(
    parser: Parser,
    main: ParsedBatch,
    is_labeled: np.ndarray,
    places: np.ndarray,
    n_main: int,
    second: Table | None,
    seed: int,
    workers: Workers | None,
) -> tuple[Tally, list[Finding]]:
    """`places` are those of the rows of `main` among the `n_main` rows of its table."""

    def read(watcher: Matches | Copies) -> Tally:
        tally = Tally(parser, ReservoirSample(parser, main[np.arange(0)], seed), watcher, n_main)
        rest, size = np.flatnonzero(~is_labeled), parser.batch_rows
        for rows in (rest[start : start + size] for start in range(0, len(rest), size)):
            tally.add(main[rows], places[rows], keep=True)
        if second is not None:
            read_table(tally, second, workers)
        return tally

    labeled = main.matrix[is_labeled]
    matches = Matches(parser, labeled)
    tally = read(matches)
    found = matches.recurrence()
    if found is None:
        return tally, []
    if found.doubled:
        raise InputError(
            "Labeled and unlabeled rows alike appear twice, as if one table had been given both as the data and "
            "as unlabeled. Give each row once: rows of the data with no outcome already count as unlabeled."
        )
    if not found.identified:
        return tally, [warning("labeled_rows_recur", rows=found.n_rows)]
    distinct = read(Copies(parser, labeled))
    removed = tally.scan.n_rows - distinct.scan.n_rows
    return distinct, [warning("copies_removed", rows=removed)] if removed else []
