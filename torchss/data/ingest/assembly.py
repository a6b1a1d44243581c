"""Assembly of a study from the user's tables.

`load_study` is the way in. It reads the main table whole, merges a labels table into it, decides how each column
is read, checks the labeled rows, and makes the checking pass over the unlabeled ones. Only then are all the
category levels known, so the schema is fixed last, and encodes the rows.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchss.data.arms import GROUP_IT, CodedLabel, arm_key, declared_order, order_arms
from torchss.data.covariates import describe_covariates
from torchss.data.ingest.fields import (
    design_fields,
    find_raw_columns,
    merged_spellings,
    predictor_fields,
    settle_spellings,
)
from torchss.data.ingest.follow_up import check_arguments, labeled_statuses, settle_horizon
from torchss.data.ingest.keys import key_cells, written_keys
from torchss.data.ingest.labels import Labels, Outcomes, check_times, code_event, named_values, read_outcomes
from torchss.data.ingest.missing_codes import missing_codes
from torchss.data.ingest.parser import Field, ParsedBatch, Parser, PlacedCells, read_columns, weighted_rows
from torchss.data.ingest.review import Review
from torchss.data.ingest.row_numbers import number_column, refuse_changed_table
from torchss.data.ingest.spelling import Spelling
from torchss.data.ingest.status import Statuses, code_status
from torchss.data.ingest.undeclared import undeclared_status
from torchss.data.roles import Roles, as_names
from torchss.data.schema import Schema
from torchss.data.study import FEWEST_LABELS_PER_ARM, Study
from torchss.data.unlabeled.checking import CheckingPass, read_unlabeled
from torchss.errors import Finding, InputError, note, warning
from torchss.io.cells.notation import require_same_units
from torchss.io.cells.values import Cells, label
from torchss.io.readers import Source, open_table
from torchss.io.review_sheet import TAG, sheet_labeling
from torchss.io.table import Table

_MOST_DOSES = 5  # more numeric arms than this, with too few rows in one, are likely a measurement
# The share of unlabeled rows with a treatment. With fewer, their weights add more noise than surrogates remove.
_LEAST_TREATMENTS = 0.5


def load_study(
    data: Source | Table,
    unlabeled: Source | None,
    roles: Roles,
    control: Hashable,
    seed: int,
    raw_columns: Sequence[str] = (),
    labels: Source | None = None,
    event: Hashable = None,
    estimates_labeling: bool = False,
    horizon: float | None = None,
    censored: object = None,
) -> Study:
    """Read, check and encode the tables of a study.

    The arguments are those of `fit`, and `raw_columns` are the columns that a learner reads as they are.
    """
    check_arguments(roles, horizon, censored)
    table = data if isinstance(data, Table) else open_table(data, "the data")
    sheet = None if labels is None else open_table(labels, "the labels table")
    sheet_key = _sheet_key(table, sheet, roles)
    covariates_by_default = roles.covariates is None
    guesses = []
    if sheet is not None and roles.labeling is None and not estimates_labeling:
        roles = replace(
            roles, labeling=sheet_labeling(sheet, [str(sheet_key), *map(str, roles.reviewable.values())])
        )
        if roles.labeling is not None and not sheet.find(TAG):  # only the columns' names say what they hold
            guesses.append(warning("sheet_labeling_guessed", table=sheet.name, column=roles.labeling))
    if table.find(TAG):  # a sheet was merged into the data
        roles = replace(roles, exclude=[*as_names(roles.exclude), TAG])
    roles = roles.resolve(table, sheet)
    second = None if unlabeled is None else open_table(unlabeled, "the unlabeled data")
    source = _read_main(table, roles, event, censored, sheet, sheet_key, second, estimates_labeling)

    raw = find_raw_columns(table, roles, raw_columns)
    predictors, findings = predictor_fields(source.cells, roles, raw, covariates_by_default)
    parser = Parser(design_fields(roles) + predictors, roles.expensive)
    if roles.expensive == "treatment" and source.outcome_values:
        parser.fields[0].name_event(source.outcome_values)
    findings += guesses
    findings += source.findings
    findings += settle_spellings(parser.fields, source.cells, roles)
    main = source.parsed(parser)

    is_labeled = parser.is_labeled(main)
    labeled = main[is_labeled]
    _check_labeled_rows(parser, main.matrix, is_labeled, source)
    arms, arm_of_code, arm_findings = _find_arms(parser, labeled.matrix, control, source)

    checked, copy_findings = read_unlabeled(parser, main, source.places, source.n_rows, second, seed)
    _check_unlabeled_outcomes(parser, checked, main.matrix[~is_labeled], source, second)
    if n_set_aside := _set_aside_treatments(parser, checked, main, is_labeled):
        findings.append(note("treatments_set_aside", rows=n_set_aside, total=checked.n_rows))
        checked, copy_findings = read_unlabeled(parser, main, source.places, source.n_rows, second, seed)
    if second is not None:
        require_same_units(table, second)
    sample, sample_positions = checked.reservoir.sample()
    schema = _fix_schema(parser, source, labeled, sample, checked, arm_of_code)

    findings += arm_findings
    findings += merged_spellings(parser.fields)
    is_sampled = checked.n_rows > len(sample)
    findings += missing_codes(
        parser, [labeled.matrix, sample.matrix], source.value_labelled(roles), is_sampled
    )
    if len(schema.weightless):
        findings.append(note("zero_weights", rows=len(schema.weightless), column=roles.weights))
    findings += copy_findings

    labeled, sample = parser.end_to_end(labeled, sample)
    study = Study(
        roles=roles,
        arms=arms,
        schema=schema,
        labeled=schema.rows(labeled, source.places[is_labeled]),
        unlabeled=checked.encoded(schema, schema.rows(sample, sample_positions)),
        n_clusters=_count_codes(parser, "cluster"),
        notes=_reading_notes([table, sheet, second], second, roles),
        findings=findings,
        outcome_values=source.outcome_values,
        variable_labels=_variable_labels(parser, [table, sheet, second]),
    )
    if source.statuses is not None:
        censoring, sparse = settle_horizon(horizon, source.statuses, study.labeled, arms, roles)
        written = source.statuses.written[is_labeled].tolist()
        study = replace(study, censoring=censoring, status_values=written, findings=[*findings, *sparse])
    else:
        tables = [table] if sheet is None else [table, sheet]
        study = replace(study, findings=[*findings, *undeclared_status(study, tables)])
    if roles.labeling is not None and not checked.n_rows:
        return _with_sampling_weights(study)
    return study


def _sheet_key(table: Table, sheet: Table | None, roles: Roles) -> str | None:
    """The column by which a labels table names its rows: the key, or else a review sheet's row numbers."""
    if sheet is None or roles.key is not None:
        return roles.key
    column = number_column(sheet, [str(name) for name in roles.reviewable.values()])
    if column is None:
        raise InputError(
            "labels needs key (--key): the column, in both tables, that says which row each label belongs to."
        )
    refuse_changed_table(table, sheet, column)
    return column


