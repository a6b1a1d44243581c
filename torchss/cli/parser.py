"""The command-line parser: subcommands, flags, YAML files and the help.

All of it is generated from `COMMANDS` and the options. Of two values for one option, the later wins.
"""

import argparse
import difflib
import os
import sys
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import Field, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import yaml

from torchss import __version__
from torchss.cli.catalogue import LEARNERS
from torchss.cli.options import (
    ESTIMANDS,
    GROUPS,
    BaseOptions,
    ChooseOptions,
    Options,
    PredictOptions,
    as_mapping,
    as_yaml,
    config_entries,
    flag,
    from_node,
    from_words,
    kinds,
)
from torchss.errors import InputError


@dataclass(frozen=True)
class Command:
    """A subcommand. Its functions are named by import path, so that each is imported only when its turn comes."""

    summary: str
    options: type[BaseOptions]
    run: str  # from the options to the text for standard output
    checks: tuple[str, ...] = ()  # from the options to the options, without torch
    examples: tuple[str, ...] = ()
    leading: str | None = None  # the option that the first of two files stands for


_STUDY = "cohort.csv --outcome cost --treatment drug"

COMMANDS = {
    "estimate": Command(
        "Estimate an effect from a table in which most outcomes or treatments are missing.",
        Options,
        "torchss.cli.estimate:estimate",
        ("torchss.cli.checks:check_study",),
        (
            f"{_STUDY} --exclude id --report report.html",
            f"{_STUDY} --labels review.xlsx --key id",
            f"{_STUDY} --expensive treatment --surrogates drug_code",
            f"{_STUDY} --estimand ate qte --output results.xlsx",
            "--load study.torchss --estimand subgroups --by age --cuts 50 65",
            "--config study.yaml --json",
        ),
    ),
    "choose": Command(
        "Choose the rows to label next, and write them as a spreadsheet.",
        ChooseOptions,
        "torchss.cli.choose:choose",
        ("torchss.cli.checks:check_choice", "torchss.cli.checks:check_study"),
        (f"{_STUDY} --key id --n 200 --output review.xlsx",),
    ),
    "predict": Command(
        "Predict outcomes and individual effects for new rows, from a saved fit.",
        PredictOptions,
        "torchss.cli.predict:predict",
        ("torchss.cli.checks:check_prediction",),
        (
            "new.csv --load study.torchss --key id --output effects.xlsx",
            "study.torchss new.csv --quantiles 0.1 0.9",
        ),
        leading="load",
    ),
    "demo": Command("Run an example on mothers' earnings.", BaseOptions, "torchss.cli.estimate:demo"),
}


_VALUE = "\0"  # no argument can hold it. It keeps argparse from taking a value such as -x for a flag.
_FORMAT = partial(argparse.RawDescriptionHelpFormatter, max_help_position=30)
Entries = dict[str, Field[Any]]


class _Parser(argparse.ArgumentParser):
    """Raises its errors, so that they are printed like all others."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message.replace(_VALUE, '')}. See {self.prog} --help.")


class _InOrder(argparse.Action):
    """Lists the flags in the order given, so that a config can be overridden by those after it."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        namespace.given.append((self.dest, values))


def parse(arguments: Sequence[str] | None) -> tuple[str, BaseOptions]:
    """The subcommand's name and its options."""
    if arguments is None:
        arguments = sys.argv[1:]
    name, *words = list(arguments) or [""]
    if name not in COMMANDS:
        _without_command(name)
    kind = COMMANDS[name].options
    entries = {entry.name: entry for entry in fields(kind) if entry.metadata}
    parser = _parser(name, entries)
    parsed = parser.parse_args(_prepared(words, parser, entries), argparse.Namespace(given=[]))
    values: dict[str, Any] = {}
    for key, value in parsed.given:
        if key == "config":
            _read_config(value, entries, values)
        elif "." in key:
            _set_inside(values, key, as_yaml(value))
        elif entries[key].type is bool:
            values[key] = True
        else:
            values[key] = from_words(entries[key], value)
    if getattr(parsed, "FILE", None):
        values["file"] = parsed.FILE
    leading = COMMANDS[name].leading
    if leading and parsed.SECOND:
        if any(key == leading for key, _ in parsed.given):
            parser.error(f"With {flag(leading)}, give one file, not two")
        values[leading] = parsed.FILE
        values["file"] = parsed.SECOND
    options = kind(**values)
    style = getattr(parsed, "print_config", None)
    if style is not None:
        print(_as_config(options, entries, style), end="")
        parser.exit()
    return name, options


def _as_config(options: BaseOptions, entries: Entries, style: str) -> str:
    """The options as YAML, for --print-config."""
    shown = {key: getattr(options, key) for key in entries}
    if "skip_default" in style:
        defaults = type(options)()
        shown = {key: value for key, value in shown.items() if value != getattr(defaults, key)}
    elif "skip_null" in style:
        shown = {key: value for key, value in shown.items() if value is not None}
    return yaml.safe_dump(shown, sort_keys=False)


def _without_command(word: str) -> NoReturn:
    """Answer --help and --version, and refuse any other first word."""
    listed = "".join(f"\n  {name:<12}{command.summary}" for name, command in COMMANDS.items())
    parser = _Parser(
        prog="torchss",
        usage="torchss COMMAND [options]",
        description=f"Semi-supervised causal inference.\n\ncommands:{listed}",
        epilog="torchss COMMAND --help gives a command's options, with examples.",
        formatter_class=_FORMAT,
    )
    parser.add_argument("--version", action="version", version=f"torchss {__version__}")
    parser.parse_known_args([word])
    unknown = f"There is no command {word!r}.{_nearest(word, COMMANDS)} " if word else ""
    parser.error(f"{unknown}Start with one of {', '.join(COMMANDS)}")


