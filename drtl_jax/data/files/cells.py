"""Cells of text in; a header and typed columns out. Text files and spreadsheets share this."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.errors import DataError, warn

MISSING = ["", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN", "NULL", "null", "<NA>", "#NULL!"]
# These could be categories, so they mean missing only among numbers.
_MISSING_NUMBER = re.compile(r"-+|[–—?]|missing|n\.?a\.?|\.[a-z_]", re.IGNORECASE)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_TOTAL = re.compile(r"\s*((grand |sub)?totals?|sum|summe|gesamt|overall|mean|average|median)\b", re.IGNORECASE)
_GROUPS = {".": ", '’\u00a0\u202f", ",": ". '’\u00a0\u202f"}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups}][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+−]?[0-9]+)?"
    )
    for mark, groups in _GROUPS.items()
}
_TO_PYTHON = {mark: str.maketrans({**dict.fromkeys(groups), mark: ".", "−": "-"}) for mark, groups in _GROUPS.items()}
_HEADER_SEARCH, _FOOTER_LINES = 50, 8


def clean(text: str) -> str:
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


@functools.lru_cache(maxsize=4096)
def marks(cell: str) -> str:
    """The decimal marks under which a cell is a number."""
    return "".join(mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Marks that some cell leaves no doubt of, as 0,5 does and 1,234 does not."""
    return {found for cell in cells if ("." in cell or "," in cell) and len(found := marks(cell)) == 1}


def find_header(rows: Sequence[Sequence[str]], options: ReadOptions) -> int:
    """The position of the header: the first of the fullest rows of text. Titles and notes above it are emptier."""
    if options.header_line is not None:
        if options.header_line > len(rows) or not any(rows[options.header_line - 1]):
            raise DataError(f"Line {options.header_line} is empty, so it cannot be the header. Count lines from 1.")
        return options.header_line - 1
    filled = {at: cells for at, row in enumerate(rows) if (cells := [cell for cell in row if cell])}
    if not filled:
        raise DataError("It is empty. Check that it was saved in full.")
    filled = dict(list(filled.items())[:_HEADER_SEARCH])
    widest = max(map(len, filled.values()))
    numbers = {at: sum(bool(marks(cell)) for cell in cells) for at, cells in filled.items()}
    # A header may leave its first cell blank, above row names.
    width = {at: min(widest, len(cells) + (not rows[at][0])) for at, cells in filled.items()}
    first_data = next((at for at in filled if numbers[at] and width[at] == widest), len(rows))
    found = [at for at in filled if at < first_data and not numbers[at] and 2 * width[at] > widest]
    found = found or [at for at in filled if at == first_data and 2 * numbers[at] < len(filled[at])]
    if not found:
        raise DataError(
            f"It has no line of column names above its data. Add one, or name it with {option('header_line', 'N')}."
        )
    return max(found, key=width.__getitem__)


def with_header(table: pd.DataFrame, header: Sequence[str]) -> pd.DataFrame:
    """Name the columns, and leave out empty rows, row names and unnamed empty columns."""
    names = [" ".join(name.split()) for name in header] + [""] * (table.shape[1] - len(header))
    kept = [at for at, name in enumerate(names) if name or (at > 0 and table.iloc[:, at].notna().any())]
    if table.iloc[:, 0].hasnans and (empty := table.isna().all(axis=1)).any():
        table = table[~empty]
    table = _without_footer(table)
    table = table if len(kept) == len(names) else table.iloc[:, kept]
    return table.set_axis([names[at] or f"column {at + 1}" for at in kept], axis=1)


def _without_footer(table: pd.DataFrame) -> pd.DataFrame:
    """Notes under the data are not rows. A line of totals might pass for one, so it is refused."""
    end = len(table)
    for at in range(end - 1, max(end - _FOOTER_LINES, 1) - 1, -1):
        cells = table.iloc[at].dropna()
        first = cells.iloc[0]
        if not isinstance(first, str) or marks(first):
            continue
        is_total, is_note = _TOTAL.match(first), at == end - 1 and len(cells) == 1 and table.shape[1] > 2
        if not (is_total or is_note) or (table[cells.index[0]].iloc[:at] == first).any():
            continue
        if len(cells) > 1:
            raise DataError(f"Line {table.index[at]} begins with '{first}', and seems to hold totals. Delete it.")
        if is_note:
            warn(f"Line {table.index[at]} holds only '{first:.60}'. It is taken for a note, and left out.")
            end -= 1
    return table.iloc[:end]


def check_last_row(table: pd.DataFrame) -> pd.DataFrame:
    """Refuse a line of sums that has no label."""
    numbers = [column.to_numpy() for _, column in table.items() if column.dtype.kind in "fi" and len(column) > 3]
    numbers = [values for values in numbers if np.isfinite(values[-1])]
    if len(numbers) > 1 and all(v[-1] and np.isclose(np.nansum(v[:-1]), v[-1], rtol=1e-6) for v in numbers):
        raise DataError(f"Line {table.index[-1]} holds the totals of the lines above. Delete it.")
    return table


