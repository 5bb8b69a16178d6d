"""xlsx, xls and ods. calamine reads the cells; this chooses the sheet, and reports the cells that only look empty."""

import contextlib
import dataclasses
import datetime
import io
import re
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files import archives, cells, columns, layout, sheet_xml
from drtl_jax.data.files.guards import chosen, library_call
from drtl_jax.data.files.options import ReadOptions, extra_reader, option
from drtl_jax.data.files.sheet_xml import MERGED, UNCOMPUTED, Fault
from drtl_jax.data.files.spelling import is_missing
from drtl_jax.errors import DataError, Kind, listed, warn

_REMEDY = "If it is a workbook, remove any password and save it as .xlsx or CSV."
_COMPUTE = "Open the workbook in Excel or LibreOffice and save it, so that its formulas are computed."
_ODS_DURATION = re.compile(r"(-?)PT([0-9]{2,9})H([0-9]{2})M([0-9]{2}(?:\.[0-9]+)?)S")
_DIGITS = re.compile(r"[0-9]+(\.[0-9]+)?")


def read_workbook(content: bytes, name: str, options: ReadOptions) -> pd.DataFrame:
    calamine = extra_reader("python_calamine", "xlsx, xls and ods files")
    document = archives.open_zip(content) if archives.is_zip(content) else None
    faults: dict[str, list[Fault]] = {}
    if document is not None:
        archives.check_document(document)
        if "content.xml" in document.namelist():  # calamine loads every sheet of an ods file at once
            faults = sheet_xml.ods_faults(document)
    with library_call(_REMEDY):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    if document is None:
        with library_call(_REMEDY):
            faults = dict(zip(book.sheet_names, sheet_xml.xls_faults(content), strict=False))
    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    if options.sheet is not None or not titles:
        titles = [titles[chosen(titles, "sheet", options)]]

    sheets = {}
    for title in titles:
        if document is not None and "content.xml" not in document.namelist():
            faults[title] = sheet_xml.xlsx_faults(document, title)
        with library_call(_REMEDY):
            sheets[title] = book.get_sheet_by_name(title)
    # A sheet that is empty, or has one row or column, is not the table.
    tables = [title for title, sheet in sheets.items() if len(sheets) == 1 or min(sheet.end or (0,)) > 0]
    if len(tables) != 1:
        raise DataError(f"It has the sheets {listed(tables or titles)}. Choose one with {option('sheet', 'NAME')}.")
    return _table(sheets[tables[0]], faults.get(tables[0], []), options)


def _table(sheet: Any, faults: list[Fault], options: ReadOptions) -> pd.DataFrame:
    with library_call(_REMEDY):
        rows = sheet.to_python(skip_empty_area=False)
        merged = sheet.merged_cell_ranges or []
    rows = [[_plain(cell) for cell in row] for row in rows]
    for fault in faults:
        if fault.problem != MERGED and fault.row < len(rows) and fault.column < len(rows[fault.row]):
            rows[fault.row][fault.column] = ""
    for (top, left), (bottom, right) in merged:
        faults += [Fault(top, column, MERGED) for column in range(left + (top == bottom), right + 1)]
    filled_rows = sum(any(cell != "" for cell in row) for row in rows)
    if filled_rows < 2 and any(fault.problem == UNCOMPUTED for fault in faults):
        raise DataError(f"Its cells are formulas with no stored value. {_COMPUTE}")
    if not filled_rows:
        raise DataError("It is empty. Check that it was saved in full.")
    head = [[cells.clean(str(cell)) for cell in row] for row in rows[: 200 + (options.header_line or 0)]]
    header = layout.find_header(head, options)
    names = [" ".join(name.split()) for name in head[header]]
    grid = pd.DataFrame(rows, dtype=object)
    codes = [
        name
        for index, name in enumerate(names)
        if name and options.in_use(name) and _is_codes(grid[index][header + 1 :])
    ]
    codes = [name for name in codes if not options.is_text(name)]
    table = cells.from_grid(grid, dataclasses.replace(options, text=[*options.text, *codes]))
    for index, name in enumerate(table):
        if name in codes or options.is_text(name):
            words = columns.spelt_out(table.iloc[:, index])
            table.isetitem(index, words.mask(words.isin(cells.MISSING if name in codes else [])).infer_objects())
        elif options.in_use(name) and table.dtypes.iloc[index] == np.dtype(object):
            table.isetitem(index, _with_one_type_of_time(table.iloc[:, index], options))
    _report([fault for fault in faults if fault.row > header + (options.skip_rows or 0)], names, table, options)
    return table


