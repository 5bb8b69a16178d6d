"""Samples as padded tables, visited in blocks that fit the cache.

Rows lie along the last axis. A table's capacity is one of a few bucket sizes, and its true size is data,
so a sample of another size reuses the compiled program and the padding costs no time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from drtl_jax.core.tree import Array, pytree, static

T = TypeVar("T")
SMALLEST_CAPACITY = 2048


class Block(NamedTuple):
    columns: Array  # (columns, rows): everything observed in both samples, in the user's units
    x: Array  # (missing covariates, rows); None in the target
    weights: Array  # (rows,)
    first: Array  # position of the first row in its sample


@pytree
class Sample:
    """One sample. Weights sum to one, and are zero on padding."""

    columns: Array
    x: Array
    weights: Array
    size: Array  # None visits the whole table, in a loop that reverse mode can differentiate
    block: int = static()
    stride: Array = 1  # visit every so-manyth block, for a quick and rough sum

    @property
    def capacity(self) -> int:
        return int(self.weights.shape[-1])

    def reweighted(self, weights: Array) -> "Sample":
        return dataclasses.replace(self, weights=weights)

    def thinned(self, rows: int) -> "Sample":
        """About `rows` of the rows, from blocks spread over the table."""
        return dataclasses.replace(self, stride=np.int64(max(1, self.capacity // rows)))

    def in_blocks_of(self, rows: int) -> "Sample":
        """Use smaller blocks, rounded down to a power of two so that they tile the table."""
        return dataclasses.replace(self, block=min(self.block, 1 << max(rows, 1).bit_length() - 1))

    def visit(self, body: Callable[[Block, T], T], state: T) -> T:
        def step(index: Array, state: T) -> T:
            first = index * span
            columns, x, weights = jax.tree.map(
                lambda a: lax.dynamic_slice_in_dim(a, first, self.block, -1, allow_negative_indices=False),
                (self.columns, self.x, self.weights),
            )
            return body(Block(columns, x, weights * self.stride, first), state)

        rows, span = (self.capacity, self.block) if self.size is None else (self.size, self.block * self.stride)
        return lax.fori_loop(0, lax.div(rows + span - 1, span) if self.size is not None else rows // span, step, state)

    def sum(self, part: Callable[[Block], T], start: T) -> T:
        """Add `part` of every block to `start`."""
        return self.visit(lambda block, total: jax.tree.map(jnp.add, total, part(block)), start)

    def collect(self, values: Callable[[Block], Array], shape: tuple[int, ...] = ()) -> Array:
        """Gather per-row values, each of `shape`, into an array of (*shape, capacity)."""

        def write(block: Block, out: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(out, values(block), block.first, -1)

        # XLA would share plain zeros between the samples, and then copy them for each.
        return self.visit(write, jnp.broadcast_to(0 * lax.stop_gradient(self.weights), (*shape, self.capacity)))


def capacity_for(rows: int) -> int:
    """Buckets grow fourfold while memory is no concern, then by at most a quarter."""
    if rows > 1 << 17:
        step = 1 << (rows - 1).bit_length() - 3
        return -(-rows // step) * step
    capacity = SMALLEST_CAPACITY
    while capacity < rows:
        capacity *= 4
    return capacity


def block_for(capacity: int) -> int:
    # An accelerator wants few, large kernels; a CPU wants blocks that stay in its cache.
    if jax.default_backend() != "cpu":
        return min(capacity, 1 << 15)
    return min(capacity // 8, 1024)


def pack(columns: Sequence[Array], x: Sequence[Array] | None, weights: Array) -> Sample:
    """Copy NumPy columns into a padded table on the device."""
    size = len(weights)
    capacity = capacity_for(size)
    block = block_for(capacity)

    def table(parts: Sequence[Array]) -> Array:
        out = _aligned_zeros(len(parts), capacity)
        for line, part in zip(out, parts, strict=True):
            line[:size] = part
        # Padding repeats a real row: a zero weight does not stop a NaN.
        out[:, size : size + -size % block] = out[:, :1]
        return out

    padded = _aligned_zeros(1, capacity)[0]
    np.divide(weights, weights.sum(), out=padded[:size])
    sample = Sample(table(columns), None if x is None else table(x), padded, np.int64(size), block, np.int64(1))
    return sample if capacity == SMALLEST_CAPACITY else jax.device_put(sample, may_alias=True)


def pad(columns: Array, x: Array, weights: Array) -> Sample:
    """As `pack`, for arrays that may be traced and differentiated."""
    block = block_for(capacity_for(len(weights)))
    extra = -len(weights) % block
    columns, x = jax.tree.map(lambda a: jnp.pad(a, ((0, 0), (0, extra)), mode="edge"), (columns, x))
    return Sample(columns, x, jnp.pad(weights / weights.sum(), (0, extra)), None, block)


def _aligned_zeros(lines: int, length: int) -> Array:
    # The CPU backend shares memory that is aligned to 64 bytes, and copies any other.
    memory = np.zeros(lines * length + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + lines * length].reshape(lines, length)


def per_point(function: Callable[..., Any], *arrays: Array) -> Any:
    """Apply a function of one observation over the last two axes, (nodes, rows), of its arguments.

    An axis of length one is broadcast, so what does not vary over it is computed once.
    """

    def over_last(inner: Callable[..., Any]) -> Callable[..., Any]:
        def mapped(*args: Array) -> Any:
            length = max(a.shape[-1] for a in args)
            axes = [-1 if a.shape[-1] == length else None for a in args]
            args = tuple(a if axis else a[..., 0] for a, axis in zip(args, axes, strict=True))
            return jax.vmap(inner, axes, -1)(*args)

        return mapped

    return over_last(over_last(function))(*arrays)
