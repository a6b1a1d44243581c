"""From the names and import paths of the command line to estimands and learners.

The names are checked without torch, which is imported only when something is built.
"""

import difflib
import pkgutil
import runpy
import sys
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import torchss
from torchss.cli.options import ESTIMAND_FLAGS, ESTIMANDS, Options, flag
from torchss.errors import NO_HAZARD_RATIO, InputError, TorchssError, asks_for_hazard_ratio
from torchss.estimands.base import Estimand

if TYPE_CHECKING:
    from torchss.data.censoring import Censoring

AnyOptions = TypeVar("AnyOptions", bound=Options)

# The keys of learners.choice.LEARNERS, which imports torch.
LEARNERS = ("networks", "linear", "quadratic", "lasso", "forest", "kernel", "kernel-sir")


def listed_name(option: str, word: object, names: Collection[str]) -> str:
    """The one of these names that was typed for an option, whatever its letter case and hyphens."""
    name = str(word).lower().replace("_", "-")
    if name not in names:
        nearest = difflib.get_close_matches(name, list(names), 1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        raise InputError(f"{option} must be one of {', '.join(map(repr, names))}, not {word!r}.{hint}")
    return name


def estimand_names(options: Options) -> list[str]:
    """The estimands asked for, once their options are known to suit them."""
    words = options.estimand or [_default_estimand(options)]
    for word in words:
        if asks_for_hazard_ratio(str(word)):
            raise InputError(f"{NO_HAZARD_RATIO} Their names for --estimand are survival, rmst and cdf.")
    names = [listed_name("--estimand", word, ESTIMANDS) for word in words]
    for option, by_estimand in ESTIMAND_FLAGS.items():
        is_used = any(name in by_estimand for name in names)
        may_go_unused = any(declared.may_go_unused for declared in by_estimand.values())
        if _is_given(options, option) and not is_used and not may_go_unused:
            raise InputError(
                f"{flag(option)} applies only to --estimand {' or '.join(by_estimand)}. Add one, or drop it."
            )
    for name in names:
        for declared in ESTIMANDS[name].profile.flags:
            if declared.required and getattr(options, declared.name) is None:
                raise InputError(
                    f"The estimand {name} needs {flag(declared.name)}. See torchss estimate --help."
                )
    return names


def for_censored_time(options: AnyOptions, censoring: "Censoring | None") -> AnyOptions | None:
    """The options with the default estimand of a censored time, which has no mean. None if that is not needed."""
    if censoring is None or options.estimand or _default_estimand(options) != torchss.ATE.profile.name:
        return None
    defaults: dict[str, Any] = {"estimand": ["rmst"]}
    if censoring.has_competing_events:
        defaults = {"estimand": ["cdf"], "points": [censoring.horizon]}
    return replace(options, **defaults)


def estimand_columns(options: Options, role: str) -> list[tuple[str, str]]:
    """The (flag, column) pairs by which the estimands asked for name a "covariate" or a "surrogate"."""
    pairs = []
    for name in estimand_names(options):
        for declared in ESTIMANDS[name].profile.flags:
            value = getattr(options, declared.name)
            if declared.refers_to == role and value:
                columns = [value] if isinstance(value, str) else value
                pairs += [(flag(declared.name), column) for column in columns]
    return pairs


def build_estimands(options: Options) -> list[Estimand]:
    """The estimands asked for, each built from the flags that it declares."""
    estimands = []
    for name in estimand_names(options):
        arguments = []
        for declared in ESTIMANDS[name].profile.flags:
            value = getattr(options, declared.name)
            if declared.refers_to == "function" and value is not None:
                value = _imported(value)
            arguments.append(value)
        estimands.append(ESTIMANDS[name](*arguments))
    if options.contrast is not None:
        return [torchss.Contrast(estimand, _imported(options.contrast)) for estimand in estimands]
    return estimands


def _is_given(options: Options, option: str) -> bool:
    return getattr(options, option) != getattr(Options(), option)


def _default_estimand(options: Options) -> str:
    """The estimand that a given flag selects, or else the ATE, as in Python."""
    selected = [
        (name, declared)
        for option, by_estimand in ESTIMAND_FLAGS.items()
        for name, declared in by_estimand.items()
        if declared.selects and _is_given(options, option)
    ]
    if not selected:
        return torchss.ATE.profile.name
    # A flag that its estimand cannot do without says more than one that has a default.
    name, _ = max(selected, key=lambda pair: pair[1].required)
    return name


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
    given = dict(value.get("init_args") or {})
    if isinstance(given.get("encoders"), dict):
        given["encoders"] = build_encoders(given["encoders"])
    arguments = instantiate(given)
    for name in ("factory", "optimizer"):
        if isinstance(arguments.get(name), str):
            arguments[name] = _imported(arguments[name])
    try:
        return _imported(value["class_path"])(**arguments)
    except TypeError as error:
        raise InputError(f"Cannot build {value['class_path']} from its init_args: {error}") from None


def build_encoders(described: dict[Any, Any] | None) -> dict[str, Callable[[], Any]]:
    """By column, the function that builds its encoder, from an import path or a class_path with init_args."""
    factories = {}
    for column, value in (described or {}).items():
        factory = None
        if isinstance(value, str):
            factory = _imported(value)
        elif isinstance(value, dict) and "class_path" in value:
            factory = partial(instantiate, value)
        if not callable(factory):
            raise InputError(
                f"The encoder of {column!r} must name a function or a class, as module.name or file.py:name, or be "
                f"a class_path with init_args, not {value!r}."
            )
        factories[str(column)] = factory
    return factories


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
