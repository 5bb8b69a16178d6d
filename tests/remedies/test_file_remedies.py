"""The remedies in errors about files, the command line and saved results. Each is followed to the right answer."""

import functools
import gzip
import io
import json
import pickle
import re
import shlex
import sys
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import Mock

import dask.dataframe as dd
import jax
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from jax.experimental.compilation_cache import compilation_cache
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from support import FORMULA, assert_same_fit

import drtl_jax as drtl
from drtl_jax import cache
from drtl_jax.cli.main import main
from drtl_jax.data.files.xport import read_xport
from drtl_jax.results.saving import pickling


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(rows):
    return pytest.mark.parametrize("row", rows, ids=[row.remedy for row in rows])


def put(name, content):
    """Write text or bytes, a frame by the name's suffix, a dict as a folder, or whatever a function writes."""
    path = Path(name)
    if isinstance(content, dict):
        path.mkdir()
        for inner, part in content.items():
            put(path / inner, part)
    elif isinstance(content, pd.DataFrame):
        (content.to_parquet if path.suffix == ".parquet" else content.to_csv)(path, index=False)
    elif callable(content):
        content(path)
    else:
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


# Reading a file

TABLE = pd.DataFrame({"age": [31, 45, 52, 68], "dose": [1.5, 2.25, 0.5, 4.0], "town": ["Ayr", "Ely", "Rye", "Ayr"]})
CSV = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CSV.split("\n", 1)
SEMICOLONS = CSV.replace(",", ";")
GAP = TABLE.assign(dose=[1.5, 2.25, np.nan, 4.0])
POLISH = TABLE.replace("Ely", "Łódź, Ťažký ť")
FRENCH = TABLE.assign(town=["Sète", "Nîmes", "Orléans", "Alès"])
LONG = pd.DataFrame(TABLE.to_numpy().tolist() * 300, columns=TABLE.columns)
TOTALS = pd.DataFrame({"a": [1, 2, 4, 7], "b": [2, 5, 1, 8]})
WARDS = "ward,beds\nA,10\nB,20\nC,40\n"
WARD_TABLE = pd.DataFrame({"ward": list("ABC"), "beds": [10, 20, 40]})
WIDE = pd.DataFrame(np.arange(120).reshape(2, 60)).add_prefix("c")
DITTOS = CSV.replace("Ely", '"').replace("Rye", '"')
NOTE = TABLE.replace("Ely", "was\n44,2.5,Ely")


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def zip_with(offset, value):
    """One byte of the zip's directory is changed: 8 holds the flags, and 10 the method of compression."""
    content = bytearray(zipped(table=CSV))
    content[content.index(b"PK\x01\x02") + offset] = value
    return bytes(content)


def tarred(path):
    with tarfile.open(path, "w") as archive:
        archive.add(put("inside.csv", CSV))


def workbook(sheets=("data",), **cells):
    """TABLE is on the last sheet, with these cells changed."""

    def write(path):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title in sheets:
            sheet = book.create_sheet(title)
            for row in [TABLE.columns, *TABLE.to_numpy()][: None if title == sheets[-1] else 3]:
                sheet.append(list(row))
        for place, value in cells.items():
            sheet[place] = value
        book.save(path)

    return write


def edited(write, change):
    return lambda path: path.write_bytes(change(put(path, write).read_bytes()))


def with_xml(write, old, new):
    """A workbook with its XML changed, and stored uncompressed."""

    def change(content):
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            return zipped(**{part: re.sub(old, new, book.read(part)) for part in book.namelist()})

    return edited(write, change)


def computed(write):
    """As a spreadsheet program saves it: each formula, which here is a bare number, has its value beside it."""
    return with_xml(write, rb"<f>([^<]*)</f>(<v ?/>|<v></v>)", rb"<f>\1</f><v>\1</v>")


def transport(frame=TABLE, title="DATA"):
    return lambda path: pyreadstat.write_xport(frame, path, table_name=title, file_format_version=5)


def library(path):
    first, second = (put(path, write).read_bytes() for write in (transport(TABLE[:2], "OLD"), transport()))
    path.write_bytes(first + second[240:])


def labelled(path):
    TABLE.assign(dose=[1, 2, 9, 4]).to_stata(path, write_index=False, value_labels={"dose": {9: "Refused"}})


