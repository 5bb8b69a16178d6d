"""Typed columns in, from any library; plain numbers, booleans, text, categories and dates out, with options applied."""

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data.files import cells
from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.errors import DataError, warn

Labels = Mapping[str, Mapping[Any, str]]
_EXACT = 2**53  # a float holds every integer below this
_DAY = 86400
# The display formats by which SAS and SPSS tell dates and times from other numbers.
_DATETIME = re.compile(r"(DATETIME|DATEAMPM|MDYAMPM|YMDHMS|(E|B|IS)8601D[TN])[\d.]*")
_DATE = re.compile(r"([AEJS]?DATE|(WEEK|WORD)DAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA)[\d.]*")
_TIME = re.compile(r"(D?TIME|TIMEAMPM|HHMM|TOD|(E|B|IS)8601TM)[\d.]*")


def in_use(names: Iterable[str], options: ReadOptions) -> list[str]:
    return [name for name in names if options.in_use(cells.clean(name))]


def tidied(table: pd.DataFrame, names: list[str], labels: Labels, options: ReadOptions) -> pd.DataFrame:
    """The frame of a file whose columns are `names`. `table` holds at least those in use; the others stay empty."""
    clean_names = [cells.clean(name) for name in names]
    options.check_names(clean_names)
    rows = pd.RangeIndex(1, len(table) + 1, name="row")
    used = set(in_use(names, options))
    found: dict[str, list[pd.Series]] = {}  # a name may be repeated
    for name, column in table.set_axis(rows).items():
        if name in used:
            column = _plain(column.rename(cells.clean(name)))
            found.setdefault(name, []).append(_with_options(column, labels.get(name, {}), options))
    kept = {at: found[name].pop(0) for at, name in enumerate(names) if name in used}
    return pd.DataFrame(kept, rows).reindex(columns=range(len(names))).set_axis(clean_names, axis=1)


def dated(column: pd.Series, display: str, origin: datetime.datetime, seconds_per_date: int = _DAY) -> pd.Series:
    """Counts since `origin` as dates or times, if the display format says that they are such."""
    is_date, is_time = _DATE.fullmatch(display), _TIME.fullmatch(display)
    if column.dtype.kind not in "fi" or not (is_date or is_time or _DATETIME.fullmatch(display)):
        return column
    moments: dict[float, Any] = {}
    impossible = []
    for count in column.dropna().unique():
        try:
            moment = origin + datetime.timedelta(seconds=float(count) * (seconds_per_date if is_date else 1))
            moments[count] = moment.date() if is_date else moment.time() if is_time else moment
        except OverflowError:
            impossible.append(count)
    if impossible:
        rows = np.flatnonzero(column.isin(impossible)) + 1
        warn(
            f"Column '{column.name}' has {len(rows):,} date(s) outside the years 1 to 9999, the first in row "
            f"{rows[0]}. They are taken as missing. Correct them in the file."
        )
    return pd.Series([moments.get(count) for count in column], column.index, object, column.name).infer_objects()


