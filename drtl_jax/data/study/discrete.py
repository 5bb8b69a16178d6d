"""The columns and factors of one sample that take few values, and the cells of their interactions."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import evaluation, parsing
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study.gaps import Needs

_PROBE_ROWS = 2000


def one_value_each(factor: Factor, columns: Mapping[str, Column], state: State) -> Column | None:
    """The factor's value in each row. It is None for a basis, and if the factor needs a column that is not here."""
    if not factor.variables or not set(factor.variables) <= set(columns):
        return None
    if factor.is_column:
        return columns[factor.expr]
    value = evaluation.unwrapped(evaluation.evaluate(factor.syntax(), columns, dict(state)))
    if isinstance(value, dict) or np.ndim(value) != 1:
        return None
    return pd.Categorical(value) if factor.is_coded or value.dtype.kind not in "fiub" else np.asarray(value)


def few_valued(columns: Mapping[str, Column], needs: Needs, state: State, most: int) -> dict[str, pd.Categorical]:
    """The discrete columns and factors, by name: text, whatever is inside C(...), and numbers of few values."""
    by_name = {}
    for factor in dict.fromkeys([*(Factor(name, True) for name in columns), *parsing.factors_of(needs.terms)]):
        values = one_value_each(factor, columns, state)
        if values is None:
            continue
        has_levels = frames.is_text(values) or factor.expr in needs.coded
        if has_levels or all(len(pd.unique(part)) <= most for part in (values[:_PROBE_ROWS], values)):
            by_name[factor.expr] = pd.Categorical(values).remove_unused_categories()
    return by_name


def groupings(few_valued_factors: Mapping[str, pd.Categorical], terms: Sequence[Term]) -> list[tuple[str, ...]]:
    """The names of each discrete factor alone, and of those that a term multiplies together."""
    in_terms = [tuple(factor.expr for factor in term.factors if factor.expr in few_valued_factors) for term in terms]
    return list(dict.fromkeys([*((name,) for name in few_valued_factors), *filter(None, in_terms)]))


def cell_numbers(values: Sequence[pd.Categorical]) -> np.ndarray:
    """Each row's combination of levels, as a number. Cells are numbered in the order in which they first appear."""
    number = np.zeros(len(values[0]), np.int64)
    for factor in values:
        number = pd.factorize(number * len(factor.categories) + factor.codes)[0]
    return number


def first_rows(number: np.ndarray) -> np.ndarray:
    """Cells are numbered as they appear, so a new one begins wherever the running maximum of the numbers rises."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))


def cells(values: Sequence[pd.Categorical]) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each cell that has rows, and its count of rows."""
    number = cell_numbers(values)
    return first_rows(number), np.bincount(number)
