"""Whatever takes or returns one value for each row respects the pandas index."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchss
from torchss.learners import Linear

pytestmark = pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")

N = 200
DATA = torchss.datasets.simulate(80, N - 80, p=2, seed=0).data.sample(
    frac=1, random_state=0, ignore_index=True
)
SHUFFLED = np.random.default_rng(0).permutation(3 * N)[:N]
INDEXES = {
    "filtered": pd.Index(SHUFFLED),
    "repeated": pd.Index(SHUFFLED % 7),
    "text": pd.Index([f"MRN{number}" for number in SHUFFLED], name="record"),
    "levels": pd.MultiIndex.from_arrays(
        [pd.Categorical(SHUFFLED % 3), pd.date_range("2020", periods=N, tz="UTC")]
    ),
}


def fit(data, **options):
    return torchss.fit(data, "y", "t", **{"propensity_model": 0.5, "outcome_model": Linear()} | options)


def tables(fitted):
    return [fitted.predictions(), fitted.diagnostics().influence]


@pytest.fixture(scope="module")
def plain():
    return fit(DATA)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_values_come_back_under_the_index_after_saving(plain, index, tmp_path):
    data = DATA.set_axis(index)
    fit(data).save(tmp_path / "fit")
    loaded = torchss.load(tmp_path / "fit")
    plan = loaded.choose_labels(20)
    expected = plain.choose_labels(20)
    np.testing.assert_allclose(data.assign(rho=plan["labeling"])["rho"], expected["labeling"])
    np.testing.assert_array_equal(data[plan["chosen"]], DATA[expected["chosen"]])
    result = loaded.estimate(torchss.ATE())
    pd.testing.assert_frame_equal(
        result.influence(by_position=True), plain.estimate(torchss.ATE()).influence()
    )
    assert result.influence().index.equals(index)
    np.testing.assert_array_equal(result.influence(), result.influence(by_position=True))
    for table, by_position in zip(tables(loaded), tables(plain), strict=True):
        assert by_position.index.name == "position"
        assert table.index.equals(index[by_position.index])
        assert table.index.names == index.names
        pd.testing.assert_frame_equal(table.set_index("position"), by_position)


def test_an_index_that_cannot_be_saved_is_said_to_be_lost(tmp_path):
    fit(DATA.set_axis(["first", *range(1, N)])).save(tmp_path / "fit")
    assert "index could not be saved" in torchss.load(tmp_path / "fit").summary()


@pytest.mark.parametrize("from_file", [False, True])
def test_the_plan_aligns_with_each_of_two_tables(from_file, tmp_path):
    whole = DATA.set_axis(SHUFFLED)
    data = whole[whole["y"].notna()]
    unlabeled = whole[whole["y"].isna()].drop(columns="y")
    unlabeled.to_csv(tmp_path / "rows.csv", index=False)
    plan = fit(data, unlabeled=tmp_path / "rows.csv" if from_file else unlabeled).choose_labels(20)
    assert plan.index.is_unique
    assert plan.index[: len(data)].equals(data.index)
    assert from_file or plan["chosen"][unlabeled.index].sum() == 20


def test_a_plan_that_would_misalign_with_the_unlabeled_table_says_so():
    data = DATA[DATA["y"].notna()].reset_index(drop=True)
    unlabeled = DATA[DATA["y"].isna()].drop(columns="y").reset_index(drop=True)
    with pytest.warns(torchss.TorchssWarning, match="wrong rows"):
        by_position = fit(data, unlabeled=unlabeled).choose_labels(20)
    unlabeled.index += len(data)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*wrong rows")
        unlabeled["rho"] = fit(data, unlabeled=unlabeled).choose_labels(20)["labeling"]
    np.testing.assert_array_equal(unlabeled["rho"], by_position["labeling"].iloc[len(data) :])


def test_a_labels_table_and_rows_of_weight_zero_keep_the_index():
    data = DATA.assign(id=range(N), w=np.arange(N) % 20 > 0).astype({"w": float}).set_axis(SHUFFLED)
    labels = data[["id", "y"]].dropna()[::-1]
    fitted = fit(data.drop(columns="y"), labels=labels, key="id", weights="w")
    chosen = data[fitted.choose_labels(20)["chosen"]]
    assert len(chosen) == 20 and chosen["y"].isna().all() and chosen["w"].all()


def test_the_index_reaches_no_report_or_summary(tmp_path):
    fitted = fit(DATA.set_axis(INDEXES["text"]))
    fitted.report(tmp_path / "page.html", row_level=False)
    page = (tmp_path / "page.html").read_text(encoding="utf-8") + fitted.diagnostics().summary()
    assert not any(record in page for record in INDEXES["text"])


def test_a_dict_of_series_is_aligned(plain):
    data = DATA.set_axis(INDEXES["text"])
    columns = dict(data.items()) | {"y": data["y"].dropna()[::-1]}
    last = data.columns.drop(["y", "t"])[-1]
    columns[last] = data[last].sort_values()
    np.testing.assert_allclose(
        fit(columns).estimate(torchss.ATE()).estimate, plain.estimate(torchss.ATE()).estimate
    )
    pd.testing.assert_frame_equal(plain.predict(columns), plain.predict(data))


@pytest.mark.parametrize(
    "changed",
    [
        {"y": DATA["y"].set_axis(SHUFFLED)},
        {"y": DATA["y"].set_axis(SHUFFLED % 7)},
        {"y": DATA["y"][::-1], "t": DATA["t"].to_numpy()},
    ],
)
def test_series_that_cannot_be_aligned_are_refused(changed):
    with pytest.raises(torchss.InputError, match="cannot be aligned"):
        fit(dict(DATA.items()) | changed)


@pytest.mark.parametrize("argument", ["weights", "labeling", "propensity_model"])
def test_a_series_in_place_of_a_name_is_refused(argument):
    with pytest.raises(torchss.InputError, match="name of a column"):
        fit(DATA, **{argument: pd.Series(0.5, DATA.index)})
