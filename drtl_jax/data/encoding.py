"""Terms in; numeric columns out. All use of formulaic's materialiser is here.

Terms are evaluated once, on the two samples stacked, so that both get the same levels, knots and centres.
"""

import contextlib
import functools
import math
import operator
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from drtl_jax.data import frames, parsing
from drtl_jax.data.frames import Column
from drtl_jax.data.samples import Samples
from drtl_jax.errors import DataError, DrtlError, listed

MOST_COLUMNS = 500


class Encoded(NamedTuple):
    name: str
    source: np.ndarray
    target: np.ndarray


class Piece(NamedTuple):
    """The columns that come from one product of factors. The first factor's columns vary fastest."""

    factors: list[tuple[Factor, bool]]  # each with whether it drops its reference level
    scale: float


class Matrix(NamedTuple):
    columns: list[Encoded]
    pieces: dict[Term, tuple[list[Piece], int]]  # each term's pieces and its number of columns
    terms: Sequence[Term]
    spec: ModelSpec | None  # None where the terms are products of numeric columns


class Encoder:
    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self._with_x: dict[Term | Factor, bool] = {}
        self.state: dict[str, Any] = {}
        self._ones = tuple(np.broadcast_to(1.0, len(rows)) for rows in (samples.source, samples.target))

    def involves_x(self, item: Term | Factor) -> bool:
        if item not in self._with_x:
            self._with_x[item] = any(name in self.samples.missing for name in parsing.variables(item))
        return self._with_x[item]

    def stacked(self, *items: Term | Factor) -> pd.DataFrame:
        """Both samples in one frame. The target borrows X from the source, only to fill the space."""
        source, target = self.samples.source, self.samples.target
        columns = {}
        for name in parsing.variables(*items):
            own = source.columns[name]
            other = target.columns[name] if name in target.columns else own[np.zeros(len(target), int)]
            columns[name] = frames.stack(own, other)
        return to_frame(columns, items, len(source) + len(target))

    def evaluate(self, factor: Factor) -> tuple[Column, Column]:
        """One factor's values in each sample, before any contrasts."""
        source, target = self.samples.source, self.samples.target
        if parsing.is_lookup(factor):
            return source.columns[factor.expr], target.columns[factor.expr]
        frame = self.stacked(factor)
        value = evaluate(factor.expr, frame, self.state)
        if np.shape(value) not in [(), (len(frame),)]:
            raise DataError(f"'{factor.expr}' must give one value for each row. Simplify it.")
        series = pd.Series(value, index=frame.index, name=factor.expr)
        values, missing = frames.plain(series, "data", as_text=True)
        if missing is not None and missing.any():
            raise _undefined(factor.expr)
        return values[: len(source)], values[len(source) :]

    def matrix(self, terms: Sequence[Term], in_both: bool) -> Matrix:
        """Encode terms. With `in_both`, every level must occur in the target as well as the source."""
        source, target = self.samples.source, self.samples.target
        if all(_is_plain(term, source.columns) for term in terms):
            # formulaic takes milliseconds, and copies of the data, even for these.
            filled = {name: source.columns[name] for name in self.samples.missing}
            filled = {name: np.broadcast_to(x[0], len(target)) for name, x in filled.items()} | target.columns
            columns = [
                Encoded(_plain_name(term), _product(term, source.columns), _product(term, filled))
                if term != parsing.INTERCEPT
                else Encoded("Intercept", *self._ones)
                for term in terms
            ]
            pieces = {term: ([Piece([(factor, False) for factor in term.factors], 1.0)], 1) for term in terms}
            return Matrix(columns, pieces, terms, None)

        frame = self.stacked(*terms)
        for factor in {factor for term in terms for factor in term.factors if self.involves_x(term)}:
            if self.involves_x(factor) and not parsing.is_lookup(factor):
                evaluate(factor.expr, frame.iloc[: len(source)], self.state)  # X's knots are the source's
        self._check_levels(terms, frame, in_both)
        spec = ModelSpec(SimpleFormula(terms, _ordering="none"), na_action="raise", transform_state=self.state)
        with _explained(" + ".join(map(str, terms))):
            table = spec.get_model_matrix(frame, context={})
        values = _finite_columns(table)
        columns = [Encoded(name, v[: len(source)], v[len(source) :]) for name, v in values.items()]
        pieces = {
            row.term: (
                [Piece([(f.factor.factor, f.reduced) for f in s.factors], s.scale) for s in row.scoped_terms],
                len(row.columns),
            )
            for row in table.model_spec.structure
        }
        return Matrix(columns, pieces, terms, table.model_spec)

    def factor_columns(self, factor: Factor, reduced: bool) -> list[Encoded]:
        """One factor's columns, with or without its reference level."""
        terms = [parsing.INTERCEPT, Term([factor])] if reduced else [Term([factor])]
        return self.matrix(terms, in_both=False).columns[reduced:]

    def _check_levels(self, terms: Sequence[Term], frame: pd.DataFrame, in_both: bool) -> None:
        counts: dict[Factor, int] = {}
        for factor in dict.fromkeys(f for term in terms for f in term.factors if parsing.variables(f)):
            values = frame[factor.expr] if parsing.is_lookup(factor) else evaluate(factor.expr, frame, self.state)
            if parsing.is_coded(factor) or getattr(getattr(values, "dtype", None), "kind", "") in tuple("OUT"):
                counts[factor] = self._count_levels(factor, np.asarray(values), in_both)
        sizes = {term: math.prod(counts.get(factor, 1) for factor in term.factors) for term in terms}
        if sum(sizes.values()) > MOST_COLUMNS:
            raise _too_wide(max(sizes, key=sizes.__getitem__), sum(sizes.values()))

    def _count_levels(self, factor: Factor, values: np.ndarray, in_both: bool) -> int:
        size = len(self.samples.source)
        source, target = ({v for v in pd.unique(part) if pd.notna(v)} for part in (values[:size], values[size:]))
        if len(source) > MOST_COLUMNS:
            raise _too_wide(factor, len(source))
        if self.involves_x(factor):
            return len(source)
        if unseen := sorted(target - source, key=str):
            raise DataError(
                f"The target has level {listed(unseen)} of '{factor.expr}', and no source row does, so nothing "
                "can stand for those rows. Correct the spelling, merge the level with another, or drop the rows."
            )
        if in_both and (unseen := sorted(source - target, key=str)):
            raise DataError(
                f"The source has level {listed(unseen)} of '{factor.expr}', and no target row does, so its "
                "coefficient has no meaning there. Drop those source rows, or merge the level with another."
            )
        return len(source)


