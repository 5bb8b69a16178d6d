"""Rewrites a formula's factors in X as functions of x, so that they can stand under the integral."""

import ast
import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from formulaic.parser.types import Factor

from drtl_jax.core import design
from drtl_jax.core.factors import Expression, Lookup, Piecewise
from drtl_jax.data import encoding, frames, parsing
from drtl_jax.data.encoding import Encoded, Encoder
from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import Variable

_AFFINE = {"center", "scale", "standardize"}
_BASES = {"bs", "cr", "cs", "cc", "poly"}
_STEPS = {"floor", "ceil", "round", "around", "rint", "trunc", "sign", "digitize", "heaviside", "astype", "C"}
_STEPS |= {"greater", "greater_equal", "less", "less_equal", "mod", "remainder", "floor_divide", "searchsorted"}


class Lifted(NamedTuple):
    function: design.Factor
    width: int
    degree: float  # in x; infinite if it is no polynomial
    uniform: bool  # reads no Z
    jumps: bool


class Lifter:
    def __init__(self, encoder: Encoder, variables: Mapping[str, Variable], store: Callable[[Encoded], int]) -> None:
        self._encoder, self._variables, self._store = encoder, variables, store
        self._pieces: list[Piecewise] = []
        self._stored: dict[int, np.ndarray] = {}

    def lift(self, factor: Factor, reduced: bool) -> Lifted:
        names, source = parsing.variables(factor), self._encoder.samples.source.columns
        if parsing.is_lookup(factor) and not frames.is_text(source[factor.expr]):
            return Lifted(design.Covariate(self._variables[factor.expr].position), 1, 1, True, False)

        expected = np.array([column.source for column in self._encoder.factor_columns(factor, reduced)])
        tree: Any = parsing.syntax(factor)
        self._pieces, self._stored = [], {}
        function: design.Factor
        if len(names) == 1 and (frames.is_text(source[names[0]]) or source[names[0]].dtype == bool):
            function = self._lookup(ast.Name(names[0]), expected, factor)
            if len(function.levels) == 2:  # any function of two values is a line, which any model can take
                function = self._line(names[0], function.table)
        elif any(frames.is_text(source[name]) for name in names if name in self._variables):
            raise _unsupported(factor)
        elif parsing.is_coded(factor):
            function = self._lookup(tree.args[0], expected, factor)
        else:
            function = self._expression(tree, factor)

        # The guard against a rewrite that means something else, such as `x - x.mean()`.
        found = self._on_source(function, factor)
        size = np.abs(expected).max(axis=1, keepdims=True)
        if found.shape != expected.shape or not np.all(np.abs(found - expected) <= 1e-8 * size):
            raise _unsupported(factor)
        degree = math.inf if isinstance(function, Lookup) else self._degree(tree)
        return Lifted(function, len(expected), degree, not self._stored, self._jumps(tree))

    def _line(self, name: str, table: np.ndarray) -> Expression:
        coefficients = np.stack([table[:, 1] - table[:, 0], table[:, 0]], axis=1)[:, :, None]
        line = Piecewise(np.zeros(0), np.zeros(1), np.ones(1), coefficients)
        return Expression(f"pieces[0](x[{self._variables[name].position}])", (line,))

    def _lookup(self, key: ast.expr, expected: np.ndarray, factor: Factor) -> Lookup:
        function = self._expression(key, factor)
        levels, first = np.unique(self._on_source(function, factor)[0], return_index=True)
        return Lookup(function, levels, expected[:, first])

    def _expression(self, tree: ast.expr, factor: Factor) -> Expression:
        code = ast.unparse(self._rewrite(copy.deepcopy(tree), factor, outermost=True))
        return Expression(code, tuple(self._pieces))

    def _on_source(self, function: design.Factor, factor: Factor) -> np.ndarray:
        """Evaluate one row at a time, as the integral will."""
        x = np.array([variable.values for variable in self._variables.values()])
        try:
            return np.array(_row_by_row(function, x, self._stored))
        except DataError:
            raise
        except Exception as error:  # the user's code, run on JAX arrays
            raise _unsupported(factor) from error

    def _has_x(self, node: ast.AST) -> bool:
        return any(name in self._variables for name in parsing.names_in(node))

    def _rewrite(self, node: Any, factor: Factor, outermost: bool = False) -> Any:
        if isinstance(node, ast.Name) and node.id in self._variables:
            return _code(f"x[{self._variables[node.id].position}]")
        if not self._has_x(node):
            reads_z = set(parsing.names_in(node)) & set(self._encoder.samples.target.columns)
            if reads_z and isinstance(node, ast.expr) and not isinstance(node, ast.List | ast.Tuple):
                return self._stored_column(node)
            if not reads_z:
                return node
        if parsing.called(node) in _AFFINE | _BASES and isinstance(node.func, ast.Name) and node.args:
            inner = Expression(ast.unparse(self._rewrite(node.args[0], factor)), tuple(self._pieces))
            self._pieces.append(_tabulate(node, self._on_source(inner, factor)[0]))
            return _code(f"pieces[{len(self._pieces) - 1}]({inner.code})" + ("" if outermost else "[0]"))
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(node, field, [self._rewrite(item, factor) for item in value])
            elif isinstance(value, ast.AST) and not (field == "func" and isinstance(value, ast.Name)):
                setattr(node, field, self._rewrite(value, factor))
        return node

    def _stored_column(self, node: ast.expr) -> ast.expr:
        """A part free of X is computed once, and read from the table."""
        for name in parsing.column_nodes(node):
            name.id = name.id if name.id.isidentifier() else f"`{name.id}`"
        code = ast.unparse(node)
        values = self._encoder.evaluate(Factor(code, eval_method="python"))
        if frames.is_text(values[0]):
            raise DataError(f"'{code}' holds text, and cannot be combined with a missing covariate. Use ':'.")
        at = self._store(Encoded(code, *(np.asarray(part, float) for part in values)))
        self._stored[at] = np.asarray(values[0], float)
        return _code(f"(columns[{at}] != 0)" if values[0].dtype == bool else f"columns[{at}]")

    def _degree(self, node: Any) -> float:
        if not self._has_x(node):
            return 0
        if isinstance(node, ast.Name):
            return 1
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return self._degree(node.operand)
        if isinstance(node, ast.BinOp):
            left, right = self._degree(node.left), self._degree(node.right)
            rules = {ast.Add: max(left, right), ast.Sub: max(left, right), ast.Mult: left + right}
            return (rules | {ast.Div: math.inf if right else left}).get(type(node.op), math.inf)
        if parsing.called(node) in {"I", *_AFFINE} and node.args:
            return self._degree(node.args[0])
        return math.inf

    def _jumps(self, tree: ast.AST) -> bool:
        def is_step(node: Any) -> bool:
            rounds = isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod)
            return rounds or isinstance(node, ast.Compare) or parsing.called(node) in _STEPS

        steps = [name for node in ast.walk(tree) if is_step(node) for name in parsing.names_in(node)]
        return any(self._variables[name].kind == "continuous" for name in steps if name in self._variables)


