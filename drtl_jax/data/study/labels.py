"""Labels that only one sample has. `status == 'Dead'` would count the other's 'Deceased' as alive, and say nothing."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from drtl_jax.data.columns import condition_syntax, frames
from drtl_jax.data.columns.frames import Column
from drtl_jax.data.formula import parsing, syntax
from drtl_jax.data.study.gaps import Needs
from drtl_jax.data.study.samples import Rows
from drtl_jax.errors import Kind, listed, warn

_MOST_CODES = 12
_MOST_LABELS = 50
# A sample is said to lack a code only if the code's share of the other sample predicts at least so many rows in it.
_EXPECTED_ROWS = 5


class _Comparison(NamedTuple):
    text: str
    column: str
    named: set[Any]  # the values that it spells out
    by_equality: bool  # and not by order, or by a pattern


def warn_of_unshared(source: Rows, target: Rows, needs: Needs) -> None:
    """Warn of labels that only one sample has, in a column that a formula or a common subpopulation compares."""
    for factor in parsing.factors_of(needs.terms):
        for comparison in () if factor.is_column else _comparisons(factor.syntax(), {}):
            if comparison.column in target.columns:
                _compare(
                    comparison, source, target, source.columns[comparison.column], target.columns[comparison.column]
                )
    text, other = (rows.design.survey.subpopulation if rows.design else None for rows in (source, target))
    if isinstance(text, str) and isinstance(other, str) and text == other and text not in source.frame.names:
        for comparison in _comparisons(*condition_syntax.parse(text)):
            columns = [rows.frame[comparison.column].dropna() for rows in (source, target)]
            if not any(map(pd.api.types.is_numeric_dtype, columns)):
                _compare(comparison._replace(text=text), source, target, *map(pd.Categorical, columns))


def _comparisons(tree: ast.expr, aliases: dict[str, str]) -> Iterator[_Comparison]:
    """Each column that the code compares with constants, together with all of those constants."""
    named: dict[str, set[Any]] = {}
    by_equality = set()
    for node in ast.walk(tree):
        is_method = isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)
        columns = syntax.names_in(node) if is_method or isinstance(node, ast.Compare) else []
        constants = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
        if len(columns) == 1 and constants and not any(isinstance(part, ast.BinOp) for part in ast.walk(node)):
            column = aliases.get(columns[0], columns[0])
            named.setdefault(column, set()).update(constants)
            if syntax.called(node) in ("isin", "eq", "ne") or _is_equality(node):
                by_equality.add(column)
    for column, constants in named.items():
        yield _Comparison(syntax.unparse(tree), column, constants, column in by_equality)


def _is_equality(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In | ast.NotIn)


def _compare(comparison: _Comparison, source: Rows, target: Rows, in_source: Column, in_target: Column) -> None:
    is_text = frames.is_text(in_source) and frames.is_text(in_target)
    if not is_text and not (comparison.by_equality and all(map(_holds_codes, (in_source, in_target)))):
        return
    counts = [pd.Series(column).value_counts().loc[lambda count: count > 0] for column in (in_source, in_target)]
    if max(map(len, counts)) > _MOST_LABELS:
        return
    for rows, here, there in zip((source, target), counts, counts[::-1], strict=True):
        alone = here[[label not in there.index and label not in comparison.named for label in here.index]]
        if not is_text:
            alone = alone[alone / here.sum() * there.sum() >= _EXPECTED_ROWS]
        if len(alone):
            warn(
                Kind.SAMPLES_DIFFER,
                f"Only the {rows.frame.sample} has {listed(alone.index)} in '{comparison.column}', in "
                f"{alone.sum():,} row(s), and '{comparison.text}' does not name that. If the samples spell or code "
                "one thing differently, code them alike.",
            )


def _holds_codes(column: Column) -> bool:
    return not frames.is_text(column) and all(len(np.unique(part)) <= _MOST_CODES for part in (column[:200], column))
