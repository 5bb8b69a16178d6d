"""Chooses between two kinds of program for rows in memory. They agree to rounding.

shared      padded to widths that formulas have in common, and compiled quickly
optimised   made for this very formula, once the work has repaid its compilation
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from drtl_jax.core.newton import Limits
from drtl_jax.core.types import Array, Pair
from drtl_jax.speed import compiler, plan
from drtl_jax.speed.compiler import Call, Effort
from drtl_jax.speed.padding import Padded, Tables
from drtl_jax.speed.widths import Widened

_MOST_SHARED_ROWS = 1 << 18  # beyond this, padded copies of the table take too much memory
_PASSES = 5  # of a solver over the rows, roughly
_WORTH_VECTORISING = 150_000  # floats in all of a program's passes


class Work(NamedTuple):
    """`function(subject, one table or a pair, *rest)`."""

    function: Callable[..., Any]
    subject: Any
    samples: Sequence[Tables]
    rest: tuple[Any, ...] = ()
    share: bool = True  # whether formulas may share the program; the subject must then be a problem or a model
    floats: int | None = None  # that a row takes, if `plan.floats_per_row` cannot tell from the subject
    at_most: int | None = None  # thin each sample to about so many rows


class _Choice(NamedTuple):
    call: Call
    effort: Effort
    widened: Widened | None = None


def run(work: Work) -> Any:
    """The result, on the host."""
    call, effort, widened = _choose(work, counts=True)
    result = jax.tree.map(np.asarray, compiler.run(call, effort))
    return widened.trim(result) if widened else result


def start(work: Work) -> None:
    """Begin to compile what `run` will need."""
    call, effort, _ = _choose(work, counts=False)
    compiler.start(call, effort)


def _choose(work: Work, counts: bool) -> _Choice:
    rows = sum(tables.size for tables in work.samples)
    floats = work.floats or plan.floats_per_row(work.subject)
    exact = Call.of(work.function, work.subject, _in_blocks(work, floats, shared=False), *work.rest)
    lost = plan.seconds_lost(rows, floats)
    if rows > _MOST_SHARED_ROWS or compiler.repays_optimising(exact.key, lost, counts and not work.at_most):
        return _Choice(exact, Effort.OPTIMISED)
    if not work.share:
        return _Choice(exact, _quick_effort(work, floats))
    widened = Widened(work.subject)
    floats = plan.floats_per_row(widened.subject)
    columns_read = _ColumnsRead(
        np.array(widened.columns, np.int32), np.array(widened.centres), 1 / np.array(widened.scales)
    )
    tables = _in_blocks(work, floats, shared=True)
    rest = map(widened.pad, work.rest)
    call = Call.of(_arranged, widened.subject, tables, columns_read, Partial(work.function), *rest)
    return _Choice(call, _quick_effort(work, floats), widened)


def _quick_effort(work: Work, floats: int) -> Effort:
    """It depends on capacities and padded widths alone, so formulas that share a shape share the effort."""
    passes = _PASSES if any(isinstance(argument, Limits) for argument in work.rest) else 1
    in_all = passes * floats * sum(tables.capacity for tables in work.samples)
    return Effort.VECTORISED if in_all >= _WORTH_VECTORISING else Effort.LEAST


def _in_blocks(work: Work, floats: int, shared: bool) -> Padded | Pair[Padded]:
    device = plan.this_device()
    tables = [plan.in_blocks(sample.shared if shared else sample.exact, floats, device) for sample in work.samples]
    if work.at_most:
        tables = [table.thinned(work.at_most) for table in tables]
    return Pair(*tables) if len(tables) == 2 else tables[0]


class _ColumnsRead(NamedTuple):
    places: Array
    centres: Array
    factors: Array


def _arranged(subject: Any, tables: Any, columns_read: _ColumnsRead, function: Callable[..., Any], *rest: Any) -> Any:
    """Put the tables' columns where the padded subject reads them, standardised."""

    def arranged(table: Padded) -> Padded:
        places, centres, factors = columns_read
        columns = (table.columns[places] - centres[:, None]) * factors[:, None]
        return dataclasses.replace(table, columns=columns)

    return function(subject, jax.tree.map(arranged, tables, is_leaf=lambda part: isinstance(part, Padded)), *rest)
