"""A frame's columns as plain values, and the rows in which the formulas truly lack them.

False and missing is false, as in R. So `(died == 1) & (cause == 1)` needs no cause in a row that did not die.
"""

import ast
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from drtl_jax.data.columns import frames, times
from drtl_jax.data.columns.frames import Column, Columns
from drtl_jax.data.formula import evaluation, parsing, syntax
from drtl_jax.data.formula.parsing import Factor, Term
from drtl_jax.errors import worded


class Needs(NamedTuple):
    """The columns that an analysis reads."""

    outcome: list[str]
    regression: list[str]
    other: list[str]  # in nuisance formulas and the offset
    source_only: list[str]
    coded: set[str]  # the columns that stand alone inside C(...)
    compared: set[str]  # the columns that a comparison or a cut reads
    terms: list[Term]  # of all the formulas; the first is the outcome
    times: frozenset[str] = frozenset()  # the columns of follow-up times, which may be dates or durations
    never_x: frozenset[str] = frozenset()  # covariates that every row needs, such as strata
    missing: Sequence[str] | None = None  # X, once it is known
    made: Sequence[str] = ()  # the summaries of a person's rows that a working model's formula names
    scattered: Literal["drop", "offer", "impute"] = (
        "drop"  # gaps in other covariates; "offer" drops, and says how not to
    )

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.outcome + self.regression + self.other))

    @property
    def in_source(self) -> list[str]:
        return list(dict.fromkeys(self.names + self.source_only))

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.regression if name not in self.outcome]

    def offer_to_impute(self, names: Iterable[str]) -> str:
        """A sentence for a message about rows that lack these columns, if imputation could keep some of them."""
        if self.scattered != "offer" or set(names) <= {*self.outcome, *self.source_only}:
            return ""
        return f" To keep the rows by multiple imputation, pass {worded('gaps=drtl.Impute()', '--impute-gaps 20')}."


class Read(NamedTuple):
    """Some columns, in the rows that take part."""

    columns: dict[str, Column]
    gaps: dict[str, np.ndarray]  # for the columns that have any
    filled: frozenset[str] = frozenset()  # the columns in which a harmless gap holds some other row's value


def read(frame: Columns, names: Sequence[str], needs: Needs) -> Read:
    """Read the named columns and find their gaps. A gap that changes no term's value is filled in, and not counted."""
    columns = {}
    gaps = {}
    for name in names:
        series = frame.taking_part(name)
        if name in needs.times:
            series = times.in_days(series, frame.sample)
        column, lacking = frames.plain(series, frame.sample, as_text=name in needs.coded)
        columns[name] = frames.as_written(column) if name in needs.compared or name in needs.times else column
        if lacking is not None and lacking.any():
            gaps[name] = lacking
    return _without_harmless_gaps(Read(columns, gaps), needs) if gaps else Read(columns, gaps)


def _without_harmless_gaps(as_read: Read, needs: Needs) -> Read:
    factors = parsing.factors_of(needs.terms)
    # The working models read X, and whatever shares a factor with it, as columns of their own.
    may_be_x = set(needs.covariates if needs.missing is None else needs.missing)
    logical = [
        factor
        for factor in factors
        if _has_logic(factor) and set(factor.variables) <= as_read.columns.keys() - may_be_x
    ]
    if not logical:
        return as_read
    filled = as_read.columns | {name: _filled(as_read.columns[name], gaps) for name, gaps in as_read.gaps.items()}
    undecided = {factor: ~_decided(factor.syntax(), filled, as_read.gaps) for factor in logical}
    columns = dict(as_read.columns)
    remaining = dict(as_read.gaps)
    for name, gaps in as_read.gaps.items():
        readers = [factor for factor in factors if name in factor.variables]
        if readers and set(readers) <= set(logical) and not gaps.all():
            columns[name] = filled[name]
            remaining[name] = gaps & np.any([undecided[factor] for factor in readers], axis=0)
    harmless = frozenset(name for name, gaps in as_read.gaps.items() if remaining[name].sum() < gaps.sum())
    return Read(columns, {name: gaps for name, gaps in remaining.items() if gaps.any()}, harmless)


def _filled(column: Column, gaps: np.ndarray) -> Column:
    """The column, with its first observed value in each gap."""
    return column[np.where(gaps, gaps.argmin(), np.arange(len(gaps)))]


def _is_and_or(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _is_where(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and syntax.called(node) == "where" and len(node.args) == 3


def _has_logic(factor: Factor) -> bool:
    return not factor.is_column and any(_is_and_or(node) or _is_where(node) for node in ast.walk(factor.syntax()))


def _decided(tree: ast.expr, filled: Mapping[str, Column], gaps: Mapping[str, np.ndarray]) -> np.ndarray:
    """The rows in which the code has one value, whatever the gaps hold."""
    every_row = np.ones(len(next(iter(gaps.values()))), bool)
    column_nodes = set(syntax.column_nodes(tree))

    def is_true(node: ast.expr) -> np.ndarray:
        return np.asarray(evaluation.unwrapped(evaluation.evaluate(node, filled, {})), bool)

    def decided(node: ast.AST) -> np.ndarray:
        if isinstance(node, ast.Name) and node in column_nodes and node.id in gaps:
            return ~gaps[node.id]
        if isinstance(node, ast.BinOp) and _is_and_or(node):
            left, right = decided(node.left), decided(node.right)
            decisive = isinstance(node.op, ast.BitOr)  # true decides an "or", and false an "and"
            by_left = left & (is_true(node.left) == decisive)
            by_right = right & (is_true(node.right) == decisive)
            return (left & right) | by_left | by_right
        if isinstance(node, ast.Call) and _is_where(node):
            condition, if_true, if_false = node.args
            return decided(condition) & np.where(is_true(condition), decided(if_true), decided(if_false))
        return functools.reduce(np.logical_and, map(decided, ast.iter_child_nodes(node)), every_row)

    return decided(tree)
