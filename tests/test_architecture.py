"""Imports point one way, private members stay private, and findings have sentences."""

import ast
import graphlib
import re
import sys
import tomllib
from pathlib import Path

import pytest

from torchss.display.sentences import TEMPLATES

PACKAGE = Path(__file__).parents[1] / "torchss"
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}
MAY_IMPORT = {
    "errors": "",
    "datasets": "errors",
    "runtime": "errors",
    "io": "errors runtime",
    "data": "errors runtime io",
    "learners": "errors runtime data",
    "nuisance": "errors runtime data learners",
    "estimands": "errors io data",
    "inference": "errors runtime data learners nuisance estimands",
    "results": "errors data estimands inference",
    "selection": "errors runtime data nuisance inference results",
    "diagnostics": "errors data nuisance",
    "display": "errors data nuisance results diagnostics",
    "storage": "errors runtime io data learners nuisance",
    "api": "errors runtime io data learners nuisance estimands inference results selection diagnostics "
    "display storage",
    "cli": "errors runtime io data learners nuisance estimands diagnostics display api",
    "__main__": "cli",
}


def imports(tree):
    """Every imported module, those inside functions or behind TYPE_CHECKING included."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in TREES else node.module for name in names)


def folder(module):
    return module.split(".")[1]


# The package's own __init__ imports nothing until a public name is used.
GRAPH = {
    module: {name for name in imports(tree) if name.startswith("torchss.")}
    for module, tree in TREES.items()
    if module != "torchss"
}


def test_every_folder_has_its_place():
    assert set(map(folder, GRAPH)) == set(MAY_IMPORT)
    graphlib.TopologicalSorter({name: allowed.split() for name, allowed in MAY_IMPORT.items()}).prepare()


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_folder_imports_only_what_comes_before_it(part):
    used = {folder(name) for module, names in GRAPH.items() if folder(module) == part for name in names}
    assert used <= {part, *MAY_IMPORT[part].split()}


def test_no_files_import_each_other():
    graphlib.TopologicalSorter(GRAPH).prepare()  # raises CycleError, naming the files


def test_the_engine_knows_no_particular_estimand_or_learner():
    used = {name for module, names in GRAPH.items() if folder(module) == "inference" for name in names}
    assert {name for name in used if folder(name) in ("estimands", "learners")} <= {
        "torchss.estimands.base",
        "torchss.estimands.columns",
        "torchss.estimands.supplied",
        "torchss.estimands.censored",  # what any ψ may ask of a censored time
        "torchss.estimands.density",  # the window of any ψ with jumps
        "torchss.learners.models",
    }


@pytest.mark.parametrize(("package", "home"), [("lightning", "torchss.learners.lightning.")])
def test_a_heavy_package_stays_in_one_folder(package, home):
    users = [
        module for module, tree in TREES.items() if any(n.split(".")[0] == package for n in imports(tree))
    ]
    assert users and all(module.startswith(home) for module in users)


def test_files_and_tables_are_read_without_torch():
    for module, tree in TREES.items():
        if module.startswith(("torchss.io", "torchss.data.")):
            assert "torch" not in {name.split(".")[0] for name in imports(tree)}, module


def test_no_module_reaches_into_the_private_members_of_another():
    def is_private(name):
        return name.startswith("_") and not name.endswith("__")

    for module, tree in TREES.items():
        nodes = list(ast.walk(tree))
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        stored = [node for node in nodes if isinstance(getattr(node, "ctx", None), ast.Store)]
        defined |= {getattr(node, "id", None) or getattr(node, "attr", None) for node in stored}
        used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
        assert set(filter(is_private, used - defined)) <= {"_getframe"}, module


def test_every_finding_has_a_sentence_and_every_sentence_a_finding():
    nodes = [node for module, tree in TREES.items() if "sentences" not in module for node in ast.walk(tree)]
    calls = [n for n in nodes if isinstance(n, ast.Call) and getattr(n.func, "id", "") in ("warning", "note")]
    assert {call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)} <= set(TEMPLATES)
    assert set(TEMPLATES) <= {node.value for node in nodes if isinstance(node, ast.Constant)}


@pytest.mark.parametrize(("part", "extras"), [("torchss", ["delta", "spss"]), ("tests", ["dev"])])
def test_every_imported_package_is_declared(part, extras):
    root = PACKAGE.parent
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]

    def declared(requirements):
        for name, inner in (re.match(r"([\w-]+)(?:\[(.*)\])?", line).groups() for line in requirements):
            yield name.replace("-", "_")
            for extra in inner.split(",") if name == "torchss" else ():
                yield from declared(project["optional-dependencies"][extra])

    paths = list((root / part).rglob("*.py"))
    used = set()
    for text in (path.read_text(encoding="utf-8") for path in paths):
        used |= {name.split(".")[0] for name in imports(ast.parse(text))}
        used |= set(re.findall(r'importorskip\("(\w+)', text))
    used -= {*sys.stdlib_module_names, "experiments", *(path.stem for path in paths if part == "tests")}
    packages = {"sklearn": "scikit_learn", "yaml": "pyyaml", "ppi_py": "ppi_python", "distributed": "dask"}
    available = set(declared([*project["dependencies"], f"torchss[{','.join(extras)}]"]))
    assert {packages.get(name, name) for name in used} <= available


def test_the_experiments_use_public_names_only():
    for path in (PACKAGE.parent / "experiments").glob("*.py"):
        used = {
            name
            for name in imports(ast.parse(path.read_text(encoding="utf-8")))
            if name.startswith("torchss")
        }
        assert used <= {"torchss", "torchss.learners", "torchss.datasets"}, path.name
