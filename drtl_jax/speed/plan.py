"""One plan of blocks, lanes and batches, from the kind of device and its memory.

A CPU wants blocks that stay in its cache, and a loop that stops at the last real row. An accelerator wants few,
large kernels, and loops of a fixed length: at any other it waits for the host after each trip.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from drtl_jax.core.equations import Problem
from drtl_jax.core.glm import GlmScore
from drtl_jax.core.means import Standardised
from drtl_jax.core.models import Component, Ratio
from drtl_jax.errors import DataError, spelt, worded
from drtl_jax.speed import parallel
from drtl_jax.speed.padding import Padded

_CPU_WORKSPACE = 1 << 18  # floats that the derivatives of one block may take
_CPU_LANES = 64
_FEWEST_ACCELERATOR_LANES = 32
_ACCELERATOR_LANES = 1024
_CPU_BOOTSTRAP_BLOCK = 128  # rows; a chunk's share of a block then stays in the cache
_CPU_ROWS_PER_CHUNK = 1 << 21  # keeps the wait after Ctrl-C to about a second
_MOST_CHUNKS_IN_ONE = 8
_MOST_BATCHES = 64  # for an executor
_FEWEST_BATCHES = 8
_UNKNOWN_MEMORY = 8e9
# Seconds that a program loses by being padded and quickly compiled: for each call, row and float of a row.
_LOST_PER_CALL = 4e-3
_LOST_PER_ROW = 8e-7
_LOST_PER_FLOAT = 2e-9


class Device(NamedTuple):
    is_cpu: bool
    memory: float  # bytes
    copies: int = 1  # how many such devices may be used

    @property
    def workspace(self) -> int:
        """Floats for one block's derivatives. XLA keeps several such arrays at once."""
        return _CPU_WORKSPACE if self.is_cpu else int(self.memory / 8 / 32)


def this_device() -> Device:
    return _kind_of(*parallel.devices())


@functools.cache
def _kind_of(first: Any, *others: Any) -> Device:
    if first.platform == "cpu":
        return Device(True, _UNKNOWN_MEMORY, 1 + len(others))
    return Device(False, (first.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY), 1 + len(others))


def floats_per_row(work: Any) -> int:
    """Roughly what a row takes while a Jacobian is formed, for the problem or model inside `work`."""
    if isinstance(work, Problem | Component | Ratio):
        return _floats_per_row(work)
    parts = jax.tree.leaves(work, is_leaf=lambda part: isinstance(part, Problem | Component | Ratio))
    return max(map(_floats_per_row, parts), default=1)


def _floats_per_row(part: Any) -> int:
    if isinstance(part, Component) and part.patterns > 1:
        return part.patterns * max(1, sum(map(np.size, jax.tree.leaves(part.start))))
    if not isinstance(part, Problem):
        return 1
    if part.raking is not None:
        return _floats_per_row(dataclasses.replace(part, raking=None)) + _floats_per_row(part.imputation)
    score = part.score
    nodes = part.rule.size * part.covariate_model.patterns
    if isinstance(score, GlmScore):
        looked_up = 4 * len(score.scale) if score.table_rows else 0
        return score.coefficients_per_column * nodes * (2 + 2 * len(score.design.products)) + looked_up
    if isinstance(score, Standardised):
        return nodes * score.floats_per_node * len(score.scale) * (2 + len(score.design.products))
    return 4 * nodes + 4 * len(score.to_user) * len(score.scale)  # any other score takes the nodes in turn


def rows_worth_of_tables(problem: Problem) -> int:
    """A score's tables take as much of a replicate's memory as so many rows do."""
    score = problem.score
    return 2 * score.table_rows * (2 + len(score.scale))


def seconds_lost(rows: int, floats: int) -> float:
    """How much longer one call takes as a quickly compiled program than as an optimised one."""
    return _LOST_PER_CALL + rows * (_LOST_PER_ROW + _LOST_PER_FLOAT * floats)


def in_blocks(table: Padded, floats: int, device: Device) -> Padded:
    """The table in the largest blocks that leave room for so many floats a row."""
    if device.is_cpu:
        return table.in_blocks_of(device.workspace // floats)
    tiles = table.capacity & -table.capacity  # the largest power of two that divides it
    return dataclasses.replace(table, block=min(tiles, _power_of_two(device.workspace // floats)), whole=True)


class Chunks(NamedTuple):
    """How bootstrap replicates are run."""

    lanes: int  # side by side on each device, under vmap
    threads: int  # chunks at a time
    batch: int  # replicates in one task of an executor: a whole number of chunks
    block: int  # rows, at most


def chunks(
    replicates: int, rows: int, floats: int, widest: int, memory: float, device: Device, cores: int, shared: bool
) -> Chunks:
    """For tables of `rows` in all, and models of up to `widest` parameters. `shared` work goes to an executor."""

    def megabytes(block: int) -> float:
        return 8 * (3 * rows + 4 * block * (floats + widest) + 8 * widest**2) / 1e6

    block = _power_of_two(min(_CPU_BOOTSTRAP_BLOCK, _CPU_WORKSPACE // floats))
    budget = min(memory, device.memory / 2e6)
    if not budget >= megabytes(block):
        budget_and_remedy = worded(f"memory={memory}. Raise it, or use", f"{budget:,.0f} MB. Use")
        raise DataError(
            f"One replicate needs about {megabytes(block):,.1f} MB, and the budget is {budget_and_remedy} "
            f"{spelt('weights', 'multiplier')}, which refits nothing."
        )
    room = int(budget / megabytes(block))
    if device.is_cpu:
        # A chunk's kernels are too small for XLA to spread over cores, so chunks run side by side.
        threads = min(max(1, cores // device.copies), room)
        in_cache = _CPU_WORKSPACE // (floats * block)
        lanes = _power_of_two(min(_CPU_LANES, in_cache, _CPU_ROWS_PER_CHUNK // rows, room // threads))
    else:
        # Loop trips cost more than lanes do, so the blocks grow first. The lanes then share the replicates evenly.
        while block < rows and megabytes(2 * block) <= budget / _FEWEST_ACCELERATOR_LANES:
            block *= 2
        most = min(_ACCELERATOR_LANES, int(budget / megabytes(block)))
        rounds = max(math.ceil(replicates / (most * device.copies)), _FEWEST_BATCHES if shared else 1)
        threads = 1
        lanes = math.ceil(replicates / (rounds * device.copies))
    at_once = lanes * device.copies
    return Chunks(lanes, threads, at_once * math.ceil(replicates / (at_once * _MOST_BATCHES)), block)


def for_the_models(own: Chunks, of_estimates: Chunks, device: Device) -> Chunks:
    """Chunks of the working models, given their `own` plan. Each is a whole number of those of the estimates.

    A CPU keeps to that plan if it can, so that a score which needs narrow chunks shares the models' program.
    """
    if not device.is_cpu or device.copies > 1:
        return of_estimates
    lanes = min(max(own.lanes, of_estimates.lanes), _MOST_CHUNKS_IN_ONE * of_estimates.lanes)
    return Chunks(lanes, of_estimates.threads, lanes * math.ceil(of_estimates.batch / lanes), own.block)


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1