@dataclass(frozen=True)
class MainTable:
    """The main table, read whole: without its rows of weight zero, with its labels, and with a numeric outcome."""

    table: Table
    frame: pd.DataFrame
    places: np.ndarray  # of the frame's rows in the table
    n_rows: int  # of the table
    # Kept apart from the frame, whose cells are read by the file's units and missing codes.
    outcome: np.ndarray
    outcome_values: list[Hashable] | None
    findings: list[Finding]
    label_source: str  # the tables that hold the labels, for a message
    statuses: Statuses | None  # those of a censored time

    def cells(self, name: str) -> Cells:
        return PlacedCells(self.frame[name], self.table, self.table.name, places=self.places)

    def parsed(self, parser: Parser) -> ParsedBatch:
        names = {index: entry.name for index, entry in enumerate(parser.fields) if entry.role != "outcome"}
        batch = parser.parse(self.frame, names, self.table, self.table.name, places=self.places)
        columns = [self.outcome] if self.statuses is None else [self.outcome, self.statuses.codes]
        batch.matrix[:, parser.index("outcome")] = np.column_stack(columns)
        return batch

    def value_labelled(self, roles: Roles) -> dict[str, Cells]:
        """The columns whose value labels still apply. Those of a recoded outcome or status do not."""
        recoded = roles.outcome if self.outcome_values else None
        return {
            name: self.cells(name)
            for name in self.table.value_labels
            if name in self.frame and name not in (recoded, roles.status)
        }


