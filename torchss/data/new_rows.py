"""New rows for prediction, read by the schema of a fit.

A new table may hold what the fit never met. A row with an unknown level of a category is predicted at each of several
substitutes, which are known levels, and the predictions are averaged by how common those were. A missing number takes
the fitted rows' median. Such rows, and those far outside the fitted range, are counted and warned of.
"""

import copy
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from torchss.data.covariates import Covariate
from torchss.data.ingest.parser import Field, ParsedBatch, Parser
from torchss.data.ingest.spelling import value_labels
from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.errors import Finding, warning
from torchss.io.cells.notation import TRUTH, read_number, trim
from torchss.io.cells.values import Cells, label
from torchss.io.table import Table

_FAR = 0.5  # of the fitted range, beyond either end; a fresh sample of the same people seldom gets so far
_MOST_SHOWN = 5  # new levels in a warning
_SHOWN_LENGTH = 40  # characters of each
_MOST_SUBSTITUTES = 64  # each costs a prediction, and so many place a share to within 2%
_EXACT_DIGITS = 15  # longer codes may differ and still be one float


@dataclass(frozen=True)
class Variants:
    """Some new rows, each repeated once for every substitute for its unknown categories."""

    rows: Rows  # (positions × shares), a position's variants side by side
    positions: np.ndarray  # in the table
    shares: np.ndarray  # of the substitutes; they add up to 1


