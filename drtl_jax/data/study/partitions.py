"""A Dask frame: one pass counts its rows and draws a pilot, and later passes read each partition as the pilot was read.

Beside evenly spaced rows, the pilot has a witness of each level, cell and extreme. So whatever asks only whether some
row exists, as the checks of levels, ranges and separation do, gets the same answer from it as from all the rows.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.conditions import columns_of
from drtl_jax.data.columns.frames import Column, Columns
from drtl_jax.data.files import arrow
from drtl_jax.data.files.columns import merged_levels
from drtl_jax.data.study import discrete, gathering, variables
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.samples import Rows, Totals
from drtl_jax.data.study.survey import Survey, read_weights
from drtl_jax.errors import DataError, Finding, Kind, recorded, suggestion, warn
from drtl_jax.nuisance.binding import MOST_LEVELS
from drtl_jax.speed.cluster import Partitions

T = TypeVar("T")
PILOT_ROWS = 6000
_MOST_WITNESSES = 2000  # for one column or term; a factor with more levels is refused later


class Reader(NamedTuple):
    """How a partition's usable rows are found."""

    sample: str
    names: list[str]
    needs: Needs
    survey: Survey | None
    types: Mapping[str, Any] = {}  # the pilot's column types, to which every partition is converted

    def read(self, frame: pd.DataFrame) -> tuple[Rows, dict[str, int], list[Finding]]:
        """The rows, the count of gaps in each column, and any warnings."""
        as_text = self.needs._replace(coded=set(self.names))  # the pilot is checked for numbers stored as text
        with recorded(quiet=True) as warnings:
            weights = None if self.survey is None else read_weights(self.survey, frame, self.sample)
            rows, gaps = gathering.usable_rows(
                Columns(frame, self.sample, None if weights is None else weights > 0), weights, self.names, as_text
            )
        for name, dtype in self.types.items():
            rows.columns[name] = _as_type(rows.columns[name], dtype)
        return rows, gaps, warnings


def _as_type(column: Column, dtype: Any) -> Column:
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical(column).set_categories(dtype.categories, dtype.ordered)
    return np.asarray(column).astype(dtype, copy=False)


class _Scanned(NamedTuple):
    """What the first pass learns from one partition."""

    given: int
    used: int
    dropped: int
    weight: float
    squared_weight: float
    gaps: dict[str, int]
    outcomes: Counter[Any]
    has_unknown_subpopulation: bool
    spaced: pd.DataFrame
    witnesses: pd.DataFrame


@dataclasses.dataclass(frozen=True, eq=False)
class Partitioned:
    partitions: Partitions
    reader: Reader
    sizes: list[int]  # each partition's usable rows
    weight: float
    totals: Totals
    outcomes: Counter[Any]  # the rows with each value, if the outcome has two

    def read_as(self, pilot: Rows) -> "Partitioned":
        types = {name: pilot.columns[name].dtype for name in self.reader.names}
        return dataclasses.replace(self, reader=self.reader._replace(types=types))

    def map(self, work: Callable[[Rows, int], T]) -> list[T]:
        """Call `work(rows, start)` on each partition that has usable rows; `start` is their place in the sample."""
        answers = self.partitions.map(functools.partial(_on_rows, self.reader, np.cumsum([0, *self.sizes]), work))
        return [answer for answer in answers if answer is not None]


def _on_rows(reader: Reader, starts: np.ndarray, work: Callable[[Rows, int], T], number: int, frame: Any) -> T | None:
    rows, *_ = reader.read(frame)
    has_new_level = any(frames.is_text(column) and (column.codes < 0).any() for column in rows.columns.values())
    if len(rows) != starts[number + 1] - starts[number] or has_new_level:
        raise DataError(
            f"Partition {number} of the {reader.sample} has changed during the fit. Its files must stay as they are, "
            "and any random step needs a seed."
        )
    return work(rows, int(starts[number])) if len(rows) else None


