"""torchss.fit: check the arguments, load the data and cross-fit the nuisance models."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch

from torchss.api.fitted import Fit
from torchss.data.arms import find_arm
from torchss.data.roles import Roles
from torchss.data.study import Study, load_study
from torchss.diagnostics.checks import run_checks
from torchss.display.description import Settings, installed_versions
from torchss.errors import InputError, emit, require_integer
from torchss.io.readers import Source, describe_source
from torchss.learners import Networks
from torchss.learners.scikit import Scikit
from torchss.learners.stacked import Learner
from torchss.nuisance.crossfit import KnownPropensity, Recipe, cross_fit
from torchss.runtime.execution import Runtime, progress_bar, resolve_accelerator


@torch.inference_mode(False)
@torch.enable_grad()
def fit(
    data: Source,
    outcome: str,
    treatment: str | None = None,
    covariates: Sequence[str] | None = None,
    *,
    unlabeled: Source | None = None,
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
        data: A DataFrame or a path. Rows whose outcome is missing are unlabeled.
        outcome: The outcome column.
        treatment: The treatment column, or None for plain semi-supervised inference.
        covariates: The columns to adjust for; by default every column without another role.
        unlabeled: More unlabeled rows: a DataFrame, a file or a Parquet folder. It may lack the treatment.
            Text and Parquet files are streamed.
        propensity_model: A learner or scikit-learn classifier; by default :class:`learners.Networks`. If the
            propensity is known: the chance of treatment as a number or a column, or with several arms a
            mapping from each treated arm to one.
        outcome_model: A learner or scikit-learn estimator; by default :class:`learners.Networks`.
        n_folds: Cross-fitting folds, stratified by arm.
        n_repeats: Independent splits to average. The spread between them is added to the variance.
        seed: Fixes the folds and all training.
        accelerator: ``"auto"``, ``"cpu"``, ``"gpu"``, ``"cuda"`` or ``"mps"``.
        control: The treatment value that the others are compared with.
        categorical: Covariates to treat as labels even though they look like numbers.
        cluster: A column of groups whose rows are dependent.
        weights: A column of positive survey weights.
        labeling: ``"random"``; ``"estimate"`` if the chance of being labeled depends on treatment and
            covariates; or a column of known labeling probabilities.
        folds: A column that assigns each labeled row its fold, in place of ``n_folds``.
        clip: Propensities below this, or below a tenth of the arm's share if that is less, are raised to it.
        trainer: Arguments for ``lightning.Trainer``, such as ``precision``, ``callbacks`` or ``logger``.
            With several ``devices``, DDP trains the propensity on all the unlabeled files.
        n_jobs: joblib workers for repeats, per-fold learners and passes over unlabeled files.
        progress: Whether to show a progress bar; by default only for long fits in a terminal or notebook.

    Example:
        >>> data = torchss.datasets.simulate(n_labeled=300, n_unlabeled=3000, seed=1).data
        >>> fit = torchss.fit(data, outcome="y", treatment="t", propensity_model=torchss.learners.Linear())
        >>> fit.n_labeled, fit.n_unlabeled
        (300, 3000)
    """
    for name, value, minimum in (("n_folds", n_folds, 2), ("n_repeats", n_repeats, 1), ("seed", seed, 0)):
        require_integer(name, value, minimum)
    if not isinstance(clip, Real) or not 0 <= clip < 0.5:
        raise InputError(f"clip must be a number from 0 up to 0.5, such as 0.01, not {clip!r}.")
    if folds is not None and n_repeats > 1:
        raise InputError(
            "Repeats draw new folds, so folds cannot be given with n_repeats > 1. Drop one of them."
        )
    if not isinstance(labeling, str):
        raise InputError("labeling must be 'random', 'estimate' or the name of a column of probabilities.")
    runtime = Runtime(resolve_accelerator(accelerator), dict(trainer or {}), n_jobs)
    known = _known_propensities(propensity_model)
    outcome_learner = _as_learner(outcome_model, "outcome_model")
    classifier = _as_learner(propensity_model if known is None else None, "propensity_model")
    if treatment is None and (known or (propensity_model is not None and labeling != "estimate")):
        raise InputError("propensity_model was given without a treatment. Name the treatment, or drop it.")

    if runtime.distributed and (known or treatment is None):
        raise InputError(
            "Several devices only train a propensity, and this fit has none to train. Use one device."
        )

    roles = Roles(
        outcome,
        treatment,
        covariates,
        categorical,
        cluster,
        weights,
        labeling=None if labeling in ("random", "estimate") else labeling,
        folds=folds,
        propensities=[source for source in (known or {}).values() if isinstance(source, str)],
    )
    study = load_study(data, unlabeled, roles, control, int(seed))
    if known is not None:
        propensity: Learner | KnownPropensity = _bind_known(known, study)
    else:
        propensity = KnownPropensity([None]) if treatment is None else classifier
    recipe = Recipe(
        propensity, outcome_learner, classifier if labeling == "estimate" else None, n_folds, clip
    )

    with progress_bar(progress) as report:
        shown = replace(runtime, report=report)
        if runtime.parallel and n_repeats > 1 and not runtime.distributed:
            inner = runtime.in_worker()
            fits = shown.map(lambda repeat: cross_fit(study, recipe, seed, repeat, inner), range(n_repeats))
        else:
            portions = [shown.portion(r / n_repeats, (r + 1) / n_repeats) for r in range(n_repeats)]
            fits = [cross_fit(study, recipe, seed, repeat, own) for repeat, own in enumerate(portions)]
    settings = Settings(
        data=describe_source(data),
        unlabeled=None if unlabeled is None else describe_source(unlabeled),
        propensity_model=f"known ({propensity_model!r})" if known else repr(classifier),
        outcome_model=repr(outcome_learner),
        labeling=labeling,
        seed=int(seed),
        clip=float(clip),
        accelerator=runtime.accelerator,
        trainer=repr(trainer) if trainer else None,
        versions=installed_versions(),
    )
    result = Fit(study, fits, settings, [], runtime)
    result._checks += run_checks(result._evidence(0))
    emit(result.warnings)
    return result


