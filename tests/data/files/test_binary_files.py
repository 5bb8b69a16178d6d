"""Workbooks, typed formats and archives read back as the table that was saved, with every option honoured."""

import bz2
import datetime
import decimal
import functools
import gzip
import io
import lzma
import pickle
import shutil
import sqlite3
import struct
import subprocess
import sys
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import feather

import drtl_jax as drtl
from drtl_jax.data.files import archives, cells, reader
from drtl_jax.data.files.options import ReadOptions

TABLE = pd.DataFrame({"A": [1, 0, 7], "B": [5.7, np.nan, -99.0], "C": ["yes", "Refused", None]})
DAY = datetime.date(2021, 5, 7)


def plain(frame):
    return {name: [None if pd.isna(cell) else cell for cell in column.astype(object)] for name, column in frame.items()}


def read_using(path, *names, **options):
    return reader.parse(reader.load(path), str(path), ReadOptions(in_use=names.__contains__, **options))


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def write_xls(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for column, (name, values) in enumerate(plain(table).items()):
        for row, cell in enumerate([name, *values]):
            sheet.write(row, column, cell)
    book.save(str(path))


def for_r(table):
    return table.astype({name: "string[python]" for name in table if table[name].dtype.kind == "O"})


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(path)
    return path


WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False, engine="openpyxl"),
    "ods": lambda table, path: table.to_excel(path, index=False, engine="odf"),
    "xls": write_xls,
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "v5.xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=5),
    "v8.xpt": lambda table, path: pyreadstat.write_xport(table, path, file_format_version=8),
    "rds": lambda table, path: rdata.write_rds(path, for_r(table)),
    "RData": lambda table, path: rdata.write_rda(path, {"cohort": for_r(table), "seed": np.arange(3.0)}),
}
TYPED = [suffix for suffix in WRITERS if suffix not in ("xlsx", "ods", "xls")]
PACKERS = {"": bytes, "gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress, "zip": lambda c: zipped(data=c)}


@pytest.fixture
def saved(tmp_path):
    def saved(table, suffix):
        WRITERS[suffix](table, path := tmp_path / f"data.{suffix}")
        return path

    return saved


@pytest.fixture
def read(tmp_path):
    def read(content, name="data", **options):
        (tmp_path / name).write_bytes(content)
        return drtl.read_table(tmp_path / name, **options)

    return read


DECIMALS = st.integers(-99999, 99999).map(lambda hundredths: hundredths / 100)
WORDS = st.sampled_from(["yes", "no", "two words", "a, b", None])
COLUMNS = {
    "int32": st.integers(-(10**9), 10**9),
    "float64": DECIMALS | st.none(),
    "float32": DECIMALS | st.none(),
    "Int64": st.integers(-(2**62), 2**62) | st.none(),
    "Float64": DECIMALS | st.none(),
    "bool": st.booleans(),
    "boolean": st.booleans() | st.none(),
    "object": WORDS,
    "string": WORDS,
    "category": WORDS,
}


@pytest.mark.parametrize("suffix", WRITERS)
@settings(derandomize=True, database=None, max_examples=10, deadline=None)
@given(data=st.data(), packing=st.sampled_from(list(PACKERS)), rows=st.integers(1, 3))
def test_any_table_reads_back_equal(tmp_path_factory, suffix, data, packing, rows):
    kinds = {"parquet": COLUMNS, "feather": COLUMNS, "dta": ["int32", "float64", "float32", "object"]}
    table, expected = pd.DataFrame({"ID": range(1, rows + 1)}), {"ID": list(range(1, rows + 1))}
    for at, kind in enumerate(kinds.get(suffix, ["int32", "float64", "object"])):
        values = data.draw(st.lists(COLUMNS[kind], min_size=rows, max_size=rows).filter(lambda v: set(v) != {None}))
        table[f"V{at}"], expected[f"V{at}"] = pd.Series(values, dtype=kind), values
    WRITERS[suffix](table, path := tmp_path_factory.mktemp("table") / f"data.{suffix}")
    path.with_name("unnamed").write_bytes(PACKERS[packing](path.read_bytes()))
    found = plain(drtl.read_table(path.with_name("unnamed")))
    if suffix == "por":  # it stores numbers in base 30
        found["V1"] = [cell and round(cell, 9) for cell in found["V1"]]
    assert found == expected


@pytest.mark.parametrize("suffix", WRITERS)
def test_options_hold_in_every_format(saved, suffix):
    path = saved(TABLE, suffix)
    found = drtl.read_table(path, na_values=[-99, "Refused"], text=["A"])
    assert plain(found) == {"A": ["1", "0", "7"], "B": [pytest.approx(5.7), None, None], "C": ["yes", None, None]}
    with pytest.raises(drtl.DataError, match="no column 'AA'"):
        drtl.read_table(path, text=["AA"])


@pytest.mark.parametrize("suffix", TYPED)
def test_only_columns_in_use_are_read(saved, suffix):
    path = saved(TABLE, suffix)
    assert plain(read_using(path, "C")) == {"A": [None] * 3, "B": [None] * 3, "C": ["yes", "Refused", None]}
    assert read_using(path).shape == (3, 3)


@pytest.mark.parametrize("kind", ["int8", "Int16", "Int64", "Float32", "float32", "category", "int64[pyarrow]"])
def test_codes_are_missing_in_every_type_of_number(saved, kind):
    path = saved(pd.DataFrame({"v": pd.Series([3, -99, 4]).astype(kind)}), "feather")
    assert plain(drtl.read_table(path, na_values=["-99.0"])) == {"v": [3, None, 4]}


def test_categories_keep_their_order_and_lose_declared_levels(saved):
    levels = pd.Categorical(["low", "Refused", "high ", "NA"], ["low", "Refused", "high ", "NA"], ordered=True)
    found = drtl.read_table(saved(pd.DataFrame({"v": levels}), "parquet"), na_values="Refused")
    assert plain(found) == {"v": ["low", None, "high", "NA"]}
    assert found.v.cat.ordered and list(found.v.cat.categories) == ["low", "high", "NA"]


def test_text_keeps_the_word_na(saved):
    path = saved(pd.DataFrame({"v": ["NA", "EU", ""]}), "dta")
    assert plain(drtl.read_table(path, text="v")) == plain(drtl.read_table(path, text="V")) == {"v": ["NA", "EU", None]}


def test_arrow_types_lose_nothing(tmp_path):
    ids = [2**60 + 1, 2**60 + 2, None]
    columns = {
        "id": ids,
        "whole": [decimal.Decimal(2**60 + 1), decimal.Decimal(-99), None],
        "price": [decimal.Decimal("5.70"), decimal.Decimal("-99.00"), None],
        "full": [2**60 + 1, -99, 5],
        "nested": [[1], [], None],
        "day": [DAY, datetime.date(1900, 1, 1), None],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "data.parquet")
    found = drtl.read_table(path, na_values=[-99, "1900-01-01"])
    assert plain(found.drop(columns="nested")) == {
        "id": ids,
        "whole": [2**60 + 1, None, None],
        "price": [5.7, None, None],
        "full": [2**60 + 1, None, 5],
        "day": [DAY, None, None],
    }
    assert plain(drtl.read_table(path, text="id")[["id"]])["id"] == [str(2**60 + 1), str(2**60 + 2), None]


def test_single_precision_reads_as_it_was_typed(saved):
    path = saved(pd.DataFrame({"hba1c": np.float32([5.7, 6.4, 123456792])}), "dta")
    assert drtl.read_table(path).hba1c.tolist() == [5.7, 6.4, 123456792]


def test_a_named_index_is_a_column(saved):
    for index in (pd.RangeIndex(5, 8, name="id"), pd.Index([5, 9, 7], name="id")):
        assert plain(drtl.read_table(saved(TABLE.set_axis(index), "parquet"))) == {"id": list(index), **plain(TABLE)}
    assert plain(drtl.read_table(saved(TABLE.set_axis([5, 9, 7]), "parquet"))) == plain(TABLE)


def test_a_parquet_folder(tmp_path):
    for site, words in [("north", [None]), ("south", ["x"])]:
        (tmp_path / f"site={site}/wave=2").mkdir(parents=True)
        pq.write_table(pa.table({"v": [1.5], "w": words}), tmp_path / f"site={site}/wave=2/part-0.parquet")
    (tmp_path / "_SUCCESS").touch()
    expected = {"v": [1.5, 1.5], "w": [None, "x"], "site": ["north", "south"], "wave": [2, 2]}
    assert plain(drtl.read_table(tmp_path)) == expected
    before = reader.load(tmp_path)
    pq.write_table(pa.table({"other": [1]}), tmp_path / "site=south/wave=2/part-0.parquet")
    assert reader.load(tmp_path) != before
    with pytest.raises(drtl.DataError, match="different columns"):
        drtl.read_table(tmp_path)


KEYS = {
    "year": [2010, 9, 2**60 + 1],
    "dose": [0.5, 1.0, None],
    "flag": [True, False, None],
    "site": ["a b/c", "north", None],
    "zip": ["02115", "10001", "7"],
    "day": [DAY, datetime.date(1969, 1, 2), None],
    "moment": [pd.Timestamp("2021-05-07 08:30"), pd.Timestamp(DAY), None],
    "stay": [pd.Timedelta(days=2), pd.Timedelta(hours=1), None],
}


@pytest.mark.parametrize(
    ("writer", "keys"), [("pandas", list(KEYS)), ("polars", list(KEYS)[:6]), ("arrow", list(KEYS)[:4])]
)
def test_partition_columns_have_the_types_of_one_file(tmp_path, writer, keys):
    table = pa.table({"row": [0, 1, 2], **{key: KEYS[key] for key in keys}})
    if writer == "pandas":
        table.to_pandas().to_parquet(tmp_path / "folder", partition_cols=keys)
    elif writer == "polars":
        pl.from_arrow(table).write_parquet(tmp_path / "folder", partition_by=keys)
    else:  # as Spark and Hive, it states no type
        pq.write_to_dataset(table, tmp_path / "folder", partition_cols=keys)
    pq.write_table(table, tmp_path / "one.parquet")
    found = drtl.read_table(tmp_path / "folder").sort_values("row", ignore_index=True)
    pd.testing.assert_frame_equal(found, drtl.read_table(tmp_path / "one.parquet"))


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([["b", "c"], ["a", "c"]], ["a", "b", "c"]),
        ([["low", "high"], ["low", "mid", "high"]], ["low", "mid", "high"]),
        ([["b", "a"], ["a", "b"]], ["a", "b"]),
    ],
)
def test_the_order_of_a_folders_files_does_not_order_its_levels(tmp_path, parts, expected):
    for order in (parts, parts[::-1]):
        for at, levels in enumerate(order):
            pd.DataFrame({"v": pd.Categorical(levels, levels)}).to_parquet(tmp_path / f"{at}.parquet")
        found = drtl.read_table(tmp_path).v
        assert list(found.cat.categories) == expected and list(found) == order[0] + order[1]