def rds(frame=TABLE, **attributes):
    """With these attributes on the second column, or with fewer `names` on the frame."""

    def write(path):
        plain = frame.astype({"town": object}).set_axis(frame.columns.astype(object), axis=1)
        stored = rdata.conversion.convert_python_to_r_data(plain)
        builder = rdata.conversion.to_r
        pairs = [(name, np.array(value, ndmin=1)) for name, value in attributes.items()]
        if pairs:
            owner = stored.object if "names" in attributes else stored.object.value[1]
            owner.attributes = builder.ConverterFromPythonToR().convert_to_r_attributes(dict(pairs))
            owner.info.attributes = True
        rdata.unparser.unparse_file(path, stored, file_type="rds", compression=None)

    return write


def feather(compression):
    return lambda path: LONG.to_feather(path, compression=compression)


class Read(NamedTuple):
    """A file, the file after the remedy if that changes it, and the options that the remedy adds."""

    remedy: str
    refused: Any
    mended: Any = None
    options: dict | None = None
    right: pd.DataFrame = TABLE
    given: dict | None = None  # options that are part of the mistake
    limits: dict | None = None  # lowered, so that a small file is over them
    suffix: str = ""


UNPACK = "Unpack it, and give the file inside"
PACKED = {"archives.MOST_BYTES": 20}
ARROW = PACKED | {"arrow._MOST_EXPANSION": 2}
PART = {"1.parquet": TABLE[:2]}
PARTS = PART | {"2.parquet": TABLE[2:]}
ALL_FORMULAS = {f"{column}{row}": None for column in "ABC" for row in range(1, 6)} | {"A1": "age", "A2": "=31"}

CONTAINERS = [
    Read(f"3 times over. {UNPACK}", functools.reduce(lambda b, _: gzip.compress(b), range(4), CSV.encode()), CSV),
    Read("Unpack it with its password", zip_with(8, 1), CSV),
    Read(rf"not supported\). {UNPACK}", zip_with(10, 9), CSV),
    Read(f"tar archive. {UNPACK}", tarred, CSV),
    Read("unpack it or save it uncompressed", gzip.compress(CSV.encode()), CSV, limits=PACKED),
    Read("Save the sheet as CSV", workbook(), CSV, limits=PACKED),
    Read("large, save it as CSV", feather("zstd"), LONG, right=LONG, limits=ARROW),
    Read("or as uncompressed Feather", feather("zstd"), feather("uncompressed"), right=LONG, limits=ARROW),
    Read("files 'old', 'new'. Choose one with --sheet", zipped(old=WARDS, new=CSV), options={"sheet": "new"}),
    Read("Choose from 'old', 'new'", zipped(old=WARDS, new=CSV), options={"sheet": "new"}, given={"sheet": "neu"}),
    Read("or count from 1", zipped(new=CSV, old=WARDS), options={"sheet": 1}, given={"sheet": 0}),
    Read("no file. Save the table again, as this format", zipped(), zipped(table=CSV)),
    Read(r"data file \(.*Export it again", gzip.compress(CSV.encode())[:-9], gzip.compress(CSV.encode())),
    Read("or move one out", PARTS | {"3.parquet": WARD_TABLE}, PARTS),
    Read("Give one file", {"1.parquet": TABLE, "2.parquet": WARD_TABLE}, TABLE, suffix=".parquet"),
    Read("with the same column types", PART | {"2.parquet": TABLE[2:].assign(age=[[52], [68]])}, PARTS),
    Read("Export it as plain Parquet", PARTS | {"_delta_log": {}}, PARTS),
    Read("no Parquet files. Give the path of a data file", {"table.csv": CSV}, CSV),
    Read("JSON. Export the table as CSV", TABLE.to_json(orient="records"), CSV),
    Read("run code. Export the table as CSV or Parquet", pickle.dumps(TABLE), TABLE.to_parquet),
    Read("fetch the data file itself", "<html><body>Sign in</body></html>", CSV),
    Read("Export it with the XPORT engine", "**COMPRESSED** **COMPRESSED**", transport()),
    Read("Save the table as .xlsx", zipped(**{"[Content_Types].xml": "", "word/document.xml": ""}), workbook()),
]

