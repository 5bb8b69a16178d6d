"""The regression to estimate: a score φ, summed over weighted points.

The solver sees parameters and equations of order one: β = to_user · params, and the equations are
to_userᵀ · Σ φ / scale.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import links
from drtl_jax.core.design import Design
from drtl_jax.core.rows import Block, per_point
from drtl_jax.core.tree import Array, UserCode, pytree, static


@pytree
class GlmScore:
    """The paper's φ = row · (y − g(row·β))."""

    design: Design
    to_user: Array
    scale: Array
    link: links.Link = static()
    outcome: int = static()  # columns of the table
    offset: int | None = static(default=None)

    def total(self, params: Array, x: Array, block: Block, weights: Array) -> Array:
        """Σ weight · φ over points x of (missing covariates, nodes, rows) and weights of (nodes, rows)."""
        z, x_part = self.design.z_part(block.columns), self.design.x_part(x, block.columns)
        index = self._index(params, z, x_part, block)
        residual = weights * (block.columns[self.outcome][None] - links.inverse(self.link)(index))
        return jnp.concatenate([z @ residual.sum(axis=0), jnp.tensordot(x_part, residual)]) / self.scale

    def normal_total(
        self, params: Array, mean: Array, root: Array, block: Block, weights: Array, refinement: Array
    ) -> Array:
        """Σ weight · E φ for X = mean + root · N(0, I) and a row that is linear in X: the tuned path.

        The index u is then normal, and Stein's lemma gives E[row g(u)] = E row · E g + Cov(row, u) · E g′.
        `mean` is (p, 1, rows), and `root` is (p, p, 1, rows) or (p, p, 1, 1).
        """
        z, x_part = self.design.z_part(block.columns), self.design.x_part(mean, block.columns)
        loadings = self._loadings(root, block)
        spread = jnp.tensordot(params[len(z) :], loadings, 1)
        covariance = (loadings * spread[None]).sum(axis=1)
        index = self._index(params, z, x_part, block)[0]
        g, slope = links.smoothed(self.link, index, (spread**2).sum(axis=0), refinement)
        residual, slope = weights * (block.columns[self.outcome] - g), weights * slope
        stein = covariance[:, 0] * (slope.sum()) if covariance.shape[1] == 1 else covariance @ slope
        return jnp.concatenate([z @ residual, x_part[:, 0] @ residual - stein]) / self.scale

    def _index(self, params: Array, z: Array, x_part: Array, block: Block) -> Array:
        index = params[: len(z)] @ z
        if self.offset is not None:
            index += block.columns[self.offset]
        return index[None] + jnp.tensordot(params[len(z) :], x_part, 1)

    def _loadings(self, root: Array, block: Block) -> Array:
        """How each product moves with each standard normal, (products, p, rows or 1)."""
        columns = block.columns[:, :1] if self.design.uniform else block.columns

        def moved_by(direction: Array) -> Array:
            origin = jnp.zeros_like(direction)
            return jax.jvp(lambda x: self.design.x_part(x, columns), (origin,), (direction,))[1][:, 0]

        return jax.vmap(moved_by, 1, 1)(root)


@pytree
class UserScore:
    """Any `score(beta, y, row)`. It sees the user's units and the user's order of columns."""

    design: Design
    to_user: Array
    scale: Array
    function: UserCode[Callable[..., Array]] = static()
    order: tuple[int, ...] = static()  # the design's position of each of the user's columns
    outcome: int = static()
    offset: int | None = static(default=None)

    def values(self, beta: Array, x: Array, block: Block) -> Array:
        """φ at every point, (parameters, nodes, rows)."""
        score = self.function.get()
        row = self.design(x, block.columns, standardise=False)[np.array(self.order)]
        observed = [block.columns[at][None] for at in (self.outcome, self.offset) if at is not None]
        return per_point(lambda *point: call_score(score, beta, *point), row, *observed)

    def total(self, params: Array, x: Array, block: Block, weights: Array) -> Array:
        values = self.values(self.to_user @ params, x, block)
        return jnp.tensordot(values, weights) @ self.to_user / self.scale


def call_score(score: Callable[..., Array], beta: Array, row: Array, y: Array, offset: Array = None) -> Array:
    value = score(beta, y, row) if offset is None else score(beta, y, row, offset=offset)
    return jnp.asarray(value, dtype=float)


Estimand = GlmScore | UserScore
