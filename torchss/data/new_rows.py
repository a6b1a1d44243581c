"""A new table, read by a fit's schema. What the fit never met gets a stand-in, and is counted."""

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

# MERGED: What the rows of a fit say of each covariate: its range, its median and how common its levels are.


MOST_STAND_INS = 64  # each costs a prediction, and so many place a share to within 2%


def feature_columns(covariate: Covariate) -> np.ndarray:
    return covariate.start + np.arange(len(covariate.features))


def level_numbers(x: np.ndarray, covariate: Covariate) -> np.ndarray:
    """(rows,) a number for each level of a category, a missing value being one of them."""
    columns = feature_columns(covariate)
    return x[:, columns] @ np.arange(1, len(columns) + 1)


class FittedRows:
    """The labeled rows, and the sample that stands for the unlabeled ones."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._ranges: dict[str, tuple[float, float]] = {}
        self._levels: dict[str, np.ndarray] = {}

    def _columns(self, columns: slice | np.ndarray) -> np.ndarray:
        return np.vstack([self._study.labeled.x[:, columns], self._study.unlabeled.sample.x[:, columns]])

    @cached_property
    def _shares(self) -> np.ndarray:
        unlabeled = self._study.unlabeled
        scale = unlabeled.total_weight / unlabeled.sample.weight.sum() if unlabeled.n_rows else 1.0
        weight = np.r_[self._study.labeled.weight, scale * unlabeled.sample.weight]
        return weight / weight.sum()

    def medians(self, covariate: Covariate) -> np.ndarray:
        return np.median(self._columns(covariate.numbers), axis=0)

    def range(self, covariate: Covariate) -> tuple[float, float]:
        """Of all an array's numbers together."""
        if covariate.name not in self._ranges:
            values = self._columns(covariate.numbers)
            self._ranges[covariate.name] = float(values.min()), float(values.max())
        return self._ranges[covariate.name]

    def labeled_levels(self, covariate: Covariate) -> np.ndarray:
        return np.unique(level_numbers(self._study.labeled.x, covariate))

    def stand_ins(self, categories: Sequence[Covariate]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The categories' columns of x, the (k, columns) values that they take together, and the (k,) shares."""
        if not categories:
            return np.empty(0, dtype=np.int64), np.empty((1, 0)), np.ones(1)
        labeled, sample = self._study.labeled.x, self._study.unlabeled.sample.x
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
        if len(shares) > MOST_STAND_INS:  # a systematic sample
            points = (np.arange(MOST_STAND_INS) + 0.5) / MOST_STAND_INS
            drawn, counts = np.unique(np.searchsorted(shares.cumsum(), points), return_counts=True)
            first, shares = first[drawn], counts / MOST_STAND_INS
        columns = np.concatenate([feature_columns(entry) for entry in categories])
        rows = [labeled[row] if row < len(labeled) else sample[row - len(labeled)] for row in first]
        return columns, np.array(rows)[:, columns], shares


# MERGED: Match a new table's categories to the levels of a fit.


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


# MERGED: A new table, read by a fit's schema. What the fit never met gets a stand-in, and is counted.


_FAR = 0.5  # of the fitted range, beyond either end; a fresh sample of the same people seldom gets so far
_MOST_SHOWN = 5


@dataclass(frozen=True)
class Variants:
    """Some new rows, each repeated once for every stand-in for its unknown categories."""

    rows: Rows  # (positions × shares), a position's variants side by side
    positions: np.ndarray  # in the table
    shares: np.ndarray  # of the stand-ins; they add up to 1


class NewRows:
    """Read `chunks` once. After that, `n_rows` and `findings` describe the whole table."""

    def __init__(self, study: Study, table: Table) -> None:
        # Copies, since reading a column adds to its spellings.
        fields = [copy.deepcopy(f) for f in study.schema.parser.fields if f.role in ("covariate", "raw")]
        self._names = {index: table.require(entry.name, "covariate") for index, entry in enumerate(fields)}
        for name in study.roles.propensities:  # from the roles, since a version-1 schema may lack them
            if found := table.find(name):
                self._names[len(fields)] = found
            fields.append(Field(name, "propensity", "probability"))
        self._parser, self._table, self._fitted = Parser(fields), table, FittedRows(study)
        self._schema = replace(study.schema, parser=self._parser, surrogates=[])
        self._covariates = dict(zip(self._parser.index("covariate"), study.schema.covariates, strict=True))
        self._categories = [index for index in self._covariates if fields[index].kind == "category"]
        self._counts: Counter[tuple[str, int]] = Counter()  # of rows, by a finding's code and its field
        self._unseen: dict[int, Counter[str]] = defaultdict(Counter)
        self.n_rows = 0

    def chunks(self, size: int) -> Iterator[Variants]:
        """Each has about `size` variants. They are not in the table's order."""
        columns = list(dict.fromkeys(self._names.values())) or self._table.columns[:1]
        for part in self._table.parts:
            start = self.n_rows
            for frame in filter(len, part.batches(columns, min(size, self._parser.batch_rows))):
                rows, unknown = self._read(frame, part.name, self.n_rows - start)
                yield from self._variants(rows, unknown, size)
                self.n_rows += len(frame)

    def _read(self, frame: pd.DataFrame, part: str, first_row: int) -> tuple[Rows, np.ndarray]:
        """The rows, and (rows, categories) whether a cell needs a stand-in."""
        others = {index: name for index, name in self._names.items() if index not in self._categories}
        batch = self._parser.parse(frame, others, self._table, part, first_row)
        unknown = np.zeros((len(frame), len(self._categories)), dtype=bool)
        for place, index in enumerate(self._categories):
            cells = Cells(frame[self._names[index]], self._table, part, first_row)
            batch.matrix[:, index], unseen = match_levels(self._parser.fields[index], cells)
            is_unseen = unseen != ""
            blank = np.isnan(batch.matrix[:, index]) & ~is_unseen & (not self._covariates[index].n_missing)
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
        values = batch.cells.get(index, batch.matrix[:, [index]])
        if not covariate.n_missing and (blank := np.isnan(values)).any():  # the schema has no median for it
            x[:, covariate.numbers] = np.where(blank, self._fitted.medians(covariate), values)
            self._count("new_blank_number", index, blank.any(axis=1))
        low, high = self._fitted.range(covariate)
        far = (values < low - _FAR * (high - low)) | (values > high + _FAR * (high - low))
        self._count("new_out_of_range", index, far.sum(axis=1) > 0)

    def _count(self, code: str, index: int, rows: np.ndarray) -> None:
        if rows.any():
            self._counts[code, index] += int(rows.sum())

    def _variants(self, rows: Rows, unknown: np.ndarray, size: int) -> Iterator[Variants]:
        patterns, pattern_of = np.unique(unknown, axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            categories = [self._covariates[self._categories[place]] for place in np.flatnonzero(pattern)]
            columns, values, shares = self._fitted.stand_ins(categories)
            members, step = np.flatnonzero(pattern_of.ravel() == number), max(size // len(shares), 1)
            for chosen in np.split(members, range(step, len(members), step)):
                repeated = rows[chosen.repeat(len(shares))]
                repeated.x[:, columns] = np.tile(values, (len(chosen), 1))
                yield Variants(repeated, rows.position[chosen], shares)

    def findings(self) -> list[Finding]:
        findings = []
        for (code, index), count in self._counts.items():
            entry = self._parser.fields[index]
            finding = warning(code, column=entry.name, rows=count, total=self.n_rows)
            if code == "new_level":
                common = self._unseen[index].most_common()
                shown = [f"{text[:40]!r} ({n:,})" for text, n in common[:_MOST_SHOWN]]
                finding = finding.with_values(levels=shown + ["..."] * (len(common) > _MOST_SHOWN))
            elif code == "new_out_of_range":
                low, high = (_shown(end, entry) for end in self._fitted.range(self._covariates[index]))
                finding = finding.with_values(low=low, high=high)
            findings.append(finding)
        skipped = sum(
            getattr(part, kind, 0) for part in self._table.parts for kind in ("blank_rows", "footer_rows")
        )
        return findings + [warning("new_rows_skipped", rows=skipped, table=self._table.name)] * bool(skipped)


def _shown(value: float, entry: Field) -> str:
    return str(np.datetime64(int(value), "D")) if entry.kind == "date" else f"{value:.4g}"
