"""Typed columns in, from any library; plain numbers, booleans, text, categories and dates out, with options applied."""

import datetime
import graphlib
import heapq
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from drtl_jax.data.files import cells
from drtl_jax.data.files.options import ReadOptions, option
from drtl_jax.errors import DataError, Kind, warn

Labels = Mapping[str, Mapping[Any, str]]
_EXACT = 2**53  # a float holds every integer below this
TimeKind = Literal["date", "moment", "clock", "duration"]
SECONDS_IN = {"milliseconds": 0.001, "seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_LONGEST_SECONDS = 9e12  # of a duration that is kept in microseconds


def in_use(names: Iterable[str], options: ReadOptions) -> list[str]:
    return [name for name in names if options.in_use(cells.clean(name))]


def tidied(
    table: pd.DataFrame,
    names: list[str],
    labels: Labels,
    options: ReadOptions,
    variable_labels: Mapping[str, str | None] | None = None,
) -> pd.DataFrame:
    """The frame of a file whose columns are `names`. `table` holds at least those in use; the others stay empty."""
    clean_names = [cells.clean(name) for name in names]
    options.check_names(clean_names)
    rows = pd.RangeIndex(1, len(table) + 1, name="row")
    used = set(in_use(names, options))
    by_name: dict[str, list[pd.Series]] = {}  # a name may be repeated
    for name, column in table.set_axis(rows).items():
        if name in used:
            column = plain(column.rename(cells.clean(name)))
            by_name.setdefault(name, []).append(_with_options(column, labels.get(name, {}), options))
    kept = {index: by_name[name].pop(0) for index, name in enumerate(names) if name in used}
    frame = pd.DataFrame(kept, rows).reindex(columns=range(len(names))).set_axis(clean_names, axis=1)
    if titles := {
        cells.clean(name): title for name, title in (variable_labels or {}).items() if title and name in used
    }:
        frame.attrs["labels"] = titles
    return frame


def dated(column: pd.Series, kind: TimeKind, unit: str, origin: datetime.datetime) -> pd.Series:
    """Counts of a unit as durations, or as the dates or times that lie so long after `origin`."""
    seconds = column.astype(float) * SECONDS_IN[unit]
    if kind == "duration":
        is_possible = seconds.abs() < _LONGEST_SECONDS
    else:
        first, last = ((end - origin).total_seconds() for end in (datetime.datetime.min, datetime.datetime.max))
        is_possible = seconds.between(first, last, inclusive="left")
    rows = np.flatnonzero(seconds.notna() & ~is_possible) + 1
    if len(rows):
        fault = "duration(s) that are too long" if kind == "duration" else "date(s) outside the years 1 to 9999"
        warn(
            Kind.FILE,
            f"Column '{column.name}' has {len(rows):,} {fault}, the first in row {rows[0]}. They are taken as "
            "missing. Correct them in the file.",
        )
    microseconds = (seconds.where(is_possible) * 1e6).round()
    elapsed = pd.Series(microseconds.to_numpy().astype("timedelta64[us]"), column.index, name=column.name)
    if kind == "duration":
        return elapsed
    moments = elapsed + np.datetime64(origin, "us")
    if kind == "moment":
        return moments
    return (moments.dt.date if kind == "date" else moments.dt.time).astype(object).where(is_possible, None)


def merged_levels(parts: Sequence[Sequence[Any]]) -> list[Any]:
    """One order for the levels that the parts of a column list, whichever part comes first."""
    lists = {tuple(levels) for levels in parts}
    every = sorted(set().union(*lists), key=lambda level: (isinstance(level, str), level))
    ranks = {level: rank for rank, level in enumerate(every)}
    ranked = [[ranks[level] for level in levels] for levels in lists]
    order = graphlib.TopologicalSorter[int](dict.fromkeys(ranks.values(), ()))
    for levels in ranked:
        for earlier, later in itertools.pairwise(levels):
            order.add(later, earlier)
    try:
        order.prepare()
    except graphlib.CycleError:  # the parts disagree, so their order is only that of their rows
        return every
    # Keep the order that each part declares. Where that leaves a choice, sort.
    merged = []
    ready = list[int]()
    while order.is_active():
        for rank in order.get_ready():
            heapq.heappush(ready, rank)
        first = heapq.heappop(ready)
        merged.append(every[first])
        order.done(first)
    return merged


def plain(column: pd.Series) -> pd.Series:
    """Decimals, nullable types and single precision as NumPy's numbers and booleans, where those lose nothing."""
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
    levels = plain(pd.Series(column.cat.categories))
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
