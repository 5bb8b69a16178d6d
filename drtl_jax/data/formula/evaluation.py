"""Runs a formula's Python code on columns. Transforms keep what they learn, such as knots, in a `State`."""

import ast
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.stateful_transforms import stateful_eval

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import syntax
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.errors import DataError, DrtlError, listed

MOST_COLUMNS = 500
State = dict[str, Any]
SPLINES = {"bs", "cr", "cs", "cc"}
BASES = SPLINES | {"poly"}


def evaluate(tree: ast.expr, columns: Mapping[str, Column], state: State) -> Any:
    """The code's value, as formulaic's transforms return it."""
    names = syntax.names_in(tree)
    syntax.check_arithmetic(tree, [name for name in names if columns[name].dtype == bool])
    keep_integers = syntax.called(tree) == "C"
    data = {syntax.alias(name): _as_series(name, columns[name], keep_integers) for name in names}
    code = runnable(tree)
    try:
        with np.errstate(all="ignore"):
            return stateful_eval(code, _FUNCTIONS | data, {}, state, None)
    except DrtlError:
        raise
    except Exception as error:  # a formula is the user's code, and can raise anything
        reason = syntax.restore_names((str(error).splitlines() or [type(error).__name__])[0])
        raise DataError(f"'{syntax.unparse(tree)}' cannot be evaluated: {reason}") from error


def value_of(factor: Factor, data: Mapping[str, Column], state: State) -> Any:
    return data[factor.expr] if factor.is_column else evaluate(factor.syntax(), data, state)


def runnable(tree: ast.expr) -> str:
    """The code that formulaic is given. For a call that learns, it is also that call's key in a `State`."""
    aliased = syntax.with_aliases(tree)
    for node in ast.walk(aliased):
        if isinstance(node, ast.Call) and syntax.called(node) in BASES:
            _prepare_basis(node)
    return ast.unparse(aliased)


def unwrapped(value: Any) -> Any:
    return getattr(value, "__wrapped__", value)


def coding_options(value: Any) -> dict[str, Any] | None:
    """What was written in C(...) after the column, or None if the value did not come from there."""
    return getattr(value, "_self_options", None)


def undefined(term: str) -> DataError:
    return DataError(
        f"'{term}' is undefined or infinite in some rows, as the log of zero is. Change the transform, "
        "or drop those rows."
    )


def _as_series(name: str, column: Column, keep_integers: bool) -> pd.Series:
    # Powers of integers overflow in silence. Inside C(...) they stay integers, to name their levels.
    if not frames.is_text(column) and column.dtype.kind != "b":
        column = column.astype(np.int64 if keep_integers and column.dtype.kind in "iu" else float, copy=False)
    return pd.Series(column, name=name, copy=False)


def _prepare_basis(call: ast.Call) -> None:
    """Bound a basis's size, and let a B-spline continue its end polynomials unless told otherwise."""
    sizes = [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree"))]
    for size in sizes:
        if isinstance(size, ast.Constant) and isinstance(size.value, int | float):
            if size.value > MOST_COLUMNS:
                raise DataError(f"A basis of {size.value:,} columns is too wide; the limit is {MOST_COLUMNS}.")
            size.value = int(size.value) if size.value % 1 == 0 else size.value
    given = len(call.args) > 7 or any(keyword.arg == "extrapolation" for keyword in call.keywords)
    if syntax.called(call) == "bs" and not given:
        call.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))


@functools.wraps(C)
def _categories(data: Any, contrasts: Any = None, **options: Any) -> Any:
    """formulaic's C, except that a value outside `levels` is an error and not a row of zeros."""
    if options.get("levels") is not None:
        options["levels"] = list(options["levels"])
        if others := sorted(set(pd.Series(unwrapped(data)).dropna().unique()) - set(options["levels"]), key=str):
            raise DataError(f"The levels given in C(...) leave out {listed(others)}. List every value in the data.")
    value = C(data, contrasts, **options)
    value._self_options = options if contrasts is None else options | {"contrasts": contrasts}
    return value


# formulaic's exp10 raises its argument to the tenth power.
_FUNCTIONS = TRANSFORMS | {"C": _categories, "exp10": lambda value: np.power(10.0, value)}