@pytest.mark.parametrize("form", ["parquet", "feather", "folder"])
@pytest.mark.parametrize("large", [np.zeros(200_000), ["long " * 20_000] * 100], ids=["rows", "text"])
def test_the_limit_covers_a_formats_own_compression(tmp_path, monkeypatch, form, large):
    monkeypatch.setattr(archives, "MOST_BYTES", 10_000)
    table, file = pd.DataFrame({"large": large}), tmp_path / "data"
    (table.to_feather if form == "feather" else table.to_parquet)(file, compression="zstd")
    with pytest.raises(drtl.DataError, match=r"more than the limit.*uncompressed Feather"):
        drtl.read_table(tmp_path if form == "folder" else file)
    table.to_feather(file, compression="uncompressed")
    assert len(drtl.read_table(file)) == len(table)


@pytest.mark.parametrize("write", [pq.write_table, feather.write_feather])
def test_the_limit_allows_a_repeated_name(tmp_path, write):
    write(pa.table([["a"], ["b"], ["c"]], names=["v", "v", "w"]), tmp_path / "data")
    assert drtl.read_table(tmp_path / "data").to_numpy().tolist() == [["a", "b", "c"]]


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"a,b\n1,2\n"))))
    assert plain(drtl.read_table("-")) == {"a": [1], "b": [2]}


