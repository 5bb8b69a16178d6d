"""What calamine does not tell of a sheet: which cells are errors or uncomputed formulas, and how far it reaches."""

import functools
import re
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


class Fault(NamedTuple):
    """A cell, counted from 0. Its problem is `UNCOMPUTED`, `MERGED` or an error such as #DIV/0!."""

    row: int
    column: int
    problem: str


def xlsx_faults(document: zipfile.ZipFile, title: str) -> list[Fault]:
    faults, row, width = [], -1, 0
    for element in _elements(document, _sheet_part(document, title), "row"):
        row, column = _count(element.get("r"), row + 2) - 1, -1
        space = element.tag.removesuffix("row")
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = _column_number(letters) if letters else column + 1
            if len(cell) == 0:  # it has only a style
                continue
            width, kind, value = max(width, column + 1), cell.get("t"), cell.findtext(space + "v")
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
            faults, row, width = [], 0, 0
            continue
        height, column = _count(element.get(_TABLE + "number-rows-repeated"), 1), 0
        for cell in element:
            end = column + _count(cell.get(_TABLE + "number-columns-repeated"), 1)
            problem = _ods_problem(cell)
            if cell.get(_VALUE_TYPE) or problem not in (None, MERGED):
                _check_reach("", row + height, width := max(width, end))
            if problem:
                faults += [Fault(row, at, problem) for at in range(column, min(end, 2**14))]
            column = end
        row += height
    return sheets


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
