"""The checking pass over the unlabeled rows, and the reservoir sample that it keeps.

A fit reads every unlabeled row once, to check its cells, count it and offer it to a sample of bounded size.
The pass runs in one process and in the files' order, because reading a row can add a category level, a spelling
or a cluster by which later rows are coded. If it finds copies of labeled rows, a second pass leaves them out.
"""

from dataclasses import dataclass, replace

import numpy as np

from torchss.data.ingest.parser import ParsedBatch, Parser, join_batches
from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.data.unlabeled.copies import Copies, Matches
from torchss.data.unlabeled.shards import (
    SAMPLE_ROWS,
    FileShard,
    Shard,
    Unlabeled,
    add_checksum,
    sample_capacity,
    shard_in_memory,
)
from torchss.errors import Finding, InputError, warning
from torchss.io.formats.parquet import pieces_of, start_of
from torchss.io.table import Part, Table

_SLACK = 1.5  # times the sample's size that may pile up, so that sorting is rare
_PER_LABELED_ROW = 1.25  # sampled rows: pretraining needs one for each, and some may lack a treatment


def read_unlabeled(
    parser: Parser, main: ParsedBatch, places: np.ndarray, n_main: int, second: Table | None, seed: int
) -> tuple["CheckingPass", list[Finding]]:
    """Check the unlabeled rows of the main table, and then all the rows of the second one.

    `places` are those of the rows of `main` among the `n_main` rows of its table.
    """
    is_labeled = parser.is_labeled(main)
    labeled = main.matrix[is_labeled]
    unlabeled_rows = np.flatnonzero(~is_labeled)
    # Rows that are in memory anyway cost the sample nothing, however large their cells.
    fewest = SAMPLE_ROWS
    if second is not None and second.streamed:
        fewest = max(len(unlabeled_rows), int(_PER_LABELED_ROW * len(labeled)))

    def read(watcher: Matches | Copies) -> CheckingPass:
        checked = CheckingPass(parser, ReservoirSample(parser, main[np.arange(0)], seed, fewest), watcher)
        size = parser.batch_rows
        for start in range(0, len(unlabeled_rows), size):
            rows = unlabeled_rows[start : start + size]
            checked.add(main[rows], places[rows], keep=True)
        if second is not None:
            checked.read_table(second, first_position=n_main)
        return checked

    matches = Matches(parser, labeled)
    every_row = read(matches)
    recurrence = matches.recurrence()
    if recurrence is None:
        return every_row, []
    if recurrence.doubled:
        raise InputError(
            "Labeled and unlabeled rows alike appear twice, as if one table had been given both as the data and "
            f"as unlabeled. Give each row once: rows of the data with no {parser.label_role} already count as "
            "unlabeled."
        )
    if not recurrence.identified:
        return every_row, [warning("labeled_rows_recur", rows=recurrence.n_rows)]
    distinct = read(Copies(parser, labeled))
    n_removed = every_row.n_rows - distinct.n_rows
    if not n_removed:
        return distinct, []
    return distinct, [warning("copies_removed", rows=n_removed)]


@dataclass(frozen=True)
class _StreamedPart:
    """What the pass records of a part that stays on disk. `FileShard` describes the fields."""

    table: Table
    part: Part
    n_rows: int
    checksum: int
    skipped: np.ndarray
    first_position: int


