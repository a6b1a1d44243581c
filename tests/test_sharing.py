"""A Parquet file in pieces, its checking pass and its shards. Workers are threads, which start at once."""

import joblib
import numpy as np
import pandas as pd
import pytest
from conftest import assert_same, linear_fit, simulated

import torchss
from torchss import InputError
from torchss.api.fitted import contents_of
from torchss.data.ingest.assembly import load_study
from torchss.data.roles import Roles
from torchss.data.rows import join
from torchss.data.unlabeled.shards import add_checksum

N = 200
N_UNLABELED = 3_000
GROUP = 100
SAMPLE = 400


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", SAMPLE)
    monkeypatch.setattr("torchss.data.unlabeled.copies._MOST_KEYS", 64)
    monkeypatch.setattr("torchss.io.formats.parquet.PIECE_ROWS", 250)  # ten pieces of three groups
    with joblib.parallel_config(backend="threading"):
        yield


@pytest.fixture
def rows():
    data = simulated(N, N_UNLABELED)
    return data.assign(site=np.array(["north", "south"])[data.index % 2], w=1 + data.index % 7 / 10)


def written(rows, path, group=GROUP):
    rows[N:].drop(columns="y").to_parquet(path, row_group_size=group, index=False)
    return path


def studied(rows, source, **roles):
    return load_study(rows[:N], source, Roles("y", "t", weights="w", **roles), None, 5)


def every_row(study):
    return join([chunk for shard in study.unlabeled.shards for chunk in shard.chunks()])


def with_late_surprises(rows):
    rows.loc[[1_300, 2_900], "site"] = ["west", "east"]
    rows.loc[2_000, "site"] = "NORTH"
    rows.loc[[1_000, 3_100], "x2"] = np.nan
    return rows


def with_copies(rows):
    rows.iloc[N + 5 :: 15] = rows[:N].set_axis(rows.index[N + 5 :: 15])
    return rows


