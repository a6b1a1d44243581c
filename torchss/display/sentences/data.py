"""Sentences about how the data were read."""

TEMPLATES = {
    "recorded": "{text}",
    "id_left_out": "{role} {column!r} has another label in nearly every row, like an ID column, and was left out. "
    "Leave it out of the list.",
    "text_left_out": "{role} {column!r} has another label in nearly every row, like an ID column, and was left out. "
    "If it is an ID, leave it out of the list. If it is free text or paths, adjust for it with "
    "learners.Deep(encoders=...).",
    "flattened": "The arrays of shape {shape} in {column!r} were flattened into {n:,} columns. To keep their "
    "shape, use learners.Deep(encoders=...).",
    "id_column": "{role} {column!r} looks like an ID column. Leave it out of the list.",
    "copies_removed": "{rows:,} unlabeled rows are copies of labeled rows, and were left out so that nobody counts "
    "twice. Remove the labeled rows from the unlabeled ones to silence this.",
    "labeled_rows_recur": "At least {rows:,} labeled rows seem to recur among the unlabeled rows, more than chance "
    "explains. They count twice, so intervals are too short. Remove the labeled rows from the unlabeled ones.",
    "chances_as_weights": "There are no unlabeled rows, so each row is weighted by 1 / {column}.",
}
