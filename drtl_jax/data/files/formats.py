"""Recognises a file by its content: which reader takes it, or what it is if none does."""

import re
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from drtl_jax.data.files import archives, arrow, binary
from drtl_jax.data.files.delimited import read_delimited
from drtl_jax.data.files.options import ReadOptions
from drtl_jax.data.files.rfiles import read_r
from drtl_jax.data.files.workbooks import read_workbook
from drtl_jax.errors import DataError

Reader = Callable[[bytes, str, ReadOptions], pd.DataFrame]
_SIGNATURES: dict[bytes, Reader] = {
    rb"\xd0\xcf\x11\xe0": read_workbook,
    rb"PAR1": arrow.read_parquet,
    rb"ARROW1\0\0|FEA1\0": arrow.read_feather,
    rb"HEADER RECORD\*{7}LIB": binary.read_transport,
    rb"\0{12}\xc2\xea\x81\x60": binary.read_sas,
    rb"<stata_dta>": binary.read_stata,
    rb"\$FL[23]": binary.read_spss,
    rb".{40}ASCII SPSS PORT FILE|.{456,470}SPSSPORT": binary.read_portable,
    rb"(RD[XBA][23]\r?\n)?(X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n)": read_r,
}
# Older Stata files have no signature; for the rest, the reader's own complaint is the clearest.
_SUFFIXES: dict[str, Reader] = {
    ".dta": binary.read_stata,
    ".xpt": binary.read_transport,
    ".sas7bdat": binary.read_sas,
    ".sav": binary.read_spss,
    ".por": binary.read_portable,
    ".parquet": arrow.read_parquet,
    ".feather": arrow.read_feather,
}
_EXPORT = "Export the table as CSV or Parquet."
_UNPACK = "Unpack it, and give the file inside."
_TEXT_START = rb"(?:\xef\xbb\xbf)?\s*"
_PICKLE = f"a Python pickle, which is never loaded, because it can run code. {_EXPORT}"
_OTHERS = {
    _TEXT_START + rb'\{\s*"[^\n]*:[^\n]*\}\s*\n\s*\{': f"JSON lines. {_EXPORT}",
    _TEXT_START + rb'(\[\s*)?\{\s*"[^"\n]*"\s*:|\[\s*\[\s*["\d-]': f"JSON. {_EXPORT}",
    _TEXT_START + rb"(?i:<(!doctype html|!--|(html|head|body|table|meta|div)[\s>]))": (
        f"a web page (HTML). If it is a download, fetch the data file itself. {_EXPORT}"
    ),
    _TEXT_START + rb"<\?xml": f"XML. {_EXPORT}",
    rb"%PDF-": f"a PDF document. {_EXPORT}",
    rb"\{\\rtf": f"an RTF document. {_EXPORT}",
    rb"SQLite format 3\0": f"an SQLite database. {_EXPORT}",
    rb".{8}DUCK.\0": f"a DuckDB database. {_EXPORT}",
    rb"\0\x01\0\0Standard (Jet|ACE)": f"an Access database. {_EXPORT}",
    rb"\x89HDF\r\n": f"an HDF5 file. {_EXPORT}",
    rb"CDF[\x01\x02\x05]": f"a NetCDF file. {_EXPORT}",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file. {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array. {_EXPORT}",
    rb"Obj\x01": f"an Avro file. {_EXPORT}",
    rb"ORC[\0-\x08\x0b\x0e-\x1f]": f"an ORC file. {_EXPORT}",
    rb"\xff{4}..\0\0": f"an Arrow stream. {_EXPORT}",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS reads. Export it with the XPORT engine, or as CSV.",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": f"an image. {_EXPORT}",
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"\x28\xb5\x2f\xfd": f"compressed with zstd. {_UNPACK}",
    rb"\x04\x22\x4d\x18": f"compressed with LZ4. {_UNPACK}",
    rb"7z\xbc\xaf\x27\x1c": f"a 7z archive. {_UNPACK}",
    rb"Rar!\x1a\x07": f"a RAR archive. {_UNPACK}",
    rb".{257}ustar(\0|  \0)": f"a tar archive. {_UNPACK}",
}
_OTHER_SUFFIXES = {".pkl": _PICKLE, ".pickle": _PICKLE, ".dbf": f"a dBASE file. {_EXPORT}"}
_OTHER_DOCUMENTS = {
    "word/document.xml": "a Word document (docx)",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "xl/workbook.bin": "a binary Excel workbook (xlsb)",
    "Index/Document.iwa": "an Apple Numbers or Pages document",
}


def reader_for(content: bytes, file_name: str) -> Reader:
    if archives.is_zip(content):
        return _document_reader(content)
    head = content[:65536]
    suffix = Path(file_name.lower()).suffix
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return reader
    others = (kind for signature, kind in _OTHERS.items() if re.match(signature, head, re.DOTALL))
    if other := next(others, _OTHER_SUFFIXES.get(suffix)):
        raise DataError(f"It is {other}")
    return _SUFFIXES.get(suffix, read_delimited)


def _document_reader(content: bytes) -> Reader:
    parts = archives.open_zip(content).namelist()
    # An OpenDocument file names its kind in its first bytes.
    is_other = re.search(rb"opendocument\.(text|presentation|graphics)", content[:200])
    if "xl/workbook.xml" in parts or ("content.xml" in parts and not is_other):
        return read_workbook
    kind = next((kind for part, kind in _OTHER_DOCUMENTS.items() if part in parts), "a document, not a spreadsheet")
    raise DataError(f"It is {kind}. Save the table as .xlsx or CSV.")