def _read_main(
    table: Table,
    roles: Roles,
    event: Hashable,
    censored: object,
    sheet: Table | None,
    sheet_key: str | None,
    second: Table | None,
    estimates_labeling: bool,
) -> MainTable:
    """Read the columns that have a role, and merge in the labels table `sheet` if there is one."""
    design = design_fields(roles)
    names = [entry.name for entry in design]
    names += roles.covariates or []
    names += roles.surrogates
    if sheet is not None and roles.key is not None:
        names.append(roles.key)
    whole = read_columns(table, [name for name in names if name in table.columns])
    frame, places = weighted_rows(whole, roles.weights, table, table.name)
    if not len(frame):
        raise InputError(f"Every weight in {roles.weights!r} is zero. Check the column.")
    frame = frame.copy(deep=False)  # the user's own frame must not gain columns

    def cells(name: str | None) -> Cells:
        return PlacedCells(frame[name], table, table.name, places=places)

    def name_row(row: int) -> str:
        if sheet is None or roles.key is None:
            return f"data row {places[row] + 1:,} of {table.name}"
        return f"the key {written_keys(key_cells(frame[roles.key], table.name))[row]!r}"

    outcomes = None
    if roles.outcome in frame:
        if roles.status is not None:
            check_times(cells(roles.outcome))
        outcomes = read_outcomes(cells(roles.outcome))
    given_statuses = None
    if roles.status is not None and roles.status in frame:
        given_statuses = read_outcomes(cells(roles.status))
    findings = []
    holders = [table.name] if roles.label in frame else []
    if sheet is not None:
        keys = pd.Series(np.arange(1, len(whole) + 1)) if roles.key is None else whole[roles.key]
        keyed = replace(roles, key=roles.key or sheet_key)
        labels = Labels(sheet, keyed, key_cells(keys, table.name), second)
        outcomes, is_labeled = _merge_labels(frame, places, table, labels, roles, outcomes)
        if labels.has("status"):
            given_statuses = labels.outcomes(given_statuses, places, "status")
        holders.append(sheet.name)
        review = labels.review(places[is_labeled])
        findings += labels.findings(review)
        for name in _merge_design_columns(frame, places, labels, design, is_labeled, review):
            findings.append(note("column_from_labels", column=name, table=sheet.name))
    assert outcomes is not None  # the roles found the outcome in one table or the other
    declared = declared_order(frame[roles.outcome]) if roles.outcome in frame else None
    label_source = " and ".join(holders)
    statuses = None
    if given_statuses is None:
        outcome, outcome_values = code_event(outcomes, event, roles.outcome, declared, label_source)
    else:
        outcome = outcomes.values.to_numpy(dtype=float, na_value=np.nan)
        outcome_values = None
        if np.isnan(outcome).all():
            raise _no_labels("outcome", roles.outcome, label_source)
        is_random = roles.labeling is None and not estimates_labeling
        given_statuses, unpaired = labeled_statuses(outcome, given_statuses, roles, name_row, is_random)
        statuses = code_status(given_statuses, str(roles.status), event, censored)
        findings += [*unpaired, *statuses.findings]
    return MainTable(
        table, frame, places, len(whole), outcome, outcome_values, findings, label_source, statuses
    )


