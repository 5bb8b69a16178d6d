"""The regression's columns as they would be if some variables had other values."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data import frames
from drtl_jax.data.formula import lifting, parsing
from drtl_jax.data.frames import Column
from drtl_jax.data.layout import ColumnStore, Encoded, Recipe
from drtl_jax.data.samples import Rows, Samples
from drtl_jax.data.table import Table
from drtl_jax.errors import DataError, listed, suggestion

Change = Callable[[Column], Column]
_STEP = 1e-5  # standard deviations


def covariate(table: Table, name: Any) -> Column:
    """Its values in the source."""
    factors = [*parsing.factors_of(table.regression.encoding.terms), *([table.offset.factor] if table.offset else [])]
    if name not in (known := parsing.variables(*factors)):
        raise DataError(f"'{name}' is not a covariate in the formula. {suggestion(str(name), known)}")
    return table.samples.source.columns[name]


def levels_of(table: Table, name: str) -> list[Any] | None:
    """A discrete covariate's levels, with the reference first, or None for a continuous one."""
    column = covariate(table, name)
    found = pd.Categorical(column).remove_unused_categories().categories.tolist()
    if not (frames.is_text(column) or name in table.samples.coded or len(found) == 2):
        return None
    for factor, learned in table.regression.encoding.factors.items():
        contrasts = getattr(learned.reduced, "table", None)
        if contrasts is not None and parsing.coded_variables(factor) == {name} and not contrasts.any(axis=0).all():
            reference = getattr(learned.reduced, "levels")[contrasts.any(axis=0).argmin()]  # noqa: B009
            return sorted(found, key=lambda level: level != reference)
    return found


def x_code(table: Table, name: str, value: Any) -> float:
    column = _constant(name, table.samples.source.columns[name][:1], value)
    return float(column.codes[0] if frames.is_text(column) else column[0])


def columns_when(table: Table, fixed: Mapping[str, Any], raised: str | None) -> dict[int, Encoded]:
    """By position, the columns that change. Those in X are not stored, and are only checked to exist."""
    changes: dict[str, Change] = {name: lambda c, n=name, v=value: _constant(n, c, v) for name, value in fixed.items()}  # type: ignore[misc]
    if raised is not None:
        changes[raised] = lambda column: column + 1.0
    return _changed_columns(table, changes)


def column_slopes(table: Table, name: str) -> dict[int, Encoded]:
    """Each stored column's derivative by a variable. formulaic's transforms are not JAX, so it is a difference."""
    for factor in parsing.factors_of(table.regression.encoding.terms):
        if name in factor.variables and lifting.has_step_in(factor, name):
            raise DataError(
                f"'{factor.expr}' has a step in '{name}', which an average slope would miss. Compare marginal_means "
                "at values of your choice."
            )
    if name in table.variables:
        return {}
    step = _STEP * np.std(covariate(table, name))
    above, below = (_changed_columns(table, {name: lambda c, by=by: c.astype(float) + by}) for by in (step, -step))
    slopes = {}
    for at in sorted({*above, *below}):
        high, low = above.get(at, table.columns[at]), below.get(at, table.columns[at])
        recipe = functools.partial(_slope_in, high.recipe, low.recipe, step)
        slopes[at] = _slope(high, low, step)._replace(recipe=recipe)
    return slopes


def _slope(high: Encoded, low: Encoded, step: float) -> Encoded:
    return Encoded("", (high.source - low.source) / (2 * step), (high.target - low.target) / (2 * step))


def _slope_in(high: Any, low: Any, step: float, store: ColumnStore) -> Encoded:
    return _slope(high(store), low(store), step)


def _when(recipe: Recipe, changes: Mapping[str, Change], store: ColumnStore) -> Encoded:
    def changed(rows: Rows) -> Rows:
        columns = {name: changes[name](own) if name in changes else own for name, own in rows.columns.items()}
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
        places = [at for at, level in enumerate(present) if level == value or str(level) == str(value)]
        if not places:
            raise DataError(f"'{name}' has no level {value!r}. Choose from {listed(present)}.")
        return pd.Categorical.from_codes(np.full(len(column), places[0]), dtype=column.dtype)
    if not isinstance(value, int | float | np.number | np.bool_) or not np.isfinite(value):
        raise DataError(f"'{name}' holds numbers, and cannot be set to {value!r}. Give a finite number.")
    if column.dtype == bool and value not in (0, 1):
        raise DataError(f"'{name}' holds true and false, and cannot be set to {value!r}. Give one of those.")
    return np.full(len(column), value, bool if column.dtype == bool else float)


def _changed_columns(table: Table, changes: Mapping[str, Change]) -> dict[int, Encoded]:
    # The rows as observed go along, and must come out as they did: `age - age.mean()` would not.
    def doubled(rows: Rows) -> Rows:
        columns = {
            name: frames.stack(c, changes[name](c) if name in changes else c) for name, c in rows.columns.items()
        }
        return dataclasses.replace(rows, columns=columns, weights=np.tile(rows.weights, 2))

    samples: Samples = dataclasses.replace(
        table.samples, source=doubled(table.samples.source), target=doubled(table.samples.target)
    )
    table.regression.encoding.matrix(samples.source.columns)  # which refuses a value at which a term is undefined
    samples.refuse_levels_set_aside(samples.source.columns, table.regression.encoding.state)
    store, changed = ColumnStore(samples, table.variables), {}
    for at, observed in enumerate(table.columns):
        if at == table.outcome_column or observed.recipe is None:
            continue
        both = observed.recipe(store)
        (source_before, source), (target_before, target) = np.split(both.source, 2), np.split(both.target, 2)
        size = 1e-9 * np.abs(observed.source).max()
        if not (
            np.allclose(source_before, observed.source, 0, size)
            and np.allclose(target_before, observed.target, 0, size)
        ):
            raise DataError(
                f"'{observed.name}' depends on the other rows, so it would mean something else at new values. Refit "
                "with center() or scale(), or with the number written out."
            )
        if not (np.array_equal(source, source_before) and np.array_equal(target, target_before)):
            changed[at] = Encoded("", source, target, functools.partial(_when, observed.recipe, changes))
    return changed