@pytest.mark.parametrize("suffix", ["xlsx", "ods"])
def test_a_workbook_with_dates(saved, suffix):
    found = drtl.read_table(saved(TABLE.assign(D=pd.Timestamp(DAY)), suffix))
    assert plain(found) == {**plain(TABLE), "D": [pd.Timestamp(DAY)] * 3}


def test_codes_stored_as_text_stay_text(tmp_path):
    rows = [["icd", "zip", "dose"], ["250.1", "02115", "1.5"], ["250.10", "NA", "2"], ["401", "10001", "4.25"]]
    assert plain(drtl.read_table(workbook(tmp_path / "book.xlsx", rows))) == {
        "icd": ["250.1", "250.10", "401"],
        "zip": ["02115", None, "10001"],
        "dose": [1.5, 2, 4.25],
    }


def test_formulas_with_no_stored_value(tmp_path):
    path = workbook(tmp_path / "book.xlsx", [["Title"], [], ["a", "b", "c"], [1, 2, "=A4"], [3, 5, "=A5"]])
    with pytest.raises(drtl.DataError, match=r"'c' has 2 formula.*row 4"):
        drtl.read_table(path)
    assert read_using(path, "a", "b").b.tolist() == [2, 5]


def test_error_cells_and_merged_cells_are_reported(tmp_path):
    rows = [["Title"], ["a", "b", "c"], [1, "#DIV/0!", "x"], [2, 4, None], [6, "#N/A", "y"]]
    path = workbook(tmp_path / "book.xlsx", rows, merged=["A1:C1", "C3:C4"])
    with pytest.warns(drtl.DrtlWarning, match=r"'b' has 1 cell.*#DIV/0!.*row 3"):
        assert plain(read_using(path, "b"))["b"] == [None, 4, None]
    with pytest.warns(drtl.DrtlWarning, match="'c' has merged cells.*row 3"):
        read_using(path, "c")
    assert read_using(path, "a", "b", na_values=["#DIV/0!"]).a.tolist() == [1, 2, 6]


