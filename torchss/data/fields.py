"""Which columns are read, and as what."""

import re

import numpy as np
import pandas as pd

from torchss.data.parser import Field
from torchss.data.roles import Roles
from torchss.errors import Finding, doubt
from torchss.io.cells import Cells
from torchss.io.table import Table

_FEWEST_ID_ROWS = 30  # in a shorter table any column may have no repeats
_ID_SHARE = 0.9  # of rows with a label of their own; an ID may have a few repeats
_ID_NAME = re.compile(r"(^|[\W_])(id|index|mrn|key|row|seqn)$|^id[\W_]", re.IGNORECASE)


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


def predictor_fields(frame: pd.DataFrame, table: Table, roles: Roles) -> tuple[list[Field], list[Finding]]:
    fields, findings = [], []
    named = [(name, "covariate") for name in roles.covariates or []] + [
        (name, "surrogate") for name in roles.surrogates
    ]
    for name, role in named:
        cells = Cells(frame[name], table, table.name)
        kind = "category" if name in roles.categorical else cells.kind()
        if (
            kind == "category"
            and len(frame) >= _FEWEST_ID_ROWS
            and len(cells.distinct()[1]) > _ID_SHARE * len(frame)
        ):
            findings.append(doubt("id_left_out", column=name, role=role.capitalize()))
            continue
        if kind == "number" and _looks_like_row_number(name, cells.numbers()):
            findings.append(doubt("id_column", column=name, role=role.capitalize()))
        fields.append(Field(name, role, kind))
    return fields, findings


def _looks_like_row_number(name: str, values: np.ndarray) -> bool:
    if len(values) < _FEWEST_ID_ROWS or not np.array_equal(values, np.round(values)):
        return False
    steps = np.diff(np.sort(values))
    ordered = np.median(steps) <= 2 or (np.diff(values) > 0).all()
    return bool((steps > 0).all() and (ordered or _ID_NAME.search(name)))
