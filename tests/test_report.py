import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from conftest import linear_fit, simulated

import torchss

HOSTILE = '<script>alert("$x^_$")</script> 体重'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = set()
        self.links = []
        self.text = ""
        self.rows = []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data
        if self.rows and data.strip() and self.lasttag in ("th", "td"):
            self.rows[-1].append(data)

    def row(self, label):
        return next(row[1:] for row in self.rows if row[0] == label)


def report(fit, folder, *estimands, **options):
    fit.report(folder / "report.html", *estimands, **options)
    return Page(folder / "report.html")


def figures(text):
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", text.replace("−", "-"))]


def test_the_report_is_complete_and_self_contained(network_fit, tmp_path):
    ate = network_fit.estimate(torchss.ATE())
    network_fit.report(tmp_path / "report.html", [ate, torchss.QTE([0.25, 0.5, 0.75])])
    page = Page(tmp_path / "report.html")
    assert len(page.links) == 8 and all(link.startswith("data:image/png") for link in page.links)
    for text in (
        f"{ate.estimate[0]:.2f}",
        "QTE(0.75)",
        "narrower",
        "confounding",
        "Calibration",
        "lightning 2",
        "seed=0",
    ):
        assert text in page.text
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_users_text_stays_text(data, tmp_path):
    names = {"y": HOSTILE, "t": "<b>$t$", "x1": "_$a_$ {{ 7 * 7 }}"}
    data = data.assign(t=data.t.map({0: "<i>$", 1: r"$\nosuch$"})).rename(columns=names)
    fit = linear_fit(data, HOSTILE, "<b>$t$", control="<i>$")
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


def test_the_baseline_table_and_crude_estimate_are_those_of_the_users_columns(data, tmp_path):
    random = np.random.default_rng(0)
    data = data.assign(
        w=random.uniform(1, 3, len(data)),
        x2=data.x2.mask(data.index % 7 == 0),
        sex=random.choice(["f", "m"], len(data)),
        seen=pd.Timestamp("2020-03-01") + pd.to_timedelta(random.integers(0, 9, len(data)), "D"),
        vector=list(random.normal(size=(len(data), 3))),
    )
    fit = linear_fit(data, weights="w")
    page = report(fit, tmp_path)
    labeled = data.dropna(subset="y")
    labeled = labeled.assign(p=fit.predictions()["propensity[1]"].clip(0.01, 0.99).to_numpy())
    arms = [labeled[labeled.t == arm] for arm in (0, 1)]
    means = []
    variances = []
    balanced = []
    for arm, rows in enumerate(arms):
        everyone = data[data.t == arm]
        seen = everyone.dropna(subset="x2")
        women = everyone.sex == "f"
        means.append(np.average(seen.x2, weights=seen.w))
        variances.append(np.cov(seen.x2, aweights=seen.w))
        seen = rows.dropna(subset="x2")
        balanced.append(np.average(seen.x2, weights=seen.w / (seen.p if arm else 1 - seen.p)))
        assert figures(page.row("x2")[arm]) == pytest.approx([means[-1], variances[-1] ** 0.5], abs=0.051)
        assert page.row("sex = f")[arm] == f"{np.average(women, weights=everyone.w):.1%}"
        assert page.row("x2: missing")[arm] == f"{np.average(everyone.x2.isna(), weights=everyone.w):.1%}"
    gaps = np.diff([means, balanced]).ravel() / np.mean(variances) ** 0.5
    assert figures(" ".join(page.row("x2")[3:])) == pytest.approx(gaps, abs=0.0051)
    assert page.row("seen")[0].startswith("2020-03-0") and page.row("vector (3 numbers; largest SMD)")
    crude = np.diff([np.average(rows.y, weights=rows.w) for rows in arms])[0]
    error = sum(np.square(r.w * (r.y - np.average(r.y, weights=r.w)) / r.w.sum()).sum() for r in arms) ** 0.5
    assert figures(page.row("ATE")[2]) == pytest.approx(crude + np.array([0, -1.96, 1.96]) * error, abs=0.006)
    assert "weighted by w" in page.text and "Missing values of x2 (129 records)" in page.text


def test_risks_are_in_points_and_ratios_on_their_own_scale(data, tmp_path):
    fit = linear_fit(data.assign(y=(data.y > data.y.median()).where(data.y.notna())))
    ate, ratio = fit.estimate([torchss.ATE(), torchss.RiskRatio()])
    text = report(fit, tmp_path, [ate, ratio]).text
    assert f"risk of y is an estimated {100 * ate.estimate[0]:.1f} percentage points higher" in text
    assert f"multiplied by an estimated {np.exp(ratio.estimate[0]):.2f}" in text
    assert not any(word in text for word in ("Kallus", "clusters of", "Missing values"))


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_rows_count_from_one_and_can_be_left_out(data, tmp_path):
    position = data.y.first_valid_index()
    data.loc[position, "y"] = 98765
    fit = linear_fit(data)
    whole = report(fit, tmp_path)
    bare = report(fit, tmp_path, row_level=False)
    assert fit.diagnostics().influence.index[0] == position
    assert f"data row {position + 1} " in whole.text and [
        row[0] for row in whole.rows if "98,765" in row
    ] == [str(position + 1)]
    assert "One row dominates" in bare.text and not re.search(r"data row \d|98,765", bare.text)
    assert len(bare.links) == len(whole.links) - 3
    propensity = fit.predictions()["propensity[1]"]
    arm = data.t[data.y.notna()].to_numpy()
    medians = [float(row[6]) for row in whole.rows if len(row) == 10 and row[0] == "1"]
    assert medians == pytest.approx(propensity.groupby(arm).median().tolist(), abs=1e-3)


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_many_covariates_are_folded_and_the_methods_follow_the_design(tmp_path):
    data = simulated(200, 200, p=60).assign(ward=lambda rows: rows.index % 40, rho=0.5)
    page = report(linear_fit(data, cluster="ward", labeling="rho", propensity_model=0.5, n_folds=3), tmp_path)
    assert "The other 20 covariates" in page.text and all(page.row(f"x{k}") for k in range(1, 61))
    for text in (
        "3 folds of whole clusters",
        "40 clusters of ward",
        "analysed as randomized",
        "labeled (rho)",
        "Bell RM",
    ):
        assert text in page.text
    assert "random sample of all" not in page.text
