"""Small dense products, and solves without LAPACK.

Batched LAPACK calls that overlap can deadlock JAX 0.10 on a CPU, and all of the core runs under `vmap`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from drtl_jax.core.tree import in_one_piece
from drtl_jax.core.types import Array, Matrix, Vector

SINGULAR = 1e-14
_MOST_IN_ONE_LOOP = 12  # sums; a matrix product is quicker at more


@jax.custom_jvp
def sums(terms: list[Float[Array, "values rows"]]) -> list[Float[Array, "values"]]:
    """Each array's sums over the rows. They are taken in one loop, which keeps none of the arrays in memory."""
    return list(lax.reduce(terms, [0.0] * len(terms), lambda left, right: list(map(lax.add, left, right)), (1,)))


sums.defjvp(lambda terms, changes: (sums(*terms), [change.sum(axis=1) for change in changes[0]]))


def inner_products(left: Float[Array, "left rows"], right: Float[Array, "right rows"]) -> Float[Array, "left right"]:
    """left · rightᵀ. For a few columns, the library's matrix product would spend most of its time on copies."""
    if not 0 < len(right) <= _MOST_IN_ONE_LOOP:
        return left @ right.T
    return jnp.stack(sums([left * column[None] for column in right]), axis=1)


@in_one_piece
def solve(
    matrix: Matrix, right: Float[Array, "parameters *sides"], held: Vector | None = None
) -> Float[Array, "parameters *sides"]:
    """Gauss–Jordan elimination with row scaling and partial pivoting. NaN where the matrix is singular.

    Where `held` is 1, the row and column are the identity's, and need no step.
    """
    size = len(matrix)
    index = jnp.arange(size)
    scale = lax.stop_gradient(jnp.abs(matrix).max(axis=1, keepdims=True))
    table = jnp.concatenate([matrix, right.reshape(size, -1)], axis=1) / scale
    floor = SINGULAR * jnp.abs(table[:, :size]).max(axis=0)

    def eliminate(step: Array, table: Array) -> Array:
        column = table[:, step]
        best = jnp.argmax(jnp.where(index >= step, jnp.abs(column), -1.0))
        lead = table[best]
        pivot = jnp.where(jnp.abs(lead[step]) > floor[step], lead[step], jnp.nan)
        table = jnp.where((index == best)[:, None], table[step][None], table)
        lead = (lead / pivot)[None]
        return jnp.where((index == step)[:, None], lead, table - table[:, step][:, None] * lead)

    if held is None:
        return lax.fori_loop(0, size, eliminate, table)[:, size:].reshape(right.shape)

    def after(step: Array | int) -> Array:
        return jnp.where((index > step) & (held == 0), index, size).min()

    def advance(state: tuple[Array, Array]) -> tuple[Array, Array]:
        step, table = state
        return after(step), eliminate(step, table)

    first: tuple[Array, Array] = after(-1), table
    _, eliminated = lax.while_loop(lambda state: state[0] < size, advance, first)
    return eliminated[:, size:].reshape(right.shape)


def inverse(matrix: Matrix) -> Matrix:
    return solve(matrix, jnp.eye(len(matrix)))


def triangular_inverse(lower: Matrix) -> Matrix:
    """Invert a lower-triangular matrix by its finite Neumann series, in log2(size) products."""
    if len(lower) == 1:
        return 1 / lower
    diagonal = jnp.diagonal(lower)
    identity = jnp.eye(len(lower))
    power = -jnp.tril(lower, -1) / diagonal[:, None]
    series = identity
    for _ in range((len(lower) - 1).bit_length()):
        series = series + series @ power
        power = power @ power
    return series / diagonal[None]
