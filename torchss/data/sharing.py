"""Workers share the checking pass, and the outcome is that of one process.

Reading teaches the parser and the table things that bear on later rows: new levels, spellings and units. So a
worker's tally counts only if its piece, and those before it in the wave, taught nothing and raised no error. Any
other piece is read again here, in its turn. Waves grow while nothing is learned, which bounds the work lost.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from itertools import accumulate, islice
from typing import Any, TypeAlias

from torchss.data.copies import Matches
from torchss.data.places import weighted_rows
from torchss.data.tally import Tally
from torchss.errors import TorchssError
from torchss.io.parquet import ParquetPart, pieces_of
from torchss.io.table import Table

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