TEXTS = [
    Read("Name its encoding", POLISH.to_csv(index=False).encode("cp1250"), None, {"encoding": "cp1250"}, POLISH),
    Read("or save it as UTF-8", POLISH.to_csv(index=False).encode("cp1250"), POLISH, right=POLISH),
    Read(
        "except on line 5. Correct that line",
        FRENCH.to_csv(index=False).encode().replace("Alès".encode(), "Alès".encode("cp1252")),
        FRENCH,
        right=FRENCH,
    ),
    Read("NUL byte. Export it again", CSV.replace("Ely", "E\0y"), CSV),
    Read("empty. Check that it was saved in full", "", CSV),
    Read("is empty. Check that it was saved", ",,\n,,\n", CSV),
    Read("header. Check that it was saved in full", HEADER + "\n", CSV),
    Read("one row on each line", CSV.replace("\n", ","), CSV, limits={"dialect.LONGEST_LINE": 30}),
    Read(
        "Save only those you need",
        WIDE,
        WIDE[["c0", "c1"]],
        None,
        WIDE[["c0", "c1"]],
        limits={"dialect.MOST_COLUMNS": 9},
    ),
    Read(
        "Delete the empty lines",
        WIDE.to_csv(index=False) + "\n" * 99,
        WIDE,
        right=WIDE,
        limits={"delimited._MOST_ABSENT_CELLS": 99},
    ),
    Read("cannot be parsed .* a quote that is never closed", CSV.replace("4.0,Ayr", '4.0,"Ayr'), CSV),
    Read(
        "cannot be read .* a quote that is never closed",
        CSV.replace("Ely", '"Ely') + BODY * 3000,
        CSV + BODY * 3000,
        right=pd.concat([TABLE] * 3001, ignore_index=True),
    ),
    Read("Remove the stray quote", DITTOS, DITTOS.replace('"', "Ayr"), right=TABLE.assign(town="Ayr")),
    Read(
        "Put quotes around a value",
        CSV.replace("Rye", "Rye, Kent"),
        CSV.replace("Rye", '"Rye, Kent"'),
        right=TABLE.replace("Rye", "Rye, Kent"),
    ),
    Read(
        "or set --separator CHARACTER",
        SEMICOLONS.replace("Rye", "Rye, Kent"),
        options={"separator": ";"},
        given={"separator": ",", "header_line": 1},
        right=TABLE.replace("Rye", "Rye, Kent"),
    ),
    Read("Name every column", "age,dose\n" + BODY, CSV),
    Read("save it with semicolons", CSV.replace(".", ","), SEMICOLONS.replace(".", ",")),
    Read(
        "or set --separator ;",
        SEMICOLONS.replace(".", ","),
        options={"separator": ";"},
        given={"separator": ",", "header_line": 1},
    ),
    Read(
        "or --header-line N", "Trial,2020\n" + CSV, options={"header_line": 2}, given={"header_line": 1, "skip_rows": 0}
    ),
    Read("Count lines from 1", "\n\n" + CSV, options={"header_line": 3}, given={"header_line": 2}),
    Read("above its data. Add one", BODY, CSV),
    Read(
        "or name it with --header-line",
        "1,2,town\n" + BODY,
        None,
        {"header_line": 1},
        TABLE.set_axis(["1", "2", "town"], axis=1),
    ),
    Read("seems to hold totals. Delete it", WARDS + "Total,70\n", WARDS, right=WARD_TABLE),
    Read("and seems to hold totals. Delete", CSV + "Total,8.25,\n", CSV),
    Read(
        "'Total'.* keep every row with --skip-rows 0",
        WARDS + "Total,70\n",
        options={"skip_rows": 0},
        right=pd.DataFrame({"ward": [*"ABC", "Total"], "beds": [10, 20, 40, 70]}),
    ),
    Read("the lines above. Delete it", TOTALS, TOTALS[:3], right=TOTALS[:3]),
    Read("above.* keep every row with --skip-rows 0", TOTALS, options={"skip_rows": 0}, right=TOTALS),
    Read("Correct the cell", CSV.replace("0.5", "O.5"), CSV),
    Read("mark it as missing with --na-values", CSV.replace("0.5", "lost"), None, {"na_values": ["lost"]}, GAP),
    Read(
        "keep the column as text with --text",
        CSV.replace("0.5", "low"),
        options={"text": ["dose"]},
        right=TABLE.assign(dose=["1.5", "2.25", "low", "4.0"]),
    ),
    Read("Use one style throughout", SEMICOLONS.replace("0.5", "0,5"), SEMICOLONS, {"decimal": "."}),
    Read(
        "name the decimal mark",
        "a;b\n1,250;2\n3,125;5\n",
        None,
        {"decimal": ","},
        pd.DataFrame({"a": [1.25, 3.125], "b": [2, 5]}),
    ),
    Read(
        "thousands. Name the decimal mark",
        "a\tb\n950\t2\n2.150\t5\n",
        None,
        {"decimal": ","},
        pd.DataFrame({"a": [950, 2150], "b": [2, 5]}),
    ),
    Read(
        "must be one character, 'tab'",
        CSV.replace(",", "\t"),
        options={"separator": "tab"},
        given={"separator": "tabs"},
    ),
    Read(r"must be '\.' or ','", SEMICOLONS.replace(".", ","), options={"decimal": ","}, given={"decimal": "comma"}),
    Read("takes a list", CSV.replace("0.5", "-9"), None, {"na_values": [-9]}, GAP, {"na_values": {"dose": -9}}),
    Read("Did you mean 'age'", CSV, None, {"text": ["age"]}, TABLE.astype({"age": str}), {"text": ["agee"]}),
]

