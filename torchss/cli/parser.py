"""Flags and YAML files, generated from the options' signature."""

import sys
from argparse import SUPPRESS, ArgumentError
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, get_args, get_origin

from jsonargparse import ArgumentParser

from torchss import __version__
from torchss.cli.options import ChooseOptions, Options
from torchss.errors import InputError

_OPTIONS: dict[str, type[Options]] = {"estimate": Options, "choose": ChooseOptions}


def parse(arguments: Sequence[str] | None) -> tuple[str, Options]:
    parser = ArgumentParser(
        prog="torchss",
        description="Semi-supervised causal inference.",
        version=__version__,
        exit_on_error=False,
    )
    commands = parser.add_subcommands(dest="command")
    commands.add_subcommand("estimate", _parser(Options), help="Estimate an effect from a file.")
    commands.add_subcommand("choose", _parser(ChooseOptions), help="Choose the rows to label next.")
    commands.add_subcommand(
        "demo", ArgumentParser(exit_on_error=False), help="Run an example on 401(k) data."
    )
    try:
        parsed = parser.parse_args(arguments)
    except (ArgumentError, TypeError) as error:
        words = sys.argv[1:] if arguments is None else arguments
        command = next((word for word in words[:1] if word in _OPTIONS), "estimate")
        raise InputError(f"{' '.join(str(error).split())}. See torchss {command} --help.") from None
    if parsed.command not in _OPTIONS:
        return parsed.command, Options()
    kind, given = _OPTIONS[parsed.command], parsed[parsed.command]
    values = {entry.name: given[entry.name] for entry in fields(kind)}
    return parsed.command, kind(**values | {"file": given.FILE or values["file"]})


def _parser(options: type[Options]) -> ArgumentParser:
    helps, defaults = {entry.name: entry.metadata["help"] for entry in fields(options)}, options()
    parser = ArgumentParser(description=options.__doc__, exit_on_error=False)
    parser.add_argument("FILE", nargs="?", help=helps["file"])
    parser.add_argument("--config", action="config", help="A YAML file with these options as keys, and file.")
    for entry in fields(options):
        listed = next(
            (kind for kind in (entry.type, *get_args(entry.type)) if get_origin(kind) is list), None
        )
        settings: dict[str, Any] = {"type": entry.type, "metavar": entry.name.upper()}
        if entry.type is bool:
            settings = {"action": "store_true"}
        elif listed is not None:
            settings |= {"type": get_args(listed)[0], "nargs": "+"}
        flags = dict.fromkeys([f"--{entry.name.replace('_', '-')}", f"--{entry.name}"])
        text = SUPPRESS if entry.name == "file" else helps[entry.name]
        parser.add_argument(
            *flags, dest=entry.name, default=getattr(defaults, entry.name), help=text, **settings
        )
    return parser
