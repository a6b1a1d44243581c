"""Covariates whose cells are arrays, tensors, lists, text, paths or bytes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from conftest import warns
from sklearn.dummy import DummyRegressor

import torchss
from torchss.data.ingest import parser
from torchss.data.ingest.assembly import load_study
from torchss.data.roles import Roles
from torchss.data.rows import join
from torchss.data.unlabeled import shards as unlabeled
from torchss.errors import InputError
from torchss.learners import Learner, Linear
from torchss.storage.archive import read_archive, write_archive

N = 600
LABELED = 200


class Reader(Learner):
    """Least squares on x and on one number from each raw cell."""

    def __init__(self, *columns):
        self.columns = columns

    @property
    def raw_columns(self):
        return self.columns

    def design(self, inputs):
        raw = [[np.mean(c) if np.ndim(c) else len(str(c)) for c in inputs.raw[k]] for k in self.columns]
        return np.column_stack([np.ones(len(inputs)), inputs.x, *raw])

    def fit(self, rows):
        slopes = np.linalg.lstsq(self.design(rows.inputs), rows.target, rcond=None)[0]
        if rows.has_classes:
            return lambda inputs: (self.design(inputs) @ slopes).clip(0.05, 0.95)
        return lambda inputs: self.design(inputs) @ slopes


def draw(n=N, labeled=LABELED):
    """The images' brightness confounds an effect of 1."""
    random = np.random.default_rng(0)
    u = random.random(n)
    t = (random.random(n) < 0.2 + 0.6 * u).astype(int)
    y = np.where(np.arange(n) < labeled, t + 6 * u + random.normal(size=n) / 2, np.nan)
    images = (200 * u[:, None, None] + random.integers(20, size=(n, 3, 4))).astype(np.uint8)
    return pd.DataFrame({"y": y, "t": t, "age": random.normal(size=n)}), images


def fit(data, learner=None, **options):
    learner = learner or Linear()
    defaults = {"propensity_model": learner, "outcome_model": learner, "n_folds": 2}
    return torchss.fit(data, "y", "t", **defaults | options)


def study_of(data, second=None, raw=("c",)):
    return load_study(data, second, Roles("y", "t"), None, 0, raw)


def assert_same_cells(found, expected):
    assert len(found) == len(expected)
    for one, other in zip(found, expected, strict=True):
        assert type(one) is type(other)
        np.testing.assert_array_equal(one, other, strict=True)


def test_a_learner_adjusts_for_images_that_it_reads():
    data, images = draw()
    fitted = fit(data.assign(Scan=list(torch.tensor(images))), Reader("scan"))
    row = fitted.estimate(torchss.ATE()).to_frame().iloc[0]
    assert abs(row["estimate"] - 1) < 3 * row["std_error"] < 0.4
    diagnostics = fitted.diagnostics()
    balance = diagnostics.balance
    assert set(balance.index) == {
        "age",
        "propensity log odds[1]",
        "predicted outcome[0]",
        "predicted outcome[1]",
    }
    assert balance.loc["predicted outcome[0]", "before"] > 0.4 > balance.loc["predicted outcome[0]", "after"]
    assert "predicted outcome[0]" in diagnostics.labeling.index
    assert "Scan (uint8 arrays of shape 3 × 4)" in str(fitted.summary())


def test_scores_show_labeling_that_depends_on_the_images():
    data, images = draw(labeled=N)
    data.loc[images.mean(axis=(1, 2)) > 130, "y"] = np.nan
    with warns("labeling_not_random", only=False) as messages:
        fit(data.assign(c=list(images)), Reader("c"))
    assert "'pr" in messages["labeling_not_random"]  # a prediction or the propensity, and not age


CELLS = {
    "text": lambda i: ["", "NA", f" two  spaces\n{i} é"][i % 3],
    "paths": lambda i: Path(f"scans/{i}.png"),
    "bytes": lambda i: bytes([i % 256, 10, 0]),
    "ragged": lambda i: np.arange(i % 4, dtype=np.int16),
    "tokens": lambda i: ["a", str(i)][: 1 + i % 2],
    "images": lambda i: np.full((2, 3), i % 256, dtype=np.uint8),
}


