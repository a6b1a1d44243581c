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
    "control_guessed": "The control of {column!r} was taken to be {control}, which is a guess, and the wrong one "
    "reverses the effect. Name it: control={control} or control={other} (--control).",
    "missing_code": "Column {column!r} has {code}{meaning} on {bound}{rows:,} rows, which looks like a code for a "
    "missing value but was read as a real one. If it is a code, say so: torchss.File(path, missing=[{code}]), or "
    "--missing {code}. In a DataFrame, replace it with NaN.",
    "notes_left_out": "Column {column!r} looks like free text, such as notes, and was left out of the covariates. "
    "Name it in exclude (--exclude) to silence this, or in categorical to adjust for it.",
    "case_merged": "In {column!r}, {n:,} spellings that differ from another only in letter case were merged with it, "
    "such as {variant!r} with {shown!r}.",
    "case_kept": "In {column!r}, the short codes {spellings} are all common, so letter case was taken to matter and "
    "they were kept apart. If they mean the same, write them alike. If not, listing the column in categorical "
    "confirms it.",
    "zero_weights": "{rows:,} rows have a weight of zero in {column!r}, and were left out.",
    "labels_repeated": "{rows:,} rows of {table} repeat a key without a different outcome, and were merged: {keys}.",
    "labels_blank": "{rows:,} rows of {table} have a blank outcome, so they give no label: {keys}.",
    "labels_blank_unmatched": "{rows:,} rows of {table} have a blank outcome and match no row of the data: {keys}.",
    "reviews_skipped": "{rows:,} rows of {table} are marked for review but have a blank outcome: {keys}. Their chances "
    "assume that they were labeled, so skipping them can bias the estimate. Fill them in.",
    "column_from_labels": "{column!r} is in both the data and {table}. The data's was read only for labeled rows "
    "that have none there.",
    "chances_as_weights": "There are no unlabeled rows, so each row is weighted by 1 / {column}.",
    "new_level": "In {rows:,} of {total:,} new rows, {column!r} has a level unseen in the fit: {levels}. Their "
    "predictions are averaged over the fit's levels, by their shares. If it is a misspelling, correct it.",
    "new_blank_level": "In {rows:,} of {total:,} new rows, {column!r} is missing, as it never was in the fit. Their "
    "predictions are averaged over the fit's levels, by their shares. Fill it in for better ones.",
    "new_blank_number": "In {rows:,} of {total:,} new rows, {column!r} is missing, as it never was in the fit. The "
    "median of the fitted rows stands in for it. Fill it in for better predictions.",
    "new_level_unlabeled": "In {rows:,} of {total:,} new rows, {column!r} has a level, or a blank, that the fit met "
    "only in unlabeled rows. The outcome models know nothing of it, so label some such rows before relying on them.",
    "new_out_of_range": "In {rows:,} of {total:,} new rows, {column!r} is far outside the fitted range, {low} to "
    "{high}, so their predictions are extrapolations. Check its unit, and look for codes for a missing value.",
    "new_propensity_unknown": "The fit's known propensity {column!r} is not given for {rows:,} of {total:,} new rows, "
    "so theirs is NaN. Outcomes and effects do not need it. Add the column to get it.",
    "new_rows_skipped": "{rows:,} blank or footer rows of {table} were skipped, and have no prediction. Match the "
    "predictions to the table by a key (--key), or remove those rows.",
}
