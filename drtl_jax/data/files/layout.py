"""Which rows of a text file or sheet are its header, which are data, and which are neither."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.data.files.spelling import is_missing, marks
from drtl_jax.errors import DataError, Kind, warn

Rows = Sequence[Sequence[str]]
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|overall|mean|average|median)\b", re.IGNORECASE)
_HEADER_SEARCH = 50
_EXTRA_HEADERS = 3
_FOOTER_LINES = 8
_KEEP = f"If it is data, keep every row with {option('skip_rows', '0')}."


def find_header(rows: Rows, options: ReadOptions) -> int:
    """The position of the header. Titles and notes above it are emptier than it is, or begin with #."""
    if options.header_line is not None:
        if options.header_line > len(rows) or not any(rows[options.header_line - 1]):
            raise DataError(f"Line {options.header_line} is empty, so it cannot be the header. Count lines from 1.")
        return options.header_line - 1
    filled = dict(itertools.islice(((index, row) for index, row in enumerate(rows) if any(row)), _HEADER_SEARCH))
    if not filled:
        raise DataError("It is empty. Check that it was saved in full.")
    header = _under_comments(filled)
    if header is None:
        header = _fullest_text(filled)
    if header is None:
        raise DataError(
            f"It has no line of column names above its data. Add one, or name it with {option('header_line', 'N')}."
        )
    return header


def _fullest_text(rows: dict[int, Sequence[str]]) -> int | None:
    """The first of the fullest rows of text above the numbers."""
    filled = {index: sum(map(bool, row)) for index, row in rows.items()}
    widest = max(filled.values())
    numbers = {index: sum(bool(marks(cell)) for cell in row) for index, row in rows.items()}
    # A header may leave its first cell blank, above row names.
    width = {index: min(widest, filled[index] + (not row[0])) for index, row in rows.items()}
    first_data = next((index for index in rows if numbers[index] and width[index] == widest), max(rows) + 1)
    candidates = [index for index in rows if index < first_data and not numbers[index] and 2 * width[index] > widest]
    candidates = candidates or [index for index in rows if index == first_data and 2 * numbers[index] < filled[index]]
    return max(candidates, key=width.__getitem__, default=None)


def _under_comments(rows: dict[int, Sequence[str]]) -> int | None:
    """The header under leading lines of #, unless the last of those is itself the header."""
    comments = list(itertools.takewhile(lambda index: rows[index][0].startswith("#"), rows))
    rest = {index: row for index, row in rows.items() if index not in comments}
    header = _fullest_text(rest) if comments and rest else None
    if header is None or len(rows[comments[-1]]) != len(rows[header]):
        return header
    unnamed = [index for index, cell in enumerate(rows[comments[-1]]) if not cell]
    if any(
        row[index] for row in rest.values() for index in unnamed if index < len(row)
    ):  # not just a trailing separator
        return header
    below = [row for index, row in rest.items() if index > header]
    if not _is_heading(rows[header], below, ReadOptions()):
        return comments[-1]
    warn(
        Kind.FILE,
        f"Line {comments[-1] + 1} is taken for a comment, and line {header + 1} for the header. If that is wrong, "
        f"name the header with {option('header_line', 'N')}.",
    )
    return header


def extra_headers(rows: Rows, header: int, options: ReadOptions) -> int:
    """How many rows under the header hold units, labels or questions, as Qualtrics writes them."""
    if options.skip_rows is not None:
        return options.skip_rows
    body = rows[header + 1 :]
    count = 0
    for index, row in enumerate(body[:_EXTRA_HEADERS]):
        is_qualtrics = any(cell.startswith('{"ImportId"') for cell in row)
        if is_qualtrics or (index == count and _is_heading(row, body[index + 1 :], options, rows[header])):
            count = index + 1
    if count:
        first = next(cell for row in body for cell in row if cell)
        warn(
            Kind.FILE,
            f"{count} row(s) under the header, beginning '{first:.40}', are taken for labels or units, and left out. "
            f"Give their number with {option('skip_rows', 'N')}; 0 keeps them.",
        )
    return count


