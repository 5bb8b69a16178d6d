"""Rewrites an encoding's factors in X as functions of x, so that they can stand under the integral."""

import ast
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core import design
from drtl_jax.core.factors import Expression, Lookup, Piecewise
from drtl_jax.core.scales import Scale
from drtl_jax.data.columns import frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.encoding.codings import Coding, Contrasts, Encoding
from drtl_jax.data.formula import evaluation, syntax, transforms
from drtl_jax.data.formula.evaluation import State
from drtl_jax.data.formula.parsing import Factor
from drtl_jax.data.study.samples import StudyRows
from drtl_jax.errors import DataError
from drtl_jax.nuisance.binding import Variable
from drtl_jax.speed import compiler
from drtl_jax.speed.padding import capacity_for

_STEPS = {"floor", "ceil", "round", "around", "rint", "trunc", "sign", "digitize", "heaviside", "astype", "C"}
_STEPS |= {"greater", "greater_equal", "less", "less_equal", "mod", "remainder", "floor_divide", "searchsorted"}


class Lifted(NamedTuple):
    function: design.Covariate | Expression | Lookup
    degree: float  # in x; infinite if it is no polynomial
    jumps: bool = False
    inputs: tuple[Factor, ...] = ()  # its parts free of X, which it reads as stored columns
    scales: frozenset[tuple[str, Scale]] = frozenset()  # each covariate's scales, to which `degree` refers

    def reading(self, positions: tuple[int, ...]) -> design.FunctionOfX:
        """The function, told where in the table its inputs are."""
        if isinstance(self.function, Lookup):
            return dataclasses.replace(self.function, key=dataclasses.replace(self.function.key, stored=positions))
        if isinstance(self.function, Expression):
            return dataclasses.replace(self.function, stored=positions)
        return self.function


def lift(coding: Coding, encoding: Encoding, samples: StudyRows, variables: Mapping[str, Variable]) -> Lifted:
    factor = coding.factor
    source = samples.source.columns
    if factor.is_column and not isinstance(coding, Contrasts):
        return Lifted(
            design.Covariate(variables[factor.expr].position), degree=1, scales=frozenset([(factor.expr, "identity")])
        )

    expected = np.array(encoding.apply(coding, source))
    first = factor.variables[0]
    if len(factor.variables) == 1 and (frames.is_text(source[first]) or source[first].dtype == bool):
        return _by_level(factor, variables[first], expected)
    if any(frames.is_text(source[name]) for name in factor.variables if name in variables):
        raise _unsupported(factor)

    tree = factor.syntax()
    rewriter = Rewriter(encoding.state, source, variables, lambda part: samples.evaluate(part, encoding.state).source)
    if isinstance(coding, Contrasts):
        if not (factor.is_coded and isinstance(tree, ast.Call)) or coding.levels.inferred_type == "string":
            raise _unsupported(factor)
        levels = coding.levels.to_numpy(float)
        order = np.argsort(levels)
        function: Expression | Lookup = Lookup(rewriter.expression(tree.args[0]), levels[order], coding.table[:, order])
    else:
        function = rewriter.expression(tree)
    degree = math.inf if isinstance(function, Lookup) else _degree(tree, variables)
    jumps = any(has_step_in(factor, name) for name, variable in variables.items() if variable.kind == "continuous")
    lifted = Lifted(function, degree, jumps, tuple(rewriter.inputs), _scales(tree, variables))

    x = np.array([variable.values for variable in variables.values()])
    try:
        reading = lifted.reading(tuple(range(len(rewriter.inputs))))
        computed = row_by_row(on_each_row, reading, x, list(rewriter.inputs.values()))
    except Exception as error:  # the user's code, run on JAX arrays
        raise _unsupported(factor) from error
    check_against(expected, computed, factor)
    return lifted


def _by_level(factor: Factor, variable: Variable, expected: np.ndarray) -> Lifted:
    """Lift a function of one discrete covariate, as a table of its values at each level."""
    levels, first_rows, places = np.unique(variable.values, return_index=True, return_inverse=True)
    table = expected[:, first_rows]
    check_against(expected, table[:, places], factor)
    if len(levels) > 2:
        return Lifted(Lookup(Expression(f"x[{variable.position}]"), levels, table), math.inf)
    # Any function of two values is a line, which any model can take.
    coefficients = np.stack([table[:, 1] - table[:, 0], table[:, 0]], axis=1)[:, :, None]
    line = Piecewise(np.zeros(0), np.zeros(1), np.ones(1), coefficients)
    degree = _degree(factor.syntax(), {variable.name: variable})
    return Lifted(
        Expression(f"pieces[0](x[{variable.position}])", (line,)),
        degree,
        scales=frozenset([(variable.name, "identity")]),
    )


