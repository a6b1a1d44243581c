"""Read the tables of a study, check them, and put it together."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchss.data.arms import GROUP_IT, order_arms
from torchss.data.covariates import describe_covariates
from torchss.data.ingest.fields import (
    design_fields,
    find_raw_columns,
    merged_spellings,
    predictor_fields,
    settle_spellings,
)
from torchss.data.ingest.keys import key_cells
from torchss.data.ingest.labels import Labels, code_event, read_outcomes
from torchss.data.ingest.missing_codes import missing_codes
from torchss.data.ingest.parser import Parser, PlacedCells, read_columns, weighted_rows
from torchss.data.roles import Roles
from torchss.data.schema import Schema
from torchss.data.study import FEWEST_LABELS_PER_ARM, Study
from torchss.data.unlabeled.shards import FileShard, MemoryShard, Shard, Unlabeled, Workers, read_unlabeled
from torchss.errors import Finding, InputError, note
from torchss.io.cells.notation import require_same_units
from torchss.io.cells.values import Cells
from torchss.io.readers import Source, open_table
from torchss.io.table import Table

# MERGED: The main table, read whole: without its rows of weight zero, with its labels, and with the outcome as numbers.


@dataclass(frozen=True)
class MainTable:
    table: Table
    frame: pd.DataFrame
    places: np.ndarray  # of the frame's rows in the table
    n_rows: int  # of the table
    # Kept apart from the frame, whose cells are read by the file's units and missing codes.
    outcome: np.ndarray
    outcome_values: list[Hashable] | None
    findings: list[Finding]

    def cells(self, name: str) -> Cells:
        return PlacedCells(self.frame[name], self.table, self.table.name, places=self.places)


def read_main(
    table: Table, roles: Roles, event: Hashable, sheet: Table | None, second: Table | None
) -> MainTable:
    design = design_fields(roles)
    names = [*(entry.name for entry in design), *(roles.covariates or []), *roles.surrogates]
    names += [str(roles.key)] * (sheet is not None)
    whole = read_columns(table, [name for name in names if name in table.columns])
    frame, places = weighted_rows(whole, roles.weights, table, table.name)
    if not len(frame):
        raise InputError(f"Every weight in {roles.weights!r} is zero. Check the column.")
    given = None
    if roles.outcome in frame:
        given = read_outcomes(PlacedCells(frame[roles.outcome], table, table.name, places=places))
    frame, findings = frame.copy(deep=False), []
    if sheet is not None:
        labels = Labels(sheet, roles, key_cells(whole[roles.key], table.name), second)
        given, findings = labels.outcomes(given, places), labels.findings
        for entry in design:
            if (column := labels.design_column(entry)) is None:
                continue
            column = column[places]
            if entry.name in frame:
                # The data's are those of an earlier wave, so they serve only labels that the sheet lacks.
                needed = pd.isna(column) & given.values.notna().to_numpy()
                if needed.any():
                    column = np.where(needed, frame[entry.name].to_numpy(dtype=object), column)
                findings.append(note("column_from_labels", column=entry.name, table=sheet.name))
            frame[entry.name] = column
    assert given is not None  # the roles found the outcome in one table or the other
    outcome, outcome_values = code_event(given, event, roles.outcome)
    return MainTable(table, frame, places, len(whole), outcome, outcome_values, findings)


# MERGED: Read the tables of a study, check them, and put it together.


_MOST_DOSES = 5  # more numeric arms than this, with too few rows in one, are likely a measurement


def load_study(
    data: Source | Table,
    unlabeled: Source | None,
    roles: Roles,
    control: Hashable,
    seed: int,
    raw_columns: Sequence[str] = (),
    labels: Source | None = None,
    event: Hashable = None,
    workers: Workers | None = None,
) -> Study:
    table = data if isinstance(data, Table) else open_table(data, "the data")
    sheet = None if labels is None else open_table(labels, "the labels table")
    by_default, roles = roles.covariates is None, roles.resolve(table, sheet)
    second = None if unlabeled is None else open_table(unlabeled, "the unlabeled data")
    source = read_main(table, roles, event, sheet, second)
    raw = find_raw_columns(table, roles, raw_columns)
    predictors, findings = predictor_fields(source.cells, roles, raw, by_default)
    parser = Parser(design_fields(roles) + predictors)
    findings += source.findings + settle_spellings(parser.fields, source.cells, roles)
    names = {index: entry.name for index, entry in enumerate(parser.fields) if entry.role != "outcome"}
    main = parser.parse(source.frame, names, table, table.name, places=source.places)
    main.matrix[:, 0] = source.outcome
    is_labeled = parser.is_labeled(main)
    _check_labeled_rows(parser, main.matrix, is_labeled, source)
    arms, arm_of_code, guesses = _find_arms(parser, main.matrix[is_labeled], control, source)

    tally, copies = read_unlabeled(
        parser, main, is_labeled, source.places, source.n_rows, second, seed, workers
    )
    if second is not None:
        require_same_units(table, second)
    scan = tally.scan
    for entry in parser.fields:
        entry.closed = True

    (sample, sample_position), labeled = scan.sample(), main[is_labeled]
    missing = scan.missing + np.isnan(labeled.matrix).sum(axis=0)
    covariates, surrogates = (
        describe_covariates(parser, role, [labeled, sample], missing) for role in ("covariate", "surrogate")
    )
    weightless = np.concatenate([np.delete(np.arange(source.n_rows), source.places), *tally.weightless])
    schema = Schema(
        parser, covariates, surrogates, arm_of_code, _fold_of_code(parser, labeled.matrix), weightless
    )
    findings += guesses + merged_spellings(parser.fields)
    recoded = roles.outcome if source.outcome_values else None  # its value labels no longer apply
    cells = {
        name: source.cells(name) for name in table.value_labels if name in source.frame and name != recoded
    }
    findings += missing_codes(parser, [labeled.matrix, sample.matrix], cells, scan.n_rows > len(sample))
    if len(weightless):
        findings.append(note("zero_weights", rows=len(weightless), column=roles.weights))
    shards: list[Shard] = []
    if scan.n_rows > len(sample):
        shards += [MemoryShard(schema.rows(*batch)) for batch in tally.in_memory]
        if second is not None:
            shards += [FileShard(schema, replace(second, parts=[]), *entry) for entry in tally.on_disk]
    n_with_treatment = scan.n_rows - int(scan.missing[parser.index("treatment")].sum())
    study = Study(
        roles=roles,
        arms=arms,
        schema=schema,
        labeled=schema.rows(labeled, source.places[is_labeled]),
        unlabeled=Unlabeled(
            scan.n_rows, scan.total_weight, n_with_treatment, schema.rows(sample, sample_position), shards
        ),
        n_clusters=sum(len(parser.fields[index].codes) for index in parser.index("cluster")),
        notes=_reading_notes([table, sheet, second], second, roles),
        findings=findings + copies,
        outcome_values=source.outcome_values,
    )
    return study if roles.labeling is None or scan.n_rows else _standing_for_everyone(study)


def _standing_for_everyone(study: Study) -> Study:
    """With no unlabeled rows, a known chance of being labeled is a chance of being sampled."""
    rows = study.labeled
    weighted = replace(rows, weight=rows.weight / rows.known_labeling, known_labeling=np.ones(len(rows)))
    finding = note("chances_as_weights", column=study.roles.labeling)
    return replace(study, labeled=weighted, findings=[*study.findings, finding])


def _check_labeled_rows(
    parser: Parser, matrix: np.ndarray, is_labeled: np.ndarray, source: MainTable
) -> None:
    outcome = parser.fields[0].name
    if not is_labeled.any():
        raise InputError(
            f"There are no labeled rows: the outcome {outcome!r} is missing everywhere. Check the column name."
        )
    if np.ptp(matrix[is_labeled, 0]) == 0:
        raise InputError(
            f"The outcome {outcome!r} is constant ({matrix[is_labeled, 0][0]:g}) on the labeled rows, so no "
            "interval can be formed. Check the column, and that a missing outcome does not stand for zero."
        )
    for index, entry in enumerate(parser.fields):
        if entry.role not in ("treatment", "labeling", "folds", "propensity"):
            continue
        values = matrix[:, index]
        invalid = is_labeled & (~(values > 0) if entry.role == "labeling" else np.isnan(values))
        if invalid.any():
            raise source.cells(entry.name).refuse(
                int(invalid.argmax()),
                f"a labeled row with no {entry.role} value ({invalid.sum()} such rows). "
                "Fill them in, or remove those rows.",
            )


def _find_arms(
    parser: Parser, labeled: np.ndarray, control: Hashable, source: MainTable
) -> tuple[list[Hashable], np.ndarray, list[Finding]]:
    if not parser.index("treatment"):
        if control is not None:
            raise InputError("control was given without a treatment. Name the treatment column as well.")
        if len(labeled) < FEWEST_LABELS_PER_ARM:
            raise InputError(
                f"Too few labeled rows: {len(labeled)}. Label at least {FEWEST_LABELS_PER_ARM} rows."
            )
        return [None], np.zeros(1, dtype=np.int64), []
    (index,) = parser.index("treatment")
    entry = parser.fields[index]
    entry.closed = True
    arms, guesses = order_arms(entry.levels, control, source.frame[entry.name])
    counts = np.bincount(labeled[:, index].astype(int), minlength=len(arms))
    if counts.min() < FEWEST_LABELS_PER_ARM:
        per_arm = dict(zip(entry.levels, counts.tolist(), strict=True))
        measured = len(arms) > _MOST_DOSES and all(isinstance(arm, int | float) for arm in arms)
        raise InputError(
            f"Too few labeled rows in arm {entry.levels[counts.argmin()]!r} of {entry.name!r}: {counts.min()}, "
            f"where {FEWEST_LABELS_PER_ARM} are needed (per arm: {per_arm}). "
            "Label more rows, correct a misspelled value, or merge arms."
            + f" {GROUP_IT.format(entry.name)}"
            * measured
        )
    return arms, np.array([arms.index(level) for level in entry.levels]), guesses


def _fold_of_code(parser: Parser, labeled: np.ndarray) -> np.ndarray:
    """A fold that no labeled row has is no fold."""
    folds = np.full(sum(len(parser.fields[index].codes) for index in parser.index("folds")), -1)
    used = np.unique(labeled[:, parser.index("folds")]).astype(np.int64)
    folds[used] = np.arange(len(used))
    return folds


def _reading_notes(tables: Sequence[Table | None], second: Table | None, roles: Roles) -> list[str]:
    notes = []
    for source in filter(None, tables):
        notes += source.notes
        blank_rows = sum(getattr(part, "blank_rows", 0) for part in source.parts)
        if blank_rows:
            notes.append(f"{source.name}: {blank_rows} blank rows skipped.")
    if second is not None and second.find(roles.outcome):
        notes.append(
            f"The column {roles.outcome!r} of {second.name} is not read: all its rows are unlabeled."
        )
    return notes
