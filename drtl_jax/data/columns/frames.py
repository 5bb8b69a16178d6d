"""Any library's data frame in; plain numeric, boolean or categorical columns out."""

import copy
import functools
import math
import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from drtl_jax.errors import DataError, Kind, listed, warn, worded

Column = Any  # a NumPy array, or a pandas Categorical
_DECORATED_NUMBER = r"[-+(<>]?[$€£¥]? ?[-+]?[0-9][0-9.,' ]*\)? ?(?:[%$€£¥]|[A-Za-z/]{0,6})"
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NA_OF_R = -(2**31)  # how reticulate hands over a missing integer
MOST_NUMERALS = 20  # a text column with more distinct numerals than this is taken for misread numbers
_PANDAS = threading.RLock()
P = ParamSpec("P")
T = TypeVar("T")


def one_thread_at_a_time(function: Callable[P, T]) -> Callable[P, T]:
    """pandas swaps the global warning filters as it works, and two threads doing so can leave a change behind."""

    @functools.wraps(function)
    def locked(*arguments: P.args, **options: P.kwargs) -> T:
        with _PANDAS:
            return function(*arguments, **options)

    return locked


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "map_partitions") and data.ndim == 2


def as_frame(data: Any, name: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, dict):
        one_row = all(np.ndim(value) == 0 for value in data.values())
        try:
            return pd.DataFrame([data] if one_row else data)
        except (TypeError, ValueError) as error:
            raise DataError(f"The {name} is not a table ({error}). Give each column one value per row.") from error
    if hasattr(type(data), "map_partitions"):
        raise DataError(
            f"The {name} is on Dask, which only drtl.fit and drtl.compare take, as a DataFrame. Compute it."
        )
    import narwhals

    try:
        frame = narwhals.from_native(data, eager_only=True)
    except TypeError:
        raise DataError(
            f"The {name} must be a pandas, Polars or Arrow data frame, not {type(data).__name__}. Read a "
            "file with drtl.read_table, collect a lazy frame, or pass arrays to drtl.estimate."
        ) from None
    try:
        table = frame.to_pandas()
    except ImportError:  # Polars converts through pyarrow
        table = pd.DataFrame(frame.to_dict(as_series=False))
    for column, dtype in frame.schema.items() if frame.implementation.is_polars() else ():
        if isinstance(dtype, narwhals.Enum):
            table[column] = pd.Categorical(table[column], list(dtype.categories), ordered=True)
        elif isinstance(dtype, narwhals.Categorical):  # its levels come in the order of the rows
            table[column] = pd.Categorical(table[column].astype(object))
    return table


def with_index_as_columns(frame: Any) -> Any:
    """A named level of the index is a column too, unless it is the line numbers that `read_table` gives."""
    index = frame.index
    if is_dask(frame):
        return frame if index.name is None or index.name in frame.columns else frame.reset_index()
    if index.name in ("line", "row") and index.dtype.kind == "i" and index.is_unique:
        return frame
    names = [name for name in index.names if isinstance(name, str) and name not in frame.columns]
    return frame.assign(**{name: index.get_level_values(index.names.index(name)) for name in names}) if names else frame


