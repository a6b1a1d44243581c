"""The oldest dependencies: print what `make test` installs, with each package pinned to its lower bound."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def pinned(requirements: list[str]) -> Iterator[str]:
    """Each requirement as name==bound, with the project's own extras replaced by what they list."""
    for requirement in requirements:
        own = re.fullmatch(rf"{PROJECT['name']}\[(.+)\]", requirement)
        if own:
            for extra in own[1].split(","):
                yield from pinned(PROJECT["optional-dependencies"][extra.strip()])
            continue
        bounded = re.match(r"([^<>=]+)>=([^,]+)", requirement)
        if bounded is None:
            raise SystemExit(f"Give {requirement!r} a lower bound in pyproject.toml.")
        yield f"{bounded[1]}=={bounded[2]}"


if __name__ == "__main__":
    print("\n".join(pinned(PROJECT["dependencies"] + PROJECT["optional-dependencies"]["dev"])))
