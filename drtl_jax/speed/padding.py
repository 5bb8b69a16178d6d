"""Rows as a padded table that a compiled program visits in blocks.

A table's capacity is one of a few bucket sizes, and its true size is data, so a sample of another size reuses the
compiled program and the padding costs no time.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Count

T = TypeVar("T")
SMALLEST_CAPACITY = 2048
_ROWS_FOR_THREADS = 200_000
_MOST_ARRANGEMENTS = 3
_LONG_BLOCK = 1024  # rows


class Route(NamedTuple):
    """Which blocks a sum visits. It is data, so a part or a rough sum needs no program of its own."""

    stride: Count = 1  # one block in so many, for a quick and rough sum
    part: Count = 0  # which of so many `parts`, that take the blocks in turn, this is
    parts: Count = 1


_EVERY_BLOCK = Route(*np.array(Route()))


@pytree
class Padded:
    """A sample inside a program. Weights sum to one, and are zero on padding."""

    columns: Array
    x: Array
    weights: Array
    size: Count
    block: int = static()
    whole: bool = static(default=False)  # visit the padding too, so that the loop has a fixed length
    route: Route | None = None  # without one, the program can only visit every block

    @property
    def capacity(self) -> int:
        return int(self.weights.shape[-1])

    def reweighted(self, weights: Array) -> Self:
        return dataclasses.replace(self, weights=weights)

    def thinned(self, rows: int) -> Self:
        """About `rows` of the rows, from blocks spread over the table."""
        stride = np.int64(max(1, int(self.size) // rows))
        return self if self.whole else dataclasses.replace(self, route=_EVERY_BLOCK._replace(stride=stride))

    def one_of(self, parts: int, part: int) -> Self:
        return dataclasses.replace(self, route=_EVERY_BLOCK._replace(part=np.int64(part), parts=np.int64(parts)))

    def in_long_blocks(self) -> "Padded":
        """For a program whose work on a row is so light that a trip of its loop costs more than the padding does."""
        return Padded(self.columns, self.x, self.weights, self.size, _LONG_BLOCK)

    def in_blocks_of(self, rows: int) -> Self:
        """Use smaller blocks, rounded down to a power of two so that they tile the table."""
        return self if rows >= self.block else dataclasses.replace(self, block=1 << max(rows, 1).bit_length() - 1)

    def _block_at(self, first: Count) -> Block:
        columns, x, weights = (
            lax.dynamic_slice_in_dim(array, first, self.block, -1, allow_negative_indices=False)
            for array in (self.columns, self.x, self.weights)
        )
        return Block(columns, x, weights * self.route.stride if self.route else weights, first)

    def visit(self, body: Callable[[Block, T], T], state: T) -> T:
        stride, part, parts = Route() if self.whole or not self.route else self.route
        span = self.block * stride * parts
        start = self.block * part
        count = self.capacity // self.block if self.whole else lax.div(self.size - start + span - 1, span)

        def visit_one(index: Count, state: T) -> T:
            return body(self._block_at(start + index * span), state)

        result: T = lax.fori_loop(0, count, visit_one, state)
        return result

    def _traced_once(self, function: Callable[[Block], T]) -> tuple[Callable[[Block], T], Any]:
        """The function and the shapes of its result, which the loop must know beforehand."""
        program = jax.jit(lambda block: function(block))
        return program, program.eval_shape(jax.eval_shape(lambda: self._block_at(jnp.zeros((), int))))

    def sum(self, summand: Callable[[Block], T]) -> T:
        part, shapes = self._traced_once(summand)
        zeros: T = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return self.visit(lambda block, total: jax.tree.map(jnp.add, total, part(block)), zeros)

    def collect(self, per_row: Callable[[Block], T]) -> T:
        """Gather per-row values into arrays of (…, capacity)."""
        values, shapes = self._traced_once(per_row)

        def write(block: Block, out: T) -> T:
            def into(whole: Array, part: Array) -> Array:
                return lax.dynamic_update_slice_in_dim(whole, part, block.first, -1)

            written: T = jax.tree.map(into, out, values(block))
            return written

        # XLA would share plain zeros between the samples, and then copy them for each.
        zeros = 0 * lax.stop_gradient(self.weights)
        blank: T = jax.tree.map(lambda leaf: jnp.broadcast_to(zeros, (*leaf.shape[:-1], self.capacity)), shapes)
        return self.visit(write, blank)


class Read(NamedTuple):
    """A column that a program reads: one of the table's, centred and scaled, or a constant."""

    place: int | None
    centre: float = 0.0
    scale: float = 1.0


