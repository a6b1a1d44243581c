"""Layouts of a study: its roles, schema, rows and shards, and the tables that the shards stream from.

Most are stored field by field. The functions here serve the few whose stored form differs from the one in memory.
"""

from typing import Any

from torchss.data.arms import CodedLabel, coded_label
from torchss.data.censoring import Censoring
from torchss.data.covariates import Covariate
from torchss.data.index import RowIndex
from torchss.data.ingest.parser import Field, Form, ParsedBatch, Parser
from torchss.data.ingest.spelling import Spelling
from torchss.data.inputs import Inputs
from torchss.data.roles import Roles
from torchss.data.rows import Rows
from torchss.data.schema import Schema
from torchss.data.study import Study
from torchss.data.unlabeled.shards import FileShard, MemoryShard, ParsedShard, Unlabeled
from torchss.errors import Finding
from torchss.io.formats.delimited import DelimitedPart
from torchss.io.formats.parquet import ParquetPart
from torchss.io.table import Table
from torchss.storage.layouts.index import read_index, write_index
from torchss.storage.layouts.layout import Layout, by_fields

_INDEX_LOST = "The index could not be saved, so values for each row are numbered by position."

_TABLE = by_fields(
    "table",
    Table,
    "name columns parts streamed decimal likely_decimal day_first notes value_labels "
    "variable_labels index_columns missing units dash_is_missing",
)


def _write_table(table: Table) -> dict[str, Any]:
    """Codes are stored in pairs with their labels, since the keys of JSON are text."""
    pairs = {name: list(labels.items()) for name, labels in table.value_labels.items()}
    return _TABLE.write(table) | {"value_labels": pairs}


def _read_table(value_labels: dict[str, list[Any]], **stored: Any) -> Table:
    return _TABLE.read(value_labels={name: dict(pairs) for name, pairs in value_labels.items()}, **stored)


_STUDY = by_fields(
    "study",
    Study,
    "roles arms schema labeled unlabeled n_clusters notes findings outcome_values index variable_labels censoring "
    "status_values",
)


def _write_study(study: Study) -> dict[str, Any]:
    """A value label is stored as plain text, so its code is kept beside it."""
    codes = [arm.code if isinstance(arm, CodedLabel) else None for arm in study.arms]
    stored = _STUDY.write(study) | {"arm_codes": codes, "index": None}
    if study.index is not None:
        indexes = [write_index(study.index.data), write_index(study.index.unlabeled)]
        if any(index is None for index in indexes):
            stored["notes"] = [*study.notes, _INDEX_LOST]
        else:
            stored["index"] = indexes
    return stored


def _read_study(arms: list[Any], arm_codes: list[float | str | None], **stored: Any) -> Study:
    if stored["index"] is not None:
        stored["index"] = RowIndex(*map(read_index, stored["index"]))
    pairs = zip(arms, arm_codes, strict=True)
    return _STUDY.read(
        arms=[arm if code is None else coded_label(arm, code) for arm, code in pairs], **stored
    )


LAYOUTS = [
    Layout("study", Study, _write_study, _read_study),
    by_fields(
        "roles",
        Roles,
        "outcome treatment covariates categorical cluster weights labeling folds propensities surrogates exclude key "
        "expensive status",
    ),
    by_fields("censoring", Censoring, "horizon event censored competing"),
    by_fields("finding", Finding, "code values warns"),
    by_fields("schema", Schema, "parser covariates surrogates arm_of_code fold_of_code weightless"),
    by_fields("parser", Parser, "fields label_role"),
    by_fields("field", Field, "name role kind in_unlabeled codes levels closed form key spelling"),
    by_fields("spelling", Spelling, "labels ignores_case shown variants"),
    by_fields("form", Form, "shape dtype content cell_bytes"),
    by_fields("covariate", Covariate, "name levels n_missing fill start shape declared"),
    by_fields(
        "rows",
        Rows,
        "x s outcome is_labeled arm weight cluster known_propensity known_labeling given_fold position serial raw",
    ),
    by_fields("inputs", Inputs, "x raw", covariates="_covariates"),
    by_fields("unlabeled", Unlabeled, "n_rows total_weight n_with_treatment sample shards"),
    by_fields("memory_shard", MemoryShard, "rows"),
    by_fields("parsed_shard", ParsedShard, "schema batch position"),
    Layout(
        "parsed_batch",
        ParsedBatch,
        write=lambda batch: {"matrix": batch.matrix, "cells": list(batch.cells.items())},
        read=lambda matrix, cells: ParsedBatch(matrix, dict(cells)),
    ),
    by_fields("file_shard", FileShard, "schema table part n_rows checksum skipped first_position"),
    Layout("table", Table, _write_table, _read_table),
    by_fields("parquet_part", ParquetPart, "name path partition start stop"),
    by_fields(
        "delimited_part",
        DelimitedPart,
        "name path encoding delimiter skip_lines columns blank_rows footer_rows footnotes",
    ),
]
