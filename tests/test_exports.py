"""Real exports are read as the rows and numbers that they mean, or refused by name."""

import datetime
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from torchss import File, InputError
from torchss.io.cells.notation import require_same_units
from torchss.io.cells.values import Cells, label
from torchss.io.readers import open_table
from torchss.io.table import frame_table

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "age": RANDOM.integers(30, 90, 100),
        "cost": RANDOM.normal(50, 40, 100).round(2),
        "site": RANDOM.choice(["north", "south"], 100),
        "t": RANDOM.integers(0, 2, 100),
    }
)
TEXT = CLEAN.to_csv(index=False)
SUMS = f"{CLEAN.age.sum()},{CLEAN.cost.sum():.2f}"


def column(table, name):
    frames = [frame for part in table.parts for frame in part.batches([name], 37)]
    return Cells(pd.concat(frames)[name], table, table.name)


def cells(*values):
    return column(frame_table(pd.DataFrame({"x": values}), "the data"), "x")


def assert_clean(source):
    table = open_table(source, "the data")
    assert table.columns == list(CLEAN)
    for name in ("age", "cost", "t"):
        np.testing.assert_allclose(column(table, name).numbers(), CLEAN[name], rtol=1e-12)
    return table


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return tmp_path / "a.csv"

    return write


@pytest.mark.parametrize(
    "edits",
    [{2: '"a'}, {100: '"a'}, {101: '"a'}, {9: '"a', 50: '"b'}, {9: '"a', 50: '"b, c"'}, {9: '"a', 12: '5"'}],
)
def test_an_unclosed_quote_is_refused_by_its_line(written, edits):
    lines = [f"{line},{edits.get(number, 'note')}\n" for number, line in enumerate(TEXT.splitlines(), 1)]
    with pytest.raises(InputError, match=f"quote opens on line {min(edits)} "):
        open_table(written("".join(lines)), "")


def test_cells_of_several_lines_are_kept(written):
    notes = ['said "no",\nthen\n\n"yes"', '5" tall', "a,b\n", "plain"] * 25
    table = open_table(written(CLEAN.assign(a=notes, b=notes).to_csv(index=False)), "")
    assert column(table, "b").values.tolist() == notes


@pytest.mark.parametrize(
    "footer",
    [
        f"{SUMS},Total,\n",
        f"{SUMS},,{CLEAN.t.sum()}\n",
        f"{CLEAN.age.mean():.1f},{CLEAN.cost.mean():.1f},Mean,\n17.1,40.2,SD,\n",
        "Total,12,,\n\nSource: registry, 2024\n",
        "Values are in dollars,,,\n* provisional\n",
    ],
)
def test_a_footer_is_left_out_with_a_note(written, footer):
    notes = assert_clean(written(TEXT + footer)).notes
    assert sum("left out" in note for note in notes) == len(list(filter(None, footer.splitlines())))


def test_totals_below_a_sheet_or_a_frame(tmp_path):
    totalled = pd.concat([CLEAN, pd.DataFrame([{"age": CLEAN.age.sum(), "site": "TOTAL"}])])
    totalled.to_excel(tmp_path / "a.xlsx", index=False)
    assert_clean(tmp_path / "a.xlsx")
    assert_clean(totalled)


def test_a_doubtful_total_is_refused_and_data_is_kept(written):
    with pytest.raises(InputError, match="Total row"):
        open_table(written(TEXT + "5,6,Total,\n"), "")
    for text in (TEXT.replace("north", "Total", 1) + "5,6,Total,1\n", TEXT + "900,6,N,1\n", TEXT + "44,,,\n"):
        assert len(column(open_table(written(text), ""), "age").values) == 101