ZEROS = Read(None)
ONES = Read(None, centre=-1.0)


class Tables:
    """A sample's padded copies, each made when it is first needed."""

    def __init__(self, columns: Sequence[Array], x: Sequence[Array], weights: np.ndarray) -> None:
        self._columns = columns
        self._x = x
        self._weights = weights
        self._arranged: dict[tuple[Read, ...], Padded] = {}
        self.size = len(weights)
        self.capacity = capacity_for(len(weights))

    @functools.cached_property
    def exact(self) -> Padded:
        return pack(self._columns, self._x, self._weights)

    def arranged(self, reads: tuple[Read, ...]) -> Padded:
        """With just these columns, in this order. The last few such copies are kept."""
        known = self._arranged
        if reads not in known:
            columns = [
                -centre if place is None else (self._columns[place] - centre) * (1 / scale)
                for place, centre, scale in reads
            ]
            known = dict(list(known.items())[1 - _MOST_ARRANGEMENTS :]) | {reads: pack(columns, self._x, self._weights)}
            self._arranged = known  # replaced whole, as other threads may be reading it
        return known[reads]


def capacity_for(rows: int) -> int:
    """Buckets grow fourfold while memory is no concern, then by at most a quarter."""
    if rows > 1 << 17:
        step = 1 << (rows - 1).bit_length() - 3
        return -(-rows // step) * step
    capacity = SMALLEST_CAPACITY
    while capacity < rows:
        capacity *= 4
    return capacity


def pack(
    columns: Sequence[Array | float], x: Sequence[Array], weights: np.ndarray, total: float = 0, capacity: int = 0
) -> Padded:
    """Copy NumPy columns into a padded table on the device. Part of a sample is given the `total` weight of all."""
    size = len(weights)
    capacity = capacity or capacity_for(size)
    block = _LONG_BLOCK if capacity > SMALLEST_CAPACITY else 256

    def fill(column: np.ndarray, part: Array | float) -> None:
        if isinstance(part, float) and not part:
            return
        column[:size] = part
        column[size:] = column[0]  # padding repeats a real row: a zero weight does not stop a NaN

    parts = [*columns, *x]
    table = _aligned_zeros(len(parts) + 1, capacity)
    if size > _ROWS_FOR_THREADS:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(fill, table, parts))
    else:
        list(map(fill, table, parts))
    padded = table[-1]
    np.divide(weights, total or weights.sum(), out=padded[:size])
    sample = Padded(table[: len(columns)], table[len(columns) : -1], padded, np.int64(size), block, route=_EVERY_BLOCK)
    if capacity == SMALLEST_CAPACITY:
        return sample
    with jax.enable_x64(True):
        on_device = jax.device_put({"columns": sample.columns, "x": sample.x, "weights": padded}, may_alias=True)
    return dataclasses.replace(sample, **on_device)


def pad(columns: Array, x: Array, weights: Array, on_cpu: bool) -> Padded:
    """As `pack`, for arrays that may be traced and differentiated. Reverse mode needs a loop of fixed length."""
    block = min(capacity_for(len(weights)) // 8, 1024 if on_cpu else 1 << 15)
    extra = -len(weights) % block
    columns, x = (
        jnp.pad(array, ((0, 0), (0, extra)), mode="edge" if len(array) else "constant") for array in (columns, x)
    )
    return Padded(columns, x, jnp.pad(weights / weights.sum(), (0, extra)), len(weights), block, whole=True)


def _aligned_zeros(columns: int, length: int) -> np.ndarray:
    # The CPU backend shares memory that is aligned to 64 bytes, and copies any other.
    memory = np.zeros(columns * length + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + columns * length].reshape(columns, length)
