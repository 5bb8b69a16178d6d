"""An encoding: how a formula's terms become numeric columns.

It is learned once, and holds levels, contrasts, knots and centres but no rows. It then serves the source, the
target and any new data alike.
"""

import copy
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.materializers.types import FactorValues
from formulaic.parser import types as formulaic_types
from formulaic.utils.cast import as_columns

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import evaluation, parsing
from drtl_jax.data.formula.evaluation import MOST_COLUMNS, State, value_of
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.errors import DataError, listed


@dataclass(frozen=True, eq=False)
class Numbers:
    """A numeric factor's columns: one, or a basis of several."""

    factor: Factor
    names: tuple[str, ...]
    kept: tuple[int, ...] = (0,)

    def columns(self, value: Any, rows: int) -> list[np.ndarray]:
        if self.factor.is_column:
            return [np.asarray(value, float)]
        every = list(_numeric_columns(self.factor, value, rows).values())
        return [every[index] for index in self.kept]


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A categorical factor's columns."""

    factor: Factor
    names: tuple[str, ...]
    levels: pd.Index
    table: np.ndarray  # (columns, levels)

    def positions(self, value: Any) -> np.ndarray:
        """Each row's place among the levels."""
        codes, distinct = pd.factorize(_as_series(value))
        if (codes < 0).any():
            raise evaluation.undefined(self.factor.expr)
        places = self.levels.get_indexer(np.asarray(distinct, object))
        if (places < 0).any():
            unseen = sorted(np.asarray(distinct)[places < 0], key=str)
            raise DataError(f"'{self.factor.expr}' has level {listed(unseen)}, which the fit never saw. Recode it.")
        return np.asarray(places[codes])

    def columns(self, value: Any, rows: int) -> list[np.ndarray]:
        return list(self.table.take(self.positions(value), axis=1))


Coding = Numbers | Contrasts


class LearnedFactor(NamedTuple):
    full: Coding
    reduced: Coding | None = None  # without its reference level, for a factor that spans the intercept
    only_in_source: tuple[Any, ...] = ()  # levels that the target lacks


class Part(NamedTuple):
    """One of a factor's columns."""

    coding: Coding
    at: int  # the column's index among the coding's names


class DesignColumn(NamedTuple):
    """The term's scale times a product of parts."""

    name: str
    term: Term
    parts: tuple[Part, ...]


@dataclass(frozen=True, eq=False)
class Encoding:
    terms: tuple[Term, ...]
    columns: tuple[DesignColumn, ...]
    factors: Mapping[Factor, LearnedFactor]
    state: State

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def intercept(self) -> bool:
        return parsing.INTERCEPT in self.terms

    def apply(self, coding: Coding, data: Mapping[str, Column]) -> list[np.ndarray]:
        """One factor's columns for some rows."""
        return coding.columns(value_of(coding.factor, data, self.state), _length(data))

    def matrix(self, data: Mapping[str, Column]) -> np.ndarray:
        """All the columns, as (rows, columns), for rows that have every variable."""
        applied = functools.cache(lambda coding: self.apply(coding, data))
        columns = [
            product([applied(part.coding)[part.at] for part in column.parts], column.term.scale, _length(data))
            for column in self.columns
        ]
        return np.column_stack(columns)


def learn_encoding(terms: Sequence[Term], samples: StudyRows, earlier: Encoding | None = None) -> Encoding:
    """Learn from both samples together; factors in X, from the source. Factors of an `earlier` encoding carry over."""
    samples = samples.whole or samples  # so that a level which is set aside keeps its name
    state = copy.copy(earlier.state) if earlier else dict(samples.fixed.state)
    factors = dict(earlier.factors) if earlier else {}
    used = parsing.factors_of(terms)
    # Those in X come first, so that a transform which they share with another factor suits them.
    for factor in sorted(used, key=samples.involves_x, reverse=True):
        if factor not in factors:
            factors[factor] = _learn_factor(factor, samples, state)
    return Encoding(tuple(terms), _columns_of(tuple(terms), *map(factors.get, used)), factors, state)


