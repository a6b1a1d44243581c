"""The pass over the unlabeled rows of both tables, and a second one if they hold copies of labeled rows."""

from dataclasses import dataclass, field, replace

import numpy as np

from torchss.data.batch import Batch
from torchss.data.copies import Copies, Matches
from torchss.data.parser import Parser
from torchss.data.unlabeled import Scan, add_checksum
from torchss.errors import Finding, InputError, doubt
from torchss.io.table import Part, Table


@dataclass
class Reading:
    scan: Scan
    in_memory: list[tuple[Batch, np.ndarray]] = field(default_factory=list)  # rows and their positions
    on_disk: list[tuple[Table, Part, int, int, np.ndarray, int]] = field(
        default_factory=list
    )  # see FileShard
    weightless: list[np.ndarray] = field(default_factory=list)  # positions of rows of weight zero
    findings: list[Finding] = field(default_factory=list)


def read_unlabeled(
    parser: Parser,
    main: Batch,
    is_labeled: np.ndarray,
    places: np.ndarray,
    n_main: int,
    second: Table | None,
    seed: int,
) -> Reading:
    """`places` are those of the rows of `main` among the `n_main` rows of its table."""
    labeled = main.matrix[is_labeled]
    matches = Matches(parser, labeled)
    reading = _read(parser, main, is_labeled, places, n_main, second, seed, matches)
    found = matches.recurrence()
    if found is None:
        return reading
    if found.doubled:
        raise InputError(
            "Labeled and unlabeled rows alike appear twice, as if one table had been given both as the data and "
            "as unlabeled. Give each row once: rows of the data with no outcome already count as unlabeled."
        )
    if not found.identified:
        return replace(reading, findings=[doubt("labeled_rows_recur", rows=found.n_rows)])
    distinct = _read(parser, main, is_labeled, places, n_main, second, seed, Copies(parser, labeled))
    removed = reading.scan.n_rows - distinct.scan.n_rows
    return replace(distinct, findings=[doubt("copies_removed", rows=removed)] if removed else [])


def _read(
    parser: Parser,
    main: Batch,
    is_labeled: np.ndarray,
    places: np.ndarray,
    n_main: int,
    second: Table | None,
    seed: int,
    watcher: Matches | Copies,
) -> Reading:
    reading = Reading(Scan(parser, main[np.arange(0)], seed))

    def add(batch: Batch, position: np.ndarray, keep: bool) -> np.ndarray:
        skipped = np.empty(0, dtype=np.int64)
        if isinstance(watcher, Matches):
            watcher.add(batch.matrix)
        else:
            skipped = watcher.take(batch.matrix)
            kept = np.delete(np.arange(len(batch)), skipped)
            batch, position = batch[kept], position[kept]
        reading.scan.add(batch, position)
        if keep and len(batch):
            reading.in_memory.append((batch, position))
        return skipped

    rest, first = np.flatnonzero(~is_labeled), n_main
    size = parser.batch_rows
    for rows in (rest[start : start + size] for start in range(0, len(rest), size)):
        add(main[rows], places[rows], keep=True)
    if second is None:
        return reading
    for part in second.parts:
        n_rows, checksum, skipped = 0, 0, [np.empty(0, dtype=np.int64)]
        for batch, numbers, n_read in parser.unlabeled_batches(second, part):
            if len(batch) < n_read - n_rows:
                reading.weightless.append(first + np.setdiff1d(np.arange(n_rows, n_read), numbers))
            n_rows = n_read
            if len(batch):
                skipped.append(numbers[add(batch, first + numbers, keep=not second.streamed)])
            if second.streamed:
                checksum = add_checksum(checksum, batch.matrix)
        if second.streamed:
            reading.on_disk.append(
                (replace(second, parts=[]), part, n_rows, checksum, np.concatenate(skipped), first)
            )
        first += n_rows
    return reading
