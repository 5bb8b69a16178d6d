"""Cells in; named and typed columns out. Text files and spreadsheets share this."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files import layout
from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.data.files.spelling import INFINITY, LEADING_ZERO, as_number, is_missing, marks, proven_marks
from drtl_jax.data.files.spelling import MISSING as MISSING
from drtl_jax.data.files.spelling import clean as clean
from drtl_jax.errors import DataError, Kind, warn

NO_ROWS = "It has no rows under its header. Check that it was saved in full."
EXACT_FLOATS = 2**53  # above this, a float cannot hold every whole number
_AS_TEXT = f"keep the column as text with {option('text', 'COLUMN')}"


def from_grid(grid: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """A sheet's raw cells, with "" for the empty ones, as a table indexed by row."""
    head = [[clean(str(cell)) for cell in row] for row in grid.head(200 + (options.header_line or 0)).to_numpy()]
    header_row = layout.find_header(head, options)
    start = header_row + 1 + layout.extra_headers(head, header_row, options)
    names = column_names(head[header_row], grid.shape[1], options)
    grid = grid.set_axis(pd.RangeIndex(1, len(grid) + 1, name="row")).set_axis(range(len(names)), axis=1)
    return finished(grid.iloc[start:, columns_to_read(names, options)], names, options, ".")


def column_names(header: Sequence[str], width: int, options: ReadOptions) -> list[str]:
    """Each column's name, or "" if it has none."""
    names = [" ".join(name.split()) for name in header] + [""] * (width - len(header))
    options.check_names(name_at(names, index) for index in range(len(names)))
    return names


def name_at(names: Sequence[str], index: int) -> str:
    return names[index] or f"column {index + 1}"


def columns_to_read(names: Sequence[str], options: ReadOptions) -> list[int]:
    """The columns in use, and the first three, which show whether a row is a note or a total."""
    return [index for index in range(len(names)) if index < 3 or options.in_use(name_at(names, index))]


def finished(
    cells: pd.DataFrame,
    names: Sequence[str],
    options: ReadOptions,
    default_mark: str | None,
    dots: bool = False,
    decimals: Collection[int] = (),
) -> pd.DataFrame:
    """The table that `cells` hold. Their columns are labelled by position in `names`, and may be only some.

    The columns in `decimals` were written with a decimal mark, and stay floats even if all are whole.
    """
    tidy = {index: tidy_text(cells[index].rename(name_at(names, index)), options) for index in cells}
    table = layout.without_blank_rows(pd.DataFrame(tidy, copy=False))
    if table.empty:
        raise DataError(NO_ROWS)
    keep_every_row = options.skip_rows == 0
    table = table if keep_every_row else layout.without_footer(table)
    # An unnamed first column holds row names, and other unnamed ones are mostly trailing separators.
    kept = [
        index
        for index, name in enumerate(names)
        if name or (index > 0 and index in table and table[index].notna().any())
    ]
    in_use = {
        index: table[index].rename(name_at(names, index)) for index in kept if options.in_use(name_at(names, index))
    }
    columns = {index: table[index] for index in table} | _typed(in_use, options, default_mark, dots, decimals)
    if not keep_every_row:
        layout.check_totals(pd.DataFrame({index: columns[index].infer_objects() for index in columns}, copy=False))
    unread = pd.Series(pd.Categorical.from_codes(np.full(len(table), -1), []), table.index)  # a byte a row
    table = pd.DataFrame(
        {index: columns[index] if index in in_use else unread for index in kept}, table.index, copy=False
    )
    table.columns = pd.Index([name_at(names, index) for index in kept])
    return table


