"""What calamine does not tell of a sheet: which cells are errors or uncomputed formulas, and how far it reaches.

xlsx and ods files are XML. An xls file is binary records, and only its errors are looked for.
"""

import functools
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

from drtl_jax.data.files.guards import library_call
from drtl_jax.errors import DataError

MOST_CELLS = 50_000_000
UNCOMPUTED, MERGED = "uncomputed", "merged"
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")
_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_BEGIN, _END, _SHEET, _FORMULA, _FLAG_OR_ERROR = 0x809, 0x0A, 0x85, 0x06, 0x205  # kinds of xls record
_SMALL_STREAM, _SMALL_SECTOR = 4096, 64  # in bytes


class Fault(NamedTuple):
    """A cell, counted from 0. Its problem is `UNCOMPUTED`, `MERGED` or an error such as #DIV/0!."""

    row: int
    column: int
    problem: str


def xlsx_faults(document: zipfile.ZipFile, title: str) -> list[Fault]:
    faults = []
    row = -1
    width = 0
    for element in _elements(document, _sheet_part(document, title), "row"):
        row = _count(element.get("r"), row + 2) - 1
        column = -1
        space = element.tag.removesuffix("row")
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = _column_number(letters) if letters else column + 1
            if len(cell) == 0:  # it has only a style
                continue
            width = max(width, column + 1)
            kind = cell.get("t")
            value = cell.findtext(space + "v")
            if kind == "e" and value:
                faults.append(Fault(row, column, value))
            elif not value and cell.find(space + "f") is not None and (kind != "str" or value is None):
                faults.append(Fault(row, column, UNCOMPUTED))
        if any(map(len, element)):
            _check_reach(title, row + 1, width)
    return faults


def ods_faults(document: zipfile.ZipFile) -> dict[str, list[Fault]]:
    sheets: dict[str, list[Fault]] = {}
    faults: list[Fault] = []
    row = width = 0
    for element in _elements(document, "content.xml", "table-row", "table"):
        if element.tag == _TABLE + "table":  # a sheet ends
            sheets[element.get(_TABLE + "name", "")] = faults
            faults = []
            row = 0
            width = 0
            continue
        height = _count(element.get(_TABLE + "number-rows-repeated"), 1)
        column = 0
        for cell in element:
            end = column + _count(cell.get(_TABLE + "number-columns-repeated"), 1)
            problem = _ods_problem(cell)
            if cell.get(_VALUE_TYPE) or problem not in (None, MERGED):
                _check_reach("", row + height, width := max(width, end))
            if problem:
                faults += [Fault(row, index, problem) for index in range(column, min(end, 2**14))]
            column = end
        row += height
    return sheets


def xls_faults(content: bytes) -> list[list[Fault]]:
    """The error cells of each sheet, in the workbook's order."""
    stream = _workbook_stream(content)
    starts = [int.from_bytes(data[:4], "little") for kind, data in _records(stream, 0) if kind == _SHEET]
    sheets: list[list[Fault]] = [[] for _ in starts]
    for start, faults in zip(starts, sheets, strict=True):
        for kind, data in _records(stream, start):
            # A cell's record has its row, column and style, two bytes each, and then its value.
            if kind == _FLAG_OR_ERROR and data[7] == 1:
                code = data[6]
            elif kind == _FORMULA and data[6] == 2 and data[12:14] == b"\xff\xff":
                code = data[8]
            else:
                continue
            row, column = struct.unpack_from("<HH", data)
            faults.append(Fault(row, column, _XLS_ERRORS.get(code, "#ERROR")))
    return sheets


def _records(stream: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """The kind and data of each record in one part of an xls workbook, without those of the charts inside it."""
    depth = 0
    while start + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, start)
        depth += (kind == _BEGIN) - (kind == _END)
        if depth == 0:
            return
        if depth == 1:
            yield kind, stream[start + 4 : start + 4 + size]
        start += 4 + size


