"""Every public name, argument and flag of the releases still exists.

released_surface.json is what `surface` returned for the last release. It may gain entries, and never loses one.
"""

import inspect
import io
import json
import re
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pytest

import torchss
from torchss.cli import main

COMMANDS = ("estimate", "choose", "predict", "demo")
RETURNED_ONLY = ("Fit", "Result", "Sensitivity", "Diagnostics")  # users do not call their constructors
PROTOCOL = ("Learner", "Inputs", "TrainingSet", "Distribution", "TrainedModel")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(value):
    """[name, kind, default] for each parameter. A default that is not a plain value is only marked."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    found = []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.default is parameter.empty:
            default = "required"
        elif isinstance(parameter.default, str | int | float | None):
            default = repr(parameter.default)
        else:
            default = "optional"
        found.append([parameter.name, parameter.kind.name, default])
    return found


def members(cls):
    """The public attributes, properties and methods that the library gives a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchss")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def flags(command):
    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        main([command, "--help"])
    return re.findall(r"^  (?:-h, )?(--[\w-]+)", printed.getvalue(), re.MULTILINE)


def surface():
    """From each public name or flag to its parameters."""
    found = {}
    for module in (torchss, torchss.learners, torchss.datasets):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = [] if name in RETURNED_ONLY else parameters(value)
            if name in RETURNED_ONLY + PROTOCOL:
                for member in members(value):
                    found[f"{module.__name__}.{name}.{member}"] = parameters(getattr(value, member, None))
    for command in COMMANDS:
        found |= {f"torchss {command} {flag}": [] for flag in flags(command)}
    return found


@pytest.fixture(scope="module")
def released():
    return json.loads(Path(__file__).with_name("released_surface.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def present():
    return surface()


def test_no_name_or_flag_is_gone(released, present):
    assert [name for name in released if name not in present] == []


def test_every_released_call_still_means_the_same(released, present):
    for name, before in released.items():
        now = present.get(name, before)
        positional = [parameter for parameter in before if parameter[1] in POSITIONAL]
        assert now[: len(positional)] == positional, name
        assert [parameter for parameter in before if parameter not in now] == [], name
        added = [parameter for parameter in now if parameter not in before]
        assert all(default != "required" or kind.startswith("VAR") for _, kind, default in added), name
