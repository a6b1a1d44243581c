"""From the names and import paths of the command line to estimands and learners."""

import pkgutil
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torchss
from torchss.cli.options import Options
from torchss.errors import InputError, TorchssError, require_choice
from torchss.estimands.base import Estimand
from torchss.learners import Forest, KernelSmoother, Linear, Networks

LEARNERS = {
    "networks": Networks(),
    "linear": Linear(),
    "quadratic": Linear(degree=2),
    "lasso": Linear(penalty="l1"),
    "forest": Forest(),
    "kernel": KernelSmoother(),
    "kernel-sir": KernelSmoother("sir"),
}

ESTIMANDS: dict[str, Callable[[Options], Estimand]] = {
    "ate": lambda options: torchss.ATE(),
    "att": lambda options: torchss.ATT(),
    "mean": lambda options: torchss.Mean(),
    "qte": lambda options: torchss.QTE(options.quantiles),
    "quantile": lambda options: torchss.Quantile(options.quantiles),
    "cdf": lambda options: torchss.CDF(_needed(options, "points")),
    "cvar": lambda options: torchss.CVaR(options.quantiles, options.tail),
    "subgroups": lambda options: torchss.Subgroups(_needed(options, "by"), options.cuts),
    "linear-regression": lambda options: torchss.LinearRegression(_needed(options, "columns")),
    "logistic-regression": lambda options: torchss.LogisticRegression(_needed(options, "columns")),
    "quantile-regression": lambda options: torchss.QuantileRegression(
        _needed(options, "columns"), options.quantiles
    ),
    "risk-ratio": lambda options: torchss.RiskRatio(),
    "odds-ratio": lambda options: torchss.OddsRatio(),
    "custom": lambda options: torchss.ZEstimand(
        _imported(_needed(options, "psi")), _needed(options, "init"), options.names, options.columns
    ),
}

_USED_BY = {
    "points": ["cdf"],
    "tail": ["cvar"],
    "by": ["subgroups"],
    "cuts": ["subgroups"],
    "columns": ["linear-regression", "logistic-regression", "quantile-regression", "custom"],
}


def build_estimands(options: Options) -> list[Estimand]:
    names = [name.lower().replace("_", "-") for name in options.estimand or [_default_estimand(options)]]
    for name in names:
        require_choice("--estimand", name, tuple(ESTIMANDS))
    for option, users in _USED_BY.items():
        if getattr(options, option) != getattr(Options(), option) and not set(users) & set(names):
            raise InputError(
                f"--{option} applies only to --estimand {' or '.join(users)}. Add one, or drop it."
            )
    estimands = [ESTIMANDS[name](options) for name in names]
    if options.contrast is not None:
        return [torchss.Contrast(estimand, _imported(options.contrast)) for estimand in estimands]
    return estimands


def _default_estimand(options: Options) -> str:
    if options.psi:
        return "custom"
    return "qte" if options.quantiles != Options().quantiles else "ate"


def build_model(choice: Any, argument: str) -> Any:
    """A learner, or for a propensity also a known number, column or mapping."""
    if isinstance(choice, dict) and "class_path" in choice:
        return instantiate(choice)
    if argument == "outcome_model":
        require_choice("--outcome-model", choice, tuple(LEARNERS))
    if choice == "networks":
        return None
    return LEARNERS.get(choice, choice) if isinstance(choice, str) else choice


def instantiate(value: Any) -> Any:
    """Build the objects that a YAML value describes by class_path and init_args, as Lightning's CLI does."""
    if isinstance(value, list):
        return [instantiate(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "class_path" not in value:
        return {key: instantiate(item) for key, item in value.items()}
    arguments = instantiate(value.get("init_args") or {})
    if isinstance(arguments.get("factory"), str):
        arguments["factory"] = _imported(arguments["factory"])
    if isinstance(arguments.get("encoders"), dict):
        arguments["encoders"] = {name: _imported(path) for name, path in arguments["encoders"].items()}
    try:
        return _imported(value["class_path"])(**arguments)
    except TypeError as error:
        raise InputError(f"Cannot build {value['class_path']} from its init_args: {error}") from None


def _needed(options: Options, name: str) -> Any:
    if getattr(options, name) is None:
        raise InputError(f"This estimand needs --{name}. See torchss estimate --help.")
    return getattr(options, name)


def _imported(path: str) -> Any:
    """The object at package.module.name or file.py:name. Modules in the working directory are found too."""
    file, _, name = path.rpartition(":")
    sys.path.append(str(Path.cwd()))
    try:
        return runpy.run_path(file)[name] if file.endswith(".py") else pkgutil.resolve_name(path)
    except TorchssError:
        raise
    except (ImportError, AttributeError, KeyError, ValueError, SyntaxError) as error:
        raise InputError(
            f"Cannot import {path!r} ({error}). Write it as module.name or file.py:name."
        ) from None
    finally:
        sys.path.pop()
