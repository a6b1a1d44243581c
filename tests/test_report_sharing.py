"""What a report shows to others: nothing of single rows if so asked, and what a journal needs."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from conftest import linear_fit, simulated
from matplotlib.text import Text
from test_report import Page, figures

import torchss
from torchss.api.fitted import contents_of
from torchss.cli import main
from torchss.display.report import page as page_module
from torchss.errors import note, warning

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
MARKS = r"zq|7,?771|8,?881|9,?991"


@pytest.fixture(autouse=True)
def drawn(monkeypatch):
    """The text of every figure, which is collected in place of drawing it."""
    texts = []
    monkeypatch.setattr(
        page_module, "render", lambda figure, _: texts.extend(t.get_text() for t in figure.findobj(Text))
    )
    return texts


def written(fit, folder, *estimands, **options):
    fit.report(folder / "r.html", *estimands, **options)
    return Page(folder / "r.html")


def test_no_planted_value_reaches_a_report_without_rows(tmp_path, drawn):
    data = simulated(200, 200)
    rows = np.arange(len(data))
    labeled = data.index[data.y.notna()]
    data = data.assign(mrn=[f"zqkey{k}" for k in rows], ward=[f"zqward{k % 25}" for k in rows], tied=7771.0)
    data = data.assign(ward_name=data.ward + "n", site=np.resize(["north", "south"], len(data)), once=np.nan)
    data.loc[labeled[5], ["site", "once", "y"]] = ["zqsite", 8881, 9991]
    data.loc[labeled[6], "tied"] = 7772
    sheet = data.loc[labeled, ["mrn", "y"]].assign(review="yes")
    sheet.loc[labeled[:3], "y"] = np.nan
    path = tmp_path / "data.csv"
    path.write_text(data.drop(columns="y").to_csv(index=False) + "\nSource: zqfooter\n")
    fit = linear_fit(path, labels=pd.concat([sheet, sheet[-2:]]), key="mrn", cluster="ward")
    study = contents_of(fit).study
    study.notes.append("Skipped zqnote.")
    later = [warning("recorded", text="zqold"), warning("added_later", template="{x}", x="zqnew")]
    study.findings.extend([*later, note("zero_weights", rows=["zqrow"], column="w", template="{rows}")])
    fit = torchss.Fit(type(contents_of(fit))(**contents_of(fit).__getstate__()))
    result = fit.estimate(torchss.ATE())

    whole = written(fit, tmp_path, result).text
    for mark in ("zqkey", "zqward", "zqsite", "zqnote", "zqold", "zqnew", "zqrow", "7,771", "8,881", "9,991"):
        assert mark in whole
    drawn.clear()
    bare = written(fit, tmp_path, result, row_level=False)
    assert re.findall(f".{{0,60}}(?:{MARKS}).{{0,20}}", bare.text + " ".join(drawn)) == []
    assert "added_later" in bare.text and "site = north" in bare.text and drawn


@pytest.mark.parametrize("kind", ["censored", "treatment"])
def test_no_planted_value_reaches_the_report_of_another_design_with_streamed_rows(kind, tmp_path, drawn):
    data = simulated(600, 0)
    rows = np.arange(len(data))
    data = data.assign(mrn=[f"zqkey{k}" for k in rows], ward=[f"zqward{k % 25}" for k in rows])
    data = data.assign(y=data.y.abs(), site=np.resize(["north", "south"], len(data)))
    data.loc[[5, 500], ["site", "x1", "y"]] = ["zqsite", 8881, 9991]
    if kind == "censored":
        data["end"] = np.resize(["died", "died", "alive"], len(data))
        options = {"status": "end", "event": "died", "horizon": 1.0}
        reviewed = ["y", "end"]
    else:
        options = {"expensive": "treatment"}
        reviewed = ["t"]
    sheet = data[["mrn", *reviewed]][:250].assign(review="yes")
    sheet.loc[:2, reviewed] = np.nan
    data = data.drop(columns=reviewed)
    data[300:].to_csv(tmp_path / "rest.csv", index=False)
    options |= {"labels": sheet, "key": "mrn", "cluster": "ward", "unlabeled": tmp_path / "rest.csv"}
    fit = linear_fit(data[:300], **options)
    assert "zqkey" in written(fit, tmp_path).text
    drawn.clear()
    bare = written(fit, tmp_path, row_level=False)
    assert re.findall(f".{{0,60}}(?:{MARKS}).{{0,20}}", bare.text + " ".join(drawn)) == []


def test_small_groups_and_tied_quantiles_are_withheld(tmp_path):
    data = simulated(300, 0)
    data["g"] = np.resize(["a", "b"], len(data))
    data.loc[data.groupby("t").head(2).index, "g"] = "zqgroup"
    data.loc[data.y.between(*data.y.quantile([0.15, 0.85])), "y"] = data.y.median()
    data["y"] += 7771 - data.y.median()
    fit = linear_fit(data)
    results = fit.estimate([torchss.Subgroups("g"), torchss.QTE(0.5)])
    assert "zqgroup" in written(fit, tmp_path, results).text
    bare = written(fit, tmp_path, results, row_level=False).text
    assert "zq" not in bare and "Withheld: 1 of 3" in bare and "Withheld: 1 of 1" in bare


def test_the_baseline_table_describes_everyone(tmp_path):
    data = simulated(200, 300).assign(sex=np.resize(["f", "m", "m"], 500))
    data.loc[data.index[data.y.isna()][:60], "t"] = np.nan
    page = written(linear_fit(data), tmp_path)
    groups = [data[data.t == 0], data[data.t == 1], data[data.t.isna()], data]
    for index, rows in enumerate(groups):
        women = rows.sex == "f"
        assert figures(page.row("x1")[index]) == pytest.approx([rows.x1.mean(), rows.x1.std()], abs=0.051)
        assert page.row("sex = f")[index] == f"{women.sum()} ({women.mean():.1%})"
        share = page.row("Labeled rows, which have an outcome")[index]
        assert share == f"{rows.y.count()} ({rows.y.notna().mean():.1%})"


def test_the_call_repeats_the_analysis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = simulated(200, 200).assign(t=np.resize(["none", "letter", "call"], 400))
    data.to_csv("trial.csv", sep=";", index=False)
    known = {"letter": 1 / 3, "call": np.float64(1 / 3)}
    fit = linear_fit(torchss.File("trial.csv", delimiter=";"), propensity_model=known, control="none", seed=4)
    asked = [torchss.QTE([0.25, 0.5]), torchss.Subgroups("x1", cuts=[0]), torchss.LinearRegression(["x1"])]
    asked += [torchss.CDF([0.5]), torchss.ATT()]
    results = [fit.estimate(torchss.ATE(), arm="call"), *fit.estimate(asked)]
    fit.report("r.html", results, names={"y": "Cost", "t": "Reminder", "x1": "Age"}, row_level=False)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    scope = {}
    exec(html.unescape(re.search(r'<pre id="repeat">(.*?)</pre>', page, re.DOTALL)[1]), scope)
    for first, second in zip(results, scope["results"], strict=True):
        np.testing.assert_array_equal(first.conf_int(), second.conf_int())
    assert (tmp_path / "repeated.html").read_text(encoding="utf-8") == page
    methods = re.search(r'<p id="methods">(.*?)</p>', page)[1]
    assert "randomized" in methods and "Age" in methods and not re.search(r"\w=|[{}]|None|\bx1\b", methods)
    assert "The effect of Reminder on Cost" in page


def test_the_command_takes_names(tmp_path):
    simulated(100, 0).to_csv(tmp_path / "d.csv", index=False)
    words = ["estimate", str(tmp_path / "d.csv"), "--outcome", "y", "--outcome-model", "linear"]
    assert main([*words, "--report", str(tmp_path / "r.html"), "--display-names.y", "Yearly cost"]) == 0
    assert "Estimates for Yearly cost" in Page(tmp_path / "r.html").text


def test_print_and_notebooks_show_the_interval():
    fit = linear_fit(simulated(200, 0).assign(t=np.resize(["a", "b" * 90, "<i>"], 200)), control="a")
    result = fit.estimate(torchss.ATE())
    with pd.option_context("display.width", 20, "display.max_columns", 2, "display.max_rows", 1):
        lines = str(result).splitlines()
    limits = [[float(word) for word in line.split()[-3:-1]] for line in lines[-2:]]
    np.testing.assert_allclose(limits, result.conf_int(), atol=0.006)
    for shown in (fit, result, result.sensitivity()):
        assert "&lt;i&gt;" in shown._repr_html_() and not re.search(r"\.\d{6}", shown._repr_html_())
