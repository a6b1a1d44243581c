"""Sentences about how the data were read."""

TEMPLATES = {
    "recorded": "{text}",
    "id_left_out": "Covariate {column!r} has another label in nearly every row, like an ID column, and was left out. "
    "List the covariates without it.",
    "id_column": "Covariate {column!r} looks like an ID column. List the covariates without it.",
}
