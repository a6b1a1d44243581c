"""The Python call that repeats an analysis.

It is built from what a saved fit keeps. What cannot be written down, such as a DataFrame or a user's own learner,
becomes a variable, and a comment at the top says what it must hold.
"""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import torchss
from torchss.data.study import Study
from torchss.nuisance.settings import Settings

_LEARNERS = ("Networks", "Linear", "Forest", "KernelSmoother")
_READING_OPTION = re.compile(r", (?=(?:encoding|delimiter|decimal|day_first|header_row|sheet|missing)=)")
_NUMPY_SCALAR = re.compile(r"\bnp\.\w+\(([^()]*)\)")


def repeat_call(
    study: Study,
    settings: Settings,
    requests: Sequence[str],
    report_options: dict[str, Any],
    is_private: Callable[[str], bool],
) -> str:
    """A script that fits, estimates and reports as was done here."""
    needed: dict[str, str] = {}  # by variable, what the reader must put in it
    lines = ["fit = torchss.fit("]
    lines += [f"    {name}={value}," for name, value in _fit_arguments(study, settings, needed).items()]
    lines += [")", "results = ["]
    for number, request in enumerate(requests, start=1):
        arguments = None if is_private(request) else _estimate_arguments(request, needed)
        if arguments is None:
            arguments = f"estimand_{number}"
            needed[arguments] = f"estimand {number} of this report, with the same options"
        lines.append(f"    fit.estimate({arguments}),")
    options = "".join(f", {name}={_literal(value)}" for name, value in report_options.items())
    lines += ["]", f"fit.report('repeated.html', results{options})"]
    comments = [f"# First set {name} to {' '.join(what.split())}." for name, what in needed.items()]
    return "\n".join(["import torchss", "", *comments, *lines])


def _fit_arguments(study: Study, settings: Settings, needed: dict[str, str]) -> dict[str, str]:
    """The arguments of `fit`, each as source code."""
    roles = study.roles
    arguments = {}
    for name in ("data", "unlabeled", "labels"):
        if getattr(settings, name) is not None:
            arguments[name] = _source(name, getattr(settings, name), needed)
    values: dict[str, Any] = {
        "outcome": roles.outcome,
        "event": study.outcome_values[1] if study.outcome_values else None,
        **_censoring_arguments(study),
        "treatment": roles.treatment,
        "expensive": roles.expensive if study.label_is_treatment else None,
        "control": study.arms[0],
        "covariates": list(roles.covariates or ()),
        "categorical": list(roles.categorical) or None,
        "surrogates": list(roles.surrogates) or None,
        "key": roles.key,
        "cluster": roles.cluster,
        "weights": roles.weights,
        "labeling": settings.labeling,
        "folds": roles.folds,
        "n_folds": settings.n_folds if roles.folds is None else None,
        "n_repeats": settings.n_repeats,
        "clip": settings.clip,
        "seed": settings.seed,
        "accelerator": settings.accelerator,
    }
    arguments |= {name: _literal(value) for name, value in values.items() if value is not None}
    if roles.treatment is not None or settings.estimates_labeling:
        arguments["propensity_model"] = _model("propensity_model", settings.propensity_model, needed)
    arguments["outcome_model"] = _model("outcome_model", settings.outcome_model, needed)
    if settings.trainer is not None and _is_literal(settings.trainer):
        arguments["trainer"] = settings.trainer
    elif settings.trainer is not None:
        arguments["trainer"] = "trainer"
        needed["trainer"] = "the same options for Lightning's Trainer"
    return arguments


def _censoring_arguments(study: Study) -> dict[str, Any]:
    """The arguments that declare a censored time, with the statuses as they were read."""
    censoring = study.censoring
    if censoring is None:
        return {}
    censored = [value.item() if isinstance(value, np.generic) else value for value in censoring.censored]
    return {
        "status": study.roles.status,
        "event": censoring.event,
        "censored": censored or None,
        "horizon": censoring.horizon,
    }


def _source(name: str, described: str, needed: dict[str, str]) -> str:
    """A table, from the phrase that `describe_source` gave it."""
    if not described or described.startswith(("a DataFrame of ", "a table in memory")):
        needed[name] = f"the same table, in the same order ({described or 'not recorded'})"
        return name
    path, *options = _READING_OPTION.split(described, maxsplit=1)
    return f"torchss.File({path!r}, {_plain(options[0])})" if options else repr(path)


def _model(name: str, described: str, needed: dict[str, str]) -> str:
    """A known propensity or a built-in learner as code, and anything else as a variable."""
    described = _plain(described)
    kind, _, rest = described.partition("(")
    if kind == "known " and _is_literal(rest[:-1]):
        return rest[:-1]
    call = _parsed(described)
    if kind in _LEARNERS and isinstance(call, ast.Call):
        values = [*call.args, *(keyword.value for keyword in call.keywords)]
        if all(_is_literal(ast.unparse(value)) for value in values):
            return f"torchss.learners.{described}"
    needed[name] = f"the same model ({learner_class(described)}), with the same settings"
    return name


def _estimate_arguments(request: str, needed: dict[str, str]) -> str | None:
    """The arguments of `Fit.estimate`, or None if the estimand cannot be written down."""
    call = _parsed(f"_({_plain(request)})")
    if not isinstance(call, ast.Call):
        return None
    for node in ast.walk(call):
        if isinstance(node, ast.Name) and node is not call.func:
            if node.id in dir(torchss):
                node.id = f"torchss.{node.id}"
            else:
                needed[node.id] = "your own function or class of that name"
    return ast.unparse(call)[2:-1]


def learner_class(described: str) -> str:
    """The name of a learner's class, from its repr, without its arguments."""
    found = re.match(r"<?([\w.<>]+)", described)
    return found[1].rpartition(".")[2] if found else "not recorded"


def _parsed(code: str) -> ast.expr | None:
    try:
        return ast.parse(code, mode="eval").body
    except (SyntaxError, ValueError):
        return None


def _is_literal(code: str) -> bool:
    try:
        ast.literal_eval(code)
    except (SyntaxError, ValueError):
        return False
    return True


def _plain(code: str) -> str:
    return _NUMPY_SCALAR.sub(r"\1", code)


def _literal(value: Any) -> str:
    code = repr(value.item() if isinstance(value, np.generic) else value)
    return code if _is_literal(code) else repr(str(value))