def _parser(name: str, entries: Entries) -> _Parser:
    """The argparse parser of one subcommand."""
    command = COMMANDS[name]
    description = textwrap.fill(command.summary, 78)
    if command.examples:
        description += "\n\nexamples:"
        description += "".join(f"\n  torchss {name} {example}" for example in command.examples)
    file = " [FILE]" if "file" in entries else ""
    parser = _Parser(
        prog=f"torchss {name}",
        usage=f"torchss {name}{file} [options]",
        description=description,
        formatter_class=_FORMAT,
    )
    if not entries:
        return parser
    add = partial(parser.add_argument, type=_unmarked)
    add("--config", action=_InOrder, metavar="FILE", help="A YAML file with these options as keys, and file.")
    add(
        "--print-config",
        nargs="?",
        const="",
        metavar="skip_null",
        help="Print the options as YAML, and stop.",
    )
    groups = {title: parser.add_argument_group(title) for title in GROUPS}
    for key, entry in entries.items():
        group = groups[entry.metadata["group"]]
        text = _help(entry, getattr(command.options(), key))
        if key == "file":
            group.add_argument("FILE", nargs="?", type=_unmarked, help=text)
            text = argparse.SUPPRESS
            if command.leading:
                group.add_argument("SECOND", nargs="?", type=_unmarked, help=text)
        group.add_argument(
            flag(key),
            dest=key,
            action=_InOrder,
            type=_unmarked,
            nargs=_number_of_words(entry),
            metavar=entry.metadata["value"] or None,
            help=text,
        )
    return parser


def _help(entry: Field[Any], default: Any) -> str:
    text = entry.metadata["help"].replace("{estimands}", ", ".join(ESTIMANDS))
    text = text.replace("{learners}", ", ".join(LEARNERS))
    if default is not None and entry.type is not bool:
        shown = " ".join(map(str, default)) if isinstance(default, list) else default
        text += f" By default {shown}."
    return text.replace("%", "%%")  # argparse would take it for a format


def _number_of_words(entry: Field[Any]) -> Any:
    """argparse's nargs."""
    if entry.type is bool:
        return 0
    return "+" if list in kinds(entry) else None


def _unmarked(word: str) -> str:
    return word.removeprefix(_VALUE)


def _prepared(words: list[str], parser: _Parser, entries: Entries) -> list[str]:
    """The words with flags in one spelling and values marked. A flag such as --trainer.precision is added."""
    known = ["--help", "--config", "--print-config", *map(flag, entries)]
    prepared: list[str] = []
    for position, word in enumerate(words):
        typed, equals, value = word.partition("=")
        if word == "--":
            return prepared + [_VALUE + rest for rest in words[position + 1 :]]
        if not word.startswith("--") or " " in typed:
            prepared.append(word if word == "-h" else _VALUE + word)
            continue
        head, dot, inner = typed[2:].partition(".")
        spelled = flag(head) + dot + inner
        key = head.replace("-", "_")
        if dot and key in entries and dict in kinds(entries[key]):
            if spelled not in known:
                known.append(spelled)
                parser.add_argument(
                    spelled, dest=f"{key}.{inner}", action=_InOrder, type=_unmarked, help=argparse.SUPPRESS
                )
        elif not any(name.startswith(spelled) for name in known):
            near = _nearest(spelled[2:], [name[2:] for name in known], "--")
            raise InputError(f"There is no option {typed}.{near} See {parser.prog} --help.")
        prepared.append(spelled + equals + (_VALUE + value if value == "--" else value))
    return prepared


def _nearest(word: str, names: Iterable[str], prefix: str = "") -> str:
    nearest = difflib.get_close_matches(word.lower(), list(names), 1)
    return f" Did you mean {prefix}{nearest[0]}?" if nearest else ""


def _read_config(source: str, entries: Entries, values: dict[str, Any]) -> None:
    """Set the values that a config gives. The source is a file, - for standard input, or the YAML itself."""
    text = source
    path = Path(source).expanduser()
    if source == "-":
        text = sys.stdin.read()
    elif os.path.exists(path):  # noqa: PTH110  # Path.exists raises on YAML too long for a name
        try:
            text = path.read_text(encoding="utf-8-sig")
        except UnicodeError:
            raise InputError(f"{source} is not UTF-8 text. Save it as that.") from None
        values.setdefault("config", []).append(str(path))
    elif as_mapping(source) is None:
        raise InputError(f"There is no file {source}. Check the path after --config.")
    for written, node in config_entries(text, source):
        head, dot, inner = written.partition(".")
        key = head.replace("-", "_").lower()
        if key not in entries or (dot and dict not in kinds(entries[key])):
            raise InputError(f"{source} has the key {written!r}, which is no option.{_nearest(key, entries)}")
        if dot:
            _set_inside(values, f"{key}.{inner}", as_yaml(node))
        else:
            values[key] = from_node(entries[key], node)


def _set_inside(values: dict[str, Any], path: str, value: Any) -> None:
    """Set one entry of a mapping, by a path such as trainer.precision."""
    *parents, last = path.split(".")
    for key in parents:
        present = as_mapping(values[key]) if isinstance(values.get(key), str) else values.get(key)
        values[key] = present if isinstance(present, dict) else {}
        values = values[key]
    values[last] = value