BINARIES = [
    Read("sheets 'old', 'new'. Choose one with --sheet", workbook(("old", "new")), options={"sheet": "new"}),
    Read("Delete any stray cell", workbook(XFD9999="x"), workbook()),
    Read("or save the sheet as CSV", workbook(), CSV, limits={"sheet_xml.MOST_CELLS": 9}),
    Read("row 2. Open the workbook .* and save it", workbook(A2="=31"), computed(workbook(A2="=31"))),
    Read(
        "value. Open the workbook .* and save it",
        workbook(**ALL_FORMULAS),
        computed(workbook(**ALL_FORMULAS)),
        right=TABLE[["age"]][:1],
    ),
    Read("It is empty. Check", workbook(**dict.fromkeys(ALL_FORMULAS)), workbook()),
    Read(
        "in its part .* Save it again",
        edited(with_xml(workbook(), b"Ely", b"Ely"), lambda b: b.replace(b"Ely", b"Eli")),
        workbook(),
    ),
    Read(
        "is missing. Save it again",
        with_xml(workbook(), b'name="data"', b'name="da\tta"'),
        workbook(),
    ),
    Read("remove any password and save it as .xlsx", b"\xd0\xcf\x11\xe0" + bytes(600), workbook()),
    Read("data sets 'OLD', 'DATA'. Choose one with --sheet", library, options={"sheet": "DATA"}),
    Read("something else, .* export it again", CSV, transport(), suffix=".xpt"),
    Read("cut off. Fetch or export it again", edited(transport(), lambda b: b[:-7]), transport()),
    Read(
        "its columns. Fetch or export it again", edited(transport(), lambda b: b[:614] + b"????" + b[618:]), transport()
    ),
    Read("no rows. Export it again", edited(transport(), lambda b: b[: b.index(b"OBS     HEADER") + 60]), transport()),
    Read(
        "Name its encoding with --encoding cp1252",
        edited(transport(), lambda b: b.replace(b"Ely", "Ély".encode("cp1252"))),
        options={"encoding": "cp1252"},
        right=TABLE.replace("Ely", "Ély"),
    ),
    Read(
        "say so with --na-values",
        labelled,
        None,
        {"na_values": ["Refused"]},
        TABLE.assign(dose=[1, 2, np.nan, 4]),
        suffix=".dta",
    ),
    Read("pass --codes", labelled, options={"codes": True}, right=TABLE.assign(dose=[1, 2, 9, 4]), suffix=".dta"),
    Read("no data frame. Save the table again", lambda path: rdata.write_rds(path, np.arange(3.0)), rds()),
    Read("Save the data frame alone, with saveRDS", b"RDX3\nX\n\0\0\0\x03", rds()),
    Read("Name them, and save it again", rds(**{"names": ["age"], "class": "data.frame"}), rds()),
    Read(
        "Save it as a number of days",
        rds(TABLE.assign(dose=TABLE.dose / 14), **{"class": "difftime", "units": "fortnights"}),
        rds(),
    ),
]


