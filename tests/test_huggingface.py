"""Hugging Face's Arrow layout, built by hand so that the tests do not need the package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from conftest import assert_same, linear_fit, simulated

import torchss
from torchss import InputError
from torchss.io.readers import open_table
from torchss.learners import Deep

FILE = pa.struct({"bytes": pa.binary(), "path": pa.string()})


def with_classes(table, **classes):
    features = {name: {"_type": "ClassLabel", "names": names} for name, names in classes.items()}
    return table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})})


class Decoder(torch.nn.Module):
    def forward(self, files):
        return torch.tensor(np.stack([np.frombuffer(file) for file in files]))


@pytest.mark.filterwarnings("ignore::torchss.TorchssWarning")
def test_images_and_class_labels_equal_plain_columns_when_streamed_saved_and_predicted(tmp_path, monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 150)
    data = simulated(150, 300)
    data["y"] = (data.y > data.y.median()).astype(float).where(data.y.notna())
    data["x1"] = [np.array([value]).tobytes() for value in data.x1]
    data.loc[400:, "t"] = np.nan
    images = pa.array([{"bytes": cell, "path": "a.png"} for cell in data.x1], FILE)
    codes = {name: data[name].fillna(-1).astype(int) for name in ("y", "t")}
    table = pa.table({**data, **codes, "x1": images})
    table = with_classes(table, y=["well", "ill"], t=["placebo", "drug"])
    pq.write_table(table[200:], tmp_path / "rest.parquet")

    deep = Deep({"x1": Decoder}, max_epochs=1)
    options = {"propensity_model": deep, "n_folds": 2}
    fit = linear_fit(table[:200], unlabeled=tmp_path / "rest.parquet", event="ill", **options)
    plain = linear_fit(data[:200], unlabeled=data[200:], **options)
    fit.save(tmp_path / "fit")
    loaded = torchss.load(tmp_path / "fit", encoders=deep.encoders)
    assert loaded.n_labeled == 150 and "outcome[drug]" in loaded.predictions()
    assert_same(loaded.estimate(torchss.ATE()), plain.estimate(torchss.ATE()), 1e-5)
    np.testing.assert_allclose(
        loaded.predict(tmp_path / "rest.parquet"), plain.predict(data[200:]), atol=1e-5
    )


def test_an_image_is_its_content_or_else_its_path():
    files = [{"bytes": b"1", "path": "a.png"}, {"bytes": None, "path": "b.png"}, None]
    (part,) = open_table(pa.table({"image": pa.array(files, FILE)}), "data").parts
    assert part.frame.image.tolist() == [b"1", Path("b.png"), None]


def test_parts_must_number_their_classes_alike(tmp_path):
    for names in (["a", "b"], ["b", "a"]):
        pq.write_table(with_classes(pa.table({"t": [0, 1]}), t=names), tmp_path / f"{names[0]}.parquet")
    with pytest.raises(InputError, match="numbered differently"):
        open_table(tmp_path, "data")


def test_splits_streams_and_transforms_are_refused():
    def imitation(name, *bases, **members):
        return type(name, bases, {"__module__": "datasets.imitation", **members})

    for source, message in [
        (imitation("DatasetDict", dict)(train=pd.DataFrame()), r"dataset\['train'\]"),
        (imitation("IterableDataset")(), "to_parquet"),
        (imitation("Dataset", format={"type": "custom"})(), "dataset.map"),
    ]:
        with pytest.raises(InputError, match=message):
            open_table(source, "the data")
