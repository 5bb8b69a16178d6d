"""The exact derivative of an encoding's columns by one variable, from its factors rewritten in JAX."""

import ast
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from drtl_jax.core import design
from drtl_jax.core.factors import Expression
from drtl_jax.core.types import Array
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.encoding.codings import Encoding, Numbers, Part, product
from drtl_jax.data.encoding.lifting import (
    Rewriter,
    check_against,
    has_step_in,
    is_function,
    on_each_row,
    parsed,
    row_by_row,
)
from drtl_jax.data.formula import evaluation, syntax, transforms
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.errors import DataError, worded
from drtl_jax.nuisance.binding import Variable

# JAX's names for the methods of a pandas column, and for the limits of clip.
_METHODS = {"pow": "power", "add": "add", "sub": "subtract", "mul": "multiply", "div": "divide", "clip": "clip"}
_LIMITS = {"lower": "min", "upper": "max", "a_min": "min", "a_max": "max"}


def design_slopes(encoding: Encoding, data: Mapping[str, Column], variable: str) -> np.ndarray:
    """The derivative of `encoding.matrix(data)` by a variable."""
    slopes = [product_slope(column.parts, column.term.scale, encoding, data, variable) for column in encoding.columns]
    return np.column_stack(slopes)


def product_slope(
    parts: Sequence[Part], scale: float, encoding: Encoding, data: Mapping[str, Column], variable: str
) -> np.ndarray:
    """One design column's derivative by a variable, by the product rule."""
    total = np.zeros(len(next(iter(data.values()))))
    for moving in (part for part in parts if variable in part.coding.factor.variables):
        coding = moving.coding
        if not isinstance(coding, Numbers):
            raise _has_step(coding.factor, variable)
        others = [encoding.apply(part.coding, data)[part.at] for part in parts if part is not moving]
        multiplier = product(others, scale, len(total))
        slope = factor_slopes(coding.factor, data, encoding.state, variable)[coding.kept[moving.at]]
        # Where the rest of the product is zero, so is the column, however steep this factor is.
        total += multiplier * finite_slope(np.where(multiplier == 0, 0, slope), coding.factor, variable)
    return total


def finite_slope(slope: np.ndarray, factor: Factor, variable: str) -> np.ndarray:
    if not np.isfinite(slope).all():
        raise DataError(
            f"'{factor.expr}' is infinitely steep in '{variable}' in some rows, as a square root is at zero, so there "
            f"is no average slope. Compare {_marginal_means()} at values of your choice."
        )
    return slope


def check_differentiable(factor: Factor, data: Mapping[str, Column], state: State, variable: str) -> None:
    """Refuse a factor that jumps as the variable moves, or that JAX would compute differently."""
    if factor.is_column or variable not in factor.variables:
        return
    if has_step_in(factor, variable):
        raise _has_step(factor, variable)
    expected = transforms.as_lines(evaluation.evaluate(factor.syntax(), data, state)).astype(float)
    try:
        computed, _ = _differentiated(factor, data, state, variable)
        check_against(expected, computed, factor)
    except Exception as error:  # the user's code, run on JAX arrays
        transforms.check_row_by_row([factor], data, state, "scenario")
        raise DataError(
            f"'{factor.expr}' cannot be differentiated by '{variable}'. Write it with arithmetic and np functions of a "
            f"single row, or compare {_marginal_means()} at values of your choice."
        ) from error


def factor_slopes(factor: Factor, data: Mapping[str, Column], state: State, variable: str) -> np.ndarray:
    """The derivative of each of a numeric factor's columns, as (columns, rows)."""
    values = np.asarray(data[variable], float)
    if factor.is_column:
        return np.ones((1, len(values)))
    _, slopes = _differentiated(factor, data, state, variable)
    if np.isnan(slopes).any():
        # The chain rule gives 0 · ∞ for z * sqrt(z) at zero. The derivative is then its limit, if it has one.
        near, nearer = (
            _differentiated(factor, {**data, variable: values + tiny}, state, variable)[1] for tiny in (1e-80, 1e-100)
        )
        slopes = np.where(np.isnan(slopes) & np.isclose(near, nearer), nearer, slopes)
    return slopes


def _differentiated(factor: Factor, data: Mapping[str, Column], state: State, variable: str) -> np.ndarray:
    """A factor's columns, and their derivatives. At a corner that is the mean of the slopes on either side."""
    values = np.asarray(data[variable], float)

    def evaluate(part: Factor) -> Column:
        value = evaluation.unwrapped(evaluation.evaluate(part.syntax(), data, state))
        return np.broadcast_to(np.asarray(value), len(values))

    rewriter = Rewriter(state, data, {variable: Variable(variable, 0, values, "continuous", None)}, evaluate)
    rewritten = rewriter.expression(factor.syntax())
    code = ast.unparse(_ForSlopes().visit(parsed(rewritten.code)))
    inputs = list(rewriter.inputs.values())
    # A value on a knot belongs to the piece on its right, unless the knots are moved up by their last bit.
    from_left = tuple(dataclasses.replace(part, breaks=_just_above(part.breaks)) for part in rewritten.pieces)
    sides = [
        row_by_row(_with_slopes, Expression(code, pieces, tuple(range(len(inputs)))), values[None], inputs)
        for pieces in (rewritten.pieces, from_left)
    ]
    return np.asarray(np.mean(sides, axis=0))


def _just_above(values: Array) -> np.ndarray:
    return np.asarray(np.nextafter(values + np.finfo(float).tiny, np.inf))  # XLA reads the next after 0 as 0


def _with_slopes(function: design.FunctionOfX, x: Any, columns: Any) -> Any:
    return jax.jvp(functools.partial(on_each_row, function, columns=columns), (x,), (jax.numpy.ones_like(x),))


class _ForSlopes(ast.NodeTransformer):
    """Spells a pandas column's methods as JAX functions, and abs as a maximum, whose slope at the corner is zero."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = syntax.called(node)
        if isinstance(node.func, ast.Attribute) and not is_function(node.func) and name in ("abs", *_METHODS):
            node = ast.Call(parsed(f"np.{_METHODS.get(name, name)}"), [node.func.value, *node.args], node.keywords)
        if name == "clip":
            node.keywords = [ast.keyword(_LIMITS.get(str(word.arg), word.arg), word.value) for word in node.keywords]
        if name in ("abs", "absolute", "fabs"):
            inner = ast.unparse(node.args[0])
            return parsed(f"np.maximum({inner}, -({inner}))")
        return node


def _has_step(factor: Factor, variable: str) -> DataError:
    return DataError(
        f"'{factor.expr}' has a step in '{variable}', which an average slope would miss. Compare {_marginal_means()} "
        "at values of your choice. If the term only bends, write it as "
        f"np.maximum({syntax.quoted(variable)} - knot, 0)."
    )


def _marginal_means() -> str:
    return worded("marginal_means", "--marginal-means")
