"""From the names and import paths of the command line to estimands and learners.

The names are checked without torch, which is imported only when something is built.
"""

import difflib
import pkgutil
import runpy
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchss
from torchss.cli.options import Options
from torchss.errors import InputError, TorchssError

# The keys of learners.choice.LEARNERS, which imports torch.
LEARNERS = ("networks", "linear", "quadratic", "lasso", "forest", "kernel", "kernel-sir")


@dataclass(frozen=True)
class EstimandFlags:
    """An estimand's public class, and the options that are its arguments, in order."""

    name: str
    takes: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()  # those without which it cannot be built


ESTIMANDS = {
    "ate": EstimandFlags("ATE"),
    "att": EstimandFlags("ATT"),
    "ato": EstimandFlags("ATO"),
    "trimmed-ate": EstimandFlags("TrimmedATE", ("threshold",)),
    "late": EstimandFlags("LATE", ("uptake",), ("uptake",)),
    "effect-groups": EstimandFlags("EffectGroups", ("n_groups",)),
    "mean": EstimandFlags("Mean"),
    "qte": EstimandFlags("QTE", ("quantiles",)),
    "quantile": EstimandFlags("Quantile", ("quantiles",)),
    "cdf": EstimandFlags("CDF", ("points",), ("points",)),
    "cvar": EstimandFlags("CVaR", ("quantiles", "tail")),
    "subgroups": EstimandFlags("Subgroups", ("by", "cuts"), ("by",)),
    "linear-regression": EstimandFlags("LinearRegression", ("columns",), ("columns",)),
    "logistic-regression": EstimandFlags("LogisticRegression", ("columns",), ("columns",)),
    "quantile-regression": EstimandFlags("QuantileRegression", ("columns", "quantiles"), ("columns",)),
    "risk-ratio": EstimandFlags("RiskRatio"),
    "odds-ratio": EstimandFlags("OddsRatio"),
    "custom": EstimandFlags("ZEstimand", ("psi", "init", "names", "columns"), ("psi", "init")),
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
    for option in dict.fromkeys(option for flags in ESTIMANDS.values() for option in flags.takes):
        users = [name for name, flags in ESTIMANDS.items() if option in flags.takes]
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
    for flags in (ESTIMANDS[name] for name in estimand_names(options)):
        values = [
            _imported(options.psi or "") if key == "psi" else getattr(options, key) for key in flags.takes
        ]
        estimands.append(getattr(torchss, flags.name)(*values))
    if options.contrast is not None:
        return [torchss.Contrast(estimand, _imported(options.contrast)) for estimand in estimands]
    return estimands


def _default_estimand(options: Options) -> str:
    if options.psi:
        return "custom"
    return "qte" if options.quantiles != Options().quantiles else "ate"


def build_model(choice: Any) -> Any:
    """A learner, or for a propensity also a known number, column or mapping."""
    from torchss.learners import choice as learners

    if isinstance(choice, dict) and "class_path" in choice:
        return instantiate(choice)
    return learners.LEARNERS.get(choice, choice) if isinstance(choice, str) else choice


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
