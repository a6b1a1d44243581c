"""The lines that tell a reader what was fitted to what."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from torchss.data.arms import CONTROL_WORDS, arm_key
from torchss.data.ingest.parser import Form
from torchss.data.study import Study
from torchss.display.sentences import note_sentences
from torchss.nuisance.crossfit import CrossFit
from torchss.nuisance.settings import Settings

_MOST_NAMES = 100


def arguments(study: Study, fits: Sequence[CrossFit], settings: Settings) -> dict[str, object]:
    """Everything needed to repeat a fit."""
    control = {"control": study.arms[0], "n_folds": fits[0].n_folds, "n_repeats": len(fits)}
    event = {"event": study.outcome_values[1]} if study.outcome_values else {}
    given = {"data": None, "unlabeled": None} | asdict(study.roles) | event | control | vars(settings)
    for name in (
        "propensities",
        "propensity_learner",
        "outcome_learner",
    ):  # the two models' entries name them
        del given[name]
    if study.roles.treatment is None and settings.labeling != "estimate":
        del given["propensity_model"]
    return {name: value for name, value in given.items() if value not in (None, [])}


def adjustment_set(study: Study) -> list[str]:
    """The covariates that were read: one that looks like an ID is not."""
    read = {entry.name for entry in study.schema.parser.fields if entry.role in ("covariate", "raw")}
    return [name for name in study.roles.covariates or () if name in read]


def describe(study: Study, fits: Sequence[CrossFit], settings: Settings) -> list[str]:
    roles, n, unlabeled = study.roles, len(study.labeled), study.unlabeled
    lines = [f"Rows: {n:,} labeled and {unlabeled.n_rows:,} unlabeled."]
    if roles.treatment is not None:
        counts = zip(study.arms, np.bincount(study.labeled.arm), strict=True)
        arms = ", ".join(f"{count:,} with {level}" for level, count in counts)
        lines.append(f"Treatment {roles.treatment}: the control is {study.arms[0]}; labeled rows are {arms}.")
    lines += _event_lines(study)
    if settings.labels is not None:
        lines.append(f"Labels: from {settings.labels}, matched by {roles.key}.")
    names = adjustment_set(study)
    lines.append(f"Covariates ({len(names)}): {_listed(names) or 'none'}.")
    if study.schema.surrogates:
        lines.append(f"Surrogates: {_listed([entry.name for entry in study.schema.surrogates])}.")
    lines += _encoding_lines(study)
    if roles.treatment is not None:
        lines.append(f"Propensity: {settings.propensity_model}{_propensity_rows(study, fits[0])}.")
    lines.append(
        f"Outcome model: {settings.outcome_model}; {fits[0].n_folds} folds, "
        f"{len(fits)} split{'s' * (len(fits) > 1)}, seed {settings.seed}."
    )
    if settings.labeling != "random":
        known = f"known, from {settings.labeling}"
        lines.append(f"Chance of being labeled: {'estimated' if settings.labeling == 'estimate' else known}.")
    if roles.cluster is not None:
        lines.append(f"Clusters: {study.n_clusters:,}, from {roles.cluster}.")
    if roles.weights is not None:
        lines.append(f"Survey weights: {roles.weights}.")
    return lines + study.notes


def reading_choices(study: Study) -> list[str]:
    """What was decided on the user's behalf, for output that has no summary."""
    unusual_control = study.roles.treatment is not None and arm_key(study.arms[0]) not in CONTROL_WORDS
    control = [f"The control is {study.arms[0]}."] * unusual_control
    notes = note_sentences(study.findings)
    return [*control, *_event_lines(study), *_encoding_lines(study), *study.notes, *notes]


def _event_lines(study: Study) -> list[str]:
    if study.outcome_values is None:
        return []
    other, event = study.outcome_values
    return [f"Outcome {study.roles.outcome}: the event is {event}, which counts as 1, and {other} as 0."]


def _encoding_lines(study: Study) -> list[str]:
    lines, columns = [], study.schema.covariates + study.schema.surrogates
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
    if not fit.propensity_model.n_rows:
        return ""
    unlabeled, cross_fitted = study.unlabeled, fit.propensity_model.saw_labeled
    used = fit.propensity_model.n_rows - len(study.labeled) * cross_fitted
    if not used:
        text = ", cross-fitted on the labeled rows"
    else:
        text = (
            f", {'cross-fitted on the labeled and' if cross_fitted else 'fitted on'} {used:,} unlabeled rows"
        )
    if 0 < used < unlabeled.n_with_treatment:
        total = unlabeled.n_with_treatment
        text += f" (a random sample: training did not see all {total:,}, but every row is averaged)"
    without = unlabeled.n_rows - unlabeled.n_with_treatment
    if without:
        text += f". {without:,} unlabeled rows have no treatment"
        text += "" if used else ", so intervals need both models to be right"
    return text
