"""`read_table`: loads a file, unpacks it, and hands it to its reader."""

import hashlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from drtl_jax.data.files import archives, arrow, formats
from drtl_jax.data.files.options import ReadOptions
from drtl_jax.errors import DataError, suggestion

_STDIN = "-"


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    na_values: Sequence[str] = (),
    text: Sequence[str] = (),
    codes: bool = False,
    skip_rows: int | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, xls, ods, Parquet, Feather, R, SAS, Stata or SPSS; plain, or in gzip, bzip2, xz or zip.

    It works out how the file was saved. Where that is ambiguous it raises `DataError`, naming the option below
    that settles it.

    Args:
        path: a file, a folder of Parquet files, or "-" for standard input.
        encoding: of a text, SAS, SPSS or R file, such as "cp1250".
        separator: one character, "tab" or "space".
        decimal: "." or ",".
        header_line: the line of column names, counted from 1.
        sheet: a workbook's sheet, a zip's file, a SAS library's data set or an RData file's frame, by name or counted
            from 1.
        na_values: more words, codes or labels that mean missing.
        text: columns to keep as text.
        codes: keep Stata's and SPSS's numeric codes, in place of their value labels.
        skip_rows: how many rows under the header of a text file or workbook to leave out. By default, rows that are
            plainly more header are left out, with a warning.

    Returns:
        A DataFrame. Any labels that the file gives its variables are in `attrs["labels"]`, where tables and reports
        find them.

    Raises:
        DataError: if the file is missing, damaged or ambiguous.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("cohort.csv").write_text("age;weight\\n54;70,5\\n61;82,25\\n")
        >>> drtl.read_table("cohort.csv")
           age  weight
        0   54   70.50
        1   61   82.25
    """
    options = ReadOptions(encoding, separator, decimal, header_line, sheet, na_values, text, codes, skip_rows=skip_rows)
    return parse(load(path), os.fspath(path), options).reset_index(drop=True)


def load(path: str | os.PathLike[str]) -> bytes:
    """A file's bytes. For a folder, the name and checksum of each of its Parquet files."""
    file = Path(path).expanduser()
    try:
        if os.fspath(path) == _STDIN:
            if sys.stdin is None or sys.stdin.isatty():
                raise DataError("'-' stands for standard input, and nothing is piped in. Give the path of a data file.")
            return sys.stdin.buffer.read()
        return _listing(file) if file.is_dir() else file.read_bytes()
    except FileNotFoundError:
        nearby = suggestion(file.name, [other.name for other in file.parent.glob("*")])
        raise DataError(
            f"There is no file {path}. {nearby if nearby.startswith('Did') else 'Check the path.'}"
        ) from None
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Give the path of a data file.") from error


def parse(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    """The table, indexed by the file's own lines or rows, so that messages can point into it."""
    shown = "standard input" if name == _STDIN else name
    try:
        if name != _STDIN and (folder := Path(name).expanduser()).is_dir():
            return arrow.read_folder(folder, options)
        inner, file_name, options = archives.unpacked(content, name, options)
        # A reader may open the path that it is given, and must not find the archive there.
        label = shown if inner is content else f"{shown} (unpacked)"
        return formats.reader_for(inner, file_name)(inner, label, options)
    except DataError as error:
        raise DataError(f"{shown}: {error}") from error.__cause__


def _listing(folder: Path) -> bytes:
    lines = []
    for file in arrow.parquet_files(folder):
        with file.open("rb") as stream:
            checksum = hashlib.file_digest(stream, "sha256").hexdigest()
        lines.append(os.fsencode(f"{checksum}  {file.relative_to(folder).as_posix()}\n"))
    return b"".join(lines)