def check_against(expected: np.ndarray, computed: np.ndarray, factor: Factor) -> None:
    """Refuse a rewritten factor that does not reproduce its columns, as happens for `x - x.mean()`."""
    size = np.abs(expected).max(axis=1, keepdims=True)
    if computed.shape != expected.shape or not np.all(np.abs(computed - expected) <= 1e-8 * size):
        raise _unsupported(factor)


def row_by_row(
    program: Callable[..., Any], function: design.FunctionOfX, x: np.ndarray, inputs: list[np.ndarray]
) -> np.ndarray:
    """Evaluate one row at a time, as the integral will."""
    rows = x.shape[1]
    padding = [(0, 0), (0, capacity_for(rows) - rows)]  # so that other row counts share the program
    x, columns = (np.pad(table, padding, mode="edge") for table in (x, np.reshape(inputs, (len(inputs), rows))))
    return np.array(compiler.run(compiler.Call.of(program, function, x, columns)))[..., :rows]


def on_each_row(function: design.FunctionOfX, x: Any, columns: Any) -> Any:
    return jax.vmap(function, 1)(x, columns)


class Rewriter:
    """Turns code in columns into code in `x`, the `stored` parts free of X, and polynomial `pieces`."""

    def __init__(
        self,
        state: State,
        columns: Mapping[str, Column],
        variables: Mapping[str, Variable],
        evaluate: Callable[[Factor], Column],
    ) -> None:
        self._state = state
        self._columns = columns
        self._variables = variables
        self._evaluate = evaluate
        self._pieces: list[Piecewise] = []
        self.inputs: dict[Factor, np.ndarray] = {}  # with their values in the source

    def expression(self, tree: ast.expr) -> Expression:
        code = ast.unparse(self._rewrite(copy.deepcopy(tree), outermost=True))
        return Expression(code, tuple(self._pieces))

    def _rewrite(self, node: Any, outermost: bool = False) -> Any:
        if isinstance(node, ast.Name) and node.id in self._variables:
            return parsed(f"x[{self._variables[node.id].position}]")
        if not _has_x(node, self._variables):
            if not set(syntax.names_in(node)) & set(self._columns):
                return node
            if isinstance(node, ast.expr) and not isinstance(node, ast.List | ast.Tuple):
                return self._stored(node)
        if transforms.learns(node):
            values = transforms.argument(node, self._columns, self._state)
            piece = _tabulate(node, values, self._state.get(evaluation.runnable(node), {}))
            inner = ast.unparse(self._rewrite(node.args[0]))
            self._pieces.append(piece)
            return parsed(f"pieces[{len(self._pieces) - 1}]({inner})" + ("" if outermost else "[0]"))
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(node, field, [self._rewrite(item) for item in value])
            elif isinstance(value, ast.AST) and not (field == "func" and is_function(value)):
                setattr(node, field, self._rewrite(value))
        return node

    def _stored(self, node: ast.expr) -> ast.expr:
        factor = Factor(node.id, True) if isinstance(node, ast.Name) else Factor(syntax.unparse(node), False)
        values = self._evaluate(factor)
        if frames.is_text(values):
            raise DataError(f"'{factor.expr}' holds text, and cannot be combined with a missing covariate. Use ':'.")
        self.inputs[factor] = np.asarray(values, float)
        position = list(self.inputs).index(factor)
        return parsed(f"(stored[{position}] != 0)" if values.dtype == bool else f"stored[{position}]")


def is_function(node: ast.AST) -> bool:
    """Whether a call's target is a function such as `abs` or `np.log`, and not a method of some values."""
    return isinstance(node, ast.Name) or not syntax.names_in(node)


def _has_x(node: ast.AST, variables: Mapping[str, Variable]) -> bool:
    return any(name in variables for name in syntax.names_in(node))


