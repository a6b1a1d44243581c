"""The link between one class and one kind of record."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Layout:
    """`write` gives the stored fields of an object of `cls`, and `read` takes them as keywords and builds it."""

    kind: str
    cls: type
    write: Callable[[Any], dict[str, Any]]
    read: Callable[..., Any]


def by_fields(kind: str, cls: type, names: str, /, **renamed: str) -> Layout:
    """For a dataclass. `names` are stored as they are, and each keyword is the stored name of an attribute.

    A field with `compare=False` is a cache, and is not stored.
    """
    attributes = {name: name for name in names.split()} | renamed
    if set(attributes.values()) != {entry.name for entry in fields(cls) if entry.compare}:
        raise TypeError(f"The layout {kind!r} does not store exactly the fields of {cls.__name__}.")
    return Layout(
        kind,
        cls,
        write=lambda value: {name: getattr(value, attribute) for name, attribute in attributes.items()},
        read=lambda **stored: cls(**{attribute: stored[name] for name, attribute in attributes.items()}),
    )
