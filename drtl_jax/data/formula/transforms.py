"""The calls in a formula that learn from the rows, such as `center(age)` and `bs(age, df=4)`.

Rows that are never together can be encoded alike only if what those calls learn is settled first, and if nothing else
in the formula looks at other rows.
"""

import ast
import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import evaluation, syntax
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.errors import DataError

AFFINE = {"center", "scale", "standardize"}
_PROBE_ROWS = 2000

Learned = dict[str, Any]  # what one call has learned, such as its knots


def learns(node: Any) -> bool:
    return syntax.called(node) in AFFINE | evaluation.BASES and isinstance(node.func, ast.Name) and bool(node.args)


def learning_calls(factors: Sequence[Factor]) -> list[ast.Call]:
    """The distinct calls that learn from the rows. Each comes after any that is nested inside it."""
    nodes = [node for factor in factors for node in reversed(list(ast.walk(factor.syntax())))]
    return list({ast.unparse(node): node for node in nodes if isinstance(node, ast.Call) and learns(node)}.values())


def argument(call: ast.Call, columns: Mapping[str, Column], state: State) -> np.ndarray:
    return np.asarray(evaluation.unwrapped(evaluation.evaluate(call.args[0], columns, state)), float)


def applied(call: ast.Call, values: np.ndarray, learned: Learned) -> np.ndarray:
    """The call's columns at these values of its argument. What `learned` lacks is learned from them, and added."""
    call = copy.deepcopy(call)
    call.args[0] = ast.Name("u", ast.Load())
    return as_lines(evaluation.evaluate(call, {"u": values}, {evaluation.runnable(call): learned})).astype(float)


def learned_from(call: ast.Call, values: np.ndarray) -> Learned:
    learned: Learned = {}
    applied(call, values, learned)
    return learned


def as_lines(value: Any) -> np.ndarray:
    """A factor's value as an array of shape (columns, rows)."""
    value = evaluation.unwrapped(value)
    return np.atleast_2d(np.asarray(list(value.values())) if isinstance(value, dict) else np.asarray(value).T)


def check_row_by_row(factors: Sequence[Factor], columns: Mapping[str, Column], state: State, where: str) -> None:
    """Refuse a factor whose value in a row depends on the other rows, as that of `age - age.mean()` does."""
    for factor in factors:
        if factor.is_column or not factor.variables or not set(factor.variables) <= set(columns):
            continue
        order = np.argsort(columns[factor.variables[0]])
        order = order[:: 1 + len(order) // _PROBE_ROWS]
        probe_state = dict(state)
        whole, *halves = (
            as_lines(
                evaluation.evaluate(
                    factor.syntax(), {name: columns[name][rows] for name in factor.variables}, probe_state
                )
            )
            for rows in (order, *np.array_split(order, 2))
        )
        learned_more = any(probe_state[key] for key in probe_state.keys() - state.keys())
        if learned_more or not _same(whole, np.hstack(halves)):
            raise DataError(
                f"'{factor.expr}' depends on other rows, so it would mean something else in each {where}. Use "
                "center(), scale(), poly(), bs() or cr(), or write the number out."
            )


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    if one.shape != other.shape or one.dtype.kind != "f":
        return np.array_equal(one, other)
    return np.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)
