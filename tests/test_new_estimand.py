"""An estimand describes itself: one file and its export give it a flag, JSON, a report and the planner."""

import ast
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import linear_fit, simulated

import torchss
from torchss.cli.options import ESTIMANDS

PACKAGE = Path(torchss.__file__).parent

SOURCE = """
from torchss.estimands.base import Equation, Estimand, minus_identity
from torchss.estimands.description import Flag, Measure, Profile, Sentence

_HIGH_POWER = Sentence("high_power", "A power of {power} has heavy tails.")


class Moment(Estimand):
    profile = Profile("moment", "a raw moment", flags=(Flag("power", int, "K", "its order", required=True),))

    def __init__(self, power):
        self.power = power

    def equation(self, columns):
        return Equation(
            psi=lambda y, x, theta: y[:, None] ** self.power - theta,
            names=["moment"],
            start=lambda sample: (sample.weight @ sample.y**self.power)[None],
            jacobian=minus_identity,
            warnings=lambda sample: [_HIGH_POWER.warning(power=self.power)],
        )

    def describe(self, context):
        words = f"moment {self.power} of {context.outcome}"
        return Measure(words, (words,), crude="average")
"""
PROGRAM = """
import contextlib, io, sys
import torchss
from torchss.cli import main

with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
    main(["estimate", "--help"])
assert "For moment: its order." in shown.getvalue()
line = "estimate data.csv --outcome y --outcome-model linear --estimand moment".split()
assert main(line) == 2 and "torch" not in sys.modules
assert main([*line, "--power", "2", "--json", "--report", "report.html", "--save", "fit"]) == 0

result = torchss.load("fit").estimate(torchss.Moment(2))
assert abs(result.labels_needed(result.expected_width(1200)[0])[0] - 1200) <= 1
assert "Moment" in torchss.__all__
"""


def test_one_file_and_its_export_make_an_estimand(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "torchss")
    (copy / "estimands" / "moment.py").write_text(SOURCE, encoding="utf-8")
    exports = (copy / "__init__.py").read_text(encoding="utf-8")
    line = "from torchss.estimands.moment import Moment as Moment\n"
    (copy / "__init__.py").write_text(
        exports.replace("__version__ =", line + "__version__ ="), encoding="utf-8"
    )
    data = simulated(300, 0)[["x1", "y"]]
    data.to_csv(tmp_path / "data.csv", index=False)

    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "The estimand moment needs --power" in done.stderr
    printed = json.loads(done.stdout)
    (row,) = printed["results"]
    assert row["estimand"] == "moment"
    assert row["estimate"] == pytest.approx((data.y**2).mean())
    assert {"code": "high_power", "message": "A power of 2 has heavy tails."} in printed["warnings"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "What is moment 2 of y?" in page and "We estimated a raw moment" in page


def test_no_other_code_uses_a_particular_estimand():
    """The ATE is the default question, and messages may advise an estimand in words."""
    names = {kind.__name__ for kind in ESTIMANDS.values()} - {"ATE"}
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name == "estimands" or path == PACKAGE / "__init__.py":
            continue
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and "torchss" in node.module]
        used = {alias.name for node in imports for alias in node.names}
        used |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert not used & names, path


def test_a_users_subclass_is_described_by_its_names_alone(data, tmp_path):
    class Doubled(torchss.ATT):
        def transform(self, treated, control):
            return 2 * (treated - control)

    fit = linear_fit(data)
    result = fit.estimate(Doubled())
    fit.report(tmp_path / "report.html", result)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "change the Doubled of y, among the treated?" in page and "the value of ATT for y" in page
    assert "Crude" not in page and "average effect on the treated" not in page
    with pytest.raises(torchss.InputError, match="difference of means"):
        result.sensitivity()
