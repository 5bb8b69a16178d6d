"""The regression's columns as they would be if some variables had other values."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.core.design import Covariate, Design
from drtl_jax.core.factors import Held
from drtl_jax.data.arrays.layout import ColumnStore, Encoded, Recipe
from drtl_jax.data.arrays.table import Table
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.encoding import derivatives
from drtl_jax.data.encoding.codings import Encoding, Part
from drtl_jax.data.formula import parsing
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.data.study.samples import Rows, StudyRows
from drtl_jax.errors import DataError, listed, suggestion

Change = Callable[[Column], Column]


def covariate(table: Table, name: Any) -> Column:
    """A covariate's values in the source. A name that neither the formula nor the offset uses is refused."""
    factors = [*parsing.factors_of(table.regression.encoding.terms), *([table.offset.factor] if table.offset else [])]
    if name not in (known := parsing.variables(*factors)):
        raise DataError(f"'{name}' is not a covariate in the formula. {suggestion(str(name), known)}")
    return table.samples.source.columns[name]


def levels_of(table: Table, name: str) -> list[Any] | None:
    """A discrete covariate's levels, with the reference first, or None for a continuous one."""
    column = covariate(table, name)
    levels = pd.Categorical(column).remove_unused_categories().categories.tolist()
    lost_one_of_two = len(levels) == 1 and name in table.samples.thinned
    if not (frames.is_text(column) or name in table.samples.coded or len(levels) == 2 or lost_one_of_two):
        return None
    for factor, learned in table.regression.encoding.factors.items():
        contrasts = getattr(learned.reduced, "table", None)
        if contrasts is not None and parsing.coded_variables(factor) == {name} and not contrasts.any(axis=0).all():
            reference = getattr(learned.reduced, "levels")[contrasts.any(axis=0).argmin()]  # noqa: B009
            return sorted(levels, key=lambda level: level != reference)
    return levels


def x_code(table: Table, name: str, value: Any) -> float:
    column = _constant(name, table.samples.source.columns[name][:1], value)
    return float(column.codes[0] if frames.is_text(column) else column[0])


def columns_when(table: Table, fixed: Mapping[str, Any], raised: str | None) -> dict[int, Encoded]:
    """The stored columns that change, by position, when variables are `fixed` or one is `raised` by 1.

    Columns in X are not stored, so they are only checked to be defined at the new values.
    """
    changes: dict[str, Change] = {name: lambda c, n=name, v=value: _constant(n, c, v) for name, value in fixed.items()}  # type: ignore[misc]
    if raised is not None:
        changes[raised] = lambda column: column + 1.0
    return _changed_columns(table, changes)


def column_slopes(table: Table, name: str) -> dict[int, Encoded]:
    """By position, the exact derivative of each stored column that depends on a variable."""
    encoding = table.regression.encoding
    source = table.samples.source.columns
    for factor in parsing.factors_of(encoding.terms):
        derivatives.check_differentiable(factor, source, encoding.state, name)
    if table.offset:
        derivatives.check_differentiable(table.offset.factor, source, table.offset.state, name)
    table.regression.reduction.check_slopes(source, name)
    for in_x in (column for column in encoding.columns if table.samples.involves_x(column.term)):
        derivatives.product_slope(in_x.parts, in_x.term.scale, encoding, source, name)  # refuses an infinite slope

    slopes = {}
    for position, column in enumerate(table.columns):
        if position == table.outcome_column or column.recipe is None:
            continue
        store = _SlopeStore(table.samples, name)
        slope = column.recipe(store)
        if store.met_the_variable:
            slopes[position] = slope._replace(recipe=functools.partial(_slope_of, column.recipe, name))
    return slopes


class _SlopeStore(ColumnStore):
    """A store from which a column's recipe gets that column's derivative by a variable."""

    def __init__(self, samples: StudyRows, variable: str) -> None:
        super().__init__(samples, {})
        self._variable = variable
        self.met_the_variable = False

    def evaluated(self, factor: Factor, state: State) -> Encoded:
        def slope(data: Mapping[str, Column]) -> np.ndarray:
            (values,) = derivatives.factor_slopes(factor, data, state, self._variable)
            return derivatives.finite_slope(values, factor, self._variable)

        return self._in_both_samples([factor], slope)

    def product(self, parts: Sequence[Part], scale: float, encoding: Encoding) -> Encoded:
        slope = functools.partial(derivatives.product_slope, parts, scale, encoding, variable=self._variable)
        return self._in_both_samples([part.coding.factor for part in parts], slope)

    def _in_both_samples(self, factors: list[Factor], slope: Callable[[Mapping[str, Column]], np.ndarray]) -> Encoded:
        names = parsing.variables(*factors)
        size = len(self.samples.source)
        if self._variable not in names:
            return Encoded("", np.zeros(size), np.zeros(len(self.samples.target)))
        self.met_the_variable = True
        both = slope(self.samples.stacked(names))
        return Encoded("", both[:size], both[size:])


