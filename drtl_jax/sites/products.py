"""The products of columns that a site sums, and those of them that rest on few units.

Each number in a message is a sum, over the rows, of a product of the models' columns times a weight. A category is a
column for each of its levels, the reference too, so a product is a cell of levels times some numeric columns.
"""

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.formula import transforms
from drtl_jax.data.formula.evaluation import State, value_of
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.data.study import discrete
from drtl_jax.data.study.samples import Rows

_MOST_LISTED = 20  # small cells of one product
_MOST_VALUES = 50  # a cell with more distinct values than this has too few sums to give their counts


class Product(NamedTuple):
    categories: tuple[Factor, ...]
    numbers: tuple[Factor, ...]  # a factor that is squared is here twice


class Few(NamedTuple):
    """Units that a sum singles out."""

    factors: tuple[Factor, ...]
    units: int
    conditions: str  # such as "race = e and chf = 1"
    more: int = 0  # further cells of the same product that are as small, and are not listed


class _Column(NamedTuple):
    factor: Factor
    number: int  # among the factor's columns


class _Condition(NamedTuple):
    """A numeric column is not zero or, if `usual`, is not the value that most rows of its cell have."""

    column: _Column
    usual: bool


def units_of(rows: Rows) -> np.ndarray | None:
    """Each row's cluster, if clusters are declared."""
    return rows.in_use(rows.design.cluster) if rows.design and rows.design.survey.cluster else None


