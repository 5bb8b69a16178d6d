"""The regression to estimate: its score φ, for each row of a block.

The solver sees parameters and equations of order one: β = to_user · params, and the equations are
to_userᵀ · Σ φ / scale. Both estimands work in three steps, so that the GLM can leave Z out of the middle one:

    locate     from the parameters to what a row's score depends on
    terms      from there to per-row terms, which may be weighted and added
    total      from the terms to the block's share of the equations (`rows` keeps the rows apart)

Points x are (missing covariates, nodes, rows), and their masses (nodes, rows).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import links, newton
from drtl_jax.core.design import Design
from drtl_jax.core.newton import Linearised
from drtl_jax.core.rows import Block, per_point
from drtl_jax.core.tree import Array, UserCode, pytree, static


@pytree
class GlmScore:
    """The paper's φ = row · (y − g(row·β)). Its terms are the residual, and the X columns times it."""

    design: Design
    to_user: Array
    scale: Array
    link: links.Link = static()
    outcome: int = static()  # columns of the table
    offset: int | None = static(default=None)

    def locate(self, params: Array, block: Block) -> tuple[Array, Array]:
        """Z's part of each row's index, and the slopes of the X columns."""
        z = self.design.z_part(block.columns)
        offset = 0.0 if self.offset is None else block.columns[self.offset]
        return params[: len(z)] @ z + offset, params[len(z) :]

    def terms(self, at: tuple[Array, Array], x: Array, masses: Array, block: Block) -> tuple[Array, Array]:
        x_part = self.design.x_part(x, block.columns)
        index = at[0][None] + _combine(at[1], x_part)
        residual = masses * (block.columns[self.outcome][None] - links.inverse(self.link)(index))
        return residual.sum(axis=0), (x_part * residual[None]).sum(axis=1)

    def normal_terms(
        self, at: tuple[Array, Array], mean: Array, root: Array, block: Block, refinement: Array
    ) -> tuple[Array, Array]:
        """The expected terms for X = mean + root · N(0, I) and a row that is linear in X: the tuned path.

        The index u is then normal, and Stein's lemma gives E[row g(u)] = E row · E g + Cov(row, u) · E g′.
        `mean` is (p, 1, rows), and `root` is (p, p, 1, rows) or (p, p, 1, 1).
        """
        x_part, loadings = self.design.x_part(mean, block.columns)[:, 0], self._loadings(root, block)
        spread = _combine(at[1], loadings)
        covariance = (loadings * spread[None]).sum(axis=1)
        g, slope = links.smoothed(self.link, at[0] + _combine(at[1], x_part), (spread**2).sum(axis=0), refinement)
        residual = block.columns[self.outcome] - g
        return residual, x_part * residual[None] - covariance * slope[None]

    def _loadings(self, root: Array, block: Block) -> Array:
        """How each X column moves with each standard normal, (X columns, p, rows or 1)."""
        columns = block.columns[:, :1] if self.design.uniform else block.columns

        def moved_by(direction: Array) -> Array:
            origin = jnp.zeros_like(direction)
            return jax.jvp(lambda x: self.design.x_part(x, columns), (origin,), (direction,))[1][:, 0]

        return jax.vmap(moved_by, 1, 1)(root)

    def rows(self, terms: tuple[Array, Array], block: Block) -> Array:
        return jnp.concatenate([self.design.z_part(block.columns) * terms[0][None], terms[1]]) / self.scale[:, None]

    def total(self, terms: tuple[Array, Array], block: Block) -> Array:
        z, weights = self.design.z_part(block.columns), block.weights
        return jnp.concatenate([z @ (terms[0] * weights), terms[1] @ weights]) / self.scale

    def linearise(self, terms: Callable[..., tuple[Array, Array]], params: Array, block: Block) -> Linearised:
        """Z's slopes act only through a row's index, so one derivative per row gives all of theirs."""
        at, z, weights = self.locate(params, block), self.design.z_part(block.columns), block.weights

        def moved(by: Array) -> tuple[Array, Array]:
            return jax.jvp(terms, (at,), ((jnp.broadcast_to(by[0], weights.shape), by[1:]),))

        values, (d_residual, d_x) = jax.vmap(moved, out_axes=(None, 0))(np.eye(1 + len(at[1])))
        zz = (z * (d_residual[0] * weights)[None]) @ z.T
        xz = (d_residual[1:] * weights[None]) @ z.T  # φ is a gradient, so the Jacobian is symmetric
        jacobian = jnp.block([[zz, xz.T], [xz, d_x[1:] @ weights]])
        return Linearised(self.total(values, block), jacobian / self.scale[:, None])


def _combine(slopes: Array, columns: Array) -> Array:
    # Written out, a short sum fuses with its neighbours, where a matrix product would not.
    return sum(slopes[at] * columns[at] for at in range(len(slopes)))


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

    def locate(self, params: Array, block: Block) -> Array:
        return self.to_user @ params

    def terms(self, beta: Array, x: Array, masses: Array, block: Block) -> Array:
        score = self.function.get()
        row = self.design(x, block.columns, standardise=False)[np.array(self.order)]
        observed = [block.columns[at][None] for at in (self.outcome, self.offset) if at is not None]
        return (per_point(lambda *point: call_score(score, beta, *point), row, *observed) * masses[None]).sum(axis=1)

    def rows(self, terms: Array, block: Block) -> Array:
        return self.to_user.T @ terms / self.scale[:, None]

    def total(self, terms: Array, block: Block) -> Array:
        return terms @ block.weights @ self.to_user / self.scale

    def linearise(self, terms: Callable[[Array], Array], params: Array, block: Block) -> Linearised:
        return newton.linearise(lambda at: self.total(terms(self.locate(at, block)), block), params)


def call_score(score: Callable[..., Array], beta: Array, row: Array, y: Array, offset: Array = None) -> Array:
    value = score(beta, y, row) if offset is None else score(beta, y, row, offset=offset)
    return jnp.asarray(value, dtype=float)


def observed(score: "Estimand", at: Array, block: Block) -> Array:
    """The terms of φ(y, x, z; β) in a source block."""
    return score.terms(at, block.x[:, None], np.ones((1, 1)), block)


Estimand = GlmScore | UserScore