@pytest.mark.parametrize("kind", CELLS)
def test_cells_arrive_and_are_saved_as_they_are(kind, tmp_path):
    cells = [CELLS[kind](i) for i in range(N)]
    study = study_of(draw()[0].assign(c=cells))
    assert study.schema.inputs(study.labeled).names == ["age"]
    assert_same_cells(study.schema.inputs(study.labeled).raw["c"], cells[:LABELED])
    sample = study.unlabeled.sample
    write_archive(tmp_path / "f", sample.raw, allow_pickle=False)
    assert_same_cells(read_archive(tmp_path / "f", False, dict)["c"], [cells[i] for i in sample.position])


def test_a_saved_fit_with_cells_needs_no_pickle(tmp_path):
    data, images = draw()
    data = data.assign(c=[f"note {i}" for i in range(N)], v=[None, *images[1:, 0]])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Linear, "raw_columns", ("c",))
        fitted = fit(data)
    fitted.save(tmp_path / "f")
    loaded = torchss.load(tmp_path / "f")
    assert str(loaded.summary()) == str(fitted.summary())
    assert "c (text)" in str(loaded.summary())


ARROW = {
    "nested": lambda a: pa.array(a.tolist(), pa.list_(pa.list_(pa.uint8()))),
    "fixed": lambda a: pa.array(a.tolist(), pa.list_(pa.list_(pa.uint8(), 4), 3)),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray,
}


