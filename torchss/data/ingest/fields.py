"""Which columns are read, and as what."""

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
    fields = [Field(roles.outcome, "outcome", "number", "ignored")]
    if roles.treatment is not None:
        fields.append(Field(roles.treatment, "treatment", "arm", "optional"))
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
    """`by_default` says that the user did not list the covariates."""
    fields, findings = [], []
    named = [(name, "covariate") for name in roles.covariates or []] + [
        (name, "surrogate") for name in roles.surrogates
    ]
    for name, role in named:
        cells = cells_of(name)
        keys = [key for key, column in raw.items() if column == name]
        form = _raw_form(cells) if keys else None if name in roles.categorical else _array_form(cells)
        if form is not None:
            fields += [Field(name, "raw", "raw", form=replace(form), key=key) for key in keys]
            if form.shape is None or (keys and (len(form.shape) > 1 or not form.length)):
                continue
            if form.shape or holds_arrays(cells.values):
                if form.length > MAX_FEATURES:
                    raise too_wide(name, form.length)
                if len(form.shape) > 1:
                    findings.append(
                        note("flattened", column=name, shape=str(tuple(form.shape)), n=form.length)
                    )
                fields.append(Field(name, role, "array", form=form))
                continue
        declared = name in roles.categorical or is_fully_labelled(cells)
        kind, n_rows = "category" if declared else cells.kind(), len(cells.values)
        if kind == "category" and n_rows >= _FEWEST_ID_ROWS and len(cells.distinct()[1]) > _ID_SHARE * n_rows:
            if not keys:
                code = "id_left_out" if role == "surrogate" else "text_left_out"
                findings.append(warning(code, column=name, role=role.capitalize()))
            continue
        if (
            kind == "category"
            and by_default
            and role == "covariate"
            and not declared
            and _is_free_text(cells)
        ):
            findings += [] if keys else [warning("notes_left_out", column=name)]
            continue
        if kind == "number" and _looks_like_row_number(name, cells.numbers()):
            findings.append(warning("id_column", column=name, role=role.capitalize()))
        fields.append(Field(name, role, kind))
    return fields, findings


def settle_spellings(
    fields: Sequence[Field], cells_of: Callable[[str], Cells], roles: Roles
) -> list[Finding]:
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
    findings = []
    for entry in fields:
        if entry.spelling and (variants := entry.spelling.variants):
            variant, shown = min(variants.items())
            findings.append(
                note("case_merged", column=entry.name, n=len(variants), variant=variant, shown=shown)
            )
    return findings


def _is_free_text(cells: Cells) -> bool:
    """Judged by the filled cells alone, since most rows have no note."""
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
    if len(values) < _FEWEST_ID_ROWS or not np.array_equal(values, np.round(values)):
        return False
    steps = np.diff(np.sort(values))
    ordered = np.median(steps) <= 2 or (np.diff(values) > 0).all()
    return bool((steps > 0).all() and (ordered or _ID_NAME.search(name)))
