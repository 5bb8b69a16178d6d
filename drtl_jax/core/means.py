"""Standardised means in the target: for each scenario and group, D[1(in the group) · h] / D[1(in the group)].

h is a function of row·β at the scenario's values, or that function's derivative along a variable.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Integer

from drtl_jax.core import links
from drtl_jax.core.estimand import Contribution, NodeByNode, spelled_out
from drtl_jax.core.sample import Block
from drtl_jax.core.tree import pytree, static
from drtl_jax.core.types import Array, Beta, PerRow, TableColumns

OneNode = Float[Array, "covariates #rows"]
Outputs = Float[Array, "outputs #rows"]


class Scenarios(NamedTuple):
    columns: Integer[Array, "scenarios regression_columns"]  # their indices in the table, in each scenario
    fixed: Float[Array, "scenarios covariates"]  # the values that X is set to, or NaN to leave it
    shift: Float[Array, "scenarios covariates"]  # what is added to X


class Direction(NamedTuple):
    """How X and the regression's columns move with the variable whose slope is wanted."""

    columns: Integer[Array, "regression_columns"]  # where the table holds their derivatives
    x: Float[Array, "covariates"]


@pytree
class Standardised(NodeByNode):
    """The values are by scenario, then by output of `h`, then by group. A new kind of mean need define only `h`."""

    scenarios: Scenarios
    direction: Direction | None
    groups: Integer[Array, "groups"]  # the table's columns that mark each group's rows

    @abc.abstractmethod
    def h(self, index: PerRow, block: Block) -> Outputs:
        """What is averaged, given each row's linear predictor."""

    def locate(self, params: Beta, block: Block) -> Beta:
        return params

    def index(self, beta: Beta, x: OneNode, columns: TableColumns) -> PerRow:
        offset = 0.0 if self.offset is None else columns[self.offset]
        return beta @ self.design(x[:, None], columns)[:, 0] + offset

    def at_one_node(self, beta: Beta, x: OneNode, block: Block) -> Float[Array, "_sums rows"]:
        """The numerators' terms, and then the denominators'."""
        h = jax.vmap(lambda *scenario: self._in_scenario(beta, x, block, *scenario))(*self.scenarios)
        in_group = block.columns[self.groups]
        numerators = h[:, :, None] * in_group[None, None]
        return jnp.concatenate([numerators.reshape(-1, len(block.weights)), in_group])

    def _in_scenario(self, beta: Beta, x: OneNode, block: Block, indices: Array, fixed: Array, shift: Array) -> Outputs:
        def h(x: Array, columns: Array) -> Array:
            return self.h(self.index(beta, x, columns), block)

        x = jnp.where(jnp.isnan(fixed)[:, None], x + shift[:, None], fixed[:, None])
        if self.direction is None:
            return h(x, block.columns[indices])
        moves = jnp.broadcast_to(self.direction.x[:, None], x.shape), block.columns[self.direction.columns]
        _, slope = jax.jvp(h, (x, block.columns[indices]), moves)
        return slope

    def rows(self, terms: list[Contribution], block: Block) -> Float[Array, "_sums rows"]:
        return spelled_out(terms)

    def total(self, terms: list[Contribution], block: Block) -> Float[Array, "_sums"]:
        return spelled_out(terms) @ block.weights

    def from_sums(self, sums: Float[Array, "_sums"]) -> Float[Array, "_values"]:
        by_group = sums.reshape(-1, len(self.groups))
        return (by_group[:-1] / by_group[-1:]).ravel()


@pytree
class MeanOutcome(Standardised):
    link: links.Link = static()

    def h(self, index: PerRow, block: Block) -> Outputs:
        return links.inverse(self.link)(index)[None]