def scan(frame: Any, reader: Reader, may_lack: list[str]) -> tuple[Partitioned, pd.DataFrame]:
    """Count a Dask frame's rows, and draw its pilot. A column in `may_lack` that proves empty is left unread."""
    partitions = Partitions(_with_partition_types(frame[_columns_to_read(frame, reader)], reader.sample))
    scanned = partitions.map(functools.partial(_scan, reader, -(-PILOT_ROWS // partitions.count)))
    given, used, dropped = (sum(getattr(part, count) for part in scanned) for count in ("given", "used", "dropped"))
    gaps = sum((Counter(part.gaps) for part in scanned), Counter[str]())
    if not used and (empty := [name for name in may_lack if gaps[name] == dropped > 0]):
        return scan(frame, reader._replace(names=[name for name in reader.names if name not in empty]), may_lack)
    if may_lack:
        absent = [name for name in may_lack if name not in reader.names]
        variables.check_the_rest_are_measured(gaps, used + dropped, reader.needs, absent)
    gathering.report_gaps(reader.sample, used, dropped, gaps)
    if not used:
        raise DataError(f"The {reader.sample} has no rows of positive weight. Check its filter and its design.")
    if any(part.has_unknown_subpopulation for part in scanned):
        warn(
            Kind.ROWS_DROPPED, f"Some {reader.sample} rows lack a value that the subpopulation needs, and are left out."
        )

    witnesses = _stacked([part.witnesses for part in scanned if part.used])
    witnesses = witnesses.iloc[_witnesses(reader.read(witnesses)[0], reader.needs)]
    pilot = _stacked([*(part.spaced for part in scanned if part.used), witnesses])
    weight = sum(part.weight for part in scanned)
    squared = sum(part.squared_weight for part in scanned)
    totals = Totals(given, used, dropped, weight**2 / squared)
    # The other columns come along empty, so that a misspelt name is still noticed.
    pilot = pilot.drop(columns=[name for name in reader.needs.names if name in pilot and name not in reader.names])
    outcomes = sum((part.outcomes for part in scanned), Counter[Any]())
    whole = Partitioned(partitions, reader, [part.used for part in scanned], weight, totals, outcomes)
    return whole, pilot.reindex(columns=frame.columns)


def _stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join rows from several partitions. Their levels are merged, so that their order does not pick the reference."""
    shared = {}
    for name in parts[0].columns:
        dtypes = [part[name].dtype for part in parts]
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
            levels = merged_levels([dtype.categories.tolist() for dtype in dtypes])
            shared[name] = pd.CategoricalDtype(levels, dtypes[0].ordered)
    stacked = pd.concat([part.astype(dict.fromkeys(shared, object)) for part in parts], ignore_index=True)
    return stacked.astype(shared)


def _with_partition_types(frame: Any, sample: str) -> Any:
    """Dask makes categories of the subfolders `year=2010`, `dose=0.5` and `flag=true`. Give back their types."""
    steps = list(frame.expr.walk())
    keys = [key for step in steps if type(step).__name__.startswith("ReadParquet") for key in _partition_keys(step)]
    is_persisted = any(type(step).__name__ == "FromGraph" for step in steps)
    key_of_column = {}
    for name, dtype in frame.dtypes.items():
        if not isinstance(dtype, pd.CategoricalDtype) or dtype.ordered:
            continue
        levels = dtype.categories
        are_integers = levels.dtype.kind == "i"
        # A column that was renamed is known by its levels.
        alike = [key for key in keys if key.dtype == dtype and (key.name == name or len(levels) or are_integers)]
        if alike:
            key_of_column[name] = next((key for key in alike if key.name == name), alike[0])
            if are_integers and len(levels) and key_of_column[name].values(levels).dtype.kind == "O":
                raise DataError(
                    f"The {sample}'s partition column '{name}' is text that looks like numbers, and Dask loses such "
                    "values. Pass filesystem='arrow' to dd.read_parquet."
                )
        elif is_persisted and len(levels) > 2 and pd.to_numeric(levels.astype(str), errors="coerce").notna().all():
            warn(
                Kind.GUESS,
                f"'{name}' of the {sample} is a factor whose levels are numbers, as Dask makes of a folder's "
                "partition column. If it is a number, convert it with .astype(float).",
            )
    retype = functools.partial(_retyped, key_of_column)
    return frame.map_partitions(retype, meta=retype(frame._meta), enforce_metadata=False) if key_of_column else frame


class _PartitionKey(NamedTuple):
    """A column that the names of subfolders hold."""

    name: str
    dtype: Any  # as Dask has it
    schema: Any  # of the files

    def values(self, levels: pd.Index) -> np.ndarray:
        return np.asarray(arrow.partition_values(self.name, list(levels.astype(str)), self.schema))


def _partition_keys(reading: Any) -> list[_PartitionKey]:
    """The columns that a folder's subfolders name, from Dask's notes, which differ between its two Parquet readers."""
    notes = reading._dataset_info
    names = notes.get("partition_names")
    if names is None:
        names = [name for name in notes["schema"].names if f"/{name}=" in notes["all_files"][0].path]
    schema = notes["schema"]
    for name in set(names) & set(schema.names):  # there, its type is Dask's guess
        schema = schema.remove(schema.get_field_index(name))
    return [_PartitionKey(name, dtype, schema) for name, dtype in notes["base_meta"].dtypes.items() if name in names]


def _retyped(keys: Mapping[str, _PartitionKey], rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.copy(deep=False)
    for name, key in keys.items():
        column = pd.Categorical(rows[name])
        rows[name] = pd.api.extensions.take(key.values(column.categories), column.codes, allow_fill=True)
    return rows


def _columns_to_read(frame: Any, reader: Reader) -> list[str]:
    wanted = list(reader.names)
    survey = reader.survey or Survey()
    if survey.weights is not None and survey.weights not in frame.columns:
        hint = suggestion(survey.weights, frame.columns)
        raise DataError(f"The {reader.sample} has no design column '{survey.weights}'. {hint}")
    if survey.subpopulation is not None:
        wanted += [survey.subpopulation] if survey.subpopulation in frame.columns else columns_of(survey.subpopulation)
    return [name for name in frame.columns if name in wanted or name == survey.weights]


def _scan(reader: Reader, quota: int, number: int, frame: pd.DataFrame) -> _Scanned:
    rows, gaps, warnings = reader.read(frame)
    if reader.survey and reader.survey.subpopulation is not None:
        _check_row_by_row(reader.survey, frame, reader.sample)
    spaced = rows.positions[:: 1 + len(rows) // quota]
    witnesses = rows.positions[_witnesses(rows, reader.needs)] if len(rows) else spaced
    weights = float(rows.weights.sum()), float(rows.weights @ rows.weights)
    chosen = frame.iloc[spaced].copy(), frame.iloc[witnesses].copy()
    return _Scanned(
        len(frame), len(rows), rows.dropped, *weights, gaps, _two_outcomes(rows, reader), bool(warnings), *chosen
    )


def _two_outcomes(rows: Rows, reader: Reader) -> Counter[Any]:
    (outcome,) = reader.needs.terms[0].factors
    values = discrete.one_value_each(outcome, rows.columns, {}) if len(rows) else None
    if values is None or len(pd.unique(values[:100])) > 2:
        return Counter()
    return Counter(pd.Series(values).value_counts().head(2).to_dict())


def _check_row_by_row(survey: Survey, frame: pd.DataFrame, sample: str) -> None:
    with recorded(quiet=True):
        middle = len(frame) // 2
        whole, *halves = (
            read_weights(survey, part, sample) for part in (frame, frame.iloc[:middle], frame.iloc[middle:])
        )
    if not np.array_equal(whole, np.concatenate(halves)):
        raise DataError(
            "The subpopulation depends on other rows, and so would differ by partition. Write the number out."
        )


def _witnesses(rows: Rows, needs: Needs) -> np.ndarray:
    """Rows with each number's extremes, and with each kind of outcome in each level and cell."""
    factors = discrete.few_valued(rows.columns, needs, {}, MOST_LEVELS + 1)
    chosen = []
    (outcome,) = needs.terms[0].factors
    y = discrete.one_value_each(outcome, rows.columns, {})
    y = np.zeros(len(rows)) if y is None else y
    kind = factors[outcome.expr] if outcome.expr in factors else pd.Categorical(np.select([y == 0, y == 1], [0, 1], 2))
    for names in [(), *discrete.groupings(factors, needs.terms)]:
        first_rows, _ = discrete.cells([kind, *(factors[name] for name in names)])
        chosen += list(first_rows[:_MOST_WITNESSES])
    for values in [y, *rows.columns.values()]:
        if not frames.is_text(values):
            chosen += [values.argmin(), values.argmax()]
    for name in rows.columns.keys() - factors.keys():  # enough of its values to show that it has many
        if len(np.unique(rows.columns[name][chosen])) <= 2:
            chosen += list(np.unique(rows.columns[name], return_index=True)[1][:3])
    return np.unique(chosen)
