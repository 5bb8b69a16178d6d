"""Files as people really save them give the clean file's table, or a message that names the flag."""

import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import drtl_jax as drtl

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
