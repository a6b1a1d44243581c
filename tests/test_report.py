import re
from html.parser import HTMLParser

import pytest
from conftest import linear_fit

import torchss

HOSTILE = '<script>alert("$x^_$")</script> 体重'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_complete_and_self_contained(network_fit, tmp_path):
    ate = network_fit.estimate(torchss.ATE())
    network_fit.report(tmp_path / "report.html", [ate, torchss.QTE([0.25, 0.5, 0.75])])
    page = Page(tmp_path / "report.html")
    assert len(page.links) == 8 and all(link.startswith("data:image/png") for link in page.links)
    for text in (
        f"{ate.estimate[0]:.3f}",
        "QTE(0.75)",
        "narrower",
        "confounding",
        "Calibration",
        "lightning 2",
        "seed0",
    ):
        assert text in page.text
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_users_text_stays_text(data, tmp_path):
    names = {"y": HOSTILE, "t": "<b>$t$", "x1": "_$a_$ {{ 7 * 7 }}"}
    data = data.assign(t=data.t.map({0: "<i>$", 1: r"$\nosuch$"})).rename(columns=names)
    fit = linear_fit(data, HOSTILE, "<b>$t$")
    fit.report(tmp_path / "report.html", torchss.LinearRegression([names["x1"]]))
    page = Page(tmp_path / "report.html")
    assert not {"script", "i"} & page.tags
    assert all(name in page.text for name in names.values())
    assert not re.search("<(script|i)>", fit.diagnostics()._repr_html_())


def test_a_report_without_treatment_or_covariates(data, tmp_path):
    linear_fit(data[["y"]], treatment=None).report(tmp_path / "report.html")
    assert "confounding" not in Page(tmp_path / "report.html").text


def test_refusals(data, tmp_path):
    fit = linear_fit(data)
    with pytest.raises(torchss.InputError, match="folder is missing"):
        fit.report(tmp_path / "absent" / "report.html")
    with pytest.raises(torchss.InputError, match="another fit"):
        fit.report(tmp_path / "report.html", linear_fit(data, seed=1).estimate(torchss.ATE()))
