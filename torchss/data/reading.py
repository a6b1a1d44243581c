"""The pass over the unlabeled rows of both tables, and a second one if they hold copies of labeled rows."""

import numpy as np

from torchss.data.batch import ParsedBatch
from torchss.data.copies import Copies, Matches
from torchss.data.parser import Parser
from torchss.data.sharing import Workers, read_table
from torchss.data.tally import Tally
from torchss.data.unlabeled import Scan
from torchss.errors import Finding, InputError, doubt
from torchss.io.table import Table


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
        tally = Tally(parser, Scan(parser, main[np.arange(0)], seed), watcher, n_main)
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
        return tally, [doubt("labeled_rows_recur", rows=found.n_rows)]
    distinct = read(Copies(parser, labeled))
    removed = tally.scan.n_rows - distinct.scan.n_rows
    return distinct, [doubt("copies_removed", rows=removed)] if removed else []