def _workbook_stream(content: bytes) -> bytes:
    """An xls file is a small file system. Its streams lie in sectors, and a table links each sector to the next."""
    size = 2 ** int.from_bytes(content[30:32], "little")
    sectors = _split(content[size:], size)
    directory_start, _, _, small_links_start, _, index_start, index_count = _integers(content[48:76])
    link_sectors = _integers(content[76:512])
    for _ in range(min(index_count, len(sectors))):  # the header has room only for a file of 7 MB
        *more, index_start = _integers(sectors[index_start])
        link_sectors += more
    links = _integers(b"".join(sectors[sector] for sector in link_sectors if sector >= 0))
    entries = _split(_chain(sectors, links, directory_start), 128)
    names = [entry[:64].decode("utf-16-le", "replace").partition("\0")[0].lower() for entry in entries]
    start, length = _integers(entries[names.index("workbook" if "workbook" in names else "book")][116:124])
    if length < _SMALL_STREAM:  # it lies in smaller sectors, inside the stream of the first entry
        (container_start,) = _integers(entries[0][116:120])
        small_sectors = _split(_chain(sectors, links, container_start), _SMALL_SECTOR)
        return _chain(small_sectors, _integers(_chain(sectors, links, small_links_start)), start)
    return _chain(sectors, links, start)


def _chain(sectors: list[bytes], links: list[int], sector: int) -> bytes:
    parts: list[bytes] = []
    while sector >= 0 and len(parts) < len(sectors):  # a damaged chain may be a loop
        parts.append(sectors[sector])
        sector = links[sector]
    return b"".join(parts)


def _split(content: bytes, size: int) -> list[bytes]:
    return [content[start : start + size] for start in range(0, len(content), size)]


def _integers(content: bytes) -> list[int]:
    return list(struct.unpack_from(f"<{len(content) // 4}i", content))


def _ods_problem(cell: ElementTree.Element) -> str | None:
    if cell.tag == _TABLE + "covered-table-cell" or _count(cell.get(_TABLE + "number-rows-spanned"), 1) > 1:
        return MERGED
    if cell.get(_TABLE + "formula") is None:
        return None
    if cell.get(_VALUE_TYPE) is None and len(cell) == 0:
        return UNCOMPUTED
    shown = "".join(cell.itertext()).strip()
    return shown if _ERROR.fullmatch(shown) else None


def _check_reach(title: str, rows: int, columns: int) -> None:
    """calamine fills the whole rectangle, so one stray cell far out would exhaust the memory."""
    if rows * columns > MOST_CELLS:
        sheet = f"Its sheet '{title}'" if title else "One of its sheets"
        raise DataError(
            f"{sheet} reaches row {rows:,} and column {columns:,}, beyond the limit of {MOST_CELLS:,} cells. Delete "
            "any stray cell far from the table, or save the sheet as CSV."
        )


def _sheet_part(document: zipfile.ZipFile, title: str) -> str:
    keys = [
        key
        for sheet in _elements(document, "xl/workbook.xml", "sheet")
        for attribute, key in sheet.items()
        if attribute.endswith("}id") and sheet.get("name") == title
    ]
    for link in _elements(document, "xl/_rels/workbook.xml.rels", "Relationship"):
        if link.get("Id") in keys:
            target = link.get("Target", "")
            return target.lstrip("/") if target.startswith(("/", "xl/")) else f"xl/{target}"
    raise DataError(f"It is damaged: its sheet '{title}' is missing. Save it again.")


def _elements(document: zipfile.ZipFile, part: str, *tags: str) -> Iterator[ElementTree.Element]:
    """The elements with these tags, in any namespace. Each is emptied after use, to save memory."""
    part = next((name for name in document.namelist() if name.lower() == part.lower()), part)
    endings = tuple("}" + tag for tag in tags)
    with library_call(), document.open(part) as stream:
        for _, element in ElementTree.iterparse(stream):
            if element.tag.endswith(endings) or element.tag in tags:
                yield element
                element.clear()


def _count(text: str | None, default: int) -> int:
    return int(text) if text and text.isdecimal() else default


@functools.lru_cache(maxsize=2**14)
def _column_number(letters: str) -> int:
    """A is 0, and AA is 26."""
    return sum(26**place * (ord(letter) - 64) for place, letter in enumerate(reversed(letters.upper()))) - 1
