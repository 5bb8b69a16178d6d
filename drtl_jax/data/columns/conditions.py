"""Which rows a user's condition selects."""

import ast
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from drtl_jax.data.columns import frames
from drtl_jax.data.columns.condition_syntax import parse
from drtl_jax.errors import DataError, listed, suggestion, worded

_Operators = dict[type, Callable[[Any, Any], Any]]
_ORDERINGS: _Operators = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}
_ARITHMETIC: _Operators = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_FUNCTIONS = {"abs", "sqrt", "exp", "expm1", "log", "log1p", "log2", "log10", "floor", "ceil"}
_FUNCTIONS |= {arc + name + h for arc in ("", "arc") for name in ("sin", "cos", "tan") for h in ("", "h")}
_OUR_SPELLING = {"inlist": "x in [1, 2]", "inrange": "1 <= x <= 2", "ln": "log(x)"}
_OUR_SPELLING |= dict.fromkeys(["isna", "missing", "mi"], "x.notna() for the rows that have a value")


def columns_of(text: str) -> list[str]:
    """The columns that a condition reads; none if it cannot be parsed."""
    try:
        _, columns = parse(text)
    except DataError:
        return []
    return list(columns.values())


def rows_where(frame: pd.DataFrame, condition: Any, option: str) -> tuple[np.ndarray, np.ndarray]:
    """Where the condition holds, and where it can be decided: a comparison with NaN is not simply false.

    It is a column's name, text such as "age > 50 & sex == 'F'", a function of the frame, or a boolean for each row.
    Text is undecided in a row that lacks any column that it reads.
    """
    known = np.ones(len(frame), bool)
    if isinstance(condition, str):
        frame = frames.with_index_as_columns(frame)
    if isinstance(condition, str) and condition in frame.columns:
        condition = frame[condition]
    elif isinstance(condition, str):
        condition, known = _evaluate(frame, condition, option)
    elif callable(condition):
        condition = condition(frame)
    values = np.asarray(condition, object)
    if values.shape != (len(frame),) or (isinstance(condition, pd.Series) and not condition.index.equals(frame.index)):
        raise DataError(f'{option} must give true or false for each row, as "age >= 65" does.')
    known = known & pd.notna(values)
    return _truth(np.where(known, values, 0), option), known


def _truth(values: Any, option: str) -> np.ndarray:
    """Booleans from true and false or 1 and 0. A missing value is false here; `known` keeps track of it."""
    values = np.asarray(values)
    if values.dtype != bool:
        values = np.where(pd.isna(values), 0, values.astype(object))
    if not ((values == 0) | (values == 1)).all():
        raise DataError(f"{option} must give true or false, or 1 or 0. Write a comparison, such as \"group == 'a'\".")
    return np.asarray(values == 1)


def _evaluate(frame: pd.DataFrame, text: str, option: str) -> tuple[Any, np.ndarray]:
    tree, names = parse(text)
    for name in names.values():
        if name not in frame.columns:
            is_missing = name in ("NA", "NaN", "nan", "None")
            remedy = "Rows that lack a value are left out already." if is_missing else suggestion(name, frame.columns)
            raise DataError(f"{option} reads '{name}', which is not a column. {remedy}")
        if frame[name].ndim > 1:
            raise DataError(f"{option} reads '{name}', which names several columns. Rename all but one.")
    known = frame[list(names.values())].notna().all(axis=1).to_numpy()
    try:
        with np.errstate(all="ignore"):
            columns = {alias: _plain(frame[name]) for alias, name in names.items()}
            return _Evaluator(columns, frame.index, option).visit(tree), known
    except DataError:
        raise
    except RecursionError as error:
        raise DataError(f"{option} is nested too deeply. Compute it as a column, and name that.") from error
    except Exception as error:  # a pandas method can raise anything at the user's arguments
        as_typed = option + worded("=", " ") + repr(text[:200])
        raise DataError(f"{as_typed} cannot be evaluated: {error}. Correct the condition.") from error


