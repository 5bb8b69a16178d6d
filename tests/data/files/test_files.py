"""Files as people really save them give the clean file's table, or a message that names the flag."""

import csv
import datetime
import gzip
import io
import sys
import warnings
from argparse import Namespace

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drtl_jax as drtl
from drtl_jax.cli.inputs import Inputs
from drtl_jax.cli.parser import build_parser
from drtl_jax.data.files import cells, dialect
from drtl_jax.data.files.delimited import read_delimited
from drtl_jax.data.files.options import ReadOptions
from drtl_jax.errors import recorded

pytestmark = pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
CLEAN = pd.DataFrame(
    {
        "y": [1, 0, 0, 1] * 5,
        "größe": [1.5, np.nan, -0.25, 1234.5] * 5,
        "drug": ["None", "café", None, "a, b; c"] * 5,
        "count": np.arange(20),
    }
)
CSV = CLEAN.to_csv(index=False)
HEADER, BODY = CSV.split("\n", 1)


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return drtl.read_table(tmp_path / name, **options)

    return read


def assert_clean(table, expected=CLEAN):
    def plain(frame):
        return frame.astype(object).where(frame.notna(), None).to_dict("list")

    assert plain(table) == plain(expected) and list(table) == list(expected)
    assert [dtype.kind for dtype in table.dtypes] == [dtype.kind for dtype in expected.dtypes]


SAVED = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "windows": CLEAN.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode("cp1252"),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": CLEAN.to_csv(index=False, sep=";", decimal=",").replace("1234,5", "1.234,5"),
    "old mac": CSV.replace("\n", "\r"),
    "separator hint": "sep=|\n" + CLEAN.to_csv(index=False, sep="|"),
    "gzip": gzip.compress(CSV.encode()),
    "title": "Sleep study,,,\nExported,2024,,\n,,,\n" + CSV,
    "comment": "# made by an export, version 2\n\n" + CSV,
    "empty rows": HEADER + "\n\n" + BODY.replace(",7\n", ",7\n,,,\n  \n") + "\n,,,\n",
    "padded": " y , größe\u00a0,drug ,\u200bcount\n" + BODY.replace("1.5", " 1.5 ").replace("café", " café "),
    "ruled": HEADER + "\n---,---,---,---\n" + BODY,
    "row names": CLEAN.to_csv(),
    "write.table": CLEAN.rename(index=str).to_csv(sep=" ", index_label=False, na_rep="NA", quoting=2),
    "trailing separators": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "unicode minus": CSV.replace("-0.25", "−0.25"),
    **{
        f"missing as {mark!r}": CLEAN.to_csv(index=False, na_rep=mark)
        for mark in ["NA", ".", "N/A", " ", "#N/A", " NA "]
    },
}


