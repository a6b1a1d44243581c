"""The description of a fit: what was fitted to which rows and columns.

The same lines open a fit's summary and close its report.
"""

from collections.abc import Sequence

import numpy as np

from torchss.data.arms import CONTROL_WORDS, arm_key
from torchss.data.censoring import Censoring
from torchss.data.ingest.parser import Form
from torchss.data.study import Study
from torchss.display.sentences import note_sentences
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.settings import Settings

_MOST_NAMES = 100  # in one line; any more are only counted


def adjustment_set(study: Study) -> list[str]:
    """The covariates that were read: one that looks like an ID is not."""
    read = {entry.name for entry in study.schema.parser.fields if entry.role in ("covariate", "raw")}
    return [name for name in study.roles.covariates or () if name in read]


def describe(study: Study, fits: Sequence[CrossFit], settings: Settings) -> list[str]:
    """One line each for the rows, the columns, the models and the study's design. The rows come first."""
    roles = study.roles
    lines = [f"Rows: {len(study.labeled):,} labeled and {study.unlabeled.n_rows:,} unlabeled."]
    if study.label_is_treatment and study.unlabeled.n_rows:
        where = (
            "on every row" if study.unlabeled_have_outcomes else "on the labeled rows too, and on no others"
        )
        lines.append(f"The label is the treatment, {roles.treatment}. The outcome is known {where}.")
    if roles.treatment is not None:
        counts = zip(study.arms, np.bincount(study.labeled.arm), strict=True)
        arms = ", ".join(f"{count:,} with {level}" for level, count in counts)
        lines.append(f"Treatment {roles.treatment}: the control is {study.arms[0]}; labeled rows are {arms}.")
    lines += event_lines(study)
    if settings.labels is not None:
        lines.append(f"Labels: from {settings.labels}, matched by {roles.key or 'row number'}.")
    names = adjustment_set(study)
    lines.append(f"Covariates ({len(names)}): {_listed(names) or 'none'}.")
    if study.schema.surrogates:
        lines.append(f"Surrogates: {_listed([entry.name for entry in study.schema.surrogates])}.")
    lines += _encoding_lines(study)
    if roles.treatment is not None:
        lines.append(f"Propensity: {settings.propensity_model}{_propensity_rows(study, fits[0])}.")
    splits = "1 split" if len(fits) == 1 else f"{len(fits)} splits"
    lines.append(
        f"Outcome model: {settings.outcome_model}; {fits[0].n_folds} folds, {splits}, seed {settings.seed}."
    )
    if settings.labeling == "estimate":
        lines.append("Probability of being labeled: estimated.")
    elif settings.labeling != "random":
        lines.append(f"Probability of being labeled: known, from {settings.labeling}.")
    if roles.cluster is not None:
        lines.append(f"Clusters: {study.n_clusters:,}, from {roles.cluster}.")
    if roles.weights is not None:
        lines.append(f"Survey weights: {roles.weights}.")
    return lines + study.notes


def reading_choices(study: Study) -> list[str]:
    """What was decided on the user's behalf, for output that has no summary."""
    control = []
    if study.roles.treatment is not None and arm_key(study.arms[0]) not in CONTROL_WORDS:
        control.append(f"The control is {study.arms[0]}.")
    notes = note_sentences(study.findings)
    return [*control, *event_lines(study), *_encoding_lines(study), *study.notes, *notes]


def event_lines(study: Study) -> list[str]:
    if study.censoring is not None:
        return _censoring_lines(study, study.censoring)
    if study.outcome_values is None:
        return []
    other, event = study.outcome_values
    return [f"Outcome {study.roles.outcome}: the event is {event}, which counts as 1, and {other} as 0."]


def _censoring_lines(study: Study, censoring: Censoring) -> list[str]:
    """Which status was taken for what, and how many labeled rows have each."""
    counts = censoring.counts(study.labeled)
    parts = [
        f"the event is {censoring.event} ({counts['n_events']:,} rows, {counts['n_events_by_horizon']:,} of them by "
        "the horizon)"
    ]
    if censoring.competing:
        competing = " or ".join(map(str, censoring.competing))
        parts.append(f"{competing} is a competing event ({counts['n_competing']:,} rows)")
    if censoring.censored:
        parts.append(
            f"{' or '.join(map(str, censoring.censored))} is censored ({counts['n_censored']:,} rows)"
        )
    else:
        parts.append("no row is censored")
    return [
        f"Outcome {study.roles.outcome}: a censored time, up to a horizon of {censoring.horizon:g}.",
        f"Status {study.roles.status}: {'; '.join(parts)}.",
    ]


def censoring_fields(study: Study) -> dict[str, object]:
    """The same for JSON and spreadsheets. There are none for an outcome that is not a censored time."""
    censoring = study.censoring
    if censoring is None:
        return {}
    return {
        "event": censoring.event,
        "status": study.roles.status,
        "horizon": censoring.horizon,
        "censored": censoring.censored,
        "competing": censoring.competing,
        **censoring.counts(study.labeled),
    }


def _encoding_lines(study: Study) -> list[str]:
    """Which columns were not read as plain numbers, and which had values imputed."""
    lines = []
    columns = study.schema.covariates + study.schema.surrogates
    categories = [f"{c.name} ({len(c.levels)} levels)" for c in columns if c.levels is not None]
    if categories:
        lines.append(f"Read as categories: {_listed(categories)}.")
    vectors = [f"{c.name} ({c.shape[0]:,} numbers)" for c in columns if c.shape and len(c.shape) == 1]
    if vectors:
        lines.append(f"Read as vectors: {_listed(vectors)}.")
    raw = {entry.name: _form(entry.form) for entry in study.schema.raw_fields if entry.form}
    if raw:
        lines.append(f"Read as they are: {_listed([f'{name} ({form})' for name, form in raw.items()])}.")
    missing = [f"{c.name} ({c.n_missing:,})" for c in columns if c.n_missing]
    if missing:
        lines.append(
            f"Missing values, each with an indicator and numbers imputed by the median: {_listed(missing)}."
        )
    return lines


def _form(form: Form) -> str:
    return f"{form.dtype} arrays of shape {' × '.join(map(str, form.shape))}" if form.shape else form.content


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMES
    return ", ".join(names[:_MOST_NAMES]) + (f" and {rest:,} more" if rest > 0 else "")


def _propensity_rows(study: Study, fit: CrossFit) -> str:
    """The end of the propensity's line, which says what rows it was learned from."""
    model = fit.models["propensity"]
    if model.is_known:
        return ""
    n_unlabeled_used = model.n_rows
    if model.saw_labeled:
        n_unlabeled_used -= len(study.labeled)

    if not n_unlabeled_used:
        text = ", cross-fitted on the labeled rows"
    elif model.saw_labeled:
        text = f", cross-fitted on the labeled and {n_unlabeled_used:,} unlabeled rows"
    else:
        text = f", fitted on {n_unlabeled_used:,} unlabeled rows"

    n_with_treatment = study.unlabeled.n_with_treatment
    if 0 < n_unlabeled_used < n_with_treatment:
        text += (
            f" (a random sample: training did not see all {n_with_treatment:,}, but every row is averaged)"
        )
    n_without_treatment = study.unlabeled.n_rows - n_with_treatment
    if n_without_treatment and not study.label_is_treatment:
        text += f". {n_without_treatment:,} unlabeled rows have no treatment"
        if not n_unlabeled_used:
            text += ", so intervals need both models to be right"
    return text