def _plain(column: pd.Series) -> pd.Series:
    """The column as the values that a user sees, however they are stored."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        has_own_order = column.cat.ordered and not levels.is_monotonic_increasing
        if has_own_order or _kind(pd.Series(levels)) not in ("numbers", "dates"):
            return column
        values = _plain(pd.Series(levels)).convert_dtypes().array.take(column.cat.codes.to_numpy(), allow_fill=True)
        return pd.Series(values, column.index, name=column.name)
    if types.is_float_dtype(column) and column.dtype.itemsize < 8:
        # The shortest decimal that gives a float32 is the one that was typed: 5.7, not 5.6999998.
        distinct, places = np.unique(column.to_numpy(f"f{column.dtype.itemsize}", na_value=np.nan), return_inverse=True)
        return pd.Series(distinct.astype(str).astype(float)[places], column.index, name=column.name)
    content = types.infer_dtype(column)
    if content == "decimal":
        return column.astype("Float64")
    if content == "date":
        return pd.to_datetime(column)
    return column.convert_dtypes() if column.dtype == object else column


def _kind(value: Any) -> str:
    if not isinstance(value, pd.Series):
        return "numbers" if isinstance(value, int | float | np.number | np.bool_) else "text"
    if isinstance(value.dtype, pd.CategoricalDtype):
        return _kind(pd.Series(value.cat.categories))
    if types.is_numeric_dtype(value) or types.infer_dtype(value) == "boolean":
        return "numbers"
    return "dates" if value.dtype.kind in "mM" else "text"


class _Evaluator(ast.NodeVisitor):
    """The value of each kind of node that a condition may have. Nothing is handed to Python's `eval`."""

    def __init__(self, columns: dict[str, pd.Series], index: pd.Index, option: str) -> None:
        self.columns = columns
        self.index = index
        self.option = option

    def generic_visit(self, node: ast.AST) -> Any:
        raise DataError(
            f"{self.option} has more than columns, values, arithmetic and comparisons. "
            "Compute it as a column, and name that."
        )

    def visit_Name(self, node: ast.Name) -> Any:
        return self.columns[node.id] if node.id in self.columns else self.generic_visit(node)

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_List(self, node: ast.List | ast.Tuple) -> list[Any]:
        return self._values(node.elts)

    visit_Tuple = visit_List

    def _values(self, nodes: list[ast.expr]) -> list[Any]:
        values = [self.visit(node) for node in nodes]
        if not all(map(np.isscalar, values)):
            raise DataError(f"{self.option} has a list of more than plain values. Put text in quotes: ['a', 'b'].")
        return values

    def _logical(self, value: Any) -> pd.Series:
        return pd.Series(np.broadcast_to(_truth(value, self.option), len(self.index)), self.index)

    def visit_BoolOp(self, node: ast.BoolOp) -> pd.Series:
        join = operator.and_ if isinstance(node.op, ast.And) else operator.or_
        return functools.reduce(join, (self._logical(self.visit(part)) for part in node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        value = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return ~self._logical(value)
        value = value if isinstance(value, int) else self._number(value)
        return -value if isinstance(node.op, ast.USub) else value

    def _number(self, value: Any) -> Any:
        """The value as a float, so that true + true is 2, small integers do not wrap, and a huge power is infinite."""
        if _kind(value) == "text":
            raise DataError(f"{self.option} does arithmetic on text or a list. Use numbers.")
        if _kind(value) == "dates":
            return value
        if isinstance(value, pd.Series):
            return pd.Series(value.to_numpy(float, na_value=np.nan), self.index)
        return np.float64(value)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Pow) and types.is_bool_dtype(getattr(left, "dtype", float)):
            raise DataError(f"{self.option} raises true or false to a power. For exclusive or, write (a) != (b).")
        is_whole = types.is_integer_dtype(getattr(left, "dtype", float)) and isinstance(right, int) and right != 0
        if is_whole and isinstance(node.op, ast.Mod | ast.FloorDiv):  # a long id keeps its last digits
            return _ARITHMETIC[type(node.op)](left.astype("UInt64" if left.dtype.kind == "u" else "Int64"), right)
        return _ARITHMETIC[type(node.op)](self._number(left), self._number(right))

    def visit_Compare(self, node: ast.Compare) -> pd.Series:
        first = node.left
        relations = node.ops
        if isinstance(first, ast.UnaryOp) and isinstance(first.op, ast.Invert) and first.col_offset == node.col_offset:
            if len(relations) > 1 or not isinstance(relations[0], ast.In):
                raise DataError(
                    f"{self.option} has ! or ~ before a comparison, which R and Stata read differently. "
                    "Add brackets, as in !(age > 50)."
                )
            first, relations = first.operand, [ast.NotIn()]  # R's !x %in% c(1, 2)
        sides = [self.visit(side) for side in (first, *node.comparators)]
        return functools.reduce(operator.and_, map(self._compare, sides, relations, sides[1:]))

    def _compare(self, left: Any, relation: ast.cmpop, right: Any) -> pd.Series:
        if type(relation) in _ORDERINGS:
            self._check_comparable(left, right, equality=False)
            return self._logical(_ORDERINGS[type(relation)](left, right))
        if not isinstance(left, pd.Series):
            left, right = right, left
        if not isinstance(left, pd.Series):
            raise DataError(f"{self.option} has a comparison without a column. Put a name in backticks, not quotes.")
        if isinstance(right, list) or isinstance(relation, ast.In | ast.NotIn):
            equal = self._among(left, right)
        else:
            self._check_comparable(left, right, equality=True)
            if isinstance(right, pd.Series) and _kind(left) == "text":  # their sets of levels may differ
                left, right = left.astype("string"), right.astype("string")
            equal = self._logical(left == right)
        return equal if isinstance(relation, ast.Eq | ast.In) else ~equal

    def _among(self, column: pd.Series, values: Any) -> pd.Series:
        values = values if isinstance(values, list | pd.Series) else [values]
        self._check_comparable(column, values, equality=True)
        if _kind(column) == "dates":
            values = pd.Series(values).astype(column.dtype)
        elif types.is_bool_dtype(column):
            column = self._number(column)
            values = [float(value) for value in values]
        return self._logical(column.isin(values))

    def _check_comparable(self, left: Any, right: Any, equality: bool) -> None:
        """Refuse a comparison of unlike values: `pregnant != 1` would hold in every row of "No" and "Yes"."""
        column, other = (left, right) if isinstance(left, pd.Series) else (right, left)
        if not isinstance(column, pd.Series) or column.isna().all():
            return
        if isinstance(other, list) and not equality:
            raise DataError(f"{self.option} orders a column against a list. Write x in [1, 2], or give one value.")
        kind = _kind(column)
        compares = f"{self.option} compares " + ("an expression" if column.name is None else f"'{column.name}'")
        if isinstance(other, pd.Series):
            if (kind == "numbers") != (_kind(other) == "numbers") and other.notna().any():
                raise DataError(f"{compares}, which holds {kind}, with a column of {_kind(other)}. Recode one.")
            return
        levels = dict.fromkeys(column.dropna().unique()) if kind == "text" and equality else None
        for value in other if isinstance(other, list) else [other]:
            if levels is not None and value not in levels:
                hint = worded("", " To compare a Stata or SPSS file's codes, pass --codes.")
                raise DataError(f"{compares} with {value!r}. Use one of its values: {listed(levels)}.{hint}")
            if kind == "numbers" and isinstance(value, str):
                raise DataError(f"{compares}, which holds numbers, with {value!r}. Use a number.")
            if kind == "dates" and _kind(value) == "numbers":
                raise DataError(f"{compares}, which holds dates, with {value!r}. Use a date, such as '2020-01-31'.")

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        return self._member(self.visit(node.value), node.attr)

    def _member(self, owner: Any, name: str) -> Any:
        if name.startswith("_") or not hasattr(owner, name):
            raise DataError(f"{self.option} cannot use '.{name}'. Put a name that has a dot in backticks.")
        return getattr(owner, name)

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        is_letter = isinstance(node.value, ast.Attribute) and node.value.attr == "str"
        return self.visit(node.value)[self.visit(node.slice)] if is_letter else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> Any:
        if isinstance(node.func, ast.Attribute):
            return self._method(node, node.func)
        name = getattr(node.func, "id", "")
        if name == "c":
            return self._values(node.args)
        if name in _FUNCTIONS and len(node.args) == 1:
            return getattr(np, name)(self._number(self.visit(node.args[0])))
        if name in _OUR_SPELLING:
            raise DataError(f"{self.option} uses a function of R or Stata. Write {_OUR_SPELLING[name]}.")
        raise DataError(f"{self.option} cannot call '{name}' in this way. Compute it as a column, and name that.")

    def _method(self, call: ast.Call, method: ast.Attribute) -> Any:
        owner = self.visit(method.value)
        arguments = [self.visit(argument) for argument in call.args]
        settings = {str(keyword.arg): self.visit(keyword.value) for keyword in call.keywords}
        if method.attr == "isin" and len(arguments) == 1 and not settings:
            return self._among(owner, *arguments)
        if method.attr in ("startswith", "endswith"):
            arguments = [tuple(value) if isinstance(value, list) else value for value in arguments]
        return self._member(owner, method.attr)(*arguments, **settings)
