"""Which rows a user's condition selects."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from drtl_jax.data import parsing
from drtl_jax.errors import DataError, listed, suggestion


def rows_where(frame: pd.DataFrame, condition: Any, option: str) -> tuple[np.ndarray, np.ndarray]:
    """Where the condition holds, and where it can be decided: a comparison with NaN is not simply false.

    It is a column's name, an expression for `DataFrame.eval`, a function of the frame, or a boolean for each row.
    """
    known = np.ones(len(frame), bool)
    if isinstance(condition, str) and condition in frame.columns:
        condition = frame[condition]
    elif isinstance(condition, str):
        names = parsing.variables(parsing.expression(condition))
        for name in names:
            if name not in frame.columns:
                raise DataError(f"{option} reads '{name}', which is not a column. {suggestion(name, frame.columns)}")
        _check_comparisons(frame, parsing.syntax(parsing.expression(condition)), option)
        known = frame[names].notna().all(axis=1).to_numpy()
        try:
            condition = frame[names].eval(condition, engine="python")
        except Exception as error:  # the user's code can raise anything
            raise DataError(f"{option}={condition!r} cannot be evaluated: {error}") from error
    elif callable(condition):
        condition = condition(frame)
    if np.shape(condition) != (len(frame),) or (
        isinstance(condition, pd.Series) and not condition.index.equals(frame.index)
    ):
        raise DataError(f'{option} must give true or false for each row, as "age >= 65" does.')
    values = pd.Series(np.asarray(condition, object))
    known = known & values.notna().to_numpy()
    if not values[known].map(lambda value: value in (0, 1)).all():
        raise DataError(f"{option} must give true or false, or 1 or 0. Write a comparison, such as \"group == 'a'\".")
    return known & (values.where(known, 0) == 1).to_numpy(), known


def _check_comparisons(frame: pd.DataFrame, tree: ast.AST, option: str) -> None:
    """`pregnant != 1` on a column of "No" and "Yes" would hold in every row."""
    for node in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
        sides = [node.left, *node.comparators]
        items = [item for side in sides for item in (side.elts if isinstance(side, ast.List | ast.Tuple) else [side])]
        values = [item.value for item in items if isinstance(item, ast.Constant)]
        for name in (side.id for side in sides if isinstance(side, ast.Name)):
            levels = pd.Series(np.asarray(frame[name].dropna().unique(), object))
            is_text = pd.api.types.infer_dtype(levels) == "string"
            equality = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)
            for value in values:
                if is_text and equality and not (levels == value).any():
                    raise DataError(
                        f"{option} compares '{name}' with {value!r}. Use one of its values: {listed(levels)}."
                    )
                if isinstance(value, str) and pd.api.types.is_numeric_dtype(frame[name]):
                    raise DataError(f"{option} compares '{name}', which holds numbers, with {value!r}. Use a number.")
