"""An analyst's export gives the clean table's result, or a message that says what to do."""

import gzip

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import assert_same, linear_fit, simulated

import torchss
from torchss import File, InputError
from torchss.io.cells.values import Cells
from torchss.io.readers import open_table

TABLE = simulated(150, 150).round(4).assign(site=np.array(["Zürich", "Genève", "Basel"])[np.arange(300) % 3])


def text(encoding="utf-8", before="", edit=str, **options):
    return lambda table, path: path.write_bytes(
        (before + edit(table.to_csv(index=False, **options))).encode(encoding)
    )


def with_missing_marks(table, path):
    marks = np.resize(["NA", "N/A", ".", "null", "#N/A"], len(table))
    table.assign(y=table.y.astype(object).where(table.y.notna(), marks)).to_csv(path, index=False)


WRITERS = {
    "bom.csv": text("utf-8-sig"),
    "utf16.txt": text("utf-16", sep="\t"),
    "utf16-no-bom.csv": text("utf-16-le"),
    "windows.csv": text("cp1252", lineterminator="\r\n"),
    "european.csv": text(sep=";", decimal=","),
    "quoted-commas.csv": text(decimal=","),
    "titled.csv": text(before="Export of 3 May\n\n"),
    "blank-rows.csv": text(edit=lambda content: content.replace("\n", "\n,,,,,\n\n", 5)),
    "headers.csv": text(edit=lambda content: content.replace("y,t,x1", " Y , T,X1 ", 1)),
    "missing-marks.csv": with_missing_marks,
    "packed.csv.gz": lambda table, path: path.write_bytes(gzip.compress(table.to_csv(index=False).encode())),
    "table.parquet": lambda table, path: table.to_parquet(path),
    "book.xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2),
    "stata.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
}


def ate(*sources, **options):
    return linear_fit(*sources, n_folds=2, **options).estimate(torchss.ATE())


@pytest.fixture(scope="module")
def clean():
    return ate(TABLE)


def read(source):
    """A source's columns as torchss parses them. This is much quicker than a fit."""
    table = open_table(source, "the data")
    frame = pd.concat(table.parts[0].batches(table.columns, 100))
    columns = {}
    for name in table.columns:
        cells = Cells(frame[name], table, table.name)
        if cells.kind() == "number":
            columns[name.lower()] = cells.numbers()
        else:
            codes, levels = cells.distinct()
            columns[name.lower()] = np.array(levels)[codes]
    return pd.DataFrame(columns)


@pytest.mark.parametrize("name", WRITERS)
def test_a_variant_gives_the_clean_cells(name, tmp_path):
    WRITERS[name](TABLE, tmp_path / name)
    pd.testing.assert_frame_equal(read(tmp_path / name), TABLE, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("name", ["european.csv", "headers.csv", "table.parquet", "book.xlsx", "stata.dta"])
def test_a_variant_gives_the_clean_result(name, clean, tmp_path):
    path = tmp_path / name
    WRITERS[name](TABLE, path)
    assert_same(ate(path), clean)
    WRITERS[name](TABLE[150:], path)
    assert_same(ate(TABLE[:150], unlabeled=path), clean)


@pytest.mark.parametrize(
    "option", [{"day_first": "no"}, {"delimiter": 9}, {"delimiter": ";;"}, {"decimal": ";"}]
)
def test_a_bad_reading_option_is_refused(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} must be"):
        File("a.csv", **option)


def test_a_column_may_be_a_bfloat16_tensor():
    assert read({"x": torch.tensor([0.5, 3.0], dtype=torch.bfloat16)}).x.tolist() == [0.5, 3.0]


def test_a_saved_fit_streams_an_export_the_same_way(tmp_path, monkeypatch):
    monkeypatch.setattr("torchss.data.unlabeled.shards.SAMPLE_ROWS", 100)
    gappy = TABLE.assign(x1=TABLE.x1.mask(TABLE.index % 9 == 0))
    first = gappy[:150]
    rest = gappy[150:]
    footer = f",{rest.t.sum():.0f},,,,Total\nSource: registry\n"
    (tmp_path / "a.csv").write_bytes((rest.fillna({"x1": -99}).to_csv(index=False) + footer).encode())
    linear_fit(first, unlabeled=File(tmp_path / "a.csv", missing=[-99]), n_folds=2).save(tmp_path / "fit")
    assert_same(torchss.load(tmp_path / "fit").estimate(torchss.ATE()), ate(first, unlabeled=rest))


def test_a_number_that_reads_two_ways_needs_the_decimal_mark(tmp_path):
    whole = TABLE.assign(
        **{name: (TABLE[name] * 1000).round().abs() + 1000 for name in ("y", "x1", "x2", "x3")}
    )
    whole.to_csv(tmp_path / "a.csv", sep="\t", index=False, float_format="{:,.0f}".format)
    with pytest.raises(InputError, match="reads two ways.*--decimal"):
        ate(tmp_path / "a.csv")
    assert_same(ate(File(tmp_path / "a.csv", decimal=".")), ate(whole))


def test_a_date_that_reads_two_ways_needs_the_order(tmp_path):
    days = pd.to_datetime({"year": 2024, "month": TABLE.index % 12 + 1, "day": TABLE.index % 7 + 1})
    TABLE.assign(seen=days).to_csv(tmp_path / "a.csv", index=False, date_format="%d/%m/%Y")
    with pytest.raises(InputError, match="--day-first"):
        ate(tmp_path / "a.csv")
    assert_same(ate(File(tmp_path / "a.csv", day_first=True)), ate(TABLE.assign(seen=days)))


def test_odd_spaces_do_not_split_a_category():
    plain = TABLE.replace("Basel", "Basel Stadt")
    odd = plain.assign(site=plain.site.where(plain.index > 40, plain.site.str.replace(" ", "\xa0 ")))
    assert_same(ate(odd), ate(plain))


def test_two_sheets_of_data_need_a_choice(clean, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        TABLE[:50].to_excel(book, sheet_name="old", index=False)
        TABLE.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(InputError, match="--sheet"):
        ate(tmp_path / "a.xlsx")
    assert_same(ate(File(tmp_path / "a.xlsx", sheet="new")), clean)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (text(edit=lambda content: content + "1,0,2\n"), "has 3 cells where the others have 6"),
        (text(edit=lambda content: content + "<0.5,0,1,1,1,Basel\n"), "'<0.5' in data row 301"),
        (text(edit=lambda content: ""), "no rows"),
        (
            lambda table, path: path.write_bytes(table.to_csv().encode().replace(b"Basel", b"B\xe2le", 1)),
            "line 4 has a byte",
        ),
        (lambda table, path: path.write_bytes(bytes(range(256))), "not (a )?text"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, write, message):
    write(TABLE, tmp_path / "a.csv")
    with pytest.raises(InputError, match=message):
        ate(tmp_path / "a.csv")
