"""Standardised means and average slopes in the target, as more equations stacked under the regression's.

For each scenario and group, μ solves D[ 1(in the group) · (h − μ) ] = 0. D is the method's own estimate of a target
mean, and h is g(row·β) at the scenario's values, or its derivative along a variable.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from drtl_jax.core import links
from drtl_jax.core.estimand import Contribution, Estimand, NodeByNode, spelled_out
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, PerRow, RowTerms, TableColumns

OneNode = Float[Array, "covariates #rows"]


class Scenarios(NamedTuple):
    lines: Integer[Array, "scenarios regression_columns"]  # where the table holds the regression's columns in each
    fixed: Float[Array, "scenarios covariates"]  # the values that X is set to, or NaN to leave it
    shift: Float[Array, "scenarios covariates"]  # what is added to X


class Direction(NamedTuple):
    """How X and the regression's columns move with the variable whose slope is wanted."""

    lines: Integer[Array, "regression_columns"]
    x: Float[Array, "covariates"]


@pytree
class WithMeans(NodeByNode):
    """The parameters are the regression's, then the means, by scenario and within that by group."""

    regression: Estimand
    scenarios: Scenarios
    direction: Direction | None
    groups: Integer[Array, "groups"]  # the table's lines that mark each group's rows
    link: links.Link = static()
    width: int = static()  # of the table

    def locate(self, params: Beta, block: Block) -> Beta:
        return params

    def at_one_node(self, at: Beta, x: OneNode, block: Block) -> RowTerms:
        regression, count = self.regression, len(self.regression.scale)
        beta, means = at[:count], (self.to_user @ at)[count:].reshape(-1, len(self.groups))
        phi = regression.rows(
            regression.terms(regression.locate(beta, block), x[:, None], np.ones((1, 1)), block), block
        )
        h = jax.vmap(lambda *scenario: self._in_scenario(beta, x, block.columns, *scenario))(*self.scenarios)
        deviations = block.columns[self.groups][None] * (h[:, None] - means[:, :, None])
        return jnp.concatenate([phi, deviations.reshape(means.size, -1)])

    def _in_scenario(
        self, beta: Float[Array, "_beta"], x: OneNode, table: TableColumns, lines: Array, fixed: Array, shift: Array
    ) -> PerRow:
        def mean(x: Array, columns: Array) -> Array:
            offset = 0.0 if self.offset is None else columns[self.offset]
            return links.inverse(self.link)(beta @ self.design(x[:, None], columns)[:, 0] + offset)

        x = jnp.where(jnp.isnan(fixed)[:, None], x + shift[:, None], fixed[:, None])
        if self.direction is None:
            return mean(x, table[lines])
        moves = jnp.broadcast_to(self.direction.x[:, None], x.shape), table[self.direction.lines]
        _, slope = jax.jvp(mean, (x, table[lines]), moves)
        return slope

    def rows(self, terms: list[Contribution], block: Block) -> RowTerms:
        return spelled_out(terms) / self.scale[:, None]

    def total(self, terms: list[Contribution], block: Block) -> Beta:
        return spelled_out(terms) @ block.weights / self.scale