def assert_same_table(found, right):
    assert_frame_equal(found, right, check_dtype=False, check_column_type=False, check_exact=True)


@table(CONTAINERS + TEXTS + BINARIES)
def test_a_remedy_gives_the_right_frame(row, monkeypatch):
    for name, limit in (row.limits or {}).items():
        monkeypatch.setattr(f"drtl_jax.data.files.{name}", limit)
    given = row.given or {}
    path = put("refused" + row.suffix, row.refused)
    with pytest.raises(drtl.DataError, match=row.remedy):
        drtl.read_table(path, **given)
    path = path if row.mended is None else put("mended" + row.suffix, row.mended)
    assert_same_table(drtl.read_table(path, **given | (row.options or {})), row.right)


@pytest.mark.parametrize(
    ("remedy", "path"),
    [
        ("Did you mean 'table.csv'", "tabel.csv"),
        ("Check the path", "elsewhere/table.csv"),
        ("cannot be opened.* Give the path of a data file", "table.csv/sheet"),
        ("nothing is piped in. Give the path of a data file", "-"),
    ],
)
def test_the_right_path_gives_the_right_frame(remedy, path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    put("table.csv", CSV)
    with pytest.raises(drtl.DataError, match=remedy):
        drtl.read_table(path)
    assert_same_table(drtl.read_table("table.csv"), TABLE)


def test_confirming_the_separator_keeps_a_quoted_note():
    with pytest.raises(drtl.DataError, match="If the quotes are right, confirm the --separator"):
        drtl.read_table(path := put("notes.csv", NOTE))
    with pytest.warns(drtl.DrtlWarning, match="unless they are one cell"):
        assert_same_table(drtl.read_table(path, separator=","), NOTE)


def test_fewer_columns_fit_in_memory(monkeypatch):
    def read_if_narrow(file, *arguments, **options):
        if len(file.schema_arrow) > 3:
            raise MemoryError
        return read(file, *arguments, **options)

    read = pytest.importorskip("pyarrow.parquet").ParquetFile.read
    monkeypatch.setattr("pyarrow.parquet.ParquetFile.read", read_if_narrow)
    with pytest.raises(drtl.DataError, match="Export only the columns you use"):
        drtl.read_table(put("wide.parquet", TABLE.assign(spare=0)))
    assert_same_table(drtl.read_table(put("narrow.parquet", TABLE)), TABLE)


def test_one_data_set_of_a_library_is_read_as_stored():
    with pytest.raises(drtl.DataError, match="Export only one"):
        read_xport(put("library.xpt", library).read_bytes(), "It")
    assert_same_table(read_xport(put("one.xpt", transport()).read_bytes(), "It"), TABLE)


# The command line

S, T = drtl.datasets.simulated()
FILES = "s.csv t.csv"
FOLDERS = "s t --scheduler local"
ONE_FILE = {"both.csv": pd.concat([S.assign(late=0), T.assign(late=1)])}
WS = S.assign(w=1.0 + S.index % 3)
COHORT = pd.concat([WS, T.assign(w=2.0)], ignore_index=True)


def with_z3(*levels):
    """z3 is cut in two, and its rows take these spellings: the first for low values, and the rest by turns."""
    return [frame.assign(z3=np.where(frame.z3 > 0, np.resize(levels[1:], len(frame)), levels[0])) for frame in (S, T)]


def as_files(frames):
    return dict(zip(FILES.split(), frames, strict=True))


def fitted(*frames, **options):
    return lambda: drtl.fit(FORMULA, *(frames or (S, T)), **options)


@pytest.fixture
def run(capsys):
    """`refusal` is what the error must say. Without one, the command must succeed, and its JSON is returned."""

    def run(line, refusal=None, command="fit", formula=FORMULA):
        try:
            status = main([command, formula, *shlex.split(line), "--json"])
        except SystemExit as stop:
            status = stop.code
        printed, said = capsys.readouterr()
        if refusal is None:
            assert status == 0, said
            return json.loads(printed)
        assert status and re.search(f"error: .*{refusal}", said), said
        return None

    put("s.csv", S)
    put("t.csv", T)
    return run


def assert_reports(rows, right):
    found = pd.DataFrame(rows)
    assert_allclose(found.estimate, right.estimate, rtol=1e-9, atol=1e-9)
    assert_allclose(found.std_error, right.std_error, rtol=1e-7, atol=1e-9)


class Command(NamedTuple):
    """What follows `drtl fit FORMULA`. By default, the remedy leads back to the plain fit."""

    remedy: str
    refused: str
    mended: str = FILES
    files: dict | None = None
    right: Callable = fitted()


def flags(remedy, refused, mended="", **more):
    return Command(remedy, f"{FILES} {refused}", f"{FILES} {mended}", **more)


def multiplier():
    return drtl.fit(FORMULA, S, T).bootstrap(20, 0, weights="multiplier")


MULTIPLIER = "--bootstrap 20 --bootstrap-weights multiplier"
WEIGHTED = {"files": {"s.csv": WS}, "right": fitted(WS, T, survey=(drtl.Survey("w"), None))}

COMMANDS = [
    flags("needs --bootstrap. Add it", "--bootstrap-weights multiplier", MULTIPLIER, right=multiplier),
    flags("or leave both out", "--tau 0.3"),
    flags("Leave one out", "--link logit --score probit", "--link logit"),
    flags(
        "expectile or quantile. Leave it out",
        "--method iw --score probit --tau 0.3",
        "--method iw --score probit",
        right=lambda: fitted(score=drtl.scores.probit(), method="iw")(),
    ),
    flags("Gaussian model. Leave it out", "--covariate-model chain --variance-formula z2", "--covariate-model chain"),
    flags("Leave out --covariate-formula", "--covariate-model chain --covariate-formula y", "--covariate-model chain"),
    flags("Cox model.* or leave it out", "--hazard-ratios"),
    flags("not a whole number", "--seed 1.5", "--seed 1"),
    flags("Give its path", "--source-design s weights=w", "--source-design s.csv weights=w", **WEIGHTED),
    flags("such as weights=WT.* Correct it", "--source-design s.csv w", "--source-design s.csv weights=w", **WEIGHTED),
    Command(
        "without --source- or --target-",
        "all.csv --source-weights w",
        "all.csv --weights w",
        {"all.csv": COHORT},
        fitted(COHORT, survey=drtl.Survey("w")),
    ),
    flags("Give either a TARGET file", "--target-rows late"),
    Command("one file and --target-rows", "both.csv t.csv --target-rows late", "both.csv --target-rows late", ONE_FILE),
    Command("Give the other's path", "- -", "- t.csv"),
    Command("Give it once", "s.csv s.csv t.csv"),
    flags(
        "--letter-case ignore if they are one",
        "",
        "--letter-case ignore",
        files=as_files(with_z3("a", "b", "b", "B")),
        right=fitted(*with_z3(0.0, 1.0)),
    ),
    flags(
        "--letter-case keep if they are not",
        "",
        "--letter-case keep",
        files=as_files(with_z3("A", "a")),
        right=fitted(*with_z3(0.0, 1.0)),
    ),
    flags("Parquet files. Give one, or leave it out", "--scheduler local"),
]


@table(COMMANDS)
def test_a_remedy_gives_the_right_fit(row, run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("s.csv").read_bytes())))
    for name, content in (row.files or {}).items():
        put(name, content)
    run(row.refused, row.remedy)
    assert_reports(run(row.mended)["coefficients"], row.right().tidy())


