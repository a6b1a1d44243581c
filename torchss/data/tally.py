"""What a run of unlabeled rows has shown. The tallies of successive runs add up to that of all."""

from dataclasses import dataclass, field

import numpy as np

from torchss.data.batch import ParsedBatch
from torchss.data.copies import Copies, Matches
from torchss.data.parser import Parser
from torchss.data.unlabeled import Scan, add_checksum
from torchss.io.parquet import start_of
from torchss.io.table import Part, Table


@dataclass
class Tally:
    parser: Parser
    scan: Scan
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
