"""From typed words and YAML to an option's value. Its type decides, never its looks, so text stays as written."""

import re
from contextlib import suppress
from dataclasses import Field
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

import yaml

from torchss.errors import InputError

_NULL = "tag:yaml.org,2002:null"
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_EXPECTED = {int: "a whole number", float: "a number", bool: "true or false", str: "text", dict: "a mapping"}


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, which YAML 1.1 does not."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def kinds(entry: Field[Any]) -> dict[Any, Any]:
    """The types that an option allows, each with that of its items if it has any."""
    members = get_args(entry.type) if isinstance(entry.type, UnionType) else (entry.type,)
    return {get_origin(member) or member: next(iter(get_args(member)), None) for member in members}


def from_words(entry: Field[Any], words: str | list[str]) -> Any:
    allowed = kinds(entry)
    if isinstance(words, list):
        return [_scalar(entry, allowed[list], word) for word in words]
    if str in allowed:
        return words
    if NoneType in allowed and words == "null":
        return None
    if dict in allowed and (mapping := as_mapping(words)) is not None:
        return mapping
    return _scalar(entry, next(iter(allowed)), words)


def from_node(entry: Field[Any], node: yaml.Node) -> Any:
    allowed = kinds(entry)
    if node.tag == _NULL:
        return entry.default_factory()  # type: ignore[operator]
    if isinstance(node, yaml.ScalarNode):
        return from_words(entry, [node.value] if list in allowed else node.value)
    if isinstance(node, yaml.MappingNode) and dict in allowed:
        mapping = _Loader("").construct_document(node)
        if float in allowed and "class_path" not in mapping:  # for each arm a probability, or else a column
            for key, item in node.value:
                arm = as_yaml(key)
                if isinstance(item, yaml.ScalarNode) and not (
                    isinstance(mapping[arm], float) and mapping[arm] <= 1
                ):
                    mapping[arm] = item.value
        return mapping
    if list in allowed and all(isinstance(item, yaml.ScalarNode) for item in node.value):
        return from_words(entry, [item.value for item in node.value])
    raise InputError(
        f"{entry.name} cannot take the {node.id} on line {node.start_mark.line + 1} of the config. "
        "If that is a name, put it in quotes."
    )


def config_entries(text: str, name: str) -> list[tuple[str, yaml.Node]]:
    try:
        root = yaml.compose(text, _Loader)
        if isinstance(root, yaml.MappingNode):
            _Loader("").construct_document(root)  # finds a bad tag, and applies merge keys
            return [(str(key.value), node) for key, node in root.value]
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{name} is not valid YAML: {' '.join(str(error).split())}") from None
    if root is not None:
        raise InputError(f"{name} is not a YAML file of options, with lines such as 'outcome: cost'.")
    return []


def as_yaml(source: str | yaml.Node) -> Any:
    """For the arguments of other people's classes, whose types are unknown here."""
    if isinstance(source, yaml.Node):
        return _Loader("").construct_document(source)
    with suppress(yaml.YAMLError, ValueError):
        return yaml.load(source, _Loader)
    return source


def as_mapping(text: str) -> dict[Any, Any] | None:
    return value if isinstance(value := as_yaml(text), dict) else None


def as_number(text: str) -> int | float | str:
    """The number, if writing it gives the same text back: -99 is one, and 007 is not."""
    for kind in (int, float):
        with suppress(ValueError):
            if str(kind(text)) == text and text[-1].isdigit():
                return kind(text)
    return text


def _scalar(entry: Field[Any], kind: type, word: str) -> Any:
    with suppress(ValueError, KeyError):
        if kind is not dict:
            return _TRUTH[word.lower()] if kind is bool else kind(word)
    raise InputError(f"{flag(entry.name)} takes {_EXPECTED[kind]}, not {word!r}.")
