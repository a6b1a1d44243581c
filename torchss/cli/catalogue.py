"""From the names and import paths of the command line to estimands and learners.

The names are checked without torch, which is imported only when something is built.
"""

import difflib
import pkgutil
import runpy
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchss
from torchss.cli.options import Options
from torchss.errors import InputError, TorchssError

LEARNERS: dict[str, Callable[[], Any]] = {
    "networks": lambda: None,
    "linear": lambda: torchss.learners.Linear(),
    "quadratic": lambda: torchss.learners.Linear(degree=2),
    "lasso": lambda: torchss.learners.Linear(penalty="l1"),
    "forest": lambda: torchss.learners.Forest(),
    "kernel": lambda: torchss.learners.KernelSmoother(),
    "kernel-sir": lambda: torchss.learners.KernelSmoother("sir"),
}


@dataclass(frozen=True)
class Recipe:
    """An estimand's public class, and the options that are its arguments, in order."""

    name: str
    takes: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()  # those without which it cannot be built


ESTIMANDS = {
    "ate": Recipe("ATE"),
    "att": Recipe("ATT"),
    "ato": Recipe("ATO"),
    "trimmed-ate": Recipe("TrimmedATE", ("threshold",)),
    "late": Recipe("LATE", ("uptake",), ("uptake",)),
    "effect-groups": Recipe("EffectGroups", ("n_groups",)),
    "mean": Recipe("Mean"),
    "qte": Recipe("QTE", ("quantiles",)),
    "quantile": Recipe("Quantile", ("quantiles",)),
    "cdf": Recipe("CDF", ("points",), ("points",)),
    "cvar": Recipe("CVaR", ("quantiles", "tail")),
    "subgroups": Recipe("Subgroups", ("by", "cuts"), ("by",)),
    "linear-regression": Recipe("LinearRegression", ("columns",), ("columns",)),
    "logistic-regression": Recipe("LogisticRegression", ("columns",), ("columns",)),
    "quantile-regression": Recipe("QuantileRegression", ("columns", "quantiles"), ("columns",)),
    "risk-ratio": Recipe("RiskRatio"),
    "odds-ratio": Recipe("OddsRatio"),
    "custom": Recipe("ZEstimand", ("psi", "init", "names", "columns"), ("psi", "init")),
}

# A config may keep these while a flag asks for an estimand that ignores them.
_MAY_GO_UNUSED = ("quantiles", "psi", "init", "names")


def listed_name(option: str, word: object, names: Collection[str]) -> str:
    name = str(word).lower().replace("_", "-")
    if name not in names:
        hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, list(names), 1))
        raise InputError(f"{option} must be one of {', '.join(map(repr, names))}, not {word!r}.{hint}")
    return name


def estimand_names(options: Options) -> list[str]:
    """The estimands asked for, once their options are known to suit them."""
    words = options.estimand or [_default_estimand(options)]
    names = [listed_name("--estimand", word, ESTIMANDS) for word in words]
    for option in dict.fromkeys(option for recipe in ESTIMANDS.values() for option in recipe.takes):
        users = [name for name, recipe in ESTIMANDS.items() if option in recipe.takes]
        is_given = getattr(options, option) != getattr(Options(), option)
        if is_given and option not in _MAY_GO_UNUSED and not set(users) & set(names):
            raise InputError(
                f"--{option} applies only to --estimand {' or '.join(users)}. Add one, or drop it."
            )
    for name in names:
        for option in ESTIMANDS[name].needs:
            if getattr(options, option) is None:
                raise InputError(f"The estimand {name} needs --{option}. See torchss estimate --help.")
    return names


def build_estimands(options: Options) -> list[Any]:
    estimands = []
    for recipe in (ESTIMANDS[name] for name in estimand_names(options)):
        values = [
            _imported(options.psi or "") if key == "psi" else getattr(options, key) for key in recipe.takes
        ]
        estimands.append(getattr(torchss, recipe.name)(*values))
    if options.contrast is not None:
        return [torchss.Contrast(estimand, _imported(options.contrast)) for estimand in estimands]
    return estimands


def _default_estimand(options: Options) -> str:
    if options.psi:
        return "custom"
    return "qte" if options.quantiles != Options().quantiles else "ate"


def build_model(choice: Any) -> Any:
    """A learner, or for a propensity also a known number, column or mapping."""
    if isinstance(choice, dict) and "class_path" in choice:
        return instantiate(choice)
    return LEARNERS[choice]() if isinstance(choice, str) and choice in LEARNERS else choice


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