def test_error_cells_of_an_xls_file_are_reported(tmp_path, read):
    book = xlwt.Workbook()
    book.add_sheet("notes").row(1).set_cell_error(0, "#REF!")
    sheet = book.add_sheet("data")
    for row, values in enumerate([["a", "b", "c"], [1, None, True], [2, 4, False], [7, xlwt.Formula("A1+1"), True]]):
        for column, value in enumerate(values):
            sheet.row(row).set_cell_error(column, "#DIV/0!") if value is None else sheet.write(row, column, value)
    book.save(stream := io.BytesIO())
    # xlwt computes no formula, so its stored result is changed from empty text to #VALUE!.
    empty, error = (struct.pack("<HH2xH", kind, code, 0xFFFF) for kind, code in [(3, 0), (2, 15)])
    with pytest.warns(drtl.DrtlWarning) as given_warnings:
        found = read(stream.getvalue().replace(empty, error), sheet="data")
    assert plain(found) == {"a": [1, 2, 7], "b": [None, 4, None], "c": [True, False, True]}
    assert [str(warning.message).partition(". ")[0] for warning in given_warnings] == [
        "Column 'b' has 1 cell(s) with the error #DIV/0!, the first in row 2",
        "Column 'b' has 1 cell(s) with the error #VALUE!, the first in row 4",
    ]


def test_error_cells_of_a_small_xls_file(read):
    """Under 4,096 bytes, a workbook lies in sectors of 64. xlwt pads its own to avoid that, so this one is built."""
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, column, value in [(0, 0, "a"), (0, 1, "b"), (1, 0, 5)]:
        sheet.write(row, column, value)
    sheet.row(1).set_cell_error(1, "#NUM!")
    stream = book.get_biff_data()

    def sector(*integers):
        return struct.pack(f"<{len(integers)}i", *integers).ljust(512, b"\xff")

    def entry(name, kind, child, start, size):
        return struct.pack(
            "<64sHBB3i36xiq", name.encode("utf-16-le"), 2 * len(name) + 2, kind, 1, -1, -1, child, start, size
        )

    end = -2  # of a chain of sectors
    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H6x", 62, 3, 0xFFFE, 9, 6)
    header += sector(0, 1, 1, 0, 4096, 2, 1, end, 0, 0)[:-40]
    links, small_links = sector(-3, end, end, *range(4, 11), end), sector(*range(1, 64), end)
    directory = (entry("Root Entry", 5, 1, 3, 4096) + entry("Workbook", 2, -1, 0, len(stream))).ljust(512, b"\0")
    with pytest.warns(drtl.DrtlWarning, match=r"'b' has 1 cell.*#NUM!.*row 2"):
        assert plain(read(header + links + directory + small_links + stream.ljust(4096, b"\0"))) == {
            "a": [5],
            "b": [None],
        }


