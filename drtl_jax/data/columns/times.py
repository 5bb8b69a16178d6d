"""The columns that hold a time: dates and durations as days, and the precision that they were stored in."""

from typing import Literal

import numpy as np
import pandas as pd

from drtl_jax.data.columns import frames
from drtl_jax.errors import DataError, worded

Measure = Literal["numbers", "dates", "durations"]

_DAY = pd.Timedelta(days=1)
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ].*)?"
_DURATION = r"-?\d+ days?(?: .*)?|P(?:\d|T\d).*"  # as pandas and R write one, or by ISO 8601
_OTHER_DATE = r"\d{1,4}[-/. ]?(?:[A-Za-z]{3,9}|[-/.]\d{1,2}[-/.])[-/. ]?\d{1,4}(?: .*)?"
_PROBE_ROWS = 200


def kind_of(series: pd.Series) -> Measure:
    """Text counts as dates or durations if any of its first values is written as one."""
    if series.dtype.kind in "fiub":
        return "numbers"
    some = series.dropna().iloc[:_PROBE_ROWS].astype(object)
    content = pd.api.types.infer_dtype(some)
    text = some.str.strip() if content == "string" else pd.Series([], dtype=str)
    if content in ("datetime64", "datetime", "date") or text.str.fullmatch(_ISO_DATE).any():
        return "dates"
    if content in ("timedelta64", "timedelta") or text.str.fullmatch(_DURATION).any():
        return "durations"
    if len(others := text[text.str.fullmatch(_OTHER_DATE)]):
        raise DataError(
            f"Column '{series.name}' holds dates such as '{others.iloc[0]}', whose order of day and month is not "
            "known. Write them as 2020-01-31, or convert them with pd.to_datetime and a format."
        )
    return "numbers"


def in_days(series: pd.Series, sample: str) -> pd.Series:
    """A duration's length, or a date's distance from 1970. Numbers stay as they are."""
    kind = kind_of(series)
    if kind == "numbers":
        return series
    if series.dtype.kind not in "mM" or not isinstance(series.dtype, np.dtype | pd.DatetimeTZDtype):
        series = _parsed(series, kind, sample)
    if kind == "dates":  # by the local clock, so that summer time takes no hour from a day
        series = series.dt.tz_localize(None) - pd.Timestamp(0).as_unit("s")
    return (series / _DAY).astype(float)


def _parsed(series: pd.Series, kind: Measure, sample: str) -> pd.Series:
    values = series.astype(object).map(lambda value: (value.strip() or None) if isinstance(value, str) else value)
    if kind == "dates":
        parsed = pd.to_datetime(values, format="ISO8601", utc=True, errors="coerce")
    else:
        parsed = pd.to_timedelta(values.where(~values.map(_is_bare_number)), errors="coerce")
    unread = (parsed.isna() & values.notna()).to_numpy()
    if unread.any():
        first = unread.argmax()
        raise DataError(
            f"Column '{series.name}' of the {sample} holds {kind}, but {series.index.name or 'row'} "
            f"{series.index[first]} holds '{values.iloc[first]}' ({unread.sum():,} such cell(s) in all). Correct the "
            f"cell, or blank it. In a file, {worded('na_values', '--na-values')} names a word for missing."
        )
    return parsed


def _is_bare_number(value: object) -> bool:
    """Whether a cell is a number without a unit. Among durations, pandas would take it for nanoseconds."""
    return isinstance(value, int | float) or (isinstance(value, str) and value.replace(".", "").isdecimal())


def lost_digits(values: np.ndarray) -> bool:
    """Whether these were rounded to single precision, as a third is to 0.33333334, even if widened since."""
    some = np.unique(values[:: 1 + len(values) // _PROBE_ROWS]).astype(float)
    single = some.astype(np.float32)
    is_single = (some == single) | (some == frames.as_written(single))
    is_short = np.array([float(f"{value:.6g}") == value or value.is_integer() for value in some.tolist()])
    return bool(is_single.all() and not is_short.all())


def to_single_precision(values: np.ndarray) -> np.ndarray:
    return np.asarray(values, np.float32).astype(float)
