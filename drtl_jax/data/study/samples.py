"""The rows that enter a fit. Several sources lie end to end, as one sample."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column, Columns
from drtl_jax.data.formula import evaluation, parsing
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study.survey import Units
from drtl_jax.errors import DataError

T = TypeVar("T")
OWN_ROWS = "own rows"  # the name of the source that is the target's rows with X


class Totals(NamedTuple):
    given: int  # rows in the user's frame
    used: int
    dropped: int  # the number of rows dropped for missing values
    effective: float  # Kish's size


class AllRows(Protocol):
    """A sample that lies in partitions, of which a `Rows` holds only a pilot."""

    @property
    def totals(self) -> Totals: ...

    @property
    def sizes(self) -> list[int]:
        """Each partition's usable rows."""

    @property
    def weight(self) -> float: ...

    @property
    def outcomes(self) -> Mapping[Any, int]:
        """The rows with each value, if the outcome has two."""

    def map(self, work: Callable[["Rows", int], T]) -> list[T]: ...


@dataclass(frozen=True)
class Rows:
    """The rows of one sample that enter the fit."""

    frame: Columns
    columns: dict[str, Column]
    kept: np.ndarray | None  # a mask over the user's rows; None keeps all
    dropped: int  # the number of rows dropped for missing values
    weights: np.ndarray
    design: Units | None
    set_aside: int = 0  # the number of rows set aside because their level has no coefficient
    pilot_of: AllRows | None = None  # the Dask frame, if these rows are only a few of it
    filled: frozenset[str] = frozenset()  # columns with gaps that change no term, and hold a stand-in
    repeats: np.ndarray | None = None  # how many rows each row's person has; they share the person's weight

    @property
    def persons(self) -> int:
        return self.totals.used if self.repeats is None else round(np.sum(1 / self.repeats))

    @property
    def full_weights(self) -> np.ndarray:
        """For each row, its person's weight."""
        return self.weights if self.repeats is None else self.weights * self.repeats

    def effective_size(self, ratios: np.ndarray | None = None) -> float:
        """Kish's, of the persons, once their weights are multiplied by any `ratios`."""
        weights = self.weights if ratios is None else ratios * self.weights
        of_persons = weights if self.repeats is None else weights * self.repeats
        return float(weights.sum() ** 2 / weights.dot(of_persons))

    @functools.cached_property
    def totals(self) -> Totals:
        if self.pilot_of:
            return self.pilot_of.totals
        return Totals(len(self.frame.index), len(self), self.dropped, self.effective_size())

    def some(self, rows: slice | np.ndarray) -> "Rows":
        """A slice or a mask of the rows. The fields that describe the frame, such as `kept`, stay as they are."""
        columns = {name: column[rows] for name, column in self.columns.items()}
        repeats = None if self.repeats is None else self.repeats[rows]
        return dataclasses.replace(self, columns=columns, weights=self.weights[rows], repeats=repeats)

    def __len__(self) -> int:
        return len(self.weights)

    def in_use(self, values: Any) -> Any:
        """From one value for each row of the user's frame, select the values of the rows that enter the fit."""
        return values if self.kept is None else values[self.kept]

    @property
    def index(self) -> pd.Index:
        return self.in_use(self.frame.index)

    @property
    def positions(self) -> np.ndarray:
        """Each row's place in the user's frame."""
        return self.in_use(np.arange(len(self.frame.index)))


class Cell(NamedTuple):
    """A level of a factor, or one of each of several, whose rows are set aside."""

    factors: tuple[Factor, ...]
    levels: tuple[Any, ...]
    reason: str

    def __str__(self) -> str:
        return " and ".join(f"{factor.expr} = {level}" for factor, level in zip(self.factors, self.levels, strict=True))


class FixedEncoding(NamedTuple):
    """The parts of an encoding that are fixed beforehand, when only some of the rows are in memory."""

    state: Mapping[str, Any] = {}  # of the formula's transforms
    moments: dict[str, tuple[float, float]] | None = None  # each column's mean and SD; any that it lacks are added
    stand_in: Literal["source", "target"] | None = None  # the sample that is at another site


class Histories(NamedTuple):
    """The columns that sum up each person's rows, for the working models."""

    changing: Mapping[str, list[str]]  # each column that changes within a person, and those that stand for it
    outcome: list[str]  # those that stand for the outcome by default
    numeric_outcome: str  # one of them, by which X may depart in a sensitivity analysis
    made: list[str]  # all of them


