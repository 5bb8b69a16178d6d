"""Levels of an adjustment factor that have no coefficient in the target. Their rows are set aside in both samples."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from drtl_jax.core.types import Pair
from drtl_jax.data import frames
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.evaluation import MOST_COLUMNS
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.samples import Cell, Rows, Samples
from drtl_jax.errors import DataError

_BASES = re.compile(r"(bs|cr|cs|cc|poly|scale|center|standardize|np\.log\w*|np\.sqrt)\(")
# Without one of their levels, these contrasts would keep their names and change their meaning.
_OTHER_CONTRASTS = re.compile(r"contr\.(?!treatment|SAS)|\b(Sum|Poly|Helmert|Diff)\b|\{")
_MOST_CELLS = 10_000

Discrete = dict[Factor, Pair[pd.Categorical]]


def discrete_factors(terms: Sequence[Term], samples: Samples) -> Discrete:
    """The factors in Z that have levels. A two-valued number counts if it stands alone beside an intercept."""
    found = {}
    for factor in parsing.factors_of(terms):
        if samples.involves_x(factor) or not factor.variables:
            continue
        if not factor.is_column and (_BASES.match(factor.expr) or _OTHER_CONTRASTS.search(factor.expr)):
            continue
        try:
            source, target = samples.evaluate(factor, {})
        except DataError:  # the encoding will say why
            continue
        stands_alone = parsing.INTERCEPT in terms and Term((factor,)) in terms
        if factor.is_coded or frames.is_text(source) or (stands_alone and _two_valued(source, target)):
            found[factor] = Pair(*frames.share_levels(factor.expr, pd.Categorical(source), pd.Categorical(target)))
    return {factor: own for factor, own in found.items() if len(own.source.categories) <= MOST_COLUMNS}


def _two_valued(source: np.ndarray, target: np.ndarray) -> bool:
    return len(set(source[:16].tolist())) <= 2 and len(np.unique(source)) == len(np.union1d(source, target)) == 2


def set_aside(
    samples: Samples,
    terms: Sequence[Term],
    discrete: Discrete,
    outcome: Pair[np.ndarray],
    ends: Sequence[float],
    judged_in: Literal["source", "target"],
) -> Samples:
    """Without the levels that the target lacks, or in which the outcome stays at one of the `ends` of its range.

    The same goes for the cells of an interaction of such factors. One level's going can empty another, so it repeats.
    """
    groups: list[tuple[Factor, ...]] = [(factor,) for factor in discrete]
    groups += [term.factors for term in terms if len(term.factors) > 1 and set(term.factors) <= set(discrete)]
    has_own_mean = {term.factors for term in terms}
    kept, cells = Pair(np.ones(len(samples.source), bool), np.ones(len(samples.target), bool)), list[Cell]()
    while True:
        before = len(cells)
        for factors in groups:
            values = [discrete[factor] for factor in factors]
            cells += _from_group(factors, values, kept, outcome, ends if factors in has_own_mean else (), judged_in)
        if len(cells) == before:
            break
    if not cells or not kept.target.any():
        return samples
    for factors in groups:
        _check_source_has_what_is_left(factors, [discrete[factor] for factor in factors], kept)
    for factors in groups:
        cells += _left_empty(factors, [discrete[factor] for factor in factors], kept, cells)
    source, target = _only(samples.source, kept.source), _only(samples.target, kept.target)
    return dataclasses.replace(samples, source=source, target=target, whole=samples, set_aside=tuple(cells))


def _codes(values: Sequence[Pair[pd.Categorical]]) -> tuple[Pair[np.ndarray], tuple[int, ...]]:
    """Each row's cell as one number, and the counts of levels."""
    shape = tuple(len(own.source.categories) for own in values)
    source = np.ravel_multi_index([own.source.codes for own in values], shape)
    return Pair(source, np.ravel_multi_index([own.target.codes for own in values], shape)), shape


def _cell(factors: tuple[Factor, ...], values: Sequence[Pair[pd.Categorical]], code: int, reason: str) -> Cell:
    places = np.unravel_index(code, [len(own.source.categories) for own in values])
    return Cell(factors, tuple(own.source.categories[at] for own, at in zip(values, places, strict=True)), reason)


def _from_group(
    factors: tuple[Factor, ...],
    values: Sequence[Pair[pd.Categorical]],
    kept: Pair[np.ndarray],
    outcome: Pair[np.ndarray],
    ends: Sequence[float],
    judged_in: str,
) -> list[Cell]:
    """The cells to set aside among the rows still `kept`, from which they are struck."""
    if np.prod([float(len(own.source.categories)) for own in values]) > _MOST_CELLS:  # the encoding will refuse it
        return []
    codes, shape = _codes(values)
    counts = Pair(*(np.bincount(own[left], minlength=np.prod(shape)) for own, left in zip(codes, kept, strict=True)))
    reasons = dict.fromkeys(np.flatnonzero((counts.source > 0) & (counts.target == 0)), "the target has no such row")
    own, left, y, count = (getattr(pair, judged_in) for pair in (codes, kept, outcome, counts))
    for end in ends:
        at_end = np.bincount(own[left & (y == end)], minlength=len(count))
        separated = (at_end == count) & (counts.source > 0) & (counts.target > 0)
        reasons |= dict.fromkeys(np.flatnonzero(separated), f"the outcome never varies there in the {judged_in}")
    for sample_codes, sample_kept in zip(codes, kept, strict=True):
        sample_kept &= ~np.isin(sample_codes, list(reasons))
    return [_cell(factors, values, int(code), reason) for code, reason in reasons.items()]


def _left_empty(
    factors: tuple[Factor, ...], values: Sequence[Pair[pd.Categorical]], kept: Pair[np.ndarray], known: list[Cell]
) -> list[Cell]:
    """Further cells without a row, whose coefficients go too."""
    if np.prod([float(len(own.source.categories)) for own in values]) > _MOST_CELLS:
        return []
    codes, shape = _codes(values)
    empty = np.setdiff1d(np.arange(np.prod(shape)), codes.source[kept.source])
    found = [_cell(factors, values, int(code), "no row is left there") for code in empty]
    return [cell for cell in found if not any(_parts(other) <= _parts(cell) for other in known)]


def _parts(cell: Cell) -> set[tuple[Factor, Any]]:
    return set(zip(cell.factors, cell.levels, strict=True))


def _check_source_has_what_is_left(
    factors: tuple[Factor, ...], values: Sequence[Pair[pd.Categorical]], kept: Pair[np.ndarray]
) -> None:
    codes, _ = _codes(values)
    for code in np.setdiff1d(codes.target[kept.target], codes.source[kept.source]):
        raise DataError(
            f"The target has rows with {_cell(factors, values, int(code), '')}, and no usable source row does, so "
            "nothing can stand for them. Correct the spelling, merge the level with another, or drop the rows."
        )


def _only(rows: Rows, kept: np.ndarray) -> Rows:
    of_all = np.zeros(len(rows.frame.index), bool)
    of_all[rows.positions[kept]] = True
    columns = {name: column[kept] for name, column in rows.columns.items()}
    return dataclasses.replace(
        rows, columns=columns, kept=of_all, weights=rows.weights[kept], set_aside=int((~kept).sum())
    )
