"""The paper's score, φ = row · (y − g(row·β)): first as it is written, then tuned. A test holds the two together."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from drtl_jax.core import links, scales
from drtl_jax.core.estimand import Contribution, Estimand, spelled_out, times
from drtl_jax.core.newton import Linearised
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static, stored
from drtl_jax.core.types import Array, Beta, Masses, PerRow, Points, Root, RowTerms, Scalar, TableColumns


def plain_score(g: links.Function, beta: Beta, y: Scalar, row: Beta) -> Beta:
    """φ for one observation."""
    return row * (y - g(row @ beta))


class Index(NamedTuple):
    """row·β, as far as it is known without X."""

    z_part: PerRow
    x_slopes: Float[Array, "x_columns"]


class NormalIndex(NamedTuple):
    x_part: Float[Array, "x_columns #rows"]  # the mean of the X columns
    covariance: Float[Array, "x_columns #rows"]  # of the X columns with the index
    mean: PerRow  # of the index
    variance: PerRow


class _Weighed(NamedTuple):
    residual: PerRow  # times each row's weight
    x_total: Float[Array, "x_columns"]  # the equations of the X columns, summed over the rows


@pytree
class GlmScore(Estimand):
    """The same φ. Z's columns multiply one residual for each row, so they stay outside the integral over X."""

    link: links.Link = static()

    def locate(self, params: Beta, block: Block) -> Index:
        z = self.design.z_part(block.columns)
        offset = 0.0 if self.offset is None else block.columns[self.offset]
        return Index(params[: len(z)] @ z + offset, params[len(z) :])

    def at_nodes(
        self, located: Index, x: Points, block: Block
    ) -> tuple[Float[Array, "x_columns #nodes #rows"], Masses]:
        """The X columns and the index."""
        x_part = self.design.x_part(x, block.columns)
        return x_part, located.z_part[None] + _combine(located.x_slopes, x_part)

    def terms(self, located: Index, x: Points, masses: Masses, block: Block) -> list[Contribution]:
        x_part, index = self.at_nodes(located, x, block)
        residual = masses * (block.columns[self.outcome][None] - links.inverse(self.link)(index))
        if len(residual) == 1:
            return [Contribution(None, residual[0]), Contribution(x_part[:, 0], residual[0])]
        return [
            Contribution(None, residual.sum(axis=0)),
            Contribution((x_part * residual[None]).sum(axis=1), np.ones(1)),
        ]

    def normal_terms(
        self, located: Index, mean: Points, root: Root, block: Block, refinement: Scalar
    ) -> list[Contribution]:
        """The expected terms for X = mean + root · N(0, I) and a row that is linear in X: the tuned path.

        X may stand for its log. The index u is then normal, and Stein's lemma gives
        E[row g(u)] = E row · E g + Cov(row, u) · E g′.
        """
        x_part, covariance, index_mean, index_variance = self.normal_index(located, mean, root, block)
        g, slope = links.smoothed(self.link, index_mean, index_variance, refinement)
        residual = block.columns[self.outcome] - g
        return [Contribution(None, residual), Contribution(x_part, residual), Contribution(covariance, -slope)]

    def mixture_terms(
        self, located: Index, means: Points, masses: Masses, root: Root, block: Block, refinement: Scalar
    ) -> list[Contribution]:
        """The same for a mixture of normals: one for each pattern of the discrete covariates."""

        def of_pattern(mean: Array, mass: Array) -> tuple[list[Array], Array]:
            on_scale = scales.onto(self.design.scales, mean[:, None])
            terms = times(mass, self.normal_terms(located, on_scale, root, block, refinement))
            return [factor for columns, factor in terms if columns is None], spelled_out(terms)

        residuals, in_x = jax.vmap(of_pattern, (1, 0))(means, masses)
        in_z = [Contribution(None, residual.sum(axis=0)) for residual in residuals]
        return [*in_z, Contribution(in_x.sum(axis=0), np.ones(1))]

    def normal_index(self, located: Index, mean: Points, root: Root, block: Block) -> NormalIndex:
        x_part = self._x_columns(mean, block.columns)[:, 0]
        loadings = self._loadings(root, block)
        spread = _combine(located.x_slopes, loadings)
        covariance = (loadings * spread[None]).sum(axis=1)
        return NormalIndex(
            x_part, covariance, located.z_part + _combine(located.x_slopes, x_part), (spread**2).sum(axis=0)
        )

    def _x_columns(self, on_scale: Points, columns: TableColumns) -> Float[Array, "x_columns #nodes #rows"]:
        return self.design.x_part(scales.back_from(self.design.scales, on_scale), columns)

    def _loadings(self, root: Root, block: Block) -> Float[Array, "x_columns covariates _rows"]:
        """How each X column moves with each standard normal."""
        columns = block.columns[:, :1] if self.design.uniform else block.columns

        def moved_by(direction: Array) -> Array:
            origin = jnp.zeros_like(direction)
            _, change = jax.jvp(lambda x: self._x_columns(x, columns), (origin,), (direction,))
            return change[:, 0]

        return jax.vmap(moved_by, 1, 1)(root)

    def rows(self, terms: list[Contribution], block: Block) -> RowTerms:
        z_rows = self.design.z_part(block.columns) * _residual(terms)[None]
        return jnp.concatenate([z_rows, spelled_out(terms)]) * (1 / self.scale[:, None])

    def total(self, terms: list[Contribution], block: Block) -> Beta:
        residual, x_total = _weigh(terms, block.weights)
        return jnp.concatenate([self.design.z_part(block.columns) @ residual, x_total]) / self.scale

    def linearise(self, terms: Callable[[Index], list[Contribution]], params: Beta, block: Block) -> Linearised:
        """Z's slopes act only through a row's index, so one derivative per row gives all of theirs."""
        located = self.locate(params, block)
        z = self.design.z_part(block.columns)

        def moved(by: Array) -> tuple[_Weighed, _Weighed]:
            tangent = Index(jnp.broadcast_to(by[0], located.z_part.shape), by[1:])
            return jax.jvp(lambda index: _weigh(terms(index), block.weights), (located,), (tangent,))

        value, slopes = jax.vmap(moved, out_axes=(None, 0))(np.eye(1 + len(located.x_slopes)))
        of_residual = stored(slopes.residual)  # XLA would compute these again for each of their uses
        by_x_and_value = jnp.concatenate([of_residual[1:], value.residual[None]])
        zz, others = self.design.cross_products(z, of_residual[0], by_x_and_value)
        xz = others[:-1]
        jacobian = jnp.block([[zz, xz.T], [xz, slopes.x_total[1:]]])  # symmetric, as φ is a gradient
        equations = jnp.concatenate([others[-1], value.x_total])
        return Linearised(equations / self.scale, jacobian / self.scale[:, None])


def _residual(terms: list[Contribution]) -> PerRow:
    return jnp.asarray(sum(factor for columns, factor in terms if columns is None))


def _weigh(terms: list[Contribution], weights: PerRow) -> _Weighed:
    with_x = [(columns, factor) for columns, factor in times(weights, terms) if columns is not None]
    if all(len(columns) == 1 for columns, _ in with_x):  # one fused loop beats several products
        return _Weighed(weights * _residual(terms), spelled_out(terms) @ weights)
    x_total = sum(
        columns[:, 0] * (factor @ jnp.ones_like(factor)) if columns.shape[1] == 1 else columns @ factor
        for columns, factor in with_x
    )
    return _Weighed(weights * _residual(terms), jnp.asarray(x_total))


def _combine(slopes: Float[Array, "x_columns"], columns: Float[Array, "x_columns *rest"]) -> Float[Array, "*rest"]:
    if len(slopes) == 1:  # this fuses with its neighbours, where a matrix product would not
        return slopes[0] * columns[0]
    return jnp.tensordot(slopes, columns, 1)