def test_remedies_for_folders_on_disk_give_the_fit_of_dask_frames(run, monkeypatch):
    coded = pd.concat([S, S[:1].assign(z2=-99.0)])
    for name, frame in {"s": S, "t": T, "coded": coded, "both": ONE_FILE["both.csv"]}.items():
        put(name, {"1.parquet": frame})
    with monkeypatch.context() as offline:
        offline.setitem(sys.modules, "distributed", SimpleNamespace(Client=Mock(side_effect=OSError)))
        run("s t --scheduler nowhere", "or give 'local'")
    run(f"{FILES} --scheduler local", "Parquet files. Give one")
    run("coded t --scheduler local --na-values -99", "Recode or split its files instead, and leave the flag out")
    run("both --scheduler local --target-rows late", "Recode or split its files instead, and leave the flag out")
    run(f"{FOLDERS} --diagnostics", "only sums. Leave it out")
    run(f"{FOLDERS} --bootstrap 20 --bootstrap-weights bayesian", "Use --bootstrap-weights multiplier")
    right = drtl.fit(FORMULA, *(dd.from_pandas(frame, npartitions=1) for frame in (S, T)))
    assert_reports(run(FOLDERS)["coefficients"], right.tidy())
    assert_reports(run(f"{FOLDERS} {MULTIPLIER}")["coefficients"], right.bootstrap(20, 0, weights="multiplier").tidy())


