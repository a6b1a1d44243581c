"""`fit` and `load`: check the arguments, read the data, and train or open the nuisance models."""

import platform
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchss import __version__
from torchss.api.contents import Contents
from torchss.api.fitted import Fit, with_restarting_index
from torchss.data.index import restarts, row_index
from torchss.data.ingest.assembly import load_study
from torchss.data.roles import Roles, as_names
from torchss.data.study import Study
from torchss.data.unlabeled.shards import relocate
from torchss.diagnostics.checks import refuse_unusable_surrogates, unread_columns
from torchss.diagnostics.labeling import refuse_impossible_labeling
from torchss.errors import InputError, emit
from torchss.io.formats.memory import index_of
from torchss.io.readers import Source, describe_source, open_table
from torchss.io.table import Table, suggest
from torchss.learners.choice import LEARNERS, as_learner, knowing_covariates
from torchss.nuisance.crossfit import CrossFit, NuisanceLearners, cross_fits
from torchss.nuisance.propensity import KnownPropensity, assumed_shares, bind_known, known_propensities
from torchss.nuisance.settings import Settings
from torchss.runtime.devices import resolve_accelerator
from torchss.runtime.execution import Runtime, progress_bar, with_autograd
from torchss.storage.archive import read_fit

_COLUMN_ARGUMENTS = (
    "outcome",
    "status",
    "treatment",
    "key",
    "cluster",
    "weights",
    "labeling",
    "folds",
    "propensity_model",
)