def test_linked_partitions_are_read_once(tmp_path):
    root = tmp_path / "table"
    CLEAN.to_parquet(root, partition_cols=["t"])
    (root / "t=1").rename(tmp_path / "away")
    for name, target in {
        "t=1": tmp_path / "away",
        "latest": root / "t=0",
        "loop": root,
        "up": tmp_path,
    }.items():
        (root / name).symlink_to(target)
    assert column(open_table(root, ""), "t").numbers().tolist() == sorted(CLEAN.t)
    (root / "t=2").symlink_to(tmp_path / "gone")
    with pytest.raises(InputError, match="leads nowhere"):
        open_table(root, "")


def test_a_delta_table_gives_its_live_rows(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    for frame in (CLEAN[:30], CLEAN.replace("north", "far north")):
        deltalake.write_deltalake(tmp_path, frame, mode="overwrite", partition_by=["site"])
    sites = column(open_table(tmp_path, ""), "site").values
    assert sorted(sites) == sorted(CLEAN.site.replace("north", "far north"))
    with pytest.raises(InputError, match="Delta Lake"):
        open_table(tmp_path / "site=south", "")


@pytest.mark.parametrize(("log", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/a", "Hudi")])
def test_other_table_formats_are_refused(tmp_path, log, kind):
    CLEAN.to_parquet(tmp_path / "data", partition_cols=["t"])
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).touch()
    for folder in (tmp_path, tmp_path / "data"):
        with pytest.raises(InputError, match=kind):
            open_table(folder, "")


@pytest.mark.parametrize("name", [None, "__null_dask_index__", "patient"])
def test_a_stored_index_is_read_only_by_name(tmp_path, name):
    CLEAN.rename_axis(name).to_parquet(tmp_path / "a.parquet", index=True)
    table = assert_clean(tmp_path / "a.parquet")
    if name == "patient":
        assert column(table, table.require("Patient", "cluster")).numbers().tolist() == list(range(100))


def test_parquet_decimals_bytes_and_far_dates(tmp_path):
    end = datetime.datetime(9999, 12, 31)
    stored = {"k": [Decimal("1.0000"), Decimal("2.5000")], "g": [b"north", b"NA"], "end": [end, None]}
    stored["day"] = [end.date(), None]
    path = tmp_path / "a.parquet"
    pq.write_table(pa.table(stored), path, use_deprecated_int96_timestamps=True, store_schema=False)
    table = open_table(path, "")
    days = [(end - datetime.datetime(1970, 1, 1)).days, np.nan]
    assert list(map(label, column(table, "k").distinct()[1])) == ["1", "2.5"]
    assert column(table, "g").distinct()[1] == ["north", None]
    for dated in (column(table, "end"), column(table, "day"), cells("9999-12-31", "-")):
        np.testing.assert_array_equal(dated.days(), days)


@pytest.mark.parametrize(
    ("cell", "message"), [("#DIV/0!", "#DIV/0!"), ("#REF!", "#REF!"), ("=A2", "formula")]
)
def test_excel_errors_are_refused_where_they_are_read(tmp_path, cell, message):
    frame = CLEAN.astype(object)
    frame.loc[4, ["cost", "site"]] = cell
    frame.loc[0, "age"] = "#N/A"
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    table = open_table(tmp_path / "a.xlsx", "")
    np.testing.assert_array_equal(column(table, "age").numbers(), [np.nan, *CLEAN.age[1:]])
    for name in ("cost", "site"):
        with pytest.raises(InputError, match=message):
            column(table, name).kind()


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        (["$1,200.50", "-$5", "($5)", "$-5", "—"], [1200.5, -5, -5, -5, np.nan]),
        (["12%", "-0.5 %"], [12, -0.5]),
        (["1 year", "2 Years"], [1, 2]),
        (["1.200,50 €", "3,00 €"], [1200.5, 3]),
        (["22.5 kg/m2", "30kg/m2"], [22.5, 30]),
        (["1", "-", "–", "2"], [1, np.nan, np.nan, 2]),
    ],
)
def test_one_unit_or_a_dash_is_read_with_a_note(texts, numbers):
    found = cells(*texts)
    assert found.kind() == "number"
    np.testing.assert_array_equal(found.numbers(), numbers)
    assert found.table.notes


