"""Imports point one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchss"
EVERYWHERE = {"errors", "runtime"}
MAY_IMPORT = {
    "io": set(),
    "data": {"io"},
    "learners": set(),
    "nuisance": {"data", "learners"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_what_comes_before_it(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    used = {name[1] for path in files for name in imports(path) if name[0] == "torchss"}
    assert files and used <= MAY_IMPORT[part] | EVERYWHERE | {part}


def test_lightning_stays_with_the_networks():
    users = [path for path in PACKAGE.rglob("*.py") if any(name[0] == "lightning" for name in imports(path))]
    assert {path.parent for path in users} == {PACKAGE / "learners" / "lightning"}