def test_remedies_give_the_right_means(run, fit):
    run(f"{FILES} --marginal-means x=one,2", "Write a number")
    run(f"{FILES} --marginal-means x", "is not NAME=V1,V2")
    found = run(f"{FILES} --marginal-means x=1,2")
    assert_reports(found["marginal_means"]["table"], fit.marginal_means({"x": [1, 2]}))


def test_marginal_effects_keep_their_bootstrap_without_the_interval(run, fit):
    line = f"{FILES} --marginal-effects x --scale ratio --bootstrap 20"
    run(f"{line} --interval basic", "Leave out --interval basic")
    assert_reports(run(line)["marginal_effects"]["table"], fit.marginal_effects("x", "ratio", bootstrap=20))


def test_remedies_write_the_right_table(run, fit):
    run(f"{FILES} -o s.csv", "an input, and would be overwritten. Choose another name")
    run(f"{FILES} -o out.csv --save out.csv", "another output, and would be overwritten. Choose another name")
    run(f"{FILES} -o absent/out.csv", "cannot be written to. Choose another")
    run(f"{FILES} -o .", "Give the name of a file to write")
    run(f"{FILES} -o out.txt", "End its name with one of '.csv'")
    run(f"{FILES} -o out.csv")
    assert_reports(pd.read_csv("out.csv"), fit.tidy())


def test_a_renamed_covariate_can_be_compared(run, fit):
    for name, frame in as_files([S, T]).items():
        put(f"old-{name}", frame.rename(columns={"z3": "method"}))
    refused = "old-s.csv old-t.csv --compare --marginal-means method=1,2"
    run(refused, "Rename it in the data", formula=FORMULA.replace("z3", "method"))
    found = run(f"{FILES} --compare --marginal-means z3=1,2")["marginal_means"]["comparison"]
    assert_reports([row for row in found if row["method"].lower() == "dr"], fit.marginal_means({"z3": [1, 2]}))


def test_a_plot_is_drawn_in_the_format_that_is_offered(run):
    run(f"{FILES} --plot means.jpg", "End its name with .png, .pdf or .svg")
    run(f"{FILES} --plot means.svg")
    assert "<svg" in Path("means.svg").read_text("utf-8")


def test_an_exchange_that_follows_each_remedy_gives_the_pooled_fit(run, fit):
    step = functools.partial(run, command="exchange")
    step("t.csv --role target --send 1.json --bootstrap 20", "Leave it out")
    step("t.csv --role target", "with --send FILE")
    step("t.csv --role target --send 1.json")
    step("s.csv --role source --received 1.json --send 2.json")
    step("t.csv --role target --received 2.json", "Repeat this command with --send 3.json, and take that to the source")
    step("t.csv --role target --received 2.json --send 3.json")
    step("s.csv --role source --received 3.json --send 4.json")
    step("t.csv --role target --received 4.json --report page.txt", "End the name with .html")
    assert_reports(step("t.csv --role target --received 4.json --report page.html")["coefficients"], fit.tidy())
    assert f"{fit.params['x']:.3f}" in Path("page.html").read_text("utf-8")


# Saved and written results


@pytest.mark.parametrize(
    ("remedy", "content"),
    [
        ("Give the name of one that fit.save wrote", {}),
        ("not complete JSON. Restore it, or refit and save", '{"format": '),
        ("so fit.save did not write it. Check it", " " * 10_001),
    ],
    ids=["absent", "damaged", "large"],
)
def test_a_file_from_save_loads_as_the_fit(remedy, content, fit, monkeypatch):
    monkeypatch.setattr("drtl_jax.results.saving.document.MOST_BYTES", 10_000)
    with pytest.raises(drtl.DataError, match=remedy):
        drtl.load(put("other", content))
    drtl.fit(FORMULA, S, T).save("fit.json")
    assert_same_fit(drtl.load("fit.json"), fit)


