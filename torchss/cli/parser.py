"""Flags and YAML files, generated from the options' signature."""

from argparse import SUPPRESS, ArgumentError
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, get_args, get_origin

from jsonargparse import ArgumentParser

from torchss import __version__
from torchss.cli.options import Options
from torchss.errors import InputError


def parse(arguments: Sequence[str] | None) -> tuple[str, Options]:
    parser = ArgumentParser(
        prog="torchss",
        description="Semi-supervised causal inference.",
        version=__version__,
        exit_on_error=False,
    )
    commands = parser.add_subcommands(dest="command")
    commands.add_subcommand("estimate", _estimate_parser(), help="Estimate an effect from a file.")
    commands.add_subcommand(
        "demo", ArgumentParser(exit_on_error=False), help="Run an example on 401(k) data."
    )
    try:
        parsed = parser.parse_args(arguments)
    except (ArgumentError, TypeError) as error:
        raise InputError(f"{' '.join(str(error).split())}. See torchss estimate --help.") from None
    if parsed.command != "estimate":
        return parsed.command, Options()
    values = {entry.name: parsed.estimate[entry.name] for entry in fields(Options)}
    return parsed.command, Options(**values | {"file": parsed.estimate.FILE or values["file"]})


def _estimate_parser() -> ArgumentParser:
    helps, defaults = {entry.name: entry.metadata["help"] for entry in fields(Options)}, Options()
    parser = ArgumentParser(description=Options.__doc__, exit_on_error=False)
    parser.add_argument("FILE", nargs="?", help=helps["file"])
    parser.add_argument("--config", action="config", help="A YAML file with these options as keys, and file.")
    for entry in fields(Options):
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
