"""The design row as a function of the missing covariates."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Points, TableColumns

Values = Float[Array, "*_points"]  # of one column, at any points
Lines = Float[Array, "_columns *_points"]


@runtime_checkable
class Factor(Protocol):
    """A part of a term that involves X, such as `sleep`, `np.log(crp)` or `C(smoking)`."""

    def __call__(self, x: Lines, columns: Lines) -> Sequence[Values]: ...


@pytree
class Covariate:
    """A missing covariate as it is."""

    index: int = static()

    def __call__(self, x: Lines, columns: Lines) -> Sequence[Values]:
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
    factors: tuple[Factor, ...] = ()
    linear: bool = static(default=True)  # every product is linear in x
    uniform: bool = static(default=True)  # no product involves Z
    jumps: bool = static(default=False)  # some product is a step function of x

    @property
    def size(self) -> int:
        return len(self.stored) + len(self.products)

    def z_part(self, columns: TableColumns, standardise: bool = True) -> Float[Array, "stored #rows"]:
        count, raw = len(self.stored), take(columns, self.stored)
        return (raw - self.centre[:count, None]) * (1 / self.scale[:count, None]) if standardise else raw

    def x_part(
        self, x: Points, columns: TableColumns, standardise: bool = True
    ) -> Float[Array, "products #nodes #rows"]:
        values = [factor(x, columns[:, None]) for factor in self.factors]

        def evaluate(product: Product) -> Array:
            value = functools.reduce(operator.mul, (values[factor][at] for factor, at in product.parts))
            return value if product.multiplier is None else value * columns[product.multiplier][None]

        raw = x if self._is_plain(len(x)) else jnp.stack(jnp.broadcast_arrays(*map(evaluate, self.products)))
        centre, scale = (a[len(self.stored) :, None, None] for a in (self.centre, self.scale))
        return (raw - centre) * (1 / scale) if standardise else raw

    def _is_plain(self, count: int) -> bool:
        """Whether the products are just the covariates in order, which saves taking them apart."""
        indices = [factor.index if isinstance(factor, Covariate) else None for factor in self.factors]
        return indices == list(range(count)) and self.products == tuple(Product(((at, 0),)) for at in range(count))

    def __call__(self, x: Points, columns: TableColumns, standardise: bool = True) -> Float[Array, "size #nodes #rows"]:
        """The whole row, with one node if it does not depend on x."""
        z = self.z_part(columns, standardise)[:, None]
        return join(z, self.x_part(x, columns, standardise)) if self.products else z


def take(table: Float[Array, "_all rows"], lines: tuple[int, ...]) -> Float[Array, "taken rows"]:
    first = min(lines, default=0)
    in_order = lines == tuple(range(first, first + len(lines)))
    return table[first : first + len(lines)] if in_order else table[np.array(lines)]  # a slice costs nothing


def join(*parts: Array) -> Array:
    """Concatenate on the first axis, broadcasting the others."""
    rest = jnp.broadcast_shapes(*(part.shape[1:] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), *rest)) for part in parts])


def to_user_units(design: Design, intercept: bool) -> Float[Array, "size size"]:
    """The matrix that takes coefficients of standardised columns to those of the user's columns."""
    shift = -design.centre * intercept
    identity = np.eye(design.size)
    return (identity + identity[:, :1] * shift[None]) / design.scale[None]