def _slope_of(recipe: Recipe, variable: str, store: ColumnStore) -> Encoded:
    return recipe(_SlopeStore(store.samples, variable))


def design_for_slope(table: Table, design: Design, name: str) -> Design:
    """The regression's design, in which the transforms of X that do not read the variable are held still."""
    codings = dict.fromkeys(part.coding for column in table.regression.encoding.columns for part in column.parts)
    in_x = [coding.factor for coding in codings if table.samples.involves_x(coding.factor)]
    functions = [
        function if name in factor.variables or isinstance(function, Covariate) else Held(function)
        for factor, function in zip(in_x, design.factors, strict=True)
    ]
    return dataclasses.replace(design, factors=tuple(functions))


def _when(recipe: Recipe, changes: Mapping[str, Change], store: ColumnStore) -> Encoded:
    def changed(rows: Rows) -> Rows:
        columns = {name: changes[name](column) if name in changes else column for name, column in rows.columns.items()}
        return dataclasses.replace(rows, columns=columns)

    source, target = map(changed, store.samples.rows)
    return recipe(ColumnStore(dataclasses.replace(store.samples, source=source, target=target), store.variables))


def indicator(table: Table, name: str | None = None, level: Any = True) -> Encoded:
    """Ones for the rows at that level. With no name, `level` is every row's value."""
    recipe = functools.partial(_indicator, name, level)
    return recipe(ColumnStore(table.samples, table.variables))._replace(recipe=recipe)


def _indicator(name: str | None, level: Any, store: ColumnStore) -> Encoded:
    source, target = (
        np.full(len(rows), level) if name is None else np.asarray(rows.columns[name] == level)
        for rows in store.samples.rows
    )
    return Encoded("", 1.0 * source, 1.0 * target)


def _constant(name: str, column: Column, value: Any) -> Column:
    if frames.is_text(column):
        present = column.categories
        places = [place for place, level in enumerate(present) if level == value or str(level) == str(value)]
        if not places:
            raise DataError(f"'{name}' has no level {value!r}. Choose from {listed(present)}.")
        return pd.Categorical.from_codes(np.full(len(column), places[0]), dtype=column.dtype)
    if not isinstance(value, int | float | np.number | np.bool_) or not np.isfinite(value):
        raise DataError(f"'{name}' holds numbers, and cannot be set to {value!r}. Give a finite number.")
    if column.dtype == bool and value not in (0, 1):
        raise DataError(f"'{name}' holds true and false, and cannot be set to {value!r}. Give one of those.")
    return np.full(len(column), value, bool if column.dtype == bool else float)


def _changed_columns(table: Table, changes: Mapping[str, Change]) -> dict[int, Encoded]:
    for factor in parsing.factors_of(table.regression.encoding.terms):
        with_gaps = table.samples.filled.intersection(factor.variables) - changes.keys()
        if with_gaps and changes.keys() & set(factor.variables):
            raise DataError(
                f"At other values, '{factor.expr}' may depend on {listed(sorted(with_gaps))}, which some rows lack. "
                "Give that a value too, or fill it in."
            )

    # The observed rows are evaluated together with the changed ones, and must keep their values. They do not if a
    # term depends on other rows, as `age - age.mean()` does.
    def doubled(rows: Rows) -> Rows:
        columns = {
            name: frames.stack(column, changes[name](column) if name in changes else column)
            for name, column in rows.columns.items()
        }
        return dataclasses.replace(rows, columns=columns, weights=np.tile(rows.weights, 2))

    samples: StudyRows = dataclasses.replace(
        table.samples, source=doubled(table.samples.source), target=doubled(table.samples.target)
    )
    table.regression.encoding.matrix(samples.source.columns)  # which refuses a value at which a term is undefined
    table.regression.reduction.check_rows(samples.source.columns)
    store = ColumnStore(samples, table.variables)
    changed = {}
    for position, observed in enumerate(table.columns):
        if position == table.outcome_column or observed.recipe is None:
            continue
        both = observed.recipe(store)
        source_before, source = np.split(both.source, 2)
        target_before, target = np.split(both.target, 2)
        tolerance = 1e-9 * np.abs(observed.source).max()
        if not (
            np.allclose(source_before, observed.source, 0, tolerance)
            and np.allclose(target_before, observed.target, 0, tolerance)
        ):
            raise DataError(
                f"'{observed.name}' depends on the other rows, so it would mean something else at new values. Refit "
                "with center() or scale(), or with the number written out."
            )
        if not (np.array_equal(source, source_before) and np.array_equal(target, target_before)):
            changed[position] = Encoded("", source, target, functools.partial(_when, observed.recipe, changes))
    return changed