@pytest.mark.parametrize("kind", ARROW)
def test_parquet_is_streamed_within_a_budget_of_bytes(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(parser, "_BATCH_BYTES", 12 * 50)
    monkeypatch.setattr(unlabeled, "_SAMPLE_BYTES", 12 * 250)
    data, images = draw()

    def write(name, rows):
        table = pa.Table.from_pandas(data[rows]).append_column("c", ARROW[kind](images[rows]))
        pq.write_table(table, tmp_path / name)
        return tmp_path / name

    study = study_of(write("a.parquet", slice(LABELED)), write("b.parquet", slice(LABELED, N)))
    sample = study.unlabeled.sample
    (shard,) = study.unlabeled.shards
    assert len(sample) == 250
    assert max(map(len, shard.chunks())) == 50
    np.testing.assert_array_equal(sample.raw["c"], images[sample.position], strict=True)
    np.testing.assert_array_equal(join([study.labeled, *shard.chunks()]).raw["c"], images, strict=True)
    images[-1, 2, 3] += 1
    write("b.parquet", slice(LABELED, N))
    with pytest.raises(InputError, match="has changed"):
        list(shard.chunks())


def test_parquet_lists_may_be_ragged_or_missing_and_bytes_stay_bytes(tmp_path):
    ragged = [CELLS["ragged"](i) for i in range(N)]
    blobs = [CELLS["bytes"](i) for i in range(N)]
    draw()[0].assign(c=ragged, b=blobs, v=[None] + [[1.0, 2.0]] * (N - 1)).to_parquet(tmp_path / "a.parquet")
    rows = study_of(tmp_path / "a.parquet", raw=["c", "b"]).labeled
    assert_same_cells(rows.raw["c"], ragged[:LABELED])
    assert_same_cells(rows.raw["b"], blobs[:LABELED])
    assert rows.x[:2, 1:].tolist() == [[1, 2, 1], [1, 2, 0]]


def test_another_shape_among_the_unlabeled_rows_makes_a_column_ragged():
    data, images = draw()
    cells = [*images[:-1], images[-1, :2]]
    data = data.assign(c=cells)
    study = study_of(data[:300], data[300:])
    rows = join([study.labeled, study.unlabeled.sample])
    assert_same_cells(rows.raw["c"], [cells[i] for i in rows.position])


def test_copies_are_told_by_their_cells():
    data, images = draw()
    data = data.assign(c=list(images)).drop(columns="age")
    assert study_of(data[:LABELED], data[LABELED:]).unlabeled.n_rows == N - LABELED
    study = study_of(data[:LABELED], data.assign(c=images.tolist()))
    assert study.unlabeled.n_rows == N - LABELED
    assert [finding.code for finding in study.findings] == ["copies_removed"]


@pytest.mark.parametrize("role", ["covariates", "surrogates"])
def test_a_vector_gives_the_result_of_separate_columns(role):
    data, images = draw()
    vectors = images[:, 0] / 7
    apart = pd.DataFrame(vectors, columns=[f"v[{i}]" for i in range(4)])
    estimand = torchss.ATE()
    results = [
        fit(table, n_folds=5, **{role: names}).estimate(estimand).to_frame()
        for table, names in ((data.assign(v=vectors.tolist()), ["v"]), (data.join(apart), list(apart)))
    ]
    pd.testing.assert_frame_equal(*results, check_exact=True)


def test_a_missing_vector_gets_medians_and_one_indicator():
    data, images = draw()
    study = study_of(data.assign(v=[None, *images[1:, 0]]), raw=())
    assert study.schema.inputs(study.labeled).names == ["age", "v[0]", "v[1]", "v[2]", "v[3]", "v (missing)"]
    assert study.labeled.x[0, 1:].tolist() == [*np.median(images[1:, 0], axis=0), 1]


def test_an_estimand_names_one_number_of_a_vector():
    data, images = draw()
    fitted = fit(data.assign(v=list(images[:, 0]), c=list(images)), Reader("c", "v"))
    assert len(fitted.estimate(torchss.Subgroups("v[1]", cuts=[110])).to_frame()) == 2
    for name in "vc":
        with pytest.raises(InputError, match=f"'{name}'"):
            fitted.estimate(torchss.Subgroups(name, cuts=[110]))


def test_a_wide_embedding_raises_no_false_alarm():
    data, _ = draw(2_400, 300)
    vectors = np.random.default_rng(1).normal(size=(len(data), 384)).astype(np.float32)
    with warns():
        fitted = fit(data.assign(v=list(vectors)), propensity_model=0.5, outcome_model=DummyRegressor())
    assert not fitted.warnings


def test_a_model_that_misses_a_raw_column_is_named():
    data, images = draw()
    data = data.assign(c=list(images), y=data.y + 2 * data.age)
    with warns("raw_unread", only=False) as messages:
        fit(data, outcome_model=Reader("c"))
    assert "reads c and the propensity model" in messages["raw_unread"]
    assert "The outcome model does not read c" in str(fit(data, propensity_model=Reader("c")).summary())


def test_unread_cells_are_flattened_or_left_out():
    data, images = draw()
    with warns("text_left_out", only=False) as messages:
        fitted = fit(data.assign(c=list(images), note=[f"note {i}" for i in range(N)]))
    assert "'note'" in messages["text_left_out"]
    assert "(3, 4) in 'c' were flattened into 12 columns" in str(fitted.summary())


@pytest.mark.parametrize(
    ("cells", "raw", "message"),
    [
        (["a"] * 7 + [None] + ["a"] * (N - 8), ["c"], "row 8.*none may be missing"),
        ([[1.0]] * 7 + [[1.0, 2.0]] * (N - 7), [], r"row 8.*learners\.Deep"),
        ([[1.0]] * 7 + [[np.inf]] * (N - 7), [], "row 8.*infinite"),
        ([np.zeros((101, 100))] * N, [], r"limit of 10,000.*learners\.Deep"),
        ([{"a": 1}] * N, ["c"], "row 1.*not an array"),
        (["a"] * N, ["t"], "'t', which is not a covariate"),
        (["a"] * N, ["scan"], "'scan' is not in the data"),
    ],
)
def test_bad_cells_are_refused(cells, raw, message):
    with pytest.raises(InputError, match=message):
        study_of(draw()[0].assign(c=cells), raw=raw)