def encode_new(matrix: Matrix, columns: Mapping[str, Column]) -> np.ndarray:
    """The same columns for new, complete rows, as (rows, columns)."""
    size = len(next(iter(columns.values())))
    if matrix.spec is not None:
        with _explained(" + ".join(map(str, matrix.terms))):
            table = matrix.spec.get_model_matrix(to_frame(columns, matrix.terms, size), context={})
        return np.column_stack(list(_finite_columns(table).values()))
    return np.column_stack(
        [np.ones(size) if term == parsing.INTERCEPT else _product(term, columns) for term in matrix.terms]
    )


def to_frame(columns: Mapping[str, Column], items: Sequence[Term | Factor], size: int) -> pd.DataFrame:
    """The frame that `items` are evaluated on."""
    coded = parsing.inside_coding(*items)
    booleans = [name for name, column in columns.items() if column.dtype == bool]
    for factor in parsing.factors_of(items):
        parsing.check_arithmetic(factor, booleans)

    def widened(name: str, column: Column) -> Column:
        # Powers of integers overflow in silence. Inside C(...) they stay integers, to name their levels.
        if frames.is_text(column) or column.dtype.kind == "b":
            return column
        return column.astype(np.int64 if name in coded and column.dtype.kind in "iu" else float, copy=False)

    return pd.DataFrame({k: widened(k, v) for k, v in columns.items()}, index=pd.RangeIndex(size), copy=False)


def evaluate(code: str, values: Any, state: dict[str, Any]) -> Any:
    """Run a formula's Python expression on named columns. Transforms keep what they learn in `state`."""
    data = dict(values.items())
    with _explained(code):
        result = stateful_eval(code, LayeredMapping(LayeredMapping(data, name="data"), TRANSFORMS), {}, state, None)
    return getattr(result, "__wrapped__", result)


@contextlib.contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DrtlError:
        raise
    except Exception as error:  # a formula is the user's code, and can raise anything
        if "contains null values" in str(error):
            raise _undefined(str(error).split("`")[1]) from error
        raise DataError(f"'{what}' cannot be evaluated: {str(error).splitlines()[0]}") from error


def _finite_columns(table: pd.DataFrame) -> dict[str, np.ndarray]:
    columns = {str(name): np.asarray(column, float) for name, column in table.items()}
    for name, column in columns.items():
        if not np.isfinite(column).all():
            raise _undefined(name)
    return columns


def _undefined(term: str) -> DataError:
    return DataError(
        f"'{term}' is undefined or infinite in some rows, as the log of zero is. Change the transform, "
        "or drop those rows."
    )


def _too_wide(term: object, count: int) -> DataError:
    return DataError(
        f"The formula would make about {count:,} columns, most of them for '{term}'; the limit is "
        f"{MOST_COLUMNS}. Group its levels, or convert it to numbers if it is a measurement."
    )


def _is_plain(term: Term, columns: Mapping[str, Column]) -> bool:
    return term == parsing.INTERCEPT or all(
        parsing.is_lookup(factor) and not frames.is_text(columns[factor.expr]) for factor in term.factors
    )


def _plain_name(term: Term) -> str:
    return ":".join(factor.expr for factor in term.factors)


def _product(term: Term, columns: Mapping[str, Column]) -> np.ndarray:
    return functools.reduce(operator.mul, (np.asarray(columns[f.expr], float) for f in term.factors))
