"""Missing-value codes: numbers such as -99 and 999 that stand for no value.

Read as numbers they distort every model. They are pointed out and never changed, since only the user knows whether
a 99 is an age. A value is suspect if its value label says so, or if it looks like a code and lies far from the rest.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from torchss.data.arms import CodedLabel, as_code
from torchss.data.ingest.parser import Field, Parser
from torchss.data.ingest.spelling import value_labels
from torchss.errors import Finding, warning
from torchss.io.cells.values import Cells, label

# Numbers that are written like codes, such as -1, 9, 98, 999, 99.9, 777 and -100.
_CODE = re.compile(r"-[1-9]|9|-?(9+[5-9]|99+\.9+|99+0+|77+|88+|666+)|-(\d)\2+|-100+")
# Value labels that say so in words.
_NO_ANSWER = re.compile(
    r"refus|missing|unknown|do(n.?t| not) know|no answer|not (applicable|asked|stated|known|recorded)", re.I
)
_MOST_CODES = 4  # at one end, as with refused, unknown, not asked and missing
_TAIL = 20  # values that show how fast a tail falls
_THINNEST_TAIL = 0.05  # added to Hill's estimate, which is zero where the last values are tied
_SIGNIFICANCE = 1e-4  # the probability that a real tail puts that many rows that far out
_LEAST_STEPS = 3  # of a scale; a value nearer to the rest is its next point
# Databases write an open end as 9999-12-31 or 2099-12-31, and an unknown date as 1900-01-01 or 0001-01-01.
_USUAL_DATES = (np.datetime64("1900-01-02"), np.datetime64("2099-01-01"))
_DATE_CODE = re.compile(r"9\d{3}-.*|.*-(01-01|12-3[01])|2262-04-11")
_LEAST_DAYS = 3650  # between such a date and the others, which else may be a long history or a forecast


def missing_codes(
    parser: Parser, matrices: Sequence[np.ndarray], cells: Mapping[str, Cells], sampled: bool
) -> Iterator[Finding]:
    """A warning for each suspected code.

    `matrices` hold the labeled rows and the sample of the others, and `cells` the main table's columns that have value
    labels. `sampled` says that the sample is not every row, so that counts are lower bounds.
    """
    for index, entry in enumerate(parser.fields):
        if entry.role not in ("outcome", "treatment", "covariate", "surrogate"):
            continue
        column = np.concatenate([matrix[:, index] for matrix in matrices])
        if entry.kind == "date":
            for date, count in _coded_dates(column):
                bound = "at least " if sampled else ""
                yield warning("date_code", column=entry.name, code=date, rows=count, bound=bound)
        values = _numbers(entry, column)
        labels = value_labels(cells[entry.name]) if entry.name in cells else {}
        if not len(values):
            continue
        codes = {*_far_codes(values, labels, 1), *_far_codes(values, labels, -1)}
        unanswered = [as_code(code) for code, text in labels.items() if _NO_ANSWER.search(text)]
        codes |= {code for code in unanswered if isinstance(code, float)}
        for code in sorted(codes):
            if count := int((values == code).sum()):
                text = labels.get(label(code))
                yield warning(
                    "missing_code",
                    column=entry.name,
                    code=label(code),
                    meaning=f" ({text!r})" if text else "",
                    rows=count,
                    bound="at least " if sampled and entry.role != parser.label_role else "",
                )


def _coded_dates(column: np.ndarray) -> Iterator[tuple[str, int]]:
    """The dates that look like codes and lie far from all the others, each with its number of rows."""
    days, counts = np.unique(np.floor(column[~np.isnan(column)]).astype(np.int64), return_counts=True)
    dates = days.astype("datetime64[D]")
    is_suspect = (dates < _USUAL_DATES[0]) | (dates >= _USUAL_DATES[1])
    is_suspect[is_suspect] = [bool(_DATE_CODE.fullmatch(str(date))) for date in dates[is_suspect]]
    if is_suspect.sum() > _MOST_CODES:  # as in a yearly series
        return
    for index in np.flatnonzero(is_suspect):
        if (np.abs(days[~is_suspect] - days[index]) > _LEAST_DAYS).all():
            yield str(dates[index]), int(counts[index])


def _numbers(entry: Field, column: np.ndarray) -> np.ndarray:
    """The numbers that the user wrote in a parsed column: none for a category, and the values of numeric arms."""
    present = column[~np.isnan(column)]
    levels = [level.code if isinstance(level, CodedLabel) else level for level in entry.levels]
    if entry.kind == "arm" and all(isinstance(level, int | float) for level in levels):
        return np.array(levels, dtype=float)[present.astype(np.int64)]
    return present if entry.kind == "number" else present[:0]


def _far_codes(values: np.ndarray, labels: Mapping[str, str], side: int) -> list[float]:
    """The outermost values at the top (`side` 1) or bottom (-1) that look like codes and stand apart."""
    peeled: list[float] = []
    found: list[float] = []
    rest = side * values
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
    """Whether a value that `count` rows have is too far from the rest to be one of them.

    `rest` is sorted, and turned so that the code lies above it.
    """
    distinct = np.unique(rest)
    if len(distinct) < 2:
        return False
    gap = code - rest[-1]
    steps = np.diff(distinct[-_TAIL:])
    if gap < _LEAST_STEPS * np.median(steps):
        return False
    has_many_values = len(distinct) >= _TAIL
    if side < 0 and rest[-1] <= 0 and has_many_values and (count > 1 or code >= 9):
        return True  # the only negative value of an amount
    is_scale = bool((steps == 1).all())
    needed_spans = 0.5 if is_scale or has_many_values else 3  # a few doses or prices are often far apart
    if gap <= needed_spans * (rest[-1] - rest[0]):
        return False
    return _is_beyond_the_tail(code, count, rest)


def _is_beyond_the_tail(code: float, count: int, rest: np.ndarray) -> bool:
    """Whether `count` rows at the code are too many for the tail of the rest. A cap on a heavy tail is far out too.

    Measure values from the median. Under a Pareto tail of index α, a row past the last value also passes the code
    with probability (last / code)^α. Hill's (1975) estimator of 1/α is the mean of log(value / threshold) over the
    largest values. It is raised a little here, since a tail that is taken as too thin gives false warnings.
    """
    middle = np.median(rest)
    tail = (rest[rest > middle] - middle)[-_TAIL:]
    if not len(tail):
        return True
    hill = np.log(tail / tail[0]).mean() + _THINNEST_TAIL + 1 / len(tail)
    log_probability = count * np.log(tail[-1] / (code - middle)) / hill
    return bool(log_probability < np.log(_SIGNIFICANCE))