def test_a_saved_fit_loads_once_it_may_be_read(fit, monkeypatch):
    fit.save("fit.json")
    with monkeypatch.context() as denied, pytest.raises(drtl.DataError, match="Check its name and permissions"):
        denied.setattr(Path, "open", Mock(side_effect=PermissionError(13, "Permission denied")))
        drtl.load("fit.json")
    assert_same_fit(drtl.load("fit.json"), fit)


def test_the_commands_json_is_read_as_json(run, fit):
    path = put("out.json", json.dumps(run(FILES)))
    with pytest.raises(drtl.DataError, match=r"Read it with json\.load"):
        drtl.load(path)
    with path.open() as file:
        assert_reports(json.load(file)["coefficients"], fit.tidy())


def test_a_fit_too_large_to_save_is_written_as_a_table(run, fit, monkeypatch):
    monkeypatch.setattr("drtl_jax.results.saving.document.MOST_BYTES", 100)
    with pytest.raises(drtl.DataError, match=r"Write tidy\(\) with write_table"):
        fit.save("fit.json")
    drtl.write_table(fit.tidy(), "python.csv")
    run(f"{FILES} --save fit.json", "Write the table with --output")
    run(f"{FILES} --output command.csv")
    for name in ("python.csv", "command.csv"):
        assert_reports(pd.read_csv(name), fit.tidy())


def test_a_refit_or_a_pickle_has_the_rows(fit):
    fit.save("fit.json")
    loaded = drtl.load("fit.json")
    with pytest.raises(drtl.DataError, match=r"Refit with drtl\.fit.* pickle it"):
        loaded.predict(S)
    right = 1 / (1 + np.exp(-loaded.params["Intercept"] - S[["x", "z2", "z3"]] @ loaded.params.iloc[1:]))
    for with_rows in (drtl.fit(loaded.formula, S, T), pickle.loads(pickle.dumps(fit))):
        assert_allclose(with_rows.predict(S), right, rtol=1e-9)


def test_a_saved_file_outlasts_a_pickle(fit, monkeypatch):
    with monkeypatch.context() as earlier:
        for module in (pickling, drtl.results.saving.document):
            earlier.setattr(module, "__version__", "0.0.1")
        pickled = pickle.dumps(fit)
        fit.save("fit.json")
    with pytest.raises(drtl.DataError, match=r"or refit\. Files from fit\.save can be read by later versions"):
        pickle.loads(pickled)
    assert_same_fit(drtl.load("fit.json"), drtl.fit(FORMULA, S, T))


@pytest.mark.parametrize(
    ("remedy", "path"), [("Give the name of a file to write", "folder.csv"), ("Choose another place", "absent/out.csv")]
)
def test_a_table_is_written_to_another_place(remedy, path, fit):
    put("folder.csv", {})
    with pytest.raises(drtl.DataError, match=remedy):
        drtl.write_table(fit.tidy(), path)
    drtl.write_table(fit.tidy(), "out.csv")
    assert_reports(pd.read_csv("out.csv"), fit.tidy())


# The cache


@pytest.fixture
def cache_settings(monkeypatch):
    """They are global, so they are put back."""
    monkeypatch.setattr(cache, "_chosen", [])
    monkeypatch.delenv("DRTL_NO_CACHE", raising=False)
    names = ["jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"]
    before = {name: getattr(jax.config, name) for name in names}
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.mark.skipif(sys.platform == "win32", reason="folders have no modes there")
@pytest.mark.usefixtures("cache_settings")
@pytest.mark.parametrize(
    ("remedy", "refused", "mended"),
    [
        ("cannot be used .* Choose a folder of your own", "file", "own"),
        ("code in it. Choose a folder of your own", "shared", "own"),
        ("run chmod 700 on it", "shared", "shared"),
    ],
)
def test_a_private_folder_keeps_programs(remedy, refused, mended, tmp_path):
    put("file", "")
    put("shared", {}).chmod(0o777)
    with pytest.raises(drtl.DataError, match=remedy):
        drtl.enable_compilation_cache(tmp_path / refused)
    if mended == refused:
        Path(mended).chmod(0o700)
    folder = drtl.enable_compilation_cache(tmp_path / mended)
    assert jax.jit(lambda value: value + 1)(1) == 2
    assert folder == tmp_path / mended and list(folder.iterdir())
