"""Chooses between two kinds of program for rows in memory. They agree to rounding.

shared      padded to widths that formulas have in common, and compiled quickly
optimised   made for this very formula, once the work has repaid its compilation
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core.equations import Problem
from drtl_jax.core.newton import Limits
from drtl_jax.core.solve import Solutions
from drtl_jax.core.types import Pair
from drtl_jax.speed import compiler, parallel, plan
from drtl_jax.speed.common_form import in_common_form
from drtl_jax.speed.compiler import Call, Effort
from drtl_jax.speed.padding import Padded, Read, Tables
from drtl_jax.speed.widths import Widened

_MOST_SHARED_ROWS = 1 << 18  # beyond this, padded copies of the table take too much memory
_PASSES = 5  # that a solver or the sandwich is worth, roughly
_WORTH_VECTORISING = 150_000  # floats in all of a program's passes
_IF_RUN_ONCE = 12  # times as many
_IF_FOR_A_COMPARISON = 30


class Work(NamedTuple):
    """`function(subject, one table or a pair, *rest)`."""

    function: Callable[..., Any]
    subject: Any
    samples: Sequence[Tables]
    rest: tuple[Any, ...] = ()
    share: bool = True  # whether formulas may share the program; the subject must then be a problem or a model
    floats: int | None = None  # that a row takes, if `plan.floats_per_row` cannot tell from the subject
    at_most: int | None = None  # thin each sample to about so many rows
    once: bool = False  # whether an analysis mostly runs it once, where its refits run others many times
    part: int | None = None  # work on just this part of each sample


class _Choice(NamedTuple):
    call: Call
    effort: Effort
    widened: Widened | None = None


def run(work: Work) -> Any:
    """The result, on the host."""
    call, effort, widened = _choose(work, counts=True)
    result = jax.tree.map(np.asarray, compiler.run(call, effort))
    return widened.trim(result) if widened else result


def run_in_parts(work: Work) -> list[Any]:
    """The result for each of a few parts of the rows, side by side. XLA itself would use one core."""
    call, effort, _ = _choose(work, counts=False)
    compiler.program_for(call, effort)  # before the threads, which would each pack the tables
    return parallel.on_threads(lambda number: run(work._replace(part=number)), range(parallel.threads()))


def repays_parts(samples: Sequence[Tables]) -> bool:
    return not can_share(sum(tables.size for tables in samples)) and plan.this_device().is_cpu


def start(work: Work) -> None:
    """Begin to compile what `run` will need."""
    call, effort, _ = _choose(work, counts=False)
    compiler.start(call, effort)


def can_share(rows: int) -> bool:
    return rows <= _MOST_SHARED_ROWS


def _choose(work: Work, counts: bool) -> _Choice:
    rows = sum(tables.size for tables in work.samples)
    floats = work.floats or plan.floats_per_row(work.subject)
    exact = Call.of(work.function, work.subject, _in_blocks(work, floats), *work.rest)
    lost = plan.seconds_lost(rows, floats)
    if not can_share(rows) or compiler.repays_optimising(exact.key, lost, counts and not work.at_most):
        return _Choice(exact, Effort.OPTIMISED)
    if not work.share:
        return _Choice(exact, _quick_effort(work, floats))
    widened = Widened(work.subject)
    floats = plan.floats_per_row(widened.subject)
    tables = _in_blocks(work, floats, widened.reads)
    subject = in_common_form(widened.subject)
    call = Call.of(work.function, subject, tables, *map(widened.pad, work.rest))
    return _Choice(call, _quick_effort(work._replace(subject=subject), floats), widened)


def _quick_effort(work: Work, floats: int) -> Effort:
    """It depends on capacities and padded widths alone, so formulas that share a shape share the effort."""
    is_a_stage = not work.once and any(isinstance(argument, Limits | Solutions) for argument in work.rest)
    passes = _PASSES if is_a_stage else 1
    in_all = passes * floats * sum(tables.capacity for tables in work.samples)
    is_for_a_comparison = isinstance(work.subject, Problem) and not work.subject.method.has_signed_sums
    worth = _WORTH_VECTORISING * (_IF_FOR_A_COMPARISON if is_for_a_comparison else _IF_RUN_ONCE if work.once else 1)
    return Effort.VECTORISED if in_all >= worth else Effort.LEAST


def _in_blocks(work: Work, floats: int, reads: tuple[Read, ...] | None = None) -> Padded | Pair[Padded]:
    device = plan.this_device()
    whole = [sample.exact if reads is None else sample.arranged(reads) for sample in work.samples]
    tables = [plan.in_blocks(table, floats, device) for table in whole]
    if work.at_most:
        tables = [table.thinned(work.at_most) for table in tables]
    if work.part is not None:
        tables = [table.one_of(parallel.threads(), work.part) for table in tables]
    return Pair(*tables) if len(tables) == 2 else tables[0]