@pytest.mark.parametrize("odd", ["3 lb", "<0.5 kg", "3"])
def test_mixed_units_are_refused(odd):
    with pytest.raises(InputError, match=f"'{odd}' in data row 3"):
        cells("1 kg", "2 kg", odd).numbers()


def test_batches_and_tables_must_agree_on_the_unit():
    first = cells("1 kg")
    second = cells("2 lb")
    assert (first.numbers(), second.numbers()) == (1, 2)
    with pytest.raises(InputError, match="'kg'.*'lb'"):
        require_same_units(first.table, second.table)
    with pytest.raises(InputError, match="earlier rows have the unit 'kg'"):
        Cells(second.values, first.table, "").numbers()


@pytest.mark.parametrize(
    "texts", [["+", "-"], ["a", "b", "-"], ["3B", "4B"], ["ICU 1", "ICU 2"], ["4th", "5th"]]
)
def test_labels_stay_labels(texts):
    assert cells(*texts).kind() == "category"
    assert cells(*texts).distinct()[1] == texts


def test_declared_values_are_missing(written):
    path = written("a,b\n-99.0, Unknown \n1,-99\n2,3\n")
    table = open_table(File(path, missing=[-99, "unknown"]), "")
    np.testing.assert_array_equal(
        [column(table, n).numbers() for n in "ab"], [[np.nan, 1, 2], [np.nan, np.nan, 3]]
    )
    assert "2 of the first 3 cells of 'b'" in table.notes[-1]
    table = open_table(File(path, missing={"B": ["unknown", "-99"]}), "")
    np.testing.assert_array_equal(
        [column(table, n).numbers() for n in "ab"], [[-99, 1, 2], [np.nan, np.nan, 3]]
    )
    with pytest.raises(InputError, match="'c' is not in"):
        open_table(File(path, missing={"c": [1]}), "")


def test_stata_keeps_codes_and_carries_labels(tmp_path):
    labels = {"t": {0: "Usual", 1: "New"}, "age": dict.fromkeys(CLEAN.age[:2].tolist(), "same")}
    CLEAN.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    assert assert_clean(tmp_path / "a.dta").value_labels == labels


def test_spss_and_sas_transport(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_xport(CLEAN, str(tmp_path / "a.xpt"), file_format_version=5)
    assert_clean(tmp_path / "a.xpt")
    labels = {"t": {0: "Usual", 1: "New", 9: "Refused"}}
    frame = pd.DataFrame({"t": [0, 1, 9]})
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"t": [9]})
    table = open_table(tmp_path / "a.sav", "")
    np.testing.assert_array_equal(column(table, "t").numbers(), [0, 1, np.nan])
    assert table.value_labels == {"t": {0: "Usual", 1: "New"}}


@pytest.mark.parametrize("kind", ["csv", "feather", "parquet", "xlsx"])
def test_a_file_alone_or_in_a_zip(tmp_path, kind):
    path = tmp_path / f"a.{kind}"
    options = {} if kind == "feather" else {"index": False}
    getattr(CLEAN, "to_excel" if kind == "xlsx" else f"to_{kind}")(path, **options)
    assert_clean(path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(path, path.name)
        archive.writestr("README.txt", "An export.")
    assert_clean(tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("b.csv", TEXT)
    with pytest.raises(InputError, match="one table"):
        open_table(tmp_path / "a.zip", "")


def test_tables_in_memory():
    shuffled_index = dict(CLEAN.items()) | {"t": CLEAN.t[::-1]}
    for source in (pa.table(CLEAN), CLEAN.to_dict("list"), shuffled_index, CLEAN.to_records(index=False)):
        assert_clean(source)
    assert column(open_table(np.eye(3), ""), "1").numbers().tolist() == [0, 1, 0]
    with pytest.raises(InputError, match="differ in length"):
        open_table({"a": [1], "b": [1, 2]}, "")
    polars = pytest.importorskip("polars")
    assert_clean(polars.from_pandas(CLEAN))
    assert_clean(polars.from_pandas(CLEAN).lazy())
