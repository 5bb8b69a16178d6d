"""The regression to estimate: its score φ, for each row of a block.

The solver sees parameters and equations of order one: β = to_user · params, and the equations are
to_userᵀ · Σ φ / scale. Both estimands work in three steps, so that the GLM can leave Z out of the middle one:

    locate     from the parameters to what a row's score depends on
    terms      from there to per-row terms, which may be weighted and added
    total      from the terms to the block's share of the equations (`rows` keeps the rows apart)

Points x are (missing covariates, nodes, rows), and their masses (nodes, rows).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from drtl_jax.core import links, newton
from drtl_jax.core.design import Design
from drtl_jax.core.newton import Linearised
from drtl_jax.core.rows import Block, per_point
from drtl_jax.core.tree import Array, UserCode, pytree, static


class Term(NamedTuple):
    """columns · factor for each row. Kept apart, their sum over rows is a matrix product."""

    columns: Array  # (equations, rows or 1); None stands for Z's columns
    factor: Array  # (rows,)


def times(weight: Array, terms: list[Term]) -> list[Term]:
    return [Term(columns, weight * factor) for columns, factor in terms]


@pytree
class GlmScore:
    """The paper's φ = row · (y − g(row·β))."""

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

    def terms(self, at: tuple[Array, Array], x: Array, masses: Array, block: Block) -> list[Term]:
        x_part = self.design.x_part(x, block.columns)
        index = at[0][None] + _combine(at[1], x_part)
        residual = masses * (block.columns[self.outcome][None] - links.inverse(self.link)(index))
        if len(residual) == 1:
            return [Term(None, residual[0]), Term(x_part[:, 0], residual[0])]
        return [Term(None, residual.sum(axis=0)), Term((x_part * residual[None]).sum(axis=1), np.ones(1))]

    def normal_terms(
        self, at: tuple[Array, Array], mean: Array, root: Array, block: Block, refinement: Array
    ) -> list[Term]:
        """The expected terms for X = mean + root · N(0, I) and a row that is linear in X: the tuned path.

        The index u is then normal, and Stein's lemma gives E[row g(u)] = E row · E g + Cov(row, u) · E g′.
        `mean` is (p, 1, rows), and `root` is (p, p, 1, rows) or (p, p, 1, 1).
        """
        x_part, loadings = self.design.x_part(mean, block.columns)[:, 0], self._loadings(root, block)
        spread = _combine(at[1], loadings)
        covariance = (loadings * spread[None]).sum(axis=1)
        g, slope = links.smoothed(self.link, at[0] + _combine(at[1], x_part), (spread**2).sum(axis=0), refinement)
        residual = block.columns[self.outcome] - g
        return [Term(None, residual), Term(x_part, residual), Term(covariance, -slope)]

    def _loadings(self, root: Array, block: Block) -> Array:
        """How each X column moves with each standard normal, (X columns, p, rows or 1)."""
        columns = block.columns[:, :1] if self.design.uniform else block.columns

        def moved_by(direction: Array) -> Array:
            origin = jnp.zeros_like(direction)
            return jax.jvp(lambda x: self.design.x_part(x, columns), (origin,), (direction,))[1][:, 0]

        return jax.vmap(moved_by, 1, 1)(root)

    def rows(self, terms: list[Term], block: Block) -> Array:
        z_rows = self.design.z_part(block.columns) * _residual(terms)[None]
        return jnp.concatenate([z_rows, _spelled_out(terms)]) / self.scale[:, None]

    def total(self, terms: list[Term], block: Block) -> Array:
        residual, x_total = _weigh(terms, block.weights)
        return jnp.concatenate([self.design.z_part(block.columns) @ residual, x_total]) / self.scale

    def linearise(self, terms: Callable[..., list[Term]], params: Array, block: Block) -> Linearised:
        """Z's slopes act only through a row's index, so one derivative per row gives all of theirs."""
        at, z = self.locate(params, block), self.design.z_part(block.columns)

        def moved(by: Array) -> tuple[Array, Array]:
            tangent = (jnp.broadcast_to(by[0], at[0].shape), by[1:])
            return jax.jvp(lambda at: _weigh(terms(at), block.weights), (at,), (tangent,))

        (residual, x_total), (d_residual, d_x) = jax.vmap(moved, out_axes=(None, 0))(np.eye(1 + len(at[1])))
        # XLA stores a quotient, where it would recompute these derivatives for every column of Z.
        unit = self.scale[0]
        stored = d_residual / unit
        zz, xz = unit * ((z * stored[0][None]) @ z.T), unit * (stored @ z.T)[1:]
        jacobian = jnp.block([[zz, xz.T], [xz, d_x[1:]]])  # φ is a gradient, so the Jacobian is symmetric
        return Linearised(jnp.concatenate([z @ residual, x_total]) / self.scale, jacobian / self.scale[:, None])


def _residual(terms: list[Term]) -> Array:
    return sum(factor for columns, factor in terms if columns is None)


def _spelled_out(terms: list[Term]) -> Array:
    return sum(columns * factor[None] for columns, factor in terms if columns is not None)


def _weigh(terms: list[Term], weights: Array) -> tuple[Array, Array]:
    """Each row's weighted residual, and the weighted sum of the equations for the X columns."""
    with_x = [term for term in times(weights, terms) if term.columns is not None]
    if len(with_x[0].columns) == 1:  # one fused loop beats several products
        return weights * _residual(terms), _spelled_out(terms) @ weights
    x_total = sum(c[:, 0] * (f @ jnp.ones_like(f)) if c.shape[1] == 1 else c @ f for c, f in with_x)
    return weights * _residual(terms), x_total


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

    def terms(self, beta: Array, x: Array, masses: Array, block: Block) -> list[Term]:
        score = self.function.get()
        row = self.design(x, block.columns, standardise=False)[np.array(self.order)]
        observed = [block.columns[at][None] for at in (self.outcome, self.offset) if at is not None]
        values = per_point(lambda *point: call_score(score, beta, *point), row, *observed)
        return [Term((values * masses[None]).sum(axis=1), np.ones(1))]

    def rows(self, terms: list[Term], block: Block) -> Array:
        return self.to_user.T @ _spelled_out(terms) / self.scale[:, None]

    def total(self, terms: list[Term], block: Block) -> Array:
        return _spelled_out(terms) @ block.weights @ self.to_user / self.scale

    def linearise(self, terms: Callable[[Array], list[Term]], params: Array, block: Block) -> Linearised:
        return newton.linearise(lambda at: self.total(terms(self.locate(at, block)), block), params)


def call_score(score: Callable[..., Array], beta: Array, row: Array, y: Array, offset: Array = None) -> Array:
    value = score(beta, y, row) if offset is None else score(beta, y, row, offset=offset)
    return jnp.asarray(value, dtype=float)


def observed(score: "Estimand", at: Array, block: Block) -> list[Term]:
    """The terms of φ(y, x, z; β) in a source block."""
    return score.terms(at, block.x[:, None], np.ones((1, 1)), block)


Estimand = GlmScore | UserScore