def _plain(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind == "decimal":
        if any(value % 1 for value in column.dropna().astype(float)):
            return column.astype(float)
        if any(abs(value) >= 2**63 for value in column.dropna()):
            return spelt_out(column.map(lambda value: f"{value:f}", na_action="ignore"))
        whole = pd.array([None if pd.isna(value) else int(value) for value in column], "Int64")
        return _integers(pd.Series(whole, column.index, name=column.name))
    if kind == "boolean":
        return column.astype(object).where(column.notna(), None) if column.hasnans else column.astype(bool)
    if column.dtype.kind in "iu":
        return _integers(column)
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        return pd.Series(_as_written(column.to_numpy()), column.index, name=column.name)
    return column


def _integers(column: pd.Series) -> pd.Series:
    """Floats stand in for integers with gaps, unless that would cost a digit."""
    if not column.hasnans:
        return column.astype(np.uint64 if len(column) and int(column.max()) >= 2**63 else np.int64)
    return column if _is_long(column) else column.astype(float)


def _is_long(column: pd.Series) -> bool:
    if column.dtype.kind not in "iu" or not column.count():
        return False
    return max(int(column.max()), -int(column.min())) >= _EXACT


def _as_written(values: np.ndarray) -> np.ndarray:
    """Single precision as the decimal that it stands for: 5.7, not 5.6999998."""
    distinct, positions = np.unique(values, return_inverse=True)
    return np.where(distinct == np.floor(distinct), distinct, distinct.astype(str).astype(float))[positions]


def _with_options(column: pd.Series, labels: Mapping[Any, str], options: ReadOptions) -> pd.Series:
    as_text = options.is_text(str(column.name))
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = _with_tidy_levels(column, options)
    elif pd.api.types.infer_dtype(column) == "string":
        column = _without_declared(spelt_out(column), options) if as_text else cells.tidy_text(column, options)
    else:
        column = _without_declared(column, options)
    if labels and not options.codes:
        column = _labelled(column, labels, options)
    if as_text:
        return spelt_out(column).infer_objects()
    if column.dtype.kind == "f":
        with np.errstate(invalid="ignore"):  # infinities are reported by the fit
            return pd.Series(cells.whole_if_possible(column.to_numpy(float)), column.index)
    return column.infer_objects()


def _without_declared(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Blank what `na_values` names: numbers by their value, and all else by its spelling."""
    if not options.na_values:
        return column
    if column.dtype.kind in "fiu" and not _is_long(column):
        return column.mask(np.isnan(cells.without_codes(column.to_numpy(float), options)))
    gone = spelt_out(column).isin(options.na_values)
    if not gone.any():
        return column
    return (column.convert_dtypes() if _is_long(column) else column).mask(gone)


def _with_tidy_levels(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Levels keep their order. They were declared, so one named NA is no missing value."""
    levels = _plain(pd.Series(column.cat.categories))
    levels = spelt_out(levels) if pd.api.types.infer_dtype(levels) == "string" else levels
    gone = _without_declared(levels, options).isna()
    kept = pd.Index(levels[~gone].unique())
    codes = np.append(np.where(gone, -1, kept.get_indexer(levels)), -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, kept, column.cat.ordered), column.index, name=column.name)


def spelt_out(column: pd.Series) -> pd.Series:
    """Cells as a CSV file would spell them."""

    def spelt(value: Any) -> str | None:
        if isinstance(value, float) and value.is_integer():
            return str(int(value))
        return cells.clean(str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value))

    words = [
        None if gap else spelt(value) or None for value, gap in zip(column.astype(object), column.isna(), strict=True)
    ]
    return pd.Series(words, column.index, object, column.name)


def _labelled(column: pd.Series, labels: Mapping[Any, str], options: ReadOptions) -> pd.Series:
    """Labels in place of codes, so that two files match by meaning whatever their codes."""
    as_text = options.is_text(str(column.name))
    named = column.map({code: cells.clean(label) for code, label in labels.items()})
    gone = named.isin([*([""] if as_text else cells.MISSING), *options.na_values])
    column, named = column.mask(gone), named.mask(gone)
    if named.isna().all():
        return column
    unlabelled = column.notna() & named.isna()
    if as_text:
        return named.astype(object).mask(unlabelled, spelt_out(column))
    if unlabelled.any():
        row = named.first_valid_index()
        raise DataError(
            f"In column '{column.name}', row {row} holds {column[row]}, labelled '{named[row]}', while other values "
            f"such as {column[unlabelled].iloc[0]} have no label. If that label means missing, say so with "
            f"{option('na_values', 'LABEL')}; to use the numbers as they are, pass {option('codes', '')}."
        )
    if options.in_code_order(str(column.name)):
        return named.astype(pd.CategoricalDtype(named[column.sort_values().index].dropna().unique(), ordered=True))
    return named.astype(object)
