"""An analyst's export gives the clean table's result, or a message that says what to do."""

import csv
import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from conftest import assert_same, linear_fit, simulated

import torchss
from torchss import File, InputError
from torchss.data.ingest.assembly import load_study
from torchss.data.roles import Roles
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


QUESTIONS = [f"What is your {name},\nroughly?" for name in TABLE]
IMPORT_IDS = [f'{{"ImportId":"QID{number}"}}' for number in range(TABLE.shape[1])]


def below_header(rows, write):
    return lambda table, path: write(pd.concat([pd.DataFrame(rows, columns=table.columns), table]), path)


WRITERS = {
    "qualtrics.csv": below_header([QUESTIONS, IMPORT_IDS], text()),
    "qualtrics.tsv": below_header([QUESTIONS, IMPORT_IDS], text("utf-16", sep="\t")),
    "qualtrics.xlsx": below_header([QUESTIONS], lambda table, path: table.to_excel(path, index=False)),
    "units.csv": below_header([QUESTIONS, ["mmHg", "", "kg", "cm", "", ""]], text()),
    "no-units.csv": below_header([["-", "-", "-", "", "", ""]], text()),
    "spaces.txt": text(sep=" "),
    "spaces-and-commas.txt": text(sep=" ", decimal=",", na_rep="NA"),
    "aligned.txt": lambda table, path: path.write_text(table.to_string(index=False), encoding="utf-16"),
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


@pytest.mark.parametrize("gap", [" ", "   ", "\t"])
def test_row_names_of_r_do_not_shift_the_columns(gap, tmp_path):
    table = TABLE.assign(site=TABLE.site + "  Nord").rename(index=str)
    options = {"sep": "|", "index_label": False, "quoting": csv.QUOTE_NONNUMERIC, "na_rep": "NA"}
    (tmp_path / "r.txt").write_text(table.to_csv(**options).replace("|", gap), encoding="utf-8")
    found = read(tmp_path / "r.txt")
    np.testing.assert_array_equal(found[["y", "x3"]], TABLE[["y", "x3"]])
    assert list(found.site) == list(TABLE.site + " Nord")


@pytest.mark.parametrize("row", ["high,1,low,,,", "high,,low,,,Basel", "unknown,,refused,,,", "high,,,,,"])
def test_a_first_row_that_may_be_data_is_kept(row, tmp_path):
    text(edit=lambda content: content.replace("\n", f"\n{row}\n", 1))(TABLE, tmp_path / "a.csv")
    assert len(next(open_table(tmp_path / "a.csv", "").parts[0].batches(["y"], 1000))) == len(TABLE) + 1


def test_questions_become_variable_labels(tmp_path):
    WRITERS["qualtrics.csv"](TABLE, tmp_path / "a.csv")
    study = load_study(tmp_path / "a.csv", None, Roles("y", "t"), None, 0)
    assert study.variable_labels["x1"] == "What is your x1, roughly?"
    assert any("2 rows below" in note for note in study.notes)


def test_spss_labels_name_text_codes(clean, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    labels = {"t": {"A": "Active", "C": "Placebo"}, "site": {"Basel": "Rhine", "X": "Unknown"}}
    coded = TABLE.assign(t=TABLE.t.map({0: "C", 1: "A"}))
    pyreadstat.write_sav(coded, str(tmp_path / "a.sav"), variable_value_labels=labels)
    for control in (None, "Placebo", "C"):
        np.testing.assert_allclose(
            ate(tmp_path / "a.sav", control=control).estimate, clean.estimate, rtol=1e-5
        )


FAR_DATES = np.array(["9999-12-31", "0001-01-01", "1600-02-29", "2024-01-31", "NaT"], dtype="datetime64[s]")


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(FAR_DATES),
        pd.Series(FAR_DATES).dt.tz_localize("UTC"),
        pd.Series(FAR_DATES.astype("datetime64[D]").tolist()),
        pd.Series(["31/12/9999", "01/01/0001", "29 Feb 1600", "31/01/2024", ""]),
    ],
)
def test_dates_beyond_nanoseconds_keep_their_year(column):
    days = Cells(column, open_table(TABLE, "the data"), "the data").days()
    np.testing.assert_array_equal(days, [2932896, -719162, -135081, 19753, np.nan])


def test_an_open_end_date_is_pointed_out():
    dates = np.datetime64("2020-01-01") + np.arange(300) % 50
    for last, expected in (("9999-12-31", ["date_code"]), ("2021-12-31", [])):
        dates[:20] = last
        study = load_study(TABLE.assign(end=dates.astype("datetime64[s]")), None, Roles("y", "t"), None, 0)
        assert [finding.code for finding in study.findings] == expected


def test_levels_count_towards_the_sample(tmp_path, monkeypatch):
    table = TABLE.assign(site=[f"s{row % 30}" for row in range(300)])
    whole = load_study(table, None, Roles("y", "t"), None, 0).unlabeled.sample
    monkeypatch.setattr("torchss.data.unlabeled.shards._SAMPLE_CELLS", 2900)
    unlabeled = load_study(table, None, Roles("y", "t"), None, 0).unlabeled
    assert len(unlabeled.sample) == 100
    (rows,) = unlabeled.shards[0].chunks()
    np.testing.assert_array_equal(rows.x, whole.x[np.argsort(whole.position)])
    with warnings.catch_warnings(action="ignore"):  # so many levels are too many for 150 labels
        fitted = linear_fit(table, n_folds=2)
        fitted.save(tmp_path / "fit")
        assert_same(torchss.load(tmp_path / "fit").estimate(torchss.ATE()), fitted.estimate(torchss.ATE()))
