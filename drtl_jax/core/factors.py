"""Factors that transform X, as JAX functions that can be evaluated under the integral."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from drtl_jax.core.design import Columns, FunctionOfX, Values
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array

FUNCTIONS: dict[str, Any] = {
    "np": jnp,
    "I": lambda value: value,
    "abs": jnp.abs,
    "exp10": lambda value: 10.0**value,
    "float": float,
    "int": int,
    **{name: getattr(jnp, name) for name in ("log", "log2", "log10", "exp", "exp2")},
}


@pytree
class Piecewise:
    """Piecewise polynomials: a spline basis, a polynomial basis, or a centring."""

    breaks: Float[Array, "pieces-1"]
    origins: Float[Array, "pieces"]  # each polynomial is in (value − origin) / width
    widths: Float[Array, "pieces"]
    coefficients: Float[Array, "columns powers pieces"]  # the highest power first
    periodic: bool = static(default=False)

    def __call__(self, value: Array) -> list[Values]:
        if self.periodic:
            value = self.breaks[0] + (value - self.breaks[0]) % (self.breaks[-1] - self.breaks[0])
        piece = jnp.searchsorted(self.breaks, value, side="right", method="compare_all") if len(self.breaks) else 0
        local = (value - jnp.asarray(self.origins)[piece]) / jnp.asarray(self.widths)[piece]
        columns = []
        for powers in jnp.asarray(self.coefficients):
            total = powers[0][piece]
            for coefficient in powers[1:]:
                total = total * local + coefficient[piece]
            columns.append(total)
        return columns


@pytree
class Expression:
    """Code from the formula, rewritten to read `x`, some `stored` columns of the table, and `pieces`."""

    code: str = static()
    pieces: tuple[Piecewise, ...] = ()
    stored: tuple[int, ...] = static(default=())

    def __call__(self, x: Columns, columns: Columns) -> Sequence[Values]:
        stored = [columns[index] for index in self.stored]
        value = eval(self.code, FUNCTIONS | {"x": x, "stored": stored, "pieces": self.pieces})
        return [jnp.asarray(column, float) for column in (value if isinstance(value, list) else [value])]


@pytree
class Held:
    """A factor held constant in a slope. Its derivative may be infinite, as that of √x is at 0, and 0 · ∞ is NaN."""

    factor: FunctionOfX

    def __call__(self, x: Columns, columns: Columns) -> Sequence[Values]:
        return self.factor(lax.stop_gradient(x), lax.stop_gradient(columns))


@pytree
class Lookup:
    """A categorical factor: the coding in `table` of each level of `key`, and NaN for any other value."""

    key: Expression
    levels: Float[Array, "levels"]
    table: Float[Array, "columns levels"]

    def __call__(self, x: Columns, columns: Columns) -> Sequence[Values]:
        (value,) = self.key(x, columns)
        level = jnp.searchsorted(self.levels, value, method="compare_all").clip(max=len(self.levels) - 1)
        known = jnp.asarray(self.levels)[level] == value
        return [jnp.where(known, column[level], jnp.nan) for column in jnp.asarray(self.table)]
