"""The design row as a function of the missing covariates."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from drtl_jax.core import linalg
from drtl_jax.core.scales import Scales
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, PerRow, Points, TableColumns

Values = Float[Array, "*_points"]  # of one column, at any points
Columns = Float[Array, "_columns *_points"]


@runtime_checkable
class FunctionOfX(Protocol):
    """A part of a term that involves X, such as `sleep`, `np.log(crp)` or `C(smoking)`."""

    def __call__(self, x: Columns, columns: Columns) -> Sequence[Values]: ...


@pytree
class Covariate:
    """A missing covariate as it is."""

    index: int = static()

    def __call__(self, x: Columns, columns: Columns) -> Sequence[Values]:
        return [x[self.index]]


class Product(NamedTuple):
    """A design column that involves X."""

    parts: tuple[tuple[int, int], ...]  # (factor, which of its columns)
    multiplier: int | None = None  # the table column that holds the part free of X


@pytree
class Design:
    """Stored columns, then products that involve X; `centre` and `scale` follow that order."""

    centre: Float[Array, "size"]
    scale: Float[Array, "size"]
    stored: tuple[int, ...] = static()
    products: tuple[Product, ...] = static(default=())
    factors: tuple[FunctionOfX, ...] = ()
    linear: bool = static(default=True)  # every product is linear in x, taken on its `scales`
    linear_by_pattern: bool = static(default=True)  # the same, but for products of discrete covariates alone
    uniform: bool = static(default=True)  # no product involves Z
    jumps: bool = static(default=False)  # some product is a step function of x
    scales: Scales = static(default=())
    standardised: bool = static(default=False)  # the table holds the stored columns centred and scaled already
    half_empty: Bool[Array, ""] | None = None  # whether the later half of the stored columns is zero, in a bootstrap

    @property
    def size(self) -> int:
        return len(self.stored) + len(self.products)

    def z_part(self, columns: TableColumns, standardise: bool = True) -> Float[Array, "stored #rows"]:
        count = len(self.stored)
        raw = take(columns, self.stored)
        if self.standardised or not standardise:
            return raw
        return (raw - self.centre[:count, None]) * (1 / self.scale[:count, None])

    def cross_products(
        self, z: Float[Array, "_z rows"], weights: PerRow, others: Float[Array, "_others rows"]
    ) -> tuple[Float[Array, "_z _z"], Float[Array, "_others _z"]]:
        """z · diag(weights) · zᵀ and others · zᵀ. `z` ends with the stored columns."""
        if self.half_empty is None:
            products = linalg.inner_products(jnp.concatenate([others, z * weights[None]]), z)
            return products[len(others) :], products[: len(others)]

        def without_the_last(count: int) -> tuple[Array, Array]:
            # Bootstrap replicates differ only in their weights, so they share the products of pairs of columns.
            kept = z[: len(z) - count]
            first, second = np.tril_indices(len(kept))
            pair = np.zeros((len(kept), len(kept)), int)
            pair[first, second] = pair[second, first] = np.arange(len(first))
            products = ((kept[first] * kept[second]) @ weights)[pair]
            return jnp.pad(products, (0, count)), jnp.pad(others @ kept.T, ((0, 0), (0, count)))

        half = len(self.stored) // 2
        return lax.cond(self.half_empty, lambda: without_the_last(half), lambda: without_the_last(0))

    def x_part(
        self, x: Points, columns: TableColumns, standardise: bool = True
    ) -> Float[Array, "products #nodes #rows"]:
        if not self.products:
            return x[:0]
        values = [factor(x, columns[:, None]) for factor in self.factors]

        def evaluate(run: list[Product]) -> Array:
            """Neighbouring products that differ only in their multipliers."""
            value = functools.reduce(operator.mul, (values[factor][column] for factor, column in run[0].parts))[None]
            multipliers = tuple(product.multiplier for product in run if product.multiplier is not None)
            return value * take(columns, multipliers)[:, None] if multipliers else value

        runs = itertools.groupby(self.products, lambda product: (product.parts, product.multiplier is None))
        raw = x if self._is_plain(len(x)) else join(*(evaluate(list(run)) for _, run in runs))
        centre = self.centre[len(self.stored) :, None, None]
        scale = self.scale[len(self.stored) :, None, None]
        return (raw - centre) * (1 / scale) if standardise else raw

    def _is_plain(self, count: int) -> bool:
        """Whether the products are just the covariates in order, which saves taking them apart."""
        indices = [factor.index if isinstance(factor, Covariate) else None for factor in self.factors]
        one_each = tuple(Product(((index, 0),)) for index in range(count))
        return indices == list(range(count)) and self.products == one_each

    def __call__(self, x: Points, columns: TableColumns, standardise: bool = True) -> Float[Array, "size #nodes #rows"]:
        """The whole row, with one node if it does not depend on x."""
        z = self.z_part(columns, standardise)[:, None]
        return join(z, self.x_part(x, columns, standardise)) if self.products else z


def take(table: Float[Array, "_all rows"], indices: tuple[int, ...]) -> Float[Array, "taken rows"]:
    """Some columns of a table. They are taken as slices, which cost nothing, where a gather would copy."""
    starts = [position for position, index in enumerate(indices) if position == 0 or index != indices[position - 1] + 1]
    runs = itertools.pairwise([*starts, len(indices)])
    slices = [table[indices[start] : indices[end - 1] + 1] for start, end in runs]
    return join(*slices) if slices else table[:0]


def join(*parts: Array) -> Array:
    """Concatenate on the first axis, broadcasting the others."""
    if len(parts) == 1:
        return parts[0]
    rest = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *rest)) for part in parts])


def to_user_units(design: Design, intercept: bool) -> Float[Array, "size size"]:
    """The matrix that takes coefficients of standardised columns to those of the user's columns."""
    shift = -design.centre * (1.0 if intercept else 0.0)
    identity = np.eye(design.size)
    return (identity + identity[:, :1] * shift[None]) / design.scale[None]
