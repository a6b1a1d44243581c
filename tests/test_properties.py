"""What must hold for any input of a kind. Hypothesis draws the same examples on every run."""

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from conftest import assert_same, linear_fit, simulated
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.configuration import set_hypothesis_home_dir
from test_files import TABLE, read

import torchss

set_hypothesis_home_dir(Path(gettempdir(), "torchss-hypothesis"))  # its caches would litter the repository
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=8)
pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")  # small samples are quick

ESTIMANDS = [torchss.ATE(), torchss.QTE(0.5), torchss.LinearRegression(["x1"])]


@settings(seeded, max_examples=40)
@given(
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    missing=st.sampled_from(["", ".", "NA", "N/A", "#N/A", "NaN", "null", "<NA>", "\\N"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    declared=st.booleans(),
)
def test_a_table_survives_any_locale(
    tmp_path_factory, delimiter, decimal, encoding, missing, newline, declared
):
    data = TABLE[100:200].reset_index(drop=True).rename(columns={"x3": "größe"})
    path = tmp_path_factory.getbasetemp() / "locale.csv"
    locale = {"decimal": decimal, "encoding": encoding}
    data.to_csv(path, index=False, sep=delimiter, na_rep=missing, lineterminator=newline, **locale)
    source = torchss.File(path, delimiter=delimiter, **locale) if declared else path
    pd.testing.assert_frame_equal(read(source), data, check_dtype=False, check_exact=True)


@cache
def registry(clustered):
    """Labeled rows, unlabeled rows, the design, and the results with all the rows in one piece."""
    data = simulated(150, 400)
    design = {"cluster": "ward", "weights": "w"} if clustered else {}
    if clustered:  # every ward has rows in every large part
        data = data.assign(ward=data.index % 50, w=1 + data.index % 3)
    labeled = data[:150]
    unlabeled = data[150:].drop(columns="y")
    design = design | {"n_folds": 2}
    with patch("torchss.data.unlabeled.shards.SAMPLE_ROWS", 100):
        return (
            labeled,
            unlabeled,
            design,
            linear_fit(labeled, unlabeled=unlabeled, **design).estimate(ESTIMANDS),
        )


@settings(seeded, max_examples=5)
@given(
    cuts=st.sets(st.integers(1, 399), max_size=5), group_rows=st.integers(20, 400), clustered=st.booleans()
)
def test_sums_ignore_chunking(cuts, group_rows, clustered):
    labeled, unlabeled, design, expected = registry(clustered)
    # A sample smaller than the source makes every estimate read the parts.
    with TemporaryDirectory() as folder, patch("torchss.data.unlabeled.shards.SAMPLE_ROWS", 100):
        for index, rows in enumerate(np.split(np.arange(400), sorted(cuts))):
            path = Path(folder, f"{index}.parquet")
            unlabeled.iloc[rows].to_parquet(path, index=False, row_group_size=group_rows)
        results = linear_fit(labeled, unlabeled=folder, **design).estimate(ESTIMANDS)
    for result, whole in zip(results, expected, strict=True):
        assert_same(result, whole)


@seeded
@given(
    sizes=st.lists(st.integers(1, 12), min_size=25, max_size=50),
    n_folds=st.integers(2, 6),
    seed=st.integers(0, 2**16),
    named=st.booleans(),
)
def test_folds_keep_clusters_whole(sizes, n_folds, seed, named):
    random = np.random.default_rng(seed)
    ward = pd.Series(random.permutation(np.repeat(np.arange(len(sizes)), np.add(sizes, 1))))
    data = simulated(len(ward), 0, seed, outcome="d").assign(
        ward=ward.map("ward {}".format) if named else ward
    )
    data = data.assign(t=data.index % 2, y=data.y.mask(random.random(len(data)) < 0.2))
    assume(data.groupby("t").y.count().min() >= 15)
    fit = linear_fit(data, propensity_model=0.5, cluster="ward", n_folds=n_folds, n_repeats=2, seed=seed)
    for repeat in range(2):
        fold = fit.predictions(repeat)["fold"]
        assert list(fold.index) == list(data.dropna().index)
        assert fold.nunique() == n_folds
        assert (fold.groupby(ward).nunique() == 1).all()


@pytest.mark.parametrize("arms", [(2, 1), ("placebo", "drug"), (False, True)])
def test_swapping_the_control_negates_the_effect(arms):
    data = simulated(200, 200)
    data = data.assign(t=data.t.map(dict(enumerate(arms))), fold=data.index % 2)
    estimands = [*ESTIMANDS, torchss.CDF([-1, 0]), torchss.CVaR(0.5), torchss.Subgroups("x1", [0])]
    results = [linear_fit(data, control=arm, folds="fold").estimate(estimands) for arm in arms]
    for forward, backward in zip(*results, strict=True):
        np.testing.assert_allclose(backward.estimate, -forward.estimate, atol=1e-6)
        np.testing.assert_allclose(backward.cov, forward.cov, atol=1e-6)
        np.testing.assert_allclose(backward.conf_int(), -forward.conf_int()[:, ::-1], atol=1e-6)
