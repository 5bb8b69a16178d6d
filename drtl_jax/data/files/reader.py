"""`read_table`: recognises a file by its content, and hands it to its reader."""

import gzip
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from drtl_jax.data.files import binary
from drtl_jax.data.files.delimited import read_delimited
from drtl_jax.data.files.options import ReadOptions
from drtl_jax.errors import DataError, suggestion

Reader = Callable[[bytes, str, ReadOptions], pd.DataFrame]
_SIGNATURES: dict[bytes, Reader] = {
    b"PK\x03\x04": binary.read_excel,
    b"PAR1": binary.read_parquet,
    b"HEADER RECORD*******LIB": binary.read_transport,
    bytes(12) + b"\xc2\xea\x81\x60": binary.read_sas,
    b"<stata_dta>": binary.read_stata,
    b"$FL2": binary.read_spss,
    b"$FL3": binary.read_spss,
}
# Older Stata files have no signature; for the rest, the reader's own complaint is the clearest.
_SUFFIXES: dict[str, Reader] = {
    ".dta": binary.read_stata,
    ".xpt": binary.read_transport,
    ".sas7bdat": binary.read_sas,
    ".sav": binary.read_spss,
    ".parquet": binary.read_parquet,
}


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
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, Parquet, SAS, Stata or SPSS, gzipped or not.

    It works out how the file was saved. Where that is ambiguous it raises `DataError`, naming the option below
    that settles it.

    Args:
        encoding: of a text or SAS file, such as "cp1250".
        separator: one character, "tab" or "space".
        decimal: "." or ",".
        header_line: the line of column names, counted from 1.
        sheet: a workbook's sheet, by name or counted from 1.
        na_values: more words, codes or labels that mean missing.
        text: columns of a text file or workbook to keep as text.
        codes: keep Stata's and SPSS's numeric codes, in place of their value labels.
    """
    options = ReadOptions(encoding, separator, decimal, header_line, sheet, na_values, text, codes)
    return parse(load(path), str(path), options).reset_index(drop=True)


def load(path: str | os.PathLike[str]) -> bytes:
    file = Path(path).expanduser()
    try:
        return file.read_bytes()
    except FileNotFoundError:
        nearby = suggestion(file.name, [other.name for other in file.parent.glob("*")])
        raise DataError(
            f"There is no file {path}. {nearby if nearby.startswith('Did') else 'Check the path.'}"
        ) from None
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Give the path of a data file.") from error


def parse(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    """The table, indexed by the file's own lines or rows, so that messages can point into it."""
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("It is an old or encrypted Excel workbook. Save it as .xlsx or CSV.")
        by_suffix = _SUFFIXES.get(Path(name.lower().removesuffix(".gz")).suffix, read_delimited)
        reader = next((reader for start, reader in _SIGNATURES.items() if content.startswith(start)), by_suffix)
        return reader(content, name, options)
    except DataError as error:
        raise DataError(f"{name}: {error}") from error.__cause__
    except (MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(
            f"{name}: It is damaged, cut off, or not a data file ({type(error).__name__}: {error}). Export it again."
        ) from error
