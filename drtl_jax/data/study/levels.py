"""Levels of an adjustment factor that have no coefficient in the target. Their rows are set aside in both samples."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data.columns import frames
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.evaluation import MOST_COLUMNS
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study.samples import OWN_ROWS, Cell, Rows, StudyRows
from drtl_jax.errors import DataError, listed

_BASES = re.compile(r"(bs|cr|cs|cc|poly|scale|center|standardize|np\.log\w*|np\.sqrt)\(")
# These contrasts compare a level with several others, so they are made anew for the levels that remain.
_AMONG_LEVELS = re.compile(r"contr\.(?!treatment|SAS)|\b(Sum|Poly|Helmert|Diff)\b")
# Contrasts that spell out their levels or weights cannot be made anew: their names would take another meaning.
_SPELLED_OUT = re.compile(r"contr\.custom|\b(levels|scores)=|(poly|Poly)\([^)]")
_MOST_CELLS = 10_000

Side = Literal["source", "target"]
Discrete = dict[Factor, Pair[pd.Categorical]]


def discrete_factors(terms: Sequence[Term], samples: StudyRows) -> Discrete:
    """The factors in Z that have levels. A two-valued number counts if the terms give each of its values a mean."""
    evaluated = {}
    for factor in parsing.factors_of(terms):
        if samples.involves_x(factor) or not factor.variables:
            continue
        if not factor.is_column and (_BASES.match(factor.expr) or _has_fixed_contrasts(factor)):
            continue
        try:
            evaluated[factor] = samples.evaluate(factor, {})
        except DataError:  # the encoding will say why
            continue
    categorical = {factor for factor, values in evaluated.items() if factor.is_coded or frames.is_text(values.source)}
    discrete = {}
    for factor, (source, target) in evaluated.items():
        if factor in categorical or (_two_valued(source, target) and _acts_as_a_factor(factor, terms, categorical)):
            discrete[factor] = Pair(*frames.share_levels(factor.expr, pd.Categorical(source), pd.Categorical(target)))
    return {factor: both for factor, both in discrete.items() if len(both.source.categories) <= MOST_COLUMNS}


def _acts_as_a_factor(number: Factor, terms: Sequence[Term], categorical: set[Factor]) -> bool:
    """Whether the terms give each value of a two-valued number its own mean.

    They do so for `treated` in `1 + treated`, `0 + g + treated` and `g + g:treated`.
    """
    with_means = [set(term.factors) for term in terms if set(term.factors) <= categorical]
    beside = [set(term.factors) - {number} for term in terms if number in term.factors]
    has_mean = [any(others <= factors for factors in with_means) for others in beside if others <= categorical]
    stands_alone = set() in beside and bool(with_means)
    return stands_alone or (bool(has_mean) and all(has_mean))


def is_among_levels(factor: Factor) -> bool:
    """Whether its contrasts are made anew once a level is set aside."""
    return factor.is_coded and bool(_AMONG_LEVELS.search(factor.expr))


def _has_fixed_contrasts(factor: Factor) -> bool:
    return "{" in factor.expr or (is_among_levels(factor) and bool(_SPELLED_OUT.search(factor.expr)))


def _two_valued(source: np.ndarray, target: np.ndarray) -> bool:
    return len(set(source[:16].tolist())) <= 2 and len(np.unique(source)) == len(np.union1d(source, target)) == 2


def set_aside(
    samples: StudyRows,
    terms: Sequence[Term],
    discrete: Discrete,
    outcome: Pair[np.ndarray],
    ends: Sequence[float],
    judged_in: Sequence[Side],
) -> StudyRows:
    """Set aside the levels that the target lacks, or in which the outcome stays at one of the `ends` of its range.

    The same goes for the cells of an interaction of such factors. Removing one level can empty another, so the
    search is repeated until it finds no more.
    """
    groups: list[tuple[Factor, ...]] = [(factor,) for factor in discrete]
    groups += [term.factors for term in terms if len(term.factors) > 1 and set(term.factors) <= set(discrete)]
    has_own_mean = {term.factors for term in terms}
    kept = Pair(np.ones(len(samples.source), bool), np.ones(len(samples.target), bool))
    cells = list[Cell]()
    while True:
        before = len(cells)
        for factors in groups:
            values = [discrete[factor] for factor in factors]
            cells += _from_group(factors, values, kept, outcome, ends if factors in has_own_mean else (), judged_in)
        if len(cells) == before:
            break
    if not cells or not kept.target.any():
        return samples
    # A level that the source never had comes first: it is the cause, if setting rows aside has emptied others too.
    every_source_row = kept._replace(source=np.ones(len(samples.source), bool))
    for rows, factors in itertools.product([every_source_row, kept], groups):
        _check_source_has_what_is_left(factors, [discrete[factor] for factor in factors], rows)
    for factors in groups:
        cells += _left_empty(factors, [discrete[factor] for factor in factors], kept, cells)
    source, target = _only(samples.source, kept.source), _only(samples.target, kept.target)
    remaining = dataclasses.replace(samples, source=source, target=target, whole=samples, set_aside=tuple(cells))
    _check_each_source_has_rows(remaining)
    return remaining


def in_cells(samples: StudyRows, terms: Sequence[Term], cells: Sequence[Cell]) -> Pair[np.ndarray]:
    """Which rows lie in any of the cells."""
    discrete = discrete_factors(terms, samples)
    inside = Pair(np.zeros(len(samples.source), bool), np.zeros(len(samples.target), bool))
    for cell in (cell for cell in cells if set(cell.factors) <= set(discrete)):
        for side, rows in enumerate(inside):
            rows |= np.all([discrete[factor][side] == level for factor, level in _parts(cell)], axis=0)
    return inside


def _check_each_source_has_rows(samples: StudyRows) -> None:
    for source in samples.each_source:
        if len(source.samples.source) == 0:
            cells = "; ".join(f"{cell}, as {cell.reason}" for cell in samples.set_aside)
            remedy = "Leave that source out"
            if source.name == OWN_ROWS:
                remedy = f"Drop {listed(samples.missing)} from the target"
            raise DataError(
                f"Source '{source.name}' has no rows left once those are set aside with {cells}. {remedy}, or merge "
                "the level with another."
            )


def _codes(values: Sequence[Pair[pd.Categorical]]) -> tuple[Pair[np.ndarray], tuple[int, ...]]:
    """Each row's cell as one number, and each factor's count of levels."""
    shape = tuple(len(both.source.categories) for both in values)
    source = np.ravel_multi_index([both.source.codes for both in values], shape)
    return Pair(source, np.ravel_multi_index([both.target.codes for both in values], shape)), shape


def _cell(factors: tuple[Factor, ...], values: Sequence[Pair[pd.Categorical]], code: int, reason: str) -> Cell:
    places = np.unravel_index(code, [len(both.source.categories) for both in values])
    return Cell(
        factors, tuple(both.source.categories[place] for both, place in zip(values, places, strict=True)), reason
    )


def _from_group(
    factors: tuple[Factor, ...],
    values: Sequence[Pair[pd.Categorical]],
    kept: Pair[np.ndarray],
    outcome: Pair[np.ndarray],
    ends: Sequence[float],
    judged_in: Sequence[Side],
) -> list[Cell]:
    """The cells to set aside among the rows still `kept`. Their rows are struck from `kept`, in place."""
    if np.prod([float(len(both.source.categories)) for both in values]) > _MOST_CELLS:  # the encoding will refuse it
        return []
    codes, shape = _codes(values)
    counts = Pair(*(np.bincount(both[left], minlength=np.prod(shape)) for both, left in zip(codes, kept, strict=True)))
    reasons = dict.fromkeys(np.flatnonzero((counts.source > 0) & (counts.target == 0)), "the target has no such row")
    for side, end in itertools.product(judged_in, ends):
        cell_of_row, left, y, count = (getattr(pair, side) for pair in (codes, kept, outcome, counts))
        at_end = np.bincount(cell_of_row[left & (y == end)], minlength=len(count))
        separated = (at_end == count) & (counts.source > 0) & (counts.target > 0)
        reasons |= dict.fromkeys(np.flatnonzero(separated), f"the outcome never varies there in the {side}")
    for sample_codes, sample_kept in zip(codes, kept, strict=True):
        sample_kept &= ~np.isin(sample_codes, list(reasons))
    return [_cell(factors, values, int(code), reason) for code, reason in reasons.items()]


def _left_empty(
    factors: tuple[Factor, ...], values: Sequence[Pair[pd.Categorical]], kept: Pair[np.ndarray], known: list[Cell]
) -> list[Cell]:
    """The cells that have no row left, apart from those already `known`. They lose their coefficients too."""
    if np.prod([float(len(both.source.categories)) for both in values]) > _MOST_CELLS:
        return []
    codes, shape = _codes(values)
    empty = np.setdiff1d(np.arange(np.prod(shape)), codes.source[kept.source])
    empty_cells = [_cell(factors, values, int(code), "no row is left there") for code in empty]
    return [cell for cell in empty_cells if not any(_parts(other) <= _parts(cell) for other in known)]


def _parts(cell: Cell) -> set[tuple[Factor, Any]]:
    return set(zip(cell.factors, cell.levels, strict=True))


def _check_source_has_what_is_left(
    factors: tuple[Factor, ...], values: Sequence[Pair[pd.Categorical]], kept: Pair[np.ndarray]
) -> None:
    codes, _ = _codes(values)
    for code in np.setdiff1d(codes.target[kept.target], codes.source[kept.source]):
        known = f" The source has {listed(values[0].source.unique())}." if len(factors) == 1 else ""
        raise DataError(
            f"The target has rows with {_cell(factors, values, int(code), '')}, and no usable source row does, so "
            f"nothing can stand for them.{known} Correct the spelling, merge the level with another, or drop the rows."
        )


def _only(rows: Rows, kept: np.ndarray) -> Rows:
    of_all = np.zeros(len(rows.frame.index), bool)
    of_all[rows.positions[kept]] = True
    return dataclasses.replace(rows.some(kept), kept=of_all, set_aside=int((~kept).sum()))