@functools.lru_cache(maxsize=8)
def _columns_of(terms: tuple[Term, ...], *learned: LearnedFactor) -> tuple[DesignColumn, ...]:
    """Given the factors in order of appearance. Plain numbers are coded alike in any data, so their answer is kept."""
    factors = dict(zip(parsing.factors_of(terms), learned, strict=True))
    _check_width(terms, factors)
    columns = []
    for term, pieces in zip(terms, _full_rank_pieces(terms, factors), strict=True):
        for codings in () if term.absorbed else pieces:
            choices = [[Part(coding, index) for index in range(len(coding.names))] for coding in reversed(codings)]
            for backwards in itertools.product(*choices):  # the first factor's columns vary fastest
                parts = backwards[::-1]
                name = ":".join(part.coding.names[part.at] for part in parts) or "Intercept"
                columns.append(DesignColumn(name, term, parts))
    return tuple(columns)


def product(columns: Sequence[np.ndarray], scale: float, rows: int) -> np.ndarray:
    if not columns:
        return _constant(scale, rows)
    result = functools.reduce(np.multiply, columns)
    return result if scale == 1 else scale * result


@functools.lru_cache(maxsize=16)
def _constant(value: float, rows: int) -> np.ndarray:
    """It is read-only, and takes no memory."""
    return np.broadcast_to(float(value), rows)


def _length(data: Mapping[str, Column]) -> int:
    return len(next(iter(data.values())))


def _as_series(value: Any) -> pd.Series:
    return pd.Series(evaluation.unwrapped(value), copy=False)


@functools.lru_cache(maxsize=256)
def _as_it_is(column: Factor) -> LearnedFactor:
    return LearnedFactor(Numbers(column, (column.expr,)))


def _learn_factor(factor: Factor, samples: StudyRows, state: State) -> LearnedFactor:
    if factor.is_column and not frames.is_text(samples.source.columns[factor.expr]):
        return _as_it_is(factor)
    with_x = samples.involves_x(factor)
    data = samples.source.columns if with_x else samples.stacked(factor.variables)
    value = value_of(factor, data, state)
    metadata = FactorValues(value).__formulaic_metadata__
    holds_text = getattr(getattr(value, "dtype", None), "kind", "") in ("O", "U", "T")
    if metadata.kind is formulaic_types.Factor.Kind.CATEGORICAL or holds_text:
        return _learn_categories(factor, value, len(samples.source), with_x)

    columns = _numeric_columns(factor, value, _length(data))
    names = tuple(columns)
    places = tuple(range(len(columns)))
    if not metadata.spans_intercept:
        return LearnedFactor(Numbers(factor, names, places))
    return LearnedFactor(Numbers(factor, names, places), Numbers(factor, names[1:], places[1:]))


def _numeric_columns(factor: Factor, value: Any, rows: int) -> dict[str, np.ndarray]:
    parts = evaluation.unwrapped(as_columns(value))
    named = {f"{factor.expr}[{key}]": part for key, part in parts.items()} if isinstance(parts, dict) else None
    try:
        columns = {
            name: np.broadcast_to(np.asarray(part, float), rows)
            for name, part in (named or {factor.expr: parts}).items()
        }
    except (TypeError, ValueError) as error:
        raise DataError(f"'{factor.expr}' must give one number for each row. Simplify it.") from error
    for name, column in columns.items():
        if not np.isfinite(column).all():
            raise evaluation.undefined(name)
    return columns


