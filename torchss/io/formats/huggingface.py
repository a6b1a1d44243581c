"""Hugging Face datasets, and the Arrow and Parquet files that they write.

A dataset is an Arrow table whose schema describes its features. Of these, a `ClassLabel` matters here: its cells
are codes with names, and −1 stands for no label. The package `datasets` is recognized without importing it.
"""

import json
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from torchss.errors import InputError

_NO_LABEL = -1


def is_dataset(source: Any) -> bool:
    """Whether this is one of Hugging Face's datasets or dicts of them."""
    return bool(_classes(source) & {"Dataset", "DatasetDict", "IterableDataset", "IterableDatasetDict"})


def _classes(source: Any) -> set[str]:
    return {kind.__name__ for kind in type(source).__mro__ if kind.__module__.startswith("datasets.")}


def dataset_rows(dataset: Any, name: str) -> pa.Table:
    """The rows and columns that the dataset shows, in its order, with the cells as they are stored."""
    subject = name.capitalize()
    if isinstance(dataset, dict):
        splits = list(map(str, dataset))
        raise InputError(
            f"{subject} is a dict of the splits {splits}. Give one, as in dataset[{(splits or ['train'])[0]!r}], "
            "or join them with datasets.concatenate_datasets."
        )
    if "IterableDataset" in _classes(dataset):
        raise InputError(
            f"{subject} is an IterableDataset, which may give other rows each time that it is read. Load it "
            "without streaming=True, or write it with to_parquet(path) and give that path."
        )
    shown = dataset.format
    if shown["type"] == "custom":
        raise InputError(
            f"{subject} has a transform, which would not be applied. Apply it with dataset.map, or move it "
            "into the encoder, and give dataset.with_format(None)."
        )
    rows = dataset.with_format("arrow")[:]  # unlike dataset.data, this follows select, filter and shuffle
    if shown["columns"] is not None and not shown["output_all_columns"]:
        rows = rows.select([column for column in rows.column_names if column in shown["columns"]])
    return rows.replace_schema_metadata(dataset.features.arrow_schema.metadata)


def class_names(schema: pa.Schema) -> dict[str, dict[float | str, str]]:
    """By column and code, the names of the classes of each `ClassLabel`."""
    try:
        features = json.loads((schema.metadata or {})[b"huggingface"])["info"]["features"]
    except (KeyError, TypeError, ValueError):
        return {}
    names: dict[str, dict[float | str, str]] = {}
    for column in schema:
        feature = features.get(column.name)
        is_class = isinstance(feature, dict) and feature.get("_type") == "ClassLabel"
        if is_class and pa.types.is_signed_integer(column.type):
            names[column.name] = {float(code): text for code, text in enumerate(feature.get("names") or [])}
    return names


def without_absent_labels(batch: pa.RecordBatch | pa.Table) -> pa.RecordBatch | pa.Table:
    """The batch with a missing cell wherever a `ClassLabel` says that there is no label."""
    for name in class_names(batch.schema):
        codes = pc.if_else(pc.equal(batch[name], _NO_LABEL), None, batch[name])
        batch = batch.set_column(batch.schema.get_field_index(name), name, codes)
    return batch