def _is_codes(column: pd.Series) -> bool:
    """Whether every cell was stored as text, and numbers would lose something: 02115, or 250.1 beside 250.10."""
    if pd.api.types.infer_dtype(column) != "string":
        return False
    digits = {word for word in map(str.strip, column.unique()) if _DIGITS.fullmatch(word)}
    return any(re.match("0[0-9]", word) for word in digits) or len(set(map(float, digits))) < len(digits)


def _plain(cell: Any) -> Any:
    """calamine makes every number a float, midnight a bare date, and an ods duration of a day or more text."""
    if type(cell) is str and (parts := _ODS_DURATION.fullmatch(cell)):
        sign, hours, minutes, seconds = parts.groups()
        length = datetime.timedelta(hours=int(hours), minutes=int(minutes), seconds=float(seconds))
        return -length if sign else length
    if type(cell) is float and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return datetime.datetime(cell.year, cell.month, cell.day) if type(cell) is datetime.date else cell


def _with_one_type_of_time(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Dates or durations, of which some were typed as ISO text, shown as a time of day, or marked as missing."""
    types = set(map(type, column.dropna()))
    wanted = datetime.datetime if datetime.datetime in types else datetime.timedelta
    if wanted not in types:
        return column

    def converted(cell: Any) -> Any:
        if isinstance(cell, str) and is_missing(cell, options):
            return None
        if isinstance(cell, str) and wanted is datetime.datetime and "-" in cell:
            with contextlib.suppress(ValueError):
                return datetime.datetime.fromisoformat(cell)
        if isinstance(cell, datetime.time) and wanted is datetime.timedelta:
            return datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
        return cell

    times = pd.Series(list(map(converted, column)), column.index, object).infer_objects()
    return times if times.dtype.kind in "mM" else column


def _report(faults: list[Fault], names: list[str], table: pd.DataFrame, options: ReadOptions) -> None:
    rows_by_fault: dict[tuple[str, str], list[int]] = {}
    for fault in sorted(faults):
        name = (names[fault.column] if fault.column < len(names) else "") or f"column {fault.column + 1}"
        is_data = name in table.columns and (fault.problem != MERGED or fault.row + 1 in table.index)  # not a note
        if is_data and options.in_use(name) and fault.problem not in (*cells.MISSING, *options.na_values):
            rows_by_fault.setdefault((name, fault.problem), []).append(fault.row + 1)
    for (name, problem), rows in rows_by_fault.items():
        if problem == UNCOMPUTED:
            raise DataError(
                f"Column '{name}' has {len(rows):,} formula(s) with no stored value, the first in row {rows[0]}. "
                f"{_COMPUTE}"
            )
    for (name, problem), rows in rows_by_fault.items():
        if problem == MERGED:
            warn(
                Kind.FILE,
                f"Column '{name}' has merged cells, the first in row {rows[0]}. Only the first cell of each holds "
                "the value, and the rest are taken as missing. Unmerge them, and fill in every cell.",
            )
        else:
            warn(
                Kind.FILE,
                f"Column '{name}' has {len(rows):,} cell(s) with the error {problem}, the first in row {rows[0]}. They "
                f"are taken as missing. Correct them, or accept that with {option('na_values', repr(problem))}.",
            )