@jax.jit
def _row_by_row(function: design.Factor, x: Any, stored: dict[int, Any]) -> Any:
    return jax.vmap(function, (1, 0))(x, stored)


def _tabulate(call: ast.Call, values: np.ndarray) -> Piecewise:
    """Read formulaic's own transform off as polynomials between its knots, extended beyond the outer ones."""
    name, call = parsing.called(call), copy.deepcopy(call)
    call.args[0] = ast.Name("u")
    if name == "bs" and all(keyword.arg != "extrapolation" for keyword in call.keywords):
        call.keywords.append(ast.keyword("extrapolation", ast.Constant("extend")))
    state: dict[str, Any] = {}

    def transform(at: np.ndarray) -> np.ndarray:
        result = encoding.evaluate(ast.unparse(call), {"u": at}, state)
        columns = list(result.values()) if isinstance(result, dict) else np.asarray(result).T
        return np.atleast_2d(np.asarray(columns, float))

    count = len(transform(values))
    (learned,) = state.values()
    breaks = np.unique(learned.get("knots", np.zeros(0)))
    if name == "bs":
        degree = int(np.sum(np.array(learned["knots"]) == breaks[0])) - 1
    else:
        degree = 1 if name in _AFFINE else count if name == "poly" else 3
    span = np.ptp(values)
    edges = np.r_[breaks[0] - span, breaks, breaks[-1] + span] if len(breaks) else values.min() + np.r_[0, span]
    origins, widths = edges[:-1], np.diff(edges)
    local = (np.polynomial.chebyshev.chebpts1(degree + 1) + 1) / 2
    table = transform((origins[None] + local[:, None] * widths[None]).ravel()).reshape(count, degree + 1, -1)
    return Piecewise(breaks, origins, widths, np.linalg.inv(np.vander(local)) @ table, name == "cc")


def _code(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def _unsupported(factor: Factor) -> DataError:
    return DataError(
        f"'{factor.expr}' cannot be evaluated at the values that a missing covariate might take. A term in one "
        "may use arithmetic, comparisons, np functions of a single row, center, scale, poly, bs, cr, cc and C. "
        "Otherwise compute it as a column of the source, and use that as the missing covariate."
    )