def _learn_categories(factor: Factor, value: Any, source_rows: int, with_x: bool) -> LearnedFactor:
    values = pd.Categorical(_as_series(value)).remove_unused_categories()
    if (values.codes < 0).any():
        raise evaluation.undefined(factor.expr)
    levels = values.categories
    in_source, in_target = (
        np.bincount(codes, minlength=len(levels)) > 0 for codes in np.split(values.codes, [source_rows])
    )
    if in_source.sum() > MOST_COLUMNS:
        raise _too_wide(factor.expr, int(in_source.sum()))
    if not in_source.all():
        raise DataError(
            f"The target has level {listed(levels[~in_source])} of '{factor.expr}', and no source row does, so "
            "nothing can stand for those rows. Correct the spelling, merge the level with another, or drop the rows."
        )
    only_in_source = () if with_x else tuple(levels[~in_target])
    index = pd.Index(np.asarray(levels, object), dtype=object, tupleize_cols=False)

    metadata = FactorValues(value).__formulaic_metadata__
    if metadata.encoder is None or evaluation.coding_options(value) == {}:
        dummies = np.eye(len(levels))
        full = Contrasts(factor, tuple(f"{factor.expr}[{level}]" for level in levels), index, dummies)
        reduced = Contrasts(factor, tuple(f"{factor.expr}[T.{level}]" for level in levels[1:]), index, dummies[1:])
        return LearnedFactor(full, reduced, only_in_source)

    def by_formulaic(reduced_rank: bool) -> Contrasts:
        each_level = pd.Series(pd.Categorical(levels, categories=levels))
        try:
            table = metadata.encoder(each_level, reduced_rank, [], {}, ModelSpec([], output="pandas"))
        except Exception as error:  # the contrasts are the user's
            raise DataError(f"'{factor.expr}' cannot be evaluated: {str(error).splitlines()[0]}") from error
        pattern = table.__formulaic_metadata__.get_format()
        columns = evaluation.unwrapped(as_columns(table))
        names = tuple(pattern.format(name=factor.expr, field=field) for field in columns)
        return Contrasts(factor, names, index, np.array(list(columns.values()), float).reshape(-1, len(levels)))

    return LearnedFactor(by_formulaic(False), by_formulaic(True) if metadata.spans_intercept else None, only_in_source)


def _check_width(terms: Sequence[Term], factors: Mapping[Factor, LearnedFactor]) -> None:
    sizes = {term: math.prod(len(factors[factor].full.names) for factor in term.factors) for term in terms}
    if sum(sizes.values()) > MOST_COLUMNS and max(sizes.values()) > 1:
        raise _too_wide(max(sizes, key=sizes.__getitem__).name, sum(sizes.values()))


def _too_wide(term: str, count: int) -> DataError:
    return DataError(
        f"The formula would make about {count:,} columns, most of them for '{term}'; the limit is "
        f"{MOST_COLUMNS}. Group its levels, or convert it to numbers if it is a measurement."
    )


def _full_rank_pieces(terms: Sequence[Term], factors: Mapping[Factor, LearnedFactor]) -> list[list[list[Coding]]]:
    """For each term, the products of codings that add to the earlier terms without repeating them."""
    used = parsing.factors_of(terms)
    spans = tuple(factors[factor].reduced is not None for factor in used)
    if not any(spans):
        return [[[factors[factor].full for factor in term.factors]] for term in terms]

    def coding(index: int, reduced: bool) -> Coding:
        learned = factors[used[index]]
        return learned.reduced if reduced and learned.reduced else learned.full

    plan = _ask_formulaic(tuple(tuple(map(used.index, term.factors)) for term in terms), spans)
    return [[[coding(*choice) for choice in piece] for piece in pieces] for pieces in plan]


@functools.lru_cache(maxsize=256)
def _ask_formulaic(terms: tuple[tuple[int, ...], ...], spans: tuple[bool, ...]) -> list[list[list[tuple[int, bool]]]]:
    """Ask formulaic which factors drop their reference level in each term.

    That depends only on which factors span the intercept, so one row of stand-ins serves for the data.
    """
    stand_ins = {f"f{index}": pd.Categorical([0]) if spanning else [0.0] for index, spanning in enumerate(spans)}
    one = formulaic_types.Factor("1", eval_method="literal")
    formula = [
        formulaic_types.Term([formulaic_types.Factor(f"f{index}", eval_method="lookup") for index in term] or [one])
        for term in terms
    ]
    spec = ModelSpec(SimpleFormula(formula, _ordering="none"), output="numpy", na_action="ignore")
    structure = spec.get_model_matrix(pd.DataFrame(stand_ins), context={}).model_spec.structure
    return [
        [[(int(part.factor.expr[1:]), part.reduced) for part in piece.factors] for piece in term.scoped_terms]
        for term in structure
    ]