def looks_numeric(column: pd.Series) -> bool:
    """Whether a column of text may be numbers, judging by cells spread over it."""
    cells = column.iloc[:: max(1, len(column) // 500)].dropna()
    cells = cells if len(cells) > 20 else column.dropna().iloc[:500]
    return any(marks(clean(str(cell))) or INFINITY.fullmatch(str(cell)) for cell in cells)


def tidy_text(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Trim a column's text, and blank what marks a missing value. Other cells stay as they are."""
    if column.dtype.kind in "fiub":
        return column
    name = str(column.name)
    as_written = options.is_text(name) and not looks_numeric(column)
    missing = {"", *options.na_values, *([] if as_written else MISSING)}
    if isinstance(column.dtype, pd.StringDtype):  # the usual case, settled without a loop in Python
        few = column.iloc[:1000].nunique() < 100
        words = (pd.Series(column.unique()) if few else column).dropna()
        unusual = words[words.str.contains("[^ -~]")]
        trimmed = words.str.strip().equals(words) and all(clean(value) == value for value in unusual)
        if trimmed and not words.isin(missing).any():
            return column
    codes, distinct = pd.factorize(column)
    values = [clean(value) if isinstance(value, str) else value for value in distinct.tolist()]
    if "NA" in missing and "NA" not in options.na_values and options.in_use(name) and _has_na_as_level(values):
        warn(
            Kind.FILE,
            f"In column '{name}', 'NA' is taken as missing, though it looks like the other codes. If it is a level, "
            f"{_AS_TEXT}; if not, say so with {option('na_values', 'NA')}.",
        )
    values = [None if isinstance(value, str) and value in missing else value for value in values]
    return pd.Series(np.array([*values, None], object)[codes], column.index, name=column.name)


def _has_na_as_level(values: list[Any]) -> bool:
    """Among short codes in capitals, such as EU and AS, NA may be North America or Namibia."""
    words = {value for value in values if isinstance(value, str)}
    if "NA" not in words:
        return False
    others = words - {*MISSING, "YES", "NO", "TRUE"}
    return 2 * sum(bool(re.fullmatch("[A-Z]{2,5}", word)) for word in others) > len(others)


def _typed(
    columns: dict[int, pd.Series], options: ReadOptions, default_mark: str | None, dots: bool, decimals: Collection[int]
) -> dict[int, pd.Series]:
    """Turn columns of tidy cells into numbers or booleans where they are such.

    A column's own cells decide its decimal mark; failing that, the rest of the table does; then `default_mark`.
    With `dots`, a column that has no commas uses the point, whatever the other columns hold.
    """
    typed = {}
    coded = {}
    for key, column in columns.items():
        if options.is_text(str(column.name)):
            typed[key] = column.infer_objects()
        elif column.dtype.kind in "fi":
            parsed = without_codes(column.to_numpy(), options)
            typed[key] = pd.Series(parsed if key in decimals else whole_if_possible(parsed), column.index, copy=False)
        elif looks_numeric(column) or _may_be_boolean(column):
            codes, values = pd.factorize(column)
            coded[key] = codes, values.tolist()
        else:
            typed[key] = column.infer_objects()
    proven = {key: proven_marks(v for v in values if isinstance(v, str)) for key, (_, values) in coded.items()}
    overall = set().union(*proven.values())
    for key, (codes, values) in coded.items():
        candidates = [options.decimal] if options.decimal else list(proven[key] or overall or [default_mark])
        if dots and not options.decimal and not any("," in str(value) for value in values):
            candidates = ["."]
        column = columns[key]
        numbers = _numbers(column, codes, values, candidates[0] if len(candidates) == 1 else None, options)
        typed[key] = column.infer_objects() if numbers is None else pd.Series(numbers, column.index)
    return typed


def _may_be_boolean(column: pd.Series) -> bool:
    first = column.iloc[:100].dropna()
    first = first if len(first) else column.dropna()
    return first.empty or str(first.iloc[0]).lower() in ("true", "false")


def _numbers(column: pd.Series, codes: np.ndarray, values: list[Any], mark: str | None, options: ReadOptions) -> Any:
    """The column as numbers or booleans, or None if it is text. Row i holds `values[codes[i]]`."""
    if values and all(str(value).lower() in ("true", "false") for value in values):
        flags = np.array([*(str(value).lower() == "true" for value in values), None])[codes]
        return flags if (codes < 0).any() else flags.astype(bool)

    def where(code: int) -> str:
        line = column.index[np.argmax(codes == code)]
        return f"In column '{column.name}', {column.index.name} {line} holds '{values[code]:.60}'"

    numbers = np.full(len(values) + 1, np.nan)
    words = []
    unclear = []
    for code, value in enumerate(values):
        if not isinstance(value, str):
            if not isinstance(value, int | float | np.number):
                return None  # dates and times
            numbers[code] = value
        elif (possible := marks(value)) and not (mark in tuple(possible) or not {".", ","} & set(value)):
            unclear.append(code)
        elif possible or INFINITY.fullmatch(value):
            numbers[code] = as_number(value, mark or ".")
        elif not is_missing(value, options):
            words.append(code)
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    distinct = int(np.count_nonzero(~np.isnan(numbers))) + len(unclear)
    if values and _is_text(distinct, [values[code] for code in words], counts[words].sum(), counts.sum()):
        return None
    if words:
        raise DataError(
            f"{where(words[0])}, among numbers ({counts[words].sum():,} such cell(s) in all). Correct the cell, mark "
            f"it as missing with {option('na_values', 'WORD')}, or {_AS_TEXT}."
        )
    if unclear:
        raise DataError(
            f"{where(unclear[0])}, and it is unclear whether that mark is a decimal or a thousands separator. "
            f"Use one style throughout, and name the decimal mark with {option('decimal', '. or ,')}."
        )
    numbers = without_codes(numbers, options)
    spelt = {value: number for value, number in zip(values, numbers, strict=False) if not np.isnan(number)}
    if (np.abs(numbers) >= EXACT_FLOATS).any() and all(re.fullmatch("-?[0-9]+", str(cell)) for cell in spelt):
        return _long_ids([str(value) if value in spelt else None for value in values], codes)
    _warn_of_codes(str(column.name), spelt, counts.sum(), options)
    return whole_if_possible(numbers[codes])


def _long_ids(ids: list[str | None], codes: np.ndarray) -> np.ndarray:
    """Floats would lose digits, so these are integers where that keeps them as written, and else text."""
    fit = all(cell and len(cell) < 21 and abs(int(cell)) < 2**63 and str(int(cell)) == cell for cell in ids)
    if fit and (codes >= 0).all():
        return np.array(ids, object).astype(np.int64)[codes]
    return np.array([*ids, None], object)[codes]


def _is_text(numbers: int, words: list[str], word_cells: int, cells: int) -> bool:
    """Whether so many distinct numbers, and these words, are levels, and not measurements with gaps in words."""
    if not words or numbers < 2:
        return bool(words) or not numbers
    if word_cells < max(2, 0.1 * cells):
        return False
    has_ranges = any(character.isdigit() for word in words for character in word)  # as in 0, 1, 2, 3+
    return len(words) > 5 or numbers <= max(len(words), 15 if has_ranges else 3)


def _warn_of_codes(name: str, numbers: dict[Any, float], rows: int, options: ReadOptions) -> None:
    """Say so when reading cells as numbers loses what a code needs: leading zeros, or the 0 of 250.10."""
    spelt = {cell: number for cell, number in numbers.items() if isinstance(cell, str)}
    if padded := next((cell for cell in spelt if LEADING_ZERO.match(cell)), None):
        warn(
            Kind.FILE,
            f"In column '{name}', '{padded}' is read as the number {spelt[padded]:.15g}. If it is a code, {_AS_TEXT}.",
        )
        return
    # Measurements are typed as 1.5 and 1.50 too, but codes are few, and have three digits as diagnoses do.
    is_category = options.is_category(name)
    are_few = len(spelt) <= min(100, rows / 4)
    first: dict[float, str] = {}
    for cell, number in spelt.items() if is_category or are_few else ():
        if first.setdefault(number, cell) != cell and (is_category or number >= 100):
            warn(
                Kind.FILE,
                f"In column '{name}', '{first[number]}' and '{cell}' are read as one number. If they are two codes, "
                f"{_AS_TEXT}.",
            )
            return


def without_codes(values: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Blank the numbers that the user declared missing, however the file spells or stores them."""
    codes = [as_number(code, marks(code)[0]) for code in options.na_values if marks(code)]
    if not codes:
        return values
    return np.where(
        np.isin(values, np.array(codes, values.dtype if values.dtype.kind == "f" else float)), np.nan, values
    )


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Integers name their levels alike in every format: 2, not 2.0."""
    whole = len(values) and np.abs(values).max() < EXACT_FLOATS and (values == np.trunc(values)).all()
    return values.astype(np.int64) if whole else values
