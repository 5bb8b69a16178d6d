"""How objects cross into compiled code: arrays as leaves, everything else as a cache key."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer

from drtl_jax.core.types import Array, PyTree, Vector

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field that shapes the compiled program, so that a new value compiles anew."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that JAX can pass through `jit` and `vmap`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def in_one_piece(function: F) -> F:
    """Trace the function once for each shape of its arguments, and compile it whole even where `jit` is off.

    The core runs without `jit` on samples that are not in memory, and JAX would then compile each operation by itself.
    """
    compiled = jax.jit(function, inline=True)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with jax.disable_jit(False):
            return compiled(*arguments)

    return cast(F, call)


def stored(values: Array) -> Array:
    """The same values, computed in a loop of their own. XLA would merge it into loops that it cannot vectorise."""
    return lax.optimization_barrier(values) if is_traced(values) else values


@jax.custom_jvp
def exp(values: Array) -> Array:
    """`jnp.exp`, kept from writing over its argument. A CPU runs a loop that does so at a third of the speed."""
    values = stored(values)
    result, _ = lax.optimization_barrier((jnp.exp(values), values))
    return result


exp.defjvps(lambda change, result, _: change * result)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def flatten(tree: PyTree) -> Vector:
    """All parameters in one vector. Concrete ones stay in NumPy, which compiles nothing."""
    xp: Any = jnp if is_traced(tree) else np
    return xp.concatenate([np.zeros(0), *(xp.ravel(leaf) for leaf in jax.tree.leaves(tree))])


def unflatten(vector: Vector, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = []
    first = 0
    for leaf in leaves:
        parts.append(vector[first : first + np.size(leaf)].reshape(np.shape(leaf)))
        first += np.size(leaf)
    return jax.tree.unflatten(structure, parts)


@pytree
class Bundle:
    """Many small arrays as one for each dtype, which is much quicker to hand to a program or to bring back.

    `xp` is NumPy on the host, and `jax.numpy` inside the program.
    """

    values: dict[str, Array]  # by the dtype's letter
    structure: Any = static()
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = static()  # each array's letter and shape

    @classmethod
    def of(cls, tree: PyTree, xp: Any = np) -> "Bundle":
        leaves, structure = jax.tree.flatten(tree)
        by_dtype: dict[str, list[Array]] = {}
        shapes = []
        for array in map(xp.asarray, leaves):
            by_dtype.setdefault(array.dtype.char, []).append(array)
            shapes.append((array.dtype.char, array.shape))
        values = {letter: xp.concatenate(arrays, axis=None) for letter, arrays in by_dtype.items()}
        return cls(values, structure, tuple(shapes))

    def opened(self, xp: Any = np) -> PyTree:
        values = {letter: xp.asarray(joined) for letter, joined in self.values.items()}
        ends = dict.fromkeys(values, 0)
        leaves = []
        for letter, shape in self.shapes:
            start = ends[letter]
            ends[letter] += math.prod(shape)
            leaves.append(values[letter][start : ends[letter]].reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)