def _no_labels(role: str, name: str, source: str) -> InputError:
    return InputError(
        f"There are no labeled rows: the {role} {name!r} is missing everywhere in {source}. Check the column "
        "name. If no row has been reviewed yet, torchss choose draws a first sample."
    )


def _merge_labels(
    frame: pd.DataFrame,
    places: np.ndarray,
    table: Table,
    labels: Labels,
    roles: Roles,
    outcomes: Outcomes | None,
) -> tuple[Outcomes | None, np.ndarray]:
    """Put the labels table's treatments in the frame. Returns the merged outcomes, and which rows are labeled.

    The column that is not the expensive one is merged only if the data lack it on some labeled row.
    """

    def treatments() -> Cells | None:
        if roles.treatment not in frame:
            return None
        return PlacedCells(frame[roles.treatment], table, table.name, places=places)

    def is_filled(role: str) -> np.ndarray:
        if role == "outcome" and outcomes is not None:
            return outcomes.values.notna().to_numpy()
        if role == "treatment" and (cells := treatments()) is not None:
            return pd.notna(named_values(cells))
        return np.zeros(len(frame), dtype=bool)

    for role, name in roles.reviewable.items():
        if role == "status":  # it is merged beside the time
            continue
        is_lacking = name not in frame or (is_filled(roles.expensive) & ~is_filled(role)).any()
        if role != roles.expensive and not (is_lacking and labels.has(role)):
            continue
        if role == "outcome":
            outcomes = labels.outcomes(outcomes, places)
        else:
            frame[name] = labels.treatments(treatments(), places).set_axis(frame.index)
    if outcomes is not None and roles.outcome not in frame:
        frame[roles.outcome] = outcomes.values.to_numpy()  # for messages about its cells
    return outcomes, is_filled(roles.expensive)


def _merge_design_columns(
    frame: pd.DataFrame,
    places: np.ndarray,
    labels: Labels,
    design: Sequence[Field],
    is_labeled: np.ndarray,
    review: Review | None,
) -> list[str]:
    """Put the labels table's labeling probabilities and folds in the frame. Returns the columns that it had too."""
    replaced = []
    for entry in design:
        column = labels.design_column(entry, review)
        if column is None:
            continue
        column = column[places]
        if entry.name in frame:
            # The data's values are those of an earlier wave, so they serve only labels that the sheet lacks.
            needed = pd.isna(column) & is_labeled
            if needed.any():
                column = np.where(needed, frame[entry.name].to_numpy(dtype=object), column)
            replaced.append(entry.name)
        lacking = pd.isna(column)
        if entry.role == "labeling":
            lacking |= column == 0
        if (lacking & is_labeled).any():
            raise labels.refuse_lacking(entry, places[lacking & is_labeled])
        frame[entry.name] = column
    return replaced


def _check_labeled_rows(
    parser: Parser, matrix: np.ndarray, is_labeled: np.ndarray, source: MainTable
) -> None:
    """Refuse an absent or constant outcome, and a labeled row that lacks a value which the design needs."""
    expensive = parser.fields[parser.index(parser.label_role)[0]]
    outcome_index = parser.index("outcome")[0]
    outcome = parser.fields[outcome_index].name
    y = matrix[is_labeled, outcome_index]
    if not len(y):
        raise _no_labels(expensive.role, expensive.name, source.label_source)
    if np.ptp(y) == 0:
        raise InputError(
            f"The outcome {outcome!r} is constant ({y[0]:g}) on the labeled rows of {source.label_source}, so no "
            "interval can be formed. Check the column, and that a missing outcome does not stand for zero."
        )
    for index, entry in enumerate(parser.fields):
        if entry.role not in ("outcome", "treatment", "labeling", "folds", "propensity"):
            continue
        lacking = np.isnan(matrix[:, index])
        if entry.role == "labeling":  # a row that was labeled cannot have had probability zero
            lacking |= matrix[:, index] <= 0
        invalid = is_labeled & lacking
        if invalid.any():
            remedy = _remedy(parser, matrix[is_labeled], invalid[is_labeled])
            if entry.role == "treatment":
                remedy += (
                    " If it is the treatment that takes a review, say expensive='treatment' (--expensive)."
                )
            raise source.cells(entry.name).refuse(
                int(invalid.argmax()),
                f"a labeled row with no {entry.role} value ({invalid.sum()} such rows). {remedy}",
            )