def test_a_workbooks_dates_and_durations_have_one_type(tmp_path, saved, read):
    days = datetime.timedelta(days=3, hours=2)
    rows = [["end", "stay"], [DAY, days], ["2021-05-08", datetime.time(2)], ["-", "?"], [DAY, None]]
    found = drtl.read_table(workbook(tmp_path / "book.xlsx", [[at or "id", *row] for at, row in enumerate(rows)]))
    assert plain(found)["end"] == [pd.Timestamp(DAY), pd.Timestamp("2021-05-08"), None, pd.Timestamp(DAY)]
    assert plain(found)["stay"] == [days, pd.Timedelta(hours=2), None, None]
    assert [dtype.kind for dtype in found.dtypes] == ["i", "M", "m"]

    with zipfile.ZipFile(saved(pd.DataFrame({"id": [1, 2], "stay": [74, 20]}), "ods")) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    for hours in (b"74", b"20"):
        duration = b'office:value-type="time" office:time-value="PT%bH00M00S"' % hours
        parts["content.xml"] = parts["content.xml"].replace(
            b'office:value-type="float" office:value="%b"' % hours, duration
        )
    assert read(zipped(**parts)).stay.tolist() == [days, pd.Timedelta(hours=20)]


def test_the_same_faults_in_an_ods_file(saved, read):
    with zipfile.ZipFile(saved(TABLE, "ods")) as book:
        parts = {name: book.read(name) for name in book.namelist()}

    def with_row(cells, repeated=1):
        row = f'<table:table-row table:number-rows-repeated="{repeated}">{cells}</table:table-row></table:table>'
        return zipped(**{**parts, "content.xml": parts["content.xml"].replace(b"</table:table>", row.encode())})

    number = '<table:table-cell office:value-type="float" office:value="2"/>'
    with pytest.raises(drtl.DataError, match=r"'B' has 1 formula.*row 5"):
        read(with_row(number + '<table:table-cell table:formula="of:=1"/>'))
    with pytest.warns(drtl.DrtlWarning, match="'B' has 1 cell.*#DIV/0!"):
        read(with_row(number + '<table:table-cell table:formula="of:=1/0"><text:p>#DIV/0!</text:p></table:table-cell>'))
    with pytest.warns(drtl.DrtlWarning, match="'B' has merged"):
        read(with_row(number + "<table:covered-table-cell/>"))
    with pytest.raises(drtl.DataError, match="limit of 50,000,000 cells"):
        read(with_row(number, repeated=10**9))


def test_a_stray_cell_far_out_is_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "a"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(drtl.DataError, match=r"row 1,048,576 and column 16,384.*limit"):
        drtl.read_table(tmp_path / "book.xlsx")


