"""SAS transport files, version 5: records of 80 bytes that describe the columns, then rows of fixed width."""

import re
import struct
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.files.guards import decoded
from drtl_jax.errors import DataError, listed

_HEADER = b"HEADER RECORD*******LIBRARY HEADER RECORD"
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}.{32}HEADER RECORD\*{7}DSC", re.DOTALL)
_ROWS = b"HEADER RECORD*******OBS     HEADER RECORD"
_RECORD = 80
_FIELDS_START = 8 * _RECORD
_FIELD = struct.Struct(">h2xH2x8s40s8s")  # type, width, name, label, display format
_NUMBER, _TEXT = 1, 2
_MISSING_MARKS = list(b"._ABCDEFGHIJKLMNOPQRSTUVWXYZ")


class Field(NamedTuple):
    """A column, with the bytes that each row holds for it."""

    name: str
    label: str
    is_text: bool
    display: str
    stored: np.ndarray

    def values(self, encoding: str) -> pd.Series:
        if not self.is_text:
            return pd.Series(_from_ibm(self.stored), name=self.name)
        distinct, positions = np.unique(self.stored.copy().view(f"S{self.stored.shape[1]}")[:, 0], return_inverse=True)
        words = np.array([decoded(word.rstrip(), encoding) for word in distinct.tolist()], object)
        return pd.Series(words[positions], name=self.name)


def read_xport(content: bytes, name: str, encoding: str = "latin-1") -> pd.DataFrame:
    """The only data set of a file, as it is stored."""
    if len(sets := data_sets(content)) > 1:
        raise DataError(f"{name} has the data sets {listed(title for title, _ in sets)}. Export only one.")
    return pd.concat([field.values(encoding) for field in fields(content, name)], axis=1)


def data_sets(content: bytes) -> list[tuple[str, bytes]]:
    """Each data set of a library, of version 5 or 8: its name, and a file that holds it alone."""
    members = [member for member in _MEMBER.finditer(content) if member.start() % _RECORD == 0]
    named_files = []
    for index, member in enumerate(members):
        body = content[member.start() : members[index + 1].start() if index + 1 < len(members) else None]
        title = body[2 * _RECORD + 8 :][: 8 if member[1] == b"ER" else 32]
        named_files.append((title.decode("latin-1").strip(" \0"), content[: 3 * _RECORD] + body))
    return named_files


def fields(content: bytes, name: str) -> list[Field]:
    """The columns of a file that holds one data set."""
    if not content.startswith(_HEADER):
        kind = "a web page" if content.lstrip()[:1] == b"<" else "something else"
        raise DataError(f"{name} is {kind}, not a SAS transport (version 5) file. Fetch or export it again.")
    cut_off = DataError(f"{name} is cut off. Fetch or export it again.")
    damaged = DataError(f"{name} is damaged where it describes its columns. Fetch or export it again.")
    if len(content) % _RECORD or _ROWS not in content:
        raise cut_off

    size = content[3 * _RECORD + 75 : 3 * _RECORD + 78]
    count = content[7 * _RECORD + 54 : 7 * _RECORD + 58]
    if not (size.isdigit() and count.isdigit() and int(size) >= _FIELD.size and int(count)):
        raise damaged
    end = _FIELDS_START + int(size) * int(count)
    rows_header = end + -end % _RECORD
    if not content.startswith(_ROWS, rows_header):
        raise damaged
    described = [_FIELD.unpack_from(content, offset) for offset in range(_FIELDS_START, end, int(size))]
    if not all((kind == _TEXT and width) or (kind == _NUMBER and 2 <= width <= 8) for kind, width, *_ in described):
        raise damaged

    # The number of rows is not stored, and blanks fill the last record.
    body = content[rows_header + _RECORD :]
    row_width = sum(width for _, width, *_ in described)
    rows = -(-len(body.rstrip(b" ")) // row_width)
    if rows * row_width > len(body):
        raise cut_off
    if rows == 0:
        raise DataError(f"{name} has no rows. Export it again.")
    stored = np.frombuffer(body, np.uint8, rows * row_width).reshape(rows, row_width)
    columns = []
    start = 0
    for code, width, title, label, display in described:
        its_bytes = stored[:, start : start + width]
        columns.append(Field(_word(title), _word(label), code == _TEXT, _word(display).upper(), its_bytes))
        start += width
    return columns


def _word(stored: bytes) -> str:
    return stored.decode(errors="replace").strip(" \0")


def _from_ibm(stored: np.ndarray) -> np.ndarray:
    """IBM floats: a sign bit, a power of 16 in 7 bits, and a fraction of 56 bits, whose end may be left off."""
    padded = np.zeros((len(stored), 8), np.uint8)
    padded[:, 1 : stored.shape[1]] = stored[:, 1:]
    first = stored[:, 0].astype(np.int32)
    fraction = padded.view(">i8")[:, 0]
    size = np.ldexp(fraction.astype(float), 4 * (first % 128 - 64) - 56)
    return np.where((fraction == 0) & np.isin(first, _MISSING_MARKS), np.nan, np.where(first < 128, size, -size))