def looks_numeric(column: pd.Series) -> bool:
    """Whether a column of text may be numbers, judging by cells spread over it."""
    cells = column.iloc[:: max(1, len(column) // 500)].dropna()
    cells = cells if len(cells) > 20 else column.dropna().iloc[:500]
    return any(marks(clean(str(cell))) for cell in cells)


def tidy_text(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Trim a column's text, and blank what marks a missing value. Other cells stay as they are."""
    if isinstance(column.dtype, pd.StringDtype):  # the usual case, settled without a loop in Python
        few = column.iloc[:1000].nunique() < 100
        found = (pd.Series(column.unique()) if few else column).dropna()
        unusual = found[found.str.contains("[^ -~]")]
        trimmed = found.str.strip().equals(found) and all(clean(value) == value for value in unusual)
        if trimmed and not found.isin([*MISSING, *options.na_values]).any():
            return column
    codes, values = pd.factorize(column)
    missing = {*MISSING, *options.na_values}
    values = [(None if (cell := clean(v)) in missing else cell) if isinstance(v, str) else v for v in values]
    return pd.Series(np.array([*values, None], object)[codes], column.index, name=column.name)


def typed(table: pd.DataFrame, options: ReadOptions, default_mark: str | None, dots: bool = False) -> pd.DataFrame:
    """Turn columns of tidy cells into numbers or booleans where they are such.

    A column's own cells decide its decimal mark; failing that, the rest of the table does; then `default_mark`.
    With `dots`, a column that has no commas uses the point, whatever the other columns hold.
    """
    ruled = table[table.iloc[:, 0].isin([v for v in table.iloc[:, 0].unique() if _is_rule(v)])]
    table = table.drop(ruled.index[ruled.map(_is_rule).all(axis=1).astype(bool)])
    coded = [pd.factorize(column) for _, column in table.items()]
    proven = [proven_marks(v for v in values if isinstance(v, str)) for _, values in coded]
    overall = set().union(*proven)
    columns = []
    for (name, column), (codes, values), own in zip(table.items(), coded, proven, strict=True):
        found = [options.decimal] if options.decimal else list(own or overall or [default_mark])
        if dots and not options.decimal and not any("," in str(value) for value in values):
            found = ["."]
        numbers = None
        if name not in options.text:
            try:
                numbers = _numbers(column, codes, list(values), found[0] if len(found) == 1 else None, options)
            except DataError:
                if options.in_use(name):
                    raise
        columns.append(column.infer_objects() if numbers is None else pd.Series(numbers, column.index))
    return pd.concat(columns, axis=1).set_axis(table.columns, axis=1)


def _is_rule(cell: Any) -> bool:
    """Whether a cell could belong to a line of dashes between rows."""
    return not cell.strip("-=_–—") if isinstance(cell, str) else bool(pd.isna(cell))


def _numbers(column: pd.Series, codes: np.ndarray, values: list[Any], mark: str | None, options: ReadOptions) -> Any:
    """The column as numbers or booleans, or None if it is text."""
    if values and all(str(value).lower() in ("true", "false") for value in values):
        flags = np.array([*(str(value).lower() == "true" for value in values), None])[codes]
        return flags if (codes < 0).any() else flags.astype(bool)

    def where(at: int) -> str:
        line = column.index[np.argmax(codes == at)]
        return f"In column '{column.name}', {column.index.name} {line} holds '{values[at]}'"

    numbers, words, unclear = np.full(len(values) + 1, np.nan), [], []
    for at, value in enumerate(values):
        if not isinstance(value, str):
            if not isinstance(value, int | float | np.number):
                return None  # dates and times
            numbers[at] = value
        elif (possible := marks(value)) and not (mark in tuple(possible) or not {".", ","} & set(value)):
            unclear.append(at)
        elif possible:
            numbers[at] = float(value.translate(_TO_PYTHON[mark or "."]))
        elif not _MISSING_NUMBER.fullmatch(value):
            words.append(at)
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    distinct = np.isfinite(numbers).sum() + len(unclear)
    if values and (not distinct or (words and (distinct < 2 or counts[words].sum() >= max(2, 0.1 * counts.sum())))):
        return None
    if words:
        raise DataError(
            f"{where(words[0])}, among numbers ({counts[words].sum():,} such cell(s) in all). Correct the cell, mark "
            f"it as missing with {option('na_values', 'WORD')}, or keep the column as text with "
            f"{option('text', 'COLUMN')}."
        )
    if unclear:
        raise DataError(
            f"{where(unclear[0])}, and it is unclear whether that mark is a decimal or a thousands separator. "
            f"Use one style throughout, and name the decimal mark with {option('decimal', '. or ,')}."
        )
    return whole_if_possible(without_codes(numbers, options)[codes])


def without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Blank the numbers that the user declared missing, however the file spells or stores them."""
    codes = [float(code.translate(_TO_PYTHON[marks(code)[0]])) for code in options.na_values if marks(code)]
    if not codes:
        return values
    return np.where(
        np.isin(values, np.array(codes, values.dtype if values.dtype.kind == "f" else float)), np.nan, values
    )


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Integers name their levels alike in every format: 2, not 2.0."""
    whole = len(values) and values[0] % 1 == 0 and (values % 1 == 0).all() and np.abs(values).max() < 2**53
    return values.astype(np.int64) if whole else values
