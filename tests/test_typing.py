"""What a type checker makes of a user's script."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchss

ROOT = Path(__file__).parent.parent
MODULES = (torchss, torchss.learners, torchss.datasets)
PUBLIC = [f"{module.__name__}.{name}" for module in MODULES for name in module.__all__]
CORRECT = """\
import torchss
from torchss.learners import Linear

data = torchss.datasets.simulate(400, 4000).data
fit = torchss.fit(data, "y", "t", propensity_model=0.5, outcome_model=Linear())
result = fit.estimate(torchss.ATE())
text: str = result.summary()
first, second = torchss.load("study.torchss").estimate([torchss.ATT(), torchss.QTE([0.25, 0.5])])
width: float = first.conf_int(level=0.9)[0, 1] - second.arms[1].estimate[0]
"""
SCRIPTS = {
    "correct": CORRECT,
    "misspelt": CORRECT + "torchss.ATEE()\nresult.sumary()\n",
    "revealed": "import torchss\n" + "".join(f"reveal_type({name})\n" for name in PUBLIC),
}


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    """For each script, mypy's (line, severity, text). Other packages' types are left out, which saves a minute."""
    folder = tmp_path_factory.mktemp("scripts")
    for name, script in SCRIPTS.items():
        (folder / f"{name}.py").write_text(script, encoding="utf-8")
    flags = ["--no-pretty", "--no-color-output", "--no-site-packages", f"--cache-dir={folder / 'cache'}"]
    command = [sys.executable, "-m", "mypy", *flags, *folder.glob("*.py")]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert "3 source files" in run.stdout, run.stdout + run.stderr
    return {name: re.findall(rf"\b{name}\.py:(\d+): (\w+): (.*)", run.stdout) for name in SCRIPTS}


def test_a_correct_script_passes(messages):
    assert messages["correct"] == []


@pytest.mark.parametrize("typo", ["ATEE", "sumary"])
def test_a_misspelt_name_is_caught(messages, typo):
    errors = [text for _, severity, text in messages["misspelt"] if severity == "error"]
    assert any(f'has no attribute "{typo}"' in text for text in errors), errors


def test_no_public_name_is_any(messages):
    assert [severity for _, severity, _ in messages["revealed"]] == ["note"] * len(PUBLIC), messages[
        "revealed"
    ]
    types = {PUBLIC[int(line) - 2]: text for line, _, text in messages["revealed"]}
    assert [name for name, text in types.items() if text == 'Revealed type is "Any"'] == []