CASES = {  # a change to the rows, and the roles
    "plain": (lambda rows: rows, {}),
    "zero weights": (
        lambda rows: rows.assign(w=rows.w.mask((rows.index % 9 == 0) & (rows.index > N), 0)),
        {},
    ),
    "a weightless piece": (
        lambda rows: rows.assign(w=rows.w.mask(rows.index.isin(range(700, 1_300)), 0)),
        {},
    ),
    "late levels": (with_late_surprises, {}),
    "new clusters": (lambda rows: rows.assign(home=rows.index // 4), {"cluster": "home"}),
    "copies": (with_copies, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_pieces_read_what_one_pass_in_memory_reads(rows, tmp_path, case):
    change, roles = CASES[case]
    rows = change(rows)
    whole = studied(rows, rows[N:].drop(columns="y"), **roles)
    study = studied(rows, written(rows, tmp_path / "rows.parquet"), **roles)
    assert len(study.unlabeled.shards) == 10
    assert ("copies_removed" in [finding.code for finding in study.findings]) == (case == "copies")
    np.testing.assert_equal(vars(study.unlabeled.sample), vars(whole.unlabeled.sample))
    np.testing.assert_equal(vars(every_row(study)), vars(every_row(whole)))
    assert study.unlabeled.total_weight == pytest.approx(every_row(whole).weight.sum(), rel=1e-13)
    assert study.findings == whole.findings
    assert study.schema.covariates == whole.schema.covariates
    assert study.schema.parser == whole.schema.parser


def test_positions_run_on_through_the_files_of_a_folder(rows, tmp_path):
    rows[N:1_500].to_parquet(tmp_path / "a.parquet", row_group_size=GROUP, index=False)
    rows[1_500:].assign(y=1.0).to_parquet(tmp_path / "b.parquet", row_group_size=GROUP, index=False)
    study = studied(rows, tmp_path)
    streamed = every_row(study)
    np.testing.assert_array_equal(streamed.position, rows.index[N:])
    np.testing.assert_array_equal(streamed.x[:, 0], rows.x1[N:])
    assert study.labeled.is_labeled.all()
    assert not streamed.is_labeled.any()  # although a file has an outcome column


def test_the_sample_is_the_rows_with_the_least_keys(rows, tmp_path):
    study = studied(rows, written(rows, tmp_path / "rows.parquet"))
    keys = np.random.default_rng([5, 0]).random(N_UNLABELED)
    np.testing.assert_array_equal(study.unlabeled.sample.position, N + np.argsort(keys)[:SAMPLE])


def test_pieces_count_the_same_recurring_rows(rows, tmp_path):
    """With so few distinct values many rows are alike by chance, and the count rests on a thinned set of keys."""
    rows = with_copies(rows.assign(**rows[["x1", "x2", "x3"]].round(1), w=1.0, site="north"))
    rows.loc[N + 1_500 :, "x1"] += 0.01  # half of the labeled rows recur
    study = studied(rows, written(rows, tmp_path / "rows.parquet"))
    assert "labeled_rows_recur" in [finding.code for finding in study.findings]
    assert study.findings == studied(rows, rows[N:].drop(columns="y")).findings


@pytest.mark.parametrize(("column", "value"), [("x1", np.inf), ("w", np.inf), ("w", -1), ("t", 7)])
def test_the_first_bad_cell_is_named_by_its_row_in_the_file(rows, tmp_path, column, value):
    rows.loc[[N + 1_499, N + 1_500, N + 2_400], column] = value
    with pytest.raises(InputError, match=rf"'{column}' of .*rows\.parquet has .* in data row 1500,"):
        studied(rows, written(rows, tmp_path / "rows.parquet"))


def test_a_saved_fit_follows_its_file_into_other_row_groups(rows, tmp_path):
    fit = linear_fit(rows[:N], unlabeled=written(rows, tmp_path / "rows.parquet"), n_jobs=2)
    fit.save(tmp_path / "fit")
    assert len(contents_of(fit).study.unlabeled.shards) == 10
    expected = linear_fit(rows[:N], unlabeled=rows[N:]).estimate(torchss.ATE())
    moved = torchss.load(tmp_path / "fit", unlabeled=written(rows, tmp_path / "copy.parquet", group=470))
    for opened in (fit, torchss.load(tmp_path / "fit"), moved):
        assert_same(opened.estimate(torchss.ATE()), expected, 1e-12)
    rows[N:].to_csv(tmp_path / "copy.csv", index=False)
    with pytest.raises(InputError, match="is not a copy"):
        torchss.load(tmp_path / "fit", unlabeled=tmp_path / "copy.csv")


@pytest.mark.parametrize(
    ("change", "row"),
    [
        (lambda rows: pd.concat([rows, rows[-GROUP:]]), "2,701"),
        (lambda rows: rows[: N + 900], "901"),
        (lambda rows: rows.assign(x1=rows.x1.mask(rows.index.isin([N + 700, N + 2_000]), 0)), "601"),
    ],
)
def test_a_change_in_any_piece_is_noticed(rows, tmp_path, change, row):
    fit = linear_fit(rows[:N], unlabeled=written(rows, tmp_path / "rows.parquet"), n_jobs=3)
    written(change(rows), tmp_path / "rows.parquet")
    with pytest.raises(InputError, match=rf"has changed since the fit \(in data row {row} or later"):
        fit.estimate(torchss.ATE())


def test_the_checksum_is_the_one_that_saved_fits_hold():
    matrix = np.asfortranarray(np.random.default_rng(0).normal(size=(9_000, 8)))
    matrix[::50, 6] = np.nan
    bits = np.nan_to_num(matrix, nan=0.5).ravel().view(np.uint64).tolist()
    assert add_checksum(3, matrix) == (3 + sum(cell ^ (cell >> 32) for cell in bits)) % 2**64