class CheckingPass:
    """The totals, the sample and the whereabouts of the unlabeled rows read so far.

    The watcher sees every batch: `Matches` counts the rows that recur, and `Copies` takes them out.
    """

    def __init__(self, parser: Parser, reservoir: "ReservoirSample", watcher: Matches | Copies) -> None:
        self.reservoir = reservoir
        self.n_rows = 0
        self.n_missing = np.zeros(len(parser.fields), dtype=np.int64)  # cells, by field
        self.weightless: list[np.ndarray] = []  # the positions of the rows of weight zero
        self._parser = parser
        self._watcher = watcher
        self._batch_weights: list[float] = []
        self._in_memory: list[tuple[ParsedBatch, np.ndarray]] = []  # rows and their positions
        self._on_disk: list[_StreamedPart] = []

    def read_table(self, table: Table, first_position: int) -> None:
        """Read a table whose first row has this position. A large file is read in pieces, one for each shard."""
        for file in table.parts:
            n_read = 0
            for piece in pieces_of(file):
                n_read = self._read_part(table, piece, first_position)
            first_position += n_read

    def _read_part(self, table: Table, part: Part, first_position: int) -> int:
        """Read one part, given the position of its file's first row. Returns the file's rows up to its end."""
        n_read = start_of(part)
        checksum = 0
        skipped = [np.empty(0, dtype=np.int64)]
        for batch, places, end in self._parser.unlabeled_batches(table, part):
            if len(batch) < end - n_read:
                self.weightless.append(first_position + np.setdiff1d(np.arange(n_read, end), places))
            n_read = end
            if len(batch):
                copies = self.add(batch, first_position + places, keep=not table.streamed)
                skipped.append(places[copies])
            if table.streamed:
                checksum = add_checksum(checksum, batch.matrix)
        if table.streamed:
            record = _StreamedPart(table, part, n_read, checksum, np.concatenate(skipped), first_position)
            self._on_disk.append(record)
        return n_read

    def add(self, batch: ParsedBatch, position: np.ndarray, keep: bool) -> np.ndarray:
        """Count a batch, and hold it in memory if `keep`. Returns its rows that are left out as copies."""
        copies = np.empty(0, dtype=np.int64)
        if isinstance(self._watcher, Matches):
            self._watcher.add(batch.matrix)
        else:
            copies = self._watcher.take(batch.matrix)
            kept = np.delete(np.arange(len(batch)), copies)
            batch = batch[kept]
            position = position[kept]
        self.reservoir.add(batch, position)
        self.n_rows += len(batch)
        self.n_missing += np.isnan(batch.matrix).sum(axis=0)
        weights = self._parser.index("weights")
        self._batch_weights.append(float(batch.matrix[:, weights].sum()) if weights else len(batch))
        if keep and len(batch):
            self._in_memory.append((batch, position))
        return copies

    def encoded(self, schema: Schema, sample: Rows) -> Unlabeled:
        """The unlabeled rows of the study, once the finished pass has settled the schema."""
        shards: list[Shard] = []
        if self.n_rows > len(sample):
            shards += [shard_in_memory(schema, batch, position) for batch, position in self._in_memory]
            for found in self._on_disk:
                table = replace(
                    found.table, parts=[]
                )  # a shard goes to a worker, which needs only its own part
                shards.append(
                    FileShard(
                        schema,
                        table,
                        found.part,
                        found.n_rows,
                        found.checksum,
                        found.skipped,
                        found.first_position,
                    )
                )
        n_blank_treatments = int(self.n_missing[self._parser.index("treatment")].sum())
        return Unlabeled(
            n_rows=self.n_rows,
            total_weight=float(sum(self._batch_weights)),
            n_with_treatment=self.n_rows - n_blank_treatments,
            sample=sample,
            shards=shards,
        )


class ReservoirSample:
    """A uniform sample without replacement from a stream of unknown length.

    Every row draws a uniform random key, and the sample is the rows with the smallest keys, in their keys' order.
    So any prefix of it is uniform too. A row's key follows from the seed and the number of rows before it, and
    not from how the rows were batched.
    """

    def __init__(self, parser: Parser, empty: ParsedBatch, seed: int, fewest: int) -> None:
        self._parser = parser
        self._fewest = fewest
        self._random = np.random.default_rng([seed, 0])
        self._threshold = 1.0  # a row with a larger key can no longer enter
        self._keys = [np.empty(0)]
        self._batches = [empty]
        self._positions = [np.empty(0, dtype=np.int64)]

    def add(self, batch: ParsedBatch, position: np.ndarray) -> None:
        keys = self._random.random(len(batch))
        entering = np.flatnonzero(keys < self._threshold)
        self._keys.append(keys[entering])
        self._batches.append(batch[entering])
        self._positions.append(position[entering])
        if sum(map(len, self._keys)) > _SLACK * sample_capacity(self._parser, self._fewest):
            self._prune()

    def sample(self) -> tuple[ParsedBatch, np.ndarray]:
        """The sampled rows, and their positions."""
        self._prune()
        return self._batches[0], self._positions[0]

    def _prune(self) -> None:
        """Keep only the rows with the smallest keys, as one sorted batch."""
        capacity = sample_capacity(self._parser, self._fewest)
        keys = np.concatenate(self._keys)
        order = np.argsort(keys)[:capacity]
        self._keys = [keys[order]]
        self._batches = [join_batches(self._batches)]  # frees the pieces before the next copy
        self._batches = [self._batches[0][order]]
        self._positions = [np.concatenate(self._positions)[order]]
        if len(order) == capacity:
            self._threshold = keys[order[-1]]