class NewRows:
    """A new table. Read `chunks` once, and then `n_rows` and `findings` describe all of it."""

    def __init__(self, study: Study, table: Table) -> None:
        # Copies, since reading a column adds to its spellings.
        fields = [copy.deepcopy(f) for f in study.schema.parser.fields if f.role in ("covariate", "raw")]
        self._names = {index: table.require(entry.name, "covariate") for index, entry in enumerate(fields)}
        for name in study.roles.propensities:  # from the roles, since a version-1 schema may lack them
            if found := table.find(name):
                self._names[len(fields)] = found
            fields.append(Field(name, "propensity", "probability"))
        self._parser = Parser(fields)
        self._table = table
        self._fitted = FittedRows(study)
        self._schema = replace(study.schema, parser=self._parser, surrogates=[])
        self._covariates = dict(zip(self._parser.index("covariate"), study.schema.covariates, strict=True))
        self._categories = [index for index in self._covariates if fields[index].kind == "category"]
        self._counts: Counter[tuple[str, int]] = Counter()  # of rows, by a finding's code and its field
        self._unseen: dict[int, Counter[str]] = defaultdict(Counter)
        self.n_rows = 0

    def chunks(self, size: int) -> Iterator[Variants]:
        """The table in chunks of about `size` variants. They are not in the table's order."""
        columns = list(dict.fromkeys(self._names.values())) or self._table.columns[:1]
        for part in self._table.parts:
            start = self.n_rows
            for frame in filter(len, part.batches(columns, min(size, self._parser.batch_rows))):
                rows, unknown = self._read(frame, part.name, self.n_rows - start)
                yield from self._variants(rows, unknown, size)
                self.n_rows += len(frame)

    def _read(self, frame: pd.DataFrame, part: str, first_row: int) -> tuple[Rows, np.ndarray]:
        """The rows, and (rows, categories) whether a cell needs a substitute."""
        others = {index: name for index, name in self._names.items() if index not in self._categories}
        batch = self._parser.parse(frame, others, self._table, part, first_row)
        unknown = np.zeros((len(frame), len(self._categories)), dtype=bool)
        for place, index in enumerate(self._categories):
            cells = Cells(frame[self._names[index]], self._table, part, first_row)
            batch.matrix[:, index], unseen = match_levels(self._parser.fields[index], cells)
            is_unseen = unseen != ""
            blank = np.zeros(len(frame), dtype=bool)
            if not self._covariates[index].n_missing:  # else the fit knows a blank as a level of its own
                blank = np.isnan(batch.matrix[:, index]) & ~is_unseen
            self._unseen[index].update(unseen[is_unseen])
            self._count("new_level", index, is_unseen)
            self._count("new_blank_level", index, blank)
            unknown[:, place] = is_unseen | blank
        rows = self._schema.rows(batch, self.n_rows + np.arange(len(frame)))
        for index, covariate in self._covariates.items():
            if covariate.levels is None:
                self._settle_numbers(rows.x, batch, index, covariate)
                continue
            learned = np.isin(level_numbers(rows.x, covariate), self._fitted.labeled_levels(covariate))
            self._count("new_level_unlabeled", index, ~learned & ~unknown[:, self._categories.index(index)])
        for index in self._parser.index("propensity"):
            self._count("new_propensity_unknown", index, np.isnan(batch.matrix[:, index]))
        return rows, unknown

    def _settle_numbers(self, x: np.ndarray, batch: ParsedBatch, index: int, covariate: Covariate) -> None:
        """Fill in `x` the blanks that the fit never met, and count them and the values far out of range."""
        values = batch.cells.get(index, batch.matrix[:, [index]])
        blank = np.isnan(values)
        if not covariate.n_missing and blank.any():  # the schema has no median for it
            x[:, covariate.numbers] = np.where(blank, self._fitted.medians(covariate), values)
            self._count("new_blank_number", index, blank.any(axis=1))
        low, high = self._fitted.range(covariate)
        margin = _FAR * (high - low)
        far = (values < low - margin) | (values > high + margin)
        self._count("new_out_of_range", index, np.asarray(far.any(axis=1)))

    def _count(self, code: str, index: int, rows: np.ndarray) -> None:
        if rows.any():
            self._counts[code, index] += int(rows.sum())

    def _variants(self, rows: Rows, unknown: np.ndarray, size: int) -> Iterator[Variants]:
        """Group the rows by which categories are unknown, and repeat each row for its group's substitutes."""
        patterns, pattern_of = np.unique(unknown, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            categories = [self._covariates[self._categories[place]] for place in np.flatnonzero(pattern)]
            columns, values, shares = self._fitted.substitutes(categories)
            members = np.flatnonzero(pattern_of.ravel() == number)
            step = max(size // len(shares), 1)
            for chosen in np.split(members, range(step, len(members), step)):
                repeated = rows[chosen.repeat(len(shares))]
                repeated.x[:, columns] = np.tile(values, (len(chosen), 1))
                yield Variants(repeated, rows.position[chosen], shares)

    def findings(self) -> list[Finding]:
        """A warning for each column and each kind of value that the fit never met."""
        findings = []
        for (code, index), count in self._counts.items():
            entry = self._parser.fields[index]
            finding = warning(code, column=entry.name, rows=count, total=self.n_rows)
            if code == "new_level":
                common = self._unseen[index].most_common()
                shown = [f"{text[:_SHOWN_LENGTH]!r} ({n:,})" for text, n in common[:_MOST_SHOWN]]
                if len(common) > _MOST_SHOWN:
                    shown.append("...")
                finding = finding.with_values(levels=shown)
            elif code == "new_out_of_range":
                low, high = self._fitted.range(self._covariates[index])
                finding = finding.with_values(low=_shown(low, entry), high=_shown(high, entry))
            findings.append(finding)
        skipped = sum(
            getattr(part, kind, 0) for part in self._table.parts for kind in ("blank_rows", "footer_rows")
        )
        if skipped:
            findings.append(warning("new_rows_skipped", rows=skipped, table=self._table.name))
        return findings


def _shown(value: float, entry: Field) -> str:
    return str(np.datetime64(int(value), "D")) if entry.kind == "date" else f"{value:.4g}"


def level_numbers(x: np.ndarray, covariate: Covariate) -> np.ndarray:
    """(rows,) a number for each level of a category, a missing value being one of them."""
    columns = np.array(covariate.columns, dtype=np.int64)
    return x[:, columns] @ np.arange(1, len(columns) + 1)


class FittedRows:
    """What the rows of a fit say of each covariate: its range, its median and how common its levels are."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._ranges: dict[str, tuple[float, float]] = {}
        self._levels: dict[str, np.ndarray] = {}

    def _columns(self, columns: slice | np.ndarray) -> np.ndarray:
        return np.vstack([self._study.labeled.x[:, columns], self._study.unlabeled.sample.x[:, columns]])

    @cached_property
    def _shares(self) -> np.ndarray:
        """(rows,) the population share of each labeled row, and then of each sampled unlabeled row."""
        unlabeled = self._study.unlabeled
        scale = unlabeled.total_weight / unlabeled.sample.weight.sum() if unlabeled.n_rows else 1.0
        weight = np.r_[self._study.labeled.weight, scale * unlabeled.sample.weight]
        return weight / weight.sum()

    def medians(self, covariate: Covariate) -> np.ndarray:
        return np.median(self._columns(covariate.numbers), axis=0)

    def range(self, covariate: Covariate) -> tuple[float, float]:
        """The least and greatest value, over all of an array's numbers together."""
        if covariate.name not in self._ranges:
            values = self._columns(covariate.numbers)
            self._ranges[covariate.name] = float(values.min()), float(values.max())
        return self._ranges[covariate.name]

    def labeled_levels(self, covariate: Covariate) -> np.ndarray:
        return np.unique(level_numbers(self._study.labeled.x, covariate))

    def substitutes(self, categories: Sequence[Covariate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The joint distribution of some categories in the fitted rows.

        Returns their columns of x, the (k, columns) values that they take together, and the (k,) shares of those.
        """
        if not categories:
            return np.empty(0, dtype=np.int64), np.empty((1, 0)), np.ones(1)
        labeled = self._study.labeled.x
        sample = self._study.unlabeled.sample.x
        combination = np.zeros(len(self._shares), dtype=np.int64)
        for entry in categories:
            if entry.name not in self._levels:
                self._levels[entry.name] = np.r_[level_numbers(labeled, entry), level_numbers(sample, entry)]
            _, first, combination = np.unique(
                combination * (len(entry.features) + 1) + self._levels[entry.name],
                return_index=True,
                return_inverse=True,
            )
        shares: np.ndarray = np.bincount(combination, self._shares)
        if len(shares) > _MOST_SUBSTITUTES:  # a systematic sample
            points = (np.arange(_MOST_SUBSTITUTES) + 0.5) / _MOST_SUBSTITUTES
            drawn, counts = np.unique(np.searchsorted(shares.cumsum(), points), return_counts=True)
            first = first[drawn]
            shares = counts / _MOST_SUBSTITUTES
        columns = np.concatenate([np.array(entry.columns, dtype=np.int64) for entry in categories])
        rows = [labeled[row] if row < len(labeled) else sample[row - len(labeled)] for row in first]
        return columns, np.array(rows)[:, columns], shares


def match_levels(entry: Field, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's code, NaN if it has none, and the text of the cells that are no level, "" for the others.

    A cell that is not spelled like any level takes the one level that means the same, as 1 does "01" or True.
    """
    keeps_case = entry.spelling is not None and not entry.spelling.ignores_case
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for level, code in entry.codes.items():
        alike[_meaning(level, keeps_case)].append(code)
    positions, values = cells.distinct()
    labels = value_labels(cells)
    codes = np.full(len(values), np.nan)
    unseen = np.full(len(values), "", dtype=object)
    for index, value in enumerate(values):
        if value is None:
            continue
        key = entry.identify(value, labels)[1]
        if key in entry.codes:
            codes[index] = entry.codes[key]
            continue
        value_label = labels.get(label(value), key)
        found = alike[_meaning(key, keeps_case)] or alike[_meaning(value_label, keeps_case)]
        if len(found) == 1:
            codes[index] = found[0]
        else:
            unseen[index] = str(value)
    return codes[positions], unseen[positions]


def _meaning(level: str, keeps_case: bool) -> Hashable:
    """What a level means apart from its spelling: a number if it reads as one, and else its trimmed text."""
    text = str(trim(level))
    number = TRUTH.get(text.casefold(), read_number(text, "."))
    if number is not None and abs(number) < 10**_EXACT_DIGITS:
        return number
    return text if keeps_case else text.casefold()