def count_units(unit: np.ndarray | None, group: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """How many units have one of these `rows`, in each group."""
    size = group.max() + 1
    if unit is None:
        return np.bincount(group[rows], minlength=size)
    return np.bincount(pd.unique(unit[rows] * size + group[rows]) % size, minlength=size)


class SiteColumns:
    """A site's factors, evaluated once for all of their products."""

    def __init__(
        self, rows: Rows, factors: Sequence[Factor], levels: Mapping[str, pd.Categorical], state: State
    ) -> None:
        self.size = len(rows)
        self.unit = units_of(rows)
        self.categories = {factor: levels[factor.expr] for factor in factors if factor.expr in levels}
        self.numbers = {
            factor: transforms.as_lines(value_of(factor, rows.columns, dict(state))).astype(float)
            for factor in factors
            if factor not in self.categories
        }
        self.cell = functools.lru_cache(maxsize=8)(self._cell)
        self.codes = functools.cache(self._codes)

    def product(self, *terms: Term) -> Product:
        factors = [factor for term in terms for factor in term.factors]
        categories = tuple(factor for factor in self.categories if factor in factors)
        return Product(categories, tuple(factor for factor in self.numbers for _ in range(factors.count(factor))))

    def products(self, terms: Sequence[Term], degree: int) -> list[Product]:
        """Of any `degree` of the terms. With the intercept among them, that includes those of fewer."""
        choices = itertools.combinations_with_replacement(terms, degree)
        return list(dict.fromkeys(self.product(*choice) for choice in choices))

    def _cell(self, categories: tuple[Factor, ...]) -> np.ndarray:
        values = [self.categories[factor] for factor in categories]
        return discrete.cell_numbers(values) if values else np.zeros(self.size, int)

    def columns_of(self, factor: Factor) -> list[_Column]:
        return [_Column(factor, number) for number in range(len(self.numbers[factor]))]

    def values(self, column: _Column) -> np.ndarray:
        return self.numbers[column.factor][column.number]

    def _codes(self, column: _Column) -> np.ndarray:
        return pd.factorize(self.values(column))[0]

    def name(self, column: _Column) -> str:
        is_basis = len(self.numbers[column.factor]) > 1
        return f"column {column.number + 1} of {column.factor.expr}" if is_basis else column.factor.expr


def _within(group: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Number the combinations of a group and a code, in the order in which they first appear."""
    return pd.factorize(group * (codes.max() + 1) + codes)[0]


class Search:
    """Collects what is `found` in products. What only repeats an earlier finding, for some of its rows, is left out."""

    def __init__(self, columns: SiteColumns) -> None:
        self._columns = columns
        self._everyone = np.ones(columns.size, bool)
        self._reported: list[tuple[set[Factor], np.ndarray]] = []
        self._without_effect: set[tuple[tuple[Factor, ...], tuple[_Condition, ...]]] = set()
        self.found: list[Few] = []

    def contributors(self, products: Iterable[Product], least: int) -> None:
        """Find the sums to which fewer than `least` units contribute, other than none."""
        counted = set()
        for categories, numbers in sorted(products, key=lambda product: len(product.categories)):
            if categories not in counted:
                counted.add(categories)
                self._note(categories, (), self._everyone, least)
            for chosen in itertools.product(*map(self._columns.columns_of, numbers)):
                self._narrow(categories, (), self._everyone, list(dict.fromkeys(chosen)), least)

    def _narrow(
        self,
        categories: tuple[Factor, ...],
        conditions: tuple[_Condition, ...],
        rows: np.ndarray,
        remaining: list[_Column],
        least: int,
    ) -> None:
        """A row with a zero adds nothing to a sum, and the rows at a known, usual value can be subtracted from it."""
        for column, usual in itertools.product(remaining, (False, True)):
            path = (*conditions, _Condition(column, usual))
            if (categories, path) in self._without_effect:
                continue
            left_out = self._at_usual_value(categories, rows, column) if usual else self._columns.values(column) == 0
            if not (rows & left_out).any():
                self._without_effect.add((categories, path))
                continue
            self._note(categories, path, rows & ~left_out, least)
            self._narrow(categories, path, rows & ~left_out, [other for other in remaining if other != column], least)

    def _at_usual_value(self, categories: tuple[Factor, ...], rows: np.ndarray, column: _Column) -> np.ndarray:
        """Whether a row has the value of more than half of the `rows` in its cell."""
        cell = self._columns.cell(categories)
        alike = _within(cell, self._columns.codes(column))
        return 2 * np.bincount(alike, rows)[alike] > np.bincount(cell, rows)[cell]

    def _note(
        self, categories: tuple[Factor, ...], conditions: tuple[_Condition, ...], rows: np.ndarray, least: int
    ) -> None:
        cell = self._columns.cell(categories)
        units = count_units(self._columns.unit, cell, rows)
        words = [
            f"{self._columns.name(column)} other than {'its usual value' if usual else 0}"
            for column, usual in conditions
        ]
        numbers = [condition.column.factor for condition in conditions]
        self._report(categories, numbers, cell, units, rows & (units < least)[cell], words)

    def counts(self, products: Iterable[Product], sent: Sequence[Product], least: int) -> None:
        """Find the values whose counts follow from the sums that are `sent`, and are under `least`.

        A mean and a standard deviation give the counts of a number with three values, and more sums those of more.
        """
        cases = []
        for categories, numbers in products:
            variables = {name for factor in numbers for name in factor.variables}
            related = [factor for factor in self._columns.numbers if set(factor.variables) <= variables]
            cases += [Product(categories, tuple(dict.fromkeys(numbers))), Product(categories, tuple(related))]
        for categories, numbers in dict.fromkeys(cases):
            if numbers:
                summed = [
                    other.numbers
                    for other in sent
                    if set(other.numbers) <= set(numbers) and set(other.categories) >= set(categories)
                ]
                self._counts_of(categories, numbers, summed, least)

    def _counts_of(
        self, categories: tuple[Factor, ...], numbers: tuple[Factor, ...], summed: list[tuple[Factor, ...]], least: int
    ) -> None:
        columns = self._columns
        cell = value = columns.cell(categories)
        for column in itertools.chain(*map(columns.columns_of, numbers)):
            value = _within(value, columns.codes(column))
        first_rows = discrete.first_rows(value)
        cell_of_value = cell[first_rows]
        units = count_units(columns.unit, value, self._everyone)
        in_doubt = (units < least) & (np.bincount(cell_of_value)[cell_of_value] <= _MOST_VALUES)
        if not in_doubt.any():
            return

        multiplied = {
            chosen for factors in [(), *summed] for chosen in itertools.product(*map(columns.columns_of, factors))
        }
        is_given = np.zeros(len(units), bool)
        for one_cell in np.unique(cell_of_value[in_doubt]):
            rows = first_rows[cell_of_value == one_cell]
            functions = [
                np.prod([np.ones(len(rows)), *(columns.values(column)[rows] for column in chosen)], axis=0)
                for chosen in multiplied
            ]
            is_given[cell_of_value == one_cell] = _are_spanned(np.transpose(functions))
        words = [f"one value of {' and '.join(factor.expr for factor in numbers)}, whose count the sums would give"]
        self._report(categories, numbers, value, units, (in_doubt & is_given)[value], words)

    def _report(
        self,
        categories: tuple[Factor, ...],
        numbers: Sequence[Factor],
        group: np.ndarray,
        units: np.ndarray,
        rows: np.ndarray,
        words: list[str],
    ) -> None:
        """The `rows` are those of the groups that have too few units."""
        factors = tuple(dict.fromkeys([*categories, *numbers]))
        for earlier_factors, earlier_rows in self._reported if rows.any() else ():
            if earlier_factors <= set(factors):
                rows = rows & ~earlier_rows
        if not rows.any():
            return
        self._reported.append((set(factors), rows))
        groups, firsts = np.unique(group[rows], return_index=True)
        for small, row in list(zip(groups, np.flatnonzero(rows)[firsts], strict=True))[:_MOST_LISTED]:
            levels = [f"{factor.expr} = {self._columns.categories[factor][row]}" for factor in categories]
            self.found.append(Few(factors, int(units[small]), " and ".join([*levels, *words])))
        self.found[-1] = self.found[-1]._replace(more=max(0, len(groups) - _MOST_LISTED))


def _are_spanned(functions: np.ndarray) -> np.ndarray:
    """For (values, functions): whether each value's indicator is a linear combination of the functions.

    That is so just where its leverage is one.
    """
    lengths = np.linalg.norm(functions, axis=0)
    basis, sizes, _ = np.linalg.svd(functions[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    leverage = (basis[:, sizes > 1e-12 * sizes[0]] ** 2).sum(axis=1)
    return leverage > 1 - 1e-9