class Columns:
    """A frame's columns by name, each fetched once and safe from later changes to the frame.

    Rows of weight zero do not `take_part`, and decide nothing.
    """

    def __init__(self, data: Any, sample: str, take_part: np.ndarray | None = None) -> None:
        self._frame = with_index_as_columns(as_frame(data, sample))
        self.sample = sample
        self.names = list(self._frame.columns)
        self.index = self._frame.index
        self.take_part = None if take_part is None or take_part.all() else take_part
        self._lacks: dict[str, bool] = {}
        self._fetched: dict[str, pd.Series] = {}
        self._donors: Mapping[str, np.ndarray] = {}
        labels = self._frame.attrs.get("labels")
        self.labels = (
            dict(labels) if isinstance(labels, Mapping) else {}
        )  # of the variables, as `read_table` keeps them

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._fetched:
            if self.names.count(name) > 1:
                raise DataError(f"The {self.sample} has more than one column named '{name}'. Rename or drop one.")
            # While this Series lives, pandas 3 copies its memory before any change to it.
            self._fetched[name] = self._frame[name] if _COPY_ON_WRITE else self._frame[name].copy()
        return self._fetched[name]

    def taking_part(self, name: str) -> pd.Series:
        """A column, without the rows of weight zero."""
        return self[name] if self.take_part is None else self[name][self.take_part]

    def with_text_as_levels(self, names: Iterable[str]) -> "Columns":
        """A copy that is quicker to read many times. Its text has been checked already."""
        changed = copy.copy(self)
        texts = {name: plain(self[name], self.sample, as_text=True)[0] for name in names}
        changed._fetched = self._fetched | {
            name: pd.Series(text, self.index, name=name) for name, text in texts.items()
        }
        return changed

    def with_donors(self, donors: Mapping[str, np.ndarray]) -> "Columns":
        """A copy in which each row of these columns has the value of its donor, which is a position."""
        changed = copy.copy(self)
        changed._fetched = self._fetched | {
            name: self[name].take(rows).set_axis(self.index) for name, rows in donors.items()
        }
        changed._donors = donors
        return changed

    def gaps(self, name: str) -> np.ndarray:
        """The rows that had no value in the user's frame, whether or not they have been given one since."""
        positions = np.arange(len(self.index))
        is_gap = self._donors.get(name, positions) != positions
        _, lacking = plain(self.taking_part(name), self.sample, as_text=True)
        if lacking is not None:
            is_gap[slice(None) if self.take_part is None else self.take_part] |= lacking
        return is_gap if self.take_part is None else is_gap & self.take_part

    def lacks(self, name: str) -> bool:
        """Whether the column is absent or empty."""
        if name not in self._lacks:
            self._lacks[name] = name not in self.names or _is_empty(self.taking_part(name))
        return self._lacks[name]


def _is_empty(series: pd.Series) -> bool:
    values = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
    if len(values) and not _is_blank(values[0]):
        return False
    return all(map(_is_blank, series.dropna().unique()))


def _is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, float):
        return math.isnan(value)
    return np.ndim(value) == 0 and bool(pd.isna(value) or (isinstance(value, np.int32) and value == _NA_OF_R))


def plain(series: pd.Series, sample: str, as_text: bool = False) -> tuple[Column, np.ndarray | None]:
    """A column's values, and which of them are missing (None if none can be).

    `as_text` says that the formula treats the column as categories, whatever it looks like.
    """
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        values = series.to_numpy()
        if dtype == np.int32 and (values == _NA_OF_R).any():
            return values, values == _NA_OF_R
        if dtype.kind != "f" or np.isfinite(values).all():
            return values, None
        return _finite(values, series, sample), np.isnan(values)
    missing = series.isna().to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array, missing
    if getattr(dtype, "numpy_dtype", None) == np.float32:
        values = series.to_numpy(np.float32, na_value=np.nan)
        return _finite(values, series, sample), np.isnan(values)
    kind = pd.api.types.infer_dtype(series[~missing].astype(object))
    if kind in ("boolean", "integer"):
        return series.astype(object).where(~missing, 0).to_numpy(bool if kind == "boolean" else int), missing
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        values = series.astype(object).where(~missing, np.nan).to_numpy(float)
        return _finite(values, series, sample), np.isnan(values)
    if kind not in ("string", "mixed", "mixed-integer"):
        raise DataError(f"Column '{series.name}' of the {sample} holds {kind} values. Convert it to numbers or text.")
    text = pd.Categorical(series.astype(object).where(missing, series.astype(str)))
    text = text.remove_categories(text.categories[text.categories.str.strip() == ""])  # blank is missing
    missing = text.codes < 0
    if not as_text:
        _refuse_misread_numbers(text, series, sample)
    return text, missing


def _finite(values: np.ndarray, series: pd.Series, sample: str) -> np.ndarray:
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"Column '{series.name}' of the {sample} has {infinite.sum():,} infinite value(s), the first at "
            f"row {series.index[infinite.argmax()]}. Correct them, or set them to missing."
        )
    return values


