"""Numbers such as -99 and 999 that stand for a missing value. They are pointed out, and never changed."""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from torchss.data.arms import CodedLabel
from torchss.data.ingest.parser import Field, Parser
from torchss.data.ingest.spelling import value_labels
from torchss.errors import Finding, warning
from torchss.io.cells.values import Cells, label

_CODE = re.compile(r"-[1-9]|9|-?(9+[5-9]|99+\.9+|99+0+|77+|88+|666+)|-(\d)\2+|-100+")
_NO_ANSWER = re.compile(
    r"refus|missing|unknown|do(n.?t| not) know|no answer|not (applicable|asked|stated|known|recorded)", re.I
)
_MOST_CODES = 4  # at one end, as with refused, unknown, not asked and missing
_TAIL = 20  # values that show how fast a tail falls
_THINNEST_TAIL = 0.05  # added to Hill's estimate, which is zero where the last values are tied
_CHANCE = 1e-4  # that such a tail puts that many rows that far out


def missing_codes(
    parser: Parser, matrices: Sequence[np.ndarray], cells: Mapping[str, Cells], sampled: bool
) -> Iterator[Finding]:
    """`matrices` hold the labeled rows and the sample of the others, and `cells` the main table's columns."""
    for index, entry in enumerate(parser.fields):
        if entry.role not in ("outcome", "treatment", "covariate", "surrogate"):
            continue
        values = _numbers(entry, np.concatenate([matrix[:, index] for matrix in matrices]))
        labels = value_labels(cells[entry.name]) if entry.name in cells else {}
        if not len(values):
            continue
        codes = {*_far_codes(values, labels, 1), *_far_codes(values, labels, -1)}
        codes |= {float(code) for code, text in labels.items() if _NO_ANSWER.search(text)}
        for code in sorted(codes):
            if count := int((values == code).sum()):
                text = labels.get(label(code))
                yield warning(
                    "missing_code",
                    column=entry.name,
                    code=label(code),
                    meaning=f" ({text!r})" if text else "",
                    rows=count,
                    bound="at least " if sampled and entry.role != "outcome" else "",
                )


def _numbers(entry: Field, column: np.ndarray) -> np.ndarray:
    present = column[~np.isnan(column)]
    levels = [level.code if isinstance(level, CodedLabel) else level for level in entry.levels]
    if entry.kind == "arm" and all(isinstance(level, int | float) for level in levels):
        return np.array(levels, dtype=float)[present.astype(np.int64)]
    return present if entry.kind == "number" else present[:0]


def _far_codes(values: np.ndarray, labels: Mapping[str, str], side: int) -> list[float]:
    """The outermost values at one end, if they are written like codes and stand apart from all the rest."""
    peeled: list[float] = []
    rest, found = side * values, []
    while len(peeled) < _MOST_CODES and len(rest):
        end = float(rest.max())
        text = label(float(f"{side * end:.7g}"))  # as it was before a file stored it in single precision
        if end <= 0 or not (text in labels or _CODE.fullmatch(text)):
            break
        peeled.append(side * end)
        rest = rest[rest < end]
        if len(rest) and _stands_apart(end, len(values) - len(rest), np.sort(rest), side):
            found = list(peeled)
    return found


def _stands_apart(code: float, count: int, rest: np.ndarray, side: int) -> bool:
    """`rest` is sorted, and turned so that the code lies above it."""
    distinct, gap, span = np.unique(rest), code - rest[-1], rest[-1] - rest[0]
    if len(distinct) < 2:
        return False
    steps = np.diff(distinct[-_TAIL:])
    if gap < 3 * np.median(steps):  # the next step or two of a scale
        return False
    if side < 0 and rest[-1] <= 0 and len(distinct) >= _TAIL and (count > 1 or code >= 9):
        return True  # the only negative value of an amount
    is_scale = bool((steps == 1).all())
    needed = 0.5 if is_scale or len(distinct) >= _TAIL else 3  # a few doses or prices are often far apart
    if gap <= needed * span:
        return False
    # A cap on a heavy tail is far out too. Under a Pareto tail, each row passes it with chance (last / code)^α.
    middle = np.median(rest)
    tail = (rest[rest > middle] - middle)[-_TAIL:]
    if not len(tail):
        return True
    hill = np.log(tail / tail[0]).mean() + _THINNEST_TAIL + 1 / len(tail)
    return bool(count * np.log(tail[-1] / (code - middle)) / hill < np.log(_CHANCE))