def _as_learner(model: Any, argument: str) -> Learner:
    if model is None:
        return Networks()
    if isinstance(model, Learner):
        return model
    if isinstance(model, type):
        raise InputError(f"{argument} is a class. Pass an instance, such as {model.__name__}().")
    if isinstance(model, torch.nn.Module):
        raise InputError(
            f"Each fold needs its own weights, so {argument} takes a function that builds the network: "
            "torchss.learners.Module(lambda n_inputs, n_outputs: ...)."
        )
    if hasattr(model, "fit") and (hasattr(model, "predict") or hasattr(model, "predict_proba")):
        return Scikit(model)
    raise InputError(
        f"{argument} must be one of torchss.learners or a scikit-learn estimator, not a {type(model).__name__}."
    )


def _known_propensities(model: Any) -> dict[Hashable, float | str] | None:
    """Known values by arm, where the key None stands for the one treated arm."""
    if not isinstance(model, Real | str | Mapping):
        return None
    known = dict(model) if isinstance(model, Mapping) else {None: model}
    for source in known.values():
        if not isinstance(source, str) and not (isinstance(source, Real) and 0 < float(source) < 1):
            raise InputError(
                f"A known propensity must lie strictly between 0 and 1, or name a column: {source!r}."
            )
    return {level: source if isinstance(source, str) else float(source) for level, source in known.items()}


def _bind_known(known: dict[Hashable, float | str], study: Study) -> KnownPropensity:
    sources: list[float | int | None] = [None] * len(study.arms)
    columns = iter(range(len(known)))
    for level, source in known.items():
        arm = 1 if level is None else find_arm(study.arms, level, "propensity_model's key")
        sources[arm] = next(columns) if isinstance(source, str) else source
    if None in sources[1:]:
        raise InputError(
            f"Give a known propensity for each treated arm, as in {dict.fromkeys(study.arms[1:], 0.25)}."
        )
    bound = KnownPropensity(sources)
    values = bound.evaluate(torch.as_tensor(study.labeled.known_propensity)).numpy()
    if values.min() < -1e-6 or not np.allclose(values.sum(axis=1), 1, atol=1e-2):
        raise InputError("The known propensities of the arms do not add up to 1 on every row. Correct them.")
    return bound