def _check_unlabeled_outcomes(
    parser: Parser, checked: CheckingPass, in_main: np.ndarray, source: MainTable, second: Table | None
) -> None:
    """Refuse unlabeled rows of which only some have an outcome. `in_main` are those of the main table."""
    index = parser.index("outcome")[0]
    n_blank = int(checked.n_missing[index])
    if n_blank in (0, checked.n_rows):
        return
    holder = source.table.name
    if second is not None and not np.isnan(in_main[:, index]).any():
        holder = second.name
    raise InputError(
        f"Of the {checked.n_rows:,} rows without a treatment, {checked.n_rows - n_blank:,} have the outcome "
        f"{parser.fields[index].name!r} and {n_blank:,} lack it, the first of them in {holder}. With "
        "expensive='treatment', all of them have it or none does. Fill in the blanks. Or keep the outcome on the "
        "reviewed rows alone, and give a copy of the column as it was before the review as a surrogate."
    )


def _set_aside_treatments(
    parser: Parser, checked: CheckingPass, main: ParsedBatch, is_labeled: np.ndarray
) -> int:
    """With surrogates, blank the unlabeled rows' treatments if only a minority has one. Returns their number.

    The treatment is then seen exactly where the outcome is, with the probability of being labeled, so nothing
    has to be assumed about who else had one.
    """
    if not parser.index("treatment") or not parser.index("surrogate"):
        return 0
    (index,) = parser.index("treatment")
    n_with_treatment = checked.n_rows - int(checked.n_missing[index])
    if not 0 < n_with_treatment < _LEAST_TREATMENTS * checked.n_rows:
        return 0
    main.matrix[~is_labeled, index] = np.nan
    parser.fields[index].in_unlabeled = "ignored"
    return n_with_treatment


def _remedy(parser: Parser, labeled: np.ndarray, invalid: np.ndarray) -> str:
    """What to do about labeled rows that lack a value. Removal is offered only if every arm keeps most labels."""
    arm = np.nan_to_num(labeled[:, parser.index("treatment")], nan=-1).sum(axis=1)
    is_minor = [invalid[arm == code].mean() < 0.5 for code in np.unique(arm[arm >= 0])]
    has_every_arm = len(is_minor) > 1 or not parser.index("treatment")
    if invalid.mean() < 0.5 and has_every_arm and all(is_minor):
        return "Fill them in, or remove those rows."
    return "Fill them in: they hold too many of the labels, or of an arm's, to do without."


def _find_arms(
    parser: Parser, labeled: np.ndarray, control: Hashable, source: MainTable
) -> tuple[list[Hashable], np.ndarray, list[Finding]]:
    """The arms with the control first, the arm of each of the treatment's codes, and any warning of a guess."""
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
    entry.closed = True  # the unlabeled table cannot add an arm
    _restore_codes(entry, source.frame[entry.name])
    arms, findings = order_arms(entry.levels, control, source.frame[entry.name])
    counts = np.bincount(labeled[:, index].astype(int), minlength=len(arms))
    if counts.min() < FEWEST_LABELS_PER_ARM:
        per_arm = dict(zip(entry.levels, counts.tolist(), strict=True))
        message = (
            f"Too few labeled rows in arm {entry.levels[counts.argmin()]!r} of {entry.name!r}: {counts.min()}, "
            f"where {FEWEST_LABELS_PER_ARM} are needed (per arm: {per_arm}). "
            "Label more rows, correct a misspelled value, or merge arms."
        )
        if len(arms) > _MOST_DOSES and all(isinstance(arm, int | float) for arm in arms):
            message += f" {GROUP_IT.format(entry.name)}"
        raise InputError(message)
    return arms, np.array([arms.index(level) for level in entry.levels]), findings


