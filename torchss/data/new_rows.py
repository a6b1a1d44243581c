"""A new table, read by a fit's schema. What the fit never met gets a stand-in, and is counted."""

import copy
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchss.data.batch import ParsedBatch
from torchss.data.covariates import Covariate
from torchss.data.fitted_rows import FittedRows, level_numbers
from torchss.data.new_levels import match_levels
from torchss.data.parser import Field, Parser
from torchss.data.rows import Rows
from torchss.data.study import Study
from torchss.errors import Finding, doubt
from torchss.io.cells import Cells
from torchss.io.table import Table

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
            finding = doubt(code, column=entry.name, rows=count, total=self.n_rows)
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
        return findings + [doubt("new_rows_skipped", rows=skipped, table=self._table.name)] * bool(skipped)


def _shown(value: float, entry: Field) -> str:
    return str(np.datetime64(int(value), "D")) if entry.kind == "date" else f"{value:.4g}"