@dataclass(frozen=True)
class StudyRows:
    source: Rows
    target: Rows
    missing: list[str]
    coded: set[str]
    compared: set[str]
    set_aside: tuple[Cell, ...] = ()
    whole: "StudyRows | None" = None  # the samples before any rows were set aside
    sources: Mapping[str, Rows] = field(default_factory=dict)  # as they were read, if `source` stacks several
    partly_measured: int = 0  # target rows that have some of the missing covariates, and count as having none
    fixed: FixedEncoding = field(default_factory=FixedEncoding)
    histories: Histories | None = None  # if a person may have several rows

    @property
    def is_pilot(self) -> bool:
        return any(rows.pilot_of for rows in self.rows)

    @property
    def nested(self) -> bool:
        """Whether the source is some of the target's own rows."""
        return self.source.frame is self.target.frame

    @property
    def each_source(self) -> list["Source"]:
        """The sources, one by one. A single source has an empty name."""
        if not self.sources:
            return [Source("", slice(0, len(self.source)), self)]
        sources = []
        kept_of_all = np.asarray(self.source.kept)
        frame_start = 0
        start = 0
        for name, read in self.sources.items():
            kept = kept_of_all[frame_start : frame_start + len(read.frame.index)]
            rows = slice(start, start + int(kept.sum()))
            part = self.source.some(rows)
            set_aside = len(read) - int(kept.sum())
            source_rows = dataclasses.replace(
                read, columns=part.columns, kept=kept, weights=part.weights, repeats=part.repeats, set_aside=set_aside
            )
            sources.append(Source(name, rows, dataclasses.replace(self, source=source_rows, sources={})))
            frame_start += len(kept)
            start = rows.stop
        return sources

    @property
    def one_row_of_each_person(self) -> np.ndarray | slice:
        """Their places in the source."""
        if self.histories is None:
            return slice(None)
        places = []
        for source in self.each_source:
            rows = source.samples.source
            assert rows.design is not None
            _, first = np.unique(rows.in_use(rows.design.person), return_index=True)
            places.append(source.rows.start + first)
        return np.concatenate(places)

    @property
    def shares(self) -> np.ndarray:
        """Each source's share of the total weight of the stacked source."""
        weights = self.source.weights
        return np.array([weights[source.rows].sum() for source in self.each_source]) / weights.sum()

    @property
    def filled(self) -> frozenset[str]:
        return self.source.filled | self.target.filled

    @property
    def thinned(self) -> set[str]:
        """The variables that have lost a level."""
        return {name for cell in self.set_aside for name in parsing.variables(*cell.factors)}

    @property
    def rows(self) -> Pair[Rows]:
        return Pair(self.source, self.target)

    def involves_x(self, item: Term | Factor) -> bool:
        for factor in item.factors if isinstance(item, Term) else (item,):
            for name in factor.variables:
                if name in self.missing:
                    return True
        return False

    def stacked(self, names: Sequence[str]) -> dict[str, Column]:
        """Columns that both samples have, with the source's rows first."""
        names = names or list(self.target.columns)[:1]  # a constant still needs the number of rows
        return {name: frames.stack(self.source.columns[name], self.target.columns[name]) for name in names}

    def with_columns(self, stacked: Mapping[str, Column]) -> "StudyRows":
        """With further columns, each of which has the source's rows first."""
        size = len(self.source)
        source, target = (
            dataclasses.replace(rows, columns=rows.columns | {name: both[part] for name, both in stacked.items()})
            for rows, part in zip(self.rows, (slice(size), slice(size, None)), strict=True)
        )
        return dataclasses.replace(self, source=source, target=target)

    def learnt_state(self, terms: Sequence[Term], person: np.ndarray | None = None) -> evaluation.State:
        """The knots and centres that the terms learn from these rows. Factors in X go first, as in any encoding.

        Given each row's `person`, the rows that repeat a person's values count once.
        """
        state: evaluation.State = {}
        for factor in sorted(parsing.factors_of(terms), key=lambda factor: not self.involves_x(factor)):
            if factor.is_column or not factor.variables:
                continue
            data = self.source.columns if self.involves_x(factor) else self.stacked(factor.variables)
            data = {name: data[name] for name in factor.variables}
            if person is not None:
                values = pd.DataFrame(dict(enumerate(data.values())))
                is_new = ~values.assign(person=person[: len(values)]).duplicated().to_numpy()
                data = {name: column[is_new] for name, column in data.items()}
            evaluation.value_of(factor, data, state)
        return state

    def evaluate(self, factor: Factor, state: evaluation.State) -> Pair[Column]:
        """The values in both samples of a factor that is free of X, before any contrasts are applied."""
        if factor.is_column:
            return Pair(self.source.columns[factor.expr], self.target.columns[factor.expr])
        state.update(self.fixed.state)
        value = evaluation.unwrapped(evaluation.evaluate(factor.syntax(), self.stacked(factor.variables), state))
        rows = len(self.source) + len(self.target)
        if isinstance(value, dict) or np.shape(value) not in [(), (rows,)]:
            raise DataError(f"'{factor.expr}' must give one value for each row. Simplify it.")
        values, missing = frames.plain(pd.Series(value, pd.RangeIndex(rows), name=factor.expr), "data", as_text=True)
        if missing is not None and missing.any():
            raise evaluation.undefined(factor.expr)
        return Pair(values[: len(self.source)], values[len(self.source) :])


class Source(NamedTuple):
    name: str
    rows: slice  # where it lies in the stacked source
    samples: StudyRows  # the study with this as its only source

    @property
    def prefix(self) -> str:
        """The words that begin a message about this source."""
        return f"With source '{self.name}': " if self.name else ""