def _restore_codes(entry: Field, column: pd.Series) -> None:
    """Arms that came from a labels table's value labels answer to their codes, as the main table's do."""
    if column.dtype != object or entry.spelling is None:
        return
    coded = {arm_key(value): value for value in column.unique() if isinstance(value, CodedLabel)}
    entry.levels = [coded.get(arm_key(level), level) for level in entry.levels]
    if coded and not entry.spelling.labels:
        entry.spelling = Spelling({label(value.code): str(value) for value in coded.values()})


def _fix_schema(
    parser: Parser,
    source: MainTable,
    labeled: ParsedBatch,
    sample: ParsedBatch,
    checked: CheckingPass,
    arm_of_code: np.ndarray,
) -> Schema:
    """Close the parser to new levels, and settle the encoding, now that every row has been seen."""
    for entry in parser.fields:
        entry.closed = True
    n_missing = checked.n_missing + np.isnan(labeled.matrix).sum(axis=0)
    weightless_in_main = np.delete(np.arange(source.n_rows), source.places)
    return Schema(
        parser=parser,
        covariates=describe_covariates(parser, "covariate", [labeled, sample], n_missing, source.cells),
        surrogates=describe_covariates(parser, "surrogate", [labeled, sample], n_missing, source.cells),
        arm_of_code=arm_of_code,
        fold_of_code=_fold_of_code(parser, labeled.matrix),
        weightless=np.concatenate([weightless_in_main, *checked.weightless]),
    )


def _fold_of_code(parser: Parser, labeled: np.ndarray) -> np.ndarray:
    """The folds, numbered from 0. A code that no labeled row has is no fold, and gets -1."""
    folds = np.full(_count_codes(parser, "folds"), -1)
    used = np.unique(labeled[:, parser.index("folds")]).astype(np.int64)
    folds[used] = np.arange(len(used))
    return folds


def _variable_labels(parser: Parser, tables: Sequence[Table | None]) -> dict[str, str]:
    """The variable label of each column that is read, from the first table that gives one."""
    labels: dict[str, str] = {}
    for table in filter(None, tables):
        for entry in parser.fields:
            if entry.name in table.variable_labels:
                labels.setdefault(entry.name, table.variable_labels[entry.name])
    return labels


def _count_codes(parser: Parser, role: str) -> int:
    """The distinct values of the column with this role, or 0 if there is no such column."""
    return sum(len(parser.fields[index].codes) for index in parser.index(role))


def _with_sampling_weights(study: Study) -> Study:
    """With no unlabeled rows, a known probability of being labeled is a probability of being sampled.

    Each weight is divided by it, which is inverse probability weighting (IPW; Horvitz and Thompson, 1952).
    """
    rows = study.labeled
    weighted = replace(rows, weight=rows.weight / rows.known_labeling, known_labeling=np.ones(len(rows)))
    finding = note("chances_as_weights", column=study.roles.labeling)
    return replace(study, labeled=weighted, findings=[*study.findings, finding])


def _reading_notes(tables: Sequence[Table | None], second: Table | None, roles: Roles) -> list[str]:
    """Sentences on what was skipped or assumed while the files were read."""
    notes = []
    for source in filter(None, tables):
        notes += source.notes
        blank_rows = sum(getattr(part, "blank_rows", 0) for part in source.parts)
        if blank_rows:
            notes.append(f"{source.name}: {blank_rows} blank rows skipped.")
    if second is not None and second.find(roles.label):
        notes.append(f"The column {roles.label!r} of {second.name} is not read: all its rows are unlabeled.")
    return notes