@with_autograd
def fit(
    data: Source,
    outcome: str,
    treatment: str | None = None,
    covariates: Sequence[str] | None = None,
    *,
    unlabeled: Source | None = None,
    expensive: str = "outcome",
    surrogates: Sequence[str] = (),
    exclude: Sequence[str] = (),
    labels: Source | None = None,
    key: str | None = None,
    event: Hashable = None,
    status: str | None = None,
    horizon: float | None = None,
    censored: Hashable | Sequence[Hashable] = None,
    propensity_model: Any = None,
    outcome_model: Any = None,
    n_folds: int = 5,
    n_repeats: int = 1,
    seed: int = 0,
    accelerator: str = "auto",
    control: Hashable = None,
    categorical: Sequence[str] = (),
    cluster: str | None = None,
    weights: str | None = None,
    labeling: str = "random",
    folds: str | None = None,
    clip: float = 0.01,
    trainer: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Cross-fit the propensity π(x) and the outcome model once, for any number of estimands.

    Effects are causal if the covariates hold every confounder and each row could have received each arm.
    By default the labeled rows must be a random sample of all rows.

    Args:
        data: A DataFrame or a path. Rows that lack the expensive column are unlabeled.
        outcome: The outcome column.
        treatment: The treatment column, or None for plain semi-supervised inference.
        covariates: The columns to adjust for; by default every column without another role. Their cells may be
            vectors, and for a learner that reads them as they are, arrays, text or paths.
        unlabeled: More unlabeled rows: a DataFrame, a file or a Parquet folder. It may lack the treatment.
            Text and Parquet files are streamed.
        expensive: The column that takes a review, and that only labeled rows have: ``"outcome"`` or
            ``"treatment"``. With ``"treatment"``, either every unlabeled row has its outcome or none has.
        surrogates: Columns measured after treatment on every row, such as codes, short-term outcomes or a model's
            guess at the outcome or the treatment. They narrow the interval, and need not be accurate. They are
            never covariates.
        exclude: Columns that are not covariates.
        labels: A table that holds the expensive column for some of the rows, and perhaps the other of the outcome
            and the treatment, and the ``labeling`` and ``folds`` columns. It is joined to the data by ``key``,
            or by row number if it is a review sheet that was drawn without one.
        key: The column that names each row. It is not a covariate.
        event: Which of the outcome's two values counts as 1, such as ``"Dead"`` or ``2``. With ``status``, which
            status is the event of interest.
        status: For an outcome that is a censored time, the column that says how each row's follow-up ended. It is
            part of the label, and never a covariate. Censoring may depend on the covariates and the arm alone.
        horizon: With ``status``, the last time of interest. Nothing past it is estimated.
        censored: The status, or a list of those, with which follow-up ended before any event. A status that is
            neither this nor ``event`` is a competing event. If either has to be guessed, you are warned.
        propensity_model: A learner, its name or a scikit-learn classifier; by default ``"networks"``. If the
            propensity is known: the probability of treatment as a number or a column, or with several arms a
            mapping from each treated arm to one. A single number is then the probability of each treated arm.
        outcome_model: A learner, its name or a scikit-learn estimator; by default ``"networks"``.
        n_folds: Cross-fitting folds, stratified by arm.
        n_repeats: Independent splits to average. The spread between them is added to the variance.
        seed: Fixes the folds and all training.
        accelerator: ``"auto"``, ``"cpu"``, ``"gpu"``, ``"cuda"`` or ``"mps"``.
        control: The treatment value that the others are compared with. If it has to be guessed, you are warned.
        categorical: Covariates to treat as labels even though they look like numbers.
        cluster: A column of groups whose rows are dependent.
        weights: A column of survey weights. Rows of weight zero are left out.
        labeling: ``"random"``; ``"estimate"`` if the probability of being labeled depends on covariates,
            surrogates, weights, and the treatment or outcome if every row has it; or a column of known
            labeling probabilities.
        folds: A column that assigns each labeled row its fold, in place of ``n_folds``.
        clip: Propensities below this, or below a tenth of the arm's share if that is less, are raised to it.
            Where overlap is poor and labels are few, the default learner raises that bound up to fourfold, with a note.
        trainer: Arguments for ``lightning.Trainer``, such as ``precision``, ``callbacks`` or ``logger``.
            With several ``devices``, DDP trains the propensity on all the unlabeled files.
        n_jobs: joblib workers for repeats, per-fold learners and the scoring of unlabeled Parquet files.
        progress: Whether to show a progress bar; by default only for long fits in a terminal or notebook.

    Example:
        >>> data = torchss.datasets.simulate(n_labeled=300, n_unlabeled=3000, seed=1).data
        >>> fit = torchss.fit(data, outcome="y", treatment="t", propensity_model=torchss.learners.Linear())
        >>> fit.n_labeled, fit.n_unlabeled
        (300, 3000)
    """
    arguments = dict(locals())
    _refuse_values_for_names(arguments)
    runtime = Runtime(resolve_accelerator(accelerator), dict(trainer or {}), n_jobs)
    settings = Settings.from_arguments(arguments)
    if folds is not None and settings.n_repeats > 1:
        raise InputError(
            "Repeats draw new folds, so folds cannot be given with n_repeats > 1. Drop one of them."
        )
    if trainer:
        from torchss.learners.lightning.options import check_options

        check_options(runtime)

    table = open_table(data, "the data")
    propensity_model = _by_name(propensity_model, "propensity_model", table)
    outcome_model = _by_name(outcome_model, "outcome_model")
    known = known_propensities(propensity_model)
    outcome_learner = as_learner(outcome_model, "outcome_model")
    classifier = as_learner(propensity_model if known is None else None, "propensity_model")
    learns_propensity = known is None and treatment is not None
    if treatment is None and (known or (propensity_model is not None and not settings.estimates_labeling)):
        raise InputError("propensity_model was given without a treatment. Name the treatment, or drop it.")
    if runtime.distributed and not learns_propensity and not outcome_learner.shares_devices:
        raise InputError(
            "Several devices only train a propensity or Deep, and this fit has none to train. Use one device."
        )

    # The columns that each learner reads as they are, such as images.
    readers = {"outcome": as_names(outcome_learner.raw_columns)}
    if learns_propensity:
        readers["propensity"] = as_names(classifier.raw_columns)
    if settings.estimates_labeling:
        readers["labeling"] = as_names(classifier.raw_columns)
    raw_columns = list(dict.fromkeys(name for names in readers.values() for name in names))

    propensity_columns = [source for source in (known or {}).values() if isinstance(source, str)]
    roles = Roles.from_arguments(arguments, propensity_columns)
    study = load_study(
        table,
        unlabeled,
        roles,
        control,
        settings.seed,
        raw_columns,
        labels,
        event,
        settings.estimates_labeling,
        horizon,
        censored,
    )
    if study.roles.labeling is not None and roles.labeling is None:  # a review sheet brought its own
        settings = replace(settings, labeling=study.roles.labeling)
    study = replace(study, findings=[*study.findings, *unread_columns(study, readers)])
    study = _with_index(study, data, unlabeled)
    refuse_impossible_labeling(study, estimated=settings.estimates_labeling)
    given = None if known is None else bind_known(known, study)
    if given is not None:
        study = replace(study, notes=[*study.notes, *assumed_shares(propensity_model, given)])
    if treatment is None:
        given = KnownPropensity([None])
    refuse_unusable_surrogates(study, given)

    names = [covariate.name for covariate in study.schema.covariates]
    classifier = knowing_covariates(classifier, names)
    outcome_learner = knowing_covariates(outcome_learner, names)
    learners = NuisanceLearners(
        propensity=given or classifier,
        outcome=outcome_learner,
        labeling=classifier if settings.estimates_labeling else None,
    )
    settings = replace(
        settings,
        data=describe_source(data),
        unlabeled=None if unlabeled is None else describe_source(unlabeled),
        labels=None if labels is None else describe_source(labels),
        propensity_model=f"known ({propensity_model!r})" if known else repr(classifier),
        outcome_model=repr(outcome_learner),
        accelerator=runtime.accelerator,
        trainer=repr(trainer) if trainer else None,
        versions=_installed_versions(),
        propensity_learner=None if given else classifier,
        outcome_learner=outcome_learner,
    )
    with progress_bar(progress) as report:
        fits = cross_fits(study, learners, settings, replace(runtime, report=report))
    fitted = _opened(study, fits, settings, runtime)
    if study.index is None and restarts(index_of(unlabeled, "the unlabeled data")):
        return with_restarting_index(fitted)
    return fitted


@with_autograd
def load(
    path: str | PathLike[str],
    *,
    unlabeled: Source | None = None,
    accelerator: str = "auto",
    n_jobs: int | None = None,
    allow_pickle: bool = False,
    encoders: Mapping[str, Callable[[], torch.nn.Module]] | None = None,
) -> Fit:
    """Open a fit written by :meth:`Fit.save`. It gives the results that the original gave, and its warnings.

    Args:
        path: The saved file.
        unlabeled: The new place of a streamed unlabeled file or folder, if it has moved.
        accelerator: Where estimates are computed, whatever the fit was trained on.
        n_jobs: joblib workers, as in :func:`fit`.
        allow_pickle: Load learners that are not built in. This runs code from the file.
        encoders: For a fit with :class:`learners.Deep`, the functions that build its encoders.

    Example:
        >>> fit.save("study.torchss")
        >>> torchss.load("study.torchss").n_labeled == fit.n_labeled
        True
    """
    runtime = Runtime(resolve_accelerator(accelerator), n_jobs=n_jobs)
    study, fits, settings = read_fit(path, allow_pickle, encoders or {})
    if unlabeled is not None:
        moved = relocate(study.unlabeled, open_table(unlabeled, "the unlabeled data"))
        study = replace(study, unlabeled=moved)
    return _opened(study, fits, settings, runtime)


def _opened(study: Study, fits: list[CrossFit], settings: Settings, runtime: Runtime) -> Fit:
    """The fit, with its warnings raised."""
    # A column of folds decides their number, and a saved file leaves both numbers to its splits.
    settings = replace(settings, n_folds=fits[0].n_folds, n_repeats=len(fits))
    opened = Fit(Contents(study, fits, settings, runtime))
    emit(opened.warnings)
    return opened


def _refuse_values_for_names(arguments: Mapping[str, Any]) -> None:
    """Values for each row enter only as columns, where pandas has aligned them with the rest."""
    for name in _COLUMN_ARGUMENTS:
        if isinstance(arguments[name], pd.Series | pd.DataFrame | np.ndarray):
            raise InputError(
                f"{name} takes the name of a column, not a {type(arguments[name]).__name__}. Add the values to "
                f"the table, as in data.assign(column=values), and give {name}='column'."
            )


def _with_index(study: Study, data: Source, unlabeled: Source | None) -> Study:
    """The study with the index of its tables. Rows that were left out keep their place in it."""
    n_copies = sum(finding.values["rows"] for finding in study.findings if finding.code == "copies_removed")
    n_rows = len(study.labeled) + study.unlabeled.n_rows + n_copies + len(study.schema.weightless)
    index = row_index(index_of(data, "the data"), index_of(unlabeled, "the unlabeled data"), n_rows)
    return replace(study, index=index)


def _by_name(model: Any, argument: str, table: Table | None = None) -> Any:
    """A string is a column of the table if there is one, and otherwise a learner's name."""
    if not isinstance(model, str) or (table is not None and table.find(model)):
        return model
    if (name := model.strip().casefold().replace("_", "-")) in LEARNERS:
        return LEARNERS[name]
    names = [*LEARNERS]
    problem = "is not a learner's name"
    if table is not None:
        names += table.columns
        problem = f"is not in {table.name}, and {problem}"
    raise InputError(f"{argument}={model!r} {problem}. {suggest(model, names)}")


@cache
def _installed_versions() -> str:
    packages = [
        f"{name} {version(name)}" for name in ("torch", "lightning", "numpy", "pandas", "scikit-learn")
    ]
    return ", ".join([f"torchss {__version__}", *packages, f"Python {platform.python_version()}"])