@pytest.mark.parametrize("style", SAVED)
def test_text_files(read, style):
    assert_clean(read(SAVED[style]))


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_survive_any_mix_of_styles(read, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({f"c{at}": rng.normal(scale=10.0 ** rng.integers(4), size=300).round(4) for at in range(3)})
    table = table.mask(rng.random(table.shape) < 0.03).assign(label=rng.choice(['say "hi"', "a;b", "x\ny"], 300))
    separator, decimal = [(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", ".")][seed % 5]
    text = table.to_csv(sep=separator, decimal=decimal, index=rng.random() < 0.5, na_rep=rng.choice(["", "NA", "."]))
    assert_clean(read((rng.choice(["", "Title\n\n"]) + text).encode(rng.choice(["utf-8-sig", "utf-16"]))), table)


def test_a_gap_after_a_bare_carriage_return_shifts_nothing(read):
    assert read("a,b,c\r,1,2\r3,4,7\r").fillna(0).to_dict("list") == {"a": [0, 3], "b": [1, 4], "c": [2, 7]}


def test_a_stray_bar_in_each_line_is_no_separator(read):
    assert read("a|b,c,d,e,f,g\nx|y,1,2,3,4,5\n").g.tolist() == [5]


def test_a_header_that_looks_like_a_comment_may_end_in_a_separator(read):
    assert read("# exported\n#id,sex,age,\nA,f,50,\nB,m,61,\n").age.tolist() == [50, 61]


def test_a_list_in_another_column_does_not_move_the_point(read):
    assert read('bmi,drugs\n23.456,"1,2"\n27.100,3\n').bmi.tolist() == [23.456, 27.1]


def test_declared_codes_are_missing_however_they_are_stored(read, tmp_path):
    table = pd.DataFrame({"a": np.float32([99.9, 1.5]), "b": [9999999, 2], "c": 1})
    table.to_stata(tmp_path / "t.dta", write_index=False)
    table.assign(a=[99.9, 1.5]).to_excel(tmp_path / "t.xlsx", index=False)
    options = {"na_values": [99.9, "9999999"]}
    found = [drtl.read_table(tmp_path / name, **options) for name in ("t.dta", "t.xlsx")]
    found += [
        read(text, **options)
        for text in ("a;b;c\n99,90;9999999;1\n1,5;2;1\n", "a,b,c,d\n99.90,9999999.0,?,1\n1.5,2,1,1\n")
    ]
    for frame in found:
        assert frame.iloc[0, :2].isna().all() and frame.iloc[1].notna().all()
    with pytest.raises(drtl.DataError, match="takes a list"):
        read(CSV, na_values={"y": [0]})


def test_a_decimal_comma_far_down_a_file(read):
    rows = "1\t1.234\n" * 300
    assert read("a\tb\n" + rows + "0,5\t1.234,5\n").b.tolist() == [1234] * 300 + [1234.5]


@pytest.mark.parametrize(
    ("content", "message", "remedy", "last"),
    [
        ("a;b\n1;1.234\n2;5.678\n", r"line 2 holds '1.234'.*--decimal", {"decimal": ","}, 5678),
        ('a,b\n1,"1,234"\n2,"5,678"\n', "--decimal", {"decimal": "."}, 5678),
        (
            "a,b\n" + "1,2.5\n2,3.5\n" * 9 + "3,refused\n4,7\n",
            r"'b', line 20 holds 'refused'",
            {"na_values": "refused"},
            7,
        ),
        ("a,b\n" + "1,250\n2,401\n" * 9 + "3,V70\n", "--text", {"text": ["b"]}, "V70"),
        ("a\tb\n1\t950\n2\t2.150\n", "may separate thousands", {"decimal": ","}, 2150),
        ("1,2\n3,4\n", "no line of column names.*--header-line", {"header_line": 1}, 4),
        ("a,b\n1,Ťa\n".encode("cp1250"), "--encoding", {"encoding": "cp1250"}, "Ťa"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, remedy, last):
    with pytest.raises(drtl.DataError, match=message):
        read(content)
    assert read(content, **remedy).iloc[-1, 1] == last


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (CSV + "1,2,3,4,5\n", "Line 22 has 5 cells"),
        (HEADER + "\n1,2,3,4,5\n" + BODY, "Line 2 has 5 cells"),
        ("a,b\n1,2,5\n0,3,5\n1,4,5\n", "header has 2 cells and its rows have 3"),
        (CSV + '1,2,"open,4\n', "quote"),
        ("id,age\n101,50,1\n105,61,0\n", "header has 2 cells"),
        ('a\tb\tc\n1\t2\t"\n3\t4\tx\n5\t6\t"\n', "stray quote"),
        (CSV + "Mean,12,,9\nSD,1,,2\n", "Line 22 begins with 'Mean'"),
        (CSV + "\n10,,,190\n", "Line 23 holds the totals"),
        (CSV + "Total,12,,190\n", "totals"),
        (CSV.replace("1.5", '"1,5"', 1), "one style"),
        (gzip.compress(CSV.encode())[:-20], "cut off"),
        (CSV.encode() + b"1,2,\xe9,3\n", "UTF-8, except on line 22"),
        (b"PK\x03\x04 broken", "damaged"),
        (b"\xd0\xcf\x11\xe0", r"\.xlsx"),
    ],
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(drtl.DataError, match=message):
        read(content)


def test_what_is_guessed_or_left_out_is_warned_of(read):
    for content, message in [
        (CSV.encode("cp1252"), "Windows-1252. If 'größe'"),
        (CSV + "\nSource: a survey\n", "Line 23.*a note"),
        (CSV + "1,2.5\n", "fewer cells.*line 22"),
    ]:
        with pytest.warns(drtl.DrtlWarning, match=message):
            read(content)


WORDS = st.text("abéß ,;|\t\"'\n", max_size=5).map(lambda middle: f"w{middle}z")
CELLS = [
    st.integers(-(10**18), 10**18),
    st.integers(0, 9),
    st.none() | st.integers(-(10**8), 10**8).map(lambda whole: (10 * whole + 5) / 10_000),
    st.booleans(),
    st.none() | WORDS,
    st.dates().map(str),
]


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(
    columns=st.lists(st.sampled_from(CELLS).flatmap(lambda kind: st.lists(kind, min_size=6, max_size=6)), max_size=4),
    separator=st.sampled_from(",;|\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    gap=st.sampled_from(["", "NA", "."]),
)
def test_a_table_in_any_dialect_reads_back_equal(columns, separator, decimal, encoding, ending, quoting, gap):
    table = {"id": [3, 1, 4, 15, 9, 2], "größe": [0.5, 1.25, -2.5, 3.5, 4.75, 0.25]}
    table |= {f"c{at}": column for at, column in enumerate(columns)}

    def spelt(cell):
        return gap if cell is None else str(cell).replace(".", decimal)

    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=separator, lineterminator="\r\n", quoting=quoting)
    writer.writerows([table, *(map(spelt, row) for row in zip(*table.values(), strict=True))])
    found = read_delimited(text.getvalue().replace("\r\n", ending).encode(encoding), "data", ReadOptions())
    assert found.astype(object).where(found.notna(), None).to_dict("list") == table


def with_column(values, repeat=10, quote=""):
    return "y,v\n" + "".join(f"{at % 2},{quote}{value}{quote}\n" for at, value in enumerate(values * repeat))


def quietly(read, *arguments, **options):
    with recorded(quiet=True) as given_warnings:
        table = read(*arguments, **options)
    assert given_warnings == []
    return table


@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize(
    ("codes", "message"),
    [
        (["02115", "10027"], "'02115' is read as the number 2115"),
        (["10027"] * 1100 + ["00501"], "'00501' is read as the number 501"),
        (["250.1", "250.10", "401.9"], "'250.1' and '250.10' are read as one"),
    ],
)
def test_codes_that_numbers_would_change_are_warned_of(read, codes, message, quote):
    with pytest.warns(drtl.DrtlWarning, match=f"{message}.*--text"):
        assert read(with_column(codes, quote=quote)).v.tolist() == [float(code) for code in codes] * 10
    assert quietly(read, with_column(codes, quote=quote), text="v").v.tolist() == codes * 10


def test_measurements_spelt_two_ways_stay_numbers(read):
    assert quietly(read, with_column(["1.5", "1.50", "2"])).v.tolist() == [1.5, 1.5, 2] * 10


def test_long_ids_lose_no_digit(read):
    ids = [10**17, 10**17 + 1]
    assert read(with_column(ids)).v.tolist() == ids * 10
    assert read(with_column([*ids, ""], 1)).v.dropna().tolist() == list(map(str, ids))
    assert read(with_column([1] * 1100 + [10**20 + 1], 1)).v.iloc[-1] == str(10**20 + 1)


def test_a_frequent_word_among_counts_is_named(read):
    counts = with_column([0, 1, 2, 3, 4, 5, "Unknown"])
    with pytest.raises(drtl.DataError, match="line 8 holds 'Unknown'"):
        read(counts)
    assert read(counts, na_values="Unknown").v.mean() == 2.5
    for levels in (["0", "1", "2", "3", "4+"], ["0", "1", "Unknown"]):
        assert read(with_column(levels)).v.tolist() == levels * 10


def test_gaps_and_words_far_down_a_file(read):
    rows = "y;v\n" + "1;2,5\n0;3,5\n" * 600
    assert read(rows + "1;-\n0;7,5\n").v.iloc[-3:].fillna(0).tolist() == [3.5, 0, 7.5]
    with pytest.raises(drtl.DataError, match="line 1202 holds 'lost'"):
        read(rows + "1;lost\n0;7,5\n")


def test_na_as_a_level(read):
    regions = with_column(["EU", "NA", "AS", ""])
    with pytest.warns(drtl.DrtlWarning, match="'NA' is taken as missing.*--text"):
        assert read(regions).v.count() == 20
    assert quietly(read, regions, text="v").v.dropna().tolist() == ["EU", "NA", "AS"] * 10
    assert quietly(read, regions, na_values="NA").v.count() == 20
    assert quietly(read, with_column(["never", "NA", "former"])).v.count() == 20
    assert quietly(read, with_column(["02115", "NA"]), text="v").v.count() == 10


def test_totals_are_judged_by_their_numbers(read):
    rows = "procedure,sleep,age\n" + "Arthroscopy,7.5,50\nRepair,6.0,61\n" * 5
    assert read(rows + "Total hip replacement,5.7,33\n").age.iloc[-1] == 33
    for last in ("Total,67.5,555", "Subtotal,13.5,111", "Mean,6.8,55.5"):
        with pytest.raises(drtl.DataError, match=r"Line 12 .*totals.*--skip-rows 0"):
            read(rows + last)
        assert len(read(rows + last, skip_rows=0)) == 11


def test_a_note_of_several_lines_is_one_cell(read):
    note = "Medications:\naspirin, statin, insulin"
    assert quietly(read, f'y,age,note\n1,50,seen\n0,61,"{note}"\n1,70,seen\n').note.tolist() == ["seen", note, "seen"]
    with pytest.warns(drtl.DrtlWarning, match="stray quote"):
        assert read('y,age,note\n1,50,"doses:\n1,2,3"\n0,61,seen\n', separator=",").age.tolist() == [50, 61]


@pytest.mark.parametrize(
    "extra",
    [
        ",cm,,times\n",
        "Obese?,Height?,Drug?,How often?\n" + ",".join(f'"{{""ImportId"":""QID{at}""}}"' for at in range(4)) + "\n",
    ],
)
def test_extra_header_rows_are_left_out(read, extra):
    content, count = f"{HEADER}\n{extra}{BODY}", extra.count("\n")
    with pytest.warns(drtl.DrtlWarning, match=rf"{count} row\(s\) under the header.*--skip-rows"):
        assert_clean(read(content))
    assert_clean(quietly(read, content, skip_rows=count))
    assert len(read(content, skip_rows=0, text=list(CLEAN))) == len(CLEAN) + count


def test_a_comment_that_lists_the_columns_is_not_the_header(read):
    with pytest.warns(drtl.DrtlWarning, match="Line 2 is taken for a comment"):
        assert_clean(read(f"# exported\n# columns: {HEADER}\n{CSV}"))
    assert read("#id,sex\nA,f\nB,m\n").to_dict("list") == {"#id": ["A", "B"], "sex": ["f", "m"]}


def test_a_grid_with_dates_units_and_codes():
    days = [datetime.datetime(2021, 1, day) for day in range(1, 5)]
    body = zip([1, 0, 1, 1], days, [7.5, "", 6, 8], ["02115", "10027"] * 2, strict=True)
    grid = pd.DataFrame([["y", "visit", "sleep", "zip"], ["", "", "h", ""], *body], dtype=object)
    with recorded(quiet=True) as given_warnings:
        table = cells.from_grid(grid, ReadOptions())
    assert table.visit.tolist() == days and table.sleep.dropna().to_dict() == {3: 7.5, 5: 6, 6: 8}
    assert (
        len(given_warnings) == 2 and "beginning 'h'" in given_warnings[0].words and "'02115'" in given_warnings[1].words
    )


def test_size_limits_are_stated(read):
    for content, limit in [
        ("a,b\n1,2\n" + "1," * dialect.LONGEST_LINE, "10,000,000 bytes"),
        ("a;" * dialect.MOST_COLUMNS + "a\n1;2\n", "100,000 columns"),
        ("a," * 999 + "a\n" + "1," * 999 + "1" + "\n" * 60_000, "50,000,000"),
    ]:
        with pytest.raises(drtl.DataError, match=f"limit of {limit}"):
            read(content)


def test_reading_leaves_the_warning_filters_alone(read, monkeypatch):
    filters, parse = warnings.filters, pd.read_csv
    unchanged = []
    monkeypatch.setattr(pd, "read_csv", lambda *a, **k: unchanged.append(warnings.filters is filters) or parse(*a, **k))
    read(CSV)
    assert unchanged == [True]


@pytest.fixture
def samples(tmp_path):
    def samples(formula, source, target, *flags):
        (tmp_path / "s.csv").write_text(source)
        (tmp_path / "t.csv").write_text(target)
        argv = ["fit", formula, str(tmp_path / "s.csv"), str(tmp_path / "t.csv"), *flags]
        data = Inputs(build_parser().parse_args(argv, Namespace(argv=argv))).samples()
        return *data.sources.values(), data.target

    return samples


@pytest.mark.parametrize("fillers", [0, 30])
def test_commands_read_only_the_columns_in_use(samples, fillers):
    faults = {"zip": ["02115"] * 12, "visits": [*range(11), "lost"], "region": ["EU", "NA"] * 6, "list": ["1,2"] * 12}
    table = pd.DataFrame(faults | {f"f{at}": 1 for at in range(fillers)} | {"y": [0, 1] * 6, "x": np.arange(12) / 8})
    text = table.to_csv(index=False, sep=";")
    source, _ = quietly(samples, "y ~ x", text, text)
    assert list(source) == list(table) and source.zip.isna().all()
    assert_clean(source[["y", "x"]], table[["y", "x"]])
    with pytest.raises(drtl.DataError, match="Line 14 has"):
        samples("y ~ x", text + "1;" * table.shape[1] + "1\n", text)


def test_a_dot_uses_every_column(samples):
    source, target = samples("y ~ .", "y,a,b,x\n1,2,3,4\n0,5,6,7\n", "y,a,b\n1,8,9\n0,1,2\n")
    assert source.x.tolist() == [4, 7] and target.b.tolist() == [9, 2]


def test_a_factors_cells_that_merge_are_warned_of(samples):
    items = with_column(["1.1", "1.10", "2.1"])
    with pytest.warns(drtl.DrtlWarning, match=r"'1.1' and '1.10' are read as one"):
        samples("y ~ C(v)", items, items)


def test_a_misspelt_text_column(read, samples):
    with pytest.raises(drtl.DataError, match=r"no column 'drgu'.*Did you mean 'drug'"):
        read(CSV, text="drgu")
    source, target = with_column(["01", "02"]), "y,z\n1,2\n0,3\n"
    assert samples("y ~ v", source, target, "--text", "v")[0].v.iloc[0] == "01"
    for flags in (["--text", "v", "--text", "w"], ["--source-text", "v", "--target-text", "v"]):
        with pytest.raises(drtl.DataError, match="to keep as text"):
            samples("y ~ v", source, target, *flags)


def test_counts_as_r_writes_them(capsys):
    arguments = build_parser().parse_args(["demo", "--bootstrap", "500.0", "--draws", "1e+05"])
    assert (repr(arguments.bootstrap), repr(arguments.draws)) == ("500", "100000")
    with pytest.raises(SystemExit):
        build_parser().parse_args(["demo", "--bootstrap", "2.5"])
    assert "'2.5' is not a whole number" in capsys.readouterr().err


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta", "sav", "zsav", "xpt"])
def test_binary_formats(read, tmp_path, suffix):
    table, path = CLEAN.rename(columns={"größe": "size"}), tmp_path / f"data.{suffix}"
    writers = {
        "parquet": lambda: table.to_parquet(path),
        "xlsx": lambda: table.to_excel(path, startrow=2, startcol=1, index=False),
        "dta": lambda: table.to_stata(path, write_index=False, version=118),
        "sav": lambda: pyreadstat.write_sav(table, path),
        "zsav": lambda: pyreadstat.write_sav(table, path, compress=True),
        "xpt": lambda: pyreadstat.write_xport(table, path, file_format_version=8),
    }
    writers[suffix]()
    assert_clean(drtl.read_table(path), table)
    assert_clean(read(gzip.compress(path.read_bytes()), "misnamed.csv"), table)


@pytest.mark.parametrize("rows", [1, 3, 7, 20])
def test_sas_transport_zeros_and_row_counts(tmp_path, rows):
    table = CLEAN.rename(columns={"größe": "size"})[::-1][:rows].reset_index(drop=True).assign(y=0)
    pyreadstat.write_xport(table, tmp_path / "data.xpt", file_format_version=5)
    assert_clean(drtl.read_table(tmp_path / "data.xpt"), table)


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_codes_are_matched_by_label(tmp_path, write):
    def saved(values, labels, **options):
        path = tmp_path / ("data.dta" if write is pyreadstat.write_dta else "data.sav")
        write(pd.DataFrame({"v": values}), path, variable_value_labels={"v": labels})
        return drtl.read_table(path, **options).v.tolist()

    assert (
        saved([1, 2, 2], {1: "no", 2: "yes"}) == saved([5, 0, 3], {5: "no", 0: "yes", 3: "yes"}) == ["no", "yes", "yes"]
    )
    assert saved([1, 2], {1: "no", 2: "yes"}, codes=True) == [1, 2]
    with pytest.raises(drtl.DataError, match=r"row 2 holds 99.*labelled 'Refused'"):
        saved([34, 99], {99: "Refused"})
    assert np.isnan(saved([34, 99], {99: "Refused"}, na_values=["Refused"])[1])


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for sheet in (book.active, book.create_sheet("second")):
        for row in [["A title"], [], ["a", " b "], [1.234, "2.5"], [], [2, "NA"], [3, sheet.title == "second" and 7]]:
            sheet.append(row)
    book.save(path)
    with pytest.raises(drtl.DataError, match=r"'Sheet', 'second'.*--sheet"):
        drtl.read_table(path)
    for sheet in ("second", 2):
        assert_clean(drtl.read_table(path, sheet=sheet), pd.DataFrame({"a": [1.234, 2, 3], "b": [2.5, np.nan, 7]}))


def test_a_missing_reader_gives_the_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(drtl.DataError, match=r"SAS files needs pyreadstat.*pip install"):
        read(b"anything", "data.sas7bdat")


def test_exports_keep_names_as_text(tmp_path):
    table = pd.DataFrame({"term": ["=cmd()", "a_b%", "<script>|x", "[1]\\"], "estimate": [-1 / 3, 1, 2, 3]})
    for suffix in ("csv", "tex", "md"):
        drtl.write_table(table, tmp_path / f"t.{suffix}")
    back = pd.read_csv(tmp_path / "t.csv")
    assert back.term[0] == "'=cmd()" and abs(back.estimate - table.estimate).max() < 1e-15
    latex = (tmp_path / "t.tex").read_text()
    assert all(part in latex for part in [r"a\_b\%", r"\textless{}script", r"{[}1]\textbackslash{} &", "-0.3333"])
    assert r"| \<script\>\|x | 2.0000 |" in (tmp_path / "t.md").read_text()


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "t.csv").write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(drtl.DataError, match="No space"):
        drtl.write_table(CLEAN, tmp_path / "t.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
