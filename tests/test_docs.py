"""The code in the README, the docs and the docstrings runs, and the reference names everything public."""

import doctest
import inspect
import re
import shlex
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path

import pytest
import torch
from conftest import linear_fit, set_default_learner, simulated
from quotations import assert_quotes

import torchss
from torchss.cli import main
from torchss.cli.parser import parse

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {
    name: getattr(module, name)
    for module in (torchss, torchss.learners, torchss.datasets)
    for name in module.__all__
}
pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


def run_command(line):
    words = shlex.split(line, comments=True)
    if words[:1] == ["torchss"]:
        assert main(words[1:]) == (2 if "exit status 2" in line else 0), line
    elif words[:2] == ["srun", "torchss"]:  # there is no cluster to run it on
        parse(words[2:])
    elif words[:2] == ["python", "-m"]:  # the experiments take hours
        source = (ROOT / f"{words[2].replace('.', '/')}.py").read_text(encoding="utf-8")
        for word in words[3:]:
            assert not word.startswith("--") or word == "--config" or f"{word[2:]}:" in source, line
            assert not word.startswith("configs/") or (ROOT / word).exists(), line


def count_trainings(monkeypatch):
    """A list that grows whenever Lightning trains a network."""
    trainer = import_module("torchss.learners.lightning.trainer")
    build_trainer = trainer.build_trainer
    trainings = []

    def counted(*arguments):
        trainings.append(1)
        return build_trainer(*arguments)

    monkeypatch.setattr(trainer, "build_trainer", counted)
    return trainings


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda path: path.name)
def test_code_runs(page, capsys, monkeypatch):
    """A block that opens with a file name is written to that file, and a text block quotes the output so far."""
    if not any(language == "text" for language, _ in blocks(page)):
        # No figure is quoted, so the page only has to run.
        set_default_learner(monkeypatch, torchss.learners.Networks(effort=0.1))
    if page.name == "text.md":
        import_module("tiny_transformer").save_tiny_bert(Path("all-MiniLM-L6-v2"))
    trainings = count_trainings(monkeypatch)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "bash":
            for line in code.replace("\\\n", " ").splitlines():
                run_command(line)
        else:
            assert_quotes(code, "".join(capsys.readouterr()), is_exact=not trainings)


TABLE = "estimate std_error ci_lower ci_upper p_value\n"


@pytest.mark.parametrize(
    ("quoted", "printed", "is_exact", "agrees"),
    [
        ("risk 0.125 of 1,800", "a risk 0.126 of 1,800 rows", True, True),
        ("risk 0.125", "risk 0.127", True, False),
        ("800 labels", "801 labels", True, False),
        ("risk 0.125", "rate 0.125", False, False),
        ("34% narrower", "40% narrower", False, True),
        ("34% narrower", "44% narrower", False, False),
        ("first 1\n...\nlast 3", "first 1\nsecond 2\nlast 3", True, True),
        ("last 3\n...\nfirst 1", "first 1\nsecond 2\nlast 3", True, False),
        (TABLE + "ATE 0.1 0.5 -0.9 1.1 0.84", TABLE + "ATE -0.3 0.55 -1.3 0.7 0.55", False, True),
        (TABLE + "ATE 9.0 0.5 8.0 10.0 <0.0001", TABLE + "ATE 9.6 0.5 8.6 10.6 <0.0001", False, False),
        (TABLE + "ATE 9.0 0.5 8.0 10.0 <0.0001", TABLE + "ATE 9.0 0.7 7.6 10.4 <0.0001", False, False),
    ],
)
def test_the_tolerance_of_quoted_output(quoted, printed, is_exact, agrees):
    with nullcontext() if agrees else pytest.raises(AssertionError):
        assert_quotes(quoted, printed, is_exact)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
    assert page == PAGES[0] or page.relative_to(ROOT).as_posix() in PAGES[0].read_text(encoding="utf-8")


def guides():
    """The tutorial, and the pages in the README's table of guides."""
    readme = PAGES[0].read_text(encoding="utf-8")
    table = readme.partition("| Guide |")[2].partition("| Reference |")[0]
    return [ROOT / path for path in ["docs/tutorial.md", *re.findall(r"\((docs/\w+\.md)\)", table)]]


@pytest.mark.parametrize("page", guides(), ids=lambda path: path.name)
def test_a_guide_opens_with_a_question_and_an_example_and_has_no_symbols(page):
    text = page.read_text(encoding="utf-8")
    assert "?" in text.split("\n\n")[1]
    assert "text" in [language for language, _ in blocks(page)[1:3]]
    assert not re.search("[α-ω]", text)


def test_docstring_examples(network_fit):
    data = simulated()
    binary_fit = linear_fit(data.assign(y=(data.y > 0).where(data.y.notna()).astype(float)))
    offer_fit = linear_fit(data.assign(took_part=data.t * (data.index % 2)), surrogates=["took_part"])
    names = PUBLIC | {
        "offer_fit": offer_fit,
        "torchss": torchss,
        "torch": torch,
        "fit": network_fit,
        "binary_fit": binary_fit,
    }
    runner = doctest.DocTestRunner()
    for name, value in PUBLIC.items():
        if not inspect.ismodule(value):
            assert value.__doc__, name
            for test in doctest.DocTestFinder().find(value, name, globs=names):
                runner.run(test)
    assert runner.tries > 30 and not runner.failures


@pytest.mark.parametrize("name", PUBLIC)
def test_the_reference_covers(name):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    value = PUBLIC[name]
    expected = [name]
    if value in (torchss.Fit, torchss.Result, torchss.Sensitivity, torchss.Diagnostics):
        expected += dir(value) + list(getattr(value, "__annotations__", ()))
    elif callable(value) and not (inspect.isclass(value) and issubclass(value, Exception)):
        expected += inspect.signature(value).parameters
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]*)`", reference))))
    assert {word for word in expected if not word.startswith("_")} <= quoted
