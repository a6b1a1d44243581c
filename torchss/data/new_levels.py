"""Match a new table's categories to the levels of a fit."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from torchss.data.parser import Field
from torchss.data.spelling import value_labels
from torchss.io.cells import Cells, label
from torchss.io.marks import TRUTH, trim
from torchss.io.numbers import read_number

_EXACT_DIGITS = 15  # longer codes may differ and still be one float


def match_levels(entry: Field, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's code, NaN if it has none, and the text of the cells that are no level, "" for the others.

    A cell that is not spelled like any level takes the one level that means the same, as 1 does "01" or True.
    """
    keeps_case = entry.spelling is not None and not entry.spelling.ignores_case
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for level, code in entry.codes.items():
        alike[_meaning(level, keeps_case)].append(code)
    (positions, values), labels = cells.distinct(), value_labels(cells)
    codes, unseen = np.full(len(values), np.nan), np.full(len(values), "", dtype=object)
    for index, value in enumerate(values):
        if value is None:
            continue
        key = entry.identify(value, labels)[1]
        meanings = [_meaning(text, keeps_case) for text in (key, labels.get(label(value), key))]
        found = [entry.codes[key]] if key in entry.codes else alike[meanings[0]] or alike[meanings[1]]
        if len(found) == 1:
            codes[index] = found[0]
        else:
            unseen[index] = str(value)
    return codes[positions], unseen[positions]


def _meaning(level: str, keeps_case: bool) -> Hashable:
    text = str(trim(level))
    number = TRUTH.get(text.casefold(), read_number(text, "."))
    if number is not None and abs(number) < 10**_EXACT_DIGITS:
        return number
    return text if keeps_case else text.casefold()