def _logged(node: ast.AST, variables: Mapping[str, Variable]) -> tuple[str, Scale] | None:
    """The covariate and the scale, if the node is log(x), log(x / 10), log1p(x), log(x + 1) or the like."""
    if not (isinstance(node, ast.Call) and len(node.args) == 1 and is_function(node.func)):
        return None
    (inner,) = node.args
    function = syntax.called(node)
    scale: Scale | None = "log1p" if function == "log1p" else "log" if function in ("log", "log2", "log10") else None
    if scale == "log" and isinstance(inner, ast.BinOp):
        flipped = isinstance(inner.left, ast.Constant)
        number, other = (inner.left, inner.right) if flipped else (inner.right, inner.left)
        if isinstance(number, ast.Constant) and isinstance(inner.op, ast.Mult | ast.Div):
            inner = other
        elif isinstance(number, ast.Constant) and number.value == 1 and isinstance(inner.op, ast.Add):
            inner = other
            scale = "log1p"
    if scale and isinstance(inner, ast.Name) and inner.id in variables and variables[inner.id].kind == "continuous":
        return inner.id, scale
    return None


def _scales(node: ast.AST, variables: Mapping[str, Variable]) -> frozenset[tuple[str, Scale]]:
    if logged := _logged(node, variables):
        return frozenset([logged])
    if isinstance(node, ast.Name):
        return frozenset([(node.id, "identity")] if node.id in variables else [])
    return frozenset().union(*(_scales(child, variables) for child in ast.iter_child_nodes(node)))


def _degree(node: Any, variables: Mapping[str, Variable]) -> float:
    if not _has_x(node, variables):
        return 0
    if isinstance(node, ast.Name) or _logged(node, variables):
        return 1
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _degree(node.operand, variables)
    if isinstance(node, ast.BinOp):
        left, right = _degree(node.left, variables), _degree(node.right, variables)
        rules = {ast.Add: max(left, right), ast.Sub: max(left, right), ast.Mult: left + right}
        return (rules | {ast.Div: math.inf if right else left}).get(type(node.op), math.inf)
    if syntax.called(node) in {"I", *transforms.AFFINE} and node.args:
        return _degree(node.args[0], variables)
    return math.inf


def has_step_in(factor: Factor, name: str) -> bool:
    def is_step(node: Any) -> bool:
        rounds = isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod)
        return rounds or isinstance(node, ast.Compare) or syntax.called(node) in _STEPS

    return any(is_step(node) and name in syntax.names_in(node) for node in ast.walk(factor.syntax()))


def _tabulate(call: ast.Call, values: np.ndarray, learned: transforms.Learned) -> Piecewise:
    """Read formulaic's own transform off as polynomials between its knots, extended beyond the outer ones."""
    # A spline that refuses values beyond its bounds has met none, and must be read there too.
    call = copy.deepcopy(call)
    for keyword in call.keywords:
        if keyword.arg == "extrapolation" and getattr(keyword.value, "value", None) == "raise":
            keyword.value = ast.Constant("extend")
    name = syntax.called(call)
    count = len(transforms.applied(call, values, learned))
    breaks = np.unique(learned.get("knots", np.zeros(0)))
    if name == "bs":
        degree = int(np.sum(np.array(learned["knots"]) == breaks[0])) - 1
    else:
        degree = 1 if name in transforms.AFFINE else count if name == "poly" else 3
    span = np.ptp(values) or max(abs(values[0]), 1.0)  # a partition may hold one value
    edges = np.r_[breaks[0] - span, breaks, breaks[-1] + span] if len(breaks) else values.min() + np.r_[0, span]
    origins = edges[:-1]
    widths = np.diff(edges)
    local = (np.polynomial.chebyshev.chebpts1(degree + 1) + 1) / 2
    points = (origins[None] + local[:, None] * widths[None]).ravel()
    table = transforms.applied(call, points, learned).reshape(count, degree + 1, -1)
    return Piecewise(breaks, origins, widths, np.linalg.inv(np.vander(local)) @ table, name == "cc")


def parsed(text: str) -> ast.expr:
    return ast.parse(text, mode="eval").body


def _unsupported(factor: Factor) -> DataError:
    return DataError(
        f"'{factor.expr}' cannot be evaluated at the values that a missing covariate might take. A term in one "
        "may use arithmetic, comparisons, np functions of a single row, center, scale, poly, bs, cr, cc and C. "
        "Otherwise compute it as a column of the source, and use that as the missing covariate."
    )