def test_workbooks_need_calamine(saved, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(drtl.DataError, match=r"pip install python.calamine"):
        drtl.read_table(saved(TABLE, "xlsx"))


@pytest.mark.parametrize("version", [5, 8])
def test_transport_dates_and_libraries(tmp_path, read, version):
    moment = datetime.datetime(2021, 5, 7, 8, 30)
    first, files = pd.DataFrame({"day": [DAY, None], "moment": moment, "time": moment.time()}), []
    for title, table in [("FIRST", first), ("SECOND", TABLE)]:
        pyreadstat.write_xport(table, tmp_path / "one.xpt", table_name=title, file_format_version=version)
        files.append((tmp_path / "one.xpt").read_bytes())
    library = files[0] + files[1][240:]
    with pytest.raises(drtl.DataError, match=r"data sets 'FIRST', 'SECOND'.*--sheet"):
        read(library)
    assert plain(read(library, sheet="FIRST")) == plain(first.assign(time=pd.Timedelta(hours=8.5)))
    assert plain(read(library, sheet=2)) == plain(TABLE)


SAS_DAYS, SPSS_SECONDS = (DAY - datetime.date(1960, 1, 1)).days, (DAY - datetime.date(1582, 10, 14)).days * 86400
DISPLAYED = {
    "v5": functools.partial(pyreadstat.write_xport, file_format_version=5),
    "v8": functools.partial(pyreadstat.write_xport, file_format_version=8),
    "sav": pyreadstat.write_sav,
    "dta": pyreadstat.write_dta,
}


def displayed(folder, kind, display, number):
    DISPLAYED[kind](pd.DataFrame({"v": [number, np.nan], "w": 1}), folder / "data", variable_format={"v": display})
    return folder / "data"


@pytest.mark.parametrize(
    ("kind", "display", "number", "expected"),
    [
        ("v5", "YYMMDD10.", SAS_DAYS, DAY),
        ("v8", "DTDATE9.", SAS_DAYS * 86400, pd.Timestamp(DAY)),
        ("v5", "TIME8.", 200_000, pd.Timedelta(seconds=200_000)),
        ("v8", "HHMM5.", -200_000, pd.Timedelta(seconds=-200_000)),
        ("v8", "TOD8.", 3600, datetime.time(1)),
        ("sav", "ADATE10", SPSS_SECONDS, DAY),
        ("sav", "DATETIME20", SPSS_SECONDS + 1, pd.Timestamp("2021-05-07 00:00:01")),
        ("sav", "DTIME12", 200_000, pd.Timedelta(seconds=200_000)),
        ("dta", "%td", SAS_DAYS, pd.Timestamp(DAY)),
        ("dta", "%tc", SAS_DAYS * 86_400_000, pd.Timestamp(DAY)),
    ],
)
def test_display_formats_make_dates_and_durations(tmp_path, kind, display, number, expected):
    assert plain(drtl.read_table(displayed(tmp_path, kind, display, number)))["v"] == [expected, None]


@pytest.mark.parametrize(
    ("kind", "display", "number", "unit"),
    [
        ("v5", "MONYY7.", SAS_DAYS, "days since 1960-01-01"),
        ("v8", "E8601DZ.", SAS_DAYS * 86400, "seconds since 1960-01-01"),
        ("sav", "MOYR8", SPSS_SECONDS, "seconds since 1582-10-14"),
        ("dta", "%-td", SAS_DAYS, "days since 1960-01-01"),
        ("dta", "%tC", SAS_DAYS * 86_400_000, "milliseconds since 1960-01-01"),
    ],
)
def test_dates_that_stay_numbers_name_their_unit(tmp_path, kind, display, number, unit):
    path = displayed(tmp_path, kind, display, number)
    with pytest.warns(drtl.DrtlWarning, match=f"a number of {unit}.*--text v"):
        assert plain(drtl.read_table(path))["v"] == [number, None]
    assert plain(drtl.read_table(path, text="v"))["v"] == ["2021-05-07", None]


@pytest.mark.parametrize("suffix", WRITERS)
def test_iso_text_with_blanks_stays_as_it_is(saved, suffix):
    table = pd.DataFrame({"ID": [1, 2, 4], "END": ["2021-05-07", None, "2021-05-08T08:30:00"]})
    assert plain(drtl.read_table(saved(table, suffix))) == plain(table)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_r_vectors_read_as_r_shows_them(tmp_path):
    script = """
        numbers <- c(1e5, 0.1 + 0.2, 1 / 3, 1e-4, 123456789012345678, -Inf, NaN, NA)
        frame <- data.frame(real = as.character(numbers), whole = as.character(c(100000L, NA)))
        frame$day <- as.Date(c("2021-05-07", NA))
        frame$moment <- as.POSIXct(c("2021-05-07 09:00", NA), tz = "Asia/Tokyo")
        for (unit in c("secs", "mins", "hours", "days", "weeks")) frame[[unit]] <- as.difftime(c(1.5, NA), units = unit)
        saveRDS(frame, "data.rds")
        cat(as.character(numbers[1:7]))
    """
    run = subprocess.run(["Rscript", "-"], input=script, cwd=tmp_path, capture_output=True, text=True, check=True)
    found = plain(drtl.read_table(tmp_path / "data.rds", text=["real", "whole"]))
    assert found.pop("real") == [*run.stdout.split(), None]
    durations = [pd.Timedelta(1.5, unit) for unit in ("s", "min", "h", "D", "W")]
    assert list(found.values()) == [[value, None] * 4 for value in ["100000", DAY, pd.Timestamp(DAY), *durations]]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_an_r_frame_keeps_its_variables_labels(tmp_path):
    script = """
        frame <- data.frame(age = 1:2, group = factor(c("u", "v")), bare = 3:4)
        attr(frame$age, "label") <- "Age, years"
        attr(frame$group, "label") <- NA_character_
        saveRDS(frame, "data.rds")
    """
    subprocess.run(["Rscript", "-"], input=script, cwd=tmp_path, text=True, check=True)
    assert drtl.read_table(tmp_path / "data.rds").attrs["labels"] == {"age": "Age, years"}


def test_an_impossible_date_matters_only_to_its_column(tmp_path):
    seconds = (DAY - datetime.date(1582, 10, 14)).days * 86400
    table = pd.DataFrame({"day": [1e15, seconds], "v": [1, 2]})
    pyreadstat.write_sav(table, path := tmp_path / "data.sav", variable_format={"day": "DATE11"})
    assert read_using(path, "v").v.tolist() == [1, 2]
    with pytest.warns(drtl.DrtlWarning, match=r"'day' has 1 date.*row 1"):
        assert plain(drtl.read_table(path)) == {"day": [None, DAY], "v": [1, 2]}


def test_r_factors_and_workspaces(tmp_path):
    factor = pd.DataFrame({"v": pd.Categorical(["low", "high", "low"], ["low", "high"])})
    rdata.write_rda(path := tmp_path / "data.RData", {"first": factor, "second": for_r(TABLE)})
    with pytest.raises(drtl.DataError, match=r"data frames 'first', 'second'.*--sheet"):
        drtl.read_table(path)
    pd.testing.assert_frame_equal(drtl.read_table(path, sheet="first"), factor)
    rdata.write_rds(path, np.arange(3.0))
    with pytest.raises(drtl.DataError, match="no data frame"):
        drtl.read_table(path)


def test_the_files_of_a_zip(read):
    content = zipped(**{"a.csv": "a,b\n1,2\n", "__MACOSX/._a.csv": "\0", "b.csv": "a,b\n3,4\n"})
    with pytest.raises(drtl.DataError, match=r"files 'a.csv', 'b.csv'\. .*--sheet"):
        read(content)
    assert read(content, sheet="b.csv").a[0] == read(content, sheet=2).a[0] == 3
    with pytest.raises(drtl.DataError, match="packed more than"):
        read(gzip.compress(gzip.compress(gzip.compress(content))), sheet=1)


@pytest.mark.parametrize("packing", ["gz", "bz2", "xz", "zip"])
def test_the_limit_on_unpacked_size(read, saved, monkeypatch, packing):
    monkeypatch.setattr(archives, "MOST_BYTES", 1000)
    monkeypatch.setattr(archives, "_KEPT_BYTES", 100)
    assert len(read(PACKERS[packing](b"a,b\n" + b"1,2\n" * 249))) == 249
    for content in (PACKERS[packing](b"a,b\n" + b"1,2\n" * 250), saved(TABLE, "xlsx").read_bytes()):
        with pytest.raises(drtl.DataError, match="more than the limit"):
            read(content)


def other_formats():
    database = sqlite3.connect(":memory:")
    database.execute("create table t (a)")
    content = database.serialize()
    database.close()
    return {
        "JSON lines": TABLE.to_json(orient="records", lines=True).encode(),
        r"JSON\.": TABLE.to_json(orient="records", indent=2).encode(),
        "HTML": TABLE.to_html().encode(),
        "pickle": pickle.dumps(TABLE),
        "SQLite": content,
        "tar": gzip.compress(tarfile.TarInfo("a.csv").tobuf()),
        "docx": zipped(**{"[Content_Types].xml": "", "word/document.xml": ""}),
        "PDF": b"%PDF-1.7\n\xe2\xe3",
        "HDF5": b"\x89HDF\r\n\x1a\n\0",
        "zstd": b"\x28\xb5\x2f\xfd\0",
        "7z": b"7z\xbc\xaf\x27\x1c\0",
    }


def test_other_formats_are_named(read):
    for kind, content in other_formats().items():
        with pytest.raises(drtl.DataError, match=f"It is .*{kind}") as refusal:
            read(content, "data.csv")
        assert "encoding" not in str(refusal.value).split("It is")[1]


@pytest.mark.parametrize("name", ["BZh9", "[id]", "{id}", "<5 years", "ORC", "X", "ARROW1"])
def test_a_header_is_not_taken_for_a_signature(read, name):
    assert list(read(f"{name},b\n1,2\n".encode())) == [name, "b"]


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_cut_off_is_refused(saved, read, suffix):
    content = saved(TABLE, suffix).read_bytes()
    with pytest.raises(drtl.DataError, match=r"damaged|cut off"):
        read(content[: len(content) // 2], f"cut.{suffix}")


def test_our_own_fault_is_not_blamed_on_the_file(saved, monkeypatch):
    monkeypatch.setattr(cells, "whole_if_possible", lambda values: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        drtl.read_table(saved(TABLE, "parquet"))
