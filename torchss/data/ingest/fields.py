"""The choice of fields: which columns are read, and as what kind.

The design's columns have kinds that follow from their roles. A covariate's or surrogate's kind is inferred from the
main table: a number, a date, a category, an array, or raw cells for a learner. IDs and free text are left out.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from torchss.data.covariates import MAX_FEATURES, too_wide
from torchss.data.ingest.parser import DEEP, Field, Form
from torchss.data.ingest.spelling import Spelling, category_spelling, is_fully_labelled, value_labels
from torchss.data.roles import Roles
from torchss.errors import Finding, InputError, note, warning
from torchss.io.cells.arrays import holds_arrays, is_numeric, whole_cells
from torchss.io.cells.values import Cells
from torchss.io.formats.delimited import DelimitedPart
from torchss.io.table import Table

_FEWEST_ID_ROWS = 30  # in a shorter table any column may have no repeats
_ID_SHARE = 0.9  # of rows with a label of their own; an ID may have a few repeats
_ID_NAME = re.compile(r"(^|[\W_])(id|index|mrn|key|row|seqn)$|^id[\W_]", re.IGNORECASE)
_NOTES_NAME = re.compile(r"(^|[\W_])(notes?|comments?|remarks?|memo|free.?text)\d*$", re.IGNORECASE)
_PROSE_WORDS = 2.5  # in an average cell; the names of categories are mostly shorter


def design_fields(roles: Roles) -> list[Field]:
    """The fields other than covariates and surrogates, with the outcome first."""
    fields = [Field(roles.outcome, "outcome", "number", "optional")]
    if roles.status is not None:
        fields.append(Field(roles.status, "outcome", "number", "optional"))
    if roles.treatment is not None:
        fields.append(Field(roles.treatment, "treatment", "arm", "optional"))
    for entry in fields:
        if entry.role == roles.expensive:
            entry.in_unlabeled = "ignored"
    if roles.cluster is not None:
        fields.append(Field(roles.cluster, "cluster", "group"))
    if roles.weights is not None:
        fields.append(Field(roles.weights, "weights", "weight"))
    if roles.labeling is not None:
        fields.append(Field(roles.labeling, "labeling", "probability", "optional"))
    if roles.folds is not None:
        fields.append(Field(roles.folds, "folds", "group", "ignored"))
    return fields + [Field(name, "propensity", "probability", "optional") for name in roles.propensities]


def find_raw_columns(table: Table, roles: Roles, keys: Sequence[str]) -> dict[str, str]:
    """From the learners' names for the columns that they read as they are, to the table's."""
    found = {key: table.require(key, "learner's") for key in keys}
    for name in found.values():
        if name not in (roles.covariates or ()):
            raise InputError(
                f"A learner reads the column {name!r}, which is not a covariate. List it in covariates and give it "
                "no other role, or take it from the learner's columns."
            )
    return found


def predictor_fields(
    cells_of: Callable[[str], Cells], roles: Roles, raw: Mapping[str, str], by_default: bool
) -> tuple[list[Field], list[Finding]]:
    """The fields of the covariates and surrogates, and warnings of columns that are suspect or left out.

    `raw` comes from `find_raw_columns`. `by_default` says that the user did not list the covariates.
    """
    named = [(name, "covariate") for name in roles.covariates or []]
    named += [(name, "surrogate") for name in roles.surrogates]
    fields: list[Field] = []
    findings: list[Finding] = []
    for name, role in named:
        cells = cells_of(name)
        raw_keys = [key for key, column in raw.items() if column == name]
        form = None
        if raw_keys:
            form = _raw_form(cells)
            fields += [Field(name, "raw", "raw", form=replace(form), key=key) for key in raw_keys]
            if form.shape is None or len(form.shape) > 1 or not form.length:
                continue  # only single numbers and vectors enter the model matrix as well
        elif name not in roles.categorical:
            form = _array_form(cells)

        if form is not None and (form.shape or holds_arrays(cells.values)):
            findings += _check_array(name, form)
            fields.append(Field(name, role, "array", form=form))
            continue

        is_declared = name in roles.categorical or is_fully_labelled(cells)
        kind = "category" if is_declared else cells.kind()
        if kind == "category":
            may_be_notes = by_default and role == "covariate" and not is_declared
            left_out = _reason_to_leave_out(name, role, cells, may_be_notes)
            if left_out is not None:
                if not raw_keys:  # else a learner still reads it
                    findings.append(left_out)
                continue
        if kind == "number" and _looks_like_row_number(name, cells.numbers()):
            findings.append(warning("id_column", column=name, role=role.capitalize()))
        fields.append(Field(name, role, kind))
    return fields, findings


def _check_array(name: str, form: Form) -> list[Finding]:
    """Refuse arrays that are too long to expand into columns, and note those that are flattened."""
    if form.length > MAX_FEATURES:
        raise too_wide(name, form.length)
    if form.shape and len(form.shape) > 1:
        return [note("flattened", column=name, shape=str(tuple(form.shape)), n=form.length)]
    return []


def _reason_to_leave_out(name: str, role: str, cells: Cells, may_be_notes: bool) -> Finding | None:
    """A warning if a column of text is an ID or free text, whose levels no model could learn from."""
    n_rows = len(cells.values)
    if n_rows >= _FEWEST_ID_ROWS and len(cells.distinct()[1]) > _ID_SHARE * n_rows:
        code = "id_left_out" if role == "surrogate" else "text_left_out"
        return warning(code, column=name, role=role.capitalize())
    if may_be_notes and _is_free_text(cells):
        return warning("notes_left_out", column=name)
    return None


def settle_spellings(
    fields: Sequence[Field], cells_of: Callable[[str], Cells], roles: Roles
) -> list[Finding]:
    """Give each coded field its spelling, and report the columns in which letter case is kept apart."""
    findings = []
    for entry in fields:
        if entry.kind == "arm":
            entry.spelling = Spelling(value_labels(cells_of(entry.name)))
        elif entry.kind == "category" or entry.role == "cluster":
            entry.spelling, apart = category_spelling(cells_of(entry.name))
            if apart:
                say = note if entry.name in roles.categorical else warning
                findings.append(say("case_kept", column=entry.name, spellings=list(map(repr, apart))))
    return findings


def merged_spellings(fields: Sequence[Field]) -> list[Finding]:
    """A note for each column in which spellings that differ only in case were merged."""
    findings = []
    for entry in fields:
        if entry.spelling and entry.spelling.variants:
            variants = entry.spelling.variants
            variant, shown = min(variants.items())
            findings.append(
                note("case_merged", column=entry.name, n=len(variants), variant=variant, shown=shown)
            )
    return findings


def _is_free_text(cells: Cells) -> bool:
    """Whether a column holds notes. It is judged by the filled cells alone, since most rows have none."""
    codes, values = cells.distinct()
    texts = [value for value in values if isinstance(value, str)]
    if not texts or len(codes) < _FEWEST_ID_ROWS:
        return False
    n_filled = int(np.array([value is not None for value in values])[codes].sum())
    is_prose = np.mean([len(text.split()) for text in texts]) >= _PROSE_WORDS
    if _NOTES_NAME.search(str(cells.values.name)) and (is_prose or n_filled < len(codes) / 2):
        return True
    if is_prose:
        return len(texts) > n_filled / 2
    return n_filled >= _FEWEST_ID_ROWS and len(texts) > _ID_SHARE * n_filled


def _raw_form(cells: Cells) -> Form:
    """The form of a column that a learner reads as it is."""
    # In a text file, numbers are text too.
    if isinstance(cells.table.parts[0], DelimitedPart) and cells.kind() == "number":
        with suppress(InputError):
            if not np.isnan(cells.numbers()).all():
                return Form([], "float64", "numbers", 8)
    return Form.of(whole_cells(cells))


def _array_form(cells: Cells) -> Form | None:
    """None unless the cells are arrays. Those that no learner reads as they are must expand into numbers."""
    if not holds_arrays(cells.values):
        return None
    values = whole_cells(cells)
    form = Form.of(values)
    if form.shape is not None and form.length:
        return form
    rows = [row for row, cell in enumerate(values) if cell is not None]
    if all(isinstance(value, tuple) for value in cells.values.iloc[rows]):  # labels, such as ("north", 2)
        return None
    first = values[rows[0]]
    odd = (row for row in rows if not is_numeric(values[row]) or values[row].shape != first.shape)
    raise cells.refuse(
        next(odd, rows[0]),
        f"and only numeric arrays of one shape expand into columns. Give them one shape, or read them with {DEEP}.",
    )


def _looks_like_row_number(name: str, values: np.ndarray) -> bool:
    """Whether the values are distinct whole numbers that are nearly consecutive, rising, or named like an ID."""
    if len(values) < _FEWEST_ID_ROWS or not np.array_equal(values, np.round(values)):
        return False
    steps = np.diff(np.sort(values))
    ordered = np.median(steps) <= 2 or (np.diff(values) > 0).all()
    return bool((steps > 0).all() and (ordered or _ID_NAME.search(name)))