def _is_heading(row: Sequence[str], below: Rows, options: ReadOptions, names: Sequence[str] = ()) -> bool:
    """Whether a row has words above columns of numbers, and nothing in common with the rows below."""
    if any(marks(cell) for cell in row):
        return False
    above_numbers = False
    for index, cell in enumerate(row):
        if is_missing(cell, options):
            continue
        column = [other[index] for other in below if index < len(other)]
        if cell in column[_EXTRA_HEADERS:]:
            return False
        if not above_numbers and not (index < len(names) and options.is_text(names[index])):
            values = [value for value in column if not is_missing(value, options)]
            words = [position for position, value in enumerate(values) if not marks(value)]
            above_numbers = len(values) > len(words) + 1 and max(words, default=0) < _EXTRA_HEADERS - 1
    return above_numbers


def without_blank_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out empty rows, and lines of dashes."""
    blank = np.arange(len(table))
    for index in np.argsort([dtype.kind not in "fi" for dtype in table.dtypes]):  # numbers rule most rows out quickly
        column = table.iloc[:, index] if len(blank) == len(table) else table.iloc[blank, index]
        is_blank = column.isna() if column.dtype.kind in "fi" else [_is_rule(cell) for cell in column.tolist()]
        blank = blank[np.asarray(is_blank, bool)]
        if not len(blank):
            return table
    return table.drop(table.index[blank])


def _is_rule(cell: Any) -> bool:
    return not cell.strip("-=_–—") if isinstance(cell, str) else bool(pd.isna(cell))


def without_footer(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out notes under the data, and refuse a label such as 'Total' under a column of numbers."""
    end = len(table)
    for position, label, cells in _labelled_last_rows(table):
        above = table[cells.index[0]].iloc[:position].dropna().iloc[:20]
        if len(cells) == 1 and position == end - 1 and table.shape[1] > 2:
            warn(
                Kind.FILE,
                f"Line {table.index[position]} holds only '{label:.60}'. It is taken for a note, and left out. {_KEEP}",
            )
            end -= 1
        elif len(cells) > 1 and _TOTAL.match(label) and len(above) and all(marks(str(cell)) for cell in above):
            raise _totals_error(table.index[position], label)
    return table.iloc[:end]


def check_totals(table: pd.DataFrame) -> None:
    """Refuse a last row whose numbers sum up those above. A label alone, as in 'Total hip replacement', is no proof."""
    is_number = np.array([dtype.kind in "fi" for dtype in table.dtypes])
    numbers = [table[key].to_numpy() for key in table.columns[is_number]]
    for position, label, cells in _labelled_last_rows(table):
        if _TOTAL.match(label):
            others = [key for key in cells.index[1:] if isinstance(cells[key], str)]
            has_levels = any((table[key].iloc[:position] == cells[key]).any() for key in others)
            if not has_levels and _summarises([values[: position + 1] for values in numbers]):
                raise _totals_error(table.index[position], label)
    filled = [values for values in numbers if len(values) > 3 and np.isfinite(values[-1])]
    if len(filled) > 1 and all(values[-1] and _is_sum(values) for values in filled):
        raise DataError(f"Line {table.index[-1]} holds the totals of the lines above. Delete it. {_KEEP}")


def _is_sum(values: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isclose(np.nansum(values[:-1]), values[-1], rtol=1e-6))


def _summarises(columns: list[np.ndarray]) -> bool:
    """Whether some column ends in a total or subtotal, or each in its mean or median, allowing for rounding."""
    is_centre = []
    for values in columns:
        above = values[:-1][np.isfinite(values[:-1])]
        last = values[-1]
        if len(above) and np.isfinite(last):
            sums = np.cumsum(above[::-1])
            if not above.min() <= last <= above.max() and np.isclose(sums, last, rtol=1e-3).any():
                return True
            centres = [above.mean(), np.median(above)]
            is_centre.append(np.isclose(centres, last, rtol=0.01, atol=0.05 if last % 1 else 0.5).any())
    return bool(is_centre) and all(is_centre)


def _labelled_last_rows(table: pd.DataFrame) -> list[tuple[int, str, pd.Series]]:
    """From the bottom up, the position, label and filled cells of rows that may be notes or totals."""
    labelled = []
    for position in range(len(table) - 1, max(len(table) - _FOOTER_LINES, 1) - 1, -1):
        cells = table.iloc[position].dropna()
        label = cells.iloc[0] if len(cells) else None
        is_label = isinstance(label, str) and not marks(label) and (len(cells) == 1 or _TOTAL.match(label))
        if is_label and not (table[cells.index[0]].iloc[:position] == label).any():
            labelled.append((position, str(label), cells))
    return labelled


def _totals_error(line: int, label: str) -> DataError:
    return DataError(f"Line {line} begins with '{label}', and seems to hold totals. Delete it. {_KEEP}")