def _refuse_misread_numbers(text: pd.Categorical, series: pd.Series, sample: str) -> None:
    numerals = pd.notna(pd.to_numeric(text.categories, errors="coerce"))
    words = (text.codes >= 0) & ~numerals[text.codes]
    remedy = f"If it does hold categories, write C({_in_formula(series.name)}) in the formula."
    if words.any() and numerals.sum() > 1 and words.sum() < 0.1 * (text.codes >= 0).sum():
        first_word = words.argmax()
        raise DataError(
            f"Column '{series.name}' of the {sample} holds numbers, but {series.index.name or 'row'} "
            f"{series.index[first_word]} holds '{text[first_word]}' ({words.sum():,} such cell(s) in all). "
            f"Correct the cell, or mark it as missing. {remedy}"
        )
    if (numerals | text.categories.str.fullmatch(_DECORATED_NUMBER)).sum() > MOST_NUMERALS:
        stray = f", such as '{text[words.argmax()]}'" if words.any() else ""
        raise DataError(
            f"Column '{series.name}' of the {sample} holds numbers stored as text{stray}. Remove any "
            f"units or symbols, and convert it to numbers. {remedy}"
        )


def _in_formula(name: Any) -> str:
    return str(name) if str(name).isidentifier() else f"`{name}`"


def as_written(column: Column) -> Column:
    """Single precision as the decimals that it stands for: 5.7, where plain widening gives 5.6999998."""
    if column.dtype not in (np.float32, np.float16):
        return column
    distinct, places = np.unique(column, return_inverse=True)
    return distinct.astype(str).astype(float)[places]


def _in_one_precision(source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A dose of 0.1 is one value, even if one sample holds it in single precision and the other in double."""
    if source.dtype != target.dtype:
        source, target = (as_written(part) if _has_few_values(part) else part for part in (source, target))
    common = np.result_type(source, target)
    return source.astype(common, copy=False), target.astype(common, copy=False)


def _has_few_values(column: np.ndarray) -> bool:
    return len(np.unique(column[:2000])) <= 200


def is_text(column: Column) -> bool:
    return isinstance(column, pd.Categorical)


def warn_of_similar_levels(name: str, column: Column) -> None:
    if is_text(column):
        folded = column.categories.astype(str).str.strip().str.casefold()
        if len(similar := column.categories[folded.duplicated(keep=False)]):
            warn(
                Kind.SAMPLES_DIFFER,
                f"'{name}' has levels that differ only in case or spaces, and are kept apart: {listed(similar)}.",
            )


def hint_of_codes() -> str:
    """A sentence for the command line, which reads a file's value labels in place of its codes by default."""
    return worded("", " If a Stata or SPSS file's codes match the other sample's numbers, pass --codes.")


def share_levels(
    name: str, source: Column, target: Column, samples: tuple[str, str] = ("source", "target")
) -> tuple[Column, Column]:
    """Give a column one type, and one list of levels, in both samples. Unused levels are left out."""
    if not is_text(source) and not is_text(target):
        return _in_one_precision(source, target)
    for sample, one, other in zip(samples, (source, target), (target, source), strict=True):
        if not is_text(one) and other.categories.dtype.kind not in "fiub":
            raise DataError(
                f"Column '{name}' holds numbers in the {sample} and text, such as '{other[0]}', in the other "
                f"sample. Code it the same way in both.{hint_of_codes()}"
            )
    parts = [pd.Categorical(part).remove_unused_categories() for part in (source, target)]
    levels = parts[0].categories.append(parts[1].categories.difference(parts[0].categories, sort=False))
    ordered = parts[0].ordered
    return parts[0].set_categories(levels, ordered), parts[1].set_categories(levels, ordered)


def stack(source: Column, target: Column) -> Column:
    if is_text(source):
        return pd.Categorical.from_codes(np.concatenate([source.codes, target.codes]), dtype=source.dtype)
    return np.concatenate([source, target])
